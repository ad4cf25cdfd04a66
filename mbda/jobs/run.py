"""One run from start to end: claim the file, plan or resume, then sample."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mbda.config.batched import Batched
from mbda.config.operators import needs_projections
from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.jobs.description import stored_form
from mbda.jobs.footprint import check_footprint
from mbda.jobs.resuming import check_same_physics
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.remarks import price_of
from mbda.parallel.control import Control, Progress
from mbda.parallel.ranks import Ranks
from mbda.problem import Problem
from mbda.spectrum.choice import may_project, must_project
from mbda.storage import files, hdf5
from mbda.storage.hdf5 import Record
from mbda.storage.migration import upgraded

if TYPE_CHECKING:
    from mbda.jobs.driver import Driver
    from mbda.jobs.spectrum_driver import SpectrumDriver
    from mbda.spectrum.problem import SpectrumProblem

Shared = Callable[[], Any]  # gives the `Selection` or the `SpectrumPlan` of another run, to serve again

WITH_MARGINS = 1.06  # a rank's memory, over that of its own walkers


@contextmanager
def claimed_output(path: Path | None, may_exist: bool, ranks: Ranks) -> Iterator[bool]:
    """Hold `path` for this job, and say whether it exists already."""
    with ExitStack() as held:

        def claim() -> bool:
            if path is None:
                return False
            held.enter_context(files.claimed(path))
            if path.exists() and not may_exist:
                raise InputError(
                    f"{path} exists. Use --resume to go on with it, --force to overwrite it, or -o for "
                    "another name."
                )
            return path.exists()

        yield ranks.on_root(claim)


def run_job(
    settings: Settings,
    path: Path | None,
    force: bool,
    resume: bool,
    control: Control,
    ranks: Ranks,
    shared: Shared | None = None,
) -> tuple[Record, int]:
    """Run or resume, and return the record and the signal that stopped it, or 0."""
    if force and resume:
        raise InputError("--force starts afresh and --resume goes on. Choose one.")
    with claimed_output(path, force or resume, ranks) as exists:
        with control.stop.at_once() if ranks.size == 1 else nullcontext():
            driver = _prepare(settings, path, resume and exists, control, ranks, shared)
        return driver.run(), driver.signal


def _prepare(
    settings: Settings,
    path: Path | None,
    resuming: bool,
    control: Control,
    ranks: Ranks,
    shared: Shared | None,
) -> Driver | SpectrumDriver:
    stored = ranks.on_root(lambda: _resumable(path)) if path and resuming else None
    if isinstance(surface := settings.system.surface, Batched):
        surface.seconds = ranks.on_root(lambda: _timed(settings, surface))
    if spectrum := _spectrum_problem(settings, stored):
        try:
            return _prepare_spectrum(spectrum, path, stored, control, ranks, shared)
        except InputError:  # no functions were found, but a single state's walk needs none
            if must_project(settings) or shared or stored:
                raise
    problem = Problem(settings)
    share = ranks.neighbours / ranks.size * (1 if ranks.size == 1 else WITH_MARGINS)
    check_footprint(problem, share)
    control.tell(Progress("preparing"))

    # Numba takes half a second to import, which bad input should not have to wait for.
    from mbda.jobs.driver import Driver
    from mbda.jobs.method import plan_for_the_lowest
    from mbda.planning.plan import Plan
    from mbda.planning.planner import make_plan, remeasured

    if not (path and stored):
        made = ranks.on_root(
            lambda: make_plan(problem, control, shared()) if shared else plan_for_the_lowest(problem, control)
        )
        if not isinstance(made, Plan):
            from mbda.spectrum.problem import SpectrumProblem

            return _prepare_spectrum(
                SpectrumProblem(settings.updated({"run.seed": made.choices["run.seed"]})),
                path,
                None,
                control,
                ranks,
                lambda: made,
            )
        control.tell(Progress("loading or compiling the kernel"))
        check_footprint(problem := made.applied_to(problem), share)  # whose population may have grown
        driver = Driver(problem, made, settings, path, control, ranks)
        ranks.on_root(control.raise_if_stopped)  # before an earlier result is replaced by an empty one
        driver.start()
        return driver

    check_same_physics(stored_form(problem, settings), stored.given_config, stored.config)
    planned = Plan(**stored.plan, built=stored.trial or None)
    check_footprint(problem := planned.applied_to(problem), share)
    limits = ("duration", "target_error", "max_seconds")
    same_limits = all(stored.given_config["run"].get(key) == getattr(settings.run, key) for key in limits)
    plan = (
        planned
        if planned.rung and same_limits
        else ranks.on_root(lambda: remeasured(planned, problem, control))
    )
    driver = Driver(problem, plan, settings, path, control, ranks)
    driver.resume(stored, path)
    return driver


def _timed(settings: Settings, surface: Batched) -> float | None:
    """Say what a costly surface will take, before it is spent. Return the time that all ranks plan by."""
    for remark in price_of(Hamiltonian(settings)):
        warnings.warn(remark, stacklevel=1)
    return surface.seconds


def _spectrum_problem(settings: Settings, stored: Record | None) -> SpectrumProblem | None:
    """Return the problem for projections of several functions, if they serve, or if a stored run had them."""
    is_needed = "species" in stored.trial if stored else must_project(settings)
    if not (is_needed or needs_projections(settings) or (may_project(settings) and not stored)):
        return None
    from mbda.spectrum.problem import SpectrumProblem, spectrum_problem_for

    return SpectrumProblem(settings) if is_needed or stored else spectrum_problem_for(settings)


def _prepare_spectrum(
    problem: SpectrumProblem,
    path: Path | None,
    stored: Record | None,
    control: Control,
    ranks: Ranks,
    shared: Shared | None,
) -> SpectrumDriver:
    settings = problem.settings
    control.tell(Progress("preparing"))

    from mbda.jobs.spectrum_driver import SpectrumDriver
    from mbda.spectrum.plan import SpectrumPlan, make_spectrum_plan

    if stored:
        check_same_physics(stored_form(problem.plain, settings), stored.given_config, stored.config)
        plan = SpectrumPlan(**stored.plan, species=stored.trial["species"])
    elif shared:
        plan = shared().with_seed(settings.run.seed)
    else:
        plan = ranks.on_root(lambda: make_spectrum_plan(problem, control))
    control.tell(Progress("loading or compiling the kernel"))
    driver = SpectrumDriver(problem, plan, path, control, ranks)
    ranks.on_root(control.raise_if_stopped)
    if stored:
        driver.resume(stored)
    return driver


def _resumable(path: Path) -> Record:
    stored = hdf5.read(path)
    if stored.summary["kind"] != "run":
        raise InputError(f"{path} holds a propagator, which cannot be resumed. Choose another -o FILE.")
    return upgraded(stored)

"""One run from start to end: claim the file, plan or resume, then sample."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from mbda.config.settings import Settings
from mbda.engine.control import Control, Progress
from mbda.engine.study import Study
from mbda.engine.team import Team
from mbda.errors import InputError
from mbda.jobs.footprint import check_footprint
from mbda.storage import files, hdf5
from mbda.storage.hdf5 import Record

if TYPE_CHECKING:
    from mbda.jobs.simulation import Simulation


@contextmanager
def claimed_output(path: Path | None, may_exist: bool, team: Team) -> Iterator[bool]:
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

        yield team.on_root(claim)


def run_job(
    settings: Settings, path: Path | None, force: bool, resume: bool, control: Control, team: Team
) -> tuple[Record, int]:
    """The run's record, and the signal that stopped it or 0."""
    if force and resume:
        raise InputError("--force starts afresh and --resume goes on. Choose one.")
    with claimed_output(path, force or resume, team) as exists:
        with control.stop.at_once() if team.size == 1 else nullcontext():
            simulation = _prepare(settings, path, resume and exists, control, team)
        return simulation.run(), simulation.signal


def _prepare(
    settings: Settings, path: Path | None, resuming: bool, control: Control, team: Team
) -> Simulation:
    study = Study(settings)
    check_footprint(study, team.size)
    control.tell(Progress("preparing"))

    # Numba takes half a second to import, which bad input should not have to wait for.
    from mbda.jobs.plan import Plan, check_same_physics, choices_of, make_plan
    from mbda.jobs.simulation import Simulation

    if not (path and resuming):
        plan = team.on_root(lambda: make_plan(study, control))
        control.tell(Progress("loading or compiling the kernel"))
        simulation = Simulation(study, plan, settings, path, control, team)
        team.on_root(control.raise_if_stopped)  # before an earlier result is replaced by an empty one
        simulation.start()
        return simulation

    stored = team.on_root(lambda: hdf5.read(path))
    if stored.summary["kind"] != "run":
        raise InputError(f"{path} holds a propagator, which cannot be resumed. Choose another -o FILE.")
    check_same_physics(study.stored_form(settings), stored.given_config, stored.config)
    plan = Plan(**stored.plan)
    if plan.choices != choices_of(study) | {"run.seed": plan.choices["run.seed"]}:
        study = Study(settings.updated(plan.choices))
    simulation = Simulation(study, plan, settings, path, control, team)
    simulation.resume(stored, path)
    return simulation

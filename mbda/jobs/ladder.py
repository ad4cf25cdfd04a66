"""The ladder of time steps that `mbda converge` climbs, and the powers that its energies may follow."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mbda.analysis.extrapolate import POOR_FIT, Fit, Orders, extrapolate
from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.parallel.control import Control
from mbda.planning.planner import make_plan, select
from mbda.planning.selection import Selection
from mbda.problem import Problem
from mbda.spectrum.plan import SpectrumPlan, make_spectrum_plan
from mbda.spectrum.problem import spectrum_problem_for
from mbda.storage.levels import levels_in

# A wall of height V is entered to a depth of 1/sqrt(2 m V). A bare step oversteps it by 0.58 sqrt(dt/m).
WALL_DEPTH = 1 / (2 * 0.5826**2)
OF_THE_STEP = ("time_step", "property_time_step")  # kinds of warning


class SharedFunctions:
    """The trial function, or those of several levels, for all the rungs. The first to need it builds it."""

    def __init__(self, settings: Settings) -> None:
        # The same command must find the same function and ladder, in order to resume it.
        settings = settings.updated({"run.seed": settings.run.seed or 0})
        self._spectrum = spectrum_problem_for(settings)
        self.problem = self._spectrum.plain if self._spectrum else Problem(settings)
        self._lock = threading.Lock()
        self._built: Selection | SpectrumPlan | None = None

    def __call__(self, control: Control) -> Selection | SpectrumPlan:
        with self._lock:
            if not self._built:
                spectrum = self._spectrum
                self._built = (
                    make_spectrum_plan(spectrum, control) if spectrum else select(self.problem, control)
                )
            return self._built


def default_ladder(shared: SharedFunctions, control: Control) -> list[float]:
    """Return steps down to the one that a run would take. A wall needs two powers fitted, so more rungs."""
    problem = shared.problem
    step = problem.settings.run.time_step
    if step is None:
        built = shared(control)
        step = (
            built.first_step
            if isinstance(built, SpectrumPlan)
            else make_plan(problem, control, built).choices["run.time_step"]
        )
        step = min(step, problem.survey.scales.natural_step)
    return [
        float(f"{multiple * step:.12g}")
        for multiple in ((8, 4, 2, 1, 0.5) if problem.survey.search.at(step).wall else (4, 2, 1))
    ]


def expected_orders(problem: Problem, smallest_step: float) -> Orders:
    """Return the powers of the time step that the energy's error may follow."""
    structure = problem.survey.search.at(smallest_step)
    if structure.wall:
        return Orders((0.5,), 0.5, both=True, levels_off=WALL_DEPTH / structure.height)
    if problem.line_average:
        return Orders((1,), 0.5 if problem.hamiltonian.coulomb_pairs else 1)
    if (
        structure.jagged
        or problem.action.pair_terms
        or (problem.hamiltonian.coulomb_pairs and problem.settings.system.has_own_axes)
    ):
        return Orders((2, 1.5, 1), 0.5)
    return Orders((2,), 0.5 if problem.hamiltonian.coulomb_pairs else 2)


def extrapolated_levels(
    points: Sequence[Mapping[str, Any]], first: Fit, orders: Orders
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return each level at zero time step, given the fit of the `first`, and warnings of poor fits."""
    steps, levels, warnings = np.array([point["time_step"] for point in points]), list[dict[str, Any]](), []
    for n, rungs in enumerate(zip(*map(levels_in, points), strict=False)):
        energies, errors, gaps, gap_errors = np.array(
            [[own[key] for own in rungs] for key in ("energy", "error", "gap", "gap_error")]
        )
        fit = extrapolate(steps, energies, errors, orders) if n else first
        gap = extrapolate(steps, gaps, gap_errors, orders) if gap_errors.all() else None
        if n and fit.p_value < POOR_FIT:
            warnings.append(f"Level {n + 1} does not follow the expected order. Use smaller time steps.")
        finest = {key: value for key, value in rungs[int(steps.argmin())].items() if key != "time_step_error"}
        kinds = dict.fromkeys(kind for own in rungs for kind in own["warning_kinds"] if kind != "time_step")
        above = {"gap": gap.energy, "gap_error": gap.error} if gap else {"gap": fit.energy - first.energy}
        finest |= _extrapolated_properties(rungs, steps, orders, f" of level {n + 1}" * (n > 0), warnings)
        levels.append(
            finest | above | {"energy": fit.energy, "error": fit.error, "warning_kinds": list(kinds)}
        )
    return levels, warnings


def _extrapolated_properties(
    rungs: Sequence[Mapping[str, Any]], steps: Array, orders: Orders, whose: str, warnings: list[str]
) -> dict[str, Any]:
    """Return a level's properties at zero time step, and add to the `warnings` for each poor fit."""
    orders = orders._replace(leading=tuple(dict.fromkeys([*orders.leading, 1.5, 1])))  # which a pole may have

    def at_zero(entries: Sequence[Mapping[str, Any]], name: str) -> dict[str, Any]:
        means, errors = (np.array([own[key] for own in entries], dtype=float) for key in ("mean", "error"))
        limits = np.full((2, *means.shape[1:]), np.nan)
        for index in np.ndindex(means.shape[1:]):
            own, noise = means[(slice(None), *index)], errors[(slice(None), *index)]
            if np.isfinite(own + noise).all():
                fit = extrapolate(steps, own, noise, orders)
                limits[(slice(None), *index)] = fit.energy, fit.error * noise.any()
                warnings.extend(
                    [f"{name}{whose} does not follow the expected order. Use smaller time steps."]
                    * (fit.p_value < POOR_FIT)
                )
        kinds = dict.fromkeys(
            kind for own in entries for kind in own.get("warning_kinds", ()) if kind not in OF_THE_STEP
        )
        return {
            "mean": limits[0],
            "error": limits[1],
            "units": entries[0].get("units"),
            "warning_kinds": list(kinds),
        }

    found: dict[str, Any] = {
        section: {
            name: at_zero([own[section][name] for own in rungs], f"{section}.{name}")
            for name in rungs[0].get(section, ())
        }
        for section in ("observables", "derivatives")
    }
    return found | {"forces": rungs[0].get("forces") and at_zero([own["forces"] for own in rungs], "A force")}

"""The ladder of time steps that `mbda converge` climbs, and the powers that its energies may follow."""

import threading

from mbda.analysis.extrapolate import Orders
from mbda.parallel.control import Control
from mbda.planning.planner import make_plan, select
from mbda.planning.selection import Selection
from mbda.problem import Problem

# A wall of height V is entered to a depth of 1/sqrt(2 m V). A bare step oversteps it by 0.58 sqrt(dt/m).
WALL_DEPTH = 1 / (2 * 0.5826**2)


class SharedSelection:
    """One trial function for all the rungs. It is built when the first of them needs it."""

    def __init__(self, problem: Problem) -> None:
        # The same command must find the same function and ladder, in order to resume it.
        self.problem = problem.with_keys({"run.seed": problem.settings.run.seed or 0})
        self._lock = threading.Lock()
        self._selection: Selection | None = None

    def __call__(self, control: Control) -> Selection:
        with self._lock:
            self._selection = self._selection or select(self.problem, control)
            return self._selection


def default_ladder(shared: SharedSelection, control: Control) -> list[float]:
    """Return steps down to the one that a run would take. A wall needs two powers fitted, so more rungs."""
    problem = shared.problem
    step = problem.settings.run.time_step
    if step is None:
        plan = make_plan(problem, control, shared(control))
        step = min(plan.choices["run.time_step"], problem.survey.scales.natural_step)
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

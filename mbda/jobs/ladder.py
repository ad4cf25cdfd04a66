"""The ladder of time steps that `mbda converge` climbs, and the powers that its energies may follow."""

from mbda.analysis.extrapolate import Orders
from mbda.parallel.control import Control
from mbda.planning.plan import make_plan
from mbda.problem import Problem

# A wall of height V is entered to a depth of 1/sqrt(2 m V). A bare step oversteps it by 0.58 sqrt(dt/m).
WALL_DEPTH = 1 / (2 * 0.5826**2)


def default_ladder(problem: Problem, control: Control) -> list[float]:
    """Down to the step that a run would take. A wall needs two powers fitted, and so more rungs."""
    step = problem.settings.run.time_step
    if step is None:
        # The same command must find the same ladder, in order to resume it.
        seeded = problem.with_keys({"run.seed": problem.settings.run.seed or 0})
        step = min(make_plan(seeded, control).choices["run.time_step"], problem.scales.natural_step)
    return [
        float(f"{multiple * step:.12g}")
        for multiple in ((8, 4, 2, 1, 0.5) if problem.search.at(step).wall else (4, 2, 1))
    ]


def expected_orders(problem: Problem, smallest_step: float) -> Orders:
    structure = problem.search.at(smallest_step)
    if structure.wall:
        return Orders((0.5,), 0.5, both=True, levels_off=WALL_DEPTH / structure.height)
    if problem.line_average:
        return Orders((1,), 0.5 if problem.hamiltonian.contacts else 1)
    if structure.jagged or problem.action.scaled:
        return Orders((2, 1.5, 1), 0.5)
    return Orders((2,), 0.5 if problem.hamiltonian.contacts else 2)

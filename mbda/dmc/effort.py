"""How long a run samples, and with how many walkers, when its config does not say."""

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP
from mbda.formula.operations import NOMINAL_SPEED
from mbda.kernel.walker import WalkerLayout
from mbda.problem import DEFAULT_WALKERS, DEFAULT_WORK, FEWEST_GUIDED, FEWEST_WALKERS, Problem

DEFAULT_DURATION, FEWEST_DEFAULT_LEGS = 150, 400  # relaxation times; legs
UNNOTICED_WORK = 0.4 * NOMINAL_SPEED  # that any run may take

CROWD, CROWD_NUMBERS = 2**20, 2**26  # walkers, and the numbers in one copy of them
SHORTEST_CALL = 2**23  # operations, in all the batches of a step


def default_duration(price: float, leg_time: float, relaxation_time: float) -> float:
    """Return many relaxation times, or the fewest for a reliable error if time has a high `price`."""
    wanted = max(DEFAULT_DURATION * relaxation_time, FEWEST_DEFAULT_LEGS * leg_time)
    least = max(SHORTEST_RUN_TO_STOP * relaxation_time, FEWEST_DEFAULT_LEGS / 3 * leg_time)
    return min(wanted, max(least, DEFAULT_WORK / price))


def rounded_walkers(wanted: float) -> int:
    """Round a number of walkers to one that threads can share evenly, or down to the default."""
    unit = FEWEST_WALKERS if wanted > FEWEST_WALKERS else FEWEST_GUIDED
    return DEFAULT_WALKERS if wanted >= DEFAULT_WALKERS else unit * max(1, round(wanted / unit))


def fewest_walkers(problem: Problem) -> int:
    """Return the fewest walkers for a run. A cheap surface needs large batches, to outweigh a call's cost."""
    wanted = SHORTEST_CALL // (problem.surface_cost * problem.group.count) if problem.surface_cost else 0
    return rounded_walkers(min(wanted, 32 * FEWEST_WALKERS))


def crowd(problem: Problem) -> int:
    """Return the most walkers that a run takes for a distant target."""
    rows = WalkerLayout(problem.frame.size, problem.group.count, averaged=True, forward_walking=True).rows
    return min(CROWD, CROWD_NUMBERS // rows // FEWEST_WALKERS * FEWEST_WALKERS)

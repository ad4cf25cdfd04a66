"""How long a run samples, and with how many walkers, when its config does not say."""

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP
from mbda.dmc.transient import restarts_at_once
from mbda.dmc.walk import Walk
from mbda.kernel.walker import WalkerLayout
from mbda.problem import DEFAULT_WALKERS, FEWEST_WALKERS, NOMINAL_SPEED, Problem

RUN_TIMES, POOLED_TIMES = 100, 300  # relaxation times, for which walkers are counted out
DEFAULT_DURATION, FEWEST_DEFAULT_LEGS = 150, 400  # relaxation times; legs

DEFAULT_WORK = 20 * NOMINAL_SPEED
CROWD, CROWD_NUMBERS = 2**20, 2**26  # walkers, and the numbers in one copy of them
SHORTEST_CALL = 2**23  # operations, in all the batches of a step


def default_duration(walk: Walk, walkers: int, relaxation_time: float) -> float:
    """Return many relaxation times, or for a costly system as few as give a reliable error bar."""
    problem = walk.problem
    leg_time = problem.time_step * problem.steps_per_leg
    wanted = max(DEFAULT_DURATION * relaxation_time, FEWEST_DEFAULT_LEGS * leg_time)
    least = max(SHORTEST_RUN_TO_STOP * relaxation_time, FEWEST_DEFAULT_LEGS / 3 * leg_time)
    return min(wanted, max(least, affordable_time(walk, walkers, DEFAULT_WORK)))


def run_times(walk: Walk) -> int:
    """Return the relaxation times to plan for. Projections need more, as many give a surer error bar."""
    return POOLED_TIMES if restarts_at_once(walk) else RUN_TIMES


def rounded_walkers(wanted: float) -> int:
    """Round a number of walkers to a multiple of `FEWEST_WALKERS`, or down to the default."""
    return (
        DEFAULT_WALKERS
        if wanted >= DEFAULT_WALKERS
        else FEWEST_WALKERS * max(1, round(wanted / FEWEST_WALKERS))
    )


def fewest_walkers(problem: Problem) -> int:
    """Return the fewest walkers for a run. A cheap surface needs large batches, to outweigh a call's cost."""
    wanted = SHORTEST_CALL // (problem.surface_cost * problem.group.count) if problem.surface_cost else 0
    return FEWEST_WALKERS * min(max(1, wanted // FEWEST_WALKERS), 32)


def crowd(problem: Problem) -> int:
    """Return the most walkers that a run takes for a distant target."""
    rows = WalkerLayout(problem.frame.size, problem.group.count, averaged=True, forward_walking=True).rows
    return min(CROWD, CROWD_NUMBERS // rows // FEWEST_WALKERS * FEWEST_WALKERS)


def affordable_time(walk: Walk, walkers: int, work: float) -> float:
    """Return the imaginary time that `work` buys for so many walkers."""
    return work / (walk.cost * walkers) * walk.problem.time_step

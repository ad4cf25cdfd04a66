"""When a run ends, and how near it is to that."""

import math
from typing import NamedTuple

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP
from mbda.config.settings import Run
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.stops import never_settled, sign_decayed
from mbda.dmc.effort import UNNOTICED_WORK, default_duration
from mbda.dmc.simulation import Simulation
from mbda.estimators.forward import ForwardWalk
from mbda.estimators.measurements import Measurements
from mbda.parallel.control import Progress


class Ending(NamedTuple):
    """A run's status, with the reason why it stopped and any warnings that go with that."""

    status: str
    reason: str = ""
    cautions: tuple[Caution, ...] = ()


FEWEST_CYCLES = 6  # of forward walking, from which an error can be judged

RUNNING = Ending("running")
INTERRUPTED, AT_THE_LIMIT = Ending("interrupted", "signal"), Ending("interrupted", "time_limit")
OUT_OF_TIME = Ending("finished", "max_seconds")


def natural_ending(measurements: Measurements, limits: Run) -> Ending | None:
    """Return the ending that the run itself has reached, if any, whatever the clock says."""
    simulation = measurements.simulation
    if limits.duration and simulation.kept_legs >= simulation.legs_in(limits.duration):
        return Ending("finished", "duration")
    if not simulation.just_reviewed:
        return None
    if simulation.signal_is_gone():
        return Ending(
            "finished" if simulation.kept_legs > 1 else "failed", "sign", (sign_decayed(simulation),)
        )
    if (simulation.automatic or not limits.duration) and simulation.is_hopeless():
        return Ending("failed", "unbound", (never_settled(simulation),))
    has_target = limits.target_error or limits.observable_errors
    if has_target and simulation.kept_legs > 1 and share_done(measurements, limits) >= 1:
        return Ending("finished", "target_error")
    unlimited = not (limits.duration or limits.target_error or limits.observable_errors or limits.max_seconds)
    if unlimited and (simulation.kept_legs >= _default_legs(simulation) or _sign_has_halved(simulation)):
        return Ending("finished", "duration")
    return None


def progress(measurements: Measurements, limits: Run, seconds: float) -> Progress:
    """Return how far the run has come after `seconds`, by the nearest of its limits."""
    simulation = measurements.simulation
    age = simulation.legs * simulation.leg_time
    fractions = [seconds / limits.max_seconds] if limits.max_seconds else []
    if simulation.kept_legs < 8:
        return Progress("equilibrating", max(fractions, default=None), age)
    analysis = simulation.analysis()
    if limits.duration:
        fractions.append(simulation.kept_legs / simulation.legs_in(limits.duration))
    if limits.target_error or limits.observable_errors:
        fractions.append(share_done(measurements, limits))
    fraction = max(fractions, default=simulation.kept_legs / _default_legs(simulation))
    return Progress("sampling", min(fraction, 0.99), age, analysis.best.mean, analysis.best.error)


def share_done(measurements: Measurements, limits: Run) -> float:
    """Return how much of the sampling that the targets need has been done."""
    simulation, target = measurements.simulation, limits.target_error or math.inf
    analysis = simulation.analysis()
    share = analysis.share_done(target)
    # Projections that have not yet been seen to level off are given longer, to the error that might show it.
    if (
        share >= 1
        and (transient := simulation.transient_estimate())
        and transient.levelling.bias > target / 2
    ):
        share = min(
            analysis.share_done(target / 2), len(analysis.kept) / (3 * SHORTEST_RUN_TO_STOP * analysis.tau)
        )
    # The shortest runs have few blocks, and miss rare walkers. One that costs next to nothing goes on.
    if (population := simulation.population).walk.built:
        work = population.walk.cost * population.walkers * simulation.legs * population.rules.step.per_leg
        relaxations = simulation.kept_legs * simulation.leg_time / simulation.relaxation_time
        share = min(share, max(relaxations / SHORTEST_RUN_TO_STOP, work / UNNOTICED_WORK))
    return min(share if math.isfinite(share) else 0.0, _observables_done(measurements, limits))


def _observables_done(measurements: Measurements, limits: Run) -> float:
    """Return the least share of its sampling that is done, over the observables that have a target."""
    forward = measurements.find(ForwardWalk)
    if not (forward and limits.observable_errors):
        return math.inf
    results, shares = forward.results(), [len(forward.cycles) / FEWEST_CYCLES]
    for name, target in limits.observable_errors.items() if results else ():
        value = results[name].value
        # One that is NaN never gets better, and has a warning of its own.
        error = value.error + 1.5 * value.uncertainty if math.isfinite(value.mean) else 0.0
        shares.append(min(target / (error + 1e-300), 1e6) ** 2)
    return min(shares)


def _sign_has_halved(simulation: Simulation) -> bool:
    """Return whether a long enough unguided run has lost half its sign, and so has little more to gain."""
    kept = simulation.kept()
    if (
        simulation.is_transient
        or simulation.kept_legs * kept.leg_time < SHORTEST_RUN_TO_STOP * simulation.relaxation_time
    ):
        return False
    return not kept.guided and kept.sign_decay_rate() * len(kept) * kept.leg_time > math.log(2)


def _default_legs(simulation: Simulation) -> int:
    population = simulation.population
    price = population.walk.cost * population.walkers / population.walk.problem.time_step
    return simulation.legs_in(default_duration(price, simulation.leg_time, simulation.relaxation_time))

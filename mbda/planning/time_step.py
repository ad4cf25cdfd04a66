"""The time step: the longest whose bias a ladder of correlated pairs bounds well within the run's error."""

import math
from typing import NamedTuple

from mbda.analysis.energy import ALARM
from mbda.planning.measurement import LOWEST_ORDER, STRIDE, BiasEstimate, Measurement, Setup
from mbda.planning.situation import LEAST_WORK, Contender, Evidence, Situation, forecast
from mbda.problem import DEFAULT_WORK, FEWEST_WALKERS
from mbda.survey.scales import round_step

GOAL = 0.4  # the bound on the bias, in errors. Bias and noise together then spread by under 1.08.
PILOT_SHARE = 0.15  # of the run's work. Doubling the pilot beyond it would save less than it cost.
IN_DOUBT = 4.0  # times that share, where noise would end in a warning or pass for a bias
MOST_WORK = 3 * DEFAULT_WORK  # of one rung, which keeps the user waiting
RESOLVED, CLEAR = 2.5, 6.0  # noises, in a difference that is real; and in one that more work would not change
DISTORTED = 0.03  # a change of the growth energy, in units of the lowest excitation
MOST_RUNGS, MOST_SKIPPED = 5, 2  # steps at which to measure; and at which the state may still be distorted
FARTHEST, ON_NOISE = 8.0, 3.0  # how far below the last rung the step may be; and if that saw only noise
REACH, BUILT_REACH = (
    2.0,
    3.0,
)  # how far above it; and with a function that makes the bias small. Under STRIDE.
# The natural step over the shortest: for a target, without one, and at a bare wall, where none would do.
FINEST, FINEST_UNASKED, FINEST_AT_A_WALL = 2000, 32, 8
GROWTH_ERRORS = 4.0  # in the growth energy's bias, which stands for that of the state and its observables
UNGUIDED_WALKERS = 2048, 2**15  # the bounds on a tenth of the run's, for a pair with no automatic function


class Step(NamedTuple):
    length: float
    walkers: int
    longest_leg: float = math.inf
    bias: BiasEstimate | None = None
    reasons: tuple[str, str] = ("the default, as no pilot could tell",) * 2  # for the length, and the walkers
    work: float = 0.0  # that the run is foreseen to take


def choose_step(situation: Situation, evidence: Evidence, winner: int, mirrors: str) -> Step:
    """Measure at ever shorter steps, until one is near enough to the step that it calls for."""
    contender, given = situation.contenders[winner], situation.run.time_step
    first = situation.first_rung(contender)
    if given:  # four times a long step would tell nothing, so then the coarse walk takes it
        is_long = given >= first * (STRIDE if first == situation.natural_step else 1.5)
        first = given / STRIDE if is_long else given
    chosen = Step(given or first, max(situation.walkers[0 if contender.is_built else 1], FEWEST_WALKERS))
    for rung in range(MOST_RUNGS):
        step, before = first / STRIDE**rung, chosen.bias
        setup = Setup(
            winner, mirrors, step, situation.pilot_walkers(mirrors), True, situation.run.steps_per_leg
        )
        if not (found := _rung(situation, evidence, setup, before, may_skip=rung < MOST_SKIPPED)):
            break
        if rung < MOST_SKIPPED and _is_too_coarse(found, step):
            continue
        bias = _followed_by(before, found, step)
        length = given or _longest_step(situation, contender, found, step, bias, first if rung else math.inf)
        run, size = forecast(situation, contender, found, length / step), bias.bound(found.estimator, length)
        reasons = (
            f"its bias is at most {size:.1e} for an error of {run.error:.1e}, "
            f"by a pilot at steps of {step:.3g} and {STRIDE * step:.3g}",
            f"they need an imaginary time of about {run.duration:.3g}",
        )
        chosen = Step(length, run.walkers, found.longest_leg, bias, reasons, run.work)
        if given:  # a bias that seems to matter gets a second rung, in case its order is higher
            goes_on = not before and size > run.error and bias.order < 2 and step == given
        else:  # an order that is in doubt is trusted less far
            goes_on = step / length > FARTHEST ** (1 if bias.order == 2 else 0.5) and step > 2 * _finest(
                situation
            )
        if evidence.hurried or not (goes_on and _noises(found) > RESOLVED):
            break
    return chosen


def shortening(found: Measurement, step: float, error: float) -> float:
    """Return how many times shorter than a pilot's the run's step would have to be, if it was paired."""
    if not found.differences:
        return 1.0
    wanted = _followed_by(None, found, step).step_for(found.estimator, GOAL * error)
    return min(max(step / wanted, 1.0), FARTHEST)


def _rung(
    situation: Situation, evidence: Evidence, setup: Setup, before: BiasEstimate | None, may_skip: bool
) -> Measurement | None:
    """Return a correlated pair's findings, once more work on them would not pay."""
    contender, purpose = situation.contenders[setup.contender], "measuring the time-step error"
    given, everyone, (fewest, most) = situation.run.time_step, situation.walkers[1], UNGUIDED_WALKERS
    if not contender.is_built:
        setup = setup._replace(walkers=min(max(everyone // 10, min(fewest, everyone // 2), 256), most))
    # Settling may not take longer than the run itself.
    patience = (situation.run.duration or math.inf) / setup.step * situation.plain_cost * everyone
    while True:
        found = evidence.get(setup, purpose, max(patience, LEAST_WORK))
        if not found or (may_skip and _is_too_coarse(found, setup.step)):
            return found
        # The pilot's own population bias, which time does not lower, could pass for a signal.
        matters = abs(found.population_bias) > 2 * forecast(situation, contender, found).error
        if evidence.hurried or not (matters and found.estimator == "growth" and 2 * setup.walkers < everyone):
            break
        setup = setup._replace(walkers=min(5 * setup.walkers, everyone))

    bias = _followed_by(before, found, setup.step)
    length = given or _longest_step(situation, contender, found, setup.step, bias)
    run = forecast(situation, contender, found, length / setup.step)
    size, noises = bias.bound(found.estimator, length) / run.error, _noises(found)
    share = PILOT_SHARE * (IN_DOUBT if size > 1 or RESOLVED < noises < ALARM else 1)
    is_limiting = size > (2 * GOAL if given else GOAL / 2)
    if is_limiting and noises < CLEAR and found.work < min(share * run.work, MOST_WORK):
        evidence.refine(setup, found, purpose)
    return found


def _longest_step(
    situation: Situation,
    contender: Contender,
    found: Measurement,
    step: float,
    bias: BiasEstimate,
    longest: float = math.inf,
) -> float:
    """Return the longest step whose bias meets the goal, as far as a measurement at `step` can say."""
    reach = BUILT_REACH if contender.is_built and not situation.has_observables else REACH
    longest = min(
        longest, reach * step if situation.first_step == situation.natural_step else situation.first_step
    )
    wanted = step
    for _ in range(2):  # the error may itself depend on the step
        run = forecast(situation, contender, found, wanted / step)
        wanted = bias.step_for(found.estimator, GOAL * run.error)
        if situation.has_observables and found.estimator == "projected":
            growth = GROWTH_ERRORS * math.sqrt(found.growth_variance / (run.walkers * run.duration))
            wanted = min(wanted, max(bias.step_for("growth", growth), step / FARTHEST))
        wanted = max(wanted, step / ON_NOISE * (_noises(found) < RESOLVED))
        is_hopeless = bias.order < 1 and wanted < _finest(situation)
        finest = situation.natural_step / FINEST_AT_A_WALL if is_hopeless else _finest(situation)
        wanted = min(max(min(wanted, found.longest_leg, found.longest_step), finest), longest)
    return round_step(wanted)


def _finest(situation: Situation) -> float:
    return situation.natural_step / (FINEST if situation.run.target_error else FINEST_UNASKED)


def _noises(found: Measurement) -> float:
    mean, noise = found.differences[found.estimator]
    return abs(mean) / (noise + 1e-300)


def _is_too_coarse(found: Measurement, step: float) -> bool:
    """Return whether the weights grow uneven within a step, or the state is distorted.

    The mixed estimator stays near the trial function's energy however wrong the state is, so between two such
    steps it may hardly differ.
    """
    mean, noise = found.differences["growth"]
    distorts = found.estimator == "projected" and (abs(mean) - 2 * noise) * found.relaxation_time > DISTORTED
    return distorts or found.longest_leg < step


def _followed_by(before: BiasEstimate | None, found: Measurement, step: float) -> BiasEstimate:
    """Combine two rungs, which show the order. The finer has the last word, unless it saw only noise."""
    fine = BiasEstimate(step, found.order, found.differences)
    if not before or found.estimator not in before.differences:
        return fine
    (old, old_noise), (new, new_noise) = (own.differences[found.estimator] for own in (before, fine))
    falls = (max(abs(old) + n * old_noise, 1e-99) / max(abs(new) - n * new_noise, 1e-99) for n in (-1, 1))
    least, most = (math.log(fall, before.step / step) for fall in falls)
    # The order that the potential allows stands, unless the rungs contradict it.
    seen = min(max(least, found.order if most > found.order else LOWEST_ORDER), 2.0)
    if _noises(found) > RESOLVED:
        return fine._replace(order=seen)
    both = (own._replace(order=max(seen, before.order)) for own in (before, fine))
    return min(both, key=lambda own: own.bound(found.estimator, step))

"""The group of images: the cheapest whose sign lasts until the energy is seen to level off."""

import math
from statistics import median
from typing import NamedTuple

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP, SHORTEST_SHARE
from mbda.dmc.transient import MOST_DECAY
from mbda.formula.operations import NOMINAL_SPEED
from mbda.planning.measurement import Measurement, Setup
from mbda.planning.situation import SMALL_WORK, Contender, Evidence, Situation, correlation_time, forecast
from mbda.planning.time_step import shortening
from mbda.problem import DEFAULT_WORK, FEWEST_WALKERS

SHARING = 2.0  # how much more slowly than the images their work may grow, as they share values
MOST_WORK = 100 * NOMINAL_SPEED  # to try a group, without which the energy is only a bound
SHARE = 0.25  # of the run's work or its limit, that trying a group may take
FORWARD_TIMES = 8.0  # relaxation times that the sign must last, for an average over |psi|^2
KEPT_AGE = 0.75  # of a projection's length: the mean age of the half that is kept


class Images(NamedTuple):
    mirrors: str
    found: Measurement | None = None  # with the trial function, if a pilot could tell
    work_at_stake: float = 0.0  # that a better function might save
    reason: str = "no other group suits this state"


def choose_images(situation: Situation, evidence: Evidence, winner: int) -> Images:
    """Try the winner's trial function on ever larger groups, for as long as that may pay."""
    contender, tried = situation.contenders[winner], dict[str, Measurement]()
    is_sole = len(situation.images) == 1  # so that its pilot may as well measure the step
    step = situation.first_rung(contender) if is_sole else situation.first_step
    for mirrors, count in situation.images.items():
        setup = Setup(winner, mirrors, step, situation.pilot_walkers(mirrors), is_sole)
        if tried:
            smaller, last = list(tried.items())[-1]
            if not _may_pay(situation, contender, last, situation.images[smaller], count):
                break
            if evidence.hurried and setup not in evidence.measured:
                if _shortfall(situation, contender, last, 0.0, last.error) > 1:
                    return Images(situation.mirrors, last, reason="the default, as time ran out")
                break
        if not (found := evidence.get(setup, "trying the trial function")):
            return Images(situation.mirrors, reason="the default, as no pilot could tell")
        tried[mirrors] = found

    tau = median(own.relaxation_time for own in tried.values())  # which no group changes
    tried = {mirrors: own._replace(relaxation_time=tau) for mirrors, own in tried.items()}
    error = min(forecast(situation, contender, own).error for own in tried.values())
    excess = max(_excess_seen(contender, own) for own in tried.values())
    shortfalls = {m: _shortfall(situation, contender, own, excess, error) for m, own in tried.items()}
    # Of equals the largest, whose long projections lean least on the trial function.
    mirrors = min(reversed(tried), key=lambda m: (shortfalls[m], max(_work_for(tried[m], error), SMALL_WORK)))

    found = tried[mirrors]
    price = found.price * _price_of_decay(found) * shortening(found, step, error)
    at_stake = max(found.variance / error**2 * price, DEFAULT_WORK * (shortfalls[mirrors] > 1))
    if is_sole:
        return Images(mirrors, found, at_stake)
    rates = ", ".join(f"{own.decay_rate:.2g} with {situation.images[m]:,}" for m, own in tried.items())
    return Images(
        mirrors, found, at_stake, f"the least work for projections that last; the sign decays at {rates}"
    )


def _may_pay(situation: Situation, contender: Contender, found: Measurement, count: int, larger: int) -> bool:
    """Return whether a group of a `larger` count of images may do better than the one measured."""
    growth, error = larger / count / SHARING, forecast(situation, contender, found).error
    if situation.may_enrich and count > 1 and found.work * growth > 2 * SMALL_WORK:
        return False
    if _shortfall(situation, contender, found, _excess_seen(contender, found), error) > 1:
        allowed = min(SHARE * (situation.run.max_seconds or math.inf) * NOMINAL_SPEED, MOST_WORK)
        return count == 1 or found.work * growth < allowed
    # At best it saves all the noise that the decay brings. Pilots miss a small bias, so try if cheap.
    saving = _price_of_decay(found)
    is_cheap = found.work * growth < max(SMALL_WORK, SHARE * _work_for(found, error))
    return saving > growth or (is_cheap and saving > 3)


def _shortfall(
    situation: Situation, contender: Contender, found: Measurement, excess: float, error: float
) -> float:
    """Return 1 if the longest projections would show that the energy has levelled off, or else more."""
    length, tau = MOST_DECAY / (found.decay_rate + 1e-300), SHORTEST_SHARE * found.relaxation_time
    # As `levelling` will bound it: by the fall that is seen, with its noise, or by Temple's inequality.
    left, seen = math.exp(-KEPT_AGE * length / tau), excess + math.hypot(contender.error, error / 2)
    bias = min(seen / (1 - left), contender.variance * tau) * left
    # However good the function seems, a projection too short to change it would only repeat its energy.
    needed = FORWARD_TIMES * found.relaxation_time if situation.has_observables else tau
    return max(1.0, bias / error, needed / length)


def _excess_seen(contender: Contender, found: Measurement) -> float:
    """Return by how much the energy surely falls from the variational one."""
    return max(contender.energy - found.energy - 2 * math.hypot(contender.error, found.error), 0.0)


def _price_of_decay(found: Measurement) -> float:
    """Return a run's work over a pilot's: half is left out, and longer projections are noisier."""
    return (
        2 * math.exp(min(2 * found.decay_rate * found.relaxation_time, MOST_DECAY))
        if found.decay_rate
        else 1.0
    )


def _work_for(found: Measurement, error: float) -> float:
    least = 2 * FEWEST_WALKERS * SHORTEST_RUN_TO_STOP * SHORTEST_SHARE * correlation_time(found)
    return found.price * max(found.variance / error**2 * _price_of_decay(found), least)

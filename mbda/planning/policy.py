"""From measurements to a plan. `decide` is pure: it either asks for one more measurement, or has its answer.

It settles the state, then the group of images, then the time step and the population, each for the least work
to the error that is wanted.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from mbda.analysis.energy import ALARM, SHORTEST_RUN_TO_STOP, SHORTEST_SHARE
from mbda.config.settings import Run
from mbda.dmc.effort import default_duration, rounded_walkers
from mbda.dmc.transient import MOST_DECAY
from mbda.planning.measurement import STRIDE, BiasEstimate, Measurement, Request, Setup
from mbda.problem import DEFAULT_WALKERS, DEFAULT_WORK, FEWEST_WALKERS, NOMINAL_SPEED
from mbda.survey.scales import round_step

LEAST_WORK = 0.05 * NOMINAL_SPEED  # of a pilot: too little for anyone to notice
SMALL_WORK = 1.0 * NOMINAL_SPEED  # not worth saving, at the risk of a warning
DECISIVE = 4.0  # errors, between the energies of two states
COMPARING = 3.0  # runs' worth of work, which tells two states apart to about the run's own error
UNGUIDED_WALKERS = 4096  # in comparing states with no trial function, whose population bias is large
SHARING = 2.0  # how much more slowly than the images their work may grow, as they share values
MOST_FOR_IMAGES = 100 * NOMINAL_SPEED  # to try a group, without which the energy is only a bound
FORWARD_TIMES = 8.0  # relaxation times that the sign must last, for an average over |psi|^2
RUN_TIMES, LONG_RUN = 1.5, 10.0  # times the shortest run: that planned for, and that which a crowd leaves
GOAL = 0.4  # the bound on the time-step bias, in errors. Bias and noise together then spread by under 1.08.
PILOT_SHARE = 0.15  # of the run's work. Doubling the pilot beyond it would save less than it cost.
RESOLVED, CLEAR = 2.5, 6.0  # noises, in a difference that is real; and in one that more work would not change
DISTORTED = 0.03  # a change of the growth energy, in units of the lowest excitation
MOST_RUNGS, FARTHEST = 5, 8.0  # steps at which to measure; and how far below the last the run's may be
NEAREST_ORDER = 0.4  # the lowest that two rungs may show


class Contender(NamedTuple):
    """A state that may be the lowest. The energy and variance are those of its automatic trial function."""

    is_built: bool = False
    is_guided: bool = False
    energy: float = math.nan
    error: float = math.nan
    variance: float = math.nan


class Situation(NamedTuple):
    """All that is known before any pilot."""

    run: Run
    contenders: Sequence[Contender]
    images: Mapping[
        str, int
    ]  # of the groups to choose from, by their mirrors, the smallest first; none once chosen
    mirrors: str  # of the group with which states are compared
    natural_step: float
    first_step: float  # which is shorter, if the natural one would miss something
    walkers: tuple[int, int, int]  # the fewest for a run, its default, and the most for a distant target
    plain_cost: float  # of an unguided walker's step
    unguided: int | None = None  # the contender that only checks the others, by walking with no guide
    has_observables: bool = False  # or histograms that were asked for, which need the state as well
    may_escape: bool = False  # so that there may be no bound state
    may_enrich: bool = (
        False  # the trial function, which is the cheaper cure for projections that are too short
    )
    chooses_step: bool = False  # or stops once the state and the images are known


class Choices(NamedTuple):
    contender: int
    mirrors: str
    doubts: Mapping[int, float]  # for each other contender, how far below the winner it may lie
    found: Mapping[int, Measurement]  # the energies on which that rests
    objection: str = ""  # to the winner's trial function, with which the rest is then void
    work_at_stake: float = 0.0  # that a better function might save
    step: float = 0.0
    walkers: int = 0
    longest_leg: float = math.inf
    bias: BiasEstimate | None = None
    reasons: Mapping[str, str] = {}


Measured = Mapping[Setup, Measurement | None]


class _Wanted(Exception):
    """The measurement that a decision has to wait for."""


def decide(situation: Situation, measured: Measured, hurried: bool = False) -> Request | Choices:
    """Return the next measurement to make, or the choices if none is needed. In a hurry, few are."""
    try:
        return _Policy(situation, measured, hurried).choices()
    except _Wanted as wanted:
        return wanted.args[0]


class Forecast(NamedTuple):
    """A run as a measurement predicts it."""

    walkers: int
    duration: float
    error: float  # that it reaches, or its target if that is larger
    work: float


def forecast(situation: Situation, contender: Contender, found: Measurement, longer: float = 1.0) -> Forecast:
    """Return the run at a step so many times `longer` than the measurement's."""
    run, price, (fewest, walkers, most) = situation.run, found.price / longer, situation.walkers
    tau = min(found.relaxation_time, MOST_DECAY / (4 * found.decay_rate + 1e-300))
    shortest = SHORTEST_RUN_TO_STOP * tau * (SHORTEST_SHARE if contender.is_built else 1)
    needed = found.variance / run.target_error**2 if run.target_error else math.inf
    allowed = (run.max_seconds or math.inf) * NOMINAL_SPEED
    if not (run.walkers or run.duration or run.observable_errors):
        if contender.is_built and (run.target_error or run.max_seconds):
            walkers = min(walkers, rounded_walkers(min(needed, allowed / price) / (RUN_TIMES * shortest)))
        elif contender.is_built:  # about the work of a run with no trial function
            plain = situation.plain_cost / situation.natural_step * DEFAULT_WALKERS
            work = default_duration(plain, found.leg_time, tau) * plain
            walkers = min(
                walkers, rounded_walkers(work / price / default_duration(price * fewest, found.leg_time, tau))
            )
        if run.target_error:  # a crowd gives many cores work
            crowd = min(needed, allowed / price) / (LONG_RUN * SHORTEST_RUN_TO_STOP * tau)
            walkers = max(walkers, min(int(crowd) // 4096 * 4096, most))
        walkers = max(walkers, fewest)
    duration = min(run.duration or math.inf, allowed / (price * walkers), max(needed / walkers, shortest))
    if not math.isfinite(duration):
        duration = default_duration(price * walkers, found.leg_time, tau)
    error = math.sqrt(found.variance / (walkers * max(duration, tau))) + 1e-11 * abs(found.energy)
    return Forecast(walkers, duration, max(error, run.target_error or 0.0), walkers * duration * price)


class _Policy:
    def __init__(self, situation: Situation, measured: Measured, hurried: bool) -> None:
        self.situation, self.measured, self.hurried = situation, measured, hurried
        self.reasons: dict[str, str] = {}
        # State and images must not depend on keys that a plan fills in, so that its config repeats it.
        sized = situation.run.duration and situation.run.walkers
        self.open = situation._replace(
            run=replace(situation.run, walkers=situation.run.walkers if sized else None)
        )

    def choices(self) -> Choices:
        situation = self.situation
        winner, doubts, found = self._lowest_state()
        choices = Choices(winner, situation.mirrors, doubts, found, reasons=self.reasons)
        if situation.contenders[winner].is_built and situation.images:
            choices = self._tried(choices)
        return self._step(choices) if situation.chooses_step and not choices.objection else choices

    def _get(self, setup: Setup, purpose: str, patience: float = math.inf) -> Measurement | None:
        if setup not in self.measured:
            raise _Wanted(Request(setup, LEAST_WORK, purpose, patience))
        return self.measured[setup]

    def _ask_for_more(self, setup: Setup, found: Measurement, purpose: str) -> None:
        if not (self.hurried or found.faded):
            raise _Wanted(Request(setup, 1.6 * found.work, purpose))

    def _setup(self, contender: int, mirrors: str, paired: bool = False) -> Setup:
        walkers = FEWEST_WALKERS if self.situation.contenders[contender].is_guided else UNGUIDED_WALKERS
        return Setup(contender, mirrors, self.situation.first_step, walkers, paired)

    def _lowest_state(self) -> tuple[int, dict[int, float], dict[int, Measurement]]:
        """Walk each contender until it is beaten, or is so close that the choice cannot matter."""
        situation, purpose = self.situation, "comparing states"
        setups = {
            i: self._setup(i, situation.mirrors)
            for i in range(len(situation.contenders))
            if i != situation.unguided
        }
        if len(setups) == 1:
            return 0, {}, {}
        found = {i: own for i, setup in setups.items() if (own := self._get(setup, purpose))}
        winner = min(found, key=lambda i: (found[i].faded, found[i].energy), default=0)
        doubts = dict.fromkeys(setups.keys() - found.keys() - {winner}, math.inf)
        for i in found.keys() - {winner}:
            lead, other = found[winner], found[i]
            run, noise = (
                forecast(self.open, situation.contenders[winner], lead),
                math.hypot(lead.error, other.error),
            )
            edge = lead.energy - other.energy + other.unsettled
            doubts[i] = max(edge, 0.0) + max(min(edge, 0.0) + DECISIVE * noise, 0.0) / 2
            is_affordable = sum(own.work for own in found.values()) < max(
                COMPARING * run.work, 3 * SMALL_WORK
            )
            is_stuck = other.is_cut_short and edge > DECISIVE * noise
            if doubts[i] > run.error and is_affordable and not is_stuck:
                for j in (winner, i) if lead.error > other.error + other.unsettled else (i, winner):
                    if j == i or lead.error > noise / 4:
                        self._ask_for_more(setups[j], found[j], purpose)
        return winner, doubts, found

    def _tried(self, choices: Choices) -> Choices:
        """Try the winner's function on ever larger groups while that pays, and against unguided walkers."""
        situation, contender = self.open, self.situation.contenders[choices.contender]
        tried: dict[str, Measurement] = {}
        for mirrors, count in situation.images.items():
            if tried and not self._may_pay(contender, *[*tried.items()][-1], count):
                break
            setup = self._setup(choices.contender, mirrors, paired=len(situation.images) == 1)
            if self.hurried and tried and setup not in self.measured:
                if self._shortfall(contender, last := [*tried.values()][-1], 0.0, last.error) > 1:
                    return choices
                break
            if not (own := self._get(setup, "trying the trial function")):
                return choices._replace(objection="" if self.hurried else "a pilot run with one failed")
            tried[mirrors] = own
        tau = median(own.relaxation_time for own in tried.values())  # which no group changes
        tried = {mirrors: own._replace(relaxation_time=tau) for mirrors, own in tried.items()}
        error = min(forecast(situation, contender, own).error for own in tried.values())
        excess = max(_excess_seen(contender, own) for own in tried.values())
        # Of equals the largest, whose long projections lean least on the trial function.
        mirrors = min(
            reversed(tried),
            key=lambda m: (
                self._shortfall(contender, tried[m], excess, error),
                max(_work_for(tried[m], error), SMALL_WORK),
            ),
        )
        ours = tried[mirrors]
        if len(situation.images) > 1:
            rates = ", ".join(
                f"{own.decay_rate:.2g} with {situation.images[m]:,}" for m, own in tried.items()
            )
            self.reasons["images"] = f"the least work for projections that last; the sign decays at {rates}"
        falls_short = self._shortfall(contender, ours, excess, error) > 1
        at_stake = max(ours.variance / error**2 * ours.price, DEFAULT_WORK * falls_short)
        if ours.decay_rate:
            at_stake *= 2 * math.exp(min(2 * ours.decay_rate * ours.relaxation_time, MOST_DECAY))
        if ours.differences:  # a short step makes the run dearer, and a better function would lengthen it
            bias = _followed_by(None, ours, situation.first_step)
            wanted = bias.step_for(ours.estimator, GOAL * error)
            at_stake *= situation.first_step / min(
                max(wanted, situation.first_step / FARTHEST), situation.first_step
            )
        choices = choices._replace(mirrors=mirrors, work_at_stake=at_stake)
        if ours.leaks and situation.may_escape:
            return choices._replace(objection="walkers leak away from the one that was built")
        if situation.unguided is None or self.hurried:
            return choices
        setup = self._setup(situation.unguided, mirrors)._replace(walkers=FEWEST_WALKERS)
        if not (theirs := self._get(setup, "trying unguided walkers", patience=2 * LEAST_WORK)):
            return choices
        choices = choices._replace(found={**choices.found, situation.unguided: theirs})
        # Their own time-step error is no reason to believe them.
        if ours.energy - theirs.energy > ALARM * math.hypot(ours.error, theirs.error) + 1e-3 / setup.step:
            return choices._replace(objection="walkers without one reach a lower energy")
        if ours.variance * ours.price > 2 * theirs.variance * theirs.price:
            return choices._replace(objection="the one that was built does not pay for itself")
        return choices

    def _may_pay(self, contender: Contender, mirrors: str, found: Measurement, count: int) -> bool:
        """Return whether a group of `count` images may do better than the one measured."""
        growth, error = (
            count / self.situation.images[mirrors] / SHARING,
            forecast(self.open, contender, found).error,
        )
        if self._shortfall(contender, found, _excess_seen(contender, found), error) > 1:
            allowed = min((self.open.run.max_seconds or math.inf) / 4 * NOMINAL_SPEED, MOST_FOR_IMAGES)
            most = 2 * SMALL_WORK if self.situation.may_enrich else allowed
            return found.work * growth < most or self.situation.images[mirrors] == 1
        # At best it saves all the noise that the decay brings. Pilots miss a small bias, so try if cheap.
        noise = math.exp(3 * min(found.decay_rate * found.relaxation_time, 1))
        return noise > growth or (
            noise > 2 and found.work * growth < max(SMALL_WORK, 0.3 * _work_for(found, error))
        )

    def _shortfall(self, contender: Contender, found: Measurement, excess: float, error: float) -> float:
        """Return 1 if the longest projections would show that the energy has levelled off, or else more."""
        tau, folds = found.relaxation_time, found.decay_rate * found.relaxation_time + 1e-300
        left = math.exp(-0.75 * MOST_DECAY / (SHORTEST_SHARE * folds))  # over the second half of a projection
        bias = min(max(excess, error), contender.variance * SHORTEST_SHARE * tau) * left
        return max(1.0, 2 * bias / error, folds * FORWARD_TIMES / MOST_DECAY * self.situation.has_observables)

    def _step(self, choices: Choices) -> Choices:
        """Measure at ever shorter steps, until one is near enough to the step that it calls for."""
        situation, contender = self.situation, self.situation.contenders[choices.contender]
        run, natural, first = situation.run, situation.natural_step, situation.first_step
        if run.time_step:  # four times a long step would tell nothing, so then the coarse walk takes it
            first = run.time_step / (
                STRIDE if run.time_step >= first * (STRIDE if first == natural else 1.5) else 1
            )
        fewest, default, _ = situation.walkers
        choices = choices._replace(
            step=run.time_step or first, walkers=fewest if contender.is_built else default
        )
        bias: BiasEstimate | None = None
        for rung in range(MOST_RUNGS):
            step = first / STRIDE**rung
            if not (found := self._paired(choices, step, bias, may_skip=rung < 2)):
                break
            if rung < 2 and _is_too_coarse(found, step):
                continue
            before, bias = bias, _followed_by(bias, found, step)
            chosen = run.time_step or self._step_for(
                contender, found, step, bias, longest=first if rung else math.inf
            )
            planned = forecast(situation, contender, found, chosen / step)
            choices = choices._replace(
                step=chosen, walkers=planned.walkers, longest_leg=found.longest_leg, bias=bias
            )
            size = bias.bound(found.estimator, chosen)
            self.reasons["time step"] = (
                f"a correlated pair at {step:.3g} bounds its bias by {size:.1e}, "
                f"for an error of {planned.error:.1e}"
            )
            self.reasons["walkers"] = f"they need an imaginary time of about {planned.duration:.3g}"
            if run.time_step:  # a bias that seems to matter gets a second rung, in case its order is higher
                goes_on = not before and size > planned.error and bias.order < 2 and step == run.time_step
            else:
                goes_on = chosen < step / (
                    FARTHEST if bias.order == 2 else FARTHEST**0.5
                ) and step > 2 * self._floor(bias)
            if self.hurried or not (goes_on and _noises(found) > RESOLVED):
                break
        return choices

    def _paired(
        self, choices: Choices, step: float, before: BiasEstimate | None, may_skip: bool
    ) -> Measurement | None:
        """Return a correlated pair's findings at a step, once more work on them would not pay."""
        situation, purpose = self.situation, "measuring the time-step error"
        contender, run, everyone = (
            situation.contenders[choices.contender],
            situation.run,
            situation.walkers[1],
        )
        walkers = (
            FEWEST_WALKERS
            if contender.is_built
            else min(max(everyone // 10, min(2048, everyone // 2), 256), 2**15)
        )
        while True:
            setup = Setup(choices.contender, choices.mirrors, step, walkers, True, run.steps_per_leg)
            # Settling may not take longer than the run itself.
            patience = (run.duration or math.inf) / step * situation.plain_cost * everyone
            found = self._get(setup, purpose, max(patience, LEAST_WORK))
            if not found or (may_skip and _is_too_coarse(found, step)):
                return found
            error = forecast(situation, contender, found).error
            # The pilot's own population bias, which time does not lower, could pass for a signal.
            if (
                found.estimator != "growth"
                or abs(found.population_bias) < 2 * error
                or 2 * walkers >= everyone
                or self.hurried
            ):
                break
            walkers = min(5 * walkers, everyone)
        bias = _followed_by(before, found, step)
        chosen = run.time_step or self._step_for(contender, found, step, bias)
        planned = forecast(situation, contender, found, chosen / step)
        size, noises = bias.bound(found.estimator, chosen) / planned.error, _noises(found)
        # Noise that would end in a warning, or pass for a bias, earns a longer look.
        share = PILOT_SHARE * (4 if size > 1 or RESOLVED < noises < ALARM else 1)
        is_limited = size > (2 * GOAL if run.time_step else GOAL / 2)
        if is_limited and noises < CLEAR and found.work < min(share * planned.work, 3 * DEFAULT_WORK):
            self._ask_for_more(setup, found, purpose)
        return found

    def _step_for(
        self,
        contender: Contender,
        found: Measurement,
        step: float,
        bias: BiasEstimate,
        longest: float = math.inf,
    ) -> float:
        """Return the longest step whose bias meets the goal, as far as a measurement at `step` can say."""
        situation, wanted = self.situation, step
        for _ in range(2):  # the error may itself depend on the step
            planned = forecast(situation, contender, found, wanted / step)
            wanted = bias.step_for(found.estimator, GOAL * planned.error)
            if (
                situation.has_observables and found.estimator == "projected"
            ):  # whose error shows in the growth
                growth = math.sqrt(found.growth_variance / (planned.walkers * planned.duration))
                wanted = min(wanted, max(bias.step_for("growth", 4 * growth), step / FARTHEST))
            # Noise alone is no reason for a far shorter step. Nor is an error that no step could remove.
            wanted = max(wanted, step / 3 * (_noises(found) < RESOLVED))
            reach = 3 if contender.is_built and not situation.has_observables else 2
            most = min(
                reach * step if situation.first_step == situation.natural_step else situation.first_step,
                longest,
            )
            wanted = min(
                max(min(wanted, found.longest_leg, found.longest_step), self._floor(bias, wanted)), most
            )
        return round_step(wanted)

    def _floor(self, bias: BiasEstimate, wanted: float = math.inf) -> float:
        """Return the shortest step worth taking. At a bare wall none would do, so a fair one serves."""
        shortest = self.situation.natural_step / (2000 if self.situation.run.target_error else 32)
        return self.situation.natural_step / 8 if bias.order < 1 and wanted < shortest else shortest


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
    seen = min(max(least, found.order if most > found.order else NEAREST_ORDER), 2.0)
    if _noises(found) > RESOLVED:
        return fine._replace(order=seen)
    both = (own._replace(order=max(seen, before.order)) for own in (before, fine))
    return min(both, key=lambda own: own.bound(found.estimator, step))


def _excess_seen(contender: Contender, found: Measurement) -> float:
    """Return by how much the energy surely falls from the variational one."""
    return max(contender.energy - found.energy - 2 * math.hypot(contender.error, found.error), 0.0)


def _work_for(found: Measurement, error: float) -> float:
    """Return the work of a transient run, whose projections outlast the pilot's and so are noisier."""
    tau = min(found.relaxation_time, MOST_DECAY / (4 * found.decay_rate + 1e-300))
    noise = (
        found.variance / error**2 * math.exp(min(2 * found.decay_rate * found.relaxation_time, MOST_DECAY))
    )
    return 2 * found.price * max(noise, FEWEST_WALKERS * SHORTEST_RUN_TO_STOP * SHORTEST_SHARE * tau)

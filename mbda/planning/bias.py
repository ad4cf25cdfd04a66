"""One measurement of the time-step error, and what it says of other steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP
from mbda.config.settings import Run
from mbda.dmc.effort import affordable_time, default_duration, rounded_walkers
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.parallel.control import Control
from mbda.planning.correlated import STRIDE, CorrelatedPair, Difference
from mbda.problem import NOMINAL_SPEED

GOAL = 0.5  # the bound on the bias, in statistical errors
# Where charges attract, the bias follows what the optimiser left near them, and so varies by seed.
OPTIMISED_GOAL = 0.25
FEWEST_CYCLES = 3
LONG_RUN = 400  # relaxation times
DISTORTED = 0.03  # a change of the growth energy, in units of the lowest excitation
LOWEST_ORDER = 0.4  # a bare wall's is 1/2, but is reached from below

# Of the run's work. Where its noise would shorten the run's step, a longer pilot pays.
SHARE_TO_CHECK, SHARE_TO_CHOOSE = 0.08, 0.12
SECOND_LOOK = 3  # times as long, rather than end in a warning that noise has caused
MOST_WORK = 60 * NOMINAL_SPEED
LEAST_WORK_IN_A_LEG = 5e6  # which outweighs the leg's fixed cost
FASTEST_MACHINE = 10  # times the nominal speed


class TooCoarse(Exception):
    """Weights grow uneven, or the sign decays, within a step or two."""


class BiasEstimate(NamedTuple):
    """What a correlated pair found at one step. The error is taken to grow at least as step^order."""

    step: float
    order: float
    differences: dict[str, Sequence[float]]  # by estimator: a Difference, which is stored as a list

    def bound(self, estimator: str, time_step: float, noises: float = 1.0) -> float:
        """Return the size of the bias at `time_step`, with so many `noises` added to what was measured."""
        mean, noise = self.differences.get(estimator) or self.differences["growth"]
        size = max(abs(mean) + noises * noise, 0.0)
        return size * (time_step / self.step) ** self.order / (STRIDE**self.order - 1)

    def step_for(self, estimator: str, bias: float) -> float:
        """Return the time step at which the bound equals `bias`."""
        return self.step * min(bias / (self.bound(estimator, self.step) + 1e-300), 1e6) ** (1 / self.order)


class Evidence(NamedTuple):
    """A bias estimate, with a forecast of the run against whose error it is judged."""

    bias: BiasEstimate
    estimator: str  # the one that the run will report
    error: float  # that the run will reach
    longest_leg: float
    relaxation_time: float
    walkers: int  # of the run
    duration: float
    growth_error: float = math.inf  # that it will reach, if it measures more than the energy
    goal: float = GOAL

    @property
    def wanted_step(self) -> float:
        """The longest step whose bias meets the goal.

        Observables follow the sampled state, whose error shows in the growth energy alone.
        """
        own = self.bias.step_for(self.estimator, self.goal * self.error)
        return min(own, max(self.bias.step_for("growth", 4 * self.growth_error), self.bias.step / 8))

    @property
    def is_too_coarse(self) -> bool:
        """Whether the step distorts the state too much for the mixed estimator's difference to be believed.

        That estimator stays near the trial function's energy however wrong the state is. So between two steps
        that both distort the state, it may hardly differ.
        """
        mean, noise = self.bias.differences["growth"]
        return self.estimator == "projected" and (abs(mean) - 2 * noise) * self.relaxation_time > DISTORTED

    def walkers_for_target(self, times: int) -> int:
        """Return as many walkers as reach the error in so many relaxation times."""
        spare = self.duration / (times * self.relaxation_time)
        return max(self.walkers, rounded_walkers(spare * self.walkers))

    def walkers_for_a_long_run(self) -> int:
        """Return as many walkers as leave a run of `LONG_RUN` relaxation times, to give many cores work."""
        return int(self.duration / (LONG_RUN * self.relaxation_time) * self.walkers) // 4096 * 4096

    @property
    def difference(self) -> Difference:
        return Difference(*self.bias.differences[self.estimator])

    def is_resolved(self, noises: float = 2.5) -> bool:
        """Return whether the difference exceeds so many times its noise."""
        return abs(self.difference.mean) > noises * self.difference.noise

    @property
    def is_undecided(self) -> bool:
        """Whether noise may be passing for a bias, or hide one of several errors even at half the step."""
        if self.is_resolved():
            return not self.is_resolved(4)
        return self.bias.bound(self.estimator, self.bias.step / 2) > 2 * self.error

    def followed_by(self, fine: "Evidence") -> "Evidence":
        """Combine this with evidence at a finer step, which together show the order.

        The finer one has the last word, unless it saw only its own noise.
        """
        if fine.estimator != self.estimator:
            return fine
        before, after = self.difference, fine.difference
        fall = max(abs(before.mean) - before.noise, 1e-300) / (abs(after.mean) + after.noise + 1e-300)
        seen = min(max(math.log(fall, STRIDE), LOWEST_ORDER), 2.0)
        if fine.is_resolved():
            return fine._replace(bias=fine.bias._replace(order=seen))
        both = [own._replace(order=max(seen, self.bias.order)) for own in (self.bias, fine.bias)]
        return fine._replace(bias=min(both, key=lambda own: own.bound(fine.estimator, fine.bias.step)))


def estimate_bias(
    walk: Walk, order: float, choosing: bool, may_refuse: bool, seed: int, control: Control
) -> Evidence | None:
    """Measure the walk's time-step error with a correlated pair.

    Return None if the run will be too short for it to matter, or the pilot could not tell. More work is spent
    when `choosing` a step than when checking one. `TooCoarse` is raised only if it `may_refuse`.
    """
    run, all_walkers = walk.problem.settings.run, walk.problem.walkers
    by_clock = affordable_time(walk, all_walkers, NOMINAL_SPEED * (run.max_seconds or math.inf))
    least = min(int(LEAST_WORK_IN_A_LEG / (walk.cost * walk.problem.steps_per_leg)), all_walkers // 2)
    walkers = min(max(256, least, all_walkers // 10), 2**15)
    try:
        while True:
            pair = CorrelatedPair(walk, walkers, seed, control)
            if not pair.settle(min(run.duration or math.inf, FASTEST_MACHINE * by_clock)):
                return None
            if may_refuse and pair.longest_leg < walk.problem.time_step:
                raise TooCoarse
            can_grow = 2 * walkers < all_walkers
            evidence = _compare_enough(
                pair, order, choosing, min(run.duration or math.inf, by_clock), can_grow
            )
            if not (can_grow and evidence and _needs_walkers(evidence, pair)):
                return evidence
            walkers = min(5 * walkers, all_walkers)
    except SurfaceError:
        raise
    except RunError:
        return None  # the run itself will meet the same fault, and report it with its file


def _compare_enough(
    pair: CorrelatedPair, order: float, choosing: bool, longest_time: float, can_grow: bool
) -> Evidence | None:
    walk, due = pair.fine.walk, FEWEST_CYCLES
    step, run = walk.problem.time_step, walk.problem.settings.run
    while (alive := pair.compare()) or pair.cycles:
        if alive and pair.cycles < due:
            continue
        due = pair.cycles + 1 + pair.cycles // 3
        estimator, duration, error = _forecast(pair, run, longest_time)
        bias = BiasEstimate(step, order, dict(pair.differences()))
        evidence = Evidence(
            bias, estimator, error, pair.longest_leg, pair.relaxation_time, walk.problem.walkers, duration
        )
        if walk.built and walk.problem.hamiltonian.attractions:
            evidence = evidence._replace(goal=OPTIMISED_GOAL)
        if walk.problem.settings.forward_walking and estimator == "projected":
            growth, mixed = (pair.analysis().estimators[name].error for name in ("growth", estimator))
            evidence = evidence._replace(growth_error=error * growth / (mixed + 1e-300))
        if not np.isfinite([error, *np.ravel(list(evidence.bias.differences.values()))]).all():
            return None
        shrink = step / (evidence.wanted_step + 1e-300)
        share = SHARE_TO_CHOOSE * min(shrink, 3) if choosing else SHARE_TO_CHECK
        if choosing and evidence.is_undecided:
            share *= SECOND_LOOK
        budget = min(share * duration * walk.problem.walkers, affordable_time(walk, 1, MOST_WORK))
        enough = shrink <= (1.5 if choosing else 2) or evidence.is_resolved(6) or evidence.is_too_coarse
        if not alive or enough or pair.walker_time > budget or (can_grow and _needs_walkers(evidence, pair)):
            return evidence
    return None


def _needs_walkers(evidence: Evidence, pair: CorrelatedPair) -> bool:
    """Return whether the pilot's own population bias, which time does not lower, could pass for a signal."""
    return evidence.estimator == "growth" and abs(pair.population_bias()) > 2 * evidence.error


def _forecast(pair: CorrelatedPair, run: Run, longest_time: float) -> tuple[str, float, float]:
    """Return the estimator that the run will report, how long it will sample, and the error it will reach."""
    analysis, tau = pair.analysis(), pair.correlation_time
    walkers = pair.fine.walk.problem.walkers
    sampled = pair.fine.walkers * len(analysis.kept) * analysis.kept.leg_time
    variance = analysis.best.error**2 * sampled / walkers  # of a run of unit duration
    if run.target_error:
        duration = min(longest_time, max(variance / run.target_error**2, SHORTEST_RUN_TO_STOP * tau))
    elif math.isfinite(longest_time):
        duration = longest_time
    else:
        duration = default_duration(pair.fine.walk, walkers, tau)
    error = math.sqrt(variance / max(duration, tau)) + 1e-11 * abs(analysis.best.mean)
    return analysis.name, duration, error

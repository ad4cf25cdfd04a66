"""What a pilot is asked to measure, and what it finds. These are plain numbers, all that the policy sees."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

STRIDE = 4  # the coarse walk's step over the fine one's
LOWEST_ORDER = 0.4  # of the time-step error. A bare wall's is 1/2, but is reached from below.


class Setup(NamedTuple):
    """What one pilot walks with."""

    contender: int  # its place among them
    mirrors: str
    step: float
    walkers: int
    paired: bool = False  # with a coarse walk beside it, to measure the time-step error
    steps_per_leg: int | None = None  # if the config sets them


class Request(NamedTuple):
    """Go on with a pilot for at least one cycle, until it has done so much `work` in all."""

    setup: Setup
    work: float
    purpose: str
    patience: float = math.inf  # the work within which it must settle, or give up


class Measurement(NamedTuple):
    """A pilot's findings. Work is in the operations of `Walk.cost`, and times are imaginary."""

    energy: float  # a lower bound, if the sign has `faded`
    error: float
    variance: float  # of the energy, from one walker in a unit of time
    price: float  # the work of one walker in a unit of time
    relaxation_time: float
    leg_time: float
    work: float  # done so far
    estimator: str = "projected"  # the one that a run would report
    unsettled: float = 0.0  # by how much the energy may still fall
    is_cut_short: bool = False  # its projections can last no longer, so more work will not settle it
    decay_rate: float = 0.0  # of the sign
    faded: bool = False  # the sign is gone, and the pilot cannot go on
    leaks: bool = False  # the walkers have left their trial function behind
    longest_leg: float = math.inf  # that keeps the weights even
    longest_step: float = math.inf  # likewise, within one step
    growth_variance: float = math.inf
    differences: Mapping[str, Sequence[float]] = {}  # by estimator: coarse less fine energy, and its noise
    population_bias: float = 0.0  # the part of the growth energies' difference that more walkers would remove
    order: float = 2.0  # the lowest power of the step that the error can have


class BiasEstimate(NamedTuple):
    """What a correlated pair found at one step. The error is taken to grow at least as fast as step^order."""

    step: float
    order: float
    differences: Mapping[str, Sequence[float]]

    def bound(self, estimator: str, time_step: float, noises: float = 1.0) -> float:
        """Return the size of the bias at a step, with so many `noises` added to what was measured."""
        mean, noise = self.differences.get(estimator) or self.differences["growth"]
        size = max(abs(mean) + noises * noise, 0.0)
        return size * (time_step / self.step) ** self.order / (STRIDE**self.order - 1)

    def step_for(self, estimator: str, bias: float) -> float:
        """Return the step at which the bound on the bias is as given."""
        return self.step * min(bias / (self.bound(estimator, self.step) + 1e-300), 1e6) ** (1 / self.order)

"""What the policy knows, how it asks to know more, and the run that it foresees from a measurement."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mbda.analysis.energy import MEMORY, SHORTEST_RUN_TO_STOP, SHORTEST_SHARE
from mbda.config.settings import Run
from mbda.dmc.effort import UNNOTICED_WORK, default_duration, rounded_walkers
from mbda.dmc.transient import MOST_DECAY, UNEVEN
from mbda.formula.operations import NOMINAL_SPEED
from mbda.planning.measurement import Measurement, Request, Setup
from mbda.problem import DEFAULT_WALKERS, FEWEST_GUIDED, FEWEST_WALKERS

LEAST_WORK = 0.05 * NOMINAL_SPEED  # of a pilot: too little for anyone to notice
SMALL_WORK = 1.0 * NOMINAL_SPEED  # not worth saving, at the risk of a warning
MORE = 1.6  # times its work so far, for a pilot that is asked again. Little is then done beyond the need.
# Times the shortest run: that planned for, and that which a crowd leaves. The longer a run, the less of it is
# equilibration, the better its error is known, and the less a pilot that overstated the variance costs.
RUN_TIMES, LONG_RUN = 4.0, 10.0
LEAST_STEP_WORK = 2e5  # of an unguided step of all a pilot's walkers, below which Python's share would count
COSTLY_PILOT = 32  # walkers
LASTING = 0.1  # e-foldings of the sign in a relaxation time
CROWD = 4096  # walkers. A large population is a multiple of it, to divide among many cores.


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
    images: Mapping[str, int]  # of the groups to choose from, by their mirrors, the smallest first
    mirrors: str  # of the group with which states are compared
    natural_step: float
    first_step: float  # which is shorter, if the natural one would miss something
    walkers: tuple[int, int, int]  # the fewest for a run, its default, and the most for a distant target
    plain_cost: float  # of an unguided walker's step
    unguided: int | None = None  # the contender that only checks the others, by walking with no guide
    has_observables: bool = False  # or histograms that were asked for, which need the state as well
    is_costly: bool = False  # so that walkers are as few as will do
    has_cusps: bool = False  # where charges attract
    may_escape: bool = False  # so that there may be no bound state
    may_enrich: bool = False  # the trial function, which is a cheaper cure than more images
    chooses_step: bool = False  # or stops once the state and the images are known

    def first_rung(self, contender: Contender) -> float:
        """Return the step of the first correlated pair.

        Where charges meet, a mixed estimator's bias stops growing once a step spans the trial function's
        faults. At four times the natural step it may be hardly larger than at that step itself.
        """
        return self.first_step / (2 if self.has_cusps and contender.is_built else 1)

    def pilot_walkers(self, mirrors: str) -> int:
        """Return the population of a pilot with an automatic trial function."""
        if self.is_costly:
            return COSTLY_PILOT
        cost = self.plain_cost * self.images.get(mirrors, 1) / self.images.get(self.mirrors, 1)
        return min(rounded_walkers(LEAST_STEP_WORK / cost), FEWEST_WALKERS)

    def as_if_open(self) -> "Situation":
        """Return it without a population that a plan may have filled in, so that its config repeats it."""
        return self if self.run.duration else self._replace(run=replace(self.run, walkers=None))


class Wanted(Exception):
    """The `Request` that a decision has to wait for."""


class Evidence(NamedTuple):
    """The pilots' findings so far, with None for one that failed. In a hurry none is refined."""

    measured: Mapping[Setup, Measurement | None]
    hurried: bool

    def get(self, setup: Setup, purpose: str, patience: float = math.inf) -> Measurement | None:
        if setup not in self.measured:
            raise Wanted(Request(setup, LEAST_WORK, purpose, patience))
        return self.measured[setup]

    def refine(self, setup: Setup, found: Measurement, purpose: str) -> None:
        if not (self.hurried or found.faded):
            raise Wanted(Request(setup, MORE * found.work, purpose))


class Forecast(NamedTuple):
    """A run as a measurement predicts it."""

    walkers: int
    duration: float
    error: float  # that it reaches, or its target if that is larger
    work: float


def correlation_time(found: Measurement) -> float:
    """Return the relaxation time, or half of what is kept of a projection if that is shorter."""
    return min(found.relaxation_time, MOST_DECAY / (4 * found.decay_rate + 1e-300))


def forecast(situation: Situation, contender: Contender, found: Measurement, longer: float = 1.0) -> Forecast:
    """Return the run at a step so many times `longer` than the measurement's."""
    run, (fewest, walkers, most) = situation.run, situation.walkers
    price, tau = found.price / longer, correlation_time(found)
    shortest = SHORTEST_RUN_TO_STOP * tau * (SHORTEST_SHARE if contender.is_built else 1)
    # A small population must save something, and keep even the weights that undo population control. It
    # serves neither a sign that decays by rare crossings nor observables, which need many ancestors.
    small = max(UNNOTICED_WORK / (shortest * price), found.growth_variance * MEMORY * tau / UNEVEN)
    serves = contender.is_built and not situation.has_observables and found.decay_rate * tau < LASTING
    fewest = max(fewest, rounded_walkers(min(small if serves else math.inf, FEWEST_WALKERS)))
    needed = found.variance / run.target_error**2 if run.target_error else math.inf  # walkers times time
    affordable = (run.max_seconds or math.inf) * NOMINAL_SPEED / price
    if not (run.walkers or run.duration or run.observable_errors):
        if contender.is_built and math.isfinite(wanted := min(needed, affordable)):
            walkers = min(walkers, rounded_walkers(wanted / (RUN_TIMES * shortest)))
        elif contender.is_built:  # about the work of a run with no trial function
            plain = (
                situation.plain_cost
                / situation.natural_step
                * (FEWEST_GUIDED if situation.is_costly else DEFAULT_WALKERS)
            )
            wanted = default_duration(plain, found.leg_time, tau) * plain / price
            walkers = min(
                walkers, rounded_walkers(wanted / default_duration(price * fewest, found.leg_time, tau))
            )
        if run.target_error:
            crowd = min(needed, affordable) / (LONG_RUN * SHORTEST_RUN_TO_STOP * tau)
            walkers = max(walkers, min(int(crowd) // CROWD * CROWD, most))
        walkers = max(walkers, fewest)
    duration = min(run.duration or math.inf, affordable / walkers, max(needed / walkers, shortest))
    if not math.isfinite(duration):
        duration = default_duration(price * walkers, found.leg_time, tau)
    error = math.sqrt(found.variance / (walkers * max(duration, tau))) + 1e-11 * abs(found.energy)
    return Forecast(walkers, duration, max(error, run.target_error or 0.0), walkers * duration * price)

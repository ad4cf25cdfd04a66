"""How a species is projected, and the pure rule by which that follows what the projections show."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.analysis.levels import LevelEstimate
from mbda.planning.measurement import STRIDE
from mbda.planning.time_step import GOAL

AGES = np.array([0, 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024])  # legs
BINS = 64  # of independent chains, so that an error is known to a tenth
DOUBLING = 2  # places among the ages
FIRST_LENGTH = 2  # likewise
SELDOM = 4  # the pairing while the time-step error is known well enough
STEP_SHARE = 0.5  # of an error, that the bound on the time-step error may take
SURE = 3.0  # noises in a time-step error for which all sums are dropped. It is looked at after every round.
PATIENCE = 2.0  # the factor by which it is worth waiting for that noise to fall, rather than halving the step
MOST_STEPS_PER_LEG = 4096
MANY_STARTS = 8  # which then cost about as much as the walk
MARGIN = 1.5  # by which a new step or new images must beat what is just enough


class Schedule(NamedTuple):
    """Each projection is measured at its start, and at the `first` to the `last` of the `AGES`."""

    time_step: float
    steps_per_leg: int
    exchanges: bool  # whether its images impose the exchange of fermions
    first: int = 1
    last: int = FIRST_LENGTH
    pairing: int = 1  # one projection in so many has a coarse walk beside it
    forward: int = FIRST_LENGTH  # the place of the age at which densities are read, from half that age
    has_tangents: bool = False  # then legs shorten with the step, and only even ages are measured
    starts: int = 1  # independent samples at age 0, of which only the last is projected

    @classmethod
    def restored(cls, tree: Mapping[str, Any]) -> "Schedule":
        return cls(**{name: np.asarray(own).item() for name, own in tree.items()})

    @property
    def leg_time(self) -> float:
        return self.time_step * self.steps_per_leg

    @property
    def places(self) -> list[int]:
        return sorted({0, self.forward, *range(max(self.first, 1 + self.has_tangents), self.last + 1)})

    @property
    def is_finest(self) -> bool:
        return (
            self.last + 2 * DOUBLING >= len(AGES)
            if self.has_tangents
            else self.steps_per_leg >= MOST_STEPS_PER_LEG
        )

    def readings(self, most: int) -> dict[int, tuple[int, float]]:
        """Return the legs after which to measure, each with its row among the `places` and its weight there.

        An age may take up to so many, from then until the next. Those are only better projected.
        """
        found: dict[int, tuple[int, float]] = {}
        for row, place in enumerate(self.places[1:], 1):
            age, span = int(AGES[place]), int(AGES[place + 1] - AGES[place]) if place < self.last else 1
            legs = range(
                age,
                age + span,
                max(2 * math.ceil(span / most / 2) if span > most else 1, 1 + self.has_tangents),
            )
            found |= dict.fromkeys(legs, (row, 1 / len(legs)))
        return found

    def walks_like(self, other: "Schedule") -> bool:
        """Return whether the sums of the two may be pooled."""
        return self[:3] == other[:3]


def step_bias(level: LevelEstimate, order: float, noises: float = 1.0) -> float:
    """Return the size of a level's time-step error, with so many `noises` added to what was measured."""
    gain = min(STRIDE**order, level.step_gain or math.inf)
    return max(abs(level.step_shift) + noises * level.step_noise, 0.0) / (gain - 1)


def is_held_up(level: LevelEstimate, order: float, target: float) -> bool:
    """Return whether a level has its error, but a clear time-step bias too near its limit to pass soon."""
    measured = step_bias(level, order, 0.0)
    noise = step_bias(level, order) - measured
    return level.error < target and measured / SURE > noise > PATIENCE * (STEP_SHARE * target - measured)


def revised(
    schedule: Schedule,
    levels: Sequence[LevelEstimate],
    tolerances: Sequence[float],
    order: float | None,
    images: int | None,
    noise_growth: float,
) -> Schedule:
    """Return the schedule that suits `levels` which are to end with errors of these `tolerances`.

    The time-step error has this `order`, or None if the step is fixed. Exchange would take so many `images`,
    and the sign's decay now makes a sample's variance grow by `noise_growth`.
    """
    both = list(zip(levels, tolerances, strict=True))
    is_coarse = order and any(step_bias(own, order, -SURE) > GOAL * error for own, error in both)
    if order and is_coarse and not schedule.is_finest:
        excess = max(step_bias(own, order, 0.0) / (GOAL * error) for own, error in both)
        return refined(schedule, min(math.ceil((MARGIN * excess) ** (1 / order)), STRIDE))
    if images and not schedule.exchanges and noise_growth > MARGIN * images:
        return schedule._replace(exchanges=True, first=1, pairing=1)

    # The later half of a projection is to be free of bias.
    halfway = max(schedule.last - DOUBLING + 1, 1)
    excess = float(max(own.lasts * own.unsettled[halfway] / (GOAL * error) for own, error in both))
    is_cramped = any(
        own.lasts and own.first_age >= halfway and 2 * own.bias > max(error, own.error) for own, error in both
    )
    last = min(schedule.last + (excess > 1 or is_cramped) + (excess > 4), len(AGES) - 1)
    is_vague = order and any(
        step_bias(own, order) > STEP_SHARE * max(error, own.error) for own, error in both
    )
    first = max(min(own.first_age for own in levels) - 1, 1)
    # Beside a pole the walk's error falls slowly with the step, whereas the start has none.
    is_slow = [own.first_age == 0 and (own.step_gain or STRIDE) < STRIDE for own in levels]
    starts = MANY_STARTS if is_slow[np.argmax([own.error / error for own, error in both])] else 1
    return schedule._replace(first=first, last=last, pairing=1 if is_vague else SELDOM, starts=starts)


def refined(schedule: Schedule, factor: int) -> Schedule:
    """Return a schedule for as long a time, in steps that are shorter by a factor."""
    schedule = schedule._replace(time_step=schedule.time_step / factor, first=1, pairing=1)
    if not schedule.has_tangents:
        return schedule._replace(steps_per_leg=schedule.steps_per_leg * factor)
    last, forward = (
        int(np.searchsorted(AGES, factor * AGES[own])) for own in (schedule.last, schedule.forward)
    )
    return schedule._replace(last=last, forward=forward)

"""Whether a run has forgotten how it started."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.analysis.reblock import estimate
from mbda.analysis.series import Series

SETTLING_TIMES = 8  # relaxation times
FEWEST_LEGS = 16  # from which an error can be judged


class Cloud(NamedTuple):
    """The cloud of walkers at the end of one leg."""

    leg: int
    size: float  # the largest mean distance of a particle from the origin or from another
    relaxation_time: float
    looseness: float  # the spread of that distance over its mean
    tail: float  # psi at the rim of the cloud, over psi halfway out


def relaxation_time(clouds: Sequence[Cloud]) -> float:
    """Return the median relaxation time over the latter half of the run."""
    return float(np.median([cloud.relaxation_time for cloud in clouds if 2 * cloud.leg >= clouds[-1].leg]))


def expansion(clouds: Sequence[Cloud]) -> float:
    """Return the cloud's size now over its size at a third of the run's age: 1.7 for free diffusion."""
    legs, sizes = np.array(clouds)[:, :2].T
    return float(np.median(sizes[-3:]) / np.median(np.interp(legs[-3:] / 3, legs, sizes)))


def drift(series: Series, shortest_block: float) -> float:
    """Return by how many errors the energy of the first quarter differs from that of the last half.

    The noise is judged on the last half alone, where a transient does not inflate it.
    """
    if len(series) < FEWEST_LEGS:
        return 0.0
    early = series.between(1, 1 + len(series) // 4).energy().value
    late = estimate(series.between(1 + len(series) // 2).energy(), shortest_block)
    rounding = 1e-12 * abs(late.mean) + 1e-300
    return abs(early - late.mean) / (late.error * math.sqrt(3) + rounding)


def has_settled(series: Series, clouds: Sequence[Cloud], share: float = 1.0) -> bool:
    """Return whether the run has lasted many relaxation times, with no trend in its latter half."""
    tau = share * relaxation_time(clouds) / series.leg_time
    if len(series) < max(2 * FEWEST_LEGS, SETTLING_TIMES * tau) or expansion(clouds) > 1.3:
        return False
    return drift(series.between(len(series) // 2), tau) < 3

"""The error of the mean of a correlated series, by Flyvbjerg and Petersen's reblocking."""

import math
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array

FEWEST_BLOCKS = 8


class Level(NamedTuple):
    """The naive error of the mean at one block size."""

    block: int
    error: float
    uncertainty: float  # of the error


class Estimate(NamedTuple):
    """A mean with its error, and the block size from which the error comes."""

    mean: float
    error: float
    uncertainty: float  # of the error
    block: int

    def as_json(self) -> dict[str, float]:
        return {"mean": self.mean, "error": self.error}


class Linear(NamedTuple):
    """A smooth function of means, with the series whose mean is its fluctuation to first order.

    Reblocking that series gives the error of a ratio or a difference with all correlations included.
    """

    value: float
    fluctuation: Array

    def times(self, factor: float, plus: float = 0.0) -> "Linear":
        return Linear(self.value * factor + plus, self.fluctuation * factor)

    def plus(self, other: "Linear") -> "Linear":
        return Linear(self.value + other.value, self.fluctuation + other.fluctuation)

    def minus(self, other: "Linear") -> "Linear":
        return self.plus(other.times(-1))

    def log(self) -> "Linear":
        if not self.value > 0:
            return self.times(math.nan)
        return Linear(math.log(self.value), self.fluctuation / self.value)


def ratio(numerator: Array, denominator: Array) -> Linear:
    """Return the ratio of the means of two (n,) series."""
    scale = float(denominator.mean()) or math.nan
    value = float(numerator.mean()) / scale
    return Linear(value, (numerator - value * denominator) / scale)


def reblock(series: Array) -> list[Level]:
    """Return the naive error of the mean of an (n,) series at block sizes 1, 2, 4, ..."""
    levels: list[Level] = []
    while (count := len(series)) >= 2:
        error = float(series.std(ddof=1)) / math.sqrt(count)
        levels.append(Level(2 ** len(levels), error, error / math.sqrt(2 * (count - 1))))
        series = (series[0 : count - 1 : 2] + series[1::2]) / 2
    return levels


def optimal_block(levels: list[Level], count: int) -> int | None:
    """Return the first block size B with B^3 > 2 n (error_B / error_1)^4, if there is one.

    The criterion is that of Wolff (2004), and of Lee and others (2011).
    """
    if not levels[0].error > 0:
        return 1
    fitting = (level for level in levels if level.block**3 > 2 * count * (level.error / levels[0].error) ** 4)
    return next((level.block for level in fitting), None)


def estimate(quantity: Linear, shortest_block: float = 1) -> Estimate:
    """Return the mean over every sample, with its reblocked error.

    `shortest_block` guards against a slow mode hidden under fast noise, which the criterion cannot see.
    """
    series, count = quantity.fluctuation, len(quantity.fluctuation)
    if count < 2 or not np.isfinite(series).all():
        return Estimate(quantity.value, math.nan, math.nan, 1)
    wanted = max(optimal_block(reblock(series), count) or count, shortest_block)
    block = max(1, int(min(wanted, count / FEWEST_BLOCKS)))

    # Blocks of finite length miss a part of the variance that goes as 1/B. Two lengths extrapolate it away.
    variance = _variance_of_mean(series, block)
    if block > 1:
        half = block // 2
        variance += max(0.0, variance - _variance_of_mean(series, half)) * half / (block - half)
    error = math.sqrt(variance)
    return Estimate(quantity.value, error, error * math.sqrt(2 / 3 / (count / block - 1)), block)


def error_with_slow_mode(series: Array, block: int, correlation_time: float) -> float:
    """Return the error of a mean, if all that blocks gain from a quarter of their length is one slow mode.

    Blocks that are no longer than its `correlation_time` see only a third of that mode's variance.
    """
    lengths = max(block // 4, 1), block
    if block < 2:
        return 0.0
    short, long = (_variance_of_mean(series, length) for length in lengths)
    more, missed = (-math.expm1(-length / correlation_time) * correlation_time / length for length in lengths)
    return math.sqrt(long + max(long - short, 0.0) * missed / (more - missed))


def _variance_of_mean(series: Array, block: int) -> float:
    """Estimate the variance of the mean from overlapping blocks, so that no sample is left over."""
    sums = np.concatenate([[0], np.cumsum(series - series.mean())])
    means = (sums[block:] - sums[:-block]) / block
    return float(np.mean(means**2)) * block / (len(series) - block)

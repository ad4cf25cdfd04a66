"""Expectation values over |psi|^2, from the sums that forward walking records."""

from typing import NamedTuple

import numpy as np

from mbda.analysis.reblock import Estimate, Linear, estimate, ratio
from mbda.arrays import Array


class Expectation(NamedTuple):
    """The forward-walking estimate of one observable."""

    value: Estimate
    remaining: float  # the change that a longer forward-walking time would still bring
    converged: bool


def expectations(sums: Array, weights: Array) -> list[Expectation]:
    """Estimate each observable from (cycles, families, lags, 1 + observables) sums and (cycles,) weights.

    The lags are none, half and all of the forward-walking time. Column 0 sums the descendant weights.
    """
    # Families have distinct ancestors, so each is a series of its own, and they are laid end to end.
    samples = (sums * weights[:, None, None, None]).transpose(3, 2, 1, 0).reshape(sums.shape[3], 3, -1)
    return [_extrapolated(*map(ratio, column, samples[0])) for column in samples[1:]]


def _extrapolated(start: Linear, middle: Linear, end: Linear) -> Expectation:
    value, late = estimate(end), estimate(end.minus(middle))
    early = middle.value - start.value
    # The approach is exponential, so successive changes form a geometric series.
    factor = min(abs(late.mean / early), 0.8) if early else 0.8
    remaining = late.mean * factor / (1 - factor)
    visible = abs(late.mean) > 3.5 * late.error + 1e-12 * abs(value.mean)
    return Expectation(value, remaining, not (visible and abs(remaining) > value.error))


def surviving_ancestors(sums: Array) -> float:
    """Return the effective number of ancestors whose descendants last a whole cycle."""
    weights = sums[:, :, -1, 0]
    return weights.shape[1] / (float(np.var(weights / weights.mean(axis=1, keepdims=True))) + 1e-300)

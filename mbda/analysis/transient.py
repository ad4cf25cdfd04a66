"""The transient estimate: projections that each start afresh from the trial function, pooled.

At every age, the imaginary time since a start, the pooled energy is an upper bound. It falls from the
variational energy as a sum of decaying exponentials, none slower than the lowest excitation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mbda.analysis.reblock import Estimate, Linear, estimate
from mbda.analysis.series import Series
from mbda.arrays import Array

POINTS = 16  # of the curve of energy against age


@dataclass(frozen=True, kw_only=True)
class Pooled(Series):
    """Some `rows` of a series of projections. A leg's age is its number since the last start, from 1."""

    ages: Array
    rows: Array
    log_weights: Array  # all that population control has taken since the start

    @classmethod
    def of(cls, series: Series, starts: list[int]) -> "Pooled":
        """Pool every leg but the first of each projection. Any before the first start are left out."""
        legs = np.arange(len(series) + 1)
        firsts = np.array(starts)[np.maximum(np.searchsorted(starts, legs, side="right") - 1, 0)]
        growth, ages = np.log(series.columns["importance"]), legs - firsts + 1
        sums = np.append(0, np.cumsum(growth - growth[ages > 1].mean() if (ages > 1).any() else growth))
        return cls(
            **vars(series),
            ages=ages,
            rows=legs[ages > 1],
            log_weights=sums[legs] - sums[np.minimum(firsts, len(legs))],
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name][self.rows]

    def between(self, first: int, last: int | None = None) -> "Pooled":
        return replace(self, rows=self.rows[first - 1 : last and last - 1])

    def aged(self, above: float, up_to: float = math.inf) -> "Pooled":
        """Return the legs whose ages, in legs, are more than `above` and at most `up_to`."""
        ages = self.ages[self.rows]
        return replace(self, rows=self.rows[(ages > above) & (ages <= up_to)])

    def control_weights(self, memory: int) -> Array:
        """Undo population control in full, so that it can neither bias the pool nor hide a decay."""
        exponents = self.log_weights[self.rows]
        return np.exp(exponents - exponents.max())

    def has_overlap(self) -> bool:
        """Return whether there is a trial function: each projection began as it, whatever the sign now."""
        return self.guided

    def affordable_memory(self, wanted: int) -> int:
        """Return `wanted`, or 0 if the weights are so uneven that a few projections count for all."""
        return wanted * bool(self.log_weights[self.rows].var() < 0.5)

    def sign_decay_rate(self) -> float:
        parts = [part for part in self._by_age(POINTS) if len(part)]
        if len(parts) < 2:
            return math.nan
        signs = np.array([part.pooled_signal() for part in parts]).clip(1e-3)
        times = np.array([part.mean_age() for part in parts])
        weights = signs * np.sqrt([len(part) for part in parts])
        return -float(np.polyfit(times, np.log(signs), 1, w=weights)[0]) + 0.0

    def pooled_signal(self) -> float:
        return self.signal(self.control_weights(0))

    def signal_over_noise(self, block: float) -> float:
        """Return the mean signed weight, in its errors. Its steady fall with age is no noise."""
        signed, powers = self.control_weights(0) * self._growth_terms()[0], np.vander(self.ages[self.rows], 2)
        trend = powers @ np.linalg.lstsq(powers, signed, rcond=None)[0]
        found = estimate(Linear(float(signed.mean()), signed - trend), block)
        return found.mean / (found.error + 1e-300)

    def growth_variance(self, tau: float) -> float:
        """Return the variance that `log_weights` gain per leg. `tau` is the relaxation time in legs."""
        growth = np.log(self["importance"])
        return estimate(Linear(0.0, growth - growth.mean()), min(tau, len(self) / 8)).error ** 2 * len(self)

    def mean_age(self) -> float:
        """Return the mean age of these legs, in imaginary time."""
        return float(self.ages[self.rows].mean()) * self.leg_time

    def pooled_energy(self, block: float) -> Estimate:
        return estimate(self.energy(self.control_weights(0)), block)

    def slowest_share(self, relaxation_time: float) -> float:
        """Return the share left in these legs of an excess of energy that decays as slowly as it can."""
        return float(np.exp(-self.ages[self.rows] * self.leg_time / relaxation_time).mean()) + 1e-300

    def curve(self, projections: int) -> Array:
        """Return (points, 4) rows of the age, the energy, its error and the signal."""
        parts = [part for part in self._by_age(POINTS) if len(part) > 1]
        rows = [
            (part.mean_age(), *part.pooled_energy(len(part) / projections)[:2], part.pooled_signal())
            for part in parts
        ]
        return np.reshape(rows, (-1, 4))

    def _by_age(self, count: int) -> list["Pooled"]:
        """Split the legs by age, more finely at first, where the energy changes fastest."""
        ages = self.ages[self.rows] if len(self) else np.zeros(1)
        edges = ages.min() - 1 + (np.ptp(ages) + 1) * np.linspace(0, 1, count + 1) ** 1.7
        return [self.aged(low, high) for low, high in zip(edges, edges[1:] + 1e-9, strict=False)]

    def _growth_terms(self) -> tuple[Array, Array]:
        signed = self.columns["overlap" if self.guided else "amplitude"]
        return signed[self.rows], (signed / self.columns["importance"])[self.rows - 1]


class Levelling(NamedTuple):
    """How far the energy of the projections has levelled off."""

    bias: float  # by which the energy may still be too high
    fall: float  # within the legs that were kept, in errors


def levelling(
    pool: Pooled, discarded: int, start: Estimate | None, excess: float, relaxation_time: float, block: float
) -> Levelling:
    """Bound the remaining bias by the fall so far, as nothing decays slower than the relaxation time.

    The fall is taken from the variational energy at the `start`, and from each half of the legs left out.
    `excess` is any other bound on that energy's own error.
    """
    kept = pool.aged(discarded)
    left, energy = kept.slowest_share(relaxation_time), kept.pooled_energy(block)
    halves = [
        half for half in (pool.aged(0, discarded / 2), pool.aged(discarded / 2, discarded)) if len(half) > 1
    ]
    earlier = [(half.pooled_energy(block), half.slowest_share(relaxation_time)) for half in halves]
    rise = not pool.has_mixed_estimator()  # only the mixed estimator is sure to fall
    bounds = [
        (
            max(then.mean - energy.mean, rise * (energy.mean - then.mean))
            + math.hypot(then.error, energy.error)
        )
        / (share / left - 1 + 1e-9)
        for then, share in earlier + [(start, 1.0)] * bool(start)
        if then
    ]
    # Parts of opposite sign can cancel in one half, so an energy that may rise takes the worse bound.
    bias = min(excess * left, (max if rise else min)(bounds, default=math.inf))

    # A lower state than the relaxation time knows of would show as a fall that goes on.
    middle = np.quantile(pool.ages[kept.rows], 0.4)
    early, late = kept.aged(0, middle), kept.aged(middle)
    if min(len(early), len(late)) < 2:
        return Levelling(bias, 0.0)
    first, second = early.pooled_energy(block), late.pooled_energy(block)
    fall = (first.mean - second.mean) / (
        math.hypot(first.error, second.error) + 1e-12 * abs(energy.mean) + 1e-300
    )
    return Levelling(max(bias, (first.mean - second.mean) * (fall > 3)), fall)


def blend_left(gap: float, coupling: float, age: float) -> float:
    """Return the mixed estimator at `age` less the lower level of H = [[0, coupling], [coupling, gap]].

    The trial function is the first of the two states.
    """
    splitting = math.hypot(gap, 2 * coupling)
    if not coupling:
        return max(-gap, 0.0)
    upper = (1 - gap / splitting) / 2  # the upper level's share of the trial function
    left = upper * math.exp(-splitting * age)
    return splitting * left / (1 - upper + left + 1e-300)


class TransientEstimate(NamedTuple):
    """What pooled projections say of their own energy."""

    projections: int
    length: float  # of each, in imaginary time
    left_out: float  # at the start of each
    kept: Pooled
    levelling: Levelling
    blend_bias: float  # from a close state that the trial function may hold
    splitting: float  # of that state from this one

    def as_json(self) -> dict[str, float]:
        bias = self.levelling.bias + self.blend_bias
        return {"count": self.projections, "length": self.length, "left_out": self.left_out, "bias": bias}

"""The sums that a run records at every leg, and the estimators made from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mbda.analysis.reblock import Linear, ratio
from mbda.arrays import Array

WEAKEST_SIGNAL = 0.05  # the least mean sign, or overlap with the trial function, that is worth sampling


@dataclass(frozen=True)
class Series:
    """The record of a run, with one row for each leg.

    Each column is a sum over walkers, divided by the total importance with which the leg began. Row 0
    serves only as the leg before the first one that is averaged. Any `weights` are (legs,), or a number.
    """

    columns: Mapping[str, Array]
    time_step: float
    steps_per_leg: int
    reference_energy: float
    guided: bool
    mixed_is_valid: bool = True  # whether the overlap with H times the trial function is complete
    hidden_variance: float = 0.0  # of the local energy: known to be there, though walkers may not find it
    has_flux: bool = True  # whether the amplitude is a plain sum over the domain

    def __len__(self) -> int:
        return max(0, len(self.columns["importance"]) - 1)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name][1:]

    @property
    def leg_time(self) -> float:
        return self.time_step * self.steps_per_leg

    def between(self, first: int, last: int | None = None) -> "Series":
        """Return the legs from `first`, which is at least 1, up to `last`."""
        return replace(
            self, columns={name: column[first - 1 : last] for name, column in self.columns.items()}
        )

    def mean_sign(self) -> float:
        return abs(float(self["amplitude"].sum() / self["magnitude"].sum()))

    def evenness(self) -> Array:
        """Return the (legs,) effective share of the walkers."""
        return self["importance"] ** 2 / self["importance_squared"]

    def has_overlap(self) -> bool:
        """Return whether the overlap with a trial function is large enough to measure with."""
        return self.guided and abs(self["overlap"].sum()) > WEAKEST_SIGNAL * self["importance"].sum()

    def has_mixed_estimator(self) -> bool:
        return self.mixed_is_valid and self.has_overlap()

    def signal(self, weights: Array | float = 1.0) -> float:
        """Return the overlap with the trial function, or else the signed weight, over the importance."""
        signed = self["overlap" if self.guided else "amplitude"]
        return float((weights * signed).sum() / (weights * self["importance"]).sum())

    def has_signal(self) -> bool:
        return self.has_overlap() or self.mean_sign() > WEAKEST_SIGNAL

    def control_weights(self, memory: int) -> Array:
        """Return (legs,) weights that restore what population control took over `memory` legs.

        They remove the population-control bias (Umrigar, Nightingale and Runge 1993).
        """
        growth = np.log(self["importance"])
        sums = np.concatenate([[0], np.cumsum(growth - growth.mean())])[:-1]
        exponents = sums - sums[np.maximum(np.arange(len(sums)) - memory, 0)]
        return np.exp(exponents - exponents.max())

    def affordable_memory(self, wanted: int) -> int:
        """Return `wanted`, or as many legs as the series and the spread of the weights allow."""
        memory = min(wanted, len(self) // 4)
        while memory and np.log(self.control_weights(memory) + 1e-300).var() > 0.5:
            memory = memory * 2 // 3
        return memory

    def growth(self, weights: Array | float = 1.0) -> Linear:
        """Return the growth estimator of the energy, from a signed sum over the walkers."""
        after, before = self._growth_terms()
        return ratio(weights * after, weights * before).log().times(-1 / self.leg_time, self.reference_energy)

    def outflow(self, weights: Array | float = 1.0) -> Linear:
        """Return the rate of loss through absorbing walls."""
        if not self["offered"].any():
            return Linear(0.0, np.zeros(len(self)))
        return ratio(weights * self["survived"], weights * self["offered"]).log().times(-1 / self.time_step)

    def potential(self, weights: Array | float = 1.0) -> Linear:
        """Return the average of V over the domain, across the potential step on which legs end."""
        opening = ratio(weights * self["opened"], weights * self["entering"]).log()
        closing = ratio(weights * self["amplitude"], weights * self["closing"]).log()
        return opening.plus(closing).times(-1 / self.time_step, self.reference_energy)

    def mixed(self, weights: Array | float = 1.0) -> Linear:
        """Return the mixed estimator of the energy."""
        return ratio(weights * self["local_energy"], weights * self["overlap"])

    def energy(self, weights: Array | float = 1.0) -> Linear:
        """Return the mixed estimator if there is one, and otherwise the growth estimator."""
        return self.mixed(weights) if self.has_mixed_estimator() else self.growth(weights)

    def trace(self) -> Array:
        """Return the (legs,) energy, for plots."""
        with np.errstate(all="ignore"):
            if len(self) and self.has_mixed_estimator():
                return self["local_energy"] / self["overlap"]
            return self.reference_energy - np.log(np.divide(*self._growth_terms())) / self.leg_time

    def sign_decay_rate(self) -> float:
        """Return the rate at which the mean sign decays, fitted over up to 16 parts of the series."""
        if len(self) < 2:
            return math.nan
        parts = np.array_split(np.arange(len(self)), min(16, len(self)))
        signs = np.array(
            [abs(self["amplitude"][part].sum() / self["magnitude"][part].sum()) for part in parts]
        )
        times = np.array([part.mean() for part in parts]) * self.leg_time
        return -float(np.polyfit(times, np.log(signs + 1e-300), 1, w=signs + 1e-9)[0]) + 0.0

    def _growth_terms(self) -> tuple[Array, Array]:
        measured = self.columns["overlap" if len(self) and self.has_overlap() else "amplitude"]
        return measured[1:], (measured / self.columns["importance"])[:-1]

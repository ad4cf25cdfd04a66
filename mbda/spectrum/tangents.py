"""The derivatives of a walker's amplitudes in each perturbation, which it carries beside them.

The kernel steps them like any others. Between legs, exp(-t s W) feeds each from the lower orders.
"""

import numpy as np

from mbda.arrays import Array
from mbda.planning.measurement import STRIDE
from mbda.properties.perturbation import Perturbation
from mbda.spectrum.response import Responses

HEIGHT = 1e-40  # of those amplitudes as they are carried, so that branching takes no account of them
REACH = 4.0  # spreads of W, over the step in units of the gap, at which W is softened
# Legs between two feedings, in the fine walk and in the coarse one. Poles are softened in the same ratio:
# those two errors have opposite signs, and in any other they could cancel in the walks' difference alone.
FEEDING = 1, 2


def step_gain(perturbation: Perturbation) -> float:
    """Return the least factor by which the coarse walk's error exceeds the fine one's."""
    return FEEDING[1] ** (1 if perturbation.is_singular else 2)


class Tangents:
    """The sources of a species' tangents, in steps of one length."""

    def __init__(self, responses: Responses, cloud: Array, time_step: float, rate: float) -> None:
        """Take the size of each W from a (K, n) `cloud`."""
        self._responses, self._time_step = responses, time_step
        self._centres, self._limits = [], []
        for own, slots in zip(responses.perturbations, responses.slots, strict=True):
            terms = np.nan_to_num(own.smeared(cloud, time_step), posinf=0.0, neginf=0.0)
            spreads = np.abs(terms - np.median(terms, axis=1, keepdims=True)).mean(axis=1, keepdims=True)
            spreads = np.maximum(spreads, np.quantile(np.abs(terms), 0.999, axis=1, keepdims=True) / 30)
            self._centres.append(responses.energies[slots[1:], :1])
            self._limits.append(np.where(spreads > 0, REACH * spreads / (rate * time_step), np.inf))

    def feed(self, amplitudes: Array, points: Array, time: float, height: float) -> None:
        """Apply exp(-time s W) to (slots, vectors, n) amplitudes at (K, n) points, in place.

        The tangents are carried times a `height`. A pole is softened within about a step, as in the
        potential. The coarse walk measures what that costs.
        """
        each = zip(
            self._responses.perturbations, self._responses.slots, self._centres, self._limits, strict=True
        )
        for perturbation, slots, centres, limits in each:
            terms = np.nan_to_num(
                perturbation.softened(points, self._time_step, STRIDE * self._time_step) - centres,
                posinf=0.0,
                neginf=0.0,
            )
            first, *second = -time * terms.clip(-limits, limits)
            if second:
                amplitudes[slots[2]] += (
                    first * amplitudes[slots[1]] + height * (second[0] + first**2 / 2) * amplitudes[0]
                )
            amplitudes[slots[1]] += height * first * amplitudes[0]

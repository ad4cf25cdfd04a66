"""Points far outside the cloud, at which a rich exponent is kept near to a crude one.

A polynomial that is fitted only where there are samples is free to rise to a false peak elsewhere.
"""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.survey.scales import Scales

POINTS, INSIDE = 1536, 256  # the first few are in the cloud, where the two exponents are matched
DEEPEST = 100.0  # below the cloud's exponent: no fit could raise such a place far enough to matter


class Regularisation(NamedTuple):
    """A penalty on the difference between an exponent and a crude one, at fixed points."""

    points: Array  # (K, n)
    heights: Array  # of the crude exponent
    weights: Array  # the further psi has fallen, the more it may change

    @classmethod
    def through(cls, points: Array, heights: Array) -> "Regularisation":
        """Build it from the crude exponent's (n,) `heights` at (K, n) points, less the deepest of them."""
        depths = np.maximum(np.median(heights[:INSIDE]) - heights, 0)
        kept = depths < DEEPEST
        return cls(points[:, kept], heights[kept], 1 / (4 + depths[kept]) / kept.sum() ** 0.5)

    def residuals(self, exponent: Array, slopes: Array) -> tuple[Array, Array]:
        """Return weighted slopes and offsets, from an exponent's (n,) values and (parameters, n) slopes."""
        offsets = exponent - self.heights
        centred = (
            slopes - slopes[:, :INSIDE].mean(axis=1, keepdims=True),
            offsets - np.median(offsets[:INSIDE]),
        )
        return centred[0] * self.weights, centred[1] * self.weights


def points_around(cloud: Array, scales: Scales) -> Array:
    """Return points of a (K, n) Cartesian cloud, with some particles drawn in or pushed out.

    They are (K, POINTS), in the frame's coordinates.
    """
    frame, random = scales.hamiltonian.frame, np.random.default_rng(22)
    positions = cloud[:, np.arange(POINTS) % cloud.shape[1]].reshape(
        len(frame.particles), frame.dimensions, -1
    )
    centres = np.roll(positions, 1, axis=0) if scales.free_axes else positions.mean(axis=2, keepdims=True)
    shape = positions[:, :1].shape
    stretch = np.exp(random.uniform(-2, 2, shape) * (random.random(shape) < 0.6))
    stretch[..., :INSIDE] = 1
    return frame.from_cartesian @ (centres + stretch * (positions - centres)).reshape(frame.size, -1)

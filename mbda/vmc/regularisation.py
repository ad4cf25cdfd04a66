"""Points far outside the cloud, at which a rich exponent is tied to a crude one.

A polynomial that is fitted only where there are samples is free to rise to a false peak elsewhere.
"""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.survey.scales import Scales

POSTS, INSIDE = 1536, 256  # the first few are in the cloud, where the two exponents are matched
DEEPEST = 100.0  # below the cloud's exponent: no fit could raise such a place far enough to matter


class Regularisation(NamedTuple):
    points: Array  # (K, n)
    heights: Array  # of the crude exponent
    weights: Array  # the further psi has fallen, the more it may change

    @classmethod
    def through(cls, points: Array, heights: Array) -> "Regularisation":
        depths = np.maximum(np.median(heights[:INSIDE]) - heights, 0)
        kept = depths < DEEPEST
        return cls(points[:, kept], heights[kept], 1 / (4 + depths[kept]) / kept.sum() ** 0.5)

    def strain(self, exponent: Array, slopes: Array) -> tuple[Array, Array]:
        """Weighted derivatives and offsets, from those of an exponent at the points."""
        offsets = exponent - self.heights
        centred = (
            slopes - slopes[:, :INSIDE].mean(axis=1, keepdims=True),
            offsets - np.median(offsets[:INSIDE]),
        )
        return centred[0] * self.weights, centred[1] * self.weights


def posts_around(cloud: Array, scales: Scales) -> Array:
    """Points of a Cartesian cloud, with some particles drawn in or pushed out. In the frame's coordinates."""
    frame, random = scales.hamiltonian.frame, np.random.default_rng(22)
    positions = cloud[:, np.arange(POSTS) % cloud.shape[1]].reshape(
        len(frame.particles), frame.dimensions, -1
    )
    centres = np.roll(positions, 1, axis=0) if scales.free_axes else positions.mean(axis=2, keepdims=True)
    shape = positions[:, :1].shape
    stretch = np.exp(random.uniform(-2, 2, shape) * (random.random(shape) < 0.6))
    stretch[..., :INSIDE] = 1
    return frame.from_cartesian @ (centres + stretch * (positions - centres)).reshape(frame.size, -1)

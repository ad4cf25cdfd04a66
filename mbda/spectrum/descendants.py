"""Forward walking within a projection, which gives points of psi^2 with both factors projected alike."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.spectrum.carriers import drawn_images


class Weighted(NamedTuple):
    """Points, with the (wanted, n) weights that make them follow each level's psi and its square."""

    points: Array  # (K, n) Cartesian
    psi: Array
    squared: Array


class Ancestors(NamedTuple):
    """One image of each walker, halfway through the forward-walking time."""

    points: Array  # (K, n)
    amplitudes: Array  # (wanted, n)
    weight: Array | float  # that is left out of those, and that the descendants have instead

    def weighted(self, families: Array, overlaps: Array, growths: Array) -> Weighted:
        """Weigh them by the (wanted, n) overlaps of their descendants. (wanted,) `growths` undo the decay."""
        descendants = np.array([np.bincount(families, own, self.points.shape[1]) for own in overlaps])
        psi = self.weight * self.amplitudes * growths[:, None] ** 0.5
        return Weighted(self.points, psi, self.amplitudes * descendants * growths[:, None])


def tagged(
    points: Array, amplitudes: Array, odds: Array, weight: float, random: np.random.Generator
) -> tuple[Ancestors, Array]:
    """Draw an image of each walker by (S, n) odds. Return them, and (S, n) amplitudes on those alone."""
    chosen, chances = drawn_images(odds, 1, random)
    places, own = (np.take_along_axis(part, chosen[None], 1)[:, 0] for part in (points, amplitudes))
    return Ancestors(places, own / chances, weight), np.arange(len(odds))[:, None] == chosen

"""Groups of reflections along one axis, each of which folds its coordinates into one chamber.

A mirror is a normal of squared length 2, so that it takes q to q - (normal . q) normal.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.frame import Frame


class Element(NamedTuple):
    """An element of a chamber's group: an earlier one, after the reflection in one wall."""

    parent: int
    wall: int
    moved: Array  # that wall's normal, as the parent turns it


class Chamber(NamedTuple):
    """The region in which the coordinates `places` are in falling order and, if `signed`, all positive."""

    places: Sequence[int]
    signed: bool

    @property
    def order(self) -> int:
        """The number of elements in the group."""
        return math.factorial(len(self.places)) * 2 ** (len(self.places) * self.signed)

    def walls(self, size: int) -> Array:
        """Return the (walls, size) normals, which point inwards."""
        own = np.eye(size)[list(self.places)]
        return np.vstack([own[:-1] - own[1:], own[-1:][: self.signed] * 2**0.5])

    def folds(self, size: int) -> Array:
        """Return (any, size) walls in an order that brings any point inside, as a bubble sort would."""
        return np.tile(walls := self.walls(size), (len(walls), 1))

    def elements(self, size: int) -> list[Element]:
        """Return the whole group, the identity first and parents before their children."""
        walls, found, matrices = self.walls(size), [Element(0, 0, np.zeros(size))], [np.eye(size)]
        seen = {signed_sources(matrices[0]).tobytes()}
        for parent, matrix in enumerate(matrices):
            for wall, normal in enumerate(walls):
                child = matrix - np.outer(matrix @ normal, normal)
                if (key := signed_sources(child).tobytes()) not in seen:
                    seen.add(key)
                    matrices.append(child)
                    found.append(Element(parent, wall, matrix @ normal))
        return found


def signed_sources(matrix: Array) -> Array:
    """Return the column that each row of a (K, K) signed permutation reads, from 1 and with its sign."""
    return np.rint(matrix @ np.arange(1, len(matrix) + 1)).astype(np.int64)


def chambers_of(frame: Frame, mirrors: str) -> Iterator[Chamber]:
    """Yield the chambers. Exchange mirrors lie between like fermions; full ones also reverse coordinates."""
    for axis in range(frame.dimensions if mirrors != "none" else 0):
        for first, group in frame.groups:
            own = frame.along(axis)[first : first + group.count]
            if range(first, first + group.count) in frame.many_fermions:
                yield Chamber(own, mirrors == "full")
            else:  # a pair's first coordinate is its separation
                reversible = own if mirrors == "full" else own[: group.exchange == "antisymmetric"]
                yield from (Chamber((k,), True) for k in reversible)

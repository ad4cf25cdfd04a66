"""A function of one variable in pieces, which the kernel can look up. The first and last have no end.

In a trial function each piece is a cubic times an exponential, which can follow both the straight rise from a
hard wall and the fall into a tail. A `Curve` has the cubics alone.
"""

from weakref import WeakValueDictionary

import numpy as np

from mbda.arrays import Array

CELLS = 2048  # of the index, which maps the line as a `Table` does, and gives the first piece in each cell
INDEX, PIECES = 2, CELLS + 3  # where they start in `numbers`, after the centre and the scale
COLUMNS = 8  # of a piece: where it starts, its origin, the exponent, the cubic, and its span

_by_address: "WeakValueDictionary[int, Spline]" = WeakValueDictionary()


class Spline:
    """A formula refers to a spline by the address of its `numbers`."""

    def __init__(self, numbers: Array) -> None:
        self.numbers, self.address = numbers, numbers.ctypes.data
        _by_address[self.address] = self

    @classmethod
    def of(cls, pieces: Array, centre: float, scale: float) -> "Spline":
        t = np.linspace(-1, 1, CELLS + 1)
        edges = centre + scale * t / np.maximum(1 - np.abs(t), 1e-100)
        index = np.searchsorted(pieces[1:, 0], edges, side="right")
        return cls(np.concatenate([[centre, scale], index, pieces.ravel()]))


def piece(address: Array, points: Array) -> Array:
    starts = _by_address[int(address)].numbers[PIECES + COLUMNS :: COLUMNS]
    return PIECES + COLUMNS * np.searchsorted(starts, points, side="right").astype(float)


def entry(address: Array, places: Array) -> Array:
    return _by_address[int(address)].numbers[places.astype(np.intp)]


def interpolated(address: Array, points: Array) -> Array:
    """The cubics alone."""
    place = piece(address, points)
    origin, a, b, c, d = (entry(address, place + column) for column in (1, 3, 4, 5, 6))
    u = points - origin
    return a + u * (b + u * (c + u * d))

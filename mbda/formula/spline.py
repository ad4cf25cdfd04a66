"""A function of one variable in pieces, which the kernel can look up. The first and last have no end.

In a trial function each piece is a cubic times an exponential, which can follow both the straight rise from a
hard wall and the fall into a tail. A `Curve` has the cubics alone.
"""

import numpy as np

from mbda.arrays import Array
from mbda.formula.reference import Reference

CELLS = 2048  # of the index, which maps the line as a `Table` does, and gives the first piece in each cell
INDEX, PIECES = 2, CELLS + 3  # where they start in `numbers`, after the centre and the scale
COLUMNS = 8  # of a piece: where it starts, its origin, the exponent, the cubic, and its span


class Spline(Reference):
    """A piecewise function, held in the flat `numbers`: the centre and scale, the index, the pieces."""

    def __init__(self, numbers: Array) -> None:
        self.numbers, self.address = numbers, numbers.ctypes.data

    @classmethod
    def of(cls, pieces: Array, centre: float, scale: float) -> "Spline":
        """Build a spline from (n, COLUMNS) pieces. Its index is finest within `scale` of `centre`."""
        t = np.linspace(-1, 1, CELLS + 1)
        edges = centre + scale * t / np.maximum(1 - np.abs(t), 1e-100)
        index = np.searchsorted(pieces[1:, 0], edges, side="right")
        return cls(np.concatenate([[centre, scale], index, pieces.ravel()]))


def piece(spline: Spline, points: Array) -> Array:
    """Return the place in `spline.numbers` of the piece that holds each point."""
    starts = spline.numbers[PIECES + COLUMNS :: COLUMNS]
    return PIECES + COLUMNS * np.searchsorted(starts, points, side="right").astype(float)


def entry(spline: Spline, places: Array) -> Array:
    """Return the entries of `spline.numbers` at `places`, which are whole numbers held as floats."""
    return spline.numbers[places.astype(np.intp)]


def interpolated(spline: Spline, points: Array) -> Array:
    """Evaluate the spline's cubics at `points`, without their exponentials."""
    place = piece(spline, points)
    origin, a, b, c, d = (entry(spline, place + column) for column in (1, 3, 4, 5, 6))
    u = points - origin
    return a + u * (b + u * (c + u * d))

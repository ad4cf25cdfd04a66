"""Finite elements on a line. With knots where a potential jumps they are exact there, as no series is."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mbda.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

# Hermite's cubics on (0, 1): for the value and the slope at each end, by rising powers.
_CUBICS = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]])
ITERATIONS = 3

Knots = tuple[Array, Array, Array]  # the (m,) places of a spline, and its values and slopes there


class Cubics:
    """Functions that are given by a value and then a slope at each of some `places`, and at the `breaks`."""

    def __init__(self, places: Array, breaks: Array) -> None:
        size = np.ptp(places)
        breaks = np.unique(np.round(breaks / size, 12)) * size
        breaks = breaks[(places[1] < breaks) & (breaks < places[-2])]
        is_clear = (np.abs(places[:, None] - breaks) > np.gradient(places)[:, None] / 4).all(axis=1)
        self.places = np.union1d(places[is_clear], breaks)

        nodes, weights = np.polynomial.legendre.leggauss(10)
        spans, t, powers = np.diff(self.places)[:, None], (nodes + 1) / 2, np.arange(4)[:, None]
        self.points, self._weights = self.places[:-1, None] + spans * t, spans * weights / 2  # (cells, 10)
        sizes = (spans ** np.array([0, 1, 0, 1]))[..., None]
        self._values = sizes * (_CUBICS @ t**powers)  # (cells, cubics, points)
        self._slopes = sizes * (_CUBICS @ (powers * t ** (powers - 1.0))) / spans[..., None]

    def matrices(
        self, potential: Array, mass: float, measure: Array | float = 1.0
    ) -> tuple["csc_matrix", "csc_matrix"]:
        """Return those of H and of the overlap, given a potential and a measure at the `points`."""
        kinetic = self._matrix(self._slopes, measure / (2 * mass))
        return kinetic + self._matrix(self._values, measure * potential), self._matrix(self._values, measure)

    def _matrix(self, functions: Array, factor: Array | float) -> "csc_matrix":
        from scipy.sparse import csc_matrix

        blocks = np.einsum("cip,cjp,cp->cij", functions, functions, factor * self._weights)
        index = 2 * np.arange(len(blocks))[:, None] + np.arange(4)
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
        return csc_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())))


def sharpened(knots: Knots, breaks: Array, potential: Callable[[Array], Array], mass: float) -> Knots:
    """Return a level on a line without the ringing that a sine series has about the `breaks`.

    It takes a few steps of inverse iteration. The `potential` is measured from an energy just below the
    lowest level, so that they damp all that is high, and hardly mix what is low.
    """
    from scipy.interpolate import CubicHermiteSpline
    from scipy.sparse.linalg import splu

    rough, cubics = CubicHermiteSpline(*knots), Cubics(knots[0], breaks)
    hamiltonian, overlaps = cubics.matrices(potential(cubics.points), mass)
    solver, level = splu(hamiltonian), np.column_stack([rough(cubics.places, n) for n in (0, 1)]).ravel()
    for _ in range(ITERATIONS):
        level = solver.solve(overlaps @ level)
        level /= np.sqrt(level @ overlaps @ level)
    return cubics.places, level[::2], level[1::2]

"""A function of one variable as a tree of cubics, which the kernel can look up for a whole tile at once.

The whole line is mapped onto `ROOTS` equal cells by t = d / (|d| + scale), where d is the distance from a
centre. A cell holds either a cubic in its own fraction, or the place of `BRANCHES` finer cells. So a table
has no ends, and resolves a narrow feature wherever it lies.
"""

from collections.abc import Callable

import numpy as np

from mbda.arrays import Array
from mbda.formula.reference import Reference

ROOTS, BRANCHES, DEPTH = 2048, 8, 11
MOST_CELLS = 80_000
BRANCH = np.inf  # in the place of a cell's last coefficient; its first is then the row of its first child

_NODES = np.array([1e-6, 0.25, 0.75, 1 - 1e-6])  # just inside, so that a jump at an edge is on one side
_CHECKS = np.array([0.1, 0.5, 0.9])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True)).T


class Table(Reference):
    """A tree of cubics in (rows, 4) `cells`, whose row 0 holds the centre and the scale."""

    def __init__(self, cells: Array) -> None:
        self.cells, self.address = cells, cells.ctypes.data

    def __call__(self, points: Array) -> Array:
        offsets = np.ravel(points) - self.cells[0, 0]
        place = (offsets / (np.abs(offsets) + self.cells[0, 1]) + 1) * (ROOTS / 2)
        row = np.fmin(place, ROOTS - 1).astype(np.intp)
        fraction, found = place - row, self.cells.take(1 + row, axis=0)
        deeper = np.flatnonzero(found[:, 3] == BRANCH)
        while deeper.size:
            child = np.minimum((fraction[deeper] * BRANCHES).astype(np.intp), BRANCHES - 1)
            fraction[deeper] = fraction[deeper] * BRANCHES - child
            found[deeper] = self.cells[found[deeper, 0].astype(np.intp) + child]
            deeper = deeper[found[deeper, 3] == BRANCH]
        a, b, c, d = found.T
        return (a + fraction * (b + fraction * (c + fraction * d))).reshape(np.shape(points))


def tabulated(tables: Table | Array, points: Array) -> Array:
    """Look up one table, or a column of tables with one for each row of `points`."""
    if isinstance(tables, Table):
        return tables(points)
    values = np.empty(points.shape)
    for table in set(tables[:, 0]):
        own = tables[:, 0] == table
        values[own] = table(points[own])
    return values


def tabulate(
    function: Callable[[Array], Array],
    centre: float,
    scale: float,
    tolerance: Callable[[Array, Array, Array], Array],
    landmarks: Array,
    ceiling: float = np.inf,
) -> Table:
    """Tabulate `function`, splitting cells until each meets tolerance(points, values, widths).

    The `landmarks` are checked too. Above the `ceiling` any value will do, so long as it is above it.
    """

    def points_at(places: Array) -> Array:
        t = places * (2 / ROOTS) - 1
        return centre + scale * t / np.maximum(1 - np.abs(t), 1e-16)

    marks = (landmarks - centre) / (np.abs(landmarks - centre) + scale) * (ROOTS / 2) + ROOTS / 2
    at_marks = function(landmarks)
    levels, rows = [np.array([[centre, scale, 0, 0]])], 1
    starts, size = np.arange(ROOTS, dtype=float), 1.0
    while starts.size:
        count, widths = len(starts), points_at(starts + size) - points_at(starts)
        values = function(points_at(starts[:, None] + size * np.append(_NODES, _CHECKS)))
        with np.errstate(all="ignore"):
            cells = (values[:, :4] - values[:, :1]) @ _FIT
            cells[:, 0] += values[:, 0]
            high = values.min(axis=1) > ceiling
            cells[high] = np.outer(values[high].min(axis=1), [1, 0, 0, 0])

            holder = np.maximum(np.searchsorted(starts, marks, side="right") - 1, 0)
            inside = (marks >= starts[holder]) & (marks < starts[holder] + size)
            cell = np.append(np.repeat(np.arange(count), len(_CHECKS)), holder[inside])
            fraction = np.append(np.tile(_CHECKS, count), (marks - starts[holder])[inside] / size)
            wanted = np.append(values[:, 4:], at_marks[inside])
            found = np.polynomial.polynomial.polyval(fraction, cells[cell].T, tensor=False)
            allowed = tolerance(
                points_at(starts[cell] + size * fraction), np.fmin(wanted, found), widths[cell]
            )
            missed = ~(np.abs(found - wanted) <= allowed) & ~(np.isnan(found) & np.isnan(wanted))
            missed &= ~(np.minimum(found, wanted) > ceiling)

        coarse = np.unique(cell[missed])
        rows += count
        # Cells go to the middle first. A cubic across a jump overshoots, so any that miss out are flat.
        room = max(MOST_CELLS - rows, 0) // (2 * BRANCHES) if len(levels) < DEPTH else 0
        flat = coarse[np.argsort(np.abs(starts[coarse] - ROOTS / 2), kind="stable")[room:]]
        cells[flat], coarse = np.outer(values[flat].max(axis=1), [1, 0, 0, 0]), np.setdiff1d(coarse, flat)
        cells[~np.isfinite(cells).all(axis=1)] = [np.nan, 0, 0, 0]
        cells[coarse, 0], cells[coarse, 3] = rows + BRANCHES * np.arange(len(coarse)), BRANCH
        levels.append(cells)
        size /= BRANCHES
        starts = (starts[coarse, None] + size * np.arange(BRANCHES)).ravel()
    return Table(np.concatenate(levels))

"""Looking up a `formula.spline` for a whole tile."""

import numpy as np

from mbda.codegen.lanes import Lanes, any_lane, inlined, reinterpret, where
from mbda.codegen.maths import ROUNDER, cell_at
from mbda.codegen.memory import number_at as _at
from mbda.formula.spline import CELLS, COLUMNS, INDEX, PIECES


@inlined
def piece(address: Lanes, x: Lanes) -> Lanes:
    """Return the place of the piece that holds `x`, by bisection within a cell of the index."""
    header = reinterpret(reinterpret(address, np.int64) & 0, np.float64)
    offset = x - _at(address, header)
    cell = cell_at((offset / (abs(offset) + _at(address, header + 1.0)) + 1.0) * (CELLS / 2), CELLS) + INDEX
    low, high = _at(address, cell), _at(address, cell + 1.0)
    while any_lane(low < high):
        middle = ((low + high) * 0.5 + 0.25 + ROUNDER) - ROUNDER
        beyond = (x >= _at(address, middle * COLUMNS + PIECES)) | (low == high)
        low, high = where(beyond, middle, low), where(beyond, high, middle - 1.0)
    return low * COLUMNS + PIECES


@inlined
def interpolated(address: Lanes, x: Lanes) -> Lanes:
    """Evaluate at `x` the cubics of the spline at `address`."""
    place = piece(address, x)
    u = x - _at(address, place + 1.0)
    inner = _at(address, place + 5.0) + u * _at(address, place + 6.0)
    return _at(address, place + 3.0) + u * (_at(address, place + 4.0) + u * inner)

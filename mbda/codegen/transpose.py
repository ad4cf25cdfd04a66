"""Turning rows into lanes, for single-precision `Rows`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mbda.codegen.lanes import TILE, inlined
from mbda.codegen.memory import Rows, rows, vector_at

SQUARE = 8  # the side of a block that is turned in registers

# Each stage pairs the rows that are so far apart, and gives the two these of their 16 numbers.
_STAGES = (
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    (2, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
)


@intrinsic
def _turn_square(typing: Any, source: Any, target: Any, lanes: Any, strides: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        firsts, steps = (cgutils.unpack_tuple(builder, own) for own in values[2:])

        def place(end: int, row: int) -> Any:
            start = builder.gep(values[end], [firsts[end]])
            return vector_at(builder, start, builder.mul(steps[end], cgutils.intp_t(row)), SQUARE)

        block = [builder.load(place(0, row), align=4) for row in range(SQUARE)]
        for apart, *picks in _STAGES:
            for row in (row for row in range(SQUARE) if not row & apart):
                masks = (ir.Constant(ir.VectorType(cgutils.int32_t, SQUARE), list(own)) for own in picks)
                block[row], block[row + apart] = [
                    builder.shuffle_vector(block[row], block[row + apart], mask) for mask in masks
                ]
        for row, vector in enumerate(block):
            builder.store(vector, place(1, row), align=4)
        return context.get_dummy_value()

    pair = types.UniTuple(types.intp, 2)
    return types.none(source, target, pair, pair), lower


@inlined
def transpose(source: Rows, target: Rows, height: int, width: int, stride: int) -> None:
    """Make lane j of row i into lane i of row j, for i < height and j < width, both rounded up to squares.

    The rows of both lie `stride` apart.
    """
    for i in range(0, height, SQUARE):
        for j in range(0, width, SQUARE):
            _turn_square(rows(source, i * stride), rows(target, j * stride), (j, i), (stride, stride))


@inlined
def transpose_tiles(source: Rows, target: Rows, count: int) -> None:
    """Transpose each run of TILE among so many rows."""
    for first in range(0, count, TILE):
        transpose(rows(source, first), rows(target, first), TILE, TILE, 1)

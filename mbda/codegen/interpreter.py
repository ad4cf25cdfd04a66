"""The interpreter, for formulas so large and short-lived that compiling would outlast running them.

Bytecode is a run of instructions on the rows of a scratch area. Nearly all are sums of rows and of products
of two rows, and each acts on a whole tile, which spreads the cost of reading it over many walkers.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, Lanes, convert, inlined, multiply_add, sqrt
from mbda.codegen.maths import exp, inverse_length, log
from mbda.codegen.memory import Rows, number_at, rows
from mbda.codegen.program import SIGNATURE, run
from mbda.codegen.splines import piece

# An instruction is its code, its target and its operands. A sum's are the numbers of rows and of products, a
# constant, then (factor, row) and (factor, row, row) for each. A call's are the number of rows, the
# address of a compiled operation, and those rows.
SUM, INPUT, OUTPUT, END, RECIPROCAL, INVERSE_LENGTH, ROOT, EXP, LOG, PIECE, ENTRY, CALL = range(12)
CODES = {
    "reciprocal": RECIPROCAL,
    "inverse_length": INVERSE_LENGTH,
    "length": ROOT,
    "sqrt": ROOT,
    "exp": EXP,
    "log": LOG,
    "piece": PIECE,
    "entry": ENTRY,
}


def interpret(inputs: Any, bytecode: Array, outputs: Any, scratch: Any) -> None:
    """Run `bytecode` on one tile, from the rows of `inputs` to those of `outputs`."""
    row, at = rows(scratch, 0), 0
    while _whole(bytecode[at]) != END:
        code, target = _whole(bytecode[at]), _whole(bytecode[at + 1])
        first, second = _whole(bytecode[at + 2]), _whole(bytecode[at + 3])
        at += 4
        if code == SUM:
            total = convert(bytecode[at], np.float64)
            at += 1
            for _ in range(first):
                total = multiply_add(bytecode[at], row[_whole(bytecode[at + 1])], total)
                at += 2
            for _ in range(second):
                scaled = bytecode[at] * row[_whole(bytecode[at + 1])]
                total = multiply_add(scaled, row[_whole(bytecode[at + 2])], total)
                at += 3
            row[target] = total
        elif code == INPUT:
            row[target] = rows(inputs, 0)[first]
        elif code == OUTPUT:
            rows(outputs, 0)[target] = row[first]
        elif code == CALL:
            for operand in range(first):
                row[operand] = row[_whole(bytecode[at + operand])]
            at += first
            run((second, bytecode, 0), row, rows(row, target), row)
        else:
            row[target] = _function(code, row, first, second)


@inlined
def _whole(word: float) -> int:
    return int(np.float64(word).view(np.int64))


@inlined
def _function(code: int, row: Rows, first: int, second: int) -> Lanes:
    x = row[first]
    if code == RECIPROCAL:
        return 1.0 / x
    if code == INVERSE_LENGTH:
        return inverse_length(x)
    if code == ROOT:
        return sqrt(x)
    if code == EXP:
        return exp(x)
    if code == LOG:
        return log(x)
    return piece(x, row[second]) if code == PIECE else number_at(x, row[second])


@cache
def compiled_interpreter() -> Any:
    return cached("interpreter", lambda use: numba.cfunc(SIGNATURE, cache=use, **OPTIONS)(interpret))

"""Values of an expression graph on NumPy arrays, for everything outside the kernel."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, ordered
from mbda.formula.operations import OPERATIONS
from mbda.formula.reference import Reference, Value


def evaluate(roots: Sequence[Expr], values: Mapping[str, Array | Value]) -> list[Array]:
    """Return the value of each root. Overflow and invalid input give inf and NaN without a warning."""
    known: dict[bytes, Array] = {}
    with np.errstate(all="ignore"):
        for node, operands, spent in _schedule(tuple(roots)):
            if operands:
                known[node.key] = OPERATIONS[node.op](*[known[key] for key in operands])
            else:
                known[node.key] = _leaf(values[node.name] if node.name else node.value)
            for key in spent:
                del known[key]
    return [known[root.key] for root in roots]


@lru_cache(maxsize=32)  # searches ask for the same few formulas thousands of times
def _schedule(roots: tuple[Expr, ...]) -> list[tuple[Expr, list[bytes], set[bytes]]]:
    """Return each node in order, with the keys of its operands, and of those that nothing needs after it."""
    needed, steps = {root.key for root in roots}, []
    for node in reversed(ordered(roots)):
        operands = [arg.key for arg in node.args]
        steps.append((node, operands, set(operands) - needed))
        needed.update(operands)
    return steps[::-1]


def _leaf(value: Array | Value) -> Any:
    """Turn numbers into an array of floats, and pass on a reference, or an array of them, as it is."""
    if isinstance(value, Reference) or (isinstance(value, np.ndarray) and value.dtype == object):
        return value
    return np.asarray(value, dtype=float)

"""Values of an expression graph on NumPy arrays, for everything outside the kernel."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, ordered
from mbda.formula.operations import OPERATIONS
from mbda.formula.reference import Reference, Value


def evaluate(roots: Sequence[Expr], values: Mapping[str, Array | Value]) -> list[Array]:
    """Return the value of each root. Overflow and invalid input give inf and NaN without a warning."""
    nodes = ordered(roots)
    uses_left = Counter(arg.key for node in nodes for arg in node.args)
    uses_left.update(root.key for root in roots)
    known: dict[bytes, Array] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if not node.args:
                known[node.key] = _leaf(values[node.name] if node.name else node.value)
                continue
            known[node.key] = OPERATIONS[node.op](*(known[arg.key] for arg in node.args))
            for arg in node.args:
                uses_left[arg.key] -= 1
                if not uses_left[arg.key]:
                    del known[arg.key]
    return [known[root.key] for root in roots]


def _leaf(value: Array | Value) -> Any:
    """Turn numbers into an array of floats, and pass on a reference, or an array of them, as it is."""
    if isinstance(value, Reference) or (isinstance(value, np.ndarray) and value.dtype == object):
        return value
    return np.asarray(value, dtype=float)

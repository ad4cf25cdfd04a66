"""A formula together with the values of its parameters: a function of the walkers' coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr
from mbda.model.frame import Frame

SAME_TO_WITHIN = 1e-10


@dataclass(frozen=True)
class Field:
    frame: Frame
    expression: Expr
    values: dict[str, float]

    def __call__(self, points: Array) -> Array:
        """(...) values at (K, ...) points."""
        known = {**self.values, **dict(zip(self.frame.names, points, strict=True))}
        return np.broadcast_to(evaluate([self.expression], known)[0], points.shape[1:])

    def with_expression(self, expression: Expr) -> "Field":
        return replace(self, expression=expression)

    def with_values(self, values: dict[str, float]) -> "Field":
        return replace(self, values=self.values | values)


def same(a: Array, b: Array, typical: float) -> Array:
    """Where two sets of values differ by no more than rounding, at a `typical` size of their terms."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.isclose(a, b, rtol=SAME_TO_WITHIN, atol=SAME_TO_WITHIN * typical, equal_nan=True)


def typical_size(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if finite.size else 0.0


def difference(field: Field, points: Array, moved: Array, sign: float = 1.0) -> int | None:
    """The index of a point at which field(moved) is not sign * field(points), if there is one."""
    values = field(points)
    failures = np.flatnonzero(~same(sign * values, field(moved), typical_size(values)))
    return int(failures[0]) if failures.size else None

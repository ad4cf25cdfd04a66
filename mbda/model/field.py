"""A formula together with the values of its parameters: a function of the walkers' coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from mbda.arrays import Array
from mbda.formula.calculus import dependents
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, cost_of, ordered, paired_total, rewrite, substitute, symbol
from mbda.formula.reference import Value, Values
from mbda.model.frame import Frame, previous
from mbda.model.loop import Loop

SAME_TO_WITHIN = 1e-10
TOLERANCE = "tolerance of comparisons"  # a value that takes its place, for a noisy surface
SURFACE_PRICE = "operations of a surface"  # a value that is there if that is costly


@dataclass(frozen=True)
class Field:
    """The sum of an expression and of any loops."""

    frame: Frame
    expression: Expr
    values: Values
    loops: tuple[Loop, ...] = ()

    def __call__(self, points: Array) -> Array:
        """Return the (...) values at (K, ...) points."""
        known = {**self.values, **dict(zip(self.frame.names, points, strict=True))}
        result = np.broadcast_to(evaluate([self.expression], known)[0], points.shape[1:])
        for loop in self.loops:
            flat, before = points.reshape(len(points), -1), self._previous_points()
            with np.errstate(all="ignore"):
                result = result + loop(flat, self.values, before).reshape(result.shape)
        return result

    def value_and_slope(self, point: Array, step: float) -> tuple[float, Array]:
        """Return the value and the (K,) gradient at one (K,) point, by central differences."""
        nudges = step * np.hstack([np.eye(len(point)), -np.eye(len(point))])
        with np.errstate(all="ignore"):
            ahead, behind = self.with_expression(self.expression)(point[:, None] + nudges).reshape(2, -1)
            slope = sum(
                (loop.slope(point, self.values, step) for loop in self.loops), (ahead - behind) / (2 * step)
            )
        return float(self(point[:, None])[0]), slope

    @cached_property
    def cost(self) -> int:
        """The number of operations for one value."""
        return cost_of([self.expression]) + sum(len(lp) * (8 + cost_of([lp.shape])) for lp in self.loops)

    @cached_property
    def price(self) -> int:
        """The same, with all that a costly surface takes."""
        extra = cast(float, self.values.get(SURFACE_PRICE, 0.0))
        return self.cost + (int(extra) if extra and self.without_surface is not self else 0)

    @property
    def is_constant(self) -> bool:
        return not (self.loops or dependents(self.expression, self.frame.names))

    @property
    def tolerance(self) -> float:
        """The relative difference that rounding could make."""
        return cast(float, self.values.get(TOLERANCE, SAME_TO_WITHIN))

    def _previous_points(self) -> Array | None:
        names = list(map(previous, self.frame.names))
        return (
            np.array([np.ravel(cast(Array, self.values[name])) for name in names])
            if names[0] in self.values
            else None
        )

    def with_expression(self, expression: Expr) -> "Field":
        """Return the field of another formula, with the same parameters and no loops."""
        return replace(self, expression=expression, loops=())

    def rewritten(self, replacement: Callable[[Expr], Expr | None]) -> "Field":
        """Return the field with every node that has a `replacement` replaced, in its loops too."""
        loops = tuple(replace(loop, shape=rewrite(loop.shape, replacement)) for loop in self.loops)
        return replace(self, expression=rewrite(self.expression, replacement), loops=loops)

    @cached_property
    def without_surface(self) -> "Field":
        """The field less any batched surface: the part that the kernel works out for itself."""
        has_one = any(node.op == "batched" for node in ordered([self.expression]))
        return self.rewritten(lambda node: ZERO if node.op == "batched" else None) if has_one else self

    def written_out(self) -> "Field":
        """Return the same field with its loops written out term by term.

        Their constants become named values, so that new ones leave the formula as it is.
        """
        names, terms = dict[tuple[int, str, Value], str](), []
        for index, loop in enumerate(self.loops):
            for term in range(len(loop)):
                meanings = loop.components(term, self.frame.names)
                for name, column in loop.constants.items():
                    own = names.setdefault((index, name, column.item(term)), f"looped {len(names)}")
                    meanings[name] = symbol(own)
                terms.append(substitute(loop.shape, meanings))
        values = {name: value for (*_, value), name in names.items()}
        return self.with_expression(self.expression + paired_total(terms)).with_values(values)

    def with_values(self, values: Values) -> "Field":
        return replace(self, values={**self.values, **values})


def same(a: Array, b: Array, typical: float, tolerance: float = SAME_TO_WITHIN) -> Array:
    """Return where two arrays differ by no more than rounding, at a `typical` size of their terms."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.isclose(a, b, rtol=tolerance, atol=tolerance * typical, equal_nan=True)


def typical_size(values: Array) -> float:
    """Return the median magnitude of the finite `values`, or 0 if there are none."""
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if finite.size else 0.0


def difference(field: Field, points: Array, moved: Array, sign: float = 1.0) -> int | None:
    """Return the index of one of (K, n) points where field(moved) is not sign * field(points), or None."""
    values = field(points)
    failures = np.flatnonzero(~same(sign * values, field(moved), typical_size(values), field.tolerance))
    return int(failures[0]) if failures.size else None

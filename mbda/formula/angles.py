"""Distances and angles between particles, from their positions."""

import math
from collections.abc import Sequence

from mbda.formula.graph import Expr, apply, total

Vector = Sequence[Expr]


def atan2(y: Expr, x: Expr) -> Expr:
    side = apply("sign", apply("sign", y) + 0.5)
    return side * (math.pi / 2 - apply("atan", x / apply("abs", y)))


def distance(first: Vector, last: Vector) -> Expr:
    return _length(_from(first, last))


def angle(first: Vector, vertex: Vector, last: Vector) -> Expr:
    """Return the angle at `vertex`, from 0 to pi.

    An arc cosine would be undefined wherever rounding made a straight angle too wide.
    """
    a, b = _unit(_from(vertex, first)), _unit(_from(vertex, last))
    return 2 * apply("atan", _length(_from(a, b)) / _length([x + y for x, y in zip(a, b, strict=True)]))


def dihedral(first: Vector, second: Vector, third: Vector, last: Vector) -> Expr:
    """Return the angle about the middle bond, from -pi to pi, with IUPAC's sign and 0 when eclipsed."""
    a, b, c = _from(first, second), _from(second, third), _from(third, last)
    return atan2(_length(b) * _dot(a, _cross(b, c)), _dot(_cross(a, b), _cross(b, c)))


def _from(start: Vector, end: Vector) -> Vector:
    return [b - a for a, b in zip(start, end, strict=True)]


def _dot(a: Vector, b: Vector) -> Expr:
    return total(x * y for x, y in zip(a, b, strict=True))


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _length(a: Vector) -> Expr:
    return apply("length", _dot(a, a))


def _unit(a: Vector) -> Vector:
    return [x / _length(a) for x in a]

"""Each variable mapped onto a bounded interval, and the functions of it from which log psi is made.

Polynomials in the mapped variable are bounded, so only the tail and the square decide how psi falls off.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ONE, Expr, apply

LOGARITHM, SQUARE, TAIL, PLAIN = -3, -2, -1, 0  # orders from 1 on are the polynomials
REACH = 3.0  # standard deviations, at which a peaked coordinate's map bends
_BOND = 3.5  # standard deviations from zero


class ScaledCoordinate(NamedTuple):
    """The scale of a distance that comes near to zero, or of a `peaked` variable that keeps to a centre."""

    peaked: bool
    centre: float  # for a distance that is not peaked, its root mean square
    width: float

    @classmethod
    def of(cls, values: Array, radial: bool, meets: bool, even: bool) -> "ScaledCoordinate":
        """Choose the scale from samples of a variable. A distance that `meets` is never peaked."""
        centre = 0.0 if even else float(values.mean())
        spread = math.sqrt(np.mean((values - centre) ** 2))
        if radial and (meets or centre < _BOND * spread):
            return cls(False, math.hypot(centre, spread), math.exp(np.log(values).mean()))
        return cls(True, centre, REACH * spread)

    def is_near(self, other: "ScaledCoordinate") -> bool:
        """Return whether this scale still serves for a cloud that would have the `other`."""
        shift = abs(self.centre - other.centre) / self.width if self.peaked else 0.0
        return (
            shift < 0.4
            and 0.6 < self.width / other.width < 1.6
            and (self.peaked or not other.peaked or other.centre < 2 * other.width)
        )

    def function(self, s: Expr, order: int) -> Expr:
        """Return the basis function of `s` that has a given order."""
        return (
            _peaked((s - self.centre) / self.width, order) if self.peaked else _rounded(s, self.width, order)
        )


def saturating(distance: Expr, width: float) -> Expr:
    """Return a function of `distance` that rises from 0 to 1, with a slope of 1 / width at first."""
    return 1 - width / (distance + width)


def _rounded(distance: Expr, width: float, order: int) -> Expr:
    """Return a basis function of a distance. None has a slope at zero, so that a cusp stays exact."""
    t = saturating(distance, width)
    if order == LOGARITHM:
        return t**2 * apply("log", t)
    if order == SQUARE:
        return -(distance**2) / width**2
    return -distance * t / width if order == TAIL else t**2 * _chebyshev(2 * t - 1, order - 1)


def _peaked(z: Expr, order: int) -> Expr:
    inverse = apply("inverse_length", 1 + z**2)
    if order == SQUARE:
        return -(z**2)
    if order == TAIL:
        return -(1 + z**2) * inverse
    return z if order == PLAIN else _chebyshev(z * inverse, order)


@lru_cache(maxsize=256)
def _chebyshev(x: Expr, order: int) -> Expr:
    if order < 2:
        return x if order else ONE
    return 2 * (_chebyshev(x, order // 2) * _chebyshev(x, (order + 1) // 2)) - _chebyshev(x, order % 2)

"""The one number on which a term depends: a distance, or a linear combination of coordinates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array

CONSTANT = 10**6  # an index that sorts last, and stands for the number 1

Form = tuple[tuple[int, float], ...]  # the sum of coefficient * x[index], over (index, coefficient)
Quadratic = Mapping[tuple[int, int], float]  # the sum of coefficient * x[i] * x[j], with i <= j


def rounded(value: float) -> float:
    """Round to 13 digits, so that two routes to the same number give the same bits."""
    return float(f"{value:.13g}")


def combined(parts: Iterable[tuple[float, Form]]) -> Form:
    """Return the sum of factor * form, without what is left of a cancellation."""
    sums: dict[int, float] = defaultdict(float)
    sizes: dict[int, float] = defaultdict(float)
    for factor, form in parts:
        for index, coefficient in form:
            sums[index] += factor * coefficient
            sizes[index] += abs(factor * coefficient)
    return tuple((index, sums[index]) for index in sorted(sums) if abs(sums[index]) > 1e-12 * sizes[index])


class Coordinate(NamedTuple):
    """One form, with its sign, or else the length of several. Equal coordinates compare equal."""

    forms: tuple[Form, ...]

    @property
    def radial(self) -> bool:
        """Whether this is the length of several forms."""
        return len(self.forms) > 1

    def shifted(self, by: int) -> "Coordinate":
        """Return this coordinate for the particle whose own coordinates come `by` places later."""
        return Coordinate(tuple(tuple((k + by * (k != CONSTANT), c) for k, c in form) for form in self.forms))

    def particles(self, dimensions: int) -> frozenset[int]:
        """Return the particles on whose positions it depends."""
        return frozenset(k // dimensions for form in self.forms for k, _ in form if k != CONSTANT)

    def matrix(self, size: int) -> tuple[Array, Array]:
        """Return the forms as (forms, size) coefficients and (forms, 1) offsets."""
        dense = np.zeros((len(self.forms), size + 1))
        for row, form in zip(dense, self.forms, strict=True):
            for k, coefficient in form:
                row[min(k, size)] = coefficient
        return dense[:, :-1], dense[:, -1:]

    def vector(self, points: Array) -> Array:
        """Return the (forms, n) values of the forms at (K, n) Cartesian points."""
        rows, offsets = self.matrix(len(points))
        return rows @ points + offsets

    def value(self, points: Array) -> Array:
        """Return the (n,) values of the coordinate at (K, n) Cartesian points."""
        return np.linalg.norm(self.vector(points), axis=0) if self.radial else self.vector(points)[0]

    def mass(self, masses: Array) -> float:
        """Return the reduced mass of the first form, from (K,) Cartesian masses."""
        return rounded(1 / sum(c * c / masses[k] for k, c in self.forms[0] if k != CONSTANT))


def line(form: Form) -> tuple[Coordinate, float, float]:
    """Return (s, a, b) such that the form is a s + b."""
    slope = form[0][1]
    unit = tuple((k, rounded(c / slope)) for k, c in form if k != CONSTANT)
    return Coordinate((unit,)), slope, dict(form).get(CONSTANT, 0.0)


def completed_squares(quadratic: Quadratic) -> tuple[list[Form], float, float] | None:
    """Return (forms, a, b) such that `quadratic` is b + a times the sum of their squares, or None.

    This is Cholesky's factorisation, which is unique and leaves a distance as sparse as it is typed.
    """
    left, size = dict(quadratic), max(abs(c) for (_, j), c in quadratic.items() if j != CONSTANT)
    indices = sorted({k for pair in quadratic for k in pair} - {CONSTANT})
    scale, forms = left.get((indices[0], indices[0]), 0.0), []
    linear = max((abs(c) for (i, j), c in quadratic.items() if i != j == CONSTANT), default=0.0)
    for k in indices:
        pivot = left.get((k, k), 0.0)
        row = [
            (j, c)
            for (i, j), c in sorted(left.items())
            if i == k != j and abs(c) > 1e-11 * (linear if j == CONSTANT else size)
        ]
        if abs(pivot) <= 1e-11 * size and not row:
            continue
        if pivot * scale <= 1e-11 * size * abs(scale):
            return None
        unit = [(k, 1.0), *((j, c / (2 * pivot)) for j, c in row)]
        for pair, c in product(tuple(unit), tuple(unit)).items():
            left[pair] = left.get(pair, 0.0) - pivot * c
        forms.append(tuple((j, rounded(c * math.sqrt(pivot / scale))) for j, c in unit))
    floor = left.get((CONSTANT, CONSTANT), 0.0)
    return forms, scale, floor if abs(floor) > 1e-12 * abs(quadratic.get((CONSTANT, CONSTANT), 0.0)) else 0.0


def product(a: Form, b: Form) -> dict[tuple[int, int], float]:
    result: dict[tuple[int, int], float] = defaultdict(float)
    for i, first in a:
        for j, second in b:
            result[min(i, j), max(i, j)] += first * second
    return result


def is_isotropic(forms: list[Form], masses: Array) -> bool:
    """Return whether the forms diffuse independently and equally fast, as a radial problem needs."""
    mobility = [
        [sum(c * dict(b).get(k, 0.0) / masses[k] for k, c in a if k != CONSTANT) for b in forms]
        for a in forms
    ]
    unit = mobility[0][0]
    return all(
        abs(m - unit * (i == j)) < 1e-9 * unit for i, row in enumerate(mobility) for j, m in enumerate(row)
    )

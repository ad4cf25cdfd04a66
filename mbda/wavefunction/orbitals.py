"""The factor A that gives an automatic trial function its nodes: determinants of one-body functions.

An orbital is a polynomial in its particle's position and in a falling function of its distance from each
attracting charge. The tails and cusps are left to the exponent, which all orbitals share.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ONE, ZERO, Expr, apply, symbol, total
from mbda.formula.spline import Spline
from mbda.model.coordinate import Coordinate
from mbda.model.frame import length
from mbda.survey.fillings import (
    Configuration,
    Group,
    Orbital,
    Powers,
    configurations_of,
    fillings_of,
    groups_of,
    parities_of,
)
from mbda.wavefunction.scaling import saturating
from mbda.wavefunction.variables import Variables

SHELLS = (1, 2, 4, 6)  # powers of the falling function
DIFFUSENESS = 5  # how much more slowly that falls than the tightest state at the same charge


class Anchor(NamedTuple):
    """A charge that attracts a particle."""

    coordinate: Coordinate
    rate: float
    saturation: Expr  # of the distance, over the radius of the tightest state
    falling: Expr


class Orbitals:
    """The one-body functions of a system, with lengths that suit a (K, n) Cartesian `cloud`."""

    def __init__(self, variables: Variables, cloud: Array) -> None:
        self.variables, self.frame, self._cloud = variables, variables.frame, cloud
        self.groups = groups_of(self.frame)
        self._anchors = [list(self._anchors_of(i)) for i in range(len(self.frame.particles))]
        self.splines: dict[str, Spline] = {}
        self._positions: dict[tuple[int, int], Expr] = {}

    def configurations(self) -> list[tuple[float, Configuration]]:
        """Return the ways to fill the orbitals, each with an estimate of its energy."""
        frequencies, reversals = self.variables.scales.frequencies, self.variables.reversals
        return configurations_of(
            [
                fillings_of(
                    group,
                    frequencies[self.frame.coordinates_of(first)],
                    bool(self._anchors[first]),
                    reversals,
                )
                for group in self.groups
                for first in group.particles[:1]
            ]
        )

    def tails(self, configuration: Configuration) -> dict[int, float]:
        """Return, by variable, slopes for the exponent that leave room for the outermost orbital."""
        places = {coordinate: v for v, coordinate in enumerate(self.variables.coordinates)}
        return {
            places[anchor.coordinate]: anchor.rate / len(self._anchors[i])
            for group, filling in zip(self.groups, configuration, strict=True)
            for i in (group.particles if filling else ())
            for anchor in self._anchors[i]
            if anchor.coordinate in places
        }

    def product(
        self, configuration: Configuration, level: int, backflow: Mapping[tuple[int, int], Expr]
    ) -> tuple[Expr, dict[str, float]]:
        """Return a configuration's product of determinants or permanents, and its parameters' first values.

        `backflow` holds a factor for each (particle, place in its filling) that has one.
        """
        values: dict[str, float] = {}
        result = ONE
        for group, filling in zip(self.groups, configuration, strict=True):
            matrix = [
                [
                    self._orbital(orbital, group, i, level, values) * backflow.get((i, j), ONE)
                    for j, orbital in enumerate(filling)
                ]
                for i in (group.particles if filling else ())
            ]
            result *= antisymmetrised(matrix, group.sign)
        return result, values

    def _anchors_of(self, particle: int) -> Iterator[Anchor]:
        variables, frame = self.variables, self.frame
        for pair in variables.scales.hamiltonian.attractions:
            if any(k in frame.coordinates_of(particle) for k, _ in pair.separation[0]):
                typical = float(pair.coordinate.value(self._cloud).mean())
                tightest = -variables.cusp_of(pair) or frame.dimensions / (2 * abs(typical))
                distance = length(map(frame.expression, pair.coordinate.forms))
                saturation, rate = saturating(distance, 1 / tightest), tightest / DIFFUSENESS
                yield Anchor(pair.coordinate, rate, saturation, apply("exp", -rate * (distance * saturation)))

    def _orbital(
        self, orbital: Orbital, group: Group, particle: int, level: int, values: dict[str, float]
    ) -> Expr:
        highest, result = sum(orbital.powers) + self._extra_degree(particle, level), ZERO
        for powers in product(range(highest + 1), repeat=self.frame.dimensions):
            terms = []
            for label, function, first in (
                self._radial(orbital, particle, powers, level) if sum(powers) <= highest else ()
            ):
                name = f"o {orbital.group} {orbital.parities} {orbital.rank} {powers} {label}"
                values[name] = float(first and powers == orbital.powers)
                terms.append(symbol(name) * function)
            if terms:
                result += self._monomial(group, particle, powers) * total(terms)
        return result

    def _extra_degree(self, particle: int, level: int) -> int:
        if not self.variables.scales.hamiltonian.typed.is_constant:
            return 2 + min(level, 3) // (2 if self.frame.dimensions == 3 else 1)
        return 0 if len(self._anchors[particle]) == 1 else 1 + (level > 1)

    def _radial(
        self, orbital: Orbital, particle: int, powers: Powers, level: int
    ) -> Iterator[tuple[str, Expr, bool]]:
        """Yield each factor that gives a monomial the orbital's parities, and whether it starts non-zero."""
        own, anchors = parities_of(powers, self.variables.reversals), self._anchors[particle]
        wanted = [a * b for a, b in zip(orbital.parities, own, strict=True)]
        if min(wanted) > 0:
            yield "0", ONE, not orbital.shell
        for c, images in enumerate(self._mirrored(anchors)):
            signs = list(zip(images, wanted, strict=True))
            if c == min(images) and (c, -1) not in signs:
                strongest = anchors[c].rate == max(anchor.rate for anchor in anchors)
                for shell in SHELLS:
                    function = total(
                        sign * anchors[image].falling ** shell for image, sign in dict(signs).items()
                    )
                    yield f"{c}^{shell}", function, strongest and shell == orbital.shell
        central = len(anchors) == 1 and not anchors[0].coordinate.matrix(self.frame.size)[1].any()
        if central and any(powers) and level and min(wanted) > 0 and not self.variables.scales.free_axes:
            yield "cusp", anchors[0].saturation, False  # a node through the charge softens its cusp

    def _mirrored(self, anchors: Sequence[Anchor]) -> Iterator[list[int]]:
        """Yield, for each anchor, the one that each reversal puts in its place."""
        parts = [anchor.coordinate.matrix(self.frame.size) for anchor in anchors]
        axes = np.arange(self.frame.dimensions)[:, None]
        for rows, offsets in parts:
            alike = [c for c, (other, _) in enumerate(parts) if np.array_equal(rows, other)]
            places = ((1 - 2 * (reversal >> axes & 1)) * offsets for reversal in self.variables.reversals)
            yield [alike[np.argmin([np.abs(place - parts[c][1]).sum() for c in alike])] for place in places]

    def _monomial(self, group: Group, particle: int, powers: Powers) -> Expr:
        result = ONE
        for axis, power in enumerate(powers):
            result *= hermite(self._position(group, particle, axis), power) if power else ONE
        return result

    def _position(self, group: Group, particle: int, axis: int) -> Expr:
        """Return a particle's coordinate, in units of about the size of the outermost orbital."""
        if (particle, axis) not in self._positions:
            forms = {i: self.variables.position(i, axis) for i in group.particles}
            values = np.array([sum(c * self._cloud[k] for k, c in form) for form in forms.values()])
            centre = (
                0.0 if any(axes >> axis & 1 for axes in self.variables.reversals) else float(values.mean())
            )
            width = math.sqrt(np.mean((values - centre) ** 2)) * (
                DIFFUSENESS if self._anchors[particle] else 1
            )
            self._positions[particle, axis] = (self.frame.expression(forms[particle]) - centre) / width
        return self._positions[particle, axis]


def hermite(z: Expr, degree: int) -> Expr:
    """Return a normalised Hermite polynomial. Unlike powers, these stay distinct to a high degree."""
    before, now = ZERO, ONE
    for n in range(degree):
        before, now = now, (z * now - math.sqrt(n) * before) / math.sqrt(n + 1)
    return now


def antisymmetrised(matrix: Sequence[Sequence[Expr]], sign: int) -> Expr:
    """Return the determinant of (particle, orbital) values, or for a `sign` of +1 their permanent."""
    return _determinant(matrix) if sign < 0 else _permanent(matrix)


def _determinant(matrix: Sequence[Sequence[Expr]]) -> Expr:
    """Expand a determinant by minors, each of which is built once."""
    minors: dict[tuple[int, ...], Expr] = {(): ONE}
    for size, row in enumerate(matrix, start=1):
        minors = {
            columns: total(
                (-1) ** (size - 1 - place) * (row[column] * minors[columns[:place] + columns[place + 1 :]])
                for place, column in enumerate(columns)
            )
            for columns in combinations(range(len(matrix)), size)
        }
    return next(iter(minors.values()))


def _permanent(matrix: Sequence[Sequence[Expr]]) -> Expr:
    """Expand a permanent, up to a factor. Equal columns are only counted, as many bosons share an orbital."""
    columns = Counter(zip(*matrix, strict=True))
    sums = {tuple(columns.values()): ONE}  # by how many of each column are left
    for row in range(len(matrix)):
        before, sums = sums, {}
        for left, part in before.items():
            for place, column in enumerate(columns):
                if left[place]:
                    fewer = (*left[:place], left[place] - 1, *left[place + 1 :])
                    sums[fewer] = sums.get(fewer, ZERO) + column[row] * part
    return next(iter(sums.values()))

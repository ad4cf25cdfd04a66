"""Orbitals from the one-body problem over all wells, as formulas.

A radial level is one spline times a polynomial. A level on a grid becomes a short sum of products of splines,
one along each axis, by singular values; each richer form of the trial function keeps more of that sum. Where
the particles interact, an orbital may also change its shape and take on parts of others, so that the
optimiser finds the mean field.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ONE, Expr, apply, paired_product, paired_total, symbol, total
from mbda.formula.spline import COLUMNS, Spline
from mbda.model.frame import length
from mbda.survey.cubics import Knots
from mbda.survey.fillings import groups_of
from mbda.survey.grid_levels import GridSpectrum, along_axes
from mbda.survey.landscape import Landscape
from mbda.survey.levels import Level, Spectrum
from mbda.survey.occupations import STIFF
from mbda.survey.radial_levels import RadialLevel, solid_harmonic
from mbda.wavefunction.orbitals import antisymmetrised
from mbda.wavefunction.scaling import REACH, ScaledCoordinate
from mbda.wavefunction.variables import Variables

DROPPED = (4e-3, 5e-4, 6e-5, 1e-5, 3e-6)  # at each level of richness, the largest term that is left out
DEGREES = ((2, 4, 6, 7, 8), (2, 3, 4, 5, 5), (2, 2, 3, 4, 4))  # of a change of shape, by dimensions and level
MOST_MIXED = 4  # other levels in one orbital

Levels = tuple[tuple[Level, ...], ...]


class WellOrbitals:
    """The orbitals of each group's one-body spectrum. They have parameters only if they are to `relax`."""

    def __init__(
        self, variables: Variables, spectra: Sequence[Spectrum], anchor: int | None, relax: bool = False
    ) -> None:
        self.variables, self.frame, self.groups = variables, variables.frame, groups_of(variables.frame)
        self._spectra, self._anchor, self._relax = spectra, anchor, relax
        self.splines: dict[str, Spline] = {}  # all that any of its formulas name
        self._expansions: dict[Level, tuple[list[Array], Array]] = {}

    def product(
        self, configuration: Levels, level: int, backflow: Mapping[tuple[int, int], Expr]
    ) -> tuple[Expr, dict[str, float]]:
        """Return the product of the groups' determinants or permanents, and its parameters' first values."""
        values: dict[str, float] = {}
        factors = []
        for index, (group, filling) in enumerate(zip(self.groups, configuration, strict=True)):
            orbitals = {
                (i, own): self.orbital(index, own, i, level, values)
                for i in group.particles
                for own in set(filling)
            }
            matrix = [
                [orbitals[i, own] * backflow.get((i, j), ONE) for j, own in enumerate(filling)]
                for i in group.particles
            ]
            factors.append(antisymmetrised(matrix, group.sign))
        return paired_product(factors), dict(sorted(values.items()))

    def orbital(self, group: int, own: Level, particle: int, level: int, values: dict[str, float]) -> Expr:
        """Return one orbital of a particle, and add its parameters' first values to `values`."""
        spectrum = self._spectra[group]
        if particle == self._anchor:
            return ONE
        origin, axes = spectrum.potential.origin.tolist(), spectrum.potential.axes.T.tolist()
        offsets = [x - start for x, start in zip(self._position(particle), origin, strict=True)]
        position = [total(c * x for c, x in zip(axis, offsets, strict=True) if c) for axis in axes]
        orbital = self._formula(spectrum, own, position, DROPPED[level])
        if not self._relax:
            return orbital

        def parameter(what: object) -> Expr:
            values[name := f"o {group} {own.rank} {what}"] = 0.0
            return symbol(name)

        arguments = list(_shape_arguments(spectrum, own, position))
        degree = DEGREES[len(arguments) - 1][level]
        shape = total(
            parameter(orders)
            * paired_product([s.function(x, n) for (x, s, _), n in zip(arguments, orders, strict=True) if n])
            for orders in product(*(range(0, degree + 1, 1 + is_even) for _, _, is_even in arguments))
            if 0 < sum(orders) <= degree
        )
        mixed = (
            parameter(other.rank) * self._formula(spectrum, other, position, DROPPED[0])
            for other in _partners(spectrum, own)
        )
        return orbital * (1 + shape) + total(mixed)

    def _position(self, particle: int) -> list[Expr]:
        frame = self.frame
        if self._anchor is None:
            return [frame.expression(((k, 1.0),)) for k in frame.coordinates_of(particle)]
        sign = 1 if particle < self._anchor else -1
        return [sign * frame.expression(form) for form in frame.separation(particle, self._anchor)]

    def _formula(self, spectrum: Spectrum, own: Level, position: list[Expr], dropped: float) -> Expr:
        """Return a level at a position, at a peak of about 1, without its terms below `dropped`."""
        name = f"orbital {self._spectra.index(spectrum)} {own.rank}"
        if isinstance(own, RadialLevel):
            if name not in self.splines:
                self.splines[name] = _spline(own.knots, is_radial=True)
            return _on_spline(name, name, length(position)) * solid_harmonic(
                own.momentum, own.projection, position
            )
        assert isinstance(spectrum, GridSpectrum)
        if own not in self._expansions:
            self._expansions[own] = _expansion(own)
        (factors, core), d = self._expansions[own], len(position)

        def along(axis: int, n: int) -> Expr:
            for column in (0, n):
                if (label := f"{name} {axis} {column}") not in self.splines:
                    self.splines[label] = _spline(spectrum.knots(axis, factors[axis][:, column]))
            return _on_spline(label, f"{name} {axis} 0", position[axis])

        def nested(part: Array, axis: int) -> Expr | float:
            if axis == d:
                return float(part)
            rows = (n for n, row in enumerate(part) if np.abs(row).max() > dropped)
            return paired_total([along(axis, n) * nested(part[n], axis + 1) for n in rows])

        volume = np.prod(
            [
                axis.lengths[np.abs(f[:, 0]).argmax()] / f[:, 0].max() ** 2
                for axis, f in zip(spectrum.axes, factors, strict=True)
            ]
        )
        return float(volume) ** 0.5 * ONE * nested(core, 0)


def of_one_body(variables: Variables, anchor: int | None) -> list[int]:
    """Return the variables that are a part of some one-body problem."""
    return [v for v, whose in enumerate(variables.particles) if len(whose - {anchor}) == 1]


def walled(landscape: Landscape, variables: Variables, anchor: int | None, quantum: float) -> list[int]:
    """Return the one-body variables with a wall, on which a two-body factor must make the function zero."""
    found = set()
    for term in landscape.rough:
        profile = term.two_body.profile
        heights = np.nan_to_num(
            profile(np.add.outer(term.places, profile.unit * np.array([-1e-6, 1e-6]))), nan=np.inf
        )
        found |= set(term.members) if heights.size and not np.ptp(heights) < STIFF * quantum else set()
    return [v for v in of_one_body(variables, anchor) if variables.coordinates[v] in found]


def _expansion(level: Level) -> tuple[list[Array], Array]:
    """Return the (points, any) singular vectors along each axis, and the level's coefficients in those."""
    factors = []
    for axis, parity in enumerate(level.parities):
        rows = np.moveaxis(level.heights, axis, 0).reshape(level.heights.shape[axis], -1)
        vectors, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        vectors = vectors[:, sizes > DROPPED[-1]]
        vectors = (vectors + parity * vectors[::-1]) / (1 + abs(parity))  # to the last digit
        factors.append(
            vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
        )
    return factors, along_axes([factor.T for factor in factors], level.heights[None])[0]


def _on_spline(name: str, first: str, x: Expr) -> Expr:
    """Return a spline's value. It has the knots and tails of the `first`, so that one search serves both."""
    place = apply("piece", symbol(first), x)
    u = x - apply("entry", symbol(first), place + 1)
    a, b, c, d = (apply("entry", symbol(name), place + column) for column in range(3, 7))
    return apply("exp", apply("entry", symbol(first), place + 2) * u) * (a + u * (b + u * (c + u * d)))


def _spline(knots: Knots, is_radial: bool = False) -> Spline:
    """Return Hermite's cubics, which die away beyond the last knots."""
    places, y, slope, spans = knots[0], knots[1], knots[2].copy(), np.diff(knots[0])
    rates = np.array([0 if is_radial else 10, -10]) / np.ptp(places)
    slope[[0, -1]] = rates * y[[0, -1]]
    chords, pieces = np.diff(y) / spans, np.zeros((len(places) + 1, COLUMNS))
    pieces[:, 0], pieces[:, 1], pieces[:, 3] = (
        np.append(-np.inf, places),
        np.append(places[0], places),
        np.append(y[0], y),
    )
    pieces[1:-1, 4], pieces[[0, -1], 2] = slope[:-1], rates
    pieces[1:-1, 5] = (3 * chords - 2 * slope[:-1] - slope[1:]) / spans
    pieces[1:-1, 6] = (slope[:-1] + slope[1:] - 2 * chords) / spans**2
    low, middle, high = np.quantile(places, [0.2, 0.5, 0.8])
    return Spline.of(pieces, middle, high - low)


def _shape_arguments(
    spectrum: Spectrum, level: Level, position: list[Expr]
) -> Iterator[tuple[Expr, ScaledCoordinate, bool]]:
    """Yield what a change of shape may depend on, scaled to where the level lies, and whether it is even."""
    if isinstance(level, RadialLevel):
        axes = [(total(x**2 for x in position), level.knots[0] ** 2, 0)]
    else:
        assert isinstance(spectrum, GridSpectrum)
        axes = list(zip(position, (axis.points for axis in spectrum.axes), level.parities, strict=True))
    for number, (x, points, parity) in enumerate(axes):
        density = (np.moveaxis(level.heights, number, 0) ** 2).reshape(len(points), -1).sum(axis=1)
        centre = 0.0 if parity else float(density @ points)
        yield (
            x,
            ScaledCoordinate(True, centre, REACH * float(density @ (points - centre) ** 2) ** 0.5),
            bool(parity),
        )


def _partners(spectrum: Spectrum, level: Level) -> list[Level]:
    """Return the levels through which weight can move to other wells."""
    if len(spectrum.local) == 1:
        return []
    lists = [[own] for own in spectrum.levels] if level in spectrum.levels else spectrum.local
    alike = ([o for o in own if o.parities == level.parities] for own in lists if level not in own)
    nearest = (min(own, key=lambda other: abs(other.energy - level.energy)) for own in alike if own)
    return sorted(nearest, key=lambda other: abs(other.energy - level.energy))[:MOST_MIXED]

"""The levels of a potential that is the same in every direction: a radial function times a solid harmonic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count as counting
from typing import TypeVar

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.model.one_body import OneBody
from mbda.survey.cubics import Cubics, Knots
from mbda.survey.grid import Axis
from mbda.survey.levels import RIM, Level, Needs, Spectrum, by_well, localised, wells_in
from mbda.survey.wells import Floors, points_around

SPACING, MOST_POINTS = 0.12, 600  # along a diameter
DIRECTIONS = 128  # drawn at random, in which the levels have their heights
HIGHEST_MOMENTUM = 6

Number = TypeVar("Number", Array, Expr)


@dataclass(frozen=True, eq=False)
class RadialLevel(Level):
    """A level that is a spline in r, times the solid harmonic of a `momentum` and a `projection`."""

    momentum: int
    projection: int  # negative for the sine
    knots: Knots


class RadialSpectrum(Spectrum):
    """The heights of its levels are (radii, directions)."""

    def __init__(self, potential: OneBody, floors: Floors, needs: Needs) -> None:
        super().__init__(potential, floors, needs)
        d, random = potential.dimensions, np.random.default_rng(37)
        self.mirrors, self.is_blurred = [False] * d, False
        self._directions = (normals := random.normal(size=(d, DIRECTIONS))) / np.linalg.norm(normals, axis=0)
        self._cubics = cubics = Cubics(self._radii(), needs.breaks)
        self._values = self._capped(np.multiply.outer(np.eye(d)[0], cubics.points))
        self._lengths, self._ranks = np.gradient(cubics.places), counting()

        series: list[tuple[Array, Array]] = []  # by momentum
        ceiling = self._values[-1, -1]
        highest = max(HIGHEST_MOMENTUM, needs.filled)
        while len(series) <= highest and (found := self._solve(len(series), ceiling))[0].size:
            series.append(found)
            energies = [e for n, (own, _) in enumerate(series) for e in own for _ in _projections(n, d)]
            ceiling = np.sort(np.append(energies, [ceiling] * self._wanted))[self._wanted - 1]
        series = [(own[own <= ceiling], states[own <= ceiling]) for own, states in series]
        ranked = sorted((e, n, i) for n, (own, _) in enumerate(series) for i, e in enumerate(own.tolist()))
        self.levels = [level for e, n, i in ranked for level in self._multiplet(e, n, series[n][1][i])]

        on_places = self._capped(np.outer(np.eye(d)[0], cubics.places))
        self._wells = wells_in(on_places, [(e, self._heights(n, series[n][1][i]) ** 2) for e, n, i in ranked])
        self.local = by_well(list(self._localised(series))) if self._wells.any() else [self.levels]

    def well_of(self, positions: Array) -> Array:
        radii = np.linalg.norm(self.potential.from_frame(positions), axis=0)
        return self._wells[np.searchsorted(self._cubics.places[:-1], radii)]

    def share_at_rim(self, level: Level) -> float:
        return float(
            (level.heights[self._cubics.places > (1 - 2 * RIM) * self._cubics.places[-1]] ** 2).sum()
        )

    def _positions(self, places: Array, random: np.random.Generator) -> Array:
        rings, directions = np.divmod(places, DIRECTIONS)
        radii = self._cubics.places[rings] + self._lengths[rings] * random.uniform(-0.5, 0.5, rings.shape)
        nearby = (
            self._directions[:, directions] + random.normal(size=(len(self._directions), *rings.shape)) / 8
        )
        return (radii * nearby / np.linalg.norm(nearby, axis=0)).swapaxes(0, 1)

    def _radii(self) -> Array:
        (points, widths, details), outwards = self.floors, np.eye(self.potential.dimensions)[0]
        radii, sizes = np.linalg.norm(points, axis=0), details.min(axis=0)
        reach = self._reach(np.outer(outwards, radii), widths.min(axis=0), outwards)
        spacing = SPACING / (1 + self._needs.filled / 8) ** 0.5
        axis = Axis(np.append(radii, -radii), np.tile(sizes, 2), (-reach, reach), spacing, MOST_POINTS, True)
        return np.append(0, axis.points[axis.size // 2 + 1 :])

    def _solve(self, momentum: int, ceiling: float) -> tuple[Array, Array]:
        """Return the (k,) energies up to a ceiling, and the (k, any) coefficients of their cubics."""
        from scipy.linalg import eigh

        cubics = self._cubics
        measure = (cubics.points / cubics.places[-1]) ** (self.potential.dimensions - 1 + 2 * momentum)
        hamiltonian, overlaps = cubics.matrices(self._values, self.potential.masses[0], measure)
        # The function has no slope at the centre, and no value at the rim.
        free = np.delete(np.arange(overlaps.shape[0]), [1, -2])
        units = overlaps.diagonal()[free] ** -0.5
        matrices = (
            own.toarray()[np.ix_(free, free)] * np.outer(units, units) for own in (hamiltonian, overlaps)
        )
        energies, vectors = eigh(*matrices, subset_by_index=(0, min(self._wanted, len(free)) - 1))
        states = np.zeros((len(energies), overlaps.shape[0]))
        states[:, free] = vectors.T * units
        states /= np.linalg.norm(self._heights(momentum, states), axis=1, keepdims=True)
        return energies[energies < ceiling], states[energies < ceiling]

    def _heights(self, momentum: int, states: Array) -> Array:
        power = momentum + (self.potential.dimensions - 1) / 2
        return states[..., ::2] * self._cubics.places**power * self._lengths**0.5

    def _multiplet(self, energy: float, momentum: int, state: Array) -> Iterator[RadialLevel]:
        d, radii = self.potential.dimensions, self._cubics.places
        radial, peak = self._heights(momentum, state), np.abs(state[::2] * radii**momentum).max()
        for projection in _projections(momentum, d):
            angular = solid_harmonic(momentum, projection, list(self._directions))
            size, m, is_sine = np.sqrt(np.mean(angular**2)), abs(projection), projection < 0
            parities = (-1) ** (m - is_sine), -1 if is_sine else 1, (-1) ** (momentum - m)
            knots = radii, state[::2] / (peak * size), state[1::2] / (peak * size)
            heights = np.outer(radial, angular / (size * DIRECTIONS**0.5))
            yield RadialLevel(energy, heights, parities[:d], next(self._ranks), momentum, projection, knots)

    def _localised(self, series: Sequence[tuple[Array, Array]]) -> Iterator[tuple[int, Level]]:
        for momentum, (energies, states) in enumerate(series):
            each = (
                localised(energies.tolist(), self._heights(momentum, states), self._wells)
                if energies.size
                else ()
            )
            for well, energy, mixture in each:
                yield from ((well, level) for level in self._multiplet(energy, momentum, mixture @ states))


def centred(potential: OneBody, floors: Floors) -> tuple[OneBody, Floors] | None:
    """Return both about a point from which the potential and the mass are the same in every direction."""
    d, points = potential.dimensions, points_around(floors)
    if d == 1 or np.ptp(potential.masses):
        return None
    # The lines of steepest slope all pass through such a point.
    nudges = 1e-5 * floors.details.min() * np.eye(d)[..., None]
    slopes = potential(points[:, None] + nudges) - potential(points[:, None] - nudges)
    slopes = slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
    across = np.einsum("ab,cn,cn->nab", np.eye(d), slopes, slopes) - np.einsum("an,bn->nab", slopes, slopes)
    meeting = np.linalg.lstsq(across.sum(axis=0), np.einsum("nab,bn->a", across, points), rcond=None)[0]
    values = potential(points)
    for centre in (*potential.centres.T, meeting):
        moved, radii = potential.moved(centre, np.eye(d)), np.linalg.norm(points - centre[:, None], axis=0)
        if np.allclose(values, moved(np.outer(np.eye(d)[0], radii)), 1e-6, 1e-6 * np.median(np.abs(values))):
            return moved, floors._replace(points=floors.points - centre[:, None])
    return None


def solid_harmonic(momentum: int, projection: int, position: Sequence[Number]) -> Number:
    """Return r^l times a real spherical harmonic, up to a factor; in a plane, times cos or sin of l phi."""
    x, y, m = position[0], position[1], abs(projection)
    cosine, sine = 0 * x + 1, 0 * x
    for _ in range(m):
        cosine, sine = cosine * x - sine * y, cosine * y + sine * x
    before, now = 0 * x, 0 * x + 1
    for n in range(m, momentum):  # Legendre's recurrence
        z = position[2]
        before, now = now, ((2 * n + 1) * z * now - (n + m) * (x**2 + y**2 + z**2) * before) / (n - m + 1)
    return now * (sine if projection < 0 else cosine)


def _projections(momentum: int, dimensions: int) -> list[int]:
    """Return them in an order that keeps to the axes: x before y before z."""
    orders = range(momentum, -1, -1) if dimensions == 3 else [momentum]
    return list(dict.fromkeys(sign * m for m in orders for sign in (1, -1)))

"""The levels of one particle over all its wells and shells at once, and how they divide among the wells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.one_body import OneBody
from mbda.survey.wells import Floors

REACHES = np.array([8.0, 12, 18, 27, 40])  # standard deviations from the outermost minimum to the box's end
OUT_OF_REACH = 30.0  # quanta for each particle above the floor, where a trap ends the box early
CEILING = 1000.0  # quanta: as good as a wall
SPARE, MOST_LEVELS = 4, 24  # levels beyond those that the particles fill, and in all
HELD = 0.05  # the least share of a level that makes a region a well
RIM = 0.12  # of the box's length, at each end
POOL = 512  # points, among which a determinant's are drawn


@dataclass(frozen=True, eq=False)
class Level:
    """A normalised orbital."""

    energy: float
    heights: Array  # on its spectrum's points: its values times the root of each point's volume
    parities: tuple[int, ...]  # along each axis; 0 if it has none
    rank: int  # which tells it from all others of its spectrum


class Needs(NamedTuple):
    """What a spectrum has to provide for."""

    filled: int  # levels
    interacts: bool  # so that particles may crowd into any one well
    breaks: Array  # the values of a coordinate at which a rough term has its features
    reach: float = 1.0  # times the usual box


class Spectrum(ABC):
    """The bound `levels` of a one-body potential, up to a few more than are filled.

    `local` holds, for each well, the sums of those levels that lie in it. A ring or a shell is one well.
    """

    levels: list[Level]
    local: list[list[Level]]
    mirrors: list[bool]  # the axes along which the levels' heights may be reversed
    is_blurred: bool  # whether the energies are only rough

    def __init__(self, potential: OneBody, floors: Floors, needs: Needs) -> None:
        self.potential, self.floors, self._needs = potential, floors, needs
        self._depths = potential(floors.points)
        frequencies = 1 / (2 * potential.masses[:, None] * floors.widths**2)
        self.quantum = float(frequencies[:, (self._depths + frequencies.sum(axis=0) / 2).argmin()].mean())
        self._softest = float(frequencies.mean(axis=0).min())
        crowding = min(len(self._depths), 4) * (needs.filled - 1) * needs.interacts
        self._wanted = min(needs.filled + SPARE + crowding, max(MOST_LEVELS, needs.filled + 1))

    @abstractmethod
    def _positions(self, places: Array, random: np.random.Generator) -> Array:
        """Return (levels, d, n) positions near (levels, n) places among a level's flattened heights."""

    def draw(
        self, levels: Sequence[Level], exclusive: bool, count: int, random: np.random.Generator
    ) -> Array:
        """Return (levels, d, count) positions from their determinant if `exclusive`, else their product."""
        heights = np.array([level.heights.ravel() for level in levels])
        if exclusive and len(levels) > 1:
            places = _determinantal(heights, count, random)
        else:
            places = np.array([random.choice(len(own), count, p=own**2 / (own @ own)) for own in heights])
        return np.array([self.potential.in_frame(own) for own in self._positions(places, random)])

    @abstractmethod
    def well_of(self, positions: Array) -> Array:
        """Return the (n,) wells in which (d, n) positions lie."""

    @abstractmethod
    def share_at_rim(self, level: Level) -> float:
        """Return the share of a level that lies near the end of the box, which then squeezes it."""

    def floor_near(self, positions: Array) -> tuple[Array, Array]:
        """Return the (d, n) centres and widths of Gaussians at the minima nearest to (d, n) positions."""
        points, widths = self.potential.in_frame(self.floors.points), self.floors.widths
        if self.potential.is_moved:
            widths = np.abs(self.potential.axes) ** 2 @ widths
        nearest = np.linalg.norm(positions[:, None] - points[..., None], axis=0).argmin(axis=0)
        # On a ring the widths along the axes say little, since it may run between them.
        return points[:, nearest], np.minimum(widths, 3 * widths.min(axis=0))[:, nearest]

    def _reach(self, points: Array, widths: Array, direction: Array) -> float:
        """Return how far a box must go in a (d,) direction, from (d, n) minima with (n,) widths along it."""
        reaches = np.append(REACHES[:-1], REACHES[-1] * self._needs.reach)
        far = self.potential(points[:, None] + direction[:, None, None] * reaches[:, None] * widths)
        enough = far > self._depths.max() + OUT_OF_REACH * self._needs.filled * self.quantum
        enough[-1] = True
        return float(np.max(direction @ points + reaches[enough.argmax(axis=0)] * widths))

    def _capped(self, positions: Array) -> Array:
        return np.minimum(self.potential(positions), self._depths.max() + CEILING * self.quantum)


class Pinned(Spectrum):
    """That of the anchor of a free system, which is at the origin of the others by definition."""

    def __init__(self, potential: OneBody, widths: Array) -> None:
        d = potential.dimensions
        self.potential, self.floors = potential, Floors(np.zeros((d, 1)), widths, widths)
        self.levels = [Level(0.0, np.ones((1,) * d), (1,) * d, 0)]
        self.local, self.mirrors, self.is_blurred, self.quantum = [self.levels], [True] * d, False, np.inf

    def _positions(self, places: Array, random: np.random.Generator) -> Array:
        return np.zeros((len(places), self.potential.dimensions, places.shape[1]))

    def well_of(self, positions: Array) -> Array:
        return np.zeros(positions.shape[1], dtype=int)

    def share_at_rim(self, level: Level) -> float:
        return 0.0


def wells_in(values: Array, levels: Sequence[tuple[float, Array]]) -> Array:
    """Return the number of the well to which each point of a grid belongs, from energies and densities.

    A well is a connected region that a level holds and is classically allowed in, and no lower one was.
    """
    from scipy import ndimage

    seeds = np.zeros(values.shape, dtype=np.intp)
    for energy, density in levels:
        regions, count = ndimage.label(values < energy, np.ones((3,) * seeds.ndim))
        weights = np.bincount(regions.ravel(), density.ravel(), count + 1)
        for region in np.flatnonzero(weights[1:] > HELD) + 1:
            if not seeds[regions == region].any():
                seeds[regions == region] = seeds.max() + 1
    if seeds.max() < 2:
        return 0 * seeds
    nearest = ndimage.distance_transform_edt(seeds == 0, return_distances=False, return_indices=True)
    return seeds[tuple(nearest)] - 1


def localised(energies: Sequence[float], heights: Array, wells: Array) -> Iterator[tuple[int, float, Array]]:
    """Part levels of (k, n) heights among the points' (n,) wells, and then diagonalise H within each well.

    Yield the well, the energy and the (k,) coefficients of each sum.
    """
    sums = np.linalg.eigh(heights * wells @ heights.T)[1]
    homes = np.array([np.bincount(wells, own**2).argmax() for own in sums.T @ heights])
    for well in np.unique(homes).tolist():
        own = sums[:, homes == well]
        local, states = np.linalg.eigh(own.T * energies @ own)
        for energy, mixture in zip(local.tolist(), (own @ states).T, strict=True):
            orbital = mixture @ heights
            yield well, energy, mixture * np.sign(orbital[np.abs(orbital).argmax()])


def by_well(found: Sequence[tuple[int, Level]]) -> list[list[Level]]:
    """Return the levels of each well, the lowest first."""
    ranked = sorted(found, key=lambda entry: entry[1].energy)
    return [[level for own, level in ranked if own == well] for well in sorted({own for own, _ in found})]


def _determinantal(heights: Array, count: int, random: np.random.Generator) -> Array:
    """Draw (orbitals, count) places from the square of a determinant, one particle after another."""
    density = (heights**2).sum(axis=0)
    pool = random.choice(len(density), POOL, p=density / density.sum())
    rows = heights[:, pool] / np.sqrt(density[pool])
    left, places = np.tile(np.linalg.qr(rows.T)[0], (count, 1, 1)), []
    for _ in heights:
        odds = np.cumsum((left**2).sum(axis=2), axis=1)
        places.append(place := (odds[:, :-1] < random.random((count, 1)) * odds[:, -1:]).sum(axis=1))
        taken = left[np.arange(count), place]
        left -= (left @ taken[..., None]) * (taken / (taken**2).sum(axis=1, keepdims=True))[:, None]
    return pool[np.array(places)]

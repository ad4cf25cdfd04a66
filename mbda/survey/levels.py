"""The levels of one particle over all its wells and shells at once, from a grid that covers them all."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.model.one_body import OneBody
from mbda.survey.grid import Axis
from mbda.survey.wells import Floors

SPACING, MOST_POINTS = (0.12, 0.55, 0.8), (700, 128, 56)  # along an axis, in one to three dimensions
REACHES = np.array([8.0, 12, 18, 27, 40])  # standard deviations from the outermost minimum to the box's end
OUT_OF_REACH = 30.0  # quanta for each particle above the floor, where a trap ends the box early
CEILING = 1000.0  # quanta: as good as a wall
SPARE, MOST_LEVELS = 4, 24  # levels beyond those that the particles fill, and in all
LARGEST_DENSE, ITERATIONS = 700, 60  # of an eigenproblem


@dataclass(frozen=True, eq=False)
class Level:
    """A normalised orbital."""

    energy: float
    heights: Array  # on the grid: its values times the root of each point's volume
    parities: tuple[int, ...]  # along each axis; 0 if it has none
    rank: int  # which tells it from all others of its spectrum


class Spectrum:
    """The bound `levels` of a one-body potential, up to a few more than `count` fermions would fill.

    `local` holds, for each well, the sums of those levels that lie in it. A ring or a shell is one well.
    """

    def __init__(self, potential: OneBody, floors: Floors, count: int, is_rough: bool) -> None:
        self.potential, self.is_rough = potential, is_rough
        d, self._depths = potential.dimensions, potential(floors.points)
        frequencies = 1 / (2 * potential.masses[:, None] * floors.widths**2)
        lowest = (self._depths + frequencies.sum(axis=0) / 2).argmin()
        self.quantum = float(frequencies[:, lowest].mean())
        self._floors, self.mirrors = floors, [_is_mirror(potential, floors, axis) for axis in range(d)]
        self.axes = [self._axis(axis, count) for axis in range(d)]
        self._values = self._on_grid()
        self.is_blurred = is_rough or any(axis.size >= MOST_POINTS[d - 1] for axis in self.axes)

        wanted = min(count + SPARE + min(len(self._depths), 4) * (count - 1), max(MOST_LEVELS, count + 1))
        rim = min(self._values.take([0, -1], axis).min() for axis in range(d))
        blocks = list(product(*((1, -1) if is_mirror else (0,) for is_mirror in self.mirrors)))
        each = max(math.ceil(wanted / len(blocks)) + 1, count)
        found = sorted(
            (entry for parities in blocks for entry in self._solve(parities, each) if entry[0] < rim),
            key=lambda entry: entry[0],
        )
        self.levels = [Level(*entry, rank) for rank, entry in enumerate(found)]
        self.cells = self._cells()
        self.local = self._localised() if self.cells.any() else [self.levels]

    def draw(
        self, levels: Sequence[Level], exclusive: bool, count: int, random: np.random.Generator
    ) -> Array:
        """Return (levels, d, count) positions from their determinant if `exclusive`, else their product."""
        heights = np.array([level.heights.ravel() for level in levels])
        if exclusive and len(levels) > 1:
            places = _determinantal(heights, count, random)
        else:
            places = np.array([random.choice(len(own), count, p=own**2 / (own @ own)) for own in heights])
        indices = zip(self.axes, np.unravel_index(places, self._values.shape), strict=True)
        return np.stack(
            [a.points[i] + a.lengths[i] * random.uniform(-0.5, 0.5, i.shape) for a, i in indices], 1
        )

    def well_of(self, positions: Array) -> Array:
        """Return the (n,) wells in which (d, n) positions lie."""
        each = zip(self.axes, positions, strict=True)
        return self.cells[tuple(np.searchsorted(axis.points[:-1], own) for axis, own in each)]

    def floor_near(self, positions: Array) -> tuple[Array, Array]:
        """Return the (d, n) centres and widths of Gaussians at the minima nearest to (d, n) positions."""
        points, widths = self._floors
        nearest = np.linalg.norm(positions[:, None] - points[..., None], axis=0).argmin(axis=0)
        # On a ring the widths along the axes say little, since it may run between them.
        return points[:, nearest], np.minimum(widths, 3 * widths.min(axis=0))[:, nearest]

    def _axis(self, axis: int, count: int) -> Axis:
        (points, widths), d, ends = self._floors, self.potential.dimensions, []
        for side in (-1, 1):
            reaches = side * REACHES[:, None] * widths[axis]
            far = self.potential(points[:, None] + np.eye(d)[:, axis, None, None] * reaches)
            enough = far > self._depths.max() + OUT_OF_REACH * count * self.quantum
            enough[-1] = True
            ends.append(side * np.max(side * points[axis] + REACHES[enough.argmax(axis=0)] * widths[axis]))
        centres, sizes, mirrored = points[axis], widths[axis], self.mirrors[axis]
        if mirrored:
            centres, sizes, ends = (
                np.append(centres, -centres),
                np.tile(sizes, 2),
                [-max(np.abs(ends)), max(np.abs(ends))],
            )
        spacing = SPACING[d - 1] / (1 + (count - 1) / (4 * d)) ** 0.5 / (1 + self.is_rough)
        return Axis(centres, sizes, (ends[0], ends[1]), spacing, MOST_POINTS[d - 1], mirrored)

    def _on_grid(self) -> Array:
        """Return the potential at the points; if it is rough, its mean about each."""
        parts = (32, 3, 1)[len(self.axes) - 1] if self.is_rough else 1
        ceiling, total = self._depths.max() + CEILING * self.quantum, np.zeros(())
        for shifts in product((np.arange(parts) + 0.5) / parts - 0.5, repeat=len(self.axes)):
            lines = (
                axis.points + shift * axis.lengths for axis, shift in zip(self.axes, shifts, strict=True)
            )
            total = total + np.minimum(self.potential(np.array(np.meshgrid(*lines, indexing="ij"))), ceiling)
        return total / parts ** len(self.axes)

    def _solve(self, parities: tuple[int, ...], count: int) -> Iterator[tuple[float, Array, tuple[int, ...]]]:
        """Yield the energy, heights and parities of the lowest levels that have these parities."""
        bases = [axis.sectors(parity) for axis, parity in zip(self.axes, parities, strict=True)]
        kinetic = [
            b.T @ a.kinetic(m) @ b for a, b, m in zip(self.axes, bases, self.potential.masses, strict=True)
        ]
        values = self._values[tuple(slice(len(matrix)) for matrix in kinetic)]
        energies, states = _lowest(kinetic, values, min(count, values.size // 6), self.quantum)
        for energy, heights in zip(energies.tolist(), along_axes(bases, states), strict=True):
            yield energy, heights * np.sign(heights.flat[np.abs(heights).argmax()]), parities

    def _cells(self) -> Array:
        """Return the number of the well to which each point belongs.

        A well is a connected region that a level holds and is classically allowed in, and no lower one was.
        """
        from scipy import ndimage

        seeds = np.zeros(self._values.shape, dtype=np.intp)
        for level in self.levels:
            regions, count = ndimage.label(self._values < level.energy, np.ones((3,) * seeds.ndim))
            weights = np.bincount(regions.ravel(), level.heights.ravel() ** 2, count + 1)
            for region in np.flatnonzero(weights[1:] > 0.05) + 1:
                if not seeds[regions == region].any():
                    seeds[regions == region] = seeds.max() + 1
        if seeds.max() < 2:
            return 0 * seeds
        nearest = ndimage.distance_transform_edt(seeds == 0, return_distances=False, return_indices=True)
        return seeds[tuple(nearest)] - 1

    def _localised(self) -> list[list[Level]]:
        """Part the levels by the well that they lie in, and then diagonalise H within each well."""
        kept = [int(np.array_equal(self.cells, np.flip(self.cells, axis))) for axis in range(self.cells.ndim)]
        wells, rank = [list[Level]() for _ in range(self.cells.max() + 1)], len(self.levels)
        for parities in dict.fromkeys(tuple(np.multiply(kept, own.parities).tolist()) for own in self.levels):
            alike = [own for own in self.levels if np.array_equal(np.multiply(kept, own.parities), parities)]
            heights, energies = (
                np.array([own.heights.ravel() for own in alike]),
                [own.energy for own in alike],
            )
            sums = np.linalg.eigh(heights * self.cells.ravel() @ heights.T)[1]
            homes = np.array([np.bincount(self.cells.ravel(), own**2).argmax() for own in sums.T @ heights])
            for well in np.unique(homes):
                own = sums[:, homes == well]
                local, states = np.linalg.eigh(own.T * energies @ own)
                for energy, orbital in zip(local.tolist(), (own @ states).T @ heights, strict=True):
                    orbital *= np.sign(orbital[np.abs(orbital).argmax()])
                    wells[well].append(Level(energy, orbital.reshape(self.cells.shape), parities, rank))
                    rank += 1
        return [sorted(own, key=lambda level: level.energy) for own in wells if own]


def along_axes(matrices: Sequence[Array], stack: Array) -> Array:
    """Apply one matrix along each axis of every array in a stack."""
    for matrix in matrices:  # each moves the first axis to the end
        stack = np.tensordot(stack, matrix, (1, 1))
    return stack


def _lowest(kinetic: Sequence[Array], values: Array, count: int, quantum: float) -> tuple[Array, Array]:
    """Return the lowest energies of kinetic matrices plus a potential, and a stack of their states."""
    from scipy.linalg import eigh
    from scipy.sparse.linalg import lobpcg

    def applied(stack: Array) -> Array:
        parts = (np.moveaxis(np.tensordot(stack, t, (a, 1)), -1, a) for a, t in enumerate(kinetic, 1))
        return sum(parts, (values - values.min()) * stack)

    def on_columns(operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda columns: operator(columns.T.reshape(-1, *values.shape)).reshape(-1, values.size).T

    if values.size <= LARGEST_DENSE:
        energies, states = eigh(on_columns(applied)(np.eye(values.size)), subset_by_index=(0, count - 1))
    else:
        levels, waves = zip(*map(np.linalg.eigh, kinetic), strict=True)
        shift = 3 * quantum
        denominators, damping = (
            reduce(np.add.outer, levels) + shift,
            (1 + (values - values.min()) / (2 * shift)) ** -0.5,
        )

        def preconditioned(stack: Array) -> Array:
            return damping * along_axes(
                waves, along_axes([w.T for w in waves], damping * stack) / denominators
            )

        # Noise has a part in every level, however far its well lies from the others.
        noise = np.random.default_rng(31).normal(size=(count + 1, *values.shape)) * damping**8
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the highest need not converge
            energies, states = lobpcg(
                on_columns(applied),
                preconditioned(noise).reshape(count + 1, -1).T,
                M=on_columns(preconditioned),
                tol=1e-4 * quantum,
                maxiter=ITERATIONS,
                largest=False,
            )
    order = np.argsort(energies)[:count]
    return energies[order] + values.min(), states.T[order].reshape(-1, *values.shape)


def _determinantal(heights: Array, count: int, random: np.random.Generator) -> Array:
    """Draw (orbitals, count) places from the square of a determinant, one particle after another."""
    density = (heights**2).sum(axis=0)
    pool = random.choice(len(density), 512, p=density / density.sum())
    rows = heights[:, pool] / np.sqrt(density[pool])
    left, places = np.tile(np.linalg.qr(rows.T)[0], (count, 1, 1)), []
    for _ in heights:
        odds = np.cumsum((left**2).sum(axis=2), axis=1)
        places.append(place := (odds[:, :-1] < random.random((count, 1)) * odds[:, -1:]).sum(axis=1))
        taken = left[np.arange(count), place]
        left -= (left @ taken[..., None]) * (taken / (taken**2).sum(axis=1, keepdims=True))[:, None]
    return pool[np.array(places)]


def _is_mirror(potential: OneBody, floors: Floors, axis: int) -> bool:
    """Return whether reversing an axis leaves the potential as it is, in and around every well."""
    normals = np.random.default_rng(30).normal(size=(potential.dimensions, 16, 1))
    points = (floors.points[:, None] + 2 * floors.widths[:, None] * normals).reshape(len(normals), -1)
    values, signs = potential(points), 1 - 2 * np.eye(len(points))[:, [axis]]
    return np.allclose(potential(points * signs), values, rtol=1e-9, atol=1e-9 * np.median(np.abs(values)))

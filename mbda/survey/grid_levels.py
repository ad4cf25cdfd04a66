"""The levels of any one-body potential, from a grid that covers all its wells."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.model.one_body import OneBody
from mbda.survey.cubics import Knots, sharpened
from mbda.survey.grid import Axis
from mbda.survey.levels import RIM, Level, Needs, Spectrum, by_well, localised, wells_in
from mbda.survey.wells import Floors, points_around

SPACING, MOST_POINTS = (0.12, 0.55, 0.7), (700, 160, 160)  # along an axis, in one to three dimensions
MOST_IN_ALL = 300_000  # points
UNBOUND = 1e-3  # the share at the rim of a level of the continuum, at least
KNOTS = (2, 8, 8)  # of a spline, to a spacing
LARGEST_DENSE, ITERATIONS = 700, 60  # of an eigenproblem


class GridSpectrum(Spectrum):
    """The heights of its levels are on the product of its `axes`."""

    def __init__(self, potential: OneBody, floors: Floors, needs: Needs) -> None:
        super().__init__(potential, floors, needs)
        d, count, self._is_rough = potential.dimensions, needs.filled, bool(needs.breaks.size)
        self._mirrors = [_is_mirror(potential, floors, axis) for axis in range(d)]
        self.mirrors = [own and not potential.is_moved for own in self._mirrors]
        spacing = SPACING[d - 1] / (1 + (count - 1) / (4 * d)) ** 0.5 / (1 + self._is_rough)
        self.axes = [self._axis(axis, spacing) for axis in range(d)]
        is_cut = any(axis.size >= MOST_POINTS[d - 1] for axis in self.axes)
        if (excess := (math.prod(axis.size for axis in self.axes) / MOST_IN_ALL) ** (1 / d)) > 1:
            self.axes = [self._axis(axis, excess * spacing) for axis in range(d)]
        self.is_blurred = self._is_rough or is_cut or excess > 1.3
        self._values = self._on_grid()

        rim = min(self._values.take([0, -1], axis).min() for axis in range(d))
        blocks = list(product(*((1, -1) if is_mirror else (0,) for is_mirror in self._mirrors)))
        each = max(math.ceil(self._wanted / len(blocks)) + 1, count)
        found = sorted(
            (own for parities in blocks for own in self._solve(parities, each)), key=lambda own: own[0]
        )
        # Along a channel the continuum begins above the rim, by the zero-point energy across it.
        bound = [own for own in found if own[0] < rim or self.share_at_rim(Level(*own, 0)) < UNBOUND]
        self.levels = [Level(*own, rank) for rank, own in enumerate(bound)]
        self._wells = wells_in(self._values, [(level.energy, level.heights**2) for level in self.levels])
        self.local = by_well(self._localised()) if self._wells.any() else [self.levels]

    def knots(self, axis: int, heights: Array) -> Knots:
        """Return a spline through (points,) heights along an axis."""
        knots = self.axes[axis].knots(heights, KNOTS[len(self.axes) - 1])
        if not (self._is_rough and len(self.axes) == 1):
            return knots
        floor, mass = self.levels[0].energy - self.quantum, self.potential.masses[0]
        breaks = np.append(self._needs.breaks, -self._needs.breaks * self._mirrors[0])
        return sharpened(knots, breaks, lambda x: self._capped(x[None]) - floor, mass)

    def well_of(self, positions: Array) -> Array:
        each = zip(self.axes, self.potential.from_frame(positions), strict=True)
        return self._wells[tuple(np.searchsorted(axis.points[:-1], own) for axis, own in each)]

    def share_at_rim(self, level: Level) -> float:
        inner = (
            np.abs(axis.points - axis.points[[0, -1]].mean()) < (0.5 - RIM) * np.ptp(axis.points)
            for axis in self.axes
        )
        return float(1 - (level.heights[np.ix_(*inner)] ** 2).sum())

    def _positions(self, places: Array, random: np.random.Generator) -> Array:
        indices = zip(self.axes, np.unravel_index(places, self._values.shape), strict=True)
        return np.stack(
            [a.points[i] + a.lengths[i] * random.uniform(-0.5, 0.5, i.shape) for a, i in indices], 1
        )

    def _axis(self, axis: int, spacing: float) -> Axis:
        (points, widths, details), d = self.floors, self.potential.dimensions
        below, above = (self._reach(points, widths[axis], side * np.eye(d)[axis]) for side in (-1, 1))
        centres, sizes, mirrored = points[axis], details[axis], self._mirrors[axis]
        if mirrored:
            centres, sizes = np.append(centres, -centres), np.tile(sizes, 2)
            below = above = max(below, above)
        return Axis(centres, sizes, (-below, above), spacing, MOST_POINTS[d - 1], mirrored)

    def _on_grid(self) -> Array:
        """Return the potential at the points; if it is rough, its mean about each."""
        parts = (32, 3, 1)[len(self.axes) - 1] if self._is_rough else 1
        total = np.zeros(())
        for shifts in product((np.arange(parts) + 0.5) / parts - 0.5, repeat=len(self.axes)):
            lines = (
                axis.points + shift * axis.lengths for axis, shift in zip(self.axes, shifts, strict=True)
            )
            total = total + self._capped(np.array(np.meshgrid(*lines, indexing="ij")))
        return total / parts ** len(self.axes)

    def _solve(self, parities: tuple[int, ...], count: int) -> Iterator[tuple[float, Array, tuple[int, ...]]]:
        """Yield the energy, heights and parities of the lowest levels that have these parities."""
        bases = [axis.sectors(parity) for axis, parity in zip(self.axes, parities, strict=True)]
        kinetic = [
            b.T @ a.kinetic(m) @ b for a, b, m in zip(self.axes, bases, self.potential.masses, strict=True)
        ]
        values, floor = self._values[tuple(slice(len(matrix)) for matrix in kinetic)], self._depths.max()
        energies, states = _lowest(kinetic, values - floor, min(count, values.size // 6), self._softest)
        for energy, heights in zip((energies + floor).tolist(), along_axes(bases, states), strict=True):
            yield energy, heights * np.sign(heights.flat[np.abs(heights).argmax()]), parities

    def _localised(self) -> list[tuple[int, Level]]:
        """Return the levels that lie in single wells. They keep the parities that the wells allow."""
        wells, found = self._wells, list[tuple[int, Level]]()
        kept = [int(np.array_equal(wells, np.flip(wells, axis))) for axis in range(wells.ndim)]
        for parities in dict.fromkeys(tuple(np.multiply(kept, own.parities).tolist()) for own in self.levels):
            alike = [own for own in self.levels if np.array_equal(np.multiply(kept, own.parities), parities)]
            heights = np.array([own.heights.ravel() for own in alike])
            for well, energy, mixture in localised([own.energy for own in alike], heights, wells.ravel()):
                orbital = (mixture @ heights).reshape(wells.shape)
                found.append((well, Level(energy, orbital, parities, len(self.levels) + len(found))))
        return found


def along_axes(matrices: Sequence[Array], stack: Array) -> Array:
    """Apply one matrix along each axis of every array in a stack."""
    for matrix in matrices:  # each moves the first axis to the end
        stack = np.tensordot(stack, matrix, (1, 1))
    return stack


def _lowest(kinetic: Sequence[Array], values: Array, count: int, quantum: float) -> tuple[Array, Array]:
    """Return the lowest energies of kinetic matrices plus a potential, and a stack of their states.

    The potential is measured from the highest floor, and the `quantum` is that of the softest well.
    """
    from scipy.linalg import eigh
    from scipy.sparse.linalg import lobpcg

    def applied(stack: Array) -> Array:
        parts = (np.moveaxis(np.tensordot(stack, t, (a, 1)), -1, a) for a, t in enumerate(kinetic, 1))
        return sum(parts, values * stack)

    def on_columns(operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda columns: operator(columns.T.reshape(-1, *values.shape)).reshape(-1, values.size).T

    if values.size <= LARGEST_DENSE:
        energies, states = eigh(on_columns(applied)(np.eye(values.size)), subset_by_index=(0, count - 1))
    else:
        levels, waves = zip(*map(np.linalg.eigh, kinetic), strict=True)
        shift = 3 * quantum
        denominators, damping = (
            reduce(np.add.outer, levels) + shift,
            (1 + values.clip(0) / (2 * shift)) ** -0.5,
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
    return energies[order], states.T[order].reshape(-1, *values.shape)


def _is_mirror(potential: OneBody, floors: Floors, axis: int) -> bool:
    """Return whether reversing an axis leaves the potential as it is, in and around every well."""
    points = points_around(floors)
    values, signs = potential(points), 1 - 2 * np.eye(len(points))[:, [axis]]
    return np.allclose(potential(points * signs), values, rtol=1e-9, atol=1e-9 * np.median(np.abs(values)))

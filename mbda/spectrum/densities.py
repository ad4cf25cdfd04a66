"""Histograms of each level, and a supply of geometries, from the weighted points that projections give."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mbda.analysis.batches import batches_for, share_errors
from mbda.arrays import Array
from mbda.config.histograms import DEFAULT_BINS
from mbda.config.settings import AXES, Histogram
from mbda.estimators.axes import axes_of, grid_of, volumes_of
from mbda.estimators.histograms import cells_of, limits_around
from mbda.spectrum.descendants import Weighted
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.species import Species

MOST_BATCHES = 32  # of chains


def histograms_for(problem: SpectrumProblem) -> tuple[Histogram, ...]:
    """Return those that the config asks for, or else one in which a level's shells or nodes show."""
    if (asked := problem.settings.output.histograms) is not None:
        return asked
    frame, turning = problem.plain.frame, problem.conserved.turning
    first = "1" * (len(frame.particles) > 1)
    if problem.plain.survey.free_axes and first:
        axes: tuple[str, ...] = ("r12",)
    elif turning == frame.dimensions:
        axes = (f"r{first}",)
    else:
        axes = tuple(f"{x}{first}" for x in ("xz" if turning else AXES[: min(frame.dimensions, 2)]))
    return (Histogram("wave_function", axes, (DEFAULT_BINS[len(axes)],) * len(axes)),)


def scrambled(
    points: Array, problem: SpectrumProblem, species: Species, random: np.random.Generator
) -> Array:
    """Exchange like particles in (K, n) points, and turn them, at random.

    A real function with S_z = S then stands for the sum over spins, and for one L_z or a whole multiplet.
    """
    d, count, turning = (
        problem.plain.frame.dimensions,
        points.shape[1],
        problem.conserved.averaging(species)[0],
    )
    places = points.reshape(-1, d, count).copy()
    for kind in problem.conserved.kinds():
        order = random.random((len(kind), 1, count)).argsort(axis=0)
        places[kind] = np.take_along_axis(places[kind], order, 0)
    if turning:
        turns, triangles = np.linalg.qr(random.normal(size=(count, turning, turning)))
        turns *= np.sign(np.einsum("nii->ni", triangles))[:, None]
        places[:, :turning] = np.einsum("nab,pbn->pan", turns, places[:, :turning])
    return places.reshape(points.shape)


class Densities:
    """One histogram for each of a species' levels. Its rows are psi, its size and its square."""

    def __init__(self, problem: SpectrumProblem, histogram: Histogram, levels: int) -> None:
        self.histogram, self._dimensions, field = (
            histogram,
            problem.plain.frame.dimensions,
            problem.plain.hamiltonian.field,
        )
        self._axes = [list(map(field, own)) for own in axes_of(histogram, problem.plain)]
        self._limits, cells = np.zeros((levels, len(histogram.axes), 2)), math.prod(histogram.bins) + 1
        self._sums = np.zeros((levels, 3, batches_for(8 * levels * cells, MOST_BATCHES), cells))

    def add(self, weighted: Weighted, scrambled: Array) -> None:
        """Add a round's points, in the order of their chains. The square takes the `scrambled` ones."""
        both = [
            np.hstack([[axis(own) for axis in axes] for axes in self._axes])
            for own in (weighted.points, scrambled)
        ]
        (_, _, batches, cells), count, is_first = self._sums.shape, scrambled.shape[1], not self._sums.any()
        starts = np.tile(np.arange(count) * batches // count * cells, len(self._axes))
        for limits, sums, psi, squared in zip(
            self._limits, self._sums, weighted.psi, weighted.squared, strict=True
        ):
            weights = np.tile([psi, np.abs(psi), squared], len(self._axes))
            if is_first:
                cumulative = np.abs(weights[2]).cumsum()
                typical = np.searchsorted(cumulative, (np.arange(4096) + 0.5) / 4096 * cumulative[-1])
                limits[:] = self.histogram.range or limits_around(np.nan_to_num(both[1][:, typical]))
            plain, mixed = (starts + cells_of(own, limits, self.histogram.bins) for own in both)
            for total, places, row in zip(sums, (plain, plain, mixed), weights, strict=True):
                total += np.bincount(places, row, total.size).reshape(total.shape)

    def discount(self, factor: float) -> None:
        """Give less weight to all that has been added."""
        self._sums *= factor

    def tree(self, level: int) -> dict[str, Any] | None:
        """Return a level's histogram as stored."""
        limits, sums, bins = self._limits[level], self._sums[level], self.histogram.bins
        if not sums.any():
            return None
        norms, volumes = sums[[1, 1, 2]].sum(axis=2), volumes_of(self.histogram, limits, self._dimensions)
        signed, size, square = (sums.sum(axis=1)[:, :-1] / norms.sum(axis=1, keepdims=True)).reshape(
            3, *bins
        ) / volumes
        errors = [share_errors(sums[row], norms[row])[:-1].reshape(bins) / volumes for row in (0, 2)]
        return {
            **grid_of(self.histogram, limits, self._dimensions),
            **{"psi": signed, "psi_error": errors[0], "psi_squared": square, "psi_squared_error": errors[1]},
            **{"psi_sectors": size[None], "sector_names": ("all",)},
        }

    def checkpoint(self) -> dict[str, Array]:
        return {"limits": self._limits, "sums": self._sums}

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        self._limits, self._sums = np.array(checkpoint["limits"]), np.array(checkpoint["sums"])


def geometries(points: Array, problem: SpectrumProblem) -> Array:
    """Return (K, n) points as (n, particles, d) positions in the user's frame, about any free centre."""
    frame, free = problem.plain.frame, list[int](problem.plain.survey.free_axes)
    places, masses = (
        points.T.reshape(points.shape[1], -1, frame.dimensions).copy(),
        frame.cartesian_masses.reshape(-1, frame.dimensions),
    )
    places[..., free] -= ((places * masses).sum(axis=1, keepdims=True) / masses.sum(axis=0))[..., free]
    return frame.placement.outer(places).reshape(places.shape)


def joined(parts: Sequence[Weighted]) -> Weighted:
    return Weighted(*map(np.hstack, zip(*parts, strict=True)))

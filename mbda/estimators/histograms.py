"""Histograms of psi in each sector, of psi unfolded to the whole space, and of |psi|^2."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from mbda.analysis.batches import Batches, share_errors
from mbda.analysis.energy import EnergyAnalysis
from mbda.arrays import Array
from mbda.config.histograms import DEFAULT_BINS
from mbda.config.settings import AXES, Histogram
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.estimators.axes import axes_of, grid_of, volumes_of
from mbda.estimators.estimator import Estimator, Tree
from mbda.estimators.unfolding import Unfolding
from mbda.parallel.ranks import Ranks
from mbda.symmetry.flips import chi
from mbda.symmetry.image_group import SampledImage

POINTS_AT_ONCE = 4096  # of several images, so that few walkers do not make many calls
_DRAWING = 4


def default_histogram(walk: Walk) -> Histogram:
    """Return the first of the usual views in which psi does not cancel itself."""
    problem, letters = walk.problem, AXES[: walk.frame.dimensions]
    views: list[tuple[str, ...]]
    if walk.frame.many_fermions and not problem.survey.scales.free_axes:
        views = [tuple(f"{x}{walk.frame.many_fermions[0].start + 1}" for x in letters[:2])]
    elif len(walk.frame.particles) == 1:
        views = [tuple(letters[:2]), (letters[0], letters[-1]), tuple(letters[-2:]), tuple(letters)]
    elif problem.survey.scales.free_axes:
        views = [("r12",), *((f"{x}1 - {x}2",) for x in letters)]
    else:
        views = [(f"{x}1", f"{x}2") for x in ("r" + letters if len(letters) > 1 else letters)]
    labels = np.array(walk.labels)
    each = [Histogram("wave_function", view, (DEFAULT_BINS[len(view)],) * len(view)) for view in views]
    return next(
        (own for own in each if Unfolding(problem, *axes_of(own, problem)).multiplicity(labels).any()),
        each[0],
    )


def limits_around(values: Array) -> Array:
    """Return the (axes, 2) range that holds nearly all of (axes, n) values."""
    low, high = np.quantile(values, [0.002, 0.998], axis=1)
    margin = np.where(high > low, 0.15 * (high - low), 1)
    return np.stack([np.where(low >= 0, np.maximum(low - margin, 0), low - margin), high + margin], 1)


def cells_of(values: Array, limits: Array, bins: Sequence[int]) -> Array:
    """Return the (n,) flat cells of (axes, n) values. One past the last catches whatever falls outside."""
    cells, inside = np.zeros(values.shape[1]), np.ones(values.shape[1], dtype=bool)
    with np.errstate(invalid="ignore"):
        for value, (low, high), count in zip(values, limits, bins, strict=True):
            cell = np.floor((value - low) * (count / (high - low)))
            cells, inside = cells * count + cell, inside & (cell >= 0) & (cell < count)
    return np.where(inside, cells, math.prod(bins)).astype(np.intp)


class HistogramEstimator(Estimator):
    """The accumulator of one histogram. `ForwardWalk` fills its row of |psi|^2."""

    def __init__(self, histogram: Histogram, walk: Walk) -> None:
        self.histogram, self.walk = histogram, walk
        self.unfolding = Unfolding(walk.problem, *axes_of(histogram, walk.problem))
        self.limits = None if histogram.range is None else np.array(histogram.range)
        self._bins = math.prod(histogram.bins)
        # Rows: psi, |psi|^2, then each sector. The last column catches whatever falls outside the range.
        self.sums = np.zeros((2 + len(walk.sector_labels), self._bins + 1))
        self._batches = [
            Batches(self._bins + 2) for _ in range(1 + walk.forward_walking)
        ]  # with the norm last

    @classmethod
    def wanted_by(cls, simulation: Simulation, earlier: Sequence[Estimator]) -> Iterable[Estimator]:
        return histograms_of(simulation.population.walk)

    @property
    def cost(self) -> int:
        return 250 * self.walk.group.unfolding_cost(len(self.unfolding.active))

    def begin(self, population: Population) -> None:
        """Where the config gave no range, take one that holds nearly all of the cloud."""
        super().begin(population)
        self._batches = [Batches(self._bins + 2) for _ in self._batches]
        if self.histogram.range is None:
            points = self.walk.group.all_around(population.sample(4096).points)
            values = np.nan_to_num(np.hstack([values for _, values in self.unfolding.equivalents(points)]))
            self.limits = limits_around(values)

    def accumulate(self, slabs: Iterable[Slab], seed: int, leg: int) -> Array:
        sums = np.zeros(self.sums.shape)
        for slab in slabs:
            self._add(slab, sums, seed, leg)
        return sums

    def merge(self, sums: Array, scale: float, ranks: Ranks) -> None:
        sums = scale * ranks.total(sums)
        self.sums += sums
        self._batches[0].add(np.append(sums[0], sums[2:].sum()))

    def add_square(self, density: Array) -> None:
        """Add one cycle of forward walking."""
        self.sums[1] += density
        self._batches[1].add(np.append(density, density.sum()))

    def forget_square(self) -> None:
        self.sums[1], self._batches[1] = 0, Batches(self._bins + 2)

    def _add(self, slab: Slab, sums: Array, seed: int, leg: int) -> None:
        walk, positions, labels, amplitudes = self.walk, slab["position"], slab["label"][0], slab["amplitude"]
        on_images, multiplicity = walk.group.unfold(amplitudes, labels), self.unfolding.multiplicity(labels)

        @cache
        def sample() -> SampledImage:
            uniforms = slab.uniforms(walk.uniforms_to_sample, seed, _DRAWING, leg)
            return walk.sample_image(positions, on_images, uniforms)

        images = walk.group.unfolded(positions, on_images, sample)
        while some := list(islice(images, 1 + POINTS_AT_ONCE // len(slab))):
            points, weights = map(np.hstack, zip(*some, strict=True))
            counted = weights.reshape(len(some), -1) * multiplicity
            for flips, values in self.unfolding.equivalents(points):
                signed = counted * chi(labels, flips) if flips else counted
                np.add.at(sums[0], self._cells(values), signed.ravel())

        if walk.reads:  # a plain sum over the domain would cancel
            sums[2] += self.density_of(sample().points, sample().amplitudes * np.sign(sample().heights))
            return
        cells, order = self._cells(self.unfolding.values(positions)), np.argsort(walk.sector_labels)
        for shift, amplitude in zip(walk.group.shifts, amplitudes, strict=False):
            sector = order[np.searchsorted(walk.sector_labels[order], labels ^ shift)]
            np.add.at(sums[2:].reshape(-1), sector * sums.shape[1] + cells, amplitude)

    def density_of(self, points: Array, weights: Array) -> Array:
        """Return what (K, n) points of the whole space, with (n,) weights, add to the row of |psi|^2."""
        equivalents = self.unfolding.equivalents(points)
        return np.mean(
            [np.bincount(self._cells(values), weights, self._bins + 1) for _, values in equivalents], 0
        )

    def _cells(self, values: Array) -> Array:
        assert self.limits is not None
        return cells_of(values, self.limits, self.histogram.bins)

    def tree(self, psi_norm: float | None = None) -> dict[str, Any] | None:
        """Return the histogram as stored, in densities. By default psi integrates to 1 over the domain."""
        if self.limits is None or not self.sums.any():
            return None
        bins, sectors = self.histogram.bins, self.walk.group
        volumes = volumes_of(self.histogram, self.limits, self.walk.frame.dimensions)
        densities = self.sums[:, :-1].reshape(-1, *bins) / volumes
        errors = [
            share_errors(own.sums[:, :-2], own.sums[:, -1]).reshape(bins) / volumes for own in self._batches
        ]
        norm = 1.0 if psi_norm else self.sums[2:].sum()
        return {
            **grid_of(self.histogram, self.limits, self.walk.frame.dimensions),
            "psi": densities[0] / (psi_norm or norm),
            "psi_sectors": densities[2:] / norm,
            "sector_names": tuple(map(sectors.name, self.walk.sector_labels.tolist())),
            "psi_squared": densities[1] / self.sums[1].sum() if self.sums[1].any() else None,
            "psi_error": None if psi_norm else errors[0],
            "psi_squared_error": errors[-1] if self.sums[1].any() else None,
        }

    def stored(self, analysis: EnergyAnalysis | None) -> Tree:
        return {"histograms": {self.histogram.name: tree}} if (tree := self.tree()) else {}

    def checkpoint(self) -> Tree:
        batches = {str(row): own.checkpoint() for row, own in enumerate(self._batches)}
        return {
            "histograms": {
                self.histogram.name: {"limits": self.limits, "sums": self.sums, "batches": batches}
            }
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        own = checkpoint["histograms"][self.histogram.name]
        self.limits, self.sums = own.get("limits"), own["sums"]
        for row, batches in own.get("batches", {}).items():  # which formats 1 and 2 lack
            self._batches[int(row)].restore(batches)


def histograms_of(walk: Walk) -> list[HistogramEstimator]:
    """Return estimators for the histograms that the config asks for, or else for the default one."""
    asked = walk.problem.settings.output.histograms
    return [HistogramEstimator(own, walk) for own in ((default_histogram(walk),) if asked is None else asked)]

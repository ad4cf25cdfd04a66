"""Histograms of psi in each sector, of psi unfolded to the whole space, and of |psi|^2."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.reader import DEFAULT_BINS
from mbda.config.settings import AXES, Histogram
from mbda.dmc.population import Population
from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.estimators.unfolding import Unfolding
from mbda.symmetry.group import chi
from mbda.symmetry.permutations import shuffled

_DRAWING = 4


def default_histogram(walk: Walk) -> Histogram:
    """The first of the usual views in which psi does not cancel itself."""
    problem, letters = walk.problem, AXES[: walk.frame.dimensions]
    views: list[tuple[str, ...]]
    if walk.frame.many_fermions and not problem.scales.free_axes:
        views = [tuple(f"{x}{walk.frame.many_fermions[0].start + 1}" for x in letters[:2])]
    elif len(walk.frame.particles) == 1:
        views = [tuple(letters[:2]), (letters[0], letters[-1]), tuple(letters[-2:]), tuple(letters)]
    elif problem.scales.free_axes:
        views = [("r12",), *((f"{x}1 - {x}2",) for x in letters)]
    else:
        views = [(f"{x}1", f"{x}2") for x in ("r" + letters if len(letters) > 1 else letters)]
    labels = np.array(walk.labels)
    axes = next((view for view in views if Unfolding(problem, view, "").multiplicity(labels).any()), views[0])
    return Histogram("wave_function", axes, (DEFAULT_BINS[len(axes)],) * len(axes))


class Accumulator:
    def __init__(self, histogram: Histogram, walk: Walk) -> None:
        self.histogram, self.walk = histogram, walk
        self.unfolding = Unfolding(walk.problem, histogram.axes, "output.histograms")
        self.limits = None if histogram.range is None else np.array(histogram.range)
        self._bins = math.prod(histogram.bins)
        # Rows: psi, |psi|^2, then each sector. The last column catches whatever falls outside the range.
        self.sums = np.zeros((2 + len(walk.sector_labels), self._bins + 1))

    @property
    def cost(self) -> int:
        """Per walker, in the operations of `Walk.cost`."""
        count, active = self.walk.sectors.count, len(self.unfolding.active)
        return 250 * (count + 10 * active if self.walk.frame.permuted else 1 + count * active)

    def choose_range(self, population: Population) -> None:
        """Where the config gave none, take one that holds nearly all of the cloud."""
        if self.histogram.range is None:
            points = population.sample(4096).points
            if not self.walk.frame.permuted:
                points = self.walk.sectors.images_of(points).reshape(len(points), -1)
            values = np.nan_to_num(np.hstack([values for _, values in self.unfolding.equivalents(points)]))
            low, high = np.quantile(values, [0.002, 0.998], axis=1)
            margin = np.where(high > low, 0.15 * (high - low), 1)
            self.limits = np.stack(
                [np.where(low >= 0, np.maximum(low - margin, 0), low - margin), high + margin], 1
            )

    def psi_of(self, slabs: Iterable[Slab], seed: int, leg: int) -> Array:
        """What these walkers would add to `sums`."""
        sums = np.zeros(self.sums.shape)
        for slab in slabs:
            if self.walk.frame.permuted:
                self._add_drawn(
                    slab, sums, slab.uniforms(1 + len(self.walk.frame.particles), seed, _DRAWING, leg)
                )
            else:
                self._add_slab(slab, sums)
        return sums

    def _add_slab(self, slab: Slab, sums: Array) -> None:
        walk = self.walk
        positions, labels, amplitudes = slab["position"], slab["label"][0], slab["amplitude"]
        cells, order = self._cells(self.unfolding.values(positions)), np.argsort(walk.sector_labels)
        for shift, amplitude in zip(walk.sectors.shifts, amplitudes, strict=False):
            sector = order[np.searchsorted(walk.sector_labels[order], labels ^ shift)]
            np.add.at(sums[2:].reshape(-1), sector * sums.shape[1] + cells, amplitude)

        on_images = walk.sectors.unfold(amplitudes, labels) * self.unfolding.multiplicity(labels)
        for flips, weights in zip(walk.sectors.image_flips, on_images, strict=True):
            for symmetry, values in self.unfolding.equivalents(positions * walk.frame.signs(flips)):
                np.add.at(
                    sums[0], self._cells(values), weights * chi(labels, symmetry) if symmetry else weights
                )

    def _add_drawn(self, slab: Slab, sums: Array, uniforms: Array) -> None:
        """One image and one exchange of each walker, of too many to take them all."""
        walk, sectors, labels = self.walk, self.walk.sectors, slab["label"][0]
        drawn = walk.drawn(slab["position"], slab["amplitude"], uniforms[0])
        points, signs = shuffled(walk.frame, drawn.points, uniforms[1:])
        weights = drawn.amplitudes * signs * self.unfolding.multiplicity(labels)
        weights *= sectors.copies / len(sectors.symmetries)
        for symmetry, values in self.unfolding.equivalents(points):
            np.add.at(sums[0], self._cells(values), weights * chi(labels, symmetry))
        if walk.reads:
            sums[2] += self.density_of(points, drawn.amplitudes * np.sign(drawn.heights))
        else:
            np.add.at(sums[2], self._cells(self.unfolding.values(slab["position"])), slab["amplitude"][0])

    def density_of(self, points: Array, weights: Array) -> Array:
        """What weighted points of the whole space add to the row of |psi|^2."""
        equivalents = self.unfolding.equivalents(points)
        return np.mean(
            [np.bincount(self._cells(values), weights, self._bins + 1) for _, values in equivalents], 0
        )

    def _cells(self, values: Array) -> Array:
        assert self.limits is not None
        cells, inside = np.zeros(values.shape[1]), np.ones(values.shape[1], dtype=bool)
        with np.errstate(invalid="ignore"):
            for value, (low, high), count in zip(values, self.limits, self.histogram.bins, strict=True):
                cell = np.floor((value - low) * (count / (high - low)))
                cells, inside = cells * count + cell, inside & (cell >= 0) & (cell < count)
        return np.where(inside, cells, self._bins).astype(np.intp)

    def tree(self, psi_norm: float | None = None) -> dict[str, Any] | None:
        """The histogram as stored, in densities. By default psi integrates to 1 over the domain."""
        if self.limits is None or not self.sums.any():
            return None
        bins, sectors = self.histogram.bins, self.walk.sectors
        densities = self.sums[:, :-1].reshape(-1, *bins) / np.prod(np.diff(self.limits)[:, 0] / bins)
        norm = 1.0 if psi_norm else self.sums[2:].sum()
        return {
            "axes": self.histogram.axes,
            "edges": {
                str(i): np.linspace(self.limits[i, 0], self.limits[i, 1], count + 1)
                for i, count in enumerate(bins)
            },
            "psi": densities[0] / (psi_norm or norm),
            "psi_sectors": densities[2:] / norm,
            "sector_names": tuple(map(sectors.name, self.walk.sector_labels.tolist())),
            "psi_squared": densities[1] / self.sums[1].sum() if self.sums[1].any() else None,
        }

    def checkpoint(self) -> dict[str, Any]:
        return {"limits": self.limits, "sums": self.sums}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.limits, self.sums = checkpoint.get("limits"), checkpoint["sums"]

"""Histograms of each level's variational function, from the points at which projections start."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.reader import DEFAULT_BINS
from mbda.config.settings import AXES, Histogram
from mbda.estimators.histograms import cells_of, limits_around
from mbda.estimators.unfolding import Unfolding
from mbda.spectrum.problem import SpectrumProblem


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


class Densities:
    """One histogram for each of a species' levels. Its rows are f, its size and its square."""

    def __init__(self, problem: SpectrumProblem, histogram: Histogram, levels: int) -> None:
        self.histogram, self._axes = histogram, Unfolding(problem.plain, histogram.axes, "output.histograms")
        self._limits = np.zeros((levels, len(histogram.axes), 2))
        self._sums = np.zeros((levels, 3, math.prod(histogram.bins) + 1))

    def add(self, points: Array, values: Array, density: Array) -> None:
        """Add (K, n) points of an (n,) density, where the functions have (levels, n) values."""
        places, is_first = self._axes.values(points), not self._sums.any()
        for limits, sums, own in zip(self._limits, self._sums, values, strict=True):
            weights = np.array([own, np.abs(own), own**2]) / density
            if is_first:
                cumulative = weights[2].cumsum()
                typical = np.searchsorted(cumulative, (np.arange(4096) + 0.5) / 4096 * cumulative[-1])
                limits[:] = self.histogram.range or limits_around(np.nan_to_num(places[:, typical]))
            cells = cells_of(places, limits, self.histogram.bins)
            sums += [np.bincount(cells, row, sums.shape[1]) for row in weights]

    def tree(self, level: int) -> dict[str, Any] | None:
        """Return a level's histogram as stored."""
        limits, sums, bins = self._limits[level], self._sums[level], self.histogram.bins
        if not sums.any():
            return None
        densities = sums[:, :-1] / sums[[1, 1, 2]].sum(axis=1, keepdims=True)
        signed, size, square = densities.reshape(3, *bins) / np.prod(np.diff(limits)[:, 0] / bins)
        edges = {str(i): np.linspace(limits[i, 0], limits[i, 1], count + 1) for i, count in enumerate(bins)}
        sectors = {"psi_sectors": size[None], "sector_names": ("all",)}
        return {"axes": self.histogram.axes, "edges": edges, "psi": signed, "psi_squared": square, **sectors}

    def checkpoint(self) -> dict[str, Array]:
        return {"limits": self._limits, "sums": self._sums}

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        self._limits, self._sums = np.array(checkpoint["limits"]), np.array(checkpoint["sums"])

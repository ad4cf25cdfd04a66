"""What a histogram's axes mean, where it is summed over particles or pairs, and how it is normalised."""

import math
from itertools import product
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, Histogram
from mbda.formula.graph import Expr, substitute, total
from mbda.formula.parser import parse
from mbda.model.frame import length
from mbda.problem import Problem

KEY = "output.histograms"


def axes_of(histogram: Histogram, problem: Problem) -> list[list[Expr]]:
    """Return the axes in the frame's coordinates, for each term of the sum."""
    frame, parameters = problem.frame, problem.settings.parameters
    if not (histogram.density or histogram.pair):
        return [[frame.formula(text, parameters, KEY) for text in histogram.axes]]
    letters = AXES[: frame.dimensions]
    formulas = [parse(text, [*letters, "r", *parameters], KEY, frame.functions) for text in histogram.axes]
    each = (
        {"r": length(own), **dict(zip(letters, own, strict=True))} for own in _vectors(histogram, problem)
    )
    return [[substitute(formula, meanings) for formula in formulas] for meanings in each]


def volumes_of(histogram: Histogram, limits: Array, dimensions: int) -> Array:
    """Return what each bin's share is divided by. A density then adds up to its particles, or its pairs."""
    volumes = np.full(histogram.bins, np.prod(np.diff(limits)[:, 0] / histogram.bins))
    if not (histogram.density or histogram.pair):
        return volumes
    if histogram.axes == ("r",):  # it is one in space, averaged over all directions
        radii = np.linspace(limits[0, 0], limits[0, 1], histogram.bins[0] + 1).clip(0)
        shells = np.diff(radii**dimensions) * math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
        volumes = np.where(shells > 0, shells, np.inf)
    return volumes / len(histogram.density or {frozenset(own) for own in _pairs(histogram)})


def _pairs(histogram: Histogram) -> list[tuple[int, int]]:
    return [(i - 1, j - 1) for i, j in product(*histogram.pair or ((), ())) if i != j]


def _vectors(histogram: Histogram, problem: Problem) -> list[list[Expr]]:
    """Return each particle's place, from the centre of mass if that is free; or each pair's separation."""
    frame, d = problem.frame, problem.frame.dimensions
    places = np.array(frame.positions()).reshape(-1, d)
    if histogram.pair:
        return [list(places[i] - places[j]) for i, j in _pairs(histogram)]
    masses = frame.cartesian_masses.reshape(-1, d)
    for axis in problem.survey.free_axes:
        inner = (frame.expression(((k, 1.0),)) for k in frame.along(axis))
        centre = total(
            share * x for share, x in zip((masses / masses.sum(axis=0))[:, axis].tolist(), inner, strict=True)
        )
        places = places - np.array([share * centre for share in frame.placement.axes[:, axis].tolist()])
    return [list(places[number - 1]) for number in histogram.density or ()]


def grid_of(histogram: Histogram, limits: Array, dimensions: int) -> dict[str, Any]:
    """Return the entries that describe a stored histogram's bins."""
    edges = {
        str(i): np.linspace(limits[i, 0], limits[i, 1], count + 1) for i, count in enumerate(histogram.bins)
    }
    is_radial = (histogram.density or histogram.pair) and histogram.axes == ("r",)
    return {"axes": histogram.axes, "edges": edges, "dimensions": dimensions if is_radial else None}

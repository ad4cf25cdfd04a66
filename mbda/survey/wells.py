"""The minima of a one-body potential. They say where a grid must be fine, and the grid then says the rest."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.operations import OPAQUE
from mbda.model.one_body import OneBody
from mbda.survey.minima import descend

STARTS, ROUNDS = 192, 20  # of each of the two searches downhill
DISTINCT = 1.5  # standard deviations between two minima
WIDTHS = np.geomspace(1e-4, 1e3, 64)  # in the unit of length, that a Gaussian may have


class Floors(NamedTuple):
    """Distinct minima, the deepest first. A ring or a shell shows as many."""

    points: Array  # (d, n)
    widths: Array  # (d, n) standard deviations of the best Gaussian's square, along each axis alone


def find_floors(potential: OneBody, unit: float) -> Floors:
    """Search downhill from points on every scale. `unit` is a length within a few decades of the system's."""
    random, centres = np.random.default_rng(28), potential.centres
    reach, shape = unit * np.geomspace(0.03, 300, STARTS), (potential.dimensions, STARTS)
    starts = centres[:, random.integers(centres.shape[1], size=STARTS)] + reach * random.normal(size=shape)
    ends = descend(potential, starts, reach / 10, ROUNDS, random)[0]
    points, widths = _distinct(potential, np.hstack([centres, ends]), unit)
    if not widths.size:
        return Floors(points, widths)
    # Wells lie near other wells, so look again, evenly, over all the ground between and around these.
    middle, size = (points.max(axis=1) + points.min(axis=1))[:, None] / 2, np.median(widths)
    extent = np.ptp(points, axis=1).max() + np.linalg.norm(middle) + 12 * size
    starts = np.hstack([points, middle + extent * random.uniform(-1, 1, shape)])
    strides = np.append(widths.min(axis=0) / 10, np.full(STARTS, size))
    return _distinct(potential, descend(potential, starts, strides, 2 * ROUNDS, random)[0], unit)


def is_parabola(potential: OneBody, unit: float) -> bool:
    """Return whether the potential is a quadratic, or nothing, along lines on every scale."""
    start, step = np.random.default_rng(27).normal(size=(2, potential.dimensions, 1, 24))
    values = potential(unit * np.geomspace(0.03, 100, 24) * (start + step * np.arange(6)[:, None]))
    return bool((np.abs(np.diff(values, 3, axis=0)) <= 1e-10 * np.abs(values).max(axis=0)).all())


def _distinct(potential: OneBody, points: Array, unit: float) -> Floors:
    """Keep one of the (d, n) points in each place that holds a Gaussian, which grows while that gains."""
    points = points[:, np.argsort(potential(points), kind="stable")]
    points = points[:, (np.abs(potential(points)) < OPAQUE) & (np.abs(points).max(axis=0) < 1e4 * unit)]
    sizes, depths = unit * WIDTHS, potential(points)
    # (d, side, axis, size, n): three points of Gauss and Hermite, of which the middle one is the minimum.
    offsets = np.einsum("ka,s,w->ksaw", np.eye(len(points)), [-(3**0.5), 3**0.5], sizes)[..., None]
    rises = potential(points[:, None, None, None] + offsets) - depths
    kinetic = 1 / (8 * potential.masses[:, None, None] * sizes[:, None] ** 2)
    best = (np.diff(rises.sum(axis=0) / 6 + kinetic, axis=1) > 0).argmax(axis=1)
    # On a plain or a slope nothing stops it, or it meets lower ground first.
    falls = np.take_along_axis(np.minimum.accumulate((rises / kinetic).min(axis=0), axis=1), best[:, None], 1)
    widths, kept = sizes[best], list[int]()
    held = np.flatnonzero((best > 0).all(axis=0) & (falls > -2).all(axis=(0, 1)))
    for i in held[_is_closed(potential, points[:, held], widths[:, held].min(axis=0))]:
        if (np.linalg.norm((points[:, kept] - points[:, [i]]) / widths[:, kept], axis=0) > DISTINCT).all():
            kept.append(int(i))
    return Floors(points[:, kept], widths[:, kept])


def _is_closed(potential: OneBody, points: Array, sizes: Array) -> Array:
    """Return which of (d, n) points have rising ground on both sides along their softest direction.

    A straight channel that runs between the axes would else pass for a well.
    """
    axes = np.eye(len(points))[..., None] * sizes / 100
    corners = (
        a * b * potential(points[:, None, None] + a * axes[:, None] + b * axes[:, :, None])
        for a in (-1, 1)
        for b in (-1, 1)
    )
    softest = np.linalg.eigh(np.sum(list(corners), axis=0).T)[1][:, :, 0].T * sizes
    steps = np.outer([-1, 1], np.geomspace(0.5, 40, 14))[..., None]
    rises = (potential(points[:, None, None] + softest[:, None, None] * steps) - potential(points)) * sizes**2
    rises *= 8 * potential.masses.max()
    return ((rises > 0.1) & (np.minimum.accumulate(rises, axis=1) > -2)).any(axis=1).all(axis=0)

"""The minima of a one-body potential. They say where a grid must be fine, and the grid then says the rest."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.operations import OPAQUE
from mbda.model.one_body import OneBody
from mbda.survey.minima import descend

STARTS, ROUNDS = 192, 20  # of each of the two searches downhill
DISTINCT = 1.5  # standard deviations between two minima
FELT = 1e-6  # of the kinetic energy: a rise that is more than rounding
WIDTHS = np.geomspace(1e-4, 1e3, 96)  # in the unit of length, that a Gaussian may have


class Floors(NamedTuple):
    """Distinct minima, the deepest first. A ring or a shell shows as many."""

    points: Array  # (d, n)
    widths: Array  # (d, n) standard deviations of the best Gaussian's square, along each axis alone
    details: Array  # (d, n) the same, or less where the well is narrower than that Gaussian


def find_floors(potential: OneBody, unit: float) -> Floors:
    """Search downhill from points on every scale. `unit` is a length within a few decades of the system's."""
    random, centres = np.random.default_rng(28), potential.centres
    reach, shape = unit * np.geomspace(0.03, 300, STARTS), (potential.dimensions, STARTS)
    starts = centres[:, random.integers(centres.shape[1], size=STARTS)] + reach * random.normal(size=shape)
    ends = descend(potential, starts, reach / 10, ROUNDS, random)[0]
    features = np.hstack([centres, potential.features(starts[:, [STARTS // 4, STARTS // 2]])])
    features = np.tile(features, 3)  # for steps on every scale, as nothing says how narrow they are
    strides = unit * np.repeat([1e-4, 1e-2, 1], features.shape[1] // 3)
    floors = _distinct(
        potential, np.hstack([descend(potential, features, strides, 2 * ROUNDS, random)[0], ends]), unit
    )
    points, widths, details = floors
    if not widths.size:
        return floors
    # Wells lie near other wells, so look again, evenly, over all the ground between and around these.
    middle, size = (points.max(axis=1) + points.min(axis=1))[:, None] / 2, np.median(widths)
    extent = np.ptp(points, axis=1).max() + np.linalg.norm(middle) + 12 * size
    starts = np.hstack([points, middle + extent * random.uniform(-1, 1, shape)])
    strides = np.append(details.min(axis=0) / 10, np.full(STARTS, size))
    return _distinct(potential, descend(potential, starts, strides, 2 * ROUNDS, random)[0], unit)


def in_own_axes(potential: OneBody, floors: Floors, unit: float) -> tuple[OneBody, Floors]:
    """Return both along the axes of the deepest well, if the potential is a sum over those and no others.

    A grid then needs few points, and an orbital is one product.
    """
    if potential.dimensions == 1 or np.ptp(potential.masses) or _is_additive(potential, floors):
        return potential, floors
    axes = np.linalg.eigh(_hessians(potential, floors.points[:, :1], floors.details[:, :1].min(axis=0)))[1][0]
    turned = potential.moved(potential.origin, axes)
    if not _is_additive(turned, floors._replace(points=axes.T @ floors.points)):
        return potential, floors
    return (turned, found) if (found := find_floors(turned, unit)).points.size else (potential, floors)


def points_around(floors: Floors) -> Array:
    """Return (d, n) points in and around every well."""
    normals = np.random.default_rng(30).normal(size=(len(floors.points), 16, 1))
    return (floors.points[:, None] + 2 * floors.widths[:, None] * normals).reshape(len(normals), -1)


def _is_additive(potential: OneBody, floors: Floors) -> bool:
    points, first = points_around(floors), floors.points[:, :1]
    alone = (
        potential(np.where(own[:, None], points, first)) - potential(first) for own in np.eye(len(points)) > 0
    )
    whole = potential(points) - potential(first)
    return bool(np.abs(whole - sum(alone)).max() < 1e-3 * np.median(np.abs(whole)))


def is_parabola(potential: OneBody, unit: float) -> bool:
    """Return whether the potential is a quadratic, or nothing, along lines on every scale."""
    start, step = np.random.default_rng(27).normal(size=(2, potential.dimensions, 1, 24))
    values = potential(unit * np.geomspace(0.03, 100, 24) * (start + step * np.arange(6)[:, None]))
    return bool((np.abs(np.diff(values, 3, axis=0)) <= 1e-10 * np.abs(values).max(axis=0)).all())


def _distinct(potential: OneBody, points: Array, unit: float) -> Floors:
    """Keep one of the (d, n) points in each place that holds a Gaussian, which grows until V matches T."""
    points = points[:, np.argsort(potential(points), kind="stable")]
    points = points[:, (np.abs(potential(points)) < OPAQUE) & (np.abs(points).max(axis=0) < 1e4 * unit)]
    sizes, depths = unit * WIDTHS, potential(points)
    # (d, side, axis, size, n): three points of Gauss and Hermite, of which the middle one is the minimum.
    offsets = np.einsum("ka,s,w->ksaw", np.eye(len(points)), [-(3**0.5), 3**0.5], sizes)[..., None]
    rises = potential(points[:, None, None, None] + offsets) - depths
    kinetic = 1 / (8 * potential.masses[:, None, None] * sizes[:, None] ** 2)
    means = rises.sum(axis=0) / 6
    best = (means > kinetic).argmax(axis=1)
    # A well ends where it has fallen well short of the steepest parabola so far.
    curvatures = np.where(means > FELT * kinetic, means / sizes[:, None] ** 2, 0.0)
    ends = curvatures < np.maximum.accumulate(curvatures, axis=1) / 2
    details = sizes[np.where(ends.any(axis=1), np.minimum(ends.argmax(axis=1), best), best)]
    # On a plain or a slope nothing stops it, or it meets lower ground first.
    falls = np.take_along_axis(np.minimum.accumulate((rises / kinetic).min(axis=0), axis=1), best[:, None], 1)
    widths, kept = sizes[best], list[int]()
    held = np.flatnonzero((best > 0).all(axis=0) & (falls > -2).all(axis=(0, 1)))
    for i in held[_is_closed(potential, points[:, held], widths[:, held].min(axis=0))]:
        if (np.linalg.norm((points[:, kept] - points[:, [i]]) / widths[:, kept], axis=0) > DISTINCT).all():
            kept.append(int(i))
    return Floors(points[:, kept], widths[:, kept], details[:, kept])


def _is_closed(potential: OneBody, points: Array, sizes: Array) -> Array:
    """Return which of (d, n) points have rising ground on both sides along their softest direction.

    A straight channel that runs between the axes would else pass for a well.
    """
    softest = np.linalg.eigh(_hessians(potential, points, sizes))[1][:, :, 0].T * sizes
    steps = np.outer([-1, 1], np.geomspace(0.5, 40, 14))[..., None]
    rises = (potential(points[:, None, None] + softest[:, None, None] * steps) - potential(points)) * sizes**2
    rises *= 8 * potential.masses.max()
    return ((rises > 0.1) & (np.minimum.accumulate(rises, axis=1) > -2)).any(axis=1).all(axis=0)


def _hessians(potential: OneBody, points: Array, sizes: Array) -> Array:
    """Return the (n, d, d) second derivatives at (d, n) points, each up to a factor."""
    axes = np.eye(len(points))[..., None] * sizes / 300
    corners = (
        a * b * potential(points[:, None, None] + a * axes[:, None] + b * axes[:, :, None])
        for a in (-1, 1)
        for b in (-1, 1)
    )
    return np.sum(list(corners), axis=0).T

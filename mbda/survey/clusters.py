"""The lowest arrangements of several particles that keep their distance, by basin hopping."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field

SEARCHES, MOST_ISOMERS = 3, 4
MOST_WORK = 3e9  # operations
_CALL_OVERHEAD, _CALLS_PER_HOP = 1e5, 120


class Isomers(NamedTuple):
    """The lowest distinct minima of a cluster."""

    wells: Array  # (K, n), lowest first
    spacing: float  # between neighbours
    confirmed: bool  # whether independent searches agreed on the lowest


def neighbour_spacing(potential: Field, well: Array) -> float:
    """Return the distance between the closest particles in a (K,) `well`, or 0 if they do not repel."""
    frame = potential.frame
    positions = (frame.to_cartesian @ well).reshape(-1, frame.dimensions)
    pairs = sorted(
        combinations(range(len(positions)), 2), key=lambda p: np.ptp(positions[list(p)], axis=0).max()
    )
    i, j = pairs[0]
    spacing, squeezed = float(np.linalg.norm(positions[i] - positions[j])), positions.copy()
    squeezed[i] = positions[j] + 0.3 * (positions[i] - positions[j])
    before, after = potential(frame.from_cartesian @ np.stack([positions.ravel(), squeezed.ravel()], axis=1))
    return (
        spacing
        if after - before > 1e-4 * abs(before) + 1e-300 and spacing > 1e-5 * np.abs(positions).max()
        else 0.0
    )


def find_isomers(potential: Field, well: Array, spacing: float, free: bool) -> Isomers:
    """Search several times by basin hopping, near the (K,) `well` unless the cluster is `free`.

    Each search starts from a compact heap, which a walk downhill from a gas would not find.
    """
    from scipy.optimize import basinhopping

    frame, count = potential.frame, len(potential.frame.particles)
    around = (frame.to_cartesian @ well).reshape(count, -1)
    centre, radius = np.median(around, axis=0) * (not free), spacing * 0.6 * count ** (1 / frame.dimensions)
    depth, spread = potential(np.stack([well, well + 0.1 * spacing * np.cos(np.arange(frame.size) ** 2)], 1))
    unit = max(min(abs(spread - depth), abs(depth) or np.inf) / count, 1e-300)

    def energy(x: Array) -> tuple[float, Array]:
        value, slope = potential.value_and_slope(frame.from_cartesian @ x * spacing, 1e-6 * spacing)
        if not np.isfinite(value + slope.sum()):
            return 1e30, 0 * x
        return value / unit, frame.from_cartesian.T @ slope * spacing / unit

    found: list[tuple[float, Array]] = []
    lowest = []
    cost = _CALLS_PER_HOP * (_CALL_OVERHEAD + 10 * potential.price)
    hops = int(np.clip(MOST_WORK / SEARCHES / cost, 4, count**2 // 5 + 2))
    options: dict[str, Any] = {"jac": True, "method": "L-BFGS-B", "options": {"maxfun": 600, "ftol": 1e-8}}
    for search in range(SEARCHES):
        random = np.random.default_rng([14, search])
        hop = _Hop(random, frame.dimensions, radius / spacing * 1.5 if free else np.inf)
        heap = centre / spacing + _heap(random, count, frame.dimensions)
        result = basinhopping(
            energy, heap.ravel(), hops, 1.0, minimizer_kwargs=options, take_step=hop, seed=search,
            callback=lambda x, value, _: found.append((value, x * spacing)),
        )  # fmt: skip
        lowest.append(result.fun)

    found.sort(key=lambda minimum: minimum[0])
    values = np.array([value for value, _ in found])
    tolerance = 1e-2 + 1e-5 * abs(values[0])
    distinct = np.flatnonzero(np.append(True, np.diff(values) > tolerance))[:MOST_ISOMERS]
    wells = frame.from_cartesian @ np.array([found[index][1] for index in distinct]).T
    return Isomers(wells, spacing, sum(value < values[0] + tolerance for value in lowest) > 1)


def _heap(random: np.random.Generator, count: int, dimensions: int) -> Array:
    """Return (count, dimensions) centres of unit spheres, each put down snugly against the others."""
    positions = np.zeros((1, dimensions))
    while len(positions) < count:
        positions = np.vstack([positions, _snug_place(random, positions)])
    return positions


def _snug_place(random: np.random.Generator, positions: Array) -> Array:
    directions = random.normal(size=(300, positions.shape[1]))
    places = random.choice(positions, len(directions)) + directions / np.linalg.norm(
        directions, axis=1, keepdims=True
    )
    gaps = np.linalg.norm(places[:, None] - positions, axis=2)
    closeness = np.exp(-4 * (gaps - 1)).clip(max=1).sum(axis=1) + random.random(len(places))
    return places[np.argmax(np.where(gaps.min(axis=1) > 0.85, closeness, gaps.min(axis=1) - 1))]


class _Hop:
    """A move that shakes every particle, or takes the loneliest one to a snug place."""

    def __init__(self, random: np.random.Generator, dimensions: int, radius: float) -> None:
        self.random, self.dimensions, self.radius = random, dimensions, radius

    def __call__(self, x: Array) -> Array:
        positions, random = x.reshape(-1, self.dimensions).copy(), self.random
        gaps = np.linalg.norm(positions[:, None] - positions, axis=2)
        strays = np.flatnonzero(
            np.linalg.norm(positions - np.median(positions, axis=0), axis=1) > self.radius
        )
        if random.random() < 0.5 and not strays.size:
            return x + random.uniform(-0.4, 0.4, len(x))
        company = np.exp(-4 * (gaps - 1)).clip(max=1).sum(axis=1) + random.random(len(positions))
        moved = strays[: len(positions) - 1].tolist() or [int(np.argmin(company))]
        for index in list(moved):
            positions[index] = _snug_place(random, np.delete(positions, moved, axis=0))
            moved.remove(index)
        return positions.ravel()

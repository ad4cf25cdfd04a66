"""A walk downhill on the typed potential, to find its wells and any place where it has no bottom."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.region import Region

STARTS, TRIES, ROUNDS = 40, 10, 80
FAR = 1e7
MOST_WORK = 2e8  # operations

Heights = Callable[[Array], Array]


class Minima(NamedTuple):
    """The wells of a potential, and any place where it has no bottom."""

    wells: Array  # (K, n), lowest first
    hole: str = ""  # a direction in which the potential falls without limit
    pole: str = ""  # a place at which it does
    inside: Array | None = None  # a (K,) point in either


_known = WeakKeyDictionary[Hamiltonian, Minima]()


def minima_of(hamiltonian: Hamiltonian) -> Minima:
    """Return those of the typed potential, which are sought only once."""
    if hamiltonian not in _known:
        _known[hamiltonian] = explore(hamiltonian.typed, hamiltonian.region)
    return _known[hamiltonian]


def explore(potential: Field, region: Region) -> Minima:
    """Walk downhill from many points of the `region`, to find the wells and any hole or pole."""
    frame = potential.frame
    if potential.is_constant:
        return Minima(np.empty((frame.size, 0)))
    if region.centre is not None:
        return _settle(potential, region)
    # In the region's unit, with the energy of a light particle that is held to it.
    unit, quantum = region.unit, 1.0 if region.unit == 1 else 1 / (frame.masses.min() * region.unit**2)
    wells, hole, pole = _explore(lambda points: potential(points * unit) / quantum, frame, potential.price)
    if hole is not None:
        return Minima(wells * unit, hole=frame.describe(hole * unit), inside=hole * unit)
    if pole is not None:
        return Minima(wells * unit, pole=frame.describe((pole.round(3) + 0.0) * unit), inside=pole * unit)
    return Minima(wells * unit)


def _settle(potential: Field, region: Region) -> Minima:
    """Walk downhill from the centre, in strides too short to cross a barrier."""
    frame, random, count = potential.frame, np.random.default_rng(0), 4
    points = region.scatter(random, frame.size, np.full(count, region.unit / 10))
    strides, rounds = np.full(count, region.unit / 4), ROUNDS * (1 + frame.size // 6)
    points, halfway, strides = descend(potential, points, strides, rounds, random, region.unit / 2)
    points, depths, _ = descend(potential, points, strides, rounds // 4, random, region.unit / 2)
    quantum, best = 1 / (4 * frame.masses.min() * region.unit**2), int(depths.argmin())
    nudged = _heights(potential, points + 1e-5 * region.unit * random.normal(size=points.shape))
    with np.errstate(invalid="ignore"):
        if halfway[best] - depths[best] > 10 * quantum:
            return Minima(points[:, :0], hole=frame.describe(points[:, best]))
        if nudged[best] - depths[best] > 10 * quantum and nudged[best] < halfway.max() + abs(depths[best]):
            return Minima(points[:, :0], pole=frame.describe(points[:, best]))
    return Minima(points[:, [best]])


def _explore(potential: Heights, frame: Frame, cost: int) -> tuple[Array, Array | None, Array | None]:
    """Return the (K, n) wells, and a (K,) point in any hole and at any pole."""
    random = np.random.default_rng(0)
    reach = np.geomspace(0.03, 1000, STARTS)
    points = random.normal(size=(frame.size, STARTS)) * reach
    rounds = max(8, min(ROUNDS * (1 + frame.size // 6), int(MOST_WORK / (STARTS * TRIES * cost))))
    points, halfway, strides = descend(potential, points, reach / 2, rounds // 2, random)
    points, depths, strides = descend(potential, points, strides, rounds - rounds // 2, random)

    # A bounded potential levels off. One that is still plunging, far below where it began, is not.
    start = np.abs(_heights(potential, random.normal(size=(frame.size, 64))))
    typical = np.median(np.append(start[np.isfinite(start)], 1e-6))
    distances = np.abs(points).max(axis=0)
    plunging = (depths < -1e3 * typical) & (depths < 1.3 * np.minimum(halfway, 0)) | np.isneginf(depths)
    plunging |= (depths < -1e6 * typical) & _is_a_spike(potential, points, depths, random)
    # A gentle slope along a narrow valley is easier to see from far away.
    axes = np.hstack([frame.from_cartesian, -frame.from_cartesian])
    near, far = (_heights(potential, points[:, [np.argmin(depths)]] + axes * r) for r in (FAR, 100 * FAR))
    with np.errstate(invalid="ignore"):
        sloping = (near < depths.min()) & (far < 10 * np.minimum(near - depths.min(), 0) + depths.min())
    if (sloping := sloping & (far < -1e3 * typical)).any():
        return points[:, :0], points[:, np.argmin(depths)] + FAR * axes[:, np.argmax(sloping)], None

    usable = np.flatnonzero(np.isfinite(depths) & (distances < 1e4))
    wells = points[:, usable[np.argsort(depths[usable], kind="stable")]]
    if not plunging.any():
        return wells, None, None

    # So is a well that is merely deep, or far off. Going on for longer tells them apart.
    points, depths, _ = descend(potential, points[:, plunging], strides[plunging], 2 * rounds, random)
    distances = np.abs(points).max(axis=0)
    if (distances > FAR).any():
        return wells, points[:, np.argmax(distances)], None
    nudged = _heights(potential, points + 1e-10 * (1 + distances) * random.normal(size=points.shape))
    with np.errstate(invalid="ignore"):
        sharp = np.isneginf(depths) | (nudged - depths > 1e-5 * np.abs(depths)) & (nudged < 0)
    if sharp.any():
        return wells, None, points[:, np.argmin(np.where(sharp, distances, np.inf))]
    return np.hstack([points[:, np.argsort(depths, kind="stable")], wells]), None, None


def descend(
    potential: Heights,
    points: Array,
    strides: Array,
    rounds: int,
    random: np.random.Generator,
    longest: float = FAR,
) -> tuple[Array, Array, Array]:
    """Return the points, their depths and their strides, after some rounds of random tries."""
    size, count = points.shape
    depths, columns = _heights(potential, points), np.arange(count)
    for _ in range(rounds):
        lengths = strides * np.geomspace(0.1, 3, TRIES)[:, None] / np.sqrt(size)
        tries = points[:, None] + lengths * random.normal(size=(size, TRIES, count))
        heights = _heights(potential, tries)
        best = heights.argmin(axis=0)
        lower = heights[best, columns] < depths
        points = np.where(lower, tries[:, best, columns], points)
        depths = np.where(lower, heights[best, columns], depths)
        strides = np.where(lower, 1.5 * lengths[best, columns] * np.sqrt(size), strides / 2).clip(0, longest)
    return points, depths, strides


def _heights(potential: Heights, points: Array) -> Array:
    values = potential(points)
    return np.where(np.isnan(values), np.inf, values)


def _is_a_spike(potential: Heights, points: Array, depths: Array, random: np.random.Generator) -> Array:
    """Return whether each depth is gone a hair's breadth away, as when the walk has hit a pole."""
    return _heights(potential, points + 1e-5 * random.normal(size=points.shape)) > depths / 2

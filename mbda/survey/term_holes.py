"""Holes in a term of one coordinate, such as a fitted curve that turns over within its core.

Depth alone makes no hole. It must have no bottom, or lie behind an opaque core and be either a spike at zero
distance or out of all proportion to that core.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr
from mbda.formula.operations import OPAQUE, WALL
from mbda.model.basin import OPAQUE_ACTION, Barrier, Basin
from mbda.model.coordinate import Coordinate
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.splitting import S
from mbda.survey.rough import moved_to

DECADE = 400  # points
GRID = np.geomspace(1e-16, 1e16, 32 * DECADE)  # since a hole misleads any guess at the system's size
NUDGES = np.array([[0.7e-6], [1e-6], [1.3e-6]])  # relative, over which a smooth formula does not bend
NOISY = 1e-6  # the relative bend that is then taken for rounding
MOST_WELLS = 50  # beyond which a term is periodic
OUT_OF_PROPORTION = 1e3  # a hole's depth, over the height of its barrier
CORE = 2.0  # a barrier's height, over the energy that takes a pair apart


class Curve(NamedTuple):
    """A term on a grid. Its `values` are NaN where rounding has spoilt them, as `raw` ones are not."""

    places: Array
    raw: Array
    values: Array
    mass: float
    dimensions: int


class Side(NamedTuple):
    """A hole to one side of a well, by places among the grid's."""

    top: int
    inside: int
    barrier: Barrier


def shapes_of(hamiltonian: Hamiltonian) -> dict[Coordinate, Expr]:
    """Return all that acts in each coordinate that has a typed term."""
    charges = defaultdict[Coordinate, Expr](lambda: ZERO)
    for pair in hamiltonian.coulomb_pairs if hamiltonian.terms else ():
        charges[pair.coordinate] += hamiltonian.shape_of(pair)
    return {own: shape + charges[own] for own, shape in hamiltonian.terms.items()}


def cut_terms(hamiltonian: Hamiltonian) -> Basin:
    """Return the terms that have holes, each cut at the tops of its barriers."""
    alike, frame = defaultdict(list), hamiltonian.frame
    for own, shape in shapes_of(hamiltonian).items():
        alike[shape, own.mass(frame.cartesian_masses), len(own.forms)].append(own)
    cuts, barriers = dict[Coordinate, tuple[float, float]](), []
    with np.errstate(all="ignore"):
        for (shape, mass, dimensions), members in alike.items():
            curve = _curve(hamiltonian, shape, mass, dimensions)
            well, sides = next(_sound_wells(curve), (0, []))
            limits = [-np.inf, np.inf]
            for top, inside, barrier in sides:
                if np.isnan(curve.values[inside]) or _is_bare(hamiltonian, members[0], curve, top, inside):
                    limits[top > well] = float(curve.places[top])
                    where = f"{frame.name_of(members[0])} = {curve.places[inside]:.4g}"
                    barriers.append(barrier._replace(hole=where))
                    cuts |= dict.fromkeys(members, (limits[0], limits[1]))
    return Basin(cuts, None, tuple(barriers))


def _curve(hamiltonian: Hamiltonian, shape: Expr, mass: float, dimensions: int) -> Curve:
    def at(places: Array) -> Array:
        return (evaluate([shape], {**hamiltonian.exact.values, S.name: places})[0] + 0 * places).clip(
            -WALL, WALL
        )

    places = GRID if dimensions > 1 else np.concatenate([-GRID[::-1], GRID])
    values = raw = at(places)
    if len(_minima(raw, dimensions)) > 1 or np.fmin.reduce(raw) in raw[[0, -1]]:
        bends = np.abs(at(places * (1 + NUDGES)) + at(places * (1 - NUDGES)) - 2 * raw).max(axis=0)
        sizes = np.abs([np.roll(raw, shift) for shift in (-1, 0, 1)]).max(axis=0)
        values = np.where(bends > NOISY * sizes + 1e-9 / (mass * places**2), np.nan, raw)
    return Curve(places, raw, values, mass, dimensions)


def _minima(values: Array, dimensions: int) -> Array:
    """Return the places of the local minima. One at zero distance counts, and a flat one only once."""
    known = np.flatnonzero(np.append(True, ~(np.abs(np.diff(values)) <= 1e-13 * np.abs(values[1:]))))
    own = np.concatenate([[np.inf if dimensions > 1 else -np.inf], values[known], [-np.inf]])
    is_lowest = (own[1:-1] < own[:-2]) & (own[1:-1] < own[2:]) & (np.abs(own[1:-1]) < OPAQUE)
    return (known + np.append(known[1:], len(values)))[is_lowest] // 2


def _sound_wells(curve: Curve) -> Iterator[tuple[int, list[Side]]]:
    """Yield, the deepest first, each well that has holes beside it and nothing else that is lower."""
    wells = _minima(curve.values, curve.dimensions)
    for well in sorted(wells.tolist(), key=curve.values.item) if len(wells) <= MOST_WELLS else ():
        ways = np.arange(well, -1, -1), np.arange(well, len(curve.places))
        lower = [way for way in ways if (curve.raw[way] < curve.values[well] - _rounding(curve, well)).any()]
        sides = [side for way in lower if (side := _hole_along(curve, way))]
        if sides and len(sides) == len(lower):
            yield well, sides


def _rounding(curve: Curve, well: int) -> float:
    return 1e-12 * abs(curve.values[well])


def _hole_along(curve: Curve, way: Array) -> Side | None:
    """Return the hole on a way out of a well, or None if what lies lower there may be meant."""
    places, bottom = curve.places[way], curve.values[way[0]]
    heights, raw = curve.values[way] - bottom, curve.raw[way] - bottom
    entry = int(np.argmax(raw < -_rounding(curve, way[0])))
    sound = min(entry + 1, int(np.argmax(np.append(np.isnan(heights), True))))
    if sound < 3:
        return None
    barrier = Barrier("", np.abs(places[:sound] - places[0]) * curve.mass**0.5, heights[:sound])
    side = Side(int(way[heights[:sound].argmax()]), int(way[entry]), barrier)
    if not barrier.zero_point < barrier.height < OPAQUE:
        return None
    is_opaque = barrier.action() > OPAQUE_ACTION
    if np.isnan(heights[entry]) or side.top == way[entry - 1]:  # noise or a cliff, which no level may reach
        return side if is_opaque else None

    # With the kinetic energy that it takes to stay so near zero, which is all that a pole can hold.
    is_inward = curve.dimensions > 1 and way[-1] == 0
    levels = np.nan_to_num(raw + is_inward / (2 * curve.mass * places**2), nan=np.inf)
    depth = -levels.min() / barrier.height
    if levels[-1] == levels.min() and depth > OUT_OF_PROPORTION:
        return side if is_opaque or _keeps_falling(levels) else None
    apart = curve.raw[-1] - bottom
    is_repulsive_core = barrier.height > CORE * apart
    has_a_core = is_opaque and (not is_inward or is_repulsive_core or apart > barrier.height)
    top = curve.places[side.top]
    near, nearer, at_zero = np.interp([0.02 * top, 0.01 * top, 0], curve.places, curve.raw)
    is_a_spike = is_inward and 0 < (near - at_zero) < 2.5 * (nearer - at_zero)
    is_a_pole = at_zero - bottom < 1e3 * (near - bottom)  # which is meant if it binds no more than that
    least = float(is_a_pole) if is_a_spike else OUT_OF_PROPORTION
    if not (has_a_core and depth > least):
        return None
    is_within_a_spike = is_a_spike and places[levels.argmin()] < 0.01 * top
    may_be_meant = not is_within_a_spike or (is_a_pole and not is_repulsive_core)
    return side._replace(barrier=barrier._replace(may_be_meant=bool(may_be_meant)))


def _keeps_falling(levels: Array) -> bool:
    return bool(levels[-1] <= -OPAQUE or levels[-1] < 1.5 * levels[max(-len(levels), -DECADE)])


def _is_bare(hamiltonian: Hamiltonian, own: Coordinate, curve: Curve, top: int, inside: int) -> bool:
    """Return whether the whole potential falls with a term, rather than being held up by the rest."""
    frame, beyond = hamiltonian.frame, slice(inside, None, 1 if inside > top else -1)
    deep = np.arange(len(curve.places))[beyond]
    deep = deep[np.nan_to_num(curve.values[beyond][: 2 * DECADE], nan=np.inf).argmin()]
    direction = np.full((len(own.forms), 1), len(own.forms) ** -0.5)
    generic = abs(curve.places[top]) * np.random.default_rng(61).normal(size=(frame.size, 16))
    high, low = (
        hamiltonian.exact(
            frame.from_cartesian @ moved_to(own, generic, curve.places[k] * direction, frame.cartesian_masses)
        )
        for k in (top, deep)
    )
    return bool(np.mean(low - high < (curve.values[deep] - curve.values[top]) / 2) > 0.25)

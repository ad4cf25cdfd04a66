"""Telling the well of a fitted potential from its holes, and keeping to the well.

A hole in a term of one coordinate is filled to the top of its barrier. Any other is left as it is, and then
all searches stay near the well.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.operations import OPAQUE, WALL
from mbda.model.basin import OPAQUE_ACTION, WHOLE, Barrier, Basin
from mbda.model.coordinate import Coordinate
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.region import around
from mbda.model.splitting import S
from mbda.survey.minima import MOST_WORK, ROUNDS, STARTS, TRIES, descend, explore, minima_of
from mbda.survey.rough import moved_to
from mbda.survey.term_holes import OUT_OF_PROPORTION, cut_terms, shapes_of

TIGHT = 0.25  # of the system's unit: the size of a Coulomb pair that no force field means to have
SUSPECT = 300.0  # spreads of the potential, by which its lowest place lies below the usual ones
MOST_WELLS, MOST_HOLES = 4, 4  # that are tried
PATH = np.linspace(0, 1, 48)
TURNS = 30  # of the search for the easiest way into a hole


def without_holes(hamiltonian: Hamiltonian, rebuilt: Callable[[Basin], Hamiltonian]) -> Hamiltonian:
    """Return the Hamiltonian as it is `rebuilt` within its well's basin, if it has a well and holes."""
    is_kept = hamiltonian.system.holes == "keep"
    if is_kept or hamiltonian.typed.is_constant or hamiltonian.region.centre is not None:
        return hamiltonian
    basin = cut_terms(hamiltonian)
    hamiltonian = rebuilt(basin) if basin.cuts else hamiltonian
    with np.errstate(all="ignore"):
        local = _about_a_well(hamiltonian)
    if local.centre is None:
        return hamiltonian
    return rebuilt(Basin(basin.cuts, local.centre, basin.barriers + local.barriers))


def _about_a_well(hamiltonian: Hamiltonian) -> Basin:
    minima, poles, frame = minima_of(hamiltonian), _attractions(hamiltonian), hamiltonian.frame
    if any(size > TIGHT * max(hamiltonian.region.unit, 1.0) for size, _ in poles.values()):
        return WHOLE
    deepest = minima.wells[:, :1] if minima.inside is None else minima.inside[:, None]
    if not (poles or minima.inside is not None or _is_suspect(hamiltonian, deepest)):
        return WHOLE
    # A hole may have set the unit.
    for well in (own for unit in sorted({hamiltonian.region.unit, 1.0}) for own in _wells(hamiltonian, unit)):
        bottom, inner = float(hamiltonian.exact(well)[0]), frame.to_cartesian @ well
        feet = [
            frame.from_cartesian @ moved_to(own, inner, 1e-6 * own.vector(inner), frame.cartesian_masses)
            for own in poles
        ]
        barrier = _easiest_way(hamiltonian.exact, well, np.hstack([*feet, deepest]))
        if not (barrier and barrier.zero_point < barrier.height):
            continue
        if poles:
            depth = max(binding for _, binding in poles.values())
        else:
            depth = bottom - float(hamiltonian.exact(deepest)[0])
        is_a_spike = poles or minima.pole or _has_a_collision(hamiltonian, deepest, well)
        is_deep = depth > barrier.height * (1 if is_a_spike else OUT_OF_PROPORTION)
        if (minima.hole and not poles) or (is_deep and barrier.action() > OPAQUE_ACTION):
            return Basin({}, inner[:, 0], (barrier._replace(may_be_meant=not (is_a_spike or minima.hole)),))
    return WHOLE


def _attractions(hamiltonian: Hamiltonian) -> dict[Coordinate, tuple[float, float]]:
    """Return the size and the binding energy of each pair that attracts at least as 1 / r does."""
    shapes = {own.coordinate: hamiltonian.shape_of(own) for own in hamiltonian.attractions}
    shapes |= {own: shape for own, shape in shapes_of(hamiltonian).items() if own.radial}
    near = hamiltonian.region.unit * np.array([1e-9, 1e-7])
    known = {**hamiltonian.exact.values, S.name: near}
    charges = {shape: evaluate([shape], known)[0] * near for shape in set(shapes.values())}
    found = {}
    for own, shape in shapes.items():
        (inner, outer), mass = (
            charges[shape].clip(-OPAQUE, OPAQUE),
            own.mass(hamiltonian.frame.cartesian_masses),
        )
        if inner < 0.5 * outer < 0:
            found[own] = -1 / (mass * inner), mass * inner**2 / 2
    return found


def _is_suspect(hamiltonian: Hamiltonian, deepest: Array) -> bool:
    frame, region = hamiltonian.frame, hamiltonian.region
    points = region.scatter(
        np.random.default_rng(62), frame.size, max(region.unit, 1) * np.geomspace(1, 10, 64)
    )
    low, middle, high = np.quantile(np.nan_to_num(hamiltonian.typed(points), nan=WALL), [0.25, 0.5, 0.75])
    return bool(deepest.size and middle - hamiltonian.typed(deepest)[0] > SUSPECT * (high - low))


def _wells(hamiltonian: Hamiltonian, unit: float) -> Iterator[Array]:
    """Yield (K, 1) minima that lie in no hole: that of the start, or else the lowest few that are found."""
    frame, potential = hamiltonian.frame, hamiltonian.exact
    if hamiltonian.start is not None:
        starts = hamiltonian.start
    else:
        random, reach = np.random.default_rng(63), unit * np.geomspace(0.03, 10, STARTS)
        points = random.normal(size=(frame.size, STARTS)) * reach
        rounds = max(
            8, min(ROUNDS * (1 + frame.size // 3), int(MOST_WORK / (STARTS * TRIES * potential.price)))
        )
        points, before, strides = descend(potential, points, reach / 30, rounds, random, unit / 10)
        points, depths, _ = descend(potential, points, strides, rounds // 4, random, unit / 10)
        # In a well a step to the side costs about its square, where in a hole it costs more or even gains.
        nudge = 1e-3 * unit * random.normal(size=points.shape)
        rises = [potential(points + own) + potential(points - own) - 2 * depths for own in (nudge, 4 * nudge)]
        is_smooth = (rises[0] > 0) & (rises[1] > 12 * rises[0]) & (before - depths < 1e2 * rises[1])
        order = np.flatnonzero(is_smooth)[depths[is_smooth].argsort(kind="stable")]
        is_new = np.diff(depths[order], prepend=-np.inf) > 1e2 * rises[1][order]
        starts = points[:, order[is_new][:MOST_WELLS]]
    for start in starts.T:
        if (wells := explore(potential, around(potential, start[:, None])).wells).size:
            yield wells[:, :1]


def _has_a_collision(hamiltonian: Hamiltonian, deepest: Array, well: Array) -> bool:
    """Return whether two particles all but meet at the deepest place, as in the well they do not."""
    frame = hamiltonian.frame
    there, here = ((frame.to_cartesian @ own).reshape(-1, frame.dimensions) for own in (deepest, well))
    return any(
        np.linalg.norm(there[i] - there[j]) < 0.02 * np.linalg.norm(here[i] - here[j])
        for i, j in combinations(range(len(here)), 2)
    )


def _easiest_way(potential: Field, well: Array, targets: Array) -> Barrier | None:
    """Return the straight path of least action to below a (K, 1) well, starting from (K, n) `targets`."""
    bottom, roots = float(potential(well)[0]), np.sqrt(potential.frame.masses)

    def heights_along(ends: Array, shares: Array) -> tuple[Array, Array]:
        """Return (..., shares) heights towards (K, ...) offsets, and how many lie before the hole."""
        points = (ends[..., None] * shares).T + well[:, 0]
        heights = np.nan_to_num(potential(points.T) - bottom, nan=WALL).clip(-WALL, WALL)
        has_crossed = np.maximum.accumulate(heights, axis=-1) > 0
        return heights, np.argmax(
            (heights < -1e-2 * np.maximum.accumulate(heights, axis=-1)) & has_crossed, -1
        )

    def actions(ends: Array) -> Array:
        heights, entries = heights_along(ends, PATH)
        momenta = np.sqrt(heights.clip(0)) * (np.arange(len(PATH)) < entries[..., None])
        return np.where(entries, momenta.sum(axis=-1) * np.linalg.norm(ends.T * roots, axis=-1).T, np.inf)

    shares = np.unique([np.geomspace(1e-9, 1, 300), 1 - np.geomspace(1e-6, 0.9, 300)])
    entries = heights_along(targets - well, shares)[1]
    ends = ((targets - well) * np.minimum(1.2 * shares[entries], 1))[:, entries > 0]
    if not ends.size:
        return None
    ends = ends[:, actions(ends).argsort(kind="stable")[:MOST_HOLES]]
    ends, found, _ = descend(
        actions, ends, np.linalg.norm(ends, axis=0) / 10, TURNS, np.random.default_rng(64)
    )
    end, shares = ends[:, [found.argmin()]], np.linspace(0, 1, 1000)
    (heights,), (entry,) = heights_along(end, shares)
    where = potential.frame.describe((well + end * shares[entry])[:, 0])
    lengths = shares[: entry + 1] * np.linalg.norm(end[:, 0] * roots)
    return Barrier(where, lengths, heights[: entry + 1]) if entry else None

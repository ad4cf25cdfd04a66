"""The pair action: the weight with which a step keeps the exact two-body state, at any time step.

With D a free step and phi that state, it is the positive h for which h D (h phi) = exp(-dt e) phi. The walk
takes -2 log(h) / dt in the place of the term. Away from the term's rough places that is the term itself.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.action.two_body import TwoBodyProblem, TwoBodyState
from mbda.arrays import Array
from mbda.formula.operations import OPAQUE, WALL
from mbda.formula.table import Table, tabulate
from mbda.model.coordinate import Coordinate
from mbda.model.profile import Interval, Profile

# In the length of a step:
CLOSE, FADED, SOLVED, KNOWN = 9, 14, 16, 26  # from a rough place: h in full; in part; solved for; read
GRID, KERNEL = 1 / 8, 9
SWEEPS = 40
DEAD = 1400.0  # dt V at which a weight is nothing, even over half a step


class RoughTerm(NamedTuple):
    """Terms with structure at or below the step, which share one two-body problem."""

    members: list[Coordinate]
    two_body: TwoBodyProblem
    places: tuple[float, ...]
    has_pair_action: bool  # under the action "auto"
    bare: Profile  # the part that nothing else takes care of, if it has no pair action


class PairAction(NamedTuple):
    """The effective potential that stands in for a rough term at one time step."""

    potential: Table  # -2 log(h) / dt, as a function of the term's coordinate
    unevenness: float  # the log of the factor by which a step can raise the mean square of the weights


def windows_around(places: Array, margin: float, folded: bool) -> list[Interval]:
    """Return the disjoint intervals that cover all within `margin` of the sorted `places`."""
    breaks = np.flatnonzero(np.diff(places) > 2 * margin)
    starts, ends = places[np.append(0, breaks + 1)] - margin, places[np.append(breaks, -1)] + margin
    return list(zip((np.maximum(starts, 0) if folded else starts).tolist(), ends.tolist(), strict=True))


def two_body_state(problem: TwoBodyProblem, places: Array, time_step: float) -> TwoBodyState:
    """Solve a two-body problem on a mesh that is fine around its rough `places`."""
    margin = KNOWN * (time_step / problem.profile.mass) ** 0.5
    return problem.solve(
        problem.mesh(windows_around(places, margin, problem.profile.folded), time_step), time_step
    )


@lru_cache(maxsize=32)
def pair_action(problem: TwoBodyProblem, rough_places: tuple[float, ...], time_step: float) -> PairAction:
    """Solve for the pair action of a two-body problem at one time step, and tabulate it."""
    profile, places = problem.profile, np.array(rough_places)
    stride = (time_step / profile.mass) ** 0.5
    state = two_body_state(problem, places, time_step)
    nodes = state.nodes
    distance = _distance_to(places, nodes) / stride
    solved, unevenness = np.full(len(nodes), -DEAD / 2), 0.0

    # The surroundings only shape phi. Dividing by the weight that they would get leaves that of the term.
    bare = problem.solve(nodes, time_step, with_term=False) if problem.curvature else None
    for low, high in windows_around(places, KNOWN * stride, profile.folded):
        own = slice(np.searchsorted(nodes, low), np.searchsorted(nodes, high, side="right"))
        diffuse = _free_step(nodes[own], state.volumes[own], stride, problem)
        free = distance[own] < SOLVED
        solved[own] = _log_weight(state, own, free, diffuse, problem.potential(nodes[own]), time_step)
        unevenness = max(unevenness, _unevenness(np.where(free, solved[own], -DEAD), diffuse))
        if bare:
            solved[own] -= _log_weight(bare, own, free, diffuse, problem.surroundings(nodes[own]), time_step)
    level = state.energy - (bare.energy if bare else 0.0)
    weight = np.exp(np.clip(solved, -DEAD / 2, 300))

    def potential(points: Array) -> Array:
        shape, points = points.shape, np.abs(points.ravel()) if profile.folded else points.ravel()
        values = profile(points)
        fade = np.clip((FADED - _distance_to(places, points) / stride) / (FADED - CLOSE), 0, 1)
        near = (fade > 0) & (values < OPAQUE)
        columns, factors = _lagrange(nodes, points[near], 4)
        h = weight[columns]
        h = np.maximum((factors * h).sum(axis=1), h.min(axis=1) / 2)
        effective, share = level - 2 * np.log(h) / time_step, (fade * fade * (3 - 2 * fade))[near]
        values[near] = np.where(share < 1, values[near] + share * (effective - values[near]), effective)
        return np.where(values > level + 1e6 * DEAD / time_step, WALL, values).reshape(shape)

    def tolerance(points: Array, values: Array, widths: Array) -> Array:
        """Weigh an error by the weight that it changes, and by how many walkers meet it."""
        action = time_step * (values - level)
        rarity = np.maximum(stride / 100 / np.maximum(widths, 1e-300), 1)
        remoteness = 1 + (_distance_to(places, points) / (3000 * stride)) ** 4
        allowed = 2e-8 * rarity * remoteness * np.exp(np.clip((action - 1) / 2, 0, 600)) / time_step
        return np.minimum(allowed, (1e-3 + np.abs(action) / 10) / time_step) + 1e-14 * np.abs(values)

    centre = 0.0 if profile.folded else float(places[0] + places[-1]) / 2
    scale = float(np.abs(places - centre).max()) + 30 * stride
    marks = np.sort(np.append(profile.marks, nodes[distance < FADED][::80]))
    return PairAction(
        tabulate(potential, centre, scale, tolerance, marks, level + 80 / time_step), unevenness
    )


def _unevenness(log_h: Array, diffuse: Callable[[Array], Array]) -> float:
    """Return the log of the largest eigenvalue of h^2 D h^2, by the power method."""
    log_v, growth = np.zeros(len(log_h)), 0.0
    for _ in range(12):
        log_v = diffuse(np.exp(np.minimum(log_v + 4 * log_h, 600)))
        growth = float(log_v[log_h > -5].max(initial=0))
        log_v -= growth
    return growth


def _log_weight(
    state: TwoBodyState,
    own: slice,
    free: Array,
    diffuse: Callable[[Array], Array],
    plain: Array,
    time_step: float,
) -> Array:
    """Return log h by Sinkhorn's scaling, with energies from the state's. It is plain where not `free`."""
    log_phi = np.log(state.phi[own]) - math.log(state.phi[own].max())
    wanted = log_phi - time_step * (state.local_energy[own] - state.energy).clip(max=DEAD / time_step)
    log_h = np.where(free, 0.0, (-time_step / 2 * (plain - state.energy)).clip(-DEAD, 300))
    for _ in range(SWEEPS):
        solution = wanted - diffuse(np.exp(np.minimum(log_h + log_phi, 600)))
        log_h = np.where(free, (log_h + solution) / 2, log_h)
    return log_h


def _free_step(
    nodes: Array, volumes: Array, stride: float, problem: TwoBodyProblem
) -> Callable[[Array], Array]:
    """Return the map f -> log(D f) on the nodes. D f is smooth, so it is worked out on an even grid."""
    from scipy import sparse, special

    spacing, band = GRID * stride, int(KERNEL / GRID)
    grid = (np.arange(math.floor(nodes[0] / spacing) - 5, math.ceil(nodes[-1] / spacing) + 5) + 0.5) * spacing
    columns, factors = _lagrange(grid, nodes, 8)
    read = sparse.csr_matrix(
        (factors.ravel(), columns.ravel(), 8 * np.arange(len(nodes) + 1)), (len(nodes), len(grid))
    )
    deposit = read.T.tocsr()

    offsets = np.arange(-band, band + 1)
    target, source = np.abs(grid) / stride, np.abs(grid + offsets[:, None] * spacing) / stride
    if problem.profile.folded:
        order, z = problem.dimensions / 2 - 1, target * source
        kernel = np.exp(-((target - source) ** 2) / 2) * special.ive(order, z) * z**-order
    else:
        kernel = np.exp(-((offsets[:, None] * GRID) ** 2) / 2) + 0 * target
    rows = np.broadcast_to(np.arange(len(grid)), kernel.shape)
    inside = (rows + offsets[:, None] >= 0) & (rows + offsets[:, None] < len(grid))
    spread = sparse.csr_matrix((kernel[inside], (rows[inside], (rows + offsets[:, None])[inside])))

    def unnormalised(values: Array) -> Array:
        return read @ np.log(np.maximum(spread @ (deposit @ (volumes * values)), 1e-300))

    # Dividing by D 1 cancels the error of the quadrature, and any constant factor.
    unit = unnormalised(np.ones(len(nodes)))
    return lambda values: unnormalised(values) - unit


def _lagrange(nodes: Array, points: Array, order: int) -> tuple[Array, Array]:
    """Return (points, order) places among `nodes`, and the factors that interpolate from them."""
    first = np.clip(np.searchsorted(nodes, points) - order // 2, 0, len(nodes) - order)
    columns = first + np.arange(order)[:, None]
    near, factors = nodes[columns], np.ones(columns.shape)
    for i, j in np.ndindex(order, order):
        if i != j:
            factors[i] *= (points - near[j]) / (near[i] - near[j])
    return columns.T, factors.T


def _distance_to(places: Array, points: Array) -> Array:
    after = np.searchsorted(places, points).clip(1, len(places)) - 1
    return np.minimum(
        np.abs(points - places[after]), np.abs(points - places[np.minimum(after + 1, len(places) - 1)])
    )

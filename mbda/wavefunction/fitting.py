"""A spline through the state of a two-body problem, with knots wherever its local energy needs them."""

import numpy as np

from mbda.action.two_body import TwoBodyProblem, TwoBodyState
from mbda.arrays import Array
from mbda.formula.operations import OPAQUE
from mbda.formula.spline import COLUMNS, Spline

FAINTEST = 1e-12  # of the state's peak; beyond it the spline goes on as an exponential
TOLERANCE = 2e-5  # for each piece's share of the root-mean-square residual, in the variable's kinetic energy
UNVISITED = 1e-9  # a share of the state that no run samples. Beside a pole it would hold all the variance.
MOST_PIECES, ROUNDS = 1500, 24


def fit_spline(
    problem: TwoBodyProblem, state: TwoBodyState, visited: Array | None, mirrored: bool
) -> tuple[Spline, float]:
    """Return a spline through `state`, and the variance of its local energy.

    A state that does not hold its variable is judged where that is `visited`, and its surroundings are
    divided out. A folded one is `mirrored` if its variable has a sign.
    """
    nodes, phi, energies = _live_part(problem, state)
    at_centre = problem.profile.folded and nodes[0] == 0
    middles, sizes = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes)
    heights, volumes = (phi[1:] + phi[:-1]) / 2, sizes * np.abs(middles) ** (problem.dimensions - 1)
    if visited is not None:
        volumes *= np.exp(-np.maximum(np.abs(middles - visited.mean()) / visited.std() - 2, 0))
    weights, broad = (volumes * heights**power / (volumes @ heights**power) for power in (2, 1.3))
    centre = float(weights @ middles)
    origin = 0.0 if problem.profile.folded else centre
    spread = float(np.sqrt(weights @ (middles - centre) ** 2))
    excess = problem.potential(middles) - (energies[1:] + energies[:-1]) / 2
    slopes = _slopes(problem, nodes, phi, excess) / phi
    slopes[0] *= not (at_centre and mirrored)
    allowed = (TOLERANCE / (problem.profile.mass * spread**2)) ** 2

    def residuals(pieces: Array, owner: Array) -> Array:
        _, start, exponent, a, b, c, d, _ = pieces[owner].T
        u = middles - start
        value, slope, bend = a + u * (b + u * (c + u * d)), b + u * (2 * c + 3 * u * d), 2 * c + 6 * u * d
        with np.errstate(all="ignore"):
            laplacian = bend + (exponent + (problem.dimensions - 1) / middles) * (slope + exponent * value)
            squares = (excess - (laplacian + exponent * slope) / (2 * problem.profile.mass * value)) ** 2
        return np.fmin(squares, 1e60)

    marks = np.searchsorted(nodes, problem.profile.landmarks).clip(0, len(nodes) - 1)
    knots = np.unique([0, *marks[: MOST_PIECES // 2], len(nodes) - 1])
    for turn in range(ROUNDS):
        owner = np.repeat(np.arange(len(knots) - 1), np.diff(knots))
        both = [_pieces(nodes[knots], np.log(phi[knots]), slopes[knots], bent) for bent in (False, True)]
        squares = np.array([residuals(pieces, owner) for pieces in both])
        errors = np.add.reduceat(squares * broad, knots[:-1], axis=1)
        errors[~np.array(list(map(_stays_positive, both)))] = np.inf
        bent, error, cells = errors[1] <= errors[0], errors.min(axis=0), np.diff(knots)
        # Across a piece that is too short to bend, the residual is all rounding.
        bending = (
            np.maximum.reduceat(np.abs(excess), knots[:-1])
            * problem.profile.mass
            * np.diff(nodes[knots]) ** 2
        )
        coarse = np.where(
            np.isinf(error),
            cells > 1,
            (error > allowed) & (bending > 1e-8) & (cells >= 6) & (len(knots) < MOST_PIECES),
        )
        if not coarse.any() or turn == ROUNDS - 1:
            break
        knots = np.union1d(knots, (knots[:-1] + cells // 2)[coarse])
    residual = np.where(bent[owner], squares[1], squares[0])
    worst_first = np.argsort(-residual)
    variance = float((weights * residual)[worst_first] @ (np.cumsum(weights[worst_first]) > UNVISITED))

    places, logs, slopes = nodes[knots], np.log(phi[knots]), slopes[knots]
    # Where the mesh itself cannot follow the fall, positivity comes first.
    chords, gaps = np.diff(logs) / np.diff(places), np.diff(places)
    for i in np.flatnonzero(np.isinf(error)):
        slopes[i], slopes[i + 1] = (
            max(slopes[i], chords[i] - 2 / gaps[i]),
            min(slopes[i + 1], chords[i] + 2 / gaps[i]),
        )
    if problem.curvature:
        stiffness, offsets = (
            (problem.profile.mass * problem.curvature) ** 0.5,
            places + problem.slope / problem.curvature,
        )
        logs, slopes = logs + stiffness * offsets**2 / 2, slopes + stiffness * offsets
    inner = np.where(bent[:, None], *(_pieces(places, logs, slopes, choice) for choice in (True, False)))
    ends = np.zeros((2, COLUMNS))
    ends[:, 0], ends[:, 1] = (-np.inf, places[-1]), places[[0, -1]]
    ends[:, 2], ends[:, 3] = slopes[[0, -1]], np.exp(logs[[0, -1]])
    pieces = np.vstack([ends[0], inner, ends[1]])
    if mirrored and problem.profile.folded:
        pieces = _with_mirror_image(pieces[1:] if at_centre else pieces)
    return Spline.of(pieces, origin, spread + abs(centre - origin)), variance


def _live_part(problem: TwoBodyProblem, state: TwoBodyState) -> tuple[Array, Array, Array]:
    """Return the mesh, phi and its local energy, up to where phi is negligible or a wall begins."""
    phi = state.phi / state.phi.max()
    open_cells = problem.potential((state.nodes[1:] + state.nodes[:-1]) / 2) < OPAQUE
    first, last = np.flatnonzero(open_cells & (np.maximum(phi[1:], phi[:-1]) > FAINTEST))[[0, -1]]
    live = slice(first, last + 2)
    return state.nodes[live], np.maximum(phi[live], FAINTEST**3), state.local_energy[live]


def _slopes(problem: TwoBodyProblem, nodes: Array, phi: Array, excess: Array) -> Array:
    """Return phi' on the mesh. The equation carries each chord to its ends, so a jump does no harm."""
    sizes, middles = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    chords, stiffness = np.diff(phi) / sizes, 2 * problem.profile.mass * excess
    bends = stiffness * (phi[1:] + phi[:-1]) / 2 - (problem.dimensions - 1) * chords / middles
    change = np.where(np.abs(stiffness) * sizes**2 < 0.1, bends * sizes / 2, 0.0)
    before, after = chords + change, chords - change
    inner = (before[:-1] * sizes[1:] + after[1:] * sizes[:-1]) / (sizes[1:] + sizes[:-1])
    first = (
        np.gradient(phi[:3], nodes[:3], edge_order=2)[0]
        if nodes[0] == 0 and problem.profile.folded
        else chords[0]
    )
    return np.concatenate([[first], inner, chords[-1:]])


def _with_mirror_image(pieces: Array) -> Array:
    pieces[0, 0] = 0.0
    image = (pieces * [1, -1, -1, 1, -1, 1, -1, -1])[::-1]
    image[:, 0] = -np.append(pieces[1:, 0], np.inf)[::-1]
    return np.vstack([image, pieces])


def _pieces(places: Array, logs: Array, slopes: Array, bent: bool) -> Array:
    """Return Hermite cubics, each from its fainter end. If `bent`, its chord's exponential is taken out."""
    left = np.arange(len(places) - 1)
    near = left + (logs[1:] < logs[:-1])
    far = 2 * left + 1 - near
    span = places[far] - places[near]
    exponent = (logs[far] - logs[near]) / span * bent
    a, end = np.exp(logs[near]), np.exp(logs[far] - exponent * span)
    b, last_slope, chord = a * (slopes[near] - exponent), end * (slopes[far] - exponent), (end - a) / span
    c, d = (3 * chord - 2 * b - last_slope) / span, (b + last_slope - 2 * chord) / span**2
    return np.column_stack([places[:-1], places[near], exponent, a, b, c, d, span])


def _stays_positive(pieces: Array) -> Array:
    """Return whether each cubic is surely positive, as judged by its control points."""
    a, b, c, _, span = pieces[:, 3:].T
    second = a + b * span / 3
    return (second > 0) & (second + (b + c * span) * span / 3 > 0)

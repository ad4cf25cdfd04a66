"""The Jastrow factors that come from solving two-body problems: one spline for a term of the potential."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbda.action.pair_action import KNOWN, windows_around
from mbda.action.two_body import TwoBodyProblem, TwoBodyState
from mbda.arrays import Array
from mbda.formula.graph import Expr, apply
from mbda.formula.spline import Spline
from mbda.survey.landscape import Landscape
from mbda.wavefunction.fitting import fit_spline
from mbda.wavefunction.shared import SharedParameters

EXCLUDED = 0.1  # of a factor's height, where two particles meet in a core


class TwoBodyFactor(NamedTuple):
    """The state of one term's two-body problem, as a factor of psi."""

    spline: Spline
    holds: bool  # whether it confines its variable by itself, with no help from a tail
    quantiles: Array  # of the variable, where it does
    folded: bool  # so that those are of its size alone
    variance: float  # of the local energy that the spline's own error makes
    core: float  # of a repulsive core that is no part of a bond: the radius at half the height, or else 0


def log_spline(spline: Expr, x: Expr) -> Expr:
    """Return the logarithm of a spline at `x`."""
    place = apply("piece", spline, x)
    origin, exponent, a, b, c, d = (apply("entry", spline, place + column) for column in range(1, 7))
    u = x - origin
    return exponent * u + apply("log", a + u * (b + u * (c + u * d)))


def two_body_factors(
    landscape: Landscape,
    shared: SharedParameters,
    cloud: Array,
    smooth_too: bool,
    unheld: Collection[int] = (),
    omitted: Collection[int] = (),
) -> dict[int, TwoBodyFactor]:
    """Return the factors that suit a (K, n) Cartesian `cloud`, by leading variable.

    Every rough term needs one. With `smooth_too`, others get theirs if they bind, and overlap no other.
    The variables `omitted` get none, and those that are `unheld` get one that levels off.
    """
    variables, scales = shared.variables, landscape.scales
    rough = {member: term for term in landscape.rough for member in term.members}
    families = {member: family for family in landscape.families for member in family.members}
    values, step = variables.values(cloud), 2 * scales.natural_step
    taken = np.empty((0, variables.frame.size))
    groups = shared.members()
    factors = {}
    for v in sorted(
        groups, key=lambda v: (len(variables.particles[v]), variables.coordinates[v] not in rough)
    ):
        coordinate = variables.coordinates[v]
        if v in omitted or not (coordinate in rough or (smooth_too and coordinate in families)):
            continue
        family, term = families[coordinate], rough.get(coordinate)
        problem = (
            term.two_body
            if term
            else TwoBodyProblem(family.profile, len(coordinate.forms) + 2 * family.momentum)
        )
        if shared.even[v] and not problem.profile.folded:
            problem = replace(problem, profile=problem.profile.folded_over(), slope=0.0)
        visited = np.abs(values[v]) if problem.profile.folded else values[v]
        if not (term or scales.allows_escape) and _is_parabola(problem, visited):
            continue
        members = groups[v][: variables.frame.size + 1]
        rows = np.vstack(
            [taken, *(variables.coordinates[w].matrix(variables.frame.size)[0] for w in members)]
        )
        alone = np.linalg.matrix_rank(rows) == len(rows)
        if not (term or alone):
            continue
        nodes = problem.mesh(_windows(problem, visited, term.places if term else (), step), step)
        state = problem.solve(nodes, step)
        holds = alone and v not in unheld and not problem.curvature and _binds(state, scales.size, step)
        if not (term or holds):
            continue
        if not (holds or problem.curvature):
            # Level off at about half the usual distance: beyond it, other particles have the say.
            reach = np.sqrt(np.mean(visited**2) if problem.profile.folded else visited.var()) / 2
            state = problem.solve(nodes, step, blur=2 / (problem.profile.mass * reach**2))
        taken = rows if holds else taken
        spline, variance = fit_spline(
            problem, state, None if holds else visited, mirrored=not coordinate.radial
        )
        heights = state.phi / state.phi.max()
        shares = np.cumsum(state.volumes * heights**2)
        quantiles = np.interp((np.arange(512) + 0.5) / 512 * shares[-1], shares, nodes)
        has_core = coordinate.radial and not holds and heights[0] < EXCLUDED
        core = float(nodes[(heights > 0.5).argmax()]) * has_core
        factors[v] = TwoBodyFactor(
            spline, holds, quantiles, problem.profile.folded, variance * len(groups[v]), core
        )
    return factors


def _windows(
    problem: TwoBodyProblem, visited: Array, places: Sequence[float], step: float
) -> list[tuple[float, float]]:
    stride = (step / problem.profile.mass) ** 0.5
    cloud = np.quantile(visited, np.linspace(0, 1, 9))
    return windows_around(np.sort([*cloud, *places]), KNOWN * stride, problem.profile.folded)


def _is_parabola(problem: TwoBodyProblem, visited: Array) -> bool:
    """Return whether the term is a parabola, which the square of the variable deals with exactly."""
    points = visited.mean() + visited.std() * np.linspace(-30, 30, 41)
    values = problem.profile(points)
    return bool(np.abs(np.diff(values, 3)).max() < 1e-10 * np.abs(values).max())


def _binds(state: TwoBodyState, size: float, step: float) -> bool:
    phi = state.phi / state.phi.max()
    return bool(
        phi[-1] < 1e-8
        and (phi[0] < 1e-8 or state.nodes[0] == 0)
        and state.kinetic_energy * step > 1e-7
        and abs(state.nodes[phi.argmax()]) < 100 * size
    )

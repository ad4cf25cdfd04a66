"""The factors that an automatic trial function takes from lone problems: one spline for a term."""

from collections.abc import Sequence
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


class TwoBodyFactor(NamedTuple):
    spline: Spline
    holds: bool  # its variable by itself, with no help from a tail
    quantiles: Array  # of the variable, where it does
    folded: bool  # so that those are of its size alone
    variance: float  # of the local energy that the spline's own error makes


def log_spline(spline: Expr, x: Expr) -> Expr:
    place = apply("piece", spline, x)
    origin, exponent, a, b, c, d = (apply("entry", spline, place + column) for column in range(1, 7))
    u = x - origin
    return exponent * u + apply("log", a + u * (b + u * (c + u * d)))


def bases_of(
    landscape: Landscape, shared: SharedParameters, cloud: Array, smooth_too: bool
) -> dict[int, TwoBodyFactor]:
    """By leading variable. Rough terms need one. Others get theirs if they bind, and overlap no other."""
    variables, scales = shared.variables, landscape.scales
    rough = {member: term for term in landscape.rough for member in term.members}
    families = {member: family for family in landscape.families for member in family.members}
    values, step, taken = (
        variables.values(cloud),
        2 * scales.natural_step,
        np.empty((0, variables.frame.size)),
    )
    groups = shared.members()
    two_body_factors = {}
    for v in sorted(
        groups, key=lambda v: (len(variables.particles[v]), variables.coordinates[v] not in rough)
    ):
        coordinate = variables.coordinates[v]
        if not (coordinate in rough or (smooth_too and coordinate in families)):
            continue
        family, term = families[coordinate], rough.get(coordinate)
        two_body = (
            term.two_body
            if term
            else TwoBodyProblem(family.profile, len(coordinate.forms) + 2 * family.momentum)
        )
        if shared.even[v] and not two_body.profile.folded:
            two_body = replace(two_body, profile=two_body.profile.folded_over(), slope=0.0)
        visited = np.abs(values[v]) if two_body.profile.folded else values[v]
        if not (term or scales.allows_escape) and _is_parabola(two_body, visited):
            continue
        members = groups[v][: variables.frame.size + 1]
        rows = np.vstack(
            [taken, *(variables.coordinates[w].matrix(variables.frame.size)[0] for w in members)]
        )
        alone = np.linalg.matrix_rank(rows) == len(rows)
        if not (term or alone):
            continue
        nodes = two_body.mesh(_windows(two_body, visited, term.places if term else (), step), step)
        state = two_body.solve(nodes, step)
        holds = alone and not two_body.curvature and _binds(state, scales.size, step)
        if not (term or holds):
            continue
        if not (holds or two_body.curvature):
            # Level off at about half the usual distance: beyond it, other particles have the say.
            reach = np.sqrt(np.mean(visited**2) if two_body.profile.folded else visited.var()) / 2
            state = two_body.solve(nodes, step, blur=2 / (two_body.profile.mass * reach**2))
        taken = rows if holds else taken
        spline, variance = fit_spline(
            two_body, state, None if holds else visited, mirrored=not coordinate.radial
        )
        shares = np.cumsum(state.volumes * (state.phi / state.phi.max()) ** 2)
        quantiles = np.interp((np.arange(512) + 0.5) / 512 * shares[-1], shares, nodes)
        two_body_factors[v] = TwoBodyFactor(
            spline, holds, quantiles, two_body.profile.folded, variance * len(groups[v])
        )
    return two_body_factors


def _windows(
    two_body: TwoBodyProblem, visited: Array, places: Sequence[float], step: float
) -> list[tuple[float, float]]:
    stride = (step / two_body.profile.mass) ** 0.5
    cloud = np.quantile(visited, np.linspace(0, 1, 9))
    return windows_around(np.sort([*cloud, *places]), KNOWN * stride, two_body.profile.folded)


def _is_parabola(two_body: TwoBodyProblem, visited: Array) -> bool:
    """Which the square of the variable takes care of, and exactly."""
    points = visited.mean() + visited.std() * np.linspace(-30, 30, 41)
    values = two_body.profile(points)
    return bool(np.abs(np.diff(values, 3)).max() < 1e-10 * np.abs(values).max())


def _binds(state: TwoBodyState, size: float, step: float) -> bool:
    phi = state.phi / state.phi.max()
    return bool(
        phi[-1] < 1e-8
        and (phi[0] < 1e-8 or state.nodes[0] == 0)
        and state.kinetic_energy * step > 1e-7
        and abs(state.nodes[phi.argmax()]) < 100 * size
    )

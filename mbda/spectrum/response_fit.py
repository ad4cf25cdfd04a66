"""Fitting the terms of a level's series, by solving (H - E) f_n = -(what lower orders leave) on samples."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, total
from mbda.properties.perturbation import Perturbation
from mbda.properties.singularities import Distance
from mbda.spectrum import ritz
from mbda.spectrum.basis import BLAS_SPEED, Basis, Functions
from mbda.spectrum.response import Part, Responses
from mbda.spectrum.ritz import Points
from mbda.spectrum.shells import inner_shells
from mbda.spectrum.species import Signs
from mbda.spectrum.subspace import FEWEST_SAMPLES, Subspace

SAMPLES_PER_MEMBER = 24
MOST_MEMBERS = 1200  # in all the bases of other symmetries together
CUSPED = 3  # members of the levels' basis, for each that is given a cusp
RIDGE = 1e-12
SINGULAR_CUT = 1e-7  # beside a pole. No basis cancels all of it, and one that strains to leaves false peaks.
GAPS, SPREADS = 2.0, 5.0  # of the levels, and of the local energy, by which the shift lies below the lowest
TYPICAL = 0.999  # of the points. The rest would decide a variance by chance, and no larger basis lowers them.
PROBES = 256


class Needs(NamedTuple):
    """The bases that one term of a series lies in."""

    other_signs: tuple[Signs, ...]  # of any angular momentum. With none, it is in the levels' own basis.
    cusps: tuple[
        Expr, ...
    ]  # factors for more members beside those, where a delta function acts or a pole moves
    cut: float  # see `Subspace.cut`


def fitted_responses(
    subspace: Subspace, perturbations: Sequence[Perturbation], distances: Sequence[Distance]
) -> Responses:
    """Return the series of a subspace's wanted levels."""
    levels = subspace.chosen
    responses = Responses.unfitted(levels.functions, levels.energies, subspace.wanted, perturbations)
    if not perturbations:
        return responses
    count = SAMPLES_PER_MEMBER * max(len(levels.functions.basis) * 4 // 3, _members(subspace))
    fitted, judged = subspace.sample(max(FEWEST_SAMPLES, count * 5 // 4)).parted(0.8)
    needs = [_needs(subspace, own, judged.places[:, :PROBES]) for own in perturbations]
    for order in (1, 2):
        alike = defaultdict(list)
        for own, slots in zip(needs, responses.slots, strict=True):
            if order < len(slots):
                alike[own[order - 1]].append(slots[order])
        for shared, slots in alike.items():
            responses = _with_terms(responses, slots, shared, subspace, fitted)
        if alike:
            responses = _judged(responses, order, needs, subspace, judged)
    return replace(responses, shells=inner_shells(responses, distances, judged.part(slice(PROBES))))


def _members(subspace: Subspace) -> int:
    return min(subspace.sizes[subspace.stage][1], MOST_MEMBERS)


def _needs(subspace: Subspace, perturbation: Perturbation, points: Array) -> tuple[Needs, Needs]:
    """Return those of the first and second orders, from the symmetries that W breaks."""
    species, conserved = subspace.species, subspace.conserved
    parts = conserved.parts_of(lambda places: perturbation.smeared(places, np.inf), points, species)
    keeps_rotations = conserved.keeps_rotations(lambda places: perturbation.smeared(places, np.inf), points)
    is_own = keeps_rotations and parts in ([], [species.signs])
    in_space = [distance.rising for distance, _ in perturbation.contacts if len(distance.rows) > 1]
    cusps = (*[total(in_space)] * bool(in_space), *perturbation.cusps)
    cut = max(subspace.cut, SINGULAR_CUT * perturbation.is_singular)
    return Needs(() if is_own else tuple(parts), cusps, cut), Needs(
        () if keeps_rotations else (species.signs,), (), cut
    )


def _with_terms(
    responses: Responses, slots: list[int], needs: Needs, subspace: Subspace, points: Points
) -> Responses:
    """Return the series with the terms of some slots fitted."""
    series = _weighed(responses, subspace, points)
    solve = partial(_solved, subspace, needs.cut, series[0, 0], series[slots, 1, : subspace.wanted])
    bases = [] if needs.other_signs else [responses.functions.basis]
    for signs in needs.other_signs:
        plain = subspace.of_other_signs(signs)
        if plain is not None:  # its best few sums, without polynomials, lead those that get them
            few = points.part(slice(max(FEWEST_SAMPLES, SAMPLES_PER_MEMBER * len(plain))))
            leading = solve([plain], few).reshape(-1, len(plain))
            bases.append(subspace.enriched(plain, leading, _members(subspace) // len(needs.other_signs), few))
    if needs.cusps and bases:
        basis = responses.functions.basis
        counts = -(-basis.counts[: -(-len(basis.counts) // CUSPED)] // CUSPED)
        polynomials = tuple(cusp * own for own in basis.polynomials[: counts[0]] for cusp in needs.cusps)
        sums, counts = basis.sums[: len(counts)], counts * len(needs.cusps)
        bases.append(replace(basis, sums=sums, polynomials=polynomials, counts=counts))
    if not bases:
        return responses

    own, parts = responses.own.copy(), list(responses.parts)
    for basis, rows in zip(
        bases, np.split(solve(bases, points), np.cumsum(list(map(len, bases))), 2), strict=False
    ):
        if basis is responses.functions.basis:
            own[np.array(slots) - 1] = rows
        else:
            parts.append(Part(slots, Functions(basis, rows.reshape(-1, len(basis))).contracted()))
    return replace(responses, own=own, parts=parts)


def _weighed(responses: Responses, subspace: Subspace, points: Points) -> Array:
    """Return the series over the root of the points' density, with zeros where it is undefined."""
    subspace.context.spend(responses.cost * len(points.log_density))
    series = np.concatenate(
        list(subspace.context.each(lambda own: responses(own.places), points.blocks())), axis=3
    )
    return np.nan_to_num(series * np.exp(-points.log_density / 2), nan=0.0, posinf=0.0, neginf=0.0)


def _solved(
    subspace: Subspace, cut: float, values: Array, sources: Array, bases: Sequence[Basis], points: Points
) -> Array:
    """Return (slots, wanted, M) coefficients that cancel (slots, wanted, n) sources, but for an energy.

    The test functions are (H - shift) times the members. With the shift at the level, as in least squares,
    states that lie close would be neglected. With it far below, they would take up the noise of the fit.
    """
    assert subspace.levels
    levels, size = subspace.levels, sum(map(len, bases))
    depth = GAPS * np.ptp(levels.energies[: len(values)]) + SPREADS * levels.variances[0] ** 0.5
    shift = max(levels.energies[0] - (depth or np.inf), subspace.shift)
    assert all(basis.evaluators for basis in bases)
    count = min(len(points.log_density), SAMPLES_PER_MEMBER * size + FEWEST_SAMPLES)
    known = np.vstack([values, sources.reshape(-1, sources.shape[2])])

    def moments(start: int) -> Array:
        own = slice(start, min(start + ritz.BLOCK, count))
        members, applied = np.concatenate([ritz.weighed(basis, points.part(own)) for basis in bases], axis=1)
        applied -= shift * members
        return np.hstack([applied @ applied.T, applied @ members.T, applied @ known[:, own].T])

    subspace.context.spend(
        count * (sum(own.cost for own in bases) + 1.5 * size**2 / BLAS_SPEED) + 20 * size**3
    )
    squares, mixed, with_values, with_sources = np.split(
        reduce(np.add, subspace.context.each(moments, range(0, count, ritz.BLOCK))),
        np.cumsum([size, size, len(values)]),
        1,
    )
    axes = next(ritz.independent_sums(squares, [cut]))
    mixed, with_values = (
        axes.T @ mixed @ axes,
        axes.T @ with_values / np.linalg.norm(values[:, :count], axis=1),
    )
    with_sources = (axes.T @ with_sources).reshape(len(mixed), *sources.shape[:2])
    coefficients = np.zeros((*sources.shape[:2], size))
    for j, (energy, error) in enumerate(
        zip(levels.energies[: sources.shape[1]], levels.errors, strict=False)
    ):
        is_level = np.abs(levels.energies - energy) <= 4 * np.hypot(levels.errors, error) + 1e-9 * (
            energy - shift
        )
        matrix = np.hstack(
            [np.eye(len(mixed)) - (energy - shift) * mixed, with_values[:, is_level[: len(values)]]]
        )
        # The shortest solution, which has next to no part along the level itself.
        solution = matrix.T @ np.linalg.solve(
            matrix @ matrix.T + RIDGE * np.eye(len(matrix)), -with_sources[..., j]
        )
        coefficients[:, j] = (axes @ solution[: len(mixed)]).T
    return coefficients


def _judged(
    responses: Responses, order: int, needs: Sequence[Sequence[Needs]], subspace: Subspace, points: Points
) -> Responses:
    """Return the series with one order's energies and variances, from points outside the fit."""
    series, wanted = _weighed(responses, subspace, points), subspace.wanted
    values = series[0, 0]
    norms = (values**2).sum(axis=1)
    energies, variances, gaps = responses.energies.copy(), responses.variances.copy(), responses.gaps.copy()
    variances[0] = ((series[0, 1] ** 2).sum(axis=1) / norms)[:wanted]
    for index, slots in enumerate(responses.slots):
        if order < len(slots):
            terms, residuals = series[slots[order]]
            change = (values * residuals).sum(axis=1) / norms
            energies[slots[order]] += change
            squares = np.sort((residuals - change[:, None] * values) ** 2)[
                :, : int(TYPICAL * values.shape[1])
            ]
            variances[slots[order]] = (squares.sum(axis=1) / norms)[:wanted]
            if order == 1 and needs[index][0].other_signs:  # from the Rayleigh quotient of the response
                source = responses.perturbations[index].smeared(points.places, 1 / subspace.context.rate)[0]
                source = np.nan_to_num(source - energies[slots[1], :, None]) * values
                squares = (terms**2).sum(axis=1) - (terms * values).sum(axis=1) ** 2 / norms
                gaps[index] = (np.abs((terms * source).sum(axis=1)) / (squares + 1e-300))[:wanted]
    return replace(responses, energies=energies, variances=variances, gaps=gaps)

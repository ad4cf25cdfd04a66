"""Fitting separable functions to the levels, for the image-vectorised step. A poor fit costs only noise."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, combined, paired_total, with_numbers
from mbda.formula.reference import Values
from mbda.model.few_body import kinds_of_terms, summed_terms, typical_terms
from mbda.spectrum.orbitals import OrbitalBasis
from mbda.spectrum.ritz import Points
from mbda.vmc.factors import Determinants, Factors, Formulas, values_of
from mbda.vmc.separable import Separable

ORDERS = 4  # of the bounded terms in each variable, by which U is corrected
ROUNDS = 4  # of fitting the determinants and U in turn
WORTH = 4e-3  # of a function's norm, that a further filling must account for
FIRST_FILLINGS, MOST_FILLINGS = 4, 24  # for each function, before U is corrected and after
RIDGE, SMOOTH = 1e-5, 1e-3  # in the choice of fillings; in U, whose terms could else be wild far out


def fitted_guide(
    heights: Array,
    points: Points,
    orbitals: OrbitalBasis,
    exponent: Expr,
    products: Determinants,
    values: Values,
) -> Separable:
    """Fit functions that have (functions, n) `heights` over the root of the density of some points.

    The fit takes a few of the `products`, and starts from the one- and two-body terms of an `exponent`.
    """
    frame = orbitals.jastrow.shared.variables.frame
    sets = [range(*own) for own in pairwise(products.borders.tolist())]

    def evaluated(factors: Factors) -> Array:
        return np.nan_to_num(values_of(factors, frame, values)(points.places), posinf=0.0, neginf=0.0)

    terms = typical_terms(exponent + orbitals.shared_tails, frame, sets)
    exponent = summed_terms([with_numbers(own, values) for own in terms], frame, sets)
    corrections = list(_corrections(orbitals, sets))
    logs, slopes = np.split(evaluated(Formulas((exponent, *corrections))), [1])
    determinants = evaluated(products)
    steps, offset = np.zeros(len(slopes)), float(np.median(logs - points.log_density / 2))
    for turn in range(ROUNDS):
        members = determinants * np.exp(logs + steps @ slopes - offset - points.log_density / 2)
        coefficients = np.array(
            [_few_terms(members, own, MOST_FILLINGS if turn else FIRST_FILLINGS) for own in heights]
        )
        if turn + 1 < ROUNDS:
            steps += regression(coefficients @ members, slopes, heights)
    used = np.flatnonzero(coefficients.any(axis=0))
    products = products.some(used.tolist())
    products = products.with_roots([with_numbers(own, values) for own in products.roots])
    return Separable(
        exponent - offset + combined(steps.tolist(), corrections), products, coefficients[:, used]
    )


def _corrections(orbitals: OrbitalBasis, sets: Sequence[range]) -> Iterator[Expr]:
    """Yield bounded one- and two-body terms, which may differ between sets that the levels treat alike."""
    jastrow, shared = orbitals.jastrow, orbitals.jastrow.shared
    kinds = {own: kind for kind, members in kinds_of_terms(sets) for own in members}
    alike = defaultdict(list)
    for v, leader in enumerate(shared.leaders):
        if leader in jastrow.scalings and (kind := kinds.get(tuple(sorted(shared.variables.particles[v])))):
            alike[leader, kind].append(v)
    for (leader, _), variables in alike.items():
        for order in range(1, ORDERS + 1):
            if not (shared.even[leader] and order % 2 and not shared.variables.radial[leader]):
                yield paired_total([jastrow.function(v, order) for v in variables])


def _few_terms(terms: Array, target: Array, most: int) -> Array:
    """Return coefficients for a few of (m, n) terms, each chosen in turn to account for most of a target."""
    sizes = np.linalg.norm(terms, axis=1) + 1e-300
    left, chosen = terms / sizes[:, None], list[int]()
    while len(chosen) < most:
        gains = (left @ target) ** 2 / ((left**2).sum(axis=1) + RIDGE)
        if chosen and gains.max() < WORTH * (target @ target):
            break
        chosen.append(int(gains.argmax()))
        direction = left[chosen[-1]] / np.linalg.norm(left[chosen[-1]])
        left -= np.outer(left @ direction, direction)
    coefficients = np.zeros(len(terms))
    coefficients[chosen] = np.linalg.lstsq((terms[chosen] / sizes[chosen, None]).T, target, rcond=None)[0]
    return coefficients / sizes


def regression(fits: Array, slopes: Array, heights: Array) -> Array:
    """Return the change in U's parameters that best gives log(heights / fits), for (functions, n) of each."""
    products = (fits * heights).sum(axis=0).clip(0.0)
    logs = np.log((heights**2).sum(axis=0) + 1e-300) / 2 - np.log((fits**2).sum(axis=0) + 1e-300) / 2
    weights = products / products.sum()
    shapes = slopes - (slopes @ weights)[:, None]
    return np.linalg.solve(
        shapes * weights @ shapes.T + SMOOTH * np.eye(len(slopes)), shapes @ (weights * logs)
    )

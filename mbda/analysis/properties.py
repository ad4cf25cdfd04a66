"""Derivatives of a level, from the power series of its matrices in a perturbation.

The levels are the eigenvalues of diag(E) + S^-1 R, as in `levels`. Perturbation theory on that small matrix
gives their derivatives, and leaving out each bin in turn gives the errors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.analysis.levels import (
    APART,
    RESOLVED,
    LevelEstimate,
    Sums,
    best_window,
    clear_ages,
    lasting_times,
    remaining,
    unprojected,
    usable_functions,
)
from mbda.arrays import Array

HEAVIEST = 1.25  # the power of a tail. Up to 2 a few hundred samples cannot tell it from a harmless mixture.


class PropertyEstimate(NamedTuple):
    """One derivative of one level."""

    value: LevelEstimate  # whose `energy` is the derivative
    ambiguity: float  # by which it depends on the choice among levels that cannot be told apart
    is_drifting: bool  # whether it still changes about as fast as it did


def estimated_property(
    series: Sequence[Sums], times: Array, energies: Array, j: int, gap: float, step_gain: float
) -> PropertyEstimate:
    """Return the highest derivative of level j, from each order's sums and (orders, functions) `energies`.

    No state that the functions leave out, and that the perturbation mixes in, lies closer than `gap`.
    The coarse walk's error is at least `step_gain` times the fine one's.
    """
    if not all(np.isfinite(own.residuals).all() for own in series):
        return PropertyEstimate(unprojected(math.nan, math.nan, math.nan), 0.0, False)
    with np.errstate(all="ignore"):
        ages, factor = clear_ages(series[0], j), math.factorial(len(series) - 1)
        overlaps, residuals, squares = (
            [_left_out(own) for own in part]
            for part in zip(
                *(
                    (s.overlaps[:, ages, j, j], s.residuals[:, ages, j, j], s.squares[:, ages, j])
                    for s in series
                ),
                strict=True,
            )
        )
        shifts = _quotient(residuals, overlaps)
        curve, deviations = _with_deviations(factor * shifts[-1])
        # The energy falls at the rate of its variance, so this changes at that of the variance's derivative.
        variances = [
            a - b for a, b in zip(_quotient(squares, overlaps), _product(shifts, shifts), strict=True)
        ]
        rates, rate_deviations = _with_deviations(factor * variances[-1])
        rates, noises = np.abs(rates), np.linalg.norm(rate_deviations, axis=0)

        lasting = np.max([_lasting(own, overlaps[0], ages, j, times, gap) for own in series], axis=0)
        certain = np.maximum(rates - RESOLVED * noises, 0)
        biases = remaining(times[ages], rates + noises, certain, lasting, gap)
        unsettled = np.zeros(len(times))
        unsettled[ages] = remaining(times[ages], certain, certain, lasting, gap)
        first, weights = best_window(deviations, biases)

        each, ambiguity = _derivative(series, ages[first:], weights[first:], energies, j)
        value, fluctuation = _with_deviations(factor * each)
        pairs = [_left_out(own.pairs[..., j][:, ages[first:]]) for own in series]
        walks = factor * _quotient([own[..., 1] for own in pairs], [own[..., 0] for own in pairs])[-1]
        shift, noise = _with_deviations(np.diff(walks)[..., 0] @ weights[first:])
        is_paired = np.isfinite(noise).all()
    estimate = LevelEstimate(
        float(value),
        fluctuation,
        float(weights @ biases),
        float(shift) if is_paired else 0.0,
        float(np.linalg.norm(noise)) if is_paired else math.inf,
        first_age=int(ages[first]),
        unsettled=unsettled,
        lasts=not series[0].overlaps[:, ages[-1] + 1 :, j, j].any(),
        curve=np.column_stack(
            [times[ages], factor * energies[-1, j] + curve, np.linalg.norm(deviations, axis=0)]
        ),
        step_gain=step_gain,
    )
    return PropertyEstimate(estimate, factor * ambiguity, bool(certain[-1] > 0.7 * rates[len(ages) // 2 - 1]))


def has_infinite_variance(largest: Array) -> bool:
    """Return whether sorted values fall off as a very low power, by Hill's estimate at every depth."""
    if not largest[0] > 0:
        return False
    tails = (largest[-(len(largest) // 4**depth) :] for depth in range(3))
    return all(np.log(own / own[0]).mean() * HEAVIEST * (1 + len(own) ** -0.5) > 1 for own in tails)


def _left_out(sums: Array) -> Array:
    """Return the total over the first axis, and then the totals with each of its entries left out."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def _with_deviations(values: Array) -> tuple[Array, Array]:
    """Return the value from all bins and each one's share of its deviation, given `_left_out` values."""
    bins = len(values) - 1
    return values[0], (values[1:].mean(axis=0) - values[1:]) * math.sqrt((bins - 1) / bins)


def _product(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return [np.sum([a[k] * b[n - k] for k in range(n + 1)], axis=0) for n in range(len(a))]


def _quotient(above: Sequence[Array], below: Sequence[Array]) -> list[Array]:
    terms: list[Array] = []
    for n, own in enumerate(above):
        terms.append((own - sum(below[n - k] * terms[k] for k in range(n))) / below[0])
    return terms


def _lasting(sums: Sums, overlaps: Array, ages: Array, j: int, times: Array, gap: float) -> Array:
    """Return for how long one order's residual will last, from the decay of its own square."""
    squares, deviations = _with_deviations(_left_out(sums.own_squares[:, ages, j]) / overlaps)
    return lasting_times(times[ages], np.abs(squares) + np.linalg.norm(deviations, axis=0), gap)


def _derivative(
    series: Sequence[Sums], ages: Array, weights: Array, energies: Array, j: int
) -> tuple[Array, float]:
    """Return the last term in the series of root j, with each bin left out in turn; and its ambiguity."""
    scales = weights / series[0].overlaps[:, ages, j, j].sum(axis=0)
    overlaps, residuals = (
        [np.tensordot(own[part][:, ages], scales, (1, 0)) for own in series] for part in (0, 1)
    )
    kept, errors = usable_functions(overlaps[0], residuals[0], energies[0], j)
    overlaps, residuals = (
        [_left_out(own[:, kept][:, :, kept]) for own in part] for part in (overlaps, residuals)
    )
    inverse, quotients = np.linalg.pinv(overlaps[0]), list[Array]()
    for n, own in enumerate(residuals):
        quotients.append(inverse @ (own - sum(overlaps[n - k] @ quotients[k] for k in range(n))))
    matrices = [
        np.nan_to_num(own) + np.diag(terms[kept] - terms[j])
        for own, terms in zip(quotients, energies, strict=True)
    ]

    # Noise alone would decide how levels mix that it cannot tell apart.
    plain, noises = matrices[0][0], np.nan_to_num(np.hypot.outer(errors[kept], errors[kept]))
    splittings = np.hypot(np.subtract.outer(*[np.diag(plain)] * 2), 2 * np.abs(plain * plain.T) ** 0.5)
    is_level = (splittings <= APART * noises + 1e-9 * np.ptp(energies[0])) & ~np.eye(len(kept), dtype=bool)
    roots, vectors = np.linalg.eig(np.where(is_level, 0.0, matrices[0]))
    bins, ranks = np.arange(len(roots)), np.argsort(roots.real, axis=1, kind="stable")
    root = np.abs(vectors[:, j]).argmax(axis=1) if is_level[j].any() else ranks[:, j]
    first, *second = (np.linalg.pinv(vectors) @ own @ vectors for own in matrices[1:])
    value = first[bins, root, root]
    if second:
        gaps, couplings = roots[bins, root, None] - roots, first[bins, root] * first[bins, :, root]
        is_apart = (gaps != 0) & ~is_level[j][np.abs(vectors).argmax(axis=1)]
        value = second[0][bins, root, root] + np.where(is_apart, couplings / gaps, 0.0).sum(axis=1)

    last, coupling = matrices[-1][0], np.abs(matrices[1][0, j] * matrices[1][0, :, j]) ** 0.5
    doubts = np.hypot(
        (np.diag(last) - last[j, j]) / 2, coupling**2 / (noises[j] + 1e-100) if second else coupling
    )
    return energies[-1, j] + value.real, float(doubts[is_level[j]].max(initial=0.0))

"""The difference between the energies of two walks along the same paths, and the noise left in it."""

import math
from collections.abc import Sequence

import numpy as np

from mbda.analysis.reblock import Linear, estimate, ratio
from mbda.analysis.series import Series


def paired_differences(
    cycles: Sequence[tuple[Series, Series]], kept: Series, block: float, decays: bool
) -> tuple[dict[str, tuple[float, float]], float]:
    """Return the second walk's energy less the first's and its noise, by estimator, over some `cycles`.

    Also return the part of the growth energies' difference that came of the population's size, which has been
    taken out. `kept` is all of the first walk, and says which estimators there are.
    """
    walks, measure = list(zip(*cycles, strict=True)), "overlap" if kept.has_overlap() else "amplitude"
    rates = [_decay_rates(own, measure) for own in walks]
    quantities = {"growth": rates[1].minus(rates[0])}
    if kept.has_mixed_estimator():
        # A walk's scale drifts from leg to leg. But an overlap that decays is too noisy to divide by.
        fine, coarse = (_mixed(own, "importance" if decays else "overlap") for own in walks)
        quantities["projected"] = coarse.minus(fine)
    estimates = {name: estimate(quantity, block) for name, quantity in quantities.items()}
    found = {name: (own.mean, own.error + own.uncertainty) for name, own in estimates.items()}
    # The mean of a logarithm lies low by half its variance.
    first, second = (estimate(r, block).error ** 2 * len(r.fluctuation) * kept.leg_time / 2 for r in rates)
    (mean, noise), bias = found["growth"], second - first
    return found | {"growth": (mean - bias, math.hypot(noise, bias))}, bias


def _decay_rates(cycles: Sequence[Series], measure: str) -> Linear:
    growth = [own[measure] / (own.columns[measure] / own.columns["importance"])[:-1] for own in cycles]
    rates = -np.log(np.abs(np.concatenate(growth))) / cycles[0].leg_time
    return Linear(float(rates.mean()), rates - rates.mean())


def _mixed(cycles: Sequence[Series], scale: str) -> Linear:
    energy, overlap = (
        np.concatenate([own[name] / np.abs(own[scale]) for own in cycles])
        for name in ("local_energy", "overlap")
    )
    return ratio(energy, overlap)

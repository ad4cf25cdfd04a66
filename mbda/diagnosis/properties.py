"""The warnings about a level's properties. None of them touches its energy."""

import math
from collections.abc import Iterator

import numpy as np

from mbda.analysis.properties import has_infinite_variance
from mbda.diagnosis.caution import Caution
from mbda.spectrum.properties import Property


def property_cautions(own: Property, whose: str) -> Iterator[Caution]:
    """Yield every warning that applies to a property, which is named with `whose` it is."""
    name, estimate, run = own.perturbation.key + whose, own.estimate, own.level.run
    if not math.isfinite(own.mean + own.noise):
        yield Caution("observable", f"{name} is NaN or infinite where some walkers went.")
        return
    largest = run.largest_terms(own.number, own.level.place)
    is_heavy = has_infinite_variance(largest) and largest.max() > own.error * run.samples / 10
    if is_heavy or run.trial.responses.has_poles[own.number, own.level.place]:
        finding = f"{name} has an infinite variance, from rare huge values, so its error bar means little."
        yield Caution("infinite_variance", finding, "Soften the formula's pole, or take it from `mbda scan`.")
    is_adrift = own.found.is_drifting and estimate.bias > 2 * own.noise
    if is_adrift or estimate.bias > own.error:
        finding = f"{name} was still changing at the end of a projection, by {estimate.bias:.1g} or more."
        yield Caution(
            "projection", finding, "A longer run projects further, unless the level mixes with a lower one."
        )
    if own.step_bias > own.error:
        yield step_caution(name, own.step_bias)
    if own.found.ambiguity > 4 * own.error or _depends_on_the_member(own):
        finding = f"{name} differs among states of this energy, and is given for just one mixture of them."
        yield Caution(
            "degenerate", finding, "Use an operator with the system's symmetry, or lift the degeneracy."
        )


def step_caution(name: str, size: float) -> Caution:
    finding = f"The time step may shift {name} by {size:.1g}, more than its error."
    return Caution("property_time_step", finding, "Set a shorter run.time_step, or use `mbda converge`.")


def _depends_on_the_member(own: Property) -> bool:
    """Return whether the real function that is walked may differ in this from the member that is listed."""
    trial, conserved = own.level.run.trial, own.problem.conserved
    if not trial.species.momentum or (
        conserved.turning == 3 and own.level.member.labels.get("angular_momentum_z") == 0
    ):
        return False
    return not conserved.keeps_rotations(
        lambda points: own.perturbation.smeared(points, np.inf), trial.start[:, :256]
    )

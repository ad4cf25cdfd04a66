"""The warnings about a level's properties. None of them touches its energy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mbda.analysis.levels import APART
from mbda.analysis.properties import has_infinite_variance
from mbda.arrays import Array
from mbda.diagnosis.caution import Caution
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.properties import Property
from mbda.spectrum.ranking import Level
from mbda.spectrum.shells import has_pole
from mbda.spectrum.species import reversal

FAINT = 1e-3  # of a function's usual size, below which a place adds nothing to a property
_OTHER_MEMBER = "For another member, split the multiplet by a weak term that has that member's symmetry."


def property_cautions(own: Property, whose: str, levels: Sequence[Level]) -> Iterator[Caution]:
    """Yield every warning that applies to a property, named with `whose` it is among the `levels`."""
    name, estimate, run = own.perturbation.key + whose, own.estimate, own.level.run
    if not math.isfinite(own.mean + own.noise):
        yield Caution("observable", f"{name} is NaN or infinite where some walkers went.")
        return
    largest = run.largest_terms(own.number, own.level.place)
    variance = run.trial.responses.variances[run.trial.responses.slots[own.number][-1], own.level.place]
    is_heavy = has_infinite_variance(largest) and largest.max() > own.error * run.samples / 10
    if is_heavy or has_pole(own.shells, variance, own.mean):
        finding = f"{name} has an infinite variance, from rare huge values, so its error bar means little."
        yield Caution("infinite_variance", finding, "Soften the formula's pole, or take it from `mbda scan`.")
    elif _reaches_a_peak(own):
        finding = f"{name} comes in part from a feature so narrow that the samples may have missed it."
        yield Caution("infinite_variance", finding, "Widen the feature, or take it from `mbda scan`.")
    is_adrift = (
        own.found.is_drifting or estimate.bias > max(abs(own.mean), own.target or 0) / 3
    ) and estimate.bias > 2 * own.noise
    if is_adrift or estimate.bias > own.error:
        finding = f"{name} was still changing at the end of a projection, by {estimate.bias:.1g} or more."
        yield Caution(
            "projection", finding, "A longer run projects further, unless the level mixes with a lower one."
        )
    if own.step_bias > own.error:
        yield step_caution(name, own.step_bias)
    if _is_split_by_the_field(own):
        finding = (
            f"{name} differs within a multiplet, which a field splits, and is the mean over its members."
        )
        yield Caution("degenerate", finding, "Take the derivative at a weak field rather than at none.")
    elif _depends_on_the_member(own):
        finding = (
            f"{name} differs within a multiplet, and is that of L_z = 0 in a sphere, or else of a cosine."
        )
        yield Caution("degenerate", finding, _OTHER_MEMBER)
    elif own.found.ambiguity > 4 * own.error or _has_a_partner(own, levels):
        finding = f"{name} differs among states of this energy, and is given for just one mixture of them."
        yield Caution(
            "degenerate", finding, "Use an operator with the system's symmetry, or lift the degeneracy."
        )


def density_cautions(problem: SpectrumProblem, levels: Sequence[Level]) -> Iterator[Caution]:
    """Warn if densities are asked of a member of a multiplet that is not the one sampled."""
    if problem.descends and not all(problem.conserved.averaging(own.run.trial.species)[1] for own in levels):
        finding = "Densities and samples are averaged over a whole multiplet, not just the state asked for."
        yield Caution("degenerate", finding, _OTHER_MEMBER)


def step_caution(name: str, size: float) -> Caution:
    finding = f"The time step may shift {name} by {size:.1g}, more than its error."
    return Caution("property_time_step", finding, "Set a shorter run.time_step, or use `mbda converge`.")


def _reaches_a_peak(own: Property) -> bool:
    if not (peaks := own.perturbation.peaks):
        return False
    trial = own.level.run.trial
    sizes = np.abs(trial.levels.functions(np.hstack([*peaks, trial.start[:, :256]]))[0, own.level.place])
    return bool(sizes[: len(peaks)].max() > FAINT * np.median(sizes[len(peaks) :]))


def _is_split_by_the_field(own: Property) -> bool:
    """Return whether this turns on a field, in which the members of a level have different moments."""
    species, groups = own.level.run.trial.species, own.problem.settings.system.particles
    has_spin = any(species.spins) and any(group.g_factor for group in groups)
    has_orbit = bool(species.momentum) and "angular_momentum_z" not in own.level.member.labels
    return own.perturbation.turns_on_a_field and (has_spin or has_orbit)


def _depends_on_the_member(own: Property) -> bool:
    """Return whether the members of a level's multiplet may differ in this, or mix under it."""
    trial, conserved = own.level.run.trial, own.problem.conserved
    if not trial.species.momentum or own.level.member.labels.get("angular_momentum_z") == 0:
        return False
    d, given = own.problem.plain.frame.dimensions, own.perturbation.as_given
    inversion = own.problem.plain.frame.on_all(reversal(d, 2**conserved.turning - 1))

    def even_part(points: Array) -> Array:  # the rest has no element within a multiplet
        here, there = given(points), given(inversion @ points)
        return np.where(np.abs(here + there) > 1e-5 * np.abs(here), here + there, 0.0)

    return not conserved.keeps_rotations(even_part, trial.start[:, :256])


def _has_a_partner(own: Property, levels: Sequence[Level]) -> bool:
    """Return whether a level of another species is as low, and the perturbation may mix the two."""
    level, conserved, given = own.level, own.problem.conserved, own.perturbation.as_given
    species, points = level.run.trial.species, level.run.trial.start[:, :256]
    reached = conserved.parts_of(given, points, species)
    reached = [] if reached == [species.signs] and conserved.keeps_rotations(given, points) else reached
    return any(
        other.run.trial.species.signs in reached and other.run.trial.species.spins == species.spins
        for other in levels
        if other.run is not level.run
        and max(other.floor, level.floor) <= min(_ceiling(other), _ceiling(level))
    )


def _ceiling(level: Level) -> float:
    return level.energy + APART * level.estimate.error + 1e-9 * abs(level.energy)

"""The levels of all species in one list, each with the error that it may claim."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.analysis.levels import APART, LevelEstimate
from mbda.spectrum.schedule import step_bias
from mbda.spectrum.species import Member, as_fraction
from mbda.spectrum.species_run import SpeciesRun

UNSEEN = 0.25  # of the spread of the local energy
ROUNDING = 1e-12  # of an energy


class Level(NamedTuple):
    """One `member` of the multiplet of a species' level number `place`."""

    run: SpeciesRun
    place: int
    member: Member
    target: float | None
    least_claim: float  # an error below which samples alone are not believed

    @property
    def estimate(self) -> LevelEstimate:
        return self.run.levels[self.place]

    @property
    def energy(self) -> float:
        return self.estimate.energy + self.member.shift

    @property
    def name(self) -> str:
        """Its species, and the projections that tell it from the others of its multiplet."""
        name, labels = self.run.name, self.member.labels
        if (momentum := labels.get("angular_momentum_z")) is not None:
            name = name.replace(f"|L_z| = {abs(momentum)}", f"L_z = {momentum}")
            name += f", L_z = {momentum}" * bool(labels.get("angular_momentum"))
        return name + (f", S_z = {as_fraction(labels['spin_z'])}" if "spin_z" in labels else "")

    @property
    def is_bound(self) -> bool:
        return self.place < self.run.trial.bound

    @property
    def step_bias(self) -> float:
        return step_bias(self.estimate, self.run.order)

    @property
    def error(self) -> float:
        """Its statistical error, or if that is smaller twice the bounds on its biases, up to the target."""
        trial = self.run.trial
        # A nearly exact function may err only in places too rare for its samples to have met.
        unseen = min(
            UNSEEN * (trial.levels.variances[self.place] + trial.hidden_variance) ** 0.5, self.least_claim
        )
        noise = math.hypot(max(self.estimate.error, unseen), ROUNDING * self.energy)
        return max(noise, min(2 * math.hypot(self.estimate.bias, self.step_bias), self.target or 2 * noise))

    @property
    def floor(self) -> float:
        """An energy that it surely lies above."""
        return self.energy - APART * self.estimate.error - self.estimate.bias

    def gap_error(self, lower: "Level") -> float:
        """Return the error of its height above another level. Those of one species share their walkers."""
        if self.run is lower.run and self.place == lower.place:
            return 0.0
        if self.run is not lower.run or not self.run.pooled_rounds:
            return math.hypot(self.error, lower.error)
        shared = 2 * float(self.estimate.fluctuation @ lower.estimate.fluctuation)
        difference = np.linalg.norm(self.estimate.fluctuation - lower.estimate.fluctuation)
        return math.sqrt(max(self.error**2 + lower.error**2 - shared, difference**2))

    def as_json(self, lowest: "Level") -> dict[str, Any]:
        return {
            "energy": self.energy,
            "error": self.error,
            "gap": self.energy - lowest.energy,
            "gap_error": self.gap_error(lowest),
            "bias": self.estimate.bias,
            "time_step_error": self.step_bias,
            "state": self.name,
            "species": self.run.name,
            **self.member.labels,
        }


def ranked(runs: Sequence[SpeciesRun], target: float | None, least_claim: float) -> list[Level]:
    """Return all the levels that are being projected, the lowest first."""
    each = (
        (run, place, member) for run in runs for place in range(run.trial.wanted) for member in run.members
    )
    return sorted((Level(*own, target, least_claim) for own in each), key=lambda level: level.energy)


def contending(levels: Sequence[Level], count: int) -> list[Level]:
    """Return the bound ones among ranked levels that may be among the lowest `count`."""
    ceiling = max(own.energy + APART * own.estimate.error for own in levels[:count])
    return [own for own in levels if own.is_bound and own.floor <= ceiling]

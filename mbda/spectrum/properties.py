"""Each property of a level, with the error that it may claim."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.analysis.levels import LevelEstimate
from mbda.analysis.properties import PropertyEstimate
from mbda.arrays import Array
from mbda.properties.perturbation import Perturbation
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.ranking import UNSEEN, Level
from mbda.spectrum.schedule import step_bias
from mbda.spectrum.shells import unseen_part

UNASKED = 2e-5  # of a property, below which samples alone are not believed if it has no target


class Property(NamedTuple):
    """The perturbation with some `number`, in a level that has been projected."""

    level: Level
    number: int
    problem: SpectrumProblem

    @property
    def perturbation(self) -> Perturbation:
        return self.problem.catalogue.perturbations[self.number]

    @property
    def target(self) -> float | None:
        return self.problem.targets[self.number]

    @property
    def found(self) -> PropertyEstimate:
        return self.level.run.properties[self.level.place][self.number]

    @property
    def estimate(self) -> LevelEstimate:
        return self.found.value

    @property
    def mean(self) -> float:
        return self.estimate.energy + self.perturbation.offset(*self.level.member)

    @property
    def step_bias(self) -> float:
        return step_bias(self.estimate, self.level.run.order)

    @property
    def shells(self) -> Array:
        return self.level.run.trial.responses.shells[self.number, self.level.place]

    @property
    def sampled(self) -> LevelEstimate:
        """The estimate, with the error from near a distance's zero as one more bin's."""
        missed = unseen_part(self.shells, self.level.run.samples)
        return self.estimate._replace(fluctuation=np.append(self.estimate.fluctuation, missed))

    @property
    def least_error(self) -> float:
        return self.perturbation.precision * abs(self.estimate.energy)

    @property
    def noise(self) -> float:
        """Its statistical error. Nearly exact functions may err in places that no sample has met."""
        responses, size = self.level.run.trial.responses, abs(self.estimate.energy)
        spread = responses.variances[responses.slots[self.number][-1], self.level.place] ** 0.5
        # An error in the function itself, of its residual over a gap, shifts an average in proportion.
        trial, gap = self.level.run.trial, UNSEEN * self.problem.rate
        spread = max(
            spread, size * (trial.levels.variances[self.level.place] + trial.hidden_variance) ** 0.5 / gap
        )
        unseen = min(UNSEEN * spread, self.target / 8 if self.target else UNASKED * size)
        return math.hypot(max(self.sampled.error, unseen), self.least_error)

    @property
    def error(self) -> float:
        """Its noise, or twice its biases' bounds up to any target. A step that is fixed gets a warning."""
        bias, step = 2 * self.estimate.bias, 2 * self.step_bias
        if self.problem.settings.run.time_step:
            step = min(step, self.target or 2 * self.noise)
        return max(self.noise, min(math.hypot(bias, step), self.target or math.inf))

    def as_json(self) -> dict[str, Any]:
        return {
            "mean": self.mean,
            "error": self.error,
            "time_step_error": self.step_bias,
            "projection_bias": self.estimate.bias,
        }


def properties_of(level: Level, problem: SpectrumProblem) -> list[Property]:
    """Return a level's, or none before it has been projected."""
    return [
        Property(level, index, problem) for index in range(len(problem.targets)) if level.run.pooled_rounds
    ]


def property_entries(
    level: Level, problem: SpectrumProblem, kinds: Sequence[Sequence[str]]
) -> dict[str, Any]:
    """Return a level's entries in the summary, given the `kinds` of warning that each property has."""
    settings, catalogue = problem.settings, problem.catalogue
    keys = "mean", "error", "time_step_error", "projection_bias"
    found = [own.as_json() for own in properties_of(level, problem)] or [dict.fromkeys(keys, math.nan)] * len(
        kinds
    )
    by_key = {
        own.key: entry | {"warning_kinds": list(k)}
        for own, entry, k in zip(catalogue.perturbations, found, kinds, strict=True)
    }
    forces = None
    if settings.output.forces:
        values = {key: np.array([entry[key] for entry in found]) for key in keys}
        each = {
            key: np.where(catalogue.forces != 0, catalogue.forces * own, 0.0) for key, own in values.items()
        }
        forces = {key: (own if key == "mean" else np.abs(own)).sum(axis=2) + 0.0 for key, own in each.items()}
        warned = (
            kind
            for own, k in zip(catalogue.perturbations, kinds, strict=True)
            if own.key == "output.forces"
            for kind in k
        )
        forces |= {"warning_kinds": np.array(list(dict.fromkeys(warned)))}
    return {
        "observables": {name: by_key[f"observables.{name}"] for name in settings.observables},
        "derivatives": {name: by_key[f"derivatives.{name}"] for name in settings.derivatives or ()},
        "forces": forces,
    }

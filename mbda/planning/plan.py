"""Every choice that a run makes for itself before sampling. It is stored, so that resuming repeats none."""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mbda.config.settings import Settings
from mbda.planning.measurement import BiasEstimate
from mbda.planning.observables import StepError
from mbda.problem import Problem
from mbda.vmc.challengers import Challenger
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction


@dataclass(frozen=True)
class Plan:
    """The choices of one run. Its fields' names are those in the file."""

    choices: dict[str, Any]  # values for the keys that were left to "auto"
    classes: list[int]
    side: list[float]
    reference_energy: float
    trial_parameters: dict[str, float] | None  # None unless a typed trial function is used
    notes: list[str]
    rung: Sequence[Any] | None  # a BiasEstimate, which is stored as a list
    placement: dict[str, Any]  # of the frame in which the walkers are stored
    challengers: Sequence[Any]  # each a Challenger, which is stored as a list
    decisions: list[dict[str, Any]]
    step_errors: Mapping[str, Sequence[float]] = field(default_factory=dict)  # each observable's StepError
    plain: bool = False  # see Problem
    built: dict[str, Any] | None = None  # an automatic trial function, as it is stored

    def document(self) -> dict[str, Any]:
        """Return the fields to store as the plan. The trial function is stored apart."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "built"}

    @property
    def step_evidence(self) -> BiasEstimate | None:
        """The estimate of the time-step error, if one could be had."""
        return BiasEstimate(*self.rung) if self.rung else None

    @property
    def observable_evidence(self) -> dict[str, StepError]:
        return {name: StepError(*own) for name, own in self.step_errors.items()}

    @property
    def challenged_by(self) -> list[Challenger]:
        """The challengers, with NaN for an energy that was stored as null, and infinity for such a doubt."""
        blanks: tuple[Any, ...] = ("", math.nan, math.nan, math.inf, False, False)
        return [
            Challenger(*(b if v is None else v for v, b in zip(own, blanks, strict=True)))
            for own in self.challengers
        ]

    def applied_to(self, problem: Problem) -> Problem:
        """Return `problem` with these choices made."""
        geometry = {key: self.choices[key] for key in ("method.mirrors", "run.time_step")}
        if self.plain or geometry["method.mirrors"] not in (
            own.mirrors for own in (problem.group, *problem.symmetry.groups)
        ):
            problem = Problem(problem.settings.updated(geometry), plain=self.plain)
        return problem.with_keys(self.choices).on_side(np.array(self.side))

    def trial(self, problem: Problem) -> WaveFunction | None:
        """Return the run's trial function, if it has one."""
        if self.built:
            return AutomaticTrial.restored(self.built, problem.frame)
        psi = problem.trial_for(self.classes[0]) if self.trial_parameters is not None else None
        return psi.with_values(self.trial_parameters or {}) if psi else None

    def resolved(self, settings: Settings) -> Settings:
        """Return settings that repeat the run with nothing left to choose."""
        settings = settings.updated(self.choices)
        if self.built:  # which may have taken over from a typed function
            return replace(settings, trial=replace(settings.trial, parameters={}, optimize=False))
        if self.trial_parameters:
            return replace(
                settings, trial=replace(settings.trial, parameters=self.trial_parameters, optimize=False)
            )
        return settings


def choices_of(problem: Problem) -> dict[str, Any]:
    """Return the problem's values for the keys that a plan fills in, with a new seed if it has none."""
    seed = problem.settings.run.seed
    return {
        "run.seed": secrets.randbits(32) if seed is None else seed,
        "run.walkers": problem.walkers,
        "run.time_step": problem.time_step,
        "run.steps_per_leg": problem.steps_per_leg,
        "method.mirrors": problem.group.mirrors,
        "method.scheme": problem.scheme,
        "trial.psi": problem.settings.trial.psi,
    } | ({"run.surface_seconds": problem.settings.run.surface_seconds} if problem.surface_cost else {})


def with_surface_timed(problem: Problem) -> Problem:
    """Return `problem` with the cost of any batched surface filled in."""
    surface = problem.hamiltonian.surface
    if not surface or problem.settings.run.surface_seconds:
        return problem
    return problem.with_keys({"run.surface_seconds": surface.seconds()})

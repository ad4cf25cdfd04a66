"""Every choice that a run makes for itself before sampling. It is stored, so that resuming repeats none."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.model.field import Field
from mbda.parallel.control import Control
from mbda.planning.race import race
from mbda.planning.rung import Rung
from mbda.planning.time_step import choose_step
from mbda.planning.tuning import optimise
from mbda.problem import Problem

# These say when to stop or how to report. Any other key would make a resumed run a different one.
MAY_CHANGE_ON_RESUME = (
    "title",
    "run.duration",
    "run.target_error",
    "run.max_seconds",
    "output.file",
    "output.units",
    "output.checkpoint_seconds",
    "propagate",
)


@dataclass(frozen=True)
class Plan:
    choices: dict[str, Any]  # values for the keys that were left to "auto"
    classes: list[int]
    side: list[float]
    reference_energy: float
    trial_parameters: dict[str, float] | None  # None when no trial function is used
    notes: list[str]
    rivals: list[Any]  # (name, advantage)
    rung: Sequence[Any] | None  # the evidence on the time-step error, if any could be had
    placement: dict[str, Any]  # of the frame in which the walkers are stored
    plain: bool = False  # see Problem

    @property
    def step_evidence(self) -> Rung | None:
        return Rung(*self.rung) if self.rung else None

    def applied_to(self, problem: Problem) -> Problem:
        geometry = {key: self.choices[key] for key in ("method.mirrors", "run.time_step")}
        if self.plain or geometry["method.mirrors"] != problem.sectors.mirrors:
            problem = Problem(problem.settings.updated(geometry), plain=self.plain)
        return problem.with_keys(self.choices).on_side(np.array(self.side))

    def trial(self, problem: Problem) -> Field | None:
        psi = problem.trial_for(self.classes[0]) if self.trial_parameters is not None else None
        return psi.with_values(self.trial_parameters or {}) if psi else None

    def resolved(self, settings: Settings) -> Settings:
        """Settings that repeat the run with nothing left to choose."""
        settings = settings.updated(self.choices)
        if settings.trial and self.trial_parameters:
            return replace(
                settings, trial=replace(settings.trial, parameters=self.trial_parameters, optimize=False)
            )
        return settings


def choices_of(problem: Problem) -> dict[str, Any]:
    seed = problem.settings.run.seed
    return {
        "run.seed": secrets.randbits(32) if seed is None else seed,
        "run.time_step": problem.time_step,
        "run.steps_per_leg": problem.steps_per_leg,
        "method.mirrors": problem.sectors.mirrors,
        "method.scheme": problem.scheme,
    }


def make_plan(problem: Problem, control: Control) -> Plan:
    choices, classes = choices_of(problem), problem.contenders
    notes = list(problem.notes)
    rivals: list[Any] = []
    if len(classes) > 1 and not problem.together:
        winner, rivals = race(problem, choices["run.seed"], control)
        classes = [winner]
    if len(problem.open_classes) > 1 and not problem.together and len(classes) == 1:
        notes.append(
            f"Of {len(problem.open_classes)} open classes, sampled: {problem.sectors.describe(classes[0])}."
        )

    parameters = None
    if (psi := problem.trial_for(classes[0])) and problem.settings.trial:
        parameters = dict(problem.settings.trial.parameters)
        if problem.settings.trial.optimize:
            parameters = optimise(problem, classes[0], psi, choices["run.seed"], control)
    tuned = psi.with_values(parameters or {}) if psi else None
    step, evidence = choose_step(problem, classes, tuned, choices["run.seed"], control)
    choices = choices_of(problem.with_keys({"run.seed": choices["run.seed"], "run.time_step": step}))
    if evidence and not problem.settings.run.steps_per_leg:
        choices["run.steps_per_leg"] = int(
            max(1, min(choices["run.steps_per_leg"], evidence.longest_leg / step))
        )
    rung = evidence.rung if evidence else None
    placement = {name: values.tolist() for name, values in problem.frame.placement._asdict().items()}
    side, energy = problem.side.tolist(), problem.scales.energy
    return Plan(choices, classes, side, energy, parameters, notes, rivals, rung, placement)


def remeasured(plan: Plan, problem: Problem, control: Control) -> Plan:
    """A stored plan, with its time-step error measured to the accuracy that is asked for now."""
    _, evidence = choose_step(problem, plan.classes, plan.trial(problem), plan.choices["run.seed"], control)
    return replace(plan, rung=evidence.rung) if evidence else plan


def check_same_physics(
    config: Mapping[str, Any], given: Mapping[str, Any], resolved: Mapping[str, Any]
) -> None:
    """Refuse to resume with a config that differs from the stored one, as given and as resolved."""
    now, before, chosen = (dict(_flatten(tables, "")) for tables in (config, given, resolved))
    for key in sorted(now.keys() | before.keys()):
        left_open = key == "run.seed" and key not in now
        if not (
            key.startswith(MAY_CHANGE_ON_RESUME)
            or left_open
            or now.get(key) in (before.get(key), chosen.get(key))
        ):
            raise InputError(
                f"{key}: is {now.get(key, 'absent')!r} now, but the stored run has "
                f"{chosen.get(key, 'none')!r}. --resume cannot change it. Restore it, or start a new run "
                "with another -o FILE."
            )


def _flatten(node: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, Mapping):
        for name, entry in node.items():
            yield from _flatten(entry, f"{key}.{name}".lstrip("."))
    elif isinstance(node, list) and node and isinstance(node[0], Mapping):
        for index, entry in enumerate(node):
            yield from _flatten(entry, f"{key}[{index}]")
    else:
        yield key, "".join(node.split()) if isinstance(node, str) else node

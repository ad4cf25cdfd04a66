"""Every choice that a run makes for itself before sampling. It is stored, so that resuming repeats none."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mbda.config.settings import Settings
from mbda.engine.control import Control
from mbda.engine.problem import Problem
from mbda.engine.study import UNUSABLE_TRIAL, Study
from mbda.errors import InputError
from mbda.jobs.optimise import optimise
from mbda.jobs.race import race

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
    cautions: list[Any]  # (kind, text)
    rivals: list[Any]  # (name, advantage)

    def problem(self, study: Study) -> Problem:
        psi = study.trial_for(self.classes[0]) if self.trial_parameters is not None else None
        psi = psi.with_values(self.trial_parameters or {}) if psi else None
        return Problem(study, self.classes, psi, study.settings.forward_walking)

    def resolved(self, settings: Settings) -> Settings:
        """Settings that repeat the run with nothing left to choose."""
        settings = settings.updated(self.choices)
        if settings.trial and self.trial_parameters:
            return replace(
                settings, trial=replace(settings.trial, parameters=self.trial_parameters, optimize=False)
            )
        return settings


def choices_of(study: Study) -> dict[str, Any]:
    seed = study.settings.run.seed
    return {
        "run.seed": secrets.randbits(32) if seed is None else seed,
        "run.time_step": study.time_step,
        "run.steps_per_leg": study.steps_per_leg,
        "method.mirrors": study.sectors.mirrors,
        "method.scheme": study.scheme,
    }


def make_plan(study: Study, control: Control) -> Plan:
    choices, classes = choices_of(study), study.contenders
    notes, cautions = list(study.notes), list(study.cautions)
    rivals: list[Any] = []
    if len(classes) > 1 and not study.together:
        winner, rivals = race(study, choices["run.seed"], control)
        classes = [winner]
    if len(study.open_classes) > 1 and not study.together and len(classes) == 1:
        notes.append(
            f"Of {len(study.open_classes)} open classes, sampled: {study.sectors.describe(classes[0])}."
        )

    parameters = None
    if (psi := study.trial_for(classes[0])) and study.settings.trial:
        parameters = dict(study.settings.trial.parameters)
        if study.settings.trial.optimize:
            parameters = optimise(study, classes[0], psi, choices["run.seed"], control)
    elif study.psi:
        cautions.append(UNUSABLE_TRIAL)
    return Plan(
        choices, classes, study.side.tolist(), study.scales.energy, parameters, notes, cautions, rivals
    )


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

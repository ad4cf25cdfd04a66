"""Every choice that a run makes for itself before sampling. It is stored, so that resuming repeats none."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from mbda.config.settings import Settings
from mbda.dmc.effort import crowd, run_times
from mbda.dmc.walk import Walk
from mbda.errors import InputError
from mbda.model.remarks import unvisited_holes
from mbda.parallel.control import Control
from mbda.planning.bias import BiasEstimate
from mbda.planning.comparison import compare_classes
from mbda.planning.optimisation import optimised
from mbda.planning.selection import Selection, is_sized_by_accuracy, select_trial
from mbda.planning.time_step import choose_step
from mbda.problem import FEWEST_WALKERS, Problem
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction

# These say when to stop or how to report. Any other key would make a resumed run a different one.
MAY_CHANGE_ON_RESUME = (
    "title",
    "run.duration",
    "run.target_error",
    "run.max_seconds",
    "run.observable_errors",
    "output.file",
    "output.units",
    "output.checkpoint_seconds",
    "propagate",
)


@dataclass(frozen=True)
class Plan:
    """The choices of one run. Its fields' names are those in the file."""

    choices: dict[str, Any]  # values for the keys that were left to "auto"
    classes: list[int]
    side: list[float]
    reference_energy: float
    trial_parameters: dict[str, float] | None  # None unless a typed trial function is used
    notes: list[str]
    rivals: list[Any]  # each a ComparedClass, which is stored as a list
    rung: Sequence[Any] | None  # a BiasEstimate, which is stored as a list
    placement: dict[str, Any]  # of the frame in which the walkers are stored
    plain: bool = False  # see Problem
    built: dict[str, Any] | None = None  # an automatic trial function, as it is stored

    def document(self) -> dict[str, Any]:
        """Return the fields to store as the plan. The trial function is stored apart."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "built"}

    @property
    def step_evidence(self) -> BiasEstimate | None:
        """The estimate of the time-step error, if one could be had."""
        return BiasEstimate(*self.rung) if self.rung else None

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


def timed(problem: Problem) -> Problem:
    """Return `problem` with the cost of any batched surface filled in."""
    surface = problem.hamiltonian.surface
    if not surface or problem.settings.run.surface_seconds:
        return problem
    return problem.with_keys({"run.surface_seconds": surface.seconds()})


def make_plan(problem: Problem, control: Control, selection: Selection | None = None) -> Plan:
    """Choose the class, the trial function, the time step and the number of walkers.

    `selection` is that of another run of the same system, if its trial function is to serve again.
    """
    run, seed = problem.settings.run, choices_of(problem)["run.seed"]
    problem = timed(problem)
    selection = selection or select_trial(problem, seed, control)
    problem = problem.with_keys({**selection.choices, "run.seed": seed})
    classes = [selection.label] if selection.trial else problem.candidate_classes
    undecided = list(selection.undecided)
    if len(classes) > 1 and not problem.together:
        lowest, undecided = compare_classes(problem, dict.fromkeys(classes), seed, control)
        classes = [lowest]
    notes = [*problem.notes, *selection.notes]
    if (count := len(problem.symmetry.open_classes)) > 1 and not problem.together and len(classes) == 1:
        notes.append(f"Of {count} open classes, sampled: {problem.group.describe(classes[0])}.")

    parameters, built, energy = None, None, problem.survey.scales.energy
    if psi := problem.trial_for(classes[0]):
        parameters = dict(problem.settings.trial.parameters)
        if problem.settings.trial.optimize:
            parameters, remarks = optimised(problem, psi, seed, control)
            notes += remarks
        psi = psi.with_values(parameters)
    elif selection.trial:
        built, energy = selection.trial.stored(), selection.trial.statistics.energy
        psi = AutomaticTrial.restored(built, problem.frame)  # it may have been built for another run's frame

    sized = bool(built) and is_sized_by_accuracy(run)
    elastic = sized and not (run.target_error or run.time_step)
    step, evidence = choose_step(problem, classes, psi, seed, control, elastic)
    choices = choices_of(problem.with_keys({"run.time_step": step}))
    if evidence and not run.steps_per_leg:
        choices["run.steps_per_leg"] = int(
            max(1, min(choices["run.steps_per_leg"], evidence.longest_leg / step))
        )
    if evidence and sized:
        wanted = evidence.walkers_for_target(run_times(Walk(problem, classes, psi)))
        choices["run.walkers"] = min(wanted, problem.most_walkers) if run.target_error else evidence.walkers
    if sized and problem.settings.forward_walking:
        needed = min(FEWEST_WALKERS * problem.group.dilution, problem.most_walkers)
        choices["run.walkers"] = max(choices["run.walkers"], needed)
    if evidence and run.target_error and is_sized_by_accuracy(run):
        choices["run.walkers"] = max(
            choices["run.walkers"], min(evidence.walkers_for_a_long_run(), crowd(problem))
        )
    notes += unvisited_holes(problem.hamiltonian, problem.settings)
    bias = evidence.bias if evidence else None
    placement = {name: values.tolist() for name, values in problem.frame.placement._asdict().items()}
    return Plan(
        choices,
        classes,
        problem.symmetry.side.tolist(),
        energy,
        parameters,
        notes,
        undecided,
        bias,
        placement,
        built=built,
    )


def remeasured(plan: Plan, problem: Problem, control: Control) -> Plan:
    """Return a stored plan with its time-step error measured to the accuracy that is asked for now."""
    _, evidence = choose_step(problem, plan.classes, plan.trial(problem), plan.choices["run.seed"], control)
    return replace(plan, rung=evidence.bias) if evidence else plan


def check_same_physics(
    config: Mapping[str, Any], given: Mapping[str, Any], resolved: Mapping[str, Any]
) -> None:
    """Refuse to resume with a config that differs from the stored one, as given and as resolved."""
    now, before, chosen = (dict(_flatten(tables, "")) for tables in (config, given, resolved))
    for key in sorted(now.keys() | before.keys()):
        left_open = key in ("run.seed", "run.walkers") and key not in now
        if not (
            key.startswith(MAY_CHANGE_ON_RESUME)
            or left_open
            or now.get(key) in (before.get(key), chosen.get(key))
        ):
            raise InputError(
                f"{key}: {_change(now.get(key, 'absent'), chosen.get(key, 'none'))}. --resume cannot "
                "change it. Restore it, or start a new run with another -o FILE."
            )


def _change(now: Any, stored: Any) -> str:
    if not (isinstance(now, list) and isinstance(stored, list) and len(now) + len(stored) > 6):
        return f"is {now!r:.300} now, but the stored run has {stored!r:.300}"
    row, old = next(pair for pair in zip_longest(now, stored, fillvalue="none") if pair[0] != pair[1])
    return f"has changed: it has the row {row} where the stored run has {old}"


def _flatten(node: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, Mapping):
        for name, entry in node.items():
            yield from _flatten(entry, f"{key}.{name}".lstrip("."))
    elif isinstance(node, list) and node and isinstance(node[0], Mapping):
        for index, entry in enumerate(node):
            yield from _flatten(entry, f"{key}[{index}]")
    else:
        yield key, "".join(node.split()) if isinstance(node, str) else node

"""Making a plan: the state, and then the time step and the population that suit it."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from mbda.dmc.walk import Walk
from mbda.model.remarks import describe_calls, unvisited_holes
from mbda.parallel.control import Control
from mbda.planning.measurement import BiasEstimate
from mbda.planning.observables import PURPOSE, StepError, observable_step_errors
from mbda.planning.pilots import Pilots, State
from mbda.planning.plan import Plan, choices_of
from mbda.planning.selection import Selection, Selector
from mbda.planning.time_step import GOAL
from mbda.problem import FEWEST_WALKERS, Problem
from mbda.wavefunction.automatic import AutomaticTrial

GIVEN = "the config sets it"
LEGS_IN_ANY_RUN = 80  # about, with its equilibration
MOST_REFINED = 16  # times, by which an observable may shorten the step. Beyond that it gets a warning.


def select(problem: Problem, control: Control) -> Selection:
    return Selector(Pilots(problem, control)).select()


def make_plan(problem: Problem, control: Control, selection: Selection | None = None) -> Plan:
    """Make every choice that the config leaves open. `selection` is that of another run, to serve again."""
    pilots = Pilots(problem, control)
    return plan_for(pilots, selection or Selector(pilots).select())


def plan_for(pilots: Pilots, selection: Selection) -> Plan:
    """Make the choices that remain once the state is chosen."""
    problem = pilots.given
    state, trial = selection.state, problem.settings.trial
    built = state.psi.stored() if isinstance(state.psi, AutomaticTrial) else None
    kind = "auto" if built else "none" if trial.psi == "auto" else trial.psi
    keys = {"trial.psi": kind, "method.mirrors": selection.mirrors}
    pilots.problem = problem = pilots.problem.with_keys(keys)
    if built and state.psi and state.psi.frame is not problem.frame:
        state = state._replace(psi=AutomaticTrial.restored(built, problem.frame))
    pilots.decisions = list(selection.decisions)
    choices, bias = _run_keys(pilots, state)
    choices, step_errors = _for_observables(pilots, state, choices)

    notes = [*problem.notes, *selection.notes]
    if (count := len(problem.symmetry.open_classes)) > 1 and not problem.together:
        notes.append(f"Of {count} open classes, sampled: {problem.group.describe(state.label)}.")
    typed = state.psi.values if state.psi and not built else None
    return Plan(
        choices=choices,
        classes=problem.candidate_classes if problem.together else [state.label],
        side=problem.symmetry.side.tolist(),
        reference_energy=state.psi.statistics.energy
        if isinstance(state.psi, AutomaticTrial)
        else problem.survey.scales.energy,
        trial_parameters=None
        if typed is None
        else {name: float(np.asarray(typed[name])) for name in trial.parameters},
        notes=[*notes, *unvisited_holes(problem.hamiltonian, problem.settings)],
        rung=bias,
        placement={name: values.tolist() for name, values in problem.frame.placement._asdict().items()},
        challengers=selection.challengers,
        decisions=pilots.decisions,
        step_errors=step_errors,
        built=built,
    )


def remeasured(plan: Plan, problem: Problem, control: Control) -> Plan:
    """Return a stored plan, with its time-step error measured to the accuracy that is asked for now."""
    state = State("the stored state", plan.classes[0], plan.trial(problem))
    _, bias = _run_keys(Pilots(problem, control), state)
    return replace(plan, rung=bias) if bias else plan


def _run_keys(pilots: Pilots, state: State) -> tuple[dict[str, Any], BiasEstimate | None]:
    """Return values for the keys that a plan fills in, and what is known of the time step's bias."""
    problem, chosen = pilots.problem, pilots.solve([state], chooses_step=True).step
    assert chosen
    run = problem.settings.run
    walkers = run.walkers or chosen.walkers
    if isinstance(state.psi, AutomaticTrial) and problem.settings.forward_walking and not run.walkers:
        walkers = max(walkers, min(FEWEST_WALKERS * problem.group.dilution, problem.most_walkers))
    choices = choices_of(problem.with_keys({"run.time_step": chosen.length, "run.walkers": walkers}))
    if not run.steps_per_leg:
        steps = min(choices["run.steps_per_leg"], chosen.longest_leg / chosen.length)
        choices["run.steps_per_leg"] = int(max(1, steps))
    if problem.is_costly and chosen.work:
        shortest = LEGS_IN_ANY_RUN * (1 + choices["run.steps_per_leg"]) * walkers * problem.group.count
        calls = max(chosen.work / problem.surface_cost, shortest)
        warnings.warn(f"Sampling should take {describe_calls(calls, problem.hamiltonian)}.", stacklevel=1)
    for_step, for_walkers = chosen.reasons
    pilots.log(
        "time step", chosen.length, GIVEN if run.time_step else for_step, "measuring the time-step error"
    )
    pilots.log("walkers", walkers, GIVEN if run.walkers else for_walkers)
    return choices, chosen.bias


def _for_observables(
    pilots: Pilots, state: State, choices: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, StepError]]:
    """Return the choices with a step that suits the observables' targets too, and their errors at it."""
    problem = pilots.problem
    if not problem.settings.observables or problem.together:
        return choices, {}
    with pilots.timed(PURPOSE):
        walk = Walk(problem.with_keys(choices), [state.label], state.psi)
        errors = observable_step_errors(walk, pilots.seed, pilots.control)
    targets = {} if problem.settings.run.time_step else problem.settings.run.observable_errors or {}
    each = (
        (errors[name], target) for name, target in targets.items() if name in errors and errors[name].certain
    )
    factor = min(
        math.ceil(max(((own.size / (GOAL * target)) ** (1 / own.order) for own, target in each), default=1)),
        MOST_REFINED,
    )
    if factor > 1:
        steps = problem.settings.run.steps_per_leg or choices["run.steps_per_leg"] * factor
        choices = choices | {"run.time_step": choices["run.time_step"] / factor, "run.steps_per_leg": steps}
        pilots.log(
            "time step", choices["run.time_step"], "an observable's target needs a shorter one", PURPOSE
        )
    return choices, {name: own.at(1 / factor) for name, own in errors.items()}

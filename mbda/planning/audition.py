"""Whether a run takes an automatic trial function: one is built, and must then beat a walk without it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mbda.analysis.energy import ALARM, SHORTEST_RUN_TO_STOP, EnergyAnalysis
from mbda.errors import RunError
from mbda.parallel.control import Control, Progress
from mbda.planning.building import build_trials, repays_building
from mbda.planning.race import Rival, race
from mbda.planning.time_step import is_crowded
from mbda.planning.twins import STRIDE
from mbda.problem import DEFAULT_WALKERS, Problem
from mbda.sampling.cloud import scatter
from mbda.sampling.effort import FEWEST_WALKERS, NOMINAL_SPEED, RUN_TIMES, default_duration, rounded_walkers
from mbda.sampling.population import Population
from mbda.sampling.simulation import Simulation
from mbda.sampling.walk import Walk
from mbda.trial.automatic import AutomaticTrial
from mbda.variation.ensemble import Lost

PILOT_WALKERS, PILOT_WORK = FEWEST_WALKERS, 0.5 * NOMINAL_SPEED
PILOT_TIMES, FEWEST_PILOT_LEGS = 12, 64  # relaxation times; legs
SWOLLEN = 4  # times the first relaxation time
SHORTEST_RUN_WORK = 0.5 * NOMINAL_SPEED


class Casting(NamedTuple):
    choices: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    trial: AutomaticTrial | None = None
    label: int = 0
    rivals: Sequence[Rival] = ()


def cast(problem: Problem, seed: int, control: Control) -> Casting:
    if problem.settings.trial.psi != "auto":
        return Casting()
    try:
        # The choice must not depend on the keys that it and the later pilots fill in.
        problem = problem.at_step(step := problem.scales.natural_step)
        open_keys = {
            "run.time_step": step / (STRIDE if is_crowded(problem) else 1),
            "run.steps_per_leg": None,
        }
        return _audition(problem.with_keys(open_keys), seed, control)
    except Lost as error:
        reason = str(error) or "the one that was tried vanished or overflowed"
    except Exception as error:  # whatever went wrong, the run is as right without one
        reason = f"none could be tuned ({type(error).__name__})"
    return Casting({"trial.psi": "none"}, [f"The run has no trial function: {reason}."])


def _audition(problem: Problem, seed: int, control: Control) -> Casting:
    if reason := _obstacle(problem):
        raise Lost(reason)
    trials = build_trials(problem, seed, control)
    label, rivals = race(problem, trials, seed, control) if len(trials) > 1 else (next(iter(trials)), [])
    control.tell(Progress("trying out the trial function"))
    guided, plain = _pilot(Walk(problem, [label], trials[label]), seed + 2**41, control), None
    if problem.sign_free:
        plain = _pilot(Walk(problem.with_keys({"trial.psi": "none"}), [label]), seed + 2**42, control)
    if reason := _objection(guided, plain, problem):
        raise Lost(reason)
    return Casting({"run.walkers": _walkers(problem, guided)}, (), trials[label], label, rivals)


def _obstacle(problem: Problem) -> str | None:
    landscape = problem.landscape
    if (
        landscape.terrain.abyss
        or landscape.terrain.pole
        or any(t.lone.collapse() is not None for t in landscape.rough)
    ):
        return "the potential has no lowest state to fit one to"
    if problem.has_bare_wall or problem.search.at(problem.time_step).thin:
        return "none can follow a wall or a thin feature that is not a term in one coordinate"
    if not repays_building(problem):
        return "with so many particles, building one would take longer than the run"
    return None


def _pilot(walk: Walk, seed: int, control: Control) -> Simulation:
    energy = walk.built.facts.energy if walk.built else None
    population = Population(walk, PILOT_WALKERS, seed % 2**63, control.threads, None, energy)
    scatter(population)
    simulation, leg_work = Simulation(population, None), PILOT_WALKERS * walk.cost * population.rules.steps
    try:
        while simulation.legs < FEWEST_PILOT_LEGS or (
            simulation.legs * simulation.leg_time < PILOT_TIMES * simulation.relaxation_time
            and simulation.legs * (leg_work + 1e6) < PILOT_WORK
        ):
            simulation.step(control.stop)
            control.raise_if_stopped()
    except RunError:
        if walk.psi:
            raise
    return simulation


def _analysis(pilot: Simulation) -> EnergyAnalysis:
    return EnergyAnalysis(pilot.series().between(pilot.legs // 3), pilot.relaxation_time, PILOT_WALKERS)


def _variance(pilot: Simulation) -> float:
    """Of the energy from one walker in a unit of imaginary time."""
    analysis = _analysis(pilot)
    return analysis.best.error**2 * PILOT_WALKERS * len(analysis.kept) * pilot.leg_time


def _objection(guided: Simulation, plain: Simulation | None, problem: Problem) -> str | None:
    if not guided.series().has_projection():
        return "the one that was built does not resemble the state"
    # It begins as wide as it should stay.
    if guided.surveys[-1].relaxation_time > SWOLLEN * guided.surveys[0].relaxation_time:
        return "walkers leak away from the one that was built"
    if not plain or plain.legs * plain.leg_time < PILOT_TIMES / 2 * plain.relaxation_time:
        return None
    ours, theirs = (_analysis(pilot).best for pilot in (guided, plain))
    # A trial function can hold the walkers in a state that they would otherwise leave for a lower one.
    allowance = 1e-3 / guided.population.rules.time_step
    if ours.mean - theirs.mean > ALARM * math.hypot(ours.error, theirs.error) + allowance:
        return "walkers without one reach a lower energy"
    prices = [pilot.population.walk.cost / problem.time_step for pilot in (guided, plain)]
    run = problem.settings.run
    if (
        run.target_error
        and run.walkers
        and run.walkers > FEWEST_WALKERS
        and not (run.duration or run.observable_errors)
    ):
        least = SHORTEST_RUN_TO_STOP * guided.relaxation_time * run.walkers
        without = max(least, _variance(plain) / run.target_error**2) * prices[1]
        if least * prices[0] > max(2 * without, 3 * NOMINAL_SPEED):
            return "with so many walkers, this target is met sooner without one"
    costs = [_variance(pilot) * price for pilot, price in zip((guided, plain), prices, strict=True)]
    return "the one that was built does not pay for itself" if costs[0] > 2 * costs[1] else None


def _walkers(problem: Problem, pilot: Simulation) -> int:
    """As many as the accuracy needs, since the run must last for many relaxation times in any case."""
    run, walk = problem.settings.run, pilot.population.walk
    if run.walkers or run.duration or run.observable_errors:
        return problem.walkers
    time = RUN_TIMES * pilot.relaxation_time
    each = time / problem.time_step * walk.cost
    if run.target_error:  # too few, if anything: the time-step pilot will know better
        wanted = max(_variance(pilot) / run.target_error**2 / time / 3, SHORTEST_RUN_WORK / each)
    elif run.max_seconds:
        wanted = math.inf
    else:  # about the work of a run with no trial function
        plain = Walk(problem.with_keys({"trial.psi": "none"}), walk.labels)
        work = default_duration(plain, DEFAULT_WALKERS, pilot.relaxation_time) * DEFAULT_WALKERS * plain.cost
        wanted = work / (default_duration(walk, PILOT_WALKERS, pilot.relaxation_time) * walk.cost)
    wanted = min(wanted, (run.max_seconds or math.inf) * NOMINAL_SPEED / each)
    return rounded_walkers(wanted)

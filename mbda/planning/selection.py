"""Whether a run takes an automatic trial function: one is built, and must then beat a walk without it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mbda.analysis.energy import ALARM, SHORTEST_RUN_TO_STOP
from mbda.config.settings import Run
from mbda.dmc.effort import default_duration, fewest_walkers, rounded_walkers, run_times
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.parallel.control import Control
from mbda.planning.building import Builder, repays_building
from mbda.planning.comparison import ComparedClass, compare_classes
from mbda.planning.correlated import STRIDE
from mbda.planning.images import best_pilot, work_at_stake
from mbda.planning.partners import without_partners
from mbda.planning.pilot import TIMES, Pilot
from mbda.planning.time_step import is_crowded
from mbda.problem import DEFAULT_WALKERS, FEWEST_WALKERS, NOMINAL_SPEED, Problem
from mbda.vmc.failures import NoTrialFunction
from mbda.wavefunction.automatic import AutomaticTrial

SWOLLEN = 4  # times the first relaxation time
SHORTEST_RUN_WORK = 0.5 * NOMINAL_SPEED


class Selection(NamedTuple):
    """An automatic trial function, if one was taken, with its class and the keys that it settles."""

    choices: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    trial: AutomaticTrial | None = None
    label: int = 0
    undecided: Sequence[ComparedClass] = ()  # the classes that could not be ruled out


def select_trial(problem: Problem, seed: int, control: Control) -> Selection:
    """Build and try a trial function if trial.psi is "auto". If none will do, a note says why."""
    if problem.settings.trial.psi != "auto":
        return Selection()
    # The choice must not depend on the keys that it and the later pilots fill in.
    problem = problem.at_step(step := problem.survey.scales.natural_step)
    open_keys = {"run.time_step": step / (STRIDE if is_crowded(problem) else 1), "run.steps_per_leg": None}
    try:
        return _select(problem.with_keys(open_keys), seed, control)
    except NoTrialFunction as error:
        reason = str(error)
    except SurfaceError:
        raise
    except RunError as error:  # a walk without one meets the same again, if it is the potential's doing
        reason = f"a pilot run with one failed ({str(error).partition('. ')[0].rstrip('.')})"
    return Selection({"trial.psi": "none"}, [f"The run has no trial function: {reason}."])


def _select(problem: Problem, seed: int, control: Control) -> Selection:
    if reason := _obstacle(problem):
        raise NoTrialFunction(reason)
    builder = Builder(problem, seed, control)
    trials = without_partners(problem, builder.trials())
    label, undecided = (
        compare_classes(problem, trials, seed, control) if len(trials) > 1 else (next(iter(trials)), [])
    )
    guided, plain = best_pilot(problem, label, trials[label], seed + 2**41, control), None
    # What a decaying sign costs could not be known in advance.
    if guided.simulation.is_transient and builder.go_on(label, work_at_stake(guided)):
        guided = best_pilot(problem, label, builder.trials()[label], seed + 2**41, control)
    if problem.symmetry.sign_free and problem.group.can_switch:
        plain = Pilot.of(Walk(problem.with_keys({"trial.psi": "none"}), [label]), seed + 2**42, control)
    if reason := _objection(guided, plain):
        raise NoTrialFunction(reason)
    choices = {"run.walkers": _walkers(guided), "method.mirrors": guided.walk.group.mirrors}
    return Selection(choices, (), guided.walk.built, label, undecided)


def _obstacle(problem: Problem) -> str | None:
    landscape = problem.survey.landscape
    if (
        landscape.minima.hole
        or landscape.minima.pole
        or any(t.two_body.collapse() is not None for t in landscape.rough)
    ):
        return "the potential has no lowest state to fit one to"
    if problem.has_bare_wall or problem.survey.search.at(problem.time_step).thin:
        return "none can follow a wall or a thin feature that is not a term in one coordinate"
    if not repays_building(problem):
        return "with so many particles, building one would take longer than the run"
    return None


def _objection(guided: Pilot, plain: Pilot | None) -> str | None:
    simulation, problem = guided.simulation, guided.walk.problem
    if not simulation.series().between(1, 4 if simulation.is_transient else None).has_mixed_estimator():
        return "the one that was built does not resemble the state"
    # It begins as wide as it should stay.
    if simulation.clouds[-1].relaxation_time > SWOLLEN * simulation.clouds[0].relaxation_time:
        return "walkers leak away from the one that was built"
    if not plain or plain.times < TIMES / 2 or plain.simulation.population.hole():
        return None
    ours, theirs = (pilot.analysis().best for pilot in (guided, plain))
    # A trial function can hold the walkers in a state that they would otherwise leave for a lower one.
    if ours.mean - theirs.mean > ALARM * math.hypot(ours.error, theirs.error) + 1e-3 / problem.time_step:
        return "walkers without one reach a lower energy"
    run = problem.settings.run
    if run.target_error and (run.walkers or 0) > FEWEST_WALKERS and _is_open_ended(run):
        least = SHORTEST_RUN_TO_STOP * simulation.relaxation_time * problem.walkers
        without = max(least, plain.variance() / run.target_error**2) * plain.price
        if least * guided.price > max(2 * without, 3 * NOMINAL_SPEED):
            return "with so many walkers, this target is met sooner without one"
    costs = [pilot.variance() * pilot.price for pilot in (guided, plain)]
    return "the one that was built does not pay for itself" if costs[0] > 2 * costs[1] else None


def _walkers(pilot: Pilot) -> int:
    """Return as many walkers as the accuracy needs, since a run must last many relaxation times anyway."""
    walk, tau = pilot.walk, pilot.simulation.relaxation_time
    problem, run = walk.problem, walk.problem.settings.run
    if not is_sized_by_accuracy(run):
        return problem.walkers
    time = run_times(walk) * tau
    each = time * pilot.price
    if run.target_error:  # too few, if anything: the time-step pilot will know better
        wanted = max(pilot.variance() / run.target_error**2 / time / 3, SHORTEST_RUN_WORK / each)
    elif run.max_seconds:
        wanted = math.inf
    else:  # about the work of a run with no trial function
        plain = Walk(problem.with_keys({"trial.psi": "none"}), walk.labels)
        work = default_duration(plain, DEFAULT_WALKERS, tau) * DEFAULT_WALKERS * plain.cost
        wanted = work / (default_duration(walk, FEWEST_WALKERS, tau) * walk.cost)
    wanted = min(wanted, (run.max_seconds or math.inf) * NOMINAL_SPEED / each, problem.walkers)
    return max(rounded_walkers(wanted), fewest_walkers(problem))


def is_sized_by_accuracy(run: Run) -> bool:
    """Return whether the number of walkers is left to follow from the energy's accuracy."""
    return not run.walkers and _is_open_ended(run)


def _is_open_ended(run: Run) -> bool:
    return not (run.duration or run.observable_errors)

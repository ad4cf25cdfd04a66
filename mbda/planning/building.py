"""Building a trial function: candidates are tuned, and the lowest are made richer while that pays."""

import math

import numpy as np

from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.planning.entrants import first_forms
from mbda.problem import Problem
from mbda.sampling.effort import DEFAULT_WORK, FEWEST_DEFAULT_LEGS, NOMINAL_SPEED
from mbda.sampling.walk import plain_cost
from mbda.trial.automatic import AutomaticTrial
from mbda.trial.jastrow import LEVELS
from mbda.variation.ensemble import Lost
from mbda.variation.entrant import Entrant
from mbda.variation.freezing import frozen
from mbda.variation.workshop import Workshop

SHARE = 0.5  # of the sampling that is left to do, that a further level may cost
ALWAYS_AFFORDED = 0.7 * NOMINAL_SPEED
WORK_PER_TERM = 2e8  # of the crudest function
GROWTH = 2.5  # of the work, from one level to the next


def build_trials(problem: Problem, seed: int, control: Control) -> dict[int, AutomaticTrial]:
    """For each class that may be the lowest. Raises `Lost` if a class that may be has none."""

    def on_work(work: float) -> None:
        control.raise_if_stopped()
        control.tell(Progress("building the trial function", min(work / max(expected, 2 * work), 0.99)))

    step, expected = problem.scales.natural_step, ALWAYS_AFFORDED
    guided = problem.with_keys({"run.time_step": step, "run.steps_per_leg": None, "run.duration": None})
    with in_blocks(control.threads) as each, np.errstate(all="ignore"):
        workshop = Workshop(0.1 / step, guided.steps_per_leg * step, each, on_work)
        entrants = _leaders([_settled(problem, label, seed, workshop) for label in problem.contenders])
        spent = workshop.work / GROWTH / len(problem.contenders)
        for level in (*range(1, len(LEVELS)), len(LEVELS) - 1):
            best, before = entrants[0].tuner, workshop.work
            affordable = max(SHARE * _sampling_work(problem, entrants[0]), ALWAYS_AFFORDED * (level == 1))
            if entrants[0].is_exact or GROWTH * spent > affordable:
                break
            expected, excess = before + GROWTH * spent, best.excess
            for entrant in entrants:
                entrant.enrich(level, 1 if level > entrant.tuner.form.level else 4)
            entrants, spent = _leaders([entrants]), workshop.work - before
            if level > 1 and entrants[0].tuner.excess > 0.8 * excess:
                break
        labels = dict.fromkeys(entrant.label for entrant in entrants)
        return {label: frozen([e for e in entrants if e.label == label]) for label in labels}


def repays_building(problem: Problem) -> bool:
    terms = len(problem.hamiltonian.terms) + len(problem.hamiltonian.contacts)
    return terms * WORK_PER_TERM < max(4 * ALWAYS_AFFORDED, 3 * _allowed_work(problem))


def _allowed_work(problem: Problem) -> float:
    """By the run's limits on time, were it to have no trial function."""
    run, step = problem.settings.run, 2 * problem.scales.natural_step
    return min(
        (run.max_seconds or math.inf) * NOMINAL_SPEED,
        (run.duration or math.inf) / step * problem.walkers * plain_cost(problem),
    )


def _leaders(groups: list[list[Entrant]]) -> list[Entrant]:
    """Those that may yet turn out the lowest, the lowest so far first."""
    entrants = sorted((e for group in groups for e in group), key=lambda e: e.tuner.quality.energy)
    ceiling = entrants[0].tuner.quality.energy + 4 * entrants[0].tuner.quality.error
    leaders = [e for e in entrants if e.tuner.quality.energy - e.margin <= ceiling]
    if leaders[0].spreads:
        raise Lost("it spreads as it is tuned, as that of an unbound system does")
    return [entrant for entrant in leaders if not entrant.spreads or entrant.label != leaders[0].label]


def _settled(problem: Problem, label: int, seed: int, workshop: Workshop) -> list[Entrant]:
    """The best crude function for a class: one entrant, or one for each of several wells."""
    entrants, failure = [], Lost("no form of it has the state's symmetry")
    random = np.random.default_rng([seed, label, 21])
    for form, cloud, copies in first_forms(problem, label, random):
        entrant = Entrant(form, cloud, int(random.integers(2**63)), workshop, copies)
        try:
            entrant.settle(workshop.lowest)
        except Lost as error:
            failure = error
            continue
        entrants.append(entrant)
        workshop.lowest = min(workshop.lowest, entrant.tuner.quality.energy + 4 * entrant.tuner.quality.error)
        if entrant.is_exact and not entrant.copies and not entrant.tuner.form.configurations:
            return [entrant]
    if not entrants:
        raise failure
    best, *others = sorted(entrants, key=lambda entrant: entrant.tuner.quality.energy)
    if best.copies:
        return [entrant for entrant in entrants if entrant.copies]
    if best.tuner.form.configurations and not (best.is_exact or best.spreads):
        alike = [e for e in others if e.odd_reversals == best.odd_reversals and not e.spreads]
        if alike:
            best.admix(alike)
    return [best]


def _sampling_work(problem: Problem, entrant: Entrant) -> float:
    """What the run would take with this trial function. It depends on no choice that a plan fills in."""
    run, step, tuner = problem.settings.run, 2 * problem.scales.natural_step, entrant.tuner
    plain = plain_cost(problem)
    guided = (
        plain
        + entrant.crude.cost * problem.sectors.count**0.5
        + tuner.cost * step / entrant.workshop.interval
    )
    limits = [
        _allowed_work(problem),
        tuner.excess / run.target_error**2 / step * guided if run.target_error else math.inf,
    ]
    by_default = FEWEST_DEFAULT_LEGS * 20_000 * plain * 2 * entrant.workshop.interval / step
    return min(limits) if math.isfinite(min(limits)) else min(by_default, DEFAULT_WORK)

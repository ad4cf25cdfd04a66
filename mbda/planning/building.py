"""Building a trial function: candidates are tuned, and the lowest are made richer while that pays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.planning.entrants import first_forms
from mbda.problem import NOMINAL_SPEED, Problem
from mbda.sampling.effort import DEFAULT_WORK, FEWEST_DEFAULT_LEGS
from mbda.trial.automatic import AutomaticTrial
from mbda.trial.jastrow import LEVELS
from mbda.variation.ensemble import Lost
from mbda.variation.entrant import Entrant
from mbda.variation.freezing import frozen
from mbda.variation.workshop import Workshop

SHARE = 0.5  # of the sampling that is left to do, that a further level may cost
SHARE_AFTER_A_STALL = 0.05  # One wild sample can hide a level's gain, so the next is still tried if cheap.
ALWAYS_AFFORDED = 0.7 * NOMINAL_SPEED
WORK_PER_TERM = 2e8  # of the crudest function
GROWTH = 2.5  # of the work, from one level to the next


class Builder:
    """Of a function for each class that may be the lowest. Raises `Lost` if a class that may be has none."""

    def __init__(self, problem: Problem, seed: int, control: Control) -> None:
        step, self._control, self._expected = problem.scales.natural_step, control, ALWAYS_AFFORDED
        guided = problem.with_keys({"run.time_step": step, "run.steps_per_leg": None, "run.duration": None})
        self._workshop = Workshop(0.1 / step, guided.steps_per_leg * step, map, self._on_work)
        # Short projections lean on the function, so the crudest one will not do for them.
        self._first_level = math.inf if problem.frame.permuted and not problem.sign_free else ALWAYS_AFFORDED
        self._levels, self._share = [*range(1, len(LEVELS)), len(LEVELS) - 1], SHARE
        with self._at_work():
            self._entrants = _leaders(
                [_settled(problem, label, seed, self._workshop) for label in problem.contenders]
            )
            self._spent = self._workshop.work / GROWTH / len(problem.contenders)  # on the last level
            self._enrich(partial(_sampling_work, problem))

    def trials(self) -> dict[int, AutomaticTrial]:
        labels = dict.fromkeys(entrant.label for entrant in self._entrants)
        with self._at_work():
            return {label: frozen([e for e in self._entrants if e.label == label]) for label in labels}

    def go_on(self, label: int, work: float) -> bool:
        """Whether one class's function was worth making richer, if sampling with it would take `work`."""
        self._entrants = [entrant for entrant in self._entrants if entrant.label == label]
        before = self._entrants[0].tuner
        with self._at_work():
            self._enrich(lambda entrant: work * entrant.tuner.excess / before.excess)
        return self._entrants[0].tuner is not before

    def _enrich(self, sampling_work: Callable[[Entrant], float]) -> None:
        while self._levels:
            level, leader, before = self._levels[0], self._entrants[0], self._workshop.work
            affordable = max(self._share * sampling_work(leader), self._first_level * (level == 1))
            if leader.is_exact or GROWTH * self._spent > affordable:
                return
            self._expected, excess = before + GROWTH * self._spent, leader.tuner.excess
            for entrant in self._entrants:
                entrant.enrich(level, 1 if level > entrant.tuner.form.level else 4)
            self._entrants, self._spent = _leaders([self._entrants]), self._workshop.work - before
            stalled = level > 1 and self._entrants[0].tuner.excess > 0.8 * excess
            self._levels, self._share = self._levels[1:], SHARE_AFTER_A_STALL if stalled else SHARE

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with in_blocks(self._control.threads) as self._workshop.mapper, np.errstate(all="ignore"):
            yield

    def _on_work(self, work: float) -> None:
        self._control.raise_if_stopped()
        fraction = min(work / max(self._expected, 2 * work), 0.99)
        self._control.tell(Progress("building the trial function", fraction))


def repays_building(problem: Problem) -> bool:
    terms = len(problem.hamiltonian.terms) + len(problem.hamiltonian.contacts)
    return terms * WORK_PER_TERM < max(4 * ALWAYS_AFFORDED, 3 * _allowed_work(problem))


def _allowed_work(problem: Problem) -> float:
    """By the run's limits on time, were it to have no trial function."""
    run, step = problem.settings.run, 2 * problem.scales.natural_step
    return min(
        (run.max_seconds or math.inf) * NOMINAL_SPEED,
        (run.duration or math.inf) / step * problem.walkers * problem.plain_cost,
    )


def _leaders(groups: list[list[Entrant]]) -> list[Entrant]:
    """Those that may yet turn out the lowest, the lowest so far first."""
    entrants = sorted((e for group in groups for e in group), key=lambda e: e.tuner.quality.energy)
    ceiling = entrants[0].tuner.quality.energy + 4 * entrants[0].tuner.quality.error
    leaders = [e for e in entrants if e.tuner.quality.energy - e.margin <= ceiling]
    if leaders[0].spreads:
        raise Lost("it spreads as it is tuned, as that of an unbound system does")
    return [entrant for entrant in leaders if not entrant.spreads or entrant.label != leaders[0].label]


def _settled(problem: Problem, label: int, seed: int, workshop: Workshop, tries: int = 2) -> list[Entrant]:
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
        if tries == 1:
            raise failure
        return _settled(problem, label, seed + 1, workshop, tries - 1)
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
    plain = problem.plain_cost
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

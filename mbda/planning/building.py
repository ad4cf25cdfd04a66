"""Building a trial function: candidates are optimised, and the lowest are made richer while that pays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from mbda.dmc.effort import DEFAULT_WORK, FEWEST_DEFAULT_LEGS
from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.planning.first_guesses import first_forms
from mbda.problem import NOMINAL_SPEED, Problem
from mbda.vmc.candidate import Candidate
from mbda.vmc.context import OptimiserContext
from mbda.vmc.failures import NoTrialFunction, VanishingTrial
from mbda.vmc.freezing import frozen
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.jastrow import LEVELS

SHARE = 0.5  # of the sampling that is left to do, that a further level may cost
SHARE_AFTER_A_STALL = 0.05  # One wild sample can hide a level's gain, so the next is still tried if cheap.
ALWAYS_AFFORDED = 0.7 * NOMINAL_SPEED
WORK_PER_TERM = 2e8  # of the crudest function
GROWTH = 2.5  # of the work, from one level to the next


class Builder:
    """The candidates for each class that may be the lowest. Making one may raise `NoTrialFunction`."""

    def __init__(self, problem: Problem, seed: int, control: Control) -> None:
        self._control, self._expected = control, ALWAYS_AFFORDED
        self._context = optimiser_context(problem, self._on_work)
        # Short projections lean on the function, so the crudest one will not do for them.
        decays = not problem.symmetry.sign_free and any(
            map(problem.group.needs_reader, problem.candidate_classes)
        )
        self._first_level = math.inf if decays else ALWAYS_AFFORDED
        self._levels, self._share = [*range(1, len(LEVELS)), len(LEVELS) - 1], SHARE
        with self._at_work():
            self._candidates = _leaders(
                [_settled(problem, label, seed, self._context) for label in problem.candidate_classes]
            )
            self._spent = self._context.work / GROWTH / len(problem.candidate_classes)  # on the last level
            self._enrich(partial(_sampling_work, problem))

    def trials(self) -> dict[int, AutomaticTrial]:
        """Return the best trial function so far for each class that is left."""
        labels = dict.fromkeys(candidate.label for candidate in self._candidates)
        with self._at_work():
            return {label: frozen([c for c in self._candidates if c.label == label]) for label in labels}

    def go_on(self, label: int, work: float) -> bool:
        """Enrich one class's function if that pays, when sampling would take `work`. Say whether it did."""
        self._candidates = [candidate for candidate in self._candidates if candidate.label == label]
        before = self._candidates[0].optimiser
        with self._at_work():
            self._enrich(lambda candidate: work * candidate.optimiser.excess / before.excess)
        return self._candidates[0].optimiser is not before

    def _enrich(self, sampling_work: Callable[[Candidate], float]) -> None:
        while self._levels:
            level, leader, before = self._levels[0], self._candidates[0], self._context.work
            affordable = max(self._share * sampling_work(leader), self._first_level * (level == 1))
            if leader.is_exact or GROWTH * self._spent > affordable:
                return
            self._expected, excess = before + GROWTH * self._spent, leader.optimiser.excess
            for candidate in self._candidates:
                candidate.enrich(level, 1 if level > candidate.optimiser.form.level else 4)
            self._candidates, self._spent = _leaders([self._candidates]), self._context.work - before
            stalled = level > 1 and self._candidates[0].optimiser.excess > 0.8 * excess
            self._levels, self._share = self._levels[1:], SHARE_AFTER_A_STALL if stalled else SHARE

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with in_blocks(self._control.threads) as self._context.mapper, np.errstate(all="ignore"):
            yield

    def _on_work(self, work: float) -> None:
        self._control.raise_if_stopped()
        fraction = min(work / max(self._expected, 2 * work), 0.99)
        self._control.tell(Progress("building the trial function", fraction))


def optimiser_context(problem: Problem, on_work: Callable[[float], None]) -> OptimiserContext:
    """Return the context for a problem's optimisers. It depends on no key that a plan fills in."""
    step = problem.survey.scales.natural_step
    guided = problem.with_keys({"run.time_step": step, "run.steps_per_leg": None, "run.duration": None})
    return OptimiserContext(problem.survey.start, 0.1 / step, guided.steps_per_leg * step, map, on_work)


def repays_building(problem: Problem) -> bool:
    """Return whether the crudest trial function is affordable within the run's limits."""
    terms = len(problem.hamiltonian.terms) + len(problem.hamiltonian.coulomb_pairs)
    return terms * WORK_PER_TERM < max(4 * ALWAYS_AFFORDED, 3 * _allowed_work(problem))


def _allowed_work(problem: Problem) -> float:
    """Return the work that the run's limits on time would allow, were it to have no trial function."""
    run, step = problem.settings.run, 2 * problem.survey.scales.natural_step
    return min(
        (run.max_seconds or math.inf) * NOMINAL_SPEED,
        (run.duration or math.inf) / step * problem.walkers * problem.plain_cost,
    )


def _leaders(groups: list[list[Candidate]]) -> list[Candidate]:
    """Return the candidates that may yet turn out the lowest, the lowest so far first."""
    candidates = sorted((c for group in groups for c in group), key=lambda c: c.optimiser.quality.energy)
    ceiling = candidates[0].optimiser.quality.energy + 4 * candidates[0].optimiser.quality.error
    leaders = [c for c in candidates if c.optimiser.quality.energy - c.margin <= ceiling]
    if leaders[0].spreads:
        raise NoTrialFunction("it spreads as it is optimised, as that of an unbound system does")
    return [c for c in leaders if not c.spreads or c.label != leaders[0].label]


def _settled(
    problem: Problem, label: int, seed: int, context: OptimiserContext, tries: int = 2
) -> list[Candidate]:
    """Return the best crude function for a class: one candidate, or one for each of several wells."""
    candidates, failure = [], NoTrialFunction("no form of it has the state's symmetry")
    random = np.random.default_rng([seed, label, 21])
    for form, cloud, copies in first_forms(problem, label, random):
        candidate = Candidate(form, cloud, int(random.integers(2**63)), context, copies)
        try:
            candidate.settle(context.lowest)
        except VanishingTrial as error:
            failure = error
            continue
        candidates.append(candidate)
        context.lowest = min(
            context.lowest, candidate.optimiser.quality.energy + 4 * candidate.optimiser.quality.error
        )
        if candidate.is_exact and not candidate.copies and not candidate.optimiser.form.configurations:
            return [candidate]
    if not candidates:
        if tries == 1:
            raise failure
        return _settled(problem, label, seed + 1, context, tries - 1)
    best, *others = sorted(candidates, key=lambda candidate: candidate.optimiser.quality.energy)
    if best.copies:
        return [candidate for candidate in candidates if candidate.copies]
    if best.optimiser.form.configurations and not (best.is_exact or best.spreads):
        alike = [c for c in others if c.odd_reversals == best.odd_reversals and not c.spreads]
        if alike:
            best.admix(alike)
    return [best]


def _sampling_work(problem: Problem, candidate: Candidate) -> float:
    """Return the run's work with this trial function. It depends on no choice that a plan fills in."""
    run, step, optimiser = problem.settings.run, 2 * problem.survey.scales.natural_step, candidate.optimiser
    plain = problem.plain_cost
    guided = (
        plain
        + candidate.crude.cost * problem.group.count**0.5
        + optimiser.cost * step / candidate.context.interval
    )
    limits = [
        _allowed_work(problem),
        optimiser.excess / run.target_error**2 / step * guided if run.target_error else math.inf,
    ]
    by_default = FEWEST_DEFAULT_LEGS * 20_000 * plain * 2 * candidate.context.interval / step
    return min(limits) if math.isfinite(min(limits)) else min(by_default, DEFAULT_WORK)

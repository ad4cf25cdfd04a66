"""Building trial functions: candidates are optimised, and the lowest are made richer while that pays."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from mbda.analysis.energy import ALARM
from mbda.formula.operations import NOMINAL_SPEED
from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.problem import DEFAULT_WALKERS, DEFAULT_WORK, Problem
from mbda.vmc.candidate import Candidate
from mbda.vmc.challengers import Challenger, Gaussians, overlap
from mbda.vmc.context import OptimiserContext
from mbda.vmc.failures import NoTrialFunction, OutOfTime, VanishingTrial
from mbda.vmc.first_guesses import NEARLY_AS_LOW, Guess, first_guesses, from_gaussians
from mbda.vmc.freezing import frozen
from mbda.vmc.partners import without_partners
from mbda.vmc.tunnelling import tunnelling_amplitudes
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.jastrow import LEVELS
from mbda.wavefunction.variables import has_pairs

SHARE = 0.5  # of the sampling that is left to do, that a further level may cost
SHARE_AFTER_A_STALL = 0.05  # One wild sample can hide a level's gain, so the next is still tried if cheap.
ALWAYS_AFFORDED = 0.3 * NOMINAL_SPEED
MOST_IN_DOUBT = 3 * NOMINAL_SPEED  # for a level that may be wasted: after a stall, or on rivals
WORK_PER_TERM = 2e8  # of the crudest function
MOST_FOR_THE_CRUDEST = 20 * NOMINAL_SPEED
GROWTH = 2.5  # of the work, from one level to the next
SAME_STATE = 0.8  # the squared overlap above which two functions are of one state
CRUDENESS = 0.4  # of their kinetic energy, by which Gaussians may miss a state. They miss hydrogen's by 0.2.
FORMLESS = 5.0  # quanta, in a local energy's spread beyond the leader's. Such a guess is near to no state.
SPANNING = 3.0  # in variance, that a function of all wells may cost over one that has leaked out of its own
FEW = 3  # particles
DEFAULT_STEPS = 800 * DEFAULT_WALKERS  # times a leg's, in a run that is given no limit


class Contender(NamedTuple):
    """A trial function for a state that may be the lowest."""

    name: str
    label: int  # of its class
    trial: AutomaticTrial


class Builder:
    """The candidates for the lowest state of some classes. Making one may raise `NoTrialFunction`.

    It starts with the crudest form of each. Any of the `gaussians` that may be of a lower state joins them.
    """

    def __init__(
        self,
        problem: Problem,
        labels: Sequence[int],
        seed: int,
        control: Control,
        gaussians: Sequence[Gaussians] = (),
    ) -> None:
        if reason := obstacle(problem):
            raise NoTrialFunction(reason)
        self._problem, self._control = problem, control
        self._context = optimiser_context(problem, self._on_work)
        self._levels, self._share = [*range(1, len(LEVELS)), len(LEVELS) - 1], SHARE
        self._may_be_dropped = False  # the work in hand
        with self._at_work():
            random = np.random.default_rng([seed, 21])
            guesses, ruled_out = first_guesses(problem, labels, random)
            if not guesses:
                raise NoTrialFunction("no form of it has the state's symmetry")
            for _ in range(2):
                self.beaten = list(ruled_out)
                if settled := self._settled(guesses, random):
                    break
            else:
                raise VanishingTrial
            for number, own in enumerate(gaussians, 1):
                if _may_be_lower(problem, own, settled, random):
                    joining = from_gaussians(problem, own, f"orbitals at random sites, set {number}", random)
                    settled += self._settled(joining, random)
            self._amplitudes = {} if problem.survey.occupations else tunnelling_amplitudes(problem, settled)
            self._candidates = self._leaders(settled)
            self._spent = self._context.work / GROWTH / len(guesses)  # on the last level

    def enrich(self) -> None:
        """Make the candidates richer, for as long as that costs less than the sampling that it saves."""
        problem = self._problem
        # Short projections lean on the function, so the crudest one will not do for them.
        decays = not problem.symmetry.sign_free and problem.group.needs_reader(self._candidates[0].label)
        self._enrich(partial(_sampling_work, problem), math.inf if decays else ALWAYS_AFFORDED)

    def go_on(self, name: str, work: float) -> bool:
        """Enrich one contender further if that pays, when sampling would take `work`. Say whether it did."""
        self._candidates = [own for own in self._candidates if own.name == name] or self._candidates
        before = self._candidates[0].optimiser
        self._enrich(lambda candidate: work * candidate.optimiser.excess / (before.excess + 1e-300), 0.0)
        return self._candidates[0].optimiser is not before

    def contenders(self) -> list[Contender]:
        """Return the functions that are left, the lowest first. Those in single wells also come as a sum."""
        with self._at_work():
            if self._amplitudes:
                trial = frozen(list(self._amplitudes), list(self._amplitudes.values()))
                return [Contender("a sum over wells", self._candidates[0].label, trial)]
            found = [Contender(own.name, own.label, frozen([own])) for own in self._candidates]
            if len(in_wells := [own for own in self._candidates if own.copies]) > 1:
                found.append(Contender("a sum over wells", in_wells[0].label, frozen(in_wells)))
        return found

    def _settled(self, guesses: Sequence[Guess], random: np.random.Generator) -> list[Candidate]:
        """Return each guess optimised, and the lowest of each class with those that mix with it."""
        context, settled = self._context, list[Candidate]()
        guesses = sorted(guesses, key=lambda guess: guess.quanta)
        fewest = min((guess.quanta for guess in guesses if guess.quanta), default=0.0)
        for guess in guesses:
            # A class whose best so far has clearly lost is not searched among orbitals that are higher still.
            alike = [own for own in settled if own.label == guess.form.slater.label]
            has_lost = alike and all(own.energy - 3 * own.margin > context.lowest for own in alike)
            if has_lost and guess.quanta > fewest + NEARLY_AS_LOW:
                continue
            if settled and self._control.is_late():
                self.beaten.append(_untested(f"{guess.name}, for which run.max_seconds left no time"))
                continue
            candidate = Candidate(guess, int(random.integers(2**63)), context)
            try:
                candidate.settle(context.lowest)
            except VanishingTrial:
                self.beaten.append(_untested(f"{guess.name}, whose function vanished or overflowed"))
                continue
            settled.append(candidate)
            context.lowest = min(context.lowest, candidate.ceiling)
        settled.sort(key=lambda candidate: candidate.energy)
        for label in dict.fromkeys(candidate.label for candidate in settled):
            best, *others = (candidate for candidate in settled if candidate.label == label)
            in_the_running = best.energy - 3 * best.margin < context.lowest
            if in_the_running and (alike := [other for other in others if best.mixes_with(other)]):
                for absorbed in best.admix(alike):
                    settled.remove(absorbed)
        return settled

    def _enrich(self, sampling_work: Callable[[Candidate], float], first_level: float) -> None:
        with self._at_work():
            while self._levels and not self._control.is_late():
                level, leader, before = self._levels[0], self._candidates[0], self._context.work
                affordable = max(self._share * sampling_work(leader), first_level * (level == 1))
                if len(self._candidates) > 1 and not self._amplitudes:  # whom richer forms tell apart sooner
                    affordable = max(MOST_IN_DOUBT, first_level * (level == 1))
                elif self._share < SHARE:
                    affordable = min(affordable, MOST_IN_DOUBT)
                if all(own.is_exact for own in self._candidates) or GROWTH * self._spent > affordable:
                    return
                excess = leader.optimiser.excess
                self._may_be_dropped = True
                for candidate in (own for own in self._candidates if not own.is_exact):
                    candidate.enrich(level, 1 if level > candidate.optimiser.form.level else 4)
                self._may_be_dropped = False
                count, self._candidates = len(self._candidates), self._leaders(self._candidates)
                self._spent = (self._context.work - before) * len(self._candidates) / count
                stalled = level > 1 and self._candidates[0].optimiser.excess > 0.8 * excess
                self._levels, self._share = self._levels[1:], SHARE_AFTER_A_STALL if stalled else SHARE

    def _leaders(self, candidates: list[Candidate]) -> list[Candidate]:
        """Return one candidate for each state that may yet turn out the lowest. The rest are `beaten`."""
        if self._amplitudes:  # which are parts of one state
            return list(self._amplitudes)
        candidates = sorted(candidates, key=lambda candidate: candidate.ceiling)
        if candidates[0].spreads:
            raise NoTrialFunction("it spreads as it is optimised, as that of an unbound system does")
        leaders: list[Candidate] = []
        for own in candidates:
            noise, leaders_noise = (each.optimiser.quality.variance**0.5 for each in (own, candidates[0]))
            is_no_state = noise > FORMLESS * (leaders_noise + self._context.rate)
            if own.energy - own.margin > candidates[0].ceiling or own.spreads or is_no_state:
                self.beaten.append(Challenger(own.name, *own.optimiser.quality[:2]))
            elif not (same := next((other for other in leaders if self._is_same_state(own, other)), None)):
                leaders.append(own)
            elif same.copies and not own.copies and own.optimiser.excess < SPANNING * same.optimiser.excess:
                leaders[leaders.index(same)] = own
        return without_partners(self._problem, leaders)

    def _is_same_state(self, a: Candidate, b: Candidate) -> bool:
        both = ((own.whole, own.optimiser.drawn(256)) for own in (a, b))
        ours, theirs = (own.optimiser.form.slater.reversals for own in (a, b))
        is_alike = a.label == b.label and (ours == theirs or not (ours and theirs))
        return is_alike and overlap(*both) > SAME_STATE

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with in_blocks(self._control.threads) as self._context.mapper, np.errstate(all="ignore"):
            yield

    def _on_work(self, work: float) -> None:
        self._control.raise_if_stopped()
        if self._may_be_dropped and self._control.is_overdue():
            raise OutOfTime
        self._control.tell(Progress("building the trial function"))  # whose end depends on what it gains


def _untested(name: str) -> Challenger:
    return Challenger(name, math.nan, math.nan, math.inf, is_bound=False)


def _may_be_lower(
    problem: Problem, gaussians: Gaussians, settled: Sequence[Candidate], random: np.random.Generator
) -> bool:
    """Return whether Gaussians beat every candidate, or come near to that in a place where none reaches."""
    best = min(settled, key=lambda own: own.ceiling).optimiser.quality
    energy, error = gaussians.challenger[1:3]
    if energy + ALARM * math.hypot(error, best.error) < best.energy:
        return True
    occupations = problem.survey.occupations
    if occupations and not occupations.interacts and len(problem.frame.particles) > FEW:
        return False  # their levels rank all fillings better than a near miss, which would be costly
    kinetic = min(gaussians.kinetic_energy, problem.survey.scales.frequencies.sum() / 2)
    if energy - 2 * error - CRUDENESS * kinetic > best.energy:
        return False
    cloud = gaussians.cloud(256, random)
    return not any(own.reaches(cloud) for own in settled)


def optimiser_context(problem: Problem, on_work: Callable[[float], None]) -> OptimiserContext:
    """Return the context for a problem's optimisers. It depends on no key that a plan fills in."""
    step = problem.survey.scales.natural_step
    guided = problem.with_keys({"run.time_step": step, "run.steps_per_leg": None, "run.duration": None})
    occupations, interval = problem.survey.occupations, guided.steps_per_leg * step
    sites = occupations.sites if occupations and occupations.interacts else None
    return OptimiserContext(
        problem.survey.start, problem.survey.scales.typical_gap, interval, map, on_work, sites
    )


def obstacle(problem: Problem) -> str | None:
    """Return why no automatic trial function can be had, if that is clear beforehand."""
    landscape, hamiltonian = problem.survey.landscape, problem.hamiltonian
    if (
        landscape.minima.hole
        or landscape.minima.pole
        or any(t.two_body.collapse() is not None for t in landscape.rough)
    ):
        return "the potential has no lowest state to fit one to"
    if problem.has_bare_wall or problem.survey.search.at(problem.time_step).thin:
        return "none can follow a wall or a thin feature that is not a term in one coordinate"
    terms = len(hamiltonian.terms) + len(hamiltonian.coulomb_pairs)
    work = WORK_PER_TERM * (terms if has_pairs(problem.survey.scales) else len(problem.frame.particles))
    if work > min(max(10 * ALWAYS_AFFORDED, 3 * _allowed_work(problem)), MOST_FOR_THE_CRUDEST):
        return "with so many particles, building one would take too long"
    return None


def _allowed_work(problem: Problem) -> float:
    """Return the work that the run's limits on time would allow, were it to have no trial function."""
    run, step = problem.settings.run, 2 * problem.survey.scales.natural_step
    return min(
        (run.max_seconds or math.inf) * NOMINAL_SPEED,
        (run.duration or math.inf) / step * problem.walkers * problem.plain_cost,
    )


def _sampling_work(problem: Problem, candidate: Candidate) -> float:
    """Return the run's work with this trial function. It depends on no choice that a plan fills in."""
    run, step, optimiser = problem.settings.run, 2 * problem.survey.scales.natural_step, candidate.optimiser
    plain, steps_per_leg = problem.plain_cost, candidate.context.interval / step
    guided = plain + candidate.crude.cost * problem.group.count**0.5 + optimiser.cost / steps_per_leg
    by_target = optimiser.excess / run.target_error**2 / step * guided if run.target_error else math.inf
    limit = min(_allowed_work(problem), by_target)
    return limit if math.isfinite(limit) else min(DEFAULT_STEPS * steps_per_leg * plain, DEFAULT_WORK)

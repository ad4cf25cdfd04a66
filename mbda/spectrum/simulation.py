"""A run for several levels: which species is projected next, how, and how near that is to its end."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mbda.analysis.levels import LevelEstimate
from mbda.errors import InputError
from mbda.formula.operations import NOMINAL_SPEED
from mbda.parallel.blocks import Mapper
from mbda.parallel.machine import memory_bytes
from mbda.parallel.ranks import Ranks
from mbda.problem import DEFAULT_WORK
from mbda.spectrum.plan import SpectrumPlan
from mbda.spectrum.problem import MEMORY_SHARE, SpectrumProblem
from mbda.spectrum.projection import Projected, Projector
from mbda.spectrum.properties import UNASKED, properties_of
from mbda.spectrum.ranking import Level, contending, ranked
from mbda.spectrum.schedule import AGES, STEP_SHARE, Schedule, refined, step_bias
from mbda.spectrum.species_run import SpeciesRun
from mbda.spectrum.trial import TrialLevels

FEWEST_SAMPLES, FEWEST_ROUNDS = 8192, 2  # of a species, before its errors are believed
CAUTION = 1.1  # times an error, which is itself known to a tenth
NEGLIGIBLE = 1e-8  # an error, in units of the inverse time step, beyond which no run goes unasked
UNASKED_WORK = DEFAULT_WORK / 2  # the rest has gone on the functions


class Round(NamedTuple):
    """A round that is under way, and its projections that are `done`, by chain."""

    species: int
    schedule: Schedule
    projector: Projector
    done: dict[int, Projected]


class SpectrumSimulation:
    """The `runs` of all the species that a plan names."""

    def __init__(self, problem: SpectrumProblem, plan: SpectrumPlan) -> None:
        self.problem, self.plan, self.limits = problem, plan, problem.settings.run
        trials = (
            TrialLevels.restored(
                plan.species[str(i)], problem.plain.hamiltonian.exact, problem.catalogue.perturbations
            )
            for i in range(len(plan.species))
        )
        self.runs = [
            SpeciesRun(problem, trial, plan.first_step, [plan.choices["run.seed"], 52, index])
            for index, trial in enumerate(trials)
        ]
        self._round: Round | None = None
        self._negligible, self.has_target = (
            NEGLIGIBLE / plan.first_step,
            bool(self.limits.target_error or self.limits.observable_errors),
        )
        # Where only properties have targets, an energy's error covers whatever bias is left.
        self._target = self.limits.target_error or (math.inf if self.has_target else None)

    @property
    def levels(self) -> list[Level]:
        """All that are projected, the lowest first."""
        target = self.limits.target_error
        return ranked(
            self.runs, self._target, min(max((target or 0) / 8, self._negligible / 2), target or math.inf)
        )

    def ending(self) -> str | None:
        """Return the key of the limit that has been reached, if any."""
        limits = self.limits
        if (
            limits.duration
            and min(run.duration for run in self._contenders() or self.runs) >= limits.duration
        ):
            return "duration" if all(map(has_enough, self.runs)) else None
        is_unlimited = not (limits.duration or self.has_target or limits.max_seconds)
        if (self.has_target or is_unlimited) and self.share_done() >= 1:
            return "target_error" if self.has_target else "duration"
        is_spent = is_unlimited and self._share_of_limits() >= 1 and all(map(has_enough, self.runs))
        is_spent = is_spent and self._missing_samples() <= 1
        return "duration" if is_spent else None

    def share_done(self) -> float:
        """Return how much of the work that the target needs has been done."""
        shortfalls = self._shortfalls()
        if max(shortfalls.values()) <= 1:
            return 1.0
        done = [run.pooled_rounds * run.round_work for run in self.runs]
        needed = (
            max(work, run.round_work) * max(shortfalls[run], 1)
            for run, work in zip(self.runs, done, strict=True)
        )
        return min(sum(done) / sum(needed), 0.99)

    def share_of_work(self) -> float:
        """Return how far the run has come, by the nearest of its limits."""
        return max(self._share_of_limits(), self.share_done() if self.has_target else 0.0)

    def threads_that_fit(self, neighbours: int) -> int:
        """Return how many projections each of so many ranks on this machine has the memory for."""
        needed = sum(run.projector.memory(run.walkers) for run in self.runs)
        if needed > (limit := MEMORY_SHARE * memory_bytes() / neighbours):
            raise InputError(
                f"run.walkers: with these levels and properties the projections need {needed / 1e9:.3g} GB "
                f"of memory, and each rank here has {limit / 1e9:.3g} GB. Use fewer of any of those."
            )
        return int(limit // needed)

    def advance(self, ranks: Ranks, threads: int, each: Mapper, abandon: Callable[[], object]) -> None:
        """Go on with a round of the species that is furthest behind, until about when a save is due."""
        workers = sum(ranks.everyone(threads))
        if not self._round:
            index, schedule = ranks.on_root(self._next)  # since processors may round differently
            self.runs[index].widen(workers)
            self._round = Round(index, schedule, self.runs[index].projector_for(schedule), {})
        index, schedule, projector, done = self._round
        run, seconds = self.runs[index], self.problem.settings.output.checkpoint_seconds
        turns = math.ceil(seconds * NOMINAL_SPEED / (run.walkers * projector.cost(schedule)))
        chains = [own for own in range(len(run.chains)) if own not in done][: turns * workers]
        for share in ranks.everyone(
            run.projected(projector, schedule, chains[ranks.rank :: ranks.size], each, abandon)
        ):
            done |= {own: projected for own, projected in share.items() if projected}
        if len(done) == len(run.chains):
            run.add(projector, schedule, [done[own] for own in range(len(done))])
            self._round = None

    def checkpoint(self) -> dict[str, Any]:
        tree: dict[str, Any] = {
            "species": {str(index): run.checkpoint() for index, run in enumerate(self.runs)}
        }
        if self._round and self._round.done:
            done = {str(own): projected.stored() for own, projected in self._round.done.items()}
            tree["round"] = {
                "species": self._round.species,
                "schedule": self._round.schedule._asdict(),
                "done": done,
            }
        return tree

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        for index, run in enumerate(self.runs):
            run.restore(checkpoint["species"][str(index)])
        if tree := checkpoint.get("round"):
            index, schedule = int(tree["species"]), Schedule.restored(tree["schedule"])
            done = {int(own): Projected.restored(stored) for own, stored in tree["done"].items()}
            self._round = Round(index, schedule, self.runs[index].projector_for(schedule), done)

    def _contenders(self) -> dict[SpeciesRun, list[tuple[LevelEstimate, float | None]]]:
        """Return the estimates that matter in each species, each with any target that it has."""
        found: dict[SpeciesRun, list[tuple[LevelEstimate, float | None]]] = {}
        for level in {
            (own.run, own.place): own for own in contending(self.levels, self.problem.count)
        }.values():
            defined = (
                own for own in properties_of(level, self.problem) if math.isfinite(own.mean + own.noise)
            )
            each = [(own.sampled, own.target and max(own.target, 2 * own.least_error)) for own in defined]
            found.setdefault(level.run, []).extend([(level.estimate, self._target), *each])
        return found

    def _shortfalls(self) -> dict[SpeciesRun, float]:
        """Return how many times its samples so far each species needs."""
        shortfalls = {run: _least_rounds(run) / max(run.pooled_rounds, 0.5) for run in self.runs}
        for run, estimates in self._contenders().items():
            for estimate, given in estimates if run.pooled_rounds else ():
                target = given or (math.inf if self.has_target else self._least(estimate))
                # What no further work could lower is left to a warning.
                is_longest = run.schedule.last == len(AGES) - 1 and estimate.unsettled[-1] > target / 4
                is_finest = self.limits.time_step or run.schedule.is_finest
                worst = max(
                    CAUTION * estimate.error,
                    0.0 if is_longest else 2 * estimate.bias,
                    0.0 if is_finest else step_bias(estimate, run.order) / STEP_SHARE,
                )
                shortfalls[run] = max(shortfalls[run], min(worst / target, 1e100) ** 2)
        lowest = self.levels[0].run
        return shortfalls | {lowest: max(shortfalls[lowest], self._missing_samples())}

    def _least(self, estimate: LevelEstimate) -> float:
        """Return the error beyond which no run takes an energy or a property unasked."""
        return UNASKED * abs(estimate.energy) + 1e-14 if estimate.step_gain else self._negligible

    def _missing_samples(self) -> float:
        """Return how many times the geometries that have been kept are asked for."""
        return (self.problem.settings.output.samples or 0) / max(self.levels[0].run.kept.points.shape[1], 1)

    def _share_of_limits(self) -> float:
        """Return the share that is used of the time or the work that the run is allowed."""
        limits, work = self.limits, sum(run.work for run in self.runs)
        if not (limits.duration or limits.max_seconds or self.has_target):
            return work / UNASKED_WORK
        timed = min(run.duration for run in self._contenders() or self.runs) / (limits.duration or math.inf)
        return max(timed, work / NOMINAL_SPEED / (limits.max_seconds or math.inf))

    def _next(self) -> tuple[int, Schedule]:
        shortfalls, contenders, limits = self._shortfalls(), self._contenders(), self.limits
        behind = [run for run in contenders if run.duration < (limits.duration or math.inf)]
        unstarted = [run for run in self.runs if not run.pooled_rounds]
        young = [run for run in self.runs if not has_enough(run)]
        run = max(unstarted or young or behind or self.runs, key=shortfalls.__getitem__)
        if not (run.pooled_rounds and run in contenders):
            return self.runs.index(run), run.schedule
        share = min(self._share_of_limits(), 1.0)
        if share < 0.5 and run.is_held_up(contenders[run]):
            return self.runs.index(run), refined(run.schedule, 2)
        shrinking = math.sqrt(
            max(share, self.has_target * self.share_done()) * run.pooled_rounds / run.rounds
        )
        by_limits = math.sqrt(share * run.pooled_rounds / run.rounds)
        tolerances = [
            max(target, own.error * by_limits) if target else max(self._least(own), own.error * shrinking)
            for own, target in contenders[run]
        ]
        return self.runs.index(run), run.revision(
            [own for own, _ in contenders[run]], tolerances, may_restart=share < 0.5
        )


def has_enough(run: SpeciesRun) -> bool:
    """Return whether a species has had so many samples that its errors can be believed."""
    return run.pooled_rounds >= _least_rounds(run)


def _least_rounds(run: SpeciesRun) -> int:
    return max(FEWEST_ROUNDS, math.ceil(FEWEST_SAMPLES / run.round_samples))

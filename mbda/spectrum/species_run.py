"""The projections of one species, in rounds of one from each independent Markov chain."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mbda.analysis.levels import LevelEstimate, Sums, estimated_levels, ratios, unprojected
from mbda.arrays import Array
from mbda.model.surface import Hole, deeper
from mbda.parallel.blocks import Mapper
from mbda.planning.measurement import STRIDE
from mbda.planning.pilot import lowest_order
from mbda.spectrum.densities import Densities, histograms_for
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.projection import Projected, Projector
from mbda.spectrum.sampling import Sampler
from mbda.spectrum.schedule import AGES, Schedule, revised
from mbda.spectrum.trial import TrialLevels

BINS = 64  # so that an error is known to a tenth
ROUND_WORK = 5e9  # operations, that the population is to make a first round take
FEWEST_WALKERS, MOST_WALKERS = 64, 512

_COUNTS = ("rounds", "pooled_rounds", "duration", "work", "walker_steps")


class SpeciesRun:
    """A species' chains, its `schedule`, and the sums pooled since it last walked in another way."""

    pooled_rounds: int
    duration: float  # of those, in imaginary time
    _visits: Array  # (ages,) how many of them were measured at each

    def __init__(
        self, problem: SpectrumProblem, trial: TrialLevels, step: float, seed: Sequence[int]
    ) -> None:
        """Begin at a time `step`, unless the config gives one."""
        self._problem, self.trial, self._seed = problem, trial, seed
        self.name = problem.conserved.describe(trial.species)
        self.members = problem.conserved.members(trial.species)
        self._images = problem.images_for(trial.species.spins)
        self.sampler = Sampler(problem.plain.survey.scales, trial.guide, trial.jumps)
        self.sampler.bind(trial.levels.functions.basis.values, trial.start)
        self.densities = [Densities(problem, own, trial.wanted) for own in histograms_for(problem)]

        run = problem.settings.run
        step = run.time_step or step
        steps = problem.plain.with_keys({"run.time_step": step, "run.duration": None}).steps_per_leg
        schedule = Schedule(step, STRIDE * max(1, round(steps / STRIDE)), exchanges=self._images == 1)
        self._begin(self._projector(schedule), schedule)
        useful = trial.levels.variances[: trial.wanted].sum() / (run.target_error or 1e-100) ** 2
        samples = min(ROUND_WORK / self.projector.cost(schedule), useful)  # in a round
        affordable = 2 ** round(math.log2(1 + samples / BINS))
        self.walkers = run.walkers or int(np.clip(affordable, FEWEST_WALKERS, MOST_WALKERS))
        self.chains = np.resize(trial.start.T, (BINS, self.walkers, len(trial.start))).swapaxes(1, 2).copy()
        self.projector.warm_up(self.walkers)
        self.rounds, self.work, self.walker_steps = 0, 0.0, 0
        self.hole: Hole | None = None

    @property
    def samples(self) -> int:
        return self.pooled_rounds * BINS * self.walkers

    @property
    def round_work(self) -> float:
        return BINS * self.walkers * self.projector.cost(self.schedule)

    @cached_property
    def levels(self) -> list[LevelEstimate]:
        """The wanted levels. Before the first round they are the variational ones."""
        trial = self.trial.levels
        if self.pooled_rounds:
            return estimated_levels(self._sums, AGES * self.schedule.leg_time, trial.energies)
        each = zip(trial.energies, trial.errors, trial.variances, strict=True)
        return [unprojected(*own) for own in each][: self.trial.wanted]

    def growth(self, place: int) -> dict[str, float]:
        """Return the energy at which a function's overlap decays over the later ages at which it is clear."""
        times = self.levels[place].curve[:, 0]
        if len(times) < 2:
            return {"mean": math.nan, "error": math.nan}
        early, late = np.flatnonzero(self._visits)[[(len(times) - 1) // 2, len(times) - 1]]
        overlaps = self._sums.overlaps[:, :, place, place] / np.maximum(self._visits, 1)
        ratio, deviations = ratios(overlaps[:, late], overlaps[:, early])
        time = (AGES[late] - AGES[early]) * self.schedule.leg_time
        return {
            "mean": self.trial.levels.energies[0] - math.log(ratio) / time,
            "error": np.linalg.norm(deviations) / ratio / time,
        }

    def revision(self, tolerances: Mapping[int, float], may_restart: bool) -> Schedule:
        """Return the schedule for the levels that matter, given the error with which each is to end."""
        levels = [self.levels[place] for place in tolerances]
        order = self.order if may_restart and not self._problem.settings.run.time_step else None
        age = max(level.first_age for level in levels)
        overlaps = self._sums.overlaps[:, age, 0, 0]
        growth = overlaps.var() / (overlaps.mean() ** 2 + 1e-300) * self.walkers * self._visits[age]
        images = self._images if may_restart else None
        return revised(self.schedule, levels, list(tolerances.values()), order, images, float(growth))

    def projector_for(self, schedule: Schedule) -> Projector:
        return self.projector if schedule.walks_like(self.schedule) else self._projector(schedule)

    def projected(
        self,
        projector: Projector,
        schedule: Schedule,
        bins: range,
        each: Mapper,
        abandon: Callable[[], object],
    ) -> dict[int, Projected | None]:
        """Return some bins' projections for the next round, with None for any that was abandoned."""

        def project(index: int) -> Projected | None:
            random = np.random.default_rng([*self._seed, self.rounds, index])
            paired = (index + self.rounds) % schedule.pairing == 0
            return (
                None
                if abandon()
                else projector.project(self.chains[index], schedule, paired, random, abandon)
            )

        return dict(zip(bins, each(project, bins), strict=True))

    def add(self, projector: Projector, schedule: Schedule, projections: Sequence[Projected]) -> None:
        """Add a whole round. If it walked in another way, the earlier sums are dropped."""
        if projector is not self.projector:
            self._begin(projector, schedule)
        self.schedule, legs = schedule, BINS * int(AGES[schedule.last])
        for index, own in enumerate(projections):
            self.chains[index], self.hole = own.chain, deeper(self.hole, own.hole)
            for total, part in zip(self._sums, own.sums, strict=True):
                total[index, schedule.places] += part[0]
        starts = [np.hstack(part) for part in zip(*(own.start for own in projections), strict=True)]
        for densities in self.densities:
            densities.add(*starts)
        self._visits[schedule.places] += 1
        self.rounds, self.pooled_rounds = self.rounds + 1, self.pooled_rounds + 1
        self.duration, self.work = self.duration + legs * schedule.leg_time, self.work + self.round_work
        self.walker_steps += self.walkers * legs * schedule.steps_per_leg
        vars(self).pop("levels", None)

    def checkpoint(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule._asdict(),
            "chains": self.chains,
            "visits": self._visits,
            "sums": {name: part[:, : self.schedule.last + 1] for name, part in self._sums._asdict().items()},
            "histograms": {own.histogram.name: own.checkpoint() for own in self.densities},
            "hole": self.hole and self.hole._asdict(),
            **{name: getattr(self, name) for name in _COUNTS},
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        schedule = Schedule(**{name: np.asarray(own).item() for name, own in checkpoint["schedule"].items()})
        self._begin(self.projector_for(schedule), schedule)
        for name, total in self._sums._asdict().items():
            total[:, : schedule.last + 1] = checkpoint["sums"][name]
        for own in self.densities:
            own.restore(checkpoint["histograms"][own.histogram.name])
        vars(self).update({name: np.asarray(checkpoint[name]).item() for name in _COUNTS})
        self.chains, self._visits = np.array(checkpoint["chains"]), np.array(checkpoint["visits"])
        self.hole = Hole(**checkpoint["hole"]) if "hole" in checkpoint else None

    def _projector(self, schedule: Schedule) -> Projector:
        problem, species = self._problem, self.trial.species
        walked = problem.with_exchange(species.spins) if schedule.exchanges else problem.plain
        keys = {"run.time_step": schedule.time_step, "run.steps_per_leg": schedule.steps_per_leg}
        keys["run.surface_seconds"] = problem.settings.run.surface_seconds or 0.0
        return Projector(
            walked.with_keys(keys), self.trial, self.sampler, problem.conserved.has_nodes(species)
        )

    def _begin(self, projector: Projector, schedule: Schedule) -> None:
        self.projector, self.schedule, self.order = projector, schedule, lowest_order(projector.walk)
        self._sums = Sums.zeros(BINS, len(AGES), len(self.trial.levels.functions), self.trial.wanted)
        self._visits, self.pooled_rounds, self.duration = np.zeros(len(AGES), np.int64), 0, 0.0
        vars(self).pop("levels", None)

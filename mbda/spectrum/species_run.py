"""The projections of one species, in rounds of one from each independent Markov chain."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from mbda.analysis.levels import LevelEstimate, Sums, estimated_levels, gap_beyond, ratios, unprojected
from mbda.analysis.properties import PropertyEstimate, estimated_property
from mbda.arrays import Array
from mbda.formula.operations import NOMINAL_SPEED
from mbda.model.surface import Hole, deeper
from mbda.parallel.blocks import Mapper
from mbda.planning.measurement import STRIDE
from mbda.planning.pilot import lowest_order
from mbda.spectrum.densities import Densities, histograms_for, joined, scrambled
from mbda.spectrum.descendants import Weighted
from mbda.spectrum.matrix_projection import MatrixProjector
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.projection import Projected, Projector
from mbda.spectrum.sampling import Sampler
from mbda.spectrum.schedule import AGES, BINS, FIRST_LENGTH, Schedule, is_held_up, revised
from mbda.spectrum.tangents import step_gain
from mbda.spectrum.trial import TrialLevels
from mbda.spectrum.walker_projection import WalkerProjector
from mbda.symmetry.matrix_size import MOST_WALKERS

ROUND_WORK = 5e9  # operations, that the population is to make a first round take
ROUNDS_IN_A_LIMIT = 30  # of run.max_seconds, at the least. Small walks fall far short of the nominal speed.
TAIL = 400  # samples, from which the power of an estimator's tail is judged
SETTLED = 3e-3  # the share of other states in a function, that a density may keep
UNEVEN = 3.0  # the growth in the variance of a level's weights, at which its forward walk is long enough
OUTDATED = 0.03  # the weight that densities keep when the forward walk gets longer

_COUNTS = ("rounds", "pooled_rounds", "duration", "work", "walker_steps")


class SpeciesRun:
    """A species' chains, its `schedule`, and the sums pooled since it last walked in another way."""

    pooled_rounds: int
    duration: float  # of those, in imaginary time
    _visits: Array  # (ages,) how many projections of each bin were measured at each

    def __init__(
        self, problem: SpectrumProblem, trial: TrialLevels, step: float, seed: Sequence[int]
    ) -> None:
        """Begin at a time `step`, unless the config gives one."""
        self._problem, self.trial, self._seed = problem, trial, seed
        self.name = problem.conserved.describe(trial.species)
        self.members = problem.conserved.members(trial.species)
        self._images = 1 if trial.separable else problem.images_for(trial.species.spins)
        self.sampler = Sampler(problem.plain.survey.scales, trial.guide, trial.jumps)
        self.sampler.bind(trial.levels.functions.basis.values, trial.start)
        self.densities = [Densities(problem, own, trial.wanted) for own in histograms_for(problem)]

        run = problem.settings.run
        step = run.time_step or step
        steps = problem.plain.with_keys({"run.time_step": step, "run.duration": None}).steps_per_leg
        schedule = Schedule(step, STRIDE * max(1, round(steps / STRIDE)), exchanges=self._images == 1)
        if trial.responses.perturbations:
            last = max(int(np.searchsorted(AGES, 2 * schedule.steps_per_leg // STRIDE)), FIRST_LENGTH + 1)
            schedule = schedule._replace(steps_per_leg=STRIDE, last=last, has_tangents=True)
        schedule = schedule._replace(forward=schedule.last if problem.descends else FIRST_LENGTH)
        self._tails = np.zeros((len(trial.responses.own), trial.wanted, TAIL))
        self.kept = Weighted(trial.start[:, :0], *np.zeros((2, trial.wanted, 0)))  # the latest geometries
        self._begin(self._projector(schedule), schedule)
        work = min(
            ROUND_WORK * (1 + 3 * schedule.has_tangents),
            (run.max_seconds or math.inf) * NOMINAL_SPEED / ROUNDS_IN_A_LIMIT,
        )
        samples = min(work / self.projector.cost(schedule), self._useful())
        affordable = 2 ** round(math.log2(1 + samples / BINS))
        # A large population is shared among the projections of a round.
        given = run.walkers and min(
            run.walkers, max(MOST_WALKERS, run.walkers // BINS * (not trial.separable))
        )
        self.walkers = given or int(np.clip(affordable, self.projector.fewest_walkers, MOST_WALKERS))
        self.chains = np.resize(trial.start.T, (BINS, self.walkers, len(trial.start))).swapaxes(1, 2).copy()
        self.projector.warm_up(self.walkers)
        self.rounds, self.work, self.walker_steps = 0, 0.0, 0
        self.hole: Hole | None = None

    @property
    def samples(self) -> int:
        return int(self._visits[0]) * BINS * self.walkers * self.projector.samples_per_walker

    @property
    def round_samples(self) -> int:
        return len(self.chains) * self.walkers * self.projector.samples_per_walker

    @property
    def round_work(self) -> float:
        return len(self.chains) * self.walkers * self.projector.cost(self.schedule)

    @cached_property
    def levels(self) -> list[LevelEstimate]:
        """The wanted levels. Before the first round they are the variational ones."""
        trial = self.trial.levels
        if self.pooled_rounds:
            times = AGES * self.schedule.leg_time
            return estimated_levels(self._sums[0], times, trial.energies, self._problem.has_many_fermions)
        each = zip(trial.energies, trial.errors, trial.variances, strict=True)
        return [unprojected(*own) for own in each][: self.trial.wanted]

    @cached_property
    def properties(self) -> list[list[PropertyEstimate]]:
        """Each perturbation's, for each wanted level, once there has been a round."""
        responses = self.trial.responses
        return [
            [self._property(index, place) for index in range(len(responses.perturbations))]
            for place in range(self.trial.wanted)
        ]

    def largest_terms(self, index: int, place: int) -> Array:
        """Return the largest sizes that one sample has added to a property, over the mean weight."""
        return self._tails[self.trial.responses.slots[index][-1] - 1, place]

    def signs(self) -> tuple[Array, Array]:
        """Return the times at which the mean sign has been measured, if any, and that sign."""
        places = np.flatnonzero(self._signs[:, 1])
        return AGES[places] * self.schedule.leg_time, self._signs[places, 0] / self._signs[places, 1]

    def widen(self, workers: int) -> None:
        """Have a chain for each of so many workers. A new one starts as a copy, in its original's bin."""
        if workers > len(self.chains):
            self.chains = np.resize(self.chains, (-(-workers // BINS) * BINS, *self.chains.shape[1:]))

    def growth(self, place: int) -> dict[str, float]:
        """Return the energy at which a function's overlap decays over the later ages at which it is clear."""
        times = self.levels[place].curve[:, 0]
        if len(times) < 2:
            return {"mean": math.nan, "error": math.nan}
        early, late = np.flatnonzero(self._visits)[[(len(times) - 1) // 2, len(times) - 1]]
        overlaps = self._sums[0].overlaps[:, :, place, place] / np.maximum(self._visits, 1)
        ratio, deviations = ratios(overlaps[:, late], overlaps[:, early])
        time = (AGES[late] - AGES[early]) * self.schedule.leg_time
        return {
            "mean": self.trial.levels.energies[0] - math.log(ratio) / time,
            "error": np.linalg.norm(deviations) / ratio / time,
        }

    def revision(
        self, levels: Sequence[LevelEstimate], tolerances: Sequence[float], may_restart: bool
    ) -> Schedule:
        """Return the schedule for the estimates that matter, given the error with which each is to end."""
        order = self.order if may_restart and not self._problem.settings.run.time_step else None
        age = max(level.first_age for level in levels)
        overlaps = self._sums[0].overlaps[:, age, 0, 0]
        growth = overlaps.var() / (overlaps.mean() ** 2 + 1e-300) * self.walkers * self._visits[age]
        images = self._images if may_restart else None
        schedule = revised(self.schedule, levels, tolerances, order, images, float(growth))
        return (
            self._for_densities(schedule)
            if self._problem.descends and schedule.walks_like(self.schedule)
            else schedule
        )

    def is_held_up(self, estimates: Sequence[tuple[LevelEstimate, float | None]]) -> bool:
        """Return whether a shorter step would meet some targets sooner, and not too much has been dropped."""
        is_free = not (self._problem.settings.run.time_step or self.schedule.is_finest)
        is_due = is_free and self.pooled_rounds >= 2 * (2 + self.rounds - self.pooled_rounds)
        return is_due and any(is_held_up(own, self.order, target) for own, target in estimates if target)

    def projector_for(self, schedule: Schedule) -> Projector:
        return self.projector if schedule.walks_like(self.schedule) else self._projector(schedule)

    def projected(
        self,
        projector: Projector,
        schedule: Schedule,
        chains: Sequence[int],
        each: Mapper,
        abandon: Callable[[], object],
    ) -> dict[int, Projected | None]:
        """Return some chains' projections for the next round, with None for any that was abandoned."""

        def project(index: int) -> Projected | None:
            random = np.random.default_rng([*self._seed, self.rounds, index])
            # Those that are under way together are alike, and so end together.
            paired = (index * schedule.pairing // len(self.chains) + self.rounds) % schedule.pairing == 0
            return (
                None
                if abandon()
                else projector.project(self.chains[index], schedule, paired, random, abandon)
            )

        return dict(zip(chains, each(project, chains), strict=True))

    def add(self, projector: Projector, schedule: Schedule, projections: Sequence[Projected]) -> None:
        """Add a whole round. If it walked in another way, the earlier sums are dropped."""
        if projector is not self.projector:
            self._begin(projector, schedule)
        self._add_points(joined([own.weighted for own in projections]), schedule)
        self.schedule, legs = schedule, len(projections) * int(AGES[schedule.last])
        for index, own in enumerate(projections):
            self.chains[index], self.hole = own.chain, deeper(self.hole, own.hole)
            for total, part in zip(chain(*self._sums), chain(*own.sums), strict=True):
                total[index % BINS, schedule.places] += part[0]
            self._signs[schedule.places] += own.signs
        norms = np.einsum("bii->i", np.vstack([own.sums[0].overlaps[:, 0] for own in projections]))[
            : self.trial.wanted
        ]
        terms = np.abs(np.dstack([own.first_terms for own in projections])) * (
            len(projections) * self.walkers / norms[:, None]
        )
        self._tails = np.sort(np.dstack([self._tails, terms]))[..., -TAIL:]
        self._visits[schedule.places] += len(projections) // BINS
        self.rounds, self.pooled_rounds = self.rounds + 1, self.pooled_rounds + 1
        self.duration, self.work = self.duration + legs * schedule.leg_time, self.work + self.round_work
        self.walker_steps += self.walkers * legs * schedule.steps_per_leg
        self._forget_estimates()

    def checkpoint(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule._asdict(),
            "chains": self.chains,
            "visits": self._visits,
            "signs": self._signs,
            "sums": {
                name: np.array(parts)[:, :, : self.schedule.last + 1]
                for name, *parts in zip(Sums._fields, *self._sums, strict=True)
            },
            "tails": self._tails,
            "kept": self.kept._asdict(),
            "histograms": {own.histogram.name: own.checkpoint() for own in self.densities},
            "hole": self.hole and self.hole._asdict(),
            **{name: getattr(self, name) for name in _COUNTS},
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        schedule = Schedule.restored(checkpoint["schedule"])
        self._begin(self.projector_for(schedule), schedule)
        for slot, sums in enumerate(self._sums):
            for name, total in sums._asdict().items():
                total[:, : schedule.last + 1] = checkpoint["sums"][name][slot]
        self._tails, self.kept = checkpoint["tails"], Weighted(**checkpoint["kept"])
        for own in self.densities:
            own.restore(checkpoint["histograms"][own.histogram.name])
        vars(self).update({name: np.asarray(checkpoint[name]).item() for name in _COUNTS})
        self.chains, self._visits = np.array(checkpoint["chains"]), np.array(checkpoint["visits"])
        self._signs += checkpoint.get("signs", 0.0)
        self.walkers = self.chains.shape[2]  # whatever a new target would have chosen
        self.hole = Hole(**checkpoint["hole"]) if "hole" in checkpoint else None

    def _useful(self) -> float:
        """Return about how many samples the targets can have use for in one round."""
        run, trial = self._problem.settings.run, self.trial
        if self._problem.descends or not (run.target_error or run.observable_errors):
            return math.inf
        each = zip(trial.responses.slots, self._problem.targets, strict=True)
        for_properties = (
            trial.responses.variances[slots[-1]].sum() / target**2 for slots, target in each if target
        )
        return float(
            max(
                [
                    trial.levels.variances[: trial.wanted].sum() / (run.target_error or math.inf) ** 2,
                    *for_properties,
                ]
            )
        )

    def _property(self, index: int, place: int) -> PropertyEstimate:
        responses, energy = self.trial.responses, self.levels[place]
        slots, perturbation = responses.slots[index], responses.perturbations[index]
        share, gain = perturbation.energy_share, step_gain(perturbation)
        gap = min(gap_beyond(responses.energies[0], place), responses.gaps[index, place])
        times = AGES * self.schedule.leg_time
        found = estimated_property(
            [self._sums[own] for own in slots], times, responses.energies[slots], place, gap, gain
        )
        return (
            found._replace(value=found.value.plus(share, energy))
            if share and found.value.step_gain
            else found
        )

    def _for_densities(self, schedule: Schedule) -> Schedule:
        """Lengthen the forward walk until it has projected the functions, or its weights are too uneven."""
        place, times = self.schedule.forward, AGES * schedule.leg_time
        overlaps = np.einsum("baii->bai", self._sums[0].overlaps)[..., : self.trial.wanted]
        spreads = (
            self.walkers
            * self._visits[:, None]
            * overlaps.var(axis=0)
            / (overlaps.mean(axis=0) ** 2 + 1e-300)
        )
        # What is left of other states lowers the energy by its square times their gap.
        gaps = [gap_beyond(self.trial.levels.energies, j) for j in range(self.trial.wanted)]
        is_unsettled = any(
            own.unsettled[place] > SETTLED**2 * gap for own, gap in zip(self.levels, gaps, strict=True)
        )
        if is_unsettled and (spreads[place] < UNEVEN * (1 + spreads[0])).all() and place + 1 < len(times):
            return schedule._replace(forward=place + 1, last=max(schedule.last, place + 1))
        return schedule

    def _add_points(self, weighted: Weighted, schedule: Schedule) -> None:
        points = scrambled(
            weighted.points,
            self._problem,
            self.trial.species,
            np.random.default_rng([*self._seed, self.rounds, len(self.chains)]),
        )
        is_better = self._problem.descends and schedule.forward != self.schedule.forward
        for densities in self.densities:
            densities.discount(OUTDATED if is_better else 1.0)
            densities.add(weighted, points)
        if count := self._problem.settings.output.samples:
            order = np.random.default_rng(self.rounds).permutation(np.flatnonzero(weighted.squared[0]))
            new = Weighted(*(own[:, order] for own in weighted._replace(points=points)))
            self.kept = Weighted(*(own[:, :count] for own in joined([new, self.kept])))

    def _forget_estimates(self) -> None:
        for name in ("levels", "properties"):
            vars(self).pop(name, None)

    def _projector(self, schedule: Schedule) -> Projector:
        problem, species = self._problem, self.trial.species
        has_group = schedule.exchanges and not self.trial.separable
        walked = problem.with_exchange(species.spins) if has_group else problem.plain
        keys = {"run.time_step": schedule.time_step, "run.steps_per_leg": schedule.steps_per_leg}
        keys["run.surface_seconds"] = problem.settings.run.surface_seconds or 0.0
        if self.trial.separable:
            return MatrixProjector(problem, walked.with_keys(keys), self.trial, self.sampler)
        return WalkerProjector(
            walked.with_keys(keys),
            self.trial,
            self.sampler,
            problem.conserved.has_nodes(species),
            problem.descends,
        )

    def _begin(self, projector: Projector, schedule: Schedule) -> None:
        self.projector, self.schedule, self.order = projector, schedule, lowest_order(projector.problem, True)
        shape = BINS, len(AGES), len(self.trial.levels.functions), self.trial.wanted
        self._sums = [Sums.zeros(*shape) for _ in self.trial.responses.energies]  # for each slot
        self._signs = np.zeros((len(AGES), 2))
        self._visits, self.pooled_rounds, self.duration = np.zeros(len(AGES), np.int64), 0, 0.0
        self._forget_estimates()

"""All the estimators of a run, and when each of them sees the walkers."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import SLAB
from mbda.estimators.energy import EnergyEstimator
from mbda.estimators.estimator import NEVER, Estimator, Tree
from mbda.estimators.forward import ForwardWalk
from mbda.estimators.histograms import HistogramEstimator
from mbda.estimators.tables import TableShifts
from mbda.parallel.background import LARGEST_COPY

ESTIMATORS: list[type[Estimator]] = [HistogramEstimator, TableShifts, EnergyEstimator, ForwardWalk]

# The share of a run's time that goes into showing the walkers to estimators.
EFFORT_IF_ASKED_FOR, EFFORT_BY_DEFAULT = 0.025, 0.008
OVERHEAD = 256  # walkers' worth of work in a sample, however few there are
WALKERS_PER_EARLY_SAMPLE = 20_000
MOST_SUMS_AT_ONCE = 2**22  # over the tasks of a sample, each of which has its own

Kind = TypeVar("Kind", bound=Estimator)


class Measurements:
    """The estimators of one simulation, behind one set of calls."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, walk = simulation, simulation.population.walk
        self._estimators: list[Estimator] = []
        for kind in ESTIMATORS:
            self._estimators += list(kind.wanted_by(simulation, self._estimators))
        self._samplers = [estimator for estimator in self._estimators if estimator.cost]
        self._parts: list[int] = []  # the tasks of each sampler, for a sample that is under way
        self._scale = 0.0  # of that sample
        simulation.legs_needed = [estimator.legs_needed for estimator in self._estimators]
        effort = EFFORT_IF_ASKED_FOR if walk.problem.settings.output.histograms else EFFORT_BY_DEFAULT
        budget = effort * walk.cost * simulation.population.rules.step.per_leg
        cost = sum(own.cost for own in self._samplers) * (1 + OVERHEAD / simulation.population.walkers)
        self.interval = max(1, math.ceil(cost / budget))  # legs

    def find(self, kind: type[Kind]) -> Kind | None:
        """Return the first estimator of a kind, if the run has one."""
        return next((estimator for estimator in self._estimators if isinstance(estimator, kind)), None)

    def after_leg(self) -> None:
        """Let each estimator act on a leg that is kept, and start a sample if one is due."""
        simulation = self.simulation
        if simulation.first_kept is None or simulation.age < simulation.first_kept:
            return
        if simulation.age == simulation.first_kept and len(simulation.starts) <= 1:
            self.collect()
            for estimator in self._estimators:
                estimator.begin(simulation.population)
        elif simulation.age == simulation.first_kept:
            for estimator in self._estimators:
                estimator.after_restart()
        for estimator in self._estimators:
            estimator.after_leg()
        if self._samplers and simulation.kept_legs % self._stride(simulation.kept_legs) == 0:
            self._sample()

    def legs_until_due(self) -> int:
        """Return how many legs may be walked before `after_leg` must be called, reviews aside."""
        simulation, kept = self.simulation, self.simulation.kept_legs
        if simulation.first_kept is None:
            return NEVER
        if simulation.age < simulation.first_kept:
            return simulation.first_kept - simulation.age
        # Strides double, but for the last, so no sample falls between two of the present one's.
        stride = self._stride(kept + 1)
        legs = min(stride - kept % stride, self.interval - kept % self.interval) if self._samplers else NEVER
        return min(legs, *(estimator.legs_until_due() for estimator in self._estimators))

    def collect(self) -> None:
        """Bring the sums up to date. All ranks must call this together."""
        population, parts, self._parts = self.simulation.population, self._parts, []
        results = iter(population.kernel_threads.finish_tasks())
        for sampler, count in zip(self._samplers, parts, strict=False):
            sums = sum(islice(results, count), np.zeros(sampler.sums.shape))
            sampler.merge(sums, self._scale, population.ranks)

    def summary(self, analysis: EnergyAnalysis | None) -> Tree:
        measured = (estimator.summary(analysis) for estimator in self._estimators)
        return _merged([*(kind.unmeasured for kind in ESTIMATORS), *measured])

    def notes(self, analysis: EnergyAnalysis) -> list[str]:
        return [note for estimator in self._estimators for note in estimator.notes(analysis)]

    def stored(self, analysis: EnergyAnalysis | None) -> Tree:
        """Return the trees "series" and "histograms" of the file."""
        return _merged([{"histograms": {}}, *(estimator.stored(analysis) for estimator in self._estimators)])

    def checkpoint(self) -> Tree:
        own = {"histograms": {}, "histogram_interval": self.interval}
        return _merged([own, *(estimator.checkpoint() for estimator in self._estimators)])

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.interval = int(checkpoint["histogram_interval"])
        for estimator in self._estimators:
            estimator.restore(checkpoint)

    def _stride(self, kept_legs: int) -> int:
        """Return the legs between samples: fewer at first, so that a short run of few walkers has enough."""
        closest = max(1, self.simulation.population.walkers // WALKERS_PER_EARLY_SAMPLE)
        return min(self.interval, closest << (kept_legs // 8).bit_length())

    def _sample(self) -> None:
        """Start a sample beside the walk. Of a huge population, the slabs take turns."""
        simulation, population = self.simulation, self.simulation.population
        stride, seed, leg = self._stride(simulation.kept_legs), population.seed, population.legs
        turns = math.ceil(population.bytes / LARGEST_COPY)
        turn = simulation.kept_legs // stride % turns
        self.collect()
        if turns == 1:
            slabs = population.snapshot()
        else:
            slabs = [slab.copy() for slab in population.slabs() if slab.start // SLAB % turns == turn]
        self._scale = stride / population.importance
        self._parts = [
            min(len(slabs), 1 + MOST_SUMS_AT_ONCE // (1 + own.sums.size)) for own in self._samplers
        ]
        population.kernel_threads.start_tasks(
            [
                partial(sampler.accumulate, slabs[part::parts], seed, leg)
                for sampler, parts in zip(self._samplers, self._parts, strict=True)
                for part in range(parts)
            ]
        )


def _merged(trees: Iterable[Mapping[str, Any]]) -> Tree:
    merged: Tree = {}
    for name, node in (entry for tree in trees for entry in tree.items()):
        is_shared = isinstance(node, Mapping) and isinstance(merged.get(name), Mapping)
        merged[name] = _merged([merged[name], node]) if is_shared else node
    return merged

"""What is measured on the walkers besides the energy, and when."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import SLAB
from mbda.dmc.transient import TransientSimulation
from mbda.estimators.forward import ForwardWalk
from mbda.estimators.histograms import Accumulator, default_histogram
from mbda.estimators.tables import TableDoubts
from mbda.parallel.background import LARGEST_COPY

# The share of a run's time that goes into histograms of psi.
EFFORT_IF_ASKED_FOR, EFFORT_BY_DEFAULT = 0.025, 0.008
WALKERS_PER_EARLY_SAMPLE = 20_000
MOST_SUMS_AT_ONCE = 2**22  # over the errands of a sample, each of which has its own


class Measurements:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation, walk = simulation, simulation.population.walk
        self.settings = walk.problem.settings
        asked = self.settings.output.histograms
        wanted = (default_histogram(walk),) if asked is None else asked
        self.histograms = [Accumulator(histogram, walk) for histogram in wanted]
        self.tables = TableDoubts(walk)
        self._samplers: list[Accumulator | TableDoubts] = [*self.histograms, self.tables]
        self._is_sampling = any(sampler.cost for sampler in self._samplers)
        self._parts: list[int] = []  # the errands of each sampler, for a sample that is under way
        self._scale = 0.0  # of that sample
        self.forward = ForwardWalk(simulation, self.histograms) if walk.forward_walking else None
        if isinstance(simulation, TransientSimulation) and (forward := self.forward):
            simulation.must_last = forward.legs_needed
        budget = (
            (EFFORT_IF_ASKED_FOR if asked else EFFORT_BY_DEFAULT)
            * walk.cost
            * simulation.population.rules.step.per_leg
        )
        self.interval = max(1, math.ceil(sum(sampler.cost for sampler in self._samplers) / budget))  # legs

    def after_leg(self) -> None:
        simulation, population, forward = self.simulation, self.simulation.population, self.forward
        if simulation.first_kept is None or simulation.age < simulation.first_kept:
            return
        automatic = self.settings.run.projection_time is None
        if simulation.age == simulation.first_kept and len(simulation.starts) <= 1:
            self.collect()
            self.tables.sums[:] = 0
            for histogram in self.histograms:
                histogram.sums[:] = 0
                histogram.choose_range(population)
            if forward:
                forward.begin(forward.first_forward_time())
        elif forward and simulation.age == simulation.first_kept:
            forward.take_up()
        elif forward and automatic and simulation.just_reviewed:
            early = len(forward.cycles) < 60  # later, starting afresh would throw too much away
            if early and not all(result.converged for result in forward.results().values()):
                forward.begin(2 * forward.projection_time)
        if forward:
            forward.after_leg()
        if self._is_sampling and simulation.kept_legs % self._stride(simulation.kept_legs) == 0:
            self._sample()

    def legs_until_due(self) -> int:
        """Over how many legs `after_leg` has nothing to do before the last, but for a review."""
        simulation, forward, kept = self.simulation, self.forward, self.simulation.kept_legs
        if simulation.first_kept is None:
            return 2**62
        if simulation.age < simulation.first_kept:
            return simulation.first_kept - simulation.age
        # Strides double, but for the last, so no sample falls between two of the present one's.
        stride = self._stride(kept + 1)
        legs = (
            min(stride - kept % stride, self.interval - kept % self.interval) if self._is_sampling else 2**62
        )
        if forward and forward.half_cycle:
            legs = min(legs, forward.half_cycle - (simulation.legs - forward.first_leg) % forward.half_cycle)
        return legs

    def collect(self) -> None:
        """Bring the sums up to date. All ranks must call this together."""
        population, parts, self._parts = self.simulation.population, self._parts, []
        results = iter(population.kernel_threads.finish_tasks())
        for sampler, count in zip(self._samplers, parts, strict=False):
            sums = sum(islice(results, count), np.zeros(sampler.sums.shape))
            sampler.sums += self._scale * population.ranks.total(sums)

    def _stride(self, kept_legs: int) -> int:
        """Samples are closer together at first, so that a short run of few walkers has enough of them."""
        closest = max(1, self.simulation.population.walkers // WALKERS_PER_EARLY_SAMPLE)
        return min(self.interval, closest << (kept_legs // 8).bit_length())

    def _sample(self) -> None:
        """While the walk goes on. Of a huge population, the slabs take turns."""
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
                partial(sampler.psi_of, slabs[part::parts], seed, leg)
                for sampler, parts in zip(self._samplers, self._parts, strict=True)
                for part in range(parts)
            ]
        )

    def observables(self) -> dict[str, dict[str, float]]:
        results = self.forward.results() if self.forward else {}
        unmeasured = {name: {"mean": math.nan, "error": math.nan} for name in self.settings.observables}
        return unmeasured | {
            name: r.value.as_json() | {"projection_bias": -r.remaining} for name, r in results.items()
        }

    def trees(self) -> dict[str, Any]:
        trees = {histogram.histogram.name: histogram.tree() for histogram in self.histograms}
        return {name: tree for name, tree in trees.items() if tree}

    def checkpoint(self) -> dict[str, Any]:
        histograms = {histogram.histogram.name: histogram.checkpoint() for histogram in self.histograms}
        forward = self.forward.checkpoint() if self.forward else None
        return {
            "histograms": histograms,
            "histogram_interval": self.interval,
            "forward": forward,
        } | self.tables.checkpoint()

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.tables.restore(checkpoint)
        self.interval = int(checkpoint["histogram_interval"])
        for histogram in self.histograms:
            histogram.restore(checkpoint["histograms"][histogram.histogram.name])
        if self.forward:
            self.forward.restore(checkpoint["forward"])

"""What is measured on the walkers besides the energy, and when."""

import math
from collections.abc import Mapping
from typing import Any

from mbda.sampling.forward import ForwardWalk
from mbda.sampling.histograms import Accumulator, default_histogram
from mbda.sampling.restarts import Projections
from mbda.sampling.simulation import Simulation
from mbda.sampling.tables import TableDoubts

# The share of a run's time that goes into histograms of psi.
EFFORT_IF_ASKED_FOR, EFFORT_BY_DEFAULT = 0.025, 0.008
WALKERS_PER_EARLY_SAMPLE = 20_000


class Measurements:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation, walk = simulation, simulation.population.walk
        self.settings = walk.problem.settings
        asked = self.settings.output.histograms
        wanted = (default_histogram(walk),) if asked is None else asked
        self.histograms = [Accumulator(histogram, walk) for histogram in wanted]
        self.tables = TableDoubts(walk)
        self._samplers: list[Accumulator | TableDoubts] = [*self.histograms, self.tables]
        self.forward = ForwardWalk(simulation, self.histograms) if walk.tagged else None
        if isinstance(simulation, Projections) and (forward := self.forward):
            simulation.must_last = forward.legs_needed
        budget = (
            (EFFORT_IF_ASKED_FOR if asked else EFFORT_BY_DEFAULT)
            * walk.cost
            * simulation.population.rules.steps
        )
        self.interval = max(1, math.ceil(sum(sampler.cost for sampler in self._samplers) / budget))  # legs

    def after_leg(self) -> None:
        simulation, population, forward = self.simulation, self.simulation.population, self.forward
        if simulation.first_kept is None or simulation.age < simulation.first_kept:
            return
        automatic = self.settings.run.projection_time is None
        if simulation.age == simulation.first_kept and len(simulation.starts) <= 1:
            self.tables.sums[:] = 0
            for histogram in self.histograms:
                histogram.sums[:] = 0
                histogram.choose_range(population)
            if forward:
                forward.begin(forward.first_projection_time())
        elif forward and simulation.age == simulation.first_kept:
            forward.take_up()
        elif forward and automatic and simulation.just_reviewed:
            early = len(forward.cycles) < 60  # later, starting afresh would throw too much away
            if early and not all(result.converged for result in forward.results().values()):
                forward.begin(2 * forward.projection_time)
        if forward:
            forward.after_leg()
        # Samples are closer together at first, so that a short run of few walkers has enough of them.
        closest = max(1, population.walkers // WALKERS_PER_EARLY_SAMPLE)
        stride = min(self.interval, closest << (simulation.kept_legs // 8).bit_length())
        if simulation.kept_legs % stride == 0:
            for sampler in self._samplers:
                sampler.add_psi(population, stride / population.importance)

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

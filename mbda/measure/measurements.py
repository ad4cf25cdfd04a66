"""What is measured on the walkers besides the energy, and when."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from mbda.analysis.expectation import surviving_ancestors
from mbda.engine.cloud import sloshing_time
from mbda.engine.sampler import Sampler
from mbda.errors import Caution
from mbda.measure.forward import RELAXATION_TIMES, ForwardWalk
from mbda.measure.histograms import Accumulator, default_histogram

# The share of a run's time that goes into histograms of psi.
EFFORT_IF_ASKED_FOR, EFFORT_BY_DEFAULT = 0.025, 0.008
WALKERS_PER_EARLY_SAMPLE = 20_000
FEWEST_ANCESTORS = 40


class Measurements:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, problem = sampler, sampler.population.problem
        self.settings = problem.study.settings
        asked = self.settings.output.histograms
        wanted = (default_histogram(problem),) if asked is None else asked
        self.histograms = [Accumulator(histogram, problem) for histogram in wanted]
        self.forward = ForwardWalk(sampler, self.histograms) if problem.tagged else None
        budget = (
            (EFFORT_IF_ASKED_FOR if asked else EFFORT_BY_DEFAULT)
            * problem.cost
            * sampler.population.rules.steps
        )
        self.interval = max(
            1, math.ceil(sum(histogram.cost for histogram in self.histograms) / budget)
        )  # legs

    def after_leg(self) -> None:
        sampler, population, forward = self.sampler, self.sampler.population, self.forward
        if sampler.first_kept is None or sampler.legs < sampler.first_kept:
            return
        automatic = self.settings.run.projection_time is None
        if sampler.legs == sampler.first_kept:
            for histogram in self.histograms:
                histogram.sums[:] = 0
                histogram.choose_range(population)
            if forward:
                natural = max(sampler.relaxation_time, sloshing_time(population))
                forward.begin(self.settings.run.projection_time or RELAXATION_TIMES * natural)
        elif forward and automatic and sampler.just_reviewed:
            early = len(forward.cycles) < 60  # later, starting afresh would throw too much away
            if early and not all(result.converged for result in forward.results().values()):
                forward.begin(2 * forward.projection_time)
        if forward:
            forward.after_leg()
        # Samples are closer together at first, so that a short run of few walkers has enough of them.
        closest = max(1, population.walkers // WALKERS_PER_EARLY_SAMPLE)
        stride = min(self.interval, closest << (sampler.kept_legs // 8).bit_length())
        if sampler.kept_legs % stride == 0:
            for histogram in self.histograms:
                histogram.add_psi(population, stride / population.importance)

    def observables(self) -> dict[str, dict[str, float]]:
        results = self.forward.results() if self.forward else {}
        unmeasured = {name: {"mean": math.nan, "error": math.nan} for name in self.settings.observables}
        return unmeasured | {
            name: r.value.as_json() | {"projection_bias": -r.remaining} for name, r in results.items()
        }

    def cautions(self) -> Iterator[Caution]:
        if (forward := self.forward) is None or not self.sampler.kept_legs:
            return
        if len(forward.cycles) < 2:
            yield Caution(
                "too_short",
                "Nothing has been measured over |psi|^2: that takes a projection time, "
                f"{forward.projection_time:.3g}, after equilibration. Raise run.duration and --resume.",
            )
            return
        if surviving_ancestors(forward.completed) < FEWEST_ANCESTORS:
            yield Caution(
                "ancestors",
                "Too few walkers leave descendants over the projection time, so averages over |psi|^2 are "
                "biased and their errors unreliable. Raise run.walkers, or add a trial function.",
            )
        for name, result in forward.results().items():
            if not math.isfinite(result.value.mean):
                yield Caution("observable", f"observables.{name} is NaN or infinite where some walkers went.")
            elif not result.converged:
                yield Caution(
                    "projection",
                    f"observables.{name} was still changing at the end of the projection time, "
                    f"{forward.projection_time:.3g}. Set a longer run.projection_time.",
                )

    def trees(self) -> dict[str, Any]:
        trees = {histogram.histogram.name: histogram.tree() for histogram in self.histograms}
        return {name: tree for name, tree in trees.items() if tree}

    def checkpoint(self) -> dict[str, Any]:
        histograms = {histogram.histogram.name: histogram.checkpoint() for histogram in self.histograms}
        forward = self.forward.checkpoint() if self.forward else None
        return {"histograms": histograms, "histogram_interval": self.interval, "forward": forward}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.interval = int(checkpoint["histogram_interval"])
        for histogram in self.histograms:
            histogram.restore(checkpoint["histograms"][histogram.histogram.name])
        if self.forward:
            self.forward.restore(checkpoint["forward"])

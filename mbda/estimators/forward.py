"""Forward walking: from samples of psi to samples of |psi|^2.

At the start of a cycle each walker picks one of its images, remembers that point, and takes a second set of
amplitudes that holds only the chosen image. The kernel carries these along like any others. After the
forward-walking time, those that descend from a point have grown in proportion to psi there. That descendant
weight supplies the second factor.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.analysis.expectation import Expectation, expectations
from mbda.arrays import Array
from mbda.config.operators import operators_of
from mbda.dmc.cloud import sloshing_time
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import Slab
from mbda.estimators.estimator import NEVER, Estimator, Tree
from mbda.estimators.histograms import HistogramEstimator
from mbda.estimators.unfolding import Unfolding
from mbda.kernel.walker import DESCENDANT
from mbda.problem import Problem

FAMILIES = 16  # groups of ancestors whose descendants are summed apart, for the error bar
RELAXATION_TIMES = 6  # in an automatic forward-walking time
_STARTING = 2


def unfolded_observables(problem: Problem) -> dict[str, Unfolding]:
    each = zip(problem.settings.observables, operators_of(problem.settings).values(), strict=True)
    return {name: Unfolding(problem, [problem.frame.resolved(own.local)]) for name, own in each}


class ForwardWalk(Estimator):
    """The estimator of observables and densities over |psi|^2, by descendant weights."""

    unmeasured = MappingProxyType({"observables": {}, "projection_time": None})

    def __init__(self, simulation: Simulation, histograms: Sequence[HistogramEstimator]) -> None:
        self.simulation, self.histograms = simulation, histograms
        self.population, self.walk = simulation.population, simulation.population.walk
        self.observables = unfolded_observables(self.walk.problem)
        self.first_leg = self.half_cycle = 0  # in legs
        self.cycles: list[Array] = []  # each (families, lags, 1 + observables); the last is under way
        self.ends: list[int] = []  # the legs at which they ended

    @classmethod
    def wanted_by(cls, simulation: Simulation, earlier: Sequence[Estimator]) -> Iterable[Estimator]:
        histograms = [estimator for estimator in earlier if isinstance(estimator, HistogramEstimator)]
        return [cls(simulation, histograms)] if simulation.population.walk.forward_walking else []

    @property
    def forward_time(self) -> float:
        return 2 * self.half_cycle * self.simulation.leg_time

    @property
    def completed(self) -> Array:
        """The sums of the finished cycles, as (cycles, families, lags, 1 + observables)."""
        return np.array(self.cycles[:-1])

    def begin(self, population: Population) -> None:
        self._begin_with(self.first_forward_time())

    def _begin_with(self, forward_time: float) -> None:
        self.first_leg, self.half_cycle = (
            self.simulation.legs,
            max(1, self.simulation.legs_in(forward_time / 2)),
        )
        self.cycles, self.ends = [], []
        for histogram in self.histograms:
            histogram.forget_square()

    def first_forward_time(self) -> float:
        """Return the config's forward-walking time, or else a few of the cloud's slowest relaxation times."""
        natural = max(self.simulation.relaxation_time, sloshing_time(self.population))
        return self.walk.problem.settings.run.projection_time or RELAXATION_TIMES * natural

    def legs_needed(self) -> int:
        """Return the legs of one cycle."""
        return 2 * self.half_cycle or self.simulation.legs_in(1.3 * self.first_forward_time()) + 2

    def after_restart(self) -> None:
        """Drop the cycle that the old walkers had begun."""
        self.first_leg, self.cycles = self.simulation.legs, self.cycles[:-1]

    def legs_until_due(self) -> int:
        half = self.half_cycle
        return half - (self.simulation.legs - self.first_leg) % half if half else NEVER

    def after_leg(self) -> None:
        if self._is_too_short():
            self._begin_with(2 * self.forward_time)
        halves, remainder = divmod(self.simulation.legs - self.first_leg, self.half_cycle)
        if remainder:
            return
        if halves:
            self._measure(lag=2 - halves % 2)
        if halves % 2 == 0:
            self.ends += [self.simulation.legs] * (halves > 0)
            list(self.population.each_slab(self._start_cycle))
            self.cycles.append(np.zeros((FAMILIES, 3, 1 + len(self.observables))))
            self._measure(lag=0)

    def results(self) -> dict[str, Expectation]:
        """Return each observable's expectation, once a cycle has finished."""
        if len(self.cycles) < 2 or not self.observables:
            return {}
        weights = self.simulation.weights_after(self.ends, 2 * self.half_cycle)
        return dict(zip(self.observables, expectations(self.completed, weights), strict=True))

    def summary(self, analysis: EnergyAnalysis | None) -> Tree:
        unmeasured = {name: {"mean": math.nan, "error": math.nan} for name in self.observables}
        measured = {
            name: result.value.as_json() | {"projection_bias": -result.remaining}
            for name, result in self.results().items()
        }
        return {"observables": unmeasured | measured, "projection_time": self.forward_time}

    def _is_too_short(self) -> bool:
        """Return whether a review finds an average unconverged at an automatic forward-walking time."""
        simulation = self.simulation
        if self.walk.problem.settings.run.projection_time or simulation.age == simulation.first_kept:
            return False
        early = simulation.just_reviewed and len(self.cycles) < 60  # later, too much would be thrown away
        return early and not all(result.converged for result in self.results().values())

    def _start_cycle(self, slab: Slab) -> None:
        walk, positions, labels = self.walk, slab["position"], slab["label"][0]
        on_images = walk.group.unfold(slab["amplitude"], labels)
        uniforms = slab.uniforms(
            walk.uniforms_to_sample, self.population.seed, _STARTING, self.simulation.legs
        )
        drawn, descendant = walk.sample_image(positions, on_images, uniforms), np.zeros_like(on_images)
        descendant[drawn.image, np.arange(len(slab))] = drawn.amplitudes
        slab[DESCENDANT] = walk.group.fold(descendant, labels)
        slab["ancestor"] = drawn.points
        slab["family"] = np.arange(slab.start, slab.stop) * FAMILIES // self.population.walkers

    def _measure(self, lag: int) -> None:
        histograms, ranks = self.histograms if lag == 2 else (), self.population.ranks
        totals = [np.zeros((1 + len(self.observables), FAMILIES)), *(0 * own.sums[1] for own in histograms)]
        for parts in self.population.each_slab(partial(self._read_descendants, histograms)):
            for total, part in zip(totals, parts, strict=True):
                total += part
        self.cycles[-1][:, lag] = ranks.total(totals[0]).T
        for density, histogram in zip(totals[1:], histograms, strict=True):
            histogram.add_square(ranks.total(density))

    def _read_descendants(self, histograms: Sequence[HistogramEstimator], slab: Slab) -> list[Array]:
        """Return the weight and each observable by family, and then each histogram's density."""
        walk = self.walk
        on_images = walk.group.unfold(slab[DESCENDANT], slab["label"][0]) / self.population.importance
        # Any function that overlaps psi will do to read the weights; a trial function is the quietest.
        read = walk.guide or walk.reads
        weights = (on_images * walk.guidance.heights(slab["position"])).sum(0) if read else on_images[0]
        ancestors, families = slab["ancestor"], slab["family"][0].astype(np.intp)
        values = (
            np.mean([own[0] for _, own in observable.equivalents(ancestors)], axis=0)
            for observable in self.observables.values()
        )
        sums = np.array([np.bincount(families, weights * value, FAMILIES) for value in (1.0, *values)])
        return [sums, *(histogram.density_of(ancestors, weights) for histogram in histograms)]

    def checkpoint(self) -> Tree:
        legs = {"first_leg": self.first_leg, "half_cycle": self.half_cycle}
        return {"forward": legs | {"cycles": np.array(self.cycles), "ends": np.array(self.ends, np.int64)}}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        own = checkpoint["forward"]
        self.first_leg, self.half_cycle = int(own["first_leg"]), int(own["half_cycle"])
        self.cycles, self.ends = list(own["cycles"]), own["ends"].tolist()

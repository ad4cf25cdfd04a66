"""Measuring what a longer time step would change, with two populations that take the same paths.

Every walker of the fine walk has one in the coarse walk, which diffuses with it but feels the potential only
at every fourth step, as a walk of four times the time step would. Most of their noise is common, so the
difference of their energies is known long before either energy is.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbda.analysis.energy import BLOCK, SHORTEST_RUN, EnergyAnalysis
from mbda.analysis.reblock import Estimate, Linear, estimate, ratio
from mbda.analysis.series import Series
from mbda.arrays import Array
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation, series_of
from mbda.dmc.source import Source
from mbda.dmc.transient import may_decay
from mbda.dmc.walk import Walk
from mbda.parallel.control import Control

STRIDE = 4
SETTLING, PARTING, COMPARING = 4, 1.25, 3.75  # relaxation times
LASTING = 1.5  # e-foldings of the sign, after which a pair with a trial function starts afresh
LONGEST_RELAXATION = 300  # legs
UNEVEN, EVEN = 0.4, 0.6  # the effective share of the walkers at the end of a leg


class Difference(NamedTuple):
    """The coarse walk's energy less the fine one's."""

    mean: float
    noise: float


class CorrelatedPair:
    """A `fine` and a `coarse` population that share their random numbers and their branching."""

    def __init__(self, walk: Walk, walkers: int, seed: int, control: Control) -> None:
        problem, classes, psi = walk.problem, walk.labels, walk.psi
        steps = problem.steps_per_leg
        # A coarse step may span legs, but they can be measured only where it ends.
        self._span = STRIDE // min(steps, 2) if steps < 4 and not problem.line_average else 1
        steps = STRIDE // self._span * max(1, round(steps / STRIDE))
        # Switching walkers of the two walks would go their own ways.
        problem = problem.with_keys({"run.steps_per_leg": steps, "method.scheme": "averaged"})
        coarse = Walk(problem.at_step(STRIDE * problem.time_step), classes, psi)
        self.fine = Population(Walk(problem, classes, psi), walkers, seed, control.threads)
        self.coarse = Population(coarse, walkers, seed, control.threads)
        free = {name: getattr(self.fine.rules.step, name) for name in ("time", "spread", "stiffness")}
        self.coarse.rules = self.coarse.rules.changed("step", stride=STRIDE, **free)
        self._control, self._simulation = control, Simulation(self.fine, None)
        self._cycles: list[tuple[Series, Series]] = []
        self._rows: list[Array] = []
        self.longest_leg = math.inf  # in imaginary time, if settling shows that legs must be shorter
        self._source = Source(self.fine.walk) if psi and may_decay(walk) else None
        self._lifetime = math.inf  # of the sign, in legs
        self._leg_time = self._span * self._simulation.leg_time

    @property
    def relaxation_time(self) -> float:
        return self._simulation.relaxation_time

    @property
    def correlation_time(self) -> float:
        """The correlation time of the run, whose projections may be shorter than a relaxation time."""
        return min(self.relaxation_time, self._lifetime * self._leg_time / 3)

    @property
    def walker_time(self) -> float:
        """The walkers times imaginary time that both walks have spent so far."""
        return 2 * self.fine.walkers * self.fine.legs * self._simulation.leg_time

    @property
    def cycles(self) -> int:
        return len(self._cycles)

    def settle(self, run_time: float) -> bool:
        """Equilibrate the fine walk. Return False, early, if `run_time` is too short for an error bar."""
        simulation = self._simulation
        scatter(self.fine)
        while simulation.legs < self._span * self._settling_legs or simulation.legs % self._span:
            simulation.step(self._control.stop)
            if self._source and simulation.legs > 1 and self._has_faded():
                self._lifetime = min(self._lifetime, simulation.legs / self._span)
            self._control.raise_if_stopped()
            if simulation.clouds and run_time < SHORTEST_RUN / 2 * self.relaxation_time:
                return False
        evenness = float(np.median(simulation.series().between(simulation.legs // 2).evenness()))
        if evenness < UNEVEN:
            self.longest_leg = simulation.leg_time * math.log(EVEN) / math.log(evenness)
        self.longest_leg = min(self.longest_leg, self._lifetime * self._leg_time / (8 * STRIDE))
        return True

    def compare(self) -> bool:
        """Make the two walks alike, let them part, and record both. Return False if their signs cancelled."""
        if self._source:
            self._source.refill(self.fine, self.fine.legs)
        self.coarse.become(self.fine)
        share = min(1.0, self._lifetime / self._legs(PARTING + COMPARING))
        parting, comparing = self._legs(PARTING * share), max(4, self._legs(COMPARING * share))
        table: Array = np.array([self._advance() for _ in range(parting + comparing)])
        both = self._series(table[parting - 1 :, 0]), self._series(table[parting - 1 :, 1])
        if alive := both[0].has_signal() and both[1].has_signal():
            self._cycles.append(both)
            self._rows.append(table[:, 0])
        return alive

    def analysis(self) -> EnergyAnalysis:
        """Analyse the fine walk alone."""
        return EnergyAnalysis(self._kept(), self.relaxation_time, self.fine.walkers)

    def differences(self) -> dict[str, Difference]:
        """Return the difference of the two walks' energies, by estimator."""
        fine, coarse = self._decay_rates()
        quantities = {"growth": coarse.minus(fine)}
        if self._kept().has_mixed_estimator():
            # Each walk's scale drifts from leg to leg. But an overlap that decays is too noisy to divide by.
            scale = "importance" if self._source else "overlap"
            fine, coarse = (_mixed([cycle[which] for cycle in self._cycles], scale) for which in (0, 1))
            quantities["projected"] = coarse.minus(fine)
        estimates = {name: self._estimate(quantity) for name, quantity in quantities.items()}
        found = {name: Difference(e.mean, e.error + e.uncertainty) for name, e in estimates.items()}
        bias = self.population_bias()
        return found | {
            "growth": Difference(found["growth"].mean - bias, math.hypot(found["growth"].noise, bias))
        }

    def population_bias(self) -> float:
        """Return the part of the difference in growth energy that a larger population would not show."""
        return float(np.diff(self._population_biases())[0])

    def _population_biases(self) -> list[float]:
        """Return the bias of each walk's growth energy: the mean of a log lies low by half the variance."""
        return [
            self._estimate(r).error ** 2 * len(r.fluctuation) * self._leg_time / 2
            for r in self._decay_rates()
        ]

    def _decay_rates(self) -> list[Linear]:
        measure = "overlap" if self._kept().has_overlap() else "amplitude"
        return [_decay_rates([cycle[which] for cycle in self._cycles], measure) for which in (0, 1)]

    def _estimate(self, quantity: Linear) -> Estimate:
        return estimate(quantity, self._legs(BLOCK) / 2)

    def _kept(self) -> Series:
        return self._series(np.vstack(self._rows))

    def _advance(self) -> Array:
        """Advance both walks, and return their accumulators as if `_span` legs were one."""
        growth = 1.0
        for _ in range(self._span):
            self._control.raise_if_stopped()
            accumulators = np.array([self.fine.advance(), self.coarse.advance()])
            self.fine.branch_with(self.coarse, accumulators[0, -1] / accumulators[1, -1])
            accumulators[:, -1] = self.fine.importance / self.fine.walkers
            accumulators *= growth
            growth = accumulators[0, -1]
        return accumulators

    def _series(self, table: Array) -> Series:
        return replace(series_of(table, self.fine), steps_per_leg=self._span * self.fine.rules.step.per_leg)

    def _has_faded(self) -> bool:
        sums = self._simulation.series().columns
        first, last = sums["overlap"][[0, -1]] / sums["importance"][[0, -1]]
        return bool(last < first * math.exp(-LASTING))

    @property
    def _settling_legs(self) -> float:
        return min(max(8, self._legs(SETTLING)), max(4, self._lifetime))

    def _legs(self, relaxation_times: float) -> int:
        tau = min(self.relaxation_time / self._leg_time, LONGEST_RELAXATION)
        return max(1, math.ceil(relaxation_times * tau))


def _decay_rates(cycles: list[Series], measure: str) -> Linear:
    growth = [
        series[measure] / (series.columns[measure] / series.columns["importance"])[:-1] for series in cycles
    ]
    rates = -np.log(np.abs(np.concatenate(growth))) / cycles[0].leg_time
    return Linear(float(rates.mean()), rates - rates.mean())


def _mixed(cycles: list[Series], scale: str) -> Linear:
    sizes = [1 / np.abs(series[scale]) for series in cycles]
    energy, overlap = (
        np.concatenate([series[name] * size for series, size in zip(cycles, sizes, strict=True)])
        for name in ("local_energy", "overlap")
    )
    return ratio(energy, overlap)

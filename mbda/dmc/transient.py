"""The transient estimate of a state whose sign decays: project for a while, start again, and pool.

One long walk would gain nothing once its signs had cancelled. Each projection's length is fixed before it
starts, so that its own luck cannot select it. One that has to be cut short is left out.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mbda.analysis.energy import BLOCK
from mbda.analysis.reblock import Estimate
from mbda.analysis.series import Series
from mbda.analysis.transient import Levelling, TransientEstimate, blend_left, levelling
from mbda.arrays import Array
from mbda.dmc.cloud import measure_cloud
from mbda.dmc.population import Population
from mbda.dmc.simulation import Phase, Simulation
from mbda.dmc.source import Source
from mbda.dmc.walk import Walk

SHORTEST, FIRST, SHORTEST_UNGUIDED, LONGEST = 2, 5, 6, 16  # relaxation times, of a projection
# E-foldings of the sign in a projection: by choice, and at most, to let the energy level off.
DECAY, MOST_DECAY, HALF = 0.6, 2.0, math.log(2)
UNEVEN = 0.3  # the variance of the log of what population control may take from one
GOAL = 0.25  # the bias, in errors
FEWEST_LEGS = 8
CLOSE = 0.5  # a gap, times the relaxation time, that `levelling` does not allow for


def may_decay(walk: Walk) -> bool:
    """Return whether the walk's sign may decay, and restarting it would help."""
    group, problem = walk.group, walk.problem
    signed = walk.reads or (group.has_nodes(walk.labels[0]) and not problem.symmetry.sign_free)
    return signed and not (problem.plain or problem.together or (walk.psi and not walk.has_mixed_estimator))


def restarts_at_once(walk: Walk) -> bool:
    """Return whether projections begin at once. Other walks that may decay wait for the sign to halve."""
    return may_decay(walk) and bool(walk.built or (walk.psi and walk.reads))


def simulation_of(population: Population, equilibration: float | None = None) -> Simulation:
    """Return a transient simulation if the walk's sign may decay, and otherwise a continuous one."""
    return (TransientSimulation if may_decay(population.walk) else Simulation)(population, equilibration)


class TransientSimulation(Simulation):
    """A walk that restarts as its sign decays, and pools the projections.

    `first_kept` counts the legs left out of every projection. An `equilibration` fixes it.
    """

    def __init__(self, population: Population, equilibration: float | None) -> None:
        super().__init__(population, equilibration)
        self.length = 0  # in legs

    @property
    def age(self) -> int:
        return self.legs - self.starts[-1] if self.is_transient else self.legs

    @property
    def kept_legs(self) -> int:
        if not self.is_transient:
            return super().kept_legs
        return int(np.maximum(np.diff([*self.starts, self.legs]) - (self.first_kept or 0), 0).sum())

    def step(self, abandon: Callable[[], object] = bool, legs: int = 1) -> bool:
        self._restart_if_due()
        if self.phase is Phase.FIRST_PROJECTION:  # which is watched at every leg
            legs = 1
        elif self.phase is Phase.POOLING:  # after a restart, the caller does not know what is due
            legs = min(legs, self.length - self.age) if self.age else 1
        return super().step(abandon, legs)

    def kept(self) -> Series:
        if not self.is_transient:
            return super().kept()
        if self.legs < self.starts[0] + 3:  # the first was left out, and the next has hardly begun
            return self.series().between(1, self.starts[0] or None)
        return self.pool().aged(self.first_kept if self.first_kept and self.kept_legs > 1 else 0)

    @property
    def _longest_memory(self) -> float:
        """Projections are independent, so no correlation outlasts one."""
        return (self.length - (self.first_kept or 0)) * self.leg_time / 2 if self.is_transient else math.inf

    def transient_estimate(self) -> TransientEstimate | None:
        if not self.is_transient or self.kept_legs < 2:
            return None
        built, left_out = self.population.walk.built, self.first_kept or 0
        return TransientEstimate(
            projections=len(self.starts),
            length=self.length * self.leg_time,
            left_out=left_out * self.leg_time,
            kept=self.pool().aged(left_out),
            levelling=self.levelling(),
            blend_bias=self.blend_bias(),
            splitting=math.hypot(built.statistics.gap, 2 * built.statistics.coupling) if built else math.inf,
        )

    def levelling(self) -> Levelling:
        """Judge whether the energy has levelled off within a projection.

        What is left wrong with an optimised function decays quickly, as `correlation_time` explains.
        """
        block, tau = BLOCK * self.analysis().tau, self.relaxation_time
        built = self.population.walk.built
        start = Estimate(built.statistics.energy, built.statistics.error, 0.0, 1) if built else None
        excess = built.statistics.variance * tau if built else math.inf  # by Temple's inequality
        return levelling(self.pool(), self.first_kept or 0, start, excess, self._shortest_share * tau, block)

    def blend_bias(self) -> float:
        """Return by how much a close state, blended into the trial function, may raise the energy."""
        built = self.population.walk.built
        if not (built and built.statistics.gap * self.relaxation_time < CLOSE):
            return 0.0
        statistics, kept = built.statistics, self.pool().aged(self.first_kept or 0)
        # What else is wrong with the two functions can hide a coupling as large as their excess of energy.
        hidden = max(statistics.energy - self.analysis().best.mean, 0.0)
        return blend_left(statistics.gap, statistics.coupling + hidden, kept.mean_age()) if len(kept) else 0.0

    def weights_after(self, ends: list[int], cycle: int) -> Array:
        if not self.is_transient:
            return super().weights_after(ends, cycle)
        exponents = self.pool().log_weights[np.array(ends) - 1]
        return np.exp(exponents - exponents.max())

    def signal_is_gone(self) -> bool:
        return not (self.is_transient or self._is_worth_restarting()) and super().signal_is_gone()

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {"starts": np.array(self.starts, dtype=np.int64), "length": self.length}

    def restore(self, checkpoint: Mapping[str, Any], columns: Mapping[str, Array]) -> None:
        super().restore(checkpoint, columns)
        if "starts" in checkpoint:
            self.starts, self.length = checkpoint["starts"].tolist(), int(checkpoint["length"])
            if self.starts:
                self.phase = Phase.FIRST_PROJECTION if self.starts == [0] else Phase.POOLING

    def _review(self) -> None:
        if self.is_transient:
            self.clouds.append(measure_cloud(self.population))
        else:
            super()._review()

    @cached_property
    def _source(self) -> Source:
        return Source(self.population.walk)

    def _restart_if_due(self) -> None:
        if self.is_transient:
            is_first = self.phase is Phase.FIRST_PROJECTION
            if self.age == self.length:
                self._restart(keep=True)
            elif is_first and self.age < self.length and self.fall_of_sign(0) > MOST_DECAY:
                self._restart(keep=False)
        elif not self.legs and restarts_at_once(self.population.walk):
            self._restart(keep=True)
        elif self._is_worth_restarting():
            self.phase, self.starts = Phase.FIRST_PROJECTION, [0]  # the walk so far, which is cut short
            # However long the sign happened to last, the walk had settled within a few relaxation times.
            self._restart(keep=False, settled=self.legs_in(SHORTEST_UNGUIDED / 2 * self.relaxation_time))

    def _is_worth_restarting(self) -> bool:
        """Return whether to begin projections. With no trial function, one must outlast equilibration."""
        since = min(self.first_kept or self.legs, self.legs // 4)
        if not self.just_reviewed or self.fall_of_sign(since) < HALF:
            return False
        if self.population.walk.psi:
            return self.series().between(1, 4).has_overlap()
        outlasts = self.legs * self.leg_time > SHORTEST_UNGUIDED * self.relaxation_time
        return outlasts and self.series().between(3 * self.legs // 4).has_signal()

    def _restart(self, keep: bool, settled: int | None = None) -> None:
        if not keep:
            self.length = self.age
            if self.automatic:
                self.first_kept = min(self.age // 2, settled or self.age)
        if len(self.starts) % (1 << (len(self.starts) // 16).bit_length()) == 0:  # ever more seldom
            self._choose_times()
        self.starts = [*self.starts[: len(self.starts) * keep], self.legs]
        self.phase = Phase.POOLING if self.legs else Phase.FIRST_PROJECTION
        self._source.refill(self.population, self.legs)

    def _legs_to_leave_out(self, tau: float) -> float:
        """Return so many legs that the bound on the bias meets its goal, at a slightly smaller error."""
        best, (bias, fall), now = self.analysis().best, self.levelling(), self.first_kept or 0
        error = best.error * (self.legs / (self.legs + self.length)) ** 0.5 + 1e-12 * abs(best.mean)
        goal = GOAL * max(error, self.population.walk.problem.settings.run.target_error or 0.0)
        needed = now + tau * math.log(min(max(np.nan_to_num(bias / goal, nan=1.0), 0.5), 10))
        # The error of an observable is of first order in that of the state, where the energy's is of second.
        least = 3 if self.population.walk.forward_walking else 0.7
        return max(needed, least * tau, 1.5 * now * (fall > 3))

    def _choose_times(self) -> None:
        """Choose, from the projections so far, the next one's length and how much of each is left out."""
        relaxation_time = (
            self.relaxation_time if self.clouds else measure_cloud(self.population).relaxation_time
        )
        tau = relaxation_time / self.leg_time
        length, needed, most = FIRST * tau, 1.5 * tau, math.inf
        if self.kept_legs > 1:
            pool = self.pool()
            rate = max(np.nan_to_num(pool.aged(self.length / 8).sign_decay_rate()) * self.leg_time, 1e-300)
            needed = self._legs_to_leave_out(tau)
            even = UNEVEN / (pool.growth_variance(tau) + 1e-300)
            length = min(DECAY / rate + needed * (rate * needed < 1), max(LONGEST * tau, 5 * needed), even)
            length, most = min(length, 2 * self.length), MOST_DECAY / rate
        length = max(length, min(max(2 * needed, SHORTEST * tau), most), FEWEST_LEGS)
        if self.automatic:
            self.first_kept = math.ceil(min(needed, length / 2))
        assert self.first_kept
        self.length = max(
            math.ceil(length),
            math.ceil(1.5 * self.first_kept) + 2,
            self.first_kept + max((legs() for legs in self.legs_needed), default=0),
        )

"""Sampling a state whose sign decays: project for a while, start again from the trial function, and pool.

One long walk would gain nothing once its signs had cancelled. Each projection's length is fixed before it
starts, so that its own luck cannot select it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mbda.analysis.energy import BLOCK
from mbda.analysis.projection import Levelling, Pooled, levelling
from mbda.arrays import Array
from mbda.formula.graph import ZERO
from mbda.kernel.layout import Leg
from mbda.kernel.program import evaluate_program
from mbda.kernel.wander import Wandering
from mbda.sampling.cloud import at_points, survey
from mbda.sampling.population import Population
from mbda.sampling.simulation import Simulation
from mbda.sampling.slab import SLAB, Slab
from mbda.variation.ensemble import sampler_of, strides_for, wandered

SHORTEST, FIRST, LONGEST = 2, 5, 16  # relaxation times, of a projection
DECAY, MOST_DECAY = (
    0.6,
    2.0,
)  # e-foldings of the sign in a projection: by choice, and to let the energy level off
GOAL = 0.25  # the bias, in errors
WANDERING_STEPS = 64
_RESTARTING = 3


def needs_restarts(population: Population) -> bool:
    walk = population.walk
    return bool(walk.built and walk.labels[0] and not walk.problem.sign_free and walk.projects)


class Projections(Simulation):
    """`first_kept` counts the legs left out of every projection. An `equilibration` fixes it."""

    def __init__(self, population: Population, equilibration: float | None) -> None:
        super().__init__(population, equilibration)
        assert population.walk.built
        self.trial, self.starts, self.length = population.walk.built, list[int](), 0
        self.must_last: Callable[[], int] = (
            int  # legs after those left out, for the sake of other measurements
        )
        self._sampler = sampler_of(self.trial.frame, ZERO, self.trial.expression).bind(self.trial.values)
        self._strides = strides_for(self._sampler, self.trial.start)

    @property
    def age(self) -> int:
        return self.legs - self.starts[-1] if self.starts else 0

    @property
    def kept_legs(self) -> int:
        return int(np.maximum(np.diff([*self.starts, self.legs]) - (self.first_kept or 0), 0).sum())

    def step(self, abandon: Callable[[], object] = bool) -> bool:
        if self.age == self.length:
            self._choose_times()
            self.population.fill(self._fresh_walkers)
            self.starts.append(self.legs)
        return super().step(abandon)

    def pool(self) -> Pooled:
        return Pooled.of(self.series(), self.starts)

    def kept(self) -> Pooled:
        return self.pool().aged(self.first_kept if self.first_kept and self.kept_legs > 1 else 0)

    def levelling(self) -> Levelling:
        block, tau = BLOCK * self.relaxation_time / self.leg_time, self.relaxation_time
        return levelling(self.pool(), self.first_kept or 0, self._excess(), tau, block)

    def weights_after(self, ends: list[int], cycle: int) -> Array:
        exponents = self.pool().log_weights[np.array(ends) - 1]
        return np.exp(exponents - exponents.max())

    def signal_is_gone(self) -> bool:
        return False

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {"starts": np.array(self.starts, dtype=np.int64), "length": self.length}

    def restore(self, checkpoint: Mapping[str, Any], columns: Mapping[str, Array]) -> None:
        super().restore(checkpoint, columns)
        self.starts, self.length = checkpoint["starts"].tolist(), int(checkpoint["length"])

    def _review(self) -> None:
        self.surveys.append(survey(self.population))

    def _excess(self) -> float:
        facts = self.trial.facts
        return max(facts.energy - self.analysis().best.mean, 0.0) + 2 * facts.error

    def _choose_times(self) -> None:
        """From the projections so far: how long the next one lasts, and how much of each is left out."""
        tau = (
            self.relaxation_time if self.surveys else survey(self.population).relaxation_time
        ) / self.leg_time
        length, needed, rate = FIRST * tau, 1.5 * tau, 0.0
        if self.kept_legs > 1:
            rate = np.nan_to_num(self.pool().aged(self.length / 8).sign_decay_rate()) * self.leg_time
            length = min(DECAY / max(rate, 1e-300), LONGEST * tau, 2 * self.length)
            # The error will go on falling for a while before this is next thought about.
            error = self.analysis().best.error * (self.legs / (self.legs + length)) ** 0.5
            excess = self._excess() * min(1.0, 2 * tau / length)
            needed = tau * math.log(max(excess / (GOAL * error + 1e-12 * abs(self.trial.facts.energy)), 2))
            needed = max(needed, 1.5 * (self.first_kept or 0) * (self.levelling().fall > 3))
        length = max(length, min(max(2 * needed, SHORTEST * tau), MOST_DECAY / max(rate, 1e-300)), 8)
        if self.automatic:
            self.first_kept = math.ceil(min(needed, length / 2))
        assert self.first_kept
        self.length = max(math.ceil(length), 2 * self.first_kept, self.first_kept + self.must_last())

    def _fresh_walkers(self, slab: Slab) -> dict[str, Array]:
        population, walk, trial = self.population, self.population.walk, self.trial
        random = slab.random(population.seed, _RESTARTING, len(self.starts))
        places = random.integers(trial.start.shape[1], size=SLAB)[slab.own]
        leg = Leg(len(self.starts), population.seed ^ 2**62, 0.0, 0, 0.5, 0, 0)
        rules = Wandering(self._sampler, self._strides, walk.frame.dimensions, 2.0, 0.0, WANDERING_STEPS, leg)
        points, _ = wandered(rules, trial.start[:, places], slab.start)

        def psi(images: Array) -> Array:
            rows = (walk.frame.to_cartesian @ images[:, image] for image in range(images.shape[1]))
            return np.array([evaluate_program(self._sampler, row, walk.frame.size + 2)[1] for row in rows])

        return at_points(walk, points, np.full(len(slab), walk.labels[0]), psi)

"""A population together with its history: the series of accumulators, and when it reached equilibrium."""

import math
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any

import numpy as np

from mbda.analysis.energy import (
    ALARM,
    BLOCK,
    SHORTEST_RUN,
    SHORTEST_RUN_TO_STOP,
    SHORTEST_SHARE,
    EnergyAnalysis,
)
from mbda.analysis.equilibration import Cloud, drift, expansion, has_settled, relaxation_time
from mbda.analysis.series import Series
from mbda.analysis.transient import Pooled, TransientEstimate
from mbda.arrays import Array
from mbda.dmc.cloud import measure_cloud
from mbda.dmc.population import Population
from mbda.kernel.accumulators import ACCUMULATORS, NEGATIVE_RATES, STORED_NAMES
from mbda.model.surface import Hole

# In relaxation times of the starting cloud:
PATIENCE = 3000  # how long to wait for equilibrium
SLOWEST_BOUND_STATE = 400


class Phase(Enum):
    """Where a run stands. Only a `TransientSimulation` leaves the first phase, and it never goes back."""

    CONTINUOUS = auto()  # one unbroken walk
    FIRST_PROJECTION = auto()  # whose length is a guess, so that it may have to be cut short
    POOLING = auto()  # projections whose lengths follow from those before them


class Simulation:
    """A continuous walk and its history.

    Every decision is taken at a review, whose timing depends on the leg alone and never on the clock. That is
    what lets a resumed run end with the same bits as an unbroken one.
    """

    def __init__(self, population: Population, equilibration: float | None) -> None:
        self.population, self.automatic = population, equilibration is None
        self.leg_time = population.rules.step.time * population.rules.step.per_leg
        self.first_kept = None if equilibration is None else max(1, self.legs_in(equilibration))
        self.clouds: list[Cloud] = []
        self.phase = Phase.CONTINUOUS
        self.starts: list[int] = []  # the legs at which projections began
        self.legs_needed: list[Callable[[], int]] = []  # by estimators, of each projection's kept part
        self._table = np.empty((256, ACCUMULATORS + len(population.walk.sector_labels) + 1))

    @property
    def legs(self) -> int:
        return self.population.legs

    @property
    def is_transient(self) -> bool:
        return self.phase is not Phase.CONTINUOUS

    @property
    def kept_legs(self) -> int:
        return 0 if self.first_kept is None else max(0, self.legs - self.first_kept)

    @property
    def age(self) -> int:
        """The legs since the walkers were last set."""
        return self.legs

    @property
    def relaxation_time(self) -> float:
        return relaxation_time(self.clouds) if self.clouds else self.leg_time

    @property
    def correlation_time(self) -> float:
        """That on which errors are judged: the relaxation time, or less in a short run.

        A slow motion adds to the mixed estimator's variance only twice the energy that the trial function has
        in it. Optimisation takes most of that away, and the analysis allows for what short blocks miss.
        """
        tau, shortest = self.relaxation_time, self._shortest_share * self.relaxation_time
        return min(tau, max(shortest, self.kept_legs * self.leg_time / (SHORTEST_RUN_TO_STOP + 1)))

    @property
    def _longest_memory(self) -> float:
        """The correlation time that no motion can exceed, however slow it is."""
        return math.inf

    @property
    def _shortest_share(self) -> float:
        return SHORTEST_SHARE if self.population.walk.built else 1.0

    @property
    def just_reviewed(self) -> bool:
        return bool(self.clouds) and self.clouds[-1].leg == self.legs

    def legs_in(self, time: float) -> int:
        return math.ceil(time / self.leg_time - 1e-9)

    def step(self, abandon: Callable[[], object] = bool, legs: int = 1) -> bool:
        """Walk at least one leg and up to so many, unless that is abandoned."""
        last = self.clouds[-1].leg if self.clouds else -3
        review = last + max(4, last // 8)
        accumulators = self.population.advance_by(max(1, min(legs, review - self.legs)), abandon)
        if self.legs > len(self._table):
            self._table = np.concatenate(
                [self._table, np.empty((self.legs // 2 + len(accumulators), accumulators.shape[1]))]
            )
        self._table[self.legs - len(accumulators) : self.legs] = accumulators
        if len(accumulators) and self.legs >= review:
            self._review()
        return len(accumulators) > 0

    def series(self) -> Series:
        return series_of(self._table[: self.legs], self.population)

    def kept(self) -> Series:
        """Return the legs after equilibration, or until there are some, the latter half of all."""
        return self.series().between(
            self.first_kept if self.first_kept and self.kept_legs > 1 else max(1, self.legs // 2)
        )

    def recent(self) -> Series:
        """Return the legs on which a pilot, which is too short to equilibrate, is judged."""
        return self.kept() if self.is_transient else self.series().between(self.legs // 3)

    def analysis(self) -> EnergyAnalysis:
        tau, slowest = (min(t, self._longest_memory) for t in (self.correlation_time, self.relaxation_time))
        return EnergyAnalysis(self.kept(), tau, self.population.walkers, slowest)

    def pool(self) -> Pooled:
        """Return the series by the age of its walkers. A continuous walk counts as one projection."""
        return Pooled.of(self.series(), self.starts)

    def transient_estimate(self) -> TransientEstimate | None:
        """Return what the projections show, once some of them has been kept."""
        return None

    def weights_after(self, ends: list[int], cycle: int) -> Array:
        """Return weights that undo population control over cycles of `cycle` legs, which ended at `ends`."""
        kept = self.series().between(ends[0] - cycle)
        return kept.control_weights(kept.affordable_memory(3 * cycle // 2))[
            np.array(ends) - ends[0] + cycle - 1
        ]

    def signal_is_gone(self) -> bool:
        """Return whether signs have cancelled, or turned over, since the last review but one."""
        signed = self.population.walk.reads or self._table[: self.legs, NEGATIVE_RATES].any()
        if len(self.clouds) < 6 or not signed:
            return False
        recent, kept = self.series().between(self.clouds[-2].leg), self.kept()
        measure = "overlap" if kept.has_overlap() else "amplitude"
        return not recent.has_signal() or recent[measure].sum() * kept[measure][: len(kept) // 2].sum() < 0

    def fall_of_sign(self, since: int) -> float:
        """Return the sign's fall in e-foldings, from just after leg `since` to the last few."""
        span = max(2, (self.legs - since) // 8)
        if self.legs < since + 4 * span:
            return 0.0
        first, last = (
            self.series().between(since + 1, since + 1 + span),
            self.series().between(self.legs - span),
        )
        return -math.log(max(last.signal() / (first.signal() or 1e-300), 1e-9))

    def is_spreading(self) -> bool:
        """Return whether the cloud's size is set by the age of the run, as a free particle's would be."""
        age, tau = self.legs * self.leg_time, self.relaxation_time
        swollen = age < 8 * tau and tau > 30 * self._natural_time
        return len(self.clouds) > 5 and (swollen or (age < 25 * tau and expansion(self.clouds) > 1.4))

    def has_fallen_apart(self) -> bool:
        """Return whether the cloud is far larger than the lowest well found, yet no weakly bound state.

        Such a state has distances that vary about as much as they measure, and that stop growing.
        """
        if (
            len(self.clouds) <= 5
            or self.clouds[-1].size < 5 * self.population.walk.problem.survey.scales.size
        ):
            return False
        looseness = np.median([cloud.looseness for cloud in self.clouds[-5:]])
        return bool(looseness < 0.2 or self.legs * self.leg_time < 8 * self.relaxation_time)

    def is_hopeless(self) -> bool:
        """Return whether the cloud has spread so far, or taken so long, that it will never settle."""
        waited = self.first_kept is None and self.legs * self.leg_time > PATIENCE * self._natural_time
        return waited or self.relaxation_time > SLOWEST_BOUND_STATE * self._natural_time

    @property
    def _natural_time(self) -> float:
        return max(self.clouds[0].relaxation_time, self.leg_time)

    def _review(self) -> None:
        self.clouds.append(measure_cloud(self.population))
        if not self.automatic:
            return
        if self.first_kept is None:
            self.first_kept = (
                self.legs
                if self.legs > 1 and has_settled(self.series(), self.clouds, self._shortest_share)
                else None
            )
            return
        # A drift that only the longer series can resolve sends a young run back to equilibration. In an old
        # one a false alarm would cost too much, so there it only brings a warning.
        tau = self.relaxation_time / self.leg_time
        young = self.legs * self.leg_time < PATIENCE * self._natural_time / 8
        if young and self.kept_legs > SHORTEST_RUN * tau and drift(self.kept(), BLOCK * tau) > ALARM:
            self.first_kept = None

    def checkpoint(self) -> dict[str, Any]:
        hole = self.population.hole()
        return {
            "hole": hole and hole._asdict(),
            "first_kept": self.first_kept,
            "surveys": np.array(self.clouds).reshape(-1, len(Cloud._fields)),
        }

    def restore(self, checkpoint: Mapping[str, Any], columns: Mapping[str, Array]) -> None:
        self.first_kept = int(checkpoint["first_kept"]) if "first_kept" in checkpoint else None
        self.clouds = [Cloud(int(leg), *rest) for leg, *rest in checkpoint["surveys"].tolist()]
        if "hole" in checkpoint:
            self.population.remember(Hole(**checkpoint["hole"]))
        names = [*STORED_NAMES, "sectors", "importance"]
        table = np.column_stack([columns[name] for name in names])
        self._table, self.population.legs = np.concatenate([table, self._table]), len(table)


def series_of(table: Array, population: Population) -> Series:
    """Return the series of a table with one row to a leg, as `Population.advance` gives them."""
    columns = dict(zip(STORED_NAMES, table.T, strict=False))
    columns |= {"sectors": table[:, ACCUMULATORS:-1], "importance": table[:, -1]}
    rules, walk = population.rules, population.walk
    hidden = walk.built.statistics.hidden_variance if walk.built else 0.0
    return Series(
        columns,
        rules.step.time,
        rules.step.per_leg,
        population.reference_energy,
        bool(walk.psi),
        walk.has_mixed_estimator,
        hidden,
        not walk.reads,
    )

"""One candidate for the trial function, taken from a first guess through ever richer forms."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mbda.arrays import Array
from mbda.trial.fillings import overall_parities
from mbda.trial.form import Form, weight_of
from mbda.variation.binding import is_surely_bound
from mbda.variation.ensemble import BLOCK, Ensemble, Lost
from mbda.variation.tuner import Tuner
from mbda.variation.workshop import Workshop

CRUDE_SAMPLES, SAMPLES_PER_PARAMETER = 4 * BLOCK, 50
MOST_ROUNDS, MOST_STEPS = 8, 7
SETTLED = 0.04  # a gain, over the excess that is left
WIDE, WIDEST = 6, 100  # times the first cloud
ADMIXED = 0.03  # the least weight of a further configuration that is worth its cost


class Entrant:
    def __init__(self, form: Form, cloud: Array, key: int, workshop: Workshop, copies: list[Array]) -> None:
        self.workshop, self.copies, self.label = workshop, copies, form.nodes.label
        ensemble = Ensemble(form.nodes.sectors.frame, cloud, key, workshop.each)
        self.tuner = self.crude = self._tuner(form, form.first_values(), ensemble)
        self._first_spread, self.spreads = self._spread(cloud), False

    @property
    def margin(self) -> float:
        """How far below its variational energy this entrant's state may lie."""
        return 4 * self.tuner.quality.error + self.tuner.excess + 2 * self.tuner.gain

    @property
    def is_exact(self) -> bool:
        return self.tuner.quality.variance < (1e-5 * self.workshop.rate) ** 2 + 4 * self.hidden_variance

    @property
    def odd_reversals(self) -> set[int]:
        return overall_parities(self.tuner.form.configurations[0])

    @property
    def hidden_variance(self) -> float:
        return sum(base.variance for base in self.tuner.form.jastrow.bases.values())

    def settle(self, rival: float) -> None:
        """Tune the crudest form, and draw its charts anew until the cloud stays within them.

        It gives up once it is clearly beaten by a `rival` energy.
        """
        count = CRUDE_SAMPLES // (1 + (self.tuner.cost > 20_000))
        for reweigh in (False, False, True):
            self.tuner.sample(count, 24, reweigh)
        for _ in range(MOST_ROUNDS):
            converged, tuner = self._descend(count, rival), self.tuner
            if self._is_beaten(rival):
                break
            before, after = tuner.form.jastrow, tuner.form.jastrow.recharted(tuner.drawn(1024))
            near = all(chart.is_near(after.charts[v]) for v, chart in before.charts.items())
            if (near and converged) or self._growth > WIDEST:
                break
            if not near:
                self.tuner = self._tuner(replace(tuner.form, jastrow=after), tuner.values, tuner.ensemble)
                self.tuner.imitate(tuner)
                self.tuner.sample(count)
        self.crude = self.tuner
        self._judge_spreading()

    def admix(self, others: list["Entrant"]) -> None:
        """Add the configurations of `others`, and keep those that earn a share."""
        leader, values = self.tuner, dict[str, float]()
        extra = tuple(other.tuner.form.configurations[0] for other in others)
        for other, configuration in zip(others, extra, strict=True):
            close = other.tuner.quality.energy - other.margin < leader.quality.energy
            values |= other.tuner.values | {weight_of(configuration): 0.2 * close * self._balance(other)}
        self._become(
            replace(leader.form, configurations=leader.form.configurations + extra), values | leader.values
        )
        for _ in range(2):  # orbitals with next to no weight cannot be tuned yet
            self.tuner.diagonalise(list(map(weight_of, extra)))
            self.tuner.sample(4 * CRUDE_SAMPLES)
        kept = tuple(c for c in extra if self.tuner.share_of(weight_of(c)) > ADMIXED)
        if kept != extra:
            form = replace(leader.form, configurations=leader.form.configurations + kept)
            self._become(form, (self.tuner if kept else leader).values)
        if kept:
            self._descend(2 * CRUDE_SAMPLES)
        self.crude = self.tuner

    def enrich(self, level: int, thoroughness: int = 1) -> None:
        """Tune a richer form, or the same one on more samples. If that goes wrong, keep what there was."""
        before = self.tuner
        tuner = self.tuner = self._tuner(
            before.form.at_level(level), before.values, copy.copy(before.ensemble)
        )
        count = thoroughness * max(CRUDE_SAMPLES, SAMPLES_PER_PARAMETER * len(tuner.names) // BLOCK * BLOCK)
        try:
            tuner.sample(count)
            tuner.fence_in(self.crude)
            self._descend(count)
        except Lost:
            self.tuner = before
        new, old = tuner.quality, before.quality
        if new.variance > 10 * old.variance or new.energy > old.energy + 5 * math.hypot(new.error, old.error):
            self.tuner = before
        self._judge_spreading()

    def guide_without(self, omitted: set[int]) -> Tuner:
        """The crude form, tuned anew without some variables."""
        best, form = self.tuner, self.crude.form
        if omitted:
            form = replace(form, jastrow=replace(form.jastrow, omitted=omitted))
            self._become(form, self.crude.values, copy.copy(best.ensemble))
            self._descend(CRUDE_SAMPLES)
        guide, self.tuner = self.tuner if omitted else self.crude, best
        return guide

    @property
    def _growth(self) -> float:
        return self._spread(self.tuner.drawn(1024)) / self._first_spread

    def _spread(self, points: Array) -> float:
        variables = self.tuner.form.jastrow.ties.variables
        return float(variables.values(points[:, :: 1 + len(variables) // 500]).std(axis=1).max())

    def _judge_spreading(self) -> None:
        growth = self._growth
        self.spreads = growth > WIDEST or (growth > WIDE and not is_surely_bound(self.tuner))

    def _balance(self, other: "Entrant") -> float:
        """The weight at which another's factor A is as large as this one's."""
        points = self.tuner.frame.from_cartesian @ self.tuner.ensemble.points
        mine, theirs = (np.median(np.abs(entrant.tuner.parts_at(points)[1])) for entrant in (self, other))
        return float(mine / theirs)

    def _tuner(self, form: Form, values: Mapping[str, float], ensemble: Ensemble) -> Tuner:
        return Tuner(form, values, ensemble, self.workshop)

    def _become(self, form: Form, values: Mapping[str, float], ensemble: Ensemble | None = None) -> None:
        self.tuner = self._tuner(form, values, ensemble or self.tuner.ensemble)
        self.tuner.sample(2 * CRUDE_SAMPLES)

    def _is_beaten(self, rival: float) -> bool:
        return self.tuner.quality.energy - 3 * self.margin - 5 * self.tuner.gain > rival

    def _descend(self, count: int, rival: float = math.inf) -> bool:
        """Whether the gains have died away."""
        tuner, small = self.tuner, 0
        for _ in range(MOST_STEPS):
            if self.is_exact:
                tuner.gain = 0.0
                tuner.sample(count)
                return True
            tuner.advance(count)
            small = small + 1 if tuner.gain < SETTLED * tuner.excess else 0
            if small == 2 or (small and self._is_beaten(rival)):
                return True
        return False

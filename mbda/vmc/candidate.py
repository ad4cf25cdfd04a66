"""One candidate for the trial function, taken from a first guess through ever richer forms."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mbda.arrays import Array
from mbda.survey.fillings import overall_parities
from mbda.vmc.binding import is_surely_bound
from mbda.vmc.context import OptimiserContext
from mbda.vmc.ensemble import BLOCK, Ensemble
from mbda.vmc.failures import VanishingTrial
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.slater_jastrow import SlaterJastrow, weight_of

CRUDE_SAMPLES, SAMPLES_PER_PARAMETER = 4 * BLOCK, 50
MOST_ROUNDS = 8
WIDE, WIDEST = 6, 100  # times the first cloud
ADMIXED = 0.03  # the least weight of a further configuration that is worth its cost


class Candidate:
    """A form under optimisation, which starts from a (K, n) Cartesian `cloud`.

    `copies` are those of its `Well`, if it is held in one. It `spreads` if it grows as an unbound state
    would.
    """

    def __init__(
        self, form: SlaterJastrow, cloud: Array, key: int, context: OptimiserContext, copies: list[Array]
    ) -> None:
        self.context, self.copies, self.label = context, copies, form.slater.label
        ensemble = Ensemble(form.slater.group.frame, cloud, key, context.each)
        self.optimiser = self.crude = self._optimiser(form, form.first_values(), ensemble)
        self._first_spread, self.spreads = self._spread(cloud), False

    @property
    def margin(self) -> float:
        """How far below its variational energy this candidate's state may lie."""
        return 4 * self.optimiser.quality.error + self.optimiser.excess + 2 * self.optimiser.gain

    @property
    def is_exact(self) -> bool:
        return self.optimiser.is_exact(self.hidden_variance)

    @property
    def odd_reversals(self) -> set[int]:
        return overall_parities(self.optimiser.form.configurations[0])

    @property
    def hidden_variance(self) -> float:
        """The variance of the local energy that the splines' own errors make."""
        return sum(factor.variance for factor in self.optimiser.form.jastrow.two_body_factors.values())

    def settle(self, best_other: float) -> None:
        """Optimise the crudest form, and rescale its coordinates until the cloud stays within their range.

        It gives up once it is clearly beaten by the energy `best_other`.
        """
        count = CRUDE_SAMPLES // (1 + (self.optimiser.cost > 20_000))
        self.optimiser.equilibrate(count)
        for _ in range(MOST_ROUNDS):
            converged, optimiser = self._descend(count, best_other), self.optimiser
            if self._is_beaten(best_other):
                break
            before, after = optimiser.form.jastrow, optimiser.form.jastrow.rescaled(optimiser.drawn(1024))
            near = all(scaling.is_near(after.scalings[v]) for v, scaling in before.scalings.items())
            if (near and converged) or self._growth > WIDEST:
                break
            if not near:
                self.optimiser = self._optimiser(
                    replace(optimiser.form, jastrow=after), optimiser.values, optimiser.ensemble
                )
                # A tail keeps some of its slope, and the bounded terms make up the rest.
                shrunk = min(after.scalings[v].width / own.width for v, own in before.scalings.items())
                self.optimiser.imitate(optimiser, kept=min(shrunk, 1.0) ** 2 / 2)
                self.optimiser.sample(count)
        self.crude = self.optimiser
        self._judge_spreading()

    def admix(self, others: list["Candidate"]) -> None:
        """Add the configurations of `others`, and keep those that earn a share."""
        leader, values = self.optimiser, dict[str, float]()
        extra = tuple(other.optimiser.form.configurations[0] for other in others)
        for other, configuration in zip(others, extra, strict=True):
            close = other.optimiser.quality.energy - other.margin < leader.quality.energy
            values |= other.optimiser.values | {weight_of(configuration): 0.2 * close * self._balance(other)}
        self._become(
            replace(leader.form, configurations=leader.form.configurations + extra), values | leader.values
        )
        for _ in range(2):  # orbitals with next to no weight cannot be optimised yet
            self.optimiser.diagonalise(list(map(weight_of, extra)))
            self.optimiser.sample(4 * CRUDE_SAMPLES)
        kept = tuple(c for c in extra if self.optimiser.share_of(weight_of(c)) > ADMIXED)
        if kept != extra:
            form = replace(leader.form, configurations=leader.form.configurations + kept)
            self._become(form, (self.optimiser if kept else leader).values)
        if kept:
            self._descend(2 * CRUDE_SAMPLES)
        self.crude = self.optimiser

    def enrich(self, level: int, thoroughness: int = 1) -> None:
        """Optimise a richer form, or the same one on more samples. If that fails, keep what there was."""
        before = self.optimiser
        optimiser = self.optimiser = self._optimiser(
            before.form.at_level(level), before.values, copy.copy(before.ensemble)
        )
        count = thoroughness * max(
            CRUDE_SAMPLES, SAMPLES_PER_PARAMETER * len(optimiser.names) // BLOCK * BLOCK
        )
        try:
            optimiser.sample(count)
            optimiser.regularise(self.crude)
            self._descend(count)
        except VanishingTrial:
            self.optimiser = before
        new, old = optimiser.quality, before.quality
        if new.variance > 10 * old.variance or new.energy > old.energy + 5 * math.hypot(new.error, old.error):
            self.optimiser = before
        self._judge_spreading()

    def guide_without(self, omitted: set[int]) -> Optimiser[SlaterJastrow]:
        """Return the optimiser of the crude form, run anew if some variables are `omitted`."""
        best, form = self.optimiser, self.crude.form
        if omitted:
            form = replace(form, jastrow=replace(form.jastrow, omitted=omitted))
            self._become(form, self.crude.values, copy.copy(best.ensemble))
            self._descend(CRUDE_SAMPLES)
        guide, self.optimiser = self.optimiser if omitted else self.crude, best
        return guide

    @property
    def _growth(self) -> float:
        return self._spread(self.optimiser.drawn(1024)) / self._first_spread

    def _spread(self, points: Array) -> float:
        variables = self.optimiser.form.jastrow.shared.variables
        return float(variables.values(points[:, :: 1 + len(variables) // 500]).std(axis=1).max())

    def _judge_spreading(self) -> None:
        growth = self._growth
        self.spreads = growth > WIDEST or (growth > WIDE and not is_surely_bound(self.optimiser))

    def _balance(self, other: "Candidate") -> float:
        """Return the weight at which another's factor A is as large as this one's."""
        points = self.optimiser.frame.from_cartesian @ self.optimiser.ensemble.points
        mine, theirs = (
            np.median(np.abs(candidate.optimiser.parts_at(points)[1])) for candidate in (self, other)
        )
        return float(mine / theirs)

    def _optimiser(
        self, form: SlaterJastrow, values: Mapping[str, float], ensemble: Ensemble
    ) -> Optimiser[SlaterJastrow]:
        return Optimiser(form, values, ensemble, self.context)

    def _become(
        self, form: SlaterJastrow, values: Mapping[str, float], ensemble: Ensemble | None = None
    ) -> None:
        self.optimiser = self._optimiser(form, values, ensemble or self.optimiser.ensemble)
        self.optimiser.sample(2 * CRUDE_SAMPLES)

    def _is_beaten(self, best_other: float) -> bool:
        return self.optimiser.quality.energy - 3 * self.margin - 5 * self.optimiser.gain > best_other

    def _descend(self, count: int, best_other: float = math.inf) -> bool:
        return self.optimiser.descend(count, self.hidden_variance, lambda: self._is_beaten(best_other))

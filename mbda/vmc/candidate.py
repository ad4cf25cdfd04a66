"""One candidate for the trial function, taken from a first guess through ever richer forms."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mbda.arrays import Array
from mbda.vmc.binding import is_surely_bound
from mbda.vmc.challengers import overlap
from mbda.vmc.context import OptimiserContext
from mbda.vmc.ensemble import BLOCK, Ensemble
from mbda.vmc.failures import OutOfTime, VanishingTrial
from mbda.vmc.first_guesses import Guess
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.algebra import Formula, Sum
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.slater_jastrow import SlaterJastrow, weight_of

CRUDE_SAMPLES, SAMPLES_PER_PARAMETER = 4 * BLOCK, 50
MOST_ROUNDS = 8
WIDE, WIDEST = 6, 100  # times the first cloud
NOTHING_NEW = 0.95  # a squared overlap
ADMIXED = 0.03  # the least weight of a further configuration that is worth its cost


class Candidate:
    """A first guess under optimisation. It `spreads` if it grows as an unbound state would."""

    def __init__(self, guess: Guess, key: int, context: OptimiserContext) -> None:
        self.context, self.name, self.copies, self.label = (
            context,
            guess.name,
            guess.copies,
            guess.form.slater.label,
        )
        self.site = guess.cloud.mean(axis=1)
        ensemble = Ensemble(guess.form.frame, guess.cloud, key, context.each, context.sites)
        self.optimiser = self.crude = self._optimiser(guess.form, guess.values, ensemble)
        self._first_spread, self.spreads = self._spread(guess.cloud), False
        self._last_fall = math.inf  # of the energy, from one form to a richer

    @property
    def energy(self) -> float:
        return self.optimiser.quality.energy

    @property
    def ceiling(self) -> float:
        """An energy that its state surely lies below."""
        return self.energy + 4 * self.optimiser.quality.error

    @property
    def whole(self) -> WaveFunction:
        """The function at its present values, with any copies of it in other wells."""
        psi, frame = self.optimiser.psi, self.optimiser.frame
        matrices = (frame.from_cartesian @ matrix @ frame.to_cartesian for matrix in self.copies[1:])
        return Sum(
            [psi, *(Formula(frame, frame.transformed(psi.expression, m), psi.values) for m in matrices)]
        )

    @property
    def margin(self) -> float:
        """How far below its variational energy this candidate's state may lie.

        Variance at short range costs little energy, which shows once a richer form has gained little.
        """
        excess = min(self.optimiser.excess, max(self.optimiser.excess / 4, 2 * self._last_fall))
        return 4 * self.optimiser.quality.error + excess + 2 * self.optimiser.gain

    @property
    def is_exact(self) -> bool:
        return self.optimiser.is_exact(self.hidden_variance)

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
            if not all(own.width > 0 for own in after.scalings.values()):  # all points have become one
                raise VanishingTrial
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
        if self.optimiser.has_false_peak:  # so that its energy says nothing of its state
            raise VanishingTrial
        self.crude = self.optimiser
        self._judge_spreading()

    def reaches(self, cloud: Array) -> bool:
        """Return whether the function is as large at a fair share of (K, n) points as in its outskirts."""
        psi = self.whole
        own, there = (np.abs(psi(psi.frame.from_cartesian @ x)) for x in (self.optimiser.drawn(256), cloud))
        return bool(np.quantile(there, 0.9) > np.quantile(own, 0.05))

    def mixes_with(self, other: "Candidate") -> bool:
        """Return whether another's configuration could add to this one's, as far as symmetry says."""
        ours, theirs = self.optimiser.form, other.optimiser.form
        if (
            not (ours.configurations and theirs.configurations)
            or self.is_exact
            or self.spreads
            or other.spreads
        ):
            return False
        if type(ours.slater.orbitals) is not type(theirs.slater.orbitals) or not self.optimiser.names:
            return False
        if ours.slater.reversals != theirs.slater.reversals:
            return False
        a, b = (
            np.prod([o.parities for own in form.configurations[0] for o in own] or 1, axis=0)
            for form in (ours, theirs)
        )
        # One that is the same state adds nothing but noise.
        both = ((own.optimiser.psi, own.optimiser.drawn(256)) for own in (self, other))
        return bool(np.all(a * b >= 0)) and overlap(*both) < NOTHING_NEW

    def admix(self, others: list["Candidate"]) -> list["Candidate"]:
        """Add the configurations of `others`. Keep those that earn a share, and return whose they were."""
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
        return [other for other, configuration in zip(others, extra, strict=True) if configuration in kept]

    def enrich(self, level: int, thoroughness: int = 1) -> None:
        """Optimise a richer form, or the same one on more samples. If that fails, keep what there was."""
        before = self.optimiser
        try:
            ensemble = copy.copy(before.ensemble)
            self.optimiser = self._optimiser(before.form.at_level(level), before.values, ensemble)
            needed = SAMPLES_PER_PARAMETER * len(self.optimiser.names) // BLOCK * BLOCK
            self.optimiser.sample(count := thoroughness * max(CRUDE_SAMPLES, needed))
            self.optimiser.regularise(self.crude)
            self._descend(count)
        except (VanishingTrial, OutOfTime):
            self.optimiser = before
        new, old = self.optimiser.quality, before.quality
        noise = math.hypot(new.error, old.error)
        is_worse = new.variance > 10 * old.variance or new.energy > old.energy + 5 * noise
        if is_worse or self.optimiser.has_false_peak:
            self.optimiser = before
        elif self.optimiser is not before:
            self._last_fall = max(old.energy - new.energy, 0.0) + noise
        self._judge_spreading()

    def guide_without(self, omitted: set[int]) -> Optimiser[SlaterJastrow]:
        """Return the optimiser of the crude form, run anew if some variables are `omitted`."""
        best, form = self.optimiser, self.crude.form
        if omitted:
            form = replace(form, jastrow=replace(form.jastrow, omitted={*omitted, *form.jastrow.omitted}))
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
        growth = self._growth if self.optimiser.form.jastrow.holds else 1.0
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

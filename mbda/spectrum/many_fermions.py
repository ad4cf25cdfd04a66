"""The functions of many fermions: a few configurations, with backflow and a Jastrow factor of their own.

A linear basis needs a member for every pair that is to be correlated at once, so it gains little there.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from mbda.arrays import Array
from mbda.spectrum import ritz
from mbda.spectrum.basis import Basis
from mbda.spectrum.configurations import Adapted
from mbda.spectrum.nonlinear import Adjustable, Follower, improved
from mbda.spectrum.ritz import Levels
from mbda.spectrum.subspace import FEWEST_SAMPLES, SIZES, Subspace, spares

SAMPLES = (FEWEST_SAMPLES, 4 * FEWEST_SAMPLES)  # for each step of the parameters, in the nonlinear stages
LEADING = (0.05, 0.01)  # and the share of a function for which a family of configurations is kept
MOST_STEPS, SETTLED = 12, 0.03  # the latter a gain, over the excess that is left


class ManyFermionSubspace(Subspace):
    """A linear stage, and two nonlinear ones. Linear ones follow only for further levels or for series."""

    sizes = SIZES[0], SIZES[0], *SIZES[:3]
    _spacings: Array  # of all the levels that the first stage has shown

    @property
    def is_refined(self) -> bool:
        return self.stage >= len(SAMPLES) and not self.is_saturated

    def refine(self, wanted: int) -> None:
        if not (self.levels and self.stage < len(SAMPLES)) or self._is_exact:
            super().refine(wanted)
            if self.levels:
                self._spacings = self.levels.energies - self.levels.energies[0]
            return
        began, count, least = self.context.work, SAMPLES[self.stage], LEADING[self.stage]
        self.stage += 1
        if not self._has_backflow:
            correction, terms = self._shared.polynomials.adjustable
            self._exponent, self._has_backflow = self._exponent + correction, True
            self._values |= dict.fromkeys(terms, 0.0) | self._shared.optimised
        every = self._configurations.adapted(SIZES[0][0], wanted + spares(wanted), backflow=True)
        close = max(wanted, int((self._spacings < self._spacings[:wanted].max() + self._closeness).sum()))
        few = self._leading(every, close, least)
        basis = self._optimised(self._plain(few, self._points), close, count)

        # The other configurations are close states, which projection would be slow to remove.
        plain = basis if self.stage < len(SAMPLES) else self._plain(every, self._points)
        sums = ritz.by_energy(plain, self.shift, self._points, self.context.each) @ plain.sums
        counts = 1 + (np.arange(len(sums)) == 0)  # so that there is a function to spare
        found = self._solved(self._basis(plain.configurations, sums, counts, self._points), close + 1)
        if close < min(len(found.energies), len(self._spacings)):
            found.energies[close] = min(found.energies[close], found.energies[0] + self._spacings[close])
        self._accept(found, self.levels, began)
        self._guiding, self._sampler = found, None

    def economise(self) -> None:
        """Keep the last stage, whose gain is in the slow part of the bias rather than in the variance."""

    @property
    def _is_exact(self) -> bool:
        assert self.levels
        return bool(self.levels.variances[0] < self._shared.orbitals.least_variance(self.context.rate))

    def _leading(self, every: Adapted, levels: int, least: float) -> Adapted:
        """Return the families that have at least some share in any of so many levels."""
        plain = self._plain(every, self._points)
        coefficients = self._solved(plain, levels).functions.coefficients
        members = ritz.weighed(plain, self._points.part(slice(FEWEST_SAMPLES)))[0]
        wholes = ((coefficients @ members) ** 2).sum(axis=1)
        parts = (every.families == family for family in np.unique(every.families))
        kept = [
            own
            for own in parts
            if (((coefficients[:, own] @ members[own]) ** 2).sum(axis=1) > least * wholes).any()
        ]
        return every.some(np.any(kept, axis=0)) if kept else every

    def _optimised(self, basis: Basis, levels: int, count: int) -> Basis:
        """Return the basis as it suits its lowest level, and leave points that cover so many."""
        context, shared, damping, is_settled = self.context, self._shared, 0.3 * self.context.rate, False
        adjustable = Adjustable(shared.polynomials.adjustable[1], shared.parameters)
        found = self._solved(basis, levels)
        key, sites = int(shared.random.integers(2**62)), shared.orbitals.jumps.sites
        follower = Follower(found.functions, adjustable, self._points, key, sites, context)
        for turn in range(MOST_STEPS):
            self._points = follower.follow(found.functions, count)
            variance = found.variances[0]
            if is_settled or found.energies[0] - 4 * found.errors[0] - variance**0.5 > self.cutoff:
                break
            step = improved(found.functions, adjustable, self._points, damping, context)
            self._values, damping = {**self._values, **step.values}, step.damping
            basis = replace(basis, values=self._values)
            found, excess = self._solved(basis, levels), context.excess(step.quality.variance)
            is_settled = step.gain < SETTLED * excess and bool(turn or shared.optimised)
        if not shared.optimised:  # the other species start from these, and most need no more to be beaten
            names = *adjustable.in_exponent, *adjustable.in_factors
            shared.optimised.update({name: cast(float, self._values[name]) for name in names})
        return basis

    def _solved(self, basis: Basis, count: int) -> Levels:
        """Return the lowest levels in a small basis, on the present points."""
        points, each = self._points, self.context.each
        functions = next(ritz.lowest(basis, self.shift, count, points, each, ritz.DEPENDENT[1]))
        self.context.spend(2 * len(points.log_density) * basis.cost)
        return ritz.diagonalised(functions, points, self._shared.orbitals.looseness(points.places), each)

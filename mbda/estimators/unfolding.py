"""Formulas of the walkers' positions, taken over all the points that a symmetry makes equivalent."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.model.field import difference
from mbda.problem import Problem
from mbda.symmetry.flips import chi, generators_of, span, symmetries


class Unfolding:
    """Formulas taken over a group. Symmetries that change them are `active`, and idle ones only counted."""

    def __init__(self, problem: Problem, *terms: Sequence[Expr]) -> None:
        """Take the same formulas for each of several `terms`, over which they are then taken too."""
        frame, group = problem.frame, problem.group.symmetries
        self._terms = [list(map(problem.hamiltonian.field, formulas)) for formulas in terms]
        self.fields, every = self._terms[0], [field for own in self._terms for field in own]
        self._frame, self._idle = frame, symmetries(every, group, problem.survey.probes)
        self._idle_generators = generators_of(self._idle)
        swaps = (
            frame.swap(i, j) @ problem.survey.probes
            for own in frame.many_fermions
            for i, j in combinations(own, 2)
        )
        self._cancels = any(
            all(difference(f, problem.survey.probes, x) is None for f in self.fields) for x in swaps
        )
        self.active = span(generators_of(np.append(self._idle, group))[len(self._idle_generators) :])

    def values(self, points: Array) -> Array:
        """Return the (formulas, n) values at (K, n) points."""
        return np.array([field(points) for field in self.fields])

    def equivalents(self, points: Array) -> Iterator[tuple[int, Array]]:
        """Yield each active symmetry, with the (formulas, n) values where it takes the (K, n) points."""
        for flips in self.active.tolist():
            there = points * self._frame.signs(flips) if flips else points
            yield from ((flips, np.array([field(there) for field in own])) for own in self._terms)

    def multiplicity(self, labels: Array) -> Array:
        """Sum chi over the idle symmetries for (n,) labels: their number, or 0 where psi cancels itself."""
        survives = np.full(len(labels), not self._cancels)
        for flips in self._idle_generators:
            survives &= chi(labels, flips) > 0
        return survives * (len(self._idle) / len(self._terms))

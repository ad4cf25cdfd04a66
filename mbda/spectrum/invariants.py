"""Variables and polynomials that have every symmetry of a level, and so may multiply any function of it."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ONE, Expr, number, symbol
from mbda.model.coordinate import Coordinate
from mbda.model.frame import turn
from mbda.model.hamiltonian import coordinate_of
from mbda.problem import Problem
from mbda.wavefunction.jastrow import Jastrow, name_of
from mbda.wavefunction.shared import Orbit, SharedParameters
from mbda.wavefunction.variables import Variables

HIGHEST_ORDER, MOST_MONOMIALS = 18, 2500
ADJUSTED_ORDER, MOST_ADJUSTED, MOST_ADJUSTED_MONOMIALS = 6, 140, 800  # beyond which products are left out


class InvariantVariables(Variables):
    """The variables of a nodeless state, none of which changes in a rotation among the `turning` axes."""

    def __init__(self, problem: Problem, turning: int) -> None:
        self._turning = turning
        super().__init__(problem.survey.start, problem.group, [], problem.survey.probes)

    def _natural(self) -> Iterator[Coordinate]:
        frame, d, point = self.frame, self.frame.dimensions, self._generic_points()
        planes = ((0, 1), (1, 2))[: max(self._turning - 1, 0)]
        turned = [frame.on_all(turn(d, plane)) @ point for plane in planes]
        for own in super()._natural():
            whose, rows = sorted(own.particles(d)), own.matrix(frame.size)[0]
            if any(np.abs(rows[:, axis::d].sum(axis=1)).max() > 1e-9 for axis in self.scales.free_axes):
                continue  # its term is zero, or cancels another
            if all(np.allclose(own.value(there), own.value(point), rtol=1e-9, atol=0) for there in turned):
                yield own
            elif len(whose) == 1:
                yield coordinate_of(frame.from_point(whose[0], np.zeros(d))[: self._turning])
            else:
                yield from (
                    coordinate_of(frame.separation(*pair)[: self._turning]) for pair in combinations(whose, 2)
                )


class Polynomials:
    """Bounded polynomials in the variables, by rising order. They are symmetric in identical particles."""

    def __init__(
        self, variables: Variables, kinds: Sequence[range], cloud: Array, together: Array, bodies: int
    ) -> None:
        """Scale the variables of one particle to a (K, n) `cloud`, and those of several to one `together`."""
        variables = copy.copy(variables)
        kind_of = {i: kind for kind in kinds for i in kind}
        # Particles that are only alike in their potential have states of every symmetry.
        variables.symmetries = [
            own
            for own in variables.symmetries
            if all(j in kind_of[i] for i, j in enumerate(own.particles or ()))
        ]
        jastrow = Jastrow(SharedParameters(variables), {}, {})
        alone, paired = (jastrow.rescaled(points).scalings for points in (cloud, together))
        scalings = {v: (alone if len(variables.particles[v]) == 1 else paired)[v] for v in alone}
        self._jastrow = replace(jastrow, scalings=scalings, bodies=bodies)
        self._made, self._more = [ONE], self._all()

    def first(self, wanted: int) -> tuple[Expr, ...]:
        """Return so many of the lowest, or all that there are."""
        while len(self._made) < wanted and (polynomial := next(self._more, None)):
            self._made.append(polynomial)
        return tuple(self._made[:wanted])

    @cached_property
    def adjustable(self) -> tuple[Expr, dict[str, Expr]]:
        """A sum of the low ones for the exponent, and each of its terms by the name of its coefficient."""
        orbits = list[Orbit]()
        for order in range(1, ADJUSTED_ORDER + 1):
            own = self._jastrow.of_order(order)
            is_cheap = (
                sum(map(len, orbits + own)) <= MOST_ADJUSTED_MONOMIALS and len(orbits + own) <= MOST_ADJUSTED
            )
            orbits += [orbit for orbit in own if is_cheap or len(min(orbit)[1]) == 1]
        named = {name_of("correction", orbit): orbit for orbit in orbits}
        terms = {m: sign * symbol(name) for name, orbit in named.items() for (_, m), sign in orbit.items()}
        return self._jastrow.polynomial(terms), {name: self._written(orbit) for name, orbit in named.items()}

    def _all(self) -> Iterator[Expr]:
        monomials = 0
        for orbit in (own for order in range(1, HIGHEST_ORDER + 1) for own in self._jastrow.of_order(order)):
            monomials += len(orbit)
            if monomials > MOST_MONOMIALS:
                return
            yield self._written(orbit)

    def _written(self, orbit: Orbit) -> Expr:
        return self._jastrow.polynomial({monomial: number(sign) for (_, monomial), sign in orbit.items()})

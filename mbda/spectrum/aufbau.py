"""Orbitals for many fermions that can escape, as in an atom: shells, each with a radial form to optimise.

The envelope is that of the nodeless state, in which all particles are in the innermost shell. Its ladder of
tails suits one particle that is excited, but not several that are kept out.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from mbda.formula.graph import ZERO, Expr, apply, paired_product, symbol, total
from mbda.spectrum.envelope import HIGHEST_DEGREE, Envelope
from mbda.spectrum.orbitals import Orbital
from mbda.spectrum.sampling import Cover
from mbda.spectrum.species import Conserved
from mbda.vmc.candidate import Candidate

SHELLS = 5
DEGREE_COST = 1.25  # over that of a radial node, which orders the shells 1s, 2s, 2p, 3s, 3p, 3d
SLOWING = 1.2  # for each shell, of the length of the first guess at a tail, over that of the innermost
ORDERS = 3  # of the bounded terms in the log of a radial form
SHARES = (1.0, 1.5, 0.4, 0.15)  # of the shells, in the cover


class Aufbau(Envelope):
    """Each tail is one particle's own, as if all others were at the origin."""

    def __init__(self, candidate: Candidate, conserved: Conserved, levels: int) -> None:
        super().__init__(candidate, conserved, levels)
        particles = self.cloud.reshape(len(self._frame.particles), -1, self.cloud.shape[1])
        shells = np.random.default_rng(62).integers(2, size=particles[:, :1].shape)
        self.cloud = self.together = (particles * (1 + 2 * SLOWING * shells)).reshape(self.cloud.shape)
        self.parameters = [
            self._name(kind[0], degree, shell, leader, order)
            for kind, degree, shell in product(self._kinds, range(SHELLS), range(SHELLS))
            for leader, order in product(self._by_leader(kind[0]), range(ORDERS + 1))
        ]
        self.values = {**self.values, **dict.fromkeys(self.parameters, 0.0)}

    @property
    def shared_tails(self) -> Expr:
        return ZERO

    def up_to(self, particle: int, cost: float) -> list[Orbital]:
        if not self._own_tails(particle):
            return super().up_to(particle, cost)
        highest = min(int(cost / DEGREE_COST), HIGHEST_DEGREE)
        found = (
            self._orbital(DEGREE_COST * sum(powers) + shell, shell, powers)
            for powers in product(range(highest + 1), repeat=self._frame.dimensions)
            for shell in range(SHELLS)
        )
        return sorted(own for own in found if own.cost <= cost)

    def surcharge(self, orbitals: Sequence[Orbital]) -> float:
        return 0.0

    def last_shell(self, looseness: float) -> float:
        return SHELLS

    def _alone(self, orbital: Orbital, particle: int) -> Expr:
        degree, terms = sum(orbital.numbers), list[Expr]()
        for leader, variables in self._by_leader(particle).items():
            names = [self._name(particle, degree, orbital.shell, leader, n) for n in range(ORDERS + 1)]
            rate = apply("exp", symbol(names[0])) / (1 + SLOWING * (degree + orbital.shell))
            terms += [-rate * self._tails[v] for v in variables]
            terms += [
                symbol(names[n]) * self.jastrow.function(v, n)
                for v in variables
                for n in range(1, ORDERS + 1)
            ]
        return self._polynomial(orbital, particle) * apply("exp", total(terms))

    def _by_leader(self, particle: int) -> dict[int, list[int]]:
        found = defaultdict(list)
        for v in self._own_tails(particle):
            found[self.jastrow.shared.leaders[v]].append(v)
        return found

    def _name(self, particle: int, degree: int, shell: int, leader: int, order: int) -> str:
        kind = next(own[0] for own in self._kinds if particle in own)
        return f"orbital {kind} {min(degree, SHELLS - 1)} {shell} {leader} {order}"

    def _cover(self, levels: int) -> Cover:
        """Return a density in which each particle is in any shell, whatever the others do."""
        factors, shares = [apply("exp", 2 * self._exponent)], {-1: {"shells": 1.0}}
        for kind in (own for own in self._kinds if self._own_tails(own[0])):
            shares[kind[0]] = names = {f"shell {kind[0]} {n}": share for n, share in enumerate(SHARES)}
            for i in kind:
                tail = total(self._tails[v] / len(self._holders[v]) for v in self._own_tails(i))
                each = (
                    symbol(name) * apply("exp", -2 * tail / (1 + 1.5 * SLOWING * n))
                    for n, name in enumerate(names)
                )
                factors.append(total(each))
        weights = {name: 30.0**-n for own in shares.values() for n, name in enumerate(own)}
        return Cover(symbol("shells") * paired_product(factors), weights, list(shares.values()))

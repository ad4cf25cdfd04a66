"""Which variables, and which products of functions of them, share their parameters."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.wavefunction.variables import Variables

SAME_DISTANCE = 0.015  # relative, in a rigid cluster


class Factor(NamedTuple):
    """Function number `order` of a variable: see `ScaledCoordinate.function`."""

    variable: int
    order: int


Monomial = tuple[Factor, ...]
Orbit = dict[tuple[int, Monomial], int]  # (a marked particle or -1, monomial) -> sign


class SharedParameters:
    """The sets of variables that a symmetry makes alike, each under one leading variable.

    Variable v times signs[v] behaves as variable leaders[v] does, and an `even` one also as its negative.

    In a function that is held at a Cartesian `site`, equal distances are alike, and nothing else is.
    """

    def __init__(self, variables: Variables, site: Array | None = None) -> None:
        self.variables, self.rigid = variables, site is not None
        count = len(variables)
        self.leaders, self.signs, self.even = [-1] * count, [1] * count, [False] * count
        for first in range(count):
            if self.leaders[first] < 0:
                self._follow(first)
        if site is not None:
            self._split_by_length(variables.values(site)[:, 0])
            self._between = dict(zip(variables.particles, self.leaders, strict=True))

    def members(self) -> dict[int, list[int]]:
        """Return the variables of each set, by leading variable."""
        found: dict[int, list[int]] = {}
        for v, leader in enumerate(self.leaders):
            found.setdefault(leader, []).append(v)
        return found

    def orbits(self, monomials: Iterable[Monomial], marked: int = -1) -> list[Orbit]:
        """Group monomials into sets that the symmetries map onto themselves, less any that cancel."""
        if self.rigid:
            alike: dict[Hashable, Orbit] = {}
            for monomial in monomials:
                alike.setdefault(self._shape(monomial), {})[-1, monomial] = 1
            return list(alike.values())
        seen: set[tuple[int, Monomial]] = set()
        orbits = []
        for monomial in monomials:
            if (marked, monomial) not in seen:
                orbit, cancels = self._orbit(marked, monomial)
                seen.update(orbit)
                orbits += [orbit] * (not cancels)
        return orbits

    def _orbit(self, marked: int, monomial: Monomial) -> tuple[Orbit, bool]:
        orbit, waiting, cancels = {(marked, monomial): 1}, [(marked, monomial)], False
        for particle, factors in waiting:
            for _, particles, targets, signs in self.variables.symmetries:
                sign = orbit[particle, factors]
                for v, order in factors:
                    if self.even[v] and is_odd(order):
                        sign *= signs[v] * self.signs[v] * self.signs[targets[v]]
                moved = tuple(sorted(Factor(targets[v], order) for v, order in factors))
                image = (particles[particle] if particles and particle >= 0 else particle, moved)
                if image not in orbit:
                    orbit[image] = sign
                    waiting.append(image)
                cancels |= orbit[image] != sign
        return orbit, cancels

    def _shape(self, monomial: Monomial) -> Hashable:
        """Return a monomial's sides, and for two that meet, the side that closes their triangle."""
        first, last = (self.variables.particles[monomial[end].variable] for end in (0, -1))
        closing = self._between.get(first ^ last) if len(monomial) == 2 else None
        return tuple(sorted((self.leaders[v], order) for v, order in monomial)), closing

    def _follow(self, first: int) -> None:
        self.leaders[first], members, even = first, [first], False
        for v in members:
            for symmetry in self.variables.symmetries:
                target, sign = symmetry.targets[v], self.signs[v] * symmetry.signs[v]
                if self.leaders[target] < 0:
                    self.leaders[target], self.signs[target] = first, sign
                    members.append(target)
                even |= self.signs[target] != sign
        for v in members:
            self.even[v] = even

    def _split_by_length(self, lengths: Array) -> None:
        for members in self.members().values():
            leader = -1
            for v in sorted(members, key=lambda v: lengths[v]):
                near = leader >= 0 and np.isclose(lengths[v], lengths[leader], rtol=SAME_DISTANCE, atol=0)
                leader = leader if near and self.variables.radial[v] else v
                self.leaders[v], self.signs[v], self.even[v] = leader, 1, False


def is_odd(order: int) -> bool:
    """Return whether a peaked coordinate's basis function of this order is odd."""
    return order == 0 or (order > 0 and order % 2 == 1)

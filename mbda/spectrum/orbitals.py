"""What the bases of all species share: a Jastrow factor, orbitals, and a density that covers them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr, substitute, symbol, total
from mbda.formula.reference import Values
from mbda.spectrum.sampling import Cover, Jumps
from mbda.spectrum.species import permuted_sets
from mbda.survey.fillings import Group
from mbda.vmc.factors import Determinants
from mbda.wavefunction.jastrow import Jastrow

NEAR_ZEROS, NEAREST = 0.2, 0.01  # the weight of the points drawn to a distance's zero; how near, in its scale


class Orbital(NamedTuple):
    """A one-body function. Symmetries keep the sum of a product's `degrees`, and the set of its shells."""

    cost: float  # in quanta, roughly
    shell: int
    degrees: tuple[int, ...]
    parities: tuple[int, ...]  # along each axis; 0 if unknown
    numbers: tuple[int, ...]  # which tells it from the others


class OrbitalBasis(ABC):
    """The one-body functions of each particle, to be multiplied by exp(U)."""

    jastrow: Jastrow
    values: Values  # the splines that its formulas name
    cloud: Array  # (K, n) points wherever the orbitals are
    together: Array  # and where the particles are as close as in the lowest state
    cover: Cover
    jumps: Jumps
    is_complete: bool  # whether there is no end to the orbitals
    allows_backflow = True
    parameters: Sequence[str] = ()  # of the orbitals' own, which start at 0
    _exponent: Expr

    @abstractmethod
    def up_to(self, particle: int, cost: float) -> list[Orbital]:
        """Return a particle's orbitals up to a cost, the lowest first."""

    @abstractmethod
    def formula(self, orbital: Orbital, particle: int) -> Expr:
        """Return an orbital at a particle's position."""

    @property
    def shared_tails(self) -> Expr:
        """The log of a typical product of the tails that lie between particles."""
        return ZERO

    def determinants(
        self, configurations: Sequence[Sequence[Orbital]], groups: Sequence[Group], centred: tuple[Expr, ...]
    ) -> Determinants:
        """Return the products of some configurations. Bosons take orbitals singly, in each cyclic order."""
        numbers, fillings = dict[Expr, int](), dict[tuple[int, ...], None]()
        for configuration in configurations:
            each = []
            for particles, sign in groups:
                formulas = (self._one_body(configuration[i], particles[0]) for i in particles)
                own = sorted(numbers.setdefault(formula, len(numbers)) for formula in formulas)
                each.append([own[k:] + own[:k] for k in range(1 if sign < 0 else len(own))])
            fillings |= dict.fromkeys(tuple(chain(*parts)) for parts in product(*each))
        borders = np.array([0, *(own.stop for own in permuted_sets(groups))])
        return Determinants(tuple(numbers), centred, centred, borders, np.array(list(fillings)))

    @lru_cache(maxsize=4096)  # noqa: B019 (a run has one basis)
    def _one_body(self, orbital: Orbital, particle: int) -> Expr:
        """Return a particle's orbital as a function of particle 0 alone, with all others at the origin."""
        frame = self.jastrow.shared.variables.frame
        places = dict(zip(frame.coordinates_of(particle), frame.names, strict=False))
        meanings = {q: symbol(places[k]) if k in places else ZERO for k, q in enumerate(frame.names)}
        return substitute(self._alone(orbital, particle), meanings)

    def _alone(self, orbital: Orbital, particle: int) -> Expr:
        """Return the part of an orbital that is not among the `shared_tails`."""
        return self.formula(orbital, particle)

    def entry(self, configuration: Sequence[Orbital], place: int, particle: int) -> Expr:
        """Return the orbital at one place of a configuration, as an entry of its determinant."""
        return self.formula(configuration[place], particle)

    def surcharge(self, orbitals: Sequence[Orbital]) -> float:
        """Return what a product costs beyond the sum of its orbitals."""
        return 0.0

    def groups(self, groups: Sequence[Group]) -> Sequence[Group]:
        """Return the groups in which products are to be symmetrised."""
        return groups

    def looseness(self, points: Array) -> Array:
        """Return how far out (K, n) points lie, where 1 is the reach of the most diffuse orbital."""
        return 0 * points[0]

    def last_shell(self, looseness: float) -> float:
        """Return the highest shell that is of use to a level with this `looseness`."""
        return math.inf

    def threshold(self, lowest: float) -> float:
        """Return the energy at which a particle can leave, given the `lowest`, if no orbital shows it."""
        return math.inf

    @property
    def hidden_variance(self) -> float:
        """The variance of the local energy that the splines' own errors make."""
        return sum(factor.variance for factor in self.jastrow.two_body_factors.values())

    def least_variance(self, rate: float) -> float:
        """Return the variance below which a function is as good as exact, given a typical gap."""
        return (1e-6 * rate) ** 2 + 4 * self.hidden_variance

    def near_zeros(self) -> Expr:
        """Return a factor for a density, which draws points to where a distance is zero.

        In the small volume there a fit could else follow an irregular solution, which has any energy.
        """
        variables, leaders = self.jastrow.shared.variables, self.jastrow.shared.leaders
        radial = np.flatnonzero(variables.radial).tolist()
        scales = {v: self.jastrow.scalings[leaders[v]] for v in radial if leaders[v] in self.jastrow.scalings}
        peaks = [
            ((variables.expression(v) / own.width) ** 2 + NEAREST**2)
            ** ((1 - len(variables.coordinates[v].forms)) / 2)
            for v, own in scales.items()
            if not own.peaked
        ]
        return 1 + NEAR_ZEROS / max(len(peaks), 1) * total(peaks)

    def exponent(self, apart: Sequence[range]) -> Expr:
        """Return U, with the softer cusp of a node between any two particles of the sets that are `apart`."""
        variables = self.jastrow.shared.variables
        meeting = (
            v
            for v, whose in enumerate(variables.particles)
            if len(whose) == 2 and any(whose <= set(own) for own in apart)
            if self.jastrow.shared.leaders[v] not in self.jastrow.two_body_factors
        )
        return self._exponent - 2 / (variables.frame.dimensions + 1) * total(map(self.jastrow.fixed, meeting))

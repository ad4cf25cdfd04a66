"""The exponent U of an automatic trial function: cusps, two-body factors, tails and a polynomial."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, combinations, product

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, paired_total, symbol
from mbda.formula.spline import Spline
from mbda.model.splitting import S
from mbda.wavefunction.protocol import Parameter
from mbda.wavefunction.scaling import LOGARITHM, PLAIN, REACH, SQUARE, TAIL, ScaledCoordinate, saturating
from mbda.wavefunction.shared import Factor, Monomial, Orbit, SharedParameters
from mbda.wavefunction.two_body import TwoBodyFactor, log_spline

# At each level: the highest order in one variable and in several, and the most products.
LEVELS = ((2, 0, 0), (5, 3, 150), (7, 4, 400), (9, 6, 1200), (11, 8, 2400))
MOST_PARAMETERS = 320
MOST_CROSSED, MOST_IN_THREES = 130, 28  # variables
_FAR_APART = 1  # added to the order of a product for each particle or centre beyond three


@dataclass(frozen=True)
class Jastrow:
    """The terms that U may have. Those of the `omitted` leading variables are left out."""

    shared: SharedParameters
    two_body_factors: Mapping[int, TwoBodyFactor]  # these and the scalings go by leading variable
    scalings: Mapping[int, ScaledCoordinate]
    omitted: Collection[int] = ()
    holds: bool = True  # whether it must hold the particles, since no orbital does
    bodies: int = 3  # the most particles in a product, unless the variables are few

    def rescaled(self, cloud: Array) -> "Jastrow":
        """Return a copy whose coordinates are scaled to a (K, n) Cartesian `cloud`."""
        shared, variables = self.shared, self.shared.variables
        values = variables.values(cloud[:, : 1 + 10**6 // len(variables)]) * np.array(shared.signs)[:, None]
        scalings = {
            v: ScaledCoordinate.of(values[members], variables.radial[v], self._attracts(v), shared.even[v])
            for v, members in shared.members().items()
            if self.holds or v not in self.omitted
        }
        return replace(self, scalings=scalings)

    @property
    def splines(self) -> dict[str, Spline]:
        return {f"spline {v}": factor.spline for v, factor in self.two_body_factors.items()}

    def term(self, level: int) -> tuple[Expr, dict[str, Parameter]]:
        """Return U at a level of richness, and its parameters."""
        orbits = self.shared.orbits(self._singles(level)) + self.products(level)
        names = [name_of("u", orbit) for orbit in orbits]
        terms = {
            m: sign * symbol(name)
            for name, o in zip(names, orbits, strict=True)
            for (_, m), sign in o.items()
        }
        exponent, positive = paired_total([self.fixed(v) for v in self._used()]), self.must_be_positive()
        return exponent + self.polynomial(terms), {name: Parameter(True, name in positive) for name in names}

    def polynomial(self, terms: Mapping[Monomial, Expr]) -> Expr:
        """Sum monomials times their coefficients, nested so that most cost one multiplication."""
        by_first: dict[Monomial, dict[Monomial, Expr]] = {}
        for monomial in sorted(terms):
            by_first.setdefault(monomial[:1], {})[monomial[1:]] = terms[monomial]
        return paired_total(
            [
                self.function(*first[0]) * self.polynomial(rest) if first else rest[()]
                for first, rest in by_first.items()
            ]
        )

    def products(self, level: int, marked: int = -1) -> list[Orbit]:
        """Return the products of variables that a level allows, in order of importance.

        With a `marked` particle, only those that involve it are returned.
        """
        _, highest, most = LEVELS[level]
        highest -= marked >= 0
        supports, found = (
            list(self._supports(marked)),
            self.shared.orbits(self._quadratic() if marked < 0 else ()),
        )
        for order in range(1, highest + 1):
            more = found + self.shared.orbits(_products_of_order(supports, order), marked)
            # The lowest products are worth having even when there are many of them.
            if sum(map(len, more)) > most * (1 if order > 2 else 3) or len(more) > MOST_PARAMETERS:
                break
            found = more
        return found

    def of_order(self, order: int) -> list[Orbit]:
        """Return all the bounded terms of one order: those in one variable, and then the products."""
        singles = ((Factor(v, order),) for v in self._used())
        return self.shared.orbits(chain(singles, _products_of_order(self._supports(-1), order)))

    def first_values(self, tails: Mapping[int, float]) -> dict[str, float]:
        """Return tail parameters that share the job of holding the particles. `tails` fixes some slopes."""
        variables, members = self.shared.variables, self.shared.members()
        frame, free = variables.frame, variables.scales.free_axes
        sizes = {
            v: 1 if scaling.peaked else len(variables.coordinates[v].forms)
            for v, scaling in self.scalings.items()
        }
        held = [v for v, factor in self.two_body_factors.items() if factor.holds]
        others = [v for v in members if v not in held and v not in self.omitted]
        holders = [v for v in others if self._should_hold(v)]
        # A particle that nothing else holds, as a positron beside a nucleus, is held by what attracts it.
        kept = frozenset().union(*(variables.particles[w] for v in held + holders for w in members[v]))
        holders += [v for v in others if self._attracts(v) and not variables.particles[v] <= kept]
        holders = holders or [v for v in others if not held]
        freedom = frame.size - len(free) - sum(sizes[v] * len(members[v]) for v in held)
        share = min(1.0, max(freedom, 0) / max(sum(sizes[v] * len(members[v]) for v in holders), 1))
        values = {}
        for v in holders:
            scaling, order = self.scalings[v], SQUARE if self._confined and not self._attracts(v) else TAIL
            if scaling.peaked:
                value = REACH**2 / (4 if order == SQUARE else 2)
            else:
                ratio = scaling.width / scaling.centre
                value = sizes[v] * (ratio**2 / 4 if order == SQUARE else 0.6 * ratio)
            name = name_of("u", {(-1, (Factor(min(members[v]), order),)): 1})
            values[name] = tails[v] * scaling.width if v in tails else share * value
        return values

    def must_be_positive(self) -> set[str]:
        """Return the parameters that must stay positive for psi to be normalisable."""
        variables = self.shared.variables
        return {
            name_of("u", {(-1, (Factor(min(members), order),)): 1})
            for v, members in self.shared.members().items()
            for order in (TAIL, SQUARE)
            if order == TAIL
            or variables.scales.free_axes
            or len(variables.particles[v]) == 1
            or self._fades(v)
        }

    def _fades(self, v: int) -> bool:
        """Return whether `v` is one of several distances whose forces die away, and so cannot bend the trap.

        Between them, squares of the wrong sign could outweigh those that hold the particles.
        """
        variables = self.shared.variables
        hamiltonian, reach = variables.scales.hamiltonian, variables.scales.size * np.array([1, 1e3])
        shape = hamiltonian.terms.get(variables.coordinates[v], ZERO)
        near, far = evaluate([shape], {**hamiltonian.exact.values, S.name: reach})[0] + 0 * reach
        entangled = not hamiltonian.field(hamiltonian.mixed).is_constant
        return (
            len(variables.frame.particles) > 2
            and variables.radial[v]
            and not entangled
            and abs(far) <= 1e4 * abs(near)
        )

    @property
    def _confined(self) -> bool:
        return self.holds and not self.shared.variables.scales.allows_escape

    def _used(self) -> list[int]:
        return [v for v, leader in enumerate(self.shared.leaders) if leader not in self.omitted]

    def _attracts(self, v: int) -> bool:
        pair = self.shared.variables.coulomb_pairs.get(self.shared.variables.coordinates[v])
        return bool(pair and pair.coupling < 0)

    def _should_hold(self, v: int) -> bool:
        variables = self.shared.variables
        coordinate, scales = variables.coordinates[v], variables.scales
        if coordinate in variables.coulomb_pairs and coordinate not in scales.hamiltonian.terms:
            return self._attracts(v) and (bool(scales.free_axes) or len(variables.particles[v]) == 1)
        return bool(scales.free_axes) or len(variables.particles[v]) == 1 or not coordinate.radial

    def _signed(self, v: int) -> Expr:
        return self.shared.signs[v] * self.shared.variables.expression(v)

    def function(self, v: int, order: int) -> Expr:
        """Return a variable's basis function of some order."""
        return self.scalings[self.shared.leaders[v]].function(self._signed(v), order)

    def fixed(self, v: int) -> Expr:
        """Return the term of U that has no parameter: a variable's two-body factor, or else its cusp."""
        leader, variables = self.shared.leaders[v], self.shared.variables
        if leader in self.two_body_factors:
            return log_spline(symbol(f"spline {leader}"), self._signed(v))
        cusp, scaling = variables.cusp(leader), self.scalings[leader]
        # Between heavy charges the cusp is over within a tiny distance.
        width = min(scaling.width, 2 / cusp) if cusp > 0 else scaling.width
        return cusp * width * (not scaling.peaked) * saturating(self._signed(v), width)

    def _singles(self, level: int) -> Iterator[Monomial]:
        variables = self.shared.variables
        screened = variables.scales.hamiltonian.system.interaction != "coulomb"
        # Among coordinates that depend on each other, bounded terms could hide that the squares hold nothing.
        redundant = self._confined and np.count_nonzero(~variables.radial) > variables.frame.size
        for v in self._used():
            peaked = self.scalings[self.shared.leaders[v]].peaked
            orders = [*range(1, LEVELS[level][0] + 1 + (peaked and level > 0))] * (
                not (redundant and peaked and level == 0)
            )
            if not (level == 0 and self._confined and peaked):
                orders += [TAIL]
            if self._confined:
                orders += [SQUARE, PLAIN] if peaked else [SQUARE]
            if level and screened and not peaked and variables.coordinates[v] in variables.coulomb_pairs:
                orders += [LOGARITHM]
            yield from ((Factor(v, order),) for order in orders)

    def _quadratic(self) -> Iterator[Monomial]:
        """Yield the bilinear terms that make any set of springs exact."""
        lines = [v for v in self._used() if not self.shared.variables.radial[v]]
        for v, w in combinations(lines if self._confined and len(lines) <= MOST_IN_THREES else (), 2):
            yield Factor(v, PLAIN), Factor(w, PLAIN)

    def _supports(self, marked: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """Yield each set of variables that may be multiplied, and what it adds to the order of a product."""
        used, particles = self._used(), self.shared.variables.particles
        for size, most in ((1, MOST_CROSSED * (marked >= 0)), (2, MOST_CROSSED), (3, MOST_IN_THREES)):
            for support in combinations(used if len(used) <= most else (), size):
                involved = frozenset().union(*(particles[v] for v in support))
                if (marked < 0 or (marked in involved and len(involved) > 1)) and (
                    len(involved) <= self.bodies or len(used) <= 14
                ):
                    yield support, _FAR_APART * max(self._bodies(support) - 3, 0)

    def _bodies(self, support: tuple[int, ...]) -> int:
        variables = self.shared.variables
        centres = {variables.centre(v) for v in support if len(variables.particles[v]) == 1}
        return len(frozenset().union(*(variables.particles[v] for v in support))) + len(centres)


def name_of(kind: str, orbit: Orbit) -> str:
    """Return the name of the parameter that the terms of an orbit share."""
    marked, monomial = min(orbit)
    return f"{kind} {marked} " + " ".join(f"{v}:{order}" for v, order in monomial)


def _products_of_order(supports: Iterable[tuple[tuple[int, ...], int]], order: int) -> Iterator[Monomial]:
    for support, penalty in supports:
        yield from (tuple(map(Factor, support, own)) for own in _compositions(order - penalty, len(support)))


def _compositions(total: int, parts: int) -> Iterator[tuple[int, ...]]:
    return (orders for orders in product(range(1, total + 1), repeat=parts) if sum(orders) == total)

"""The potential in the form that each action steps with."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mbda.action.core import Core, calibrated_core, core_profile, with_core
from mbda.action.pair_action import PairAction, RoughTerm, pair_action
from mbda.formula.graph import ONE, Expr, apply, substitute, symbol, total
from mbda.formula.reference import Value
from mbda.model.assembly import Assembly, Summand, by_shape, components, summand
from mbda.model.field import Field
from mbda.model.frame import length, previous, squared
from mbda.model.hamiltonian import COUPLING, CoulombPair, Hamiltonian
from mbda.model.splitting import S

MOST_CUSPS = 250  # pairs of charges, whose factors are written out in full
_CORE, _TABLE, _CEILING = "core", "table", "ceiling"


class Action:
    """How a step of one length weighs the potential. Only "auto" gives `rough` terms a pair action."""

    def __init__(
        self, hamiltonian: Hamiltonian, name: str, time_step: float, rough: Sequence[RoughTerm] = ()
    ) -> None:
        self.hamiltonian, self.name, self.time_step = hamiltonian, name, time_step
        self.pair_terms = [term for term in rough if term.has_pair_action and name == "auto"]
        self._covered = {member for term in self.pair_terms for member in term.members}
        self.coulomb_pairs = [
            p for p in hamiltonian.coulomb_pairs if not self.pair_terms or p.coordinate not in self._covered
        ]
        self._vector = components(hamiltonian.system.dimensions)

    @cached_property
    def potential(self) -> Field:
        """The V of a step's weight exp(-dt V). A semiclassical one also uses the previous position."""
        hamiltonian = self.hamiltonian
        if self.name == "trotter":
            return hamiltonian.exact
        expression, terms = hamiltonian.typed_parts(without=self._covered)
        expression += hamiltonian.repulsion
        if self.name == "auto":
            terms += [*self._tabulated(), *map(self._calibrated, self.coulomb_pairs)]
        else:
            expression = _line_average(expression, hamiltonian.frame.names)
            averages = {(shape, size): _line_average(shape, _names(size)) for shape, size in by_shape(terms)}
            terms = [term._replace(shape=averages[term.shape, len(term.vector)]) for term in terms]
            terms += [hamiltonian.bare(pair)._replace(shape=self._along_line) for pair in self.coulomb_pairs]
        return self._field(expression, terms)

    def keeping_apart(self, groups: Sequence[range]) -> "Action":
        """Return the action for a state that is antisymmetric within some groups of particles."""
        other, d = copy.copy(self), self.hamiltonian.frame.dimensions
        vars(other).pop("potential", None)
        each = ((pair, pair.coordinate.particles(d)) for pair in self.coulomb_pairs)
        other.coulomb_pairs = [
            pair._replace(kept_apart=len(whose) > 1 and any(whose <= set(own) for own in groups))
            for pair, whose in each
        ]
        return other

    @cached_property
    def pair_actions(self) -> list[PairAction]:
        """The pair action of each of the `pair_terms`."""
        return [pair_action(term.two_body, term.places, self.time_step) for term in self.pair_terms]

    @property
    def unevenness(self) -> float:
        """The largest unevenness of any pair action. Those between four particles can all act at once."""
        each = (
            weight.unevenness * min(len(term.members), 6)
            for term, weight in zip(self.pair_terms, self.pair_actions, strict=True)
        )
        return max(each, default=0.0)

    def smoothed(self, ceilings: Sequence[float] = (), more: Sequence[Summand] = ()) -> Field:
        """Return the potential less the charges, plus `more`. Each pair action is cut off at a ceiling."""
        hamiltonian = self.hamiltonian
        expression, terms = hamiltonian.typed_parts(without=self._covered)
        return self._field(expression + hamiltonian.repulsion, [*terms, *self._tabulated(ceilings), *more])

    def cusp_correction(self, assembly: Assembly) -> Expr:
        """Return the factor that turns the sampled state into the true one where Coulomb charges meet.

        Without it, a trial function that lacks a cusp would give the mixed estimator a bias of order dt^1.5.
        """
        factor = ONE
        shape = 1 + symbol("mending") * core_profile(squared(self._vector), symbol(_CORE))
        wanted = (self.name, self.hamiltonian.system.interaction) == ("auto", "coulomb")
        for pair in self.coulomb_pairs if wanted and len(self.coulomb_pairs) <= MOST_CUSPS else ():
            if core := self._core(pair):
                constants = {"mending": core.cusp_correction, _CORE: core.radius}
                factor *= assembly.written_out(Summand(shape, pair.separation, constants))
        return factor

    def _field(self, expression: Expr, terms: list[Summand]) -> Field:
        return self.hamiltonian.assembly.copy().field(expression, terms)

    def _tabulated(self, ceilings: Sequence[float] = ()) -> list[Summand]:
        terms = []
        for index, (term, weight) in enumerate(zip(self.pair_terms, self.pair_actions, strict=True)):
            shape = apply("tabulated", symbol(_TABLE), S)
            constants: dict[str, Value] = {_TABLE: weight.potential}
            if ceilings:
                shape, constants[_CEILING] = apply("min", shape, symbol(_CEILING)), ceilings[index]
            terms += [summand(shape, member, constants) for member in term.members]
        return terms

    def _core(self, pair: CoulombPair) -> Core | None:
        system = self.hamiltonian.system
        if pair.kept_apart or (system.dimensions, system.interaction) == (1, "coulomb"):
            return None
        interaction = self.hamiltonian.interaction
        return calibrated_core(interaction, pair.coupling, pair.mass, system.dimensions, self.time_step)

    def _calibrated(self, pair: CoulombPair) -> Summand:
        if (core := self._core(pair)) is None:
            return self.hamiltonian.bare(pair)
        constants = {COUPLING: pair.coupling, _CORE: core.radius}
        return Summand(self._cored[pair.coupling < 0], pair.separation, constants)

    @cached_property
    def _cored(self) -> dict[bool, Expr]:
        interaction, r_squared = self.hamiltonian.interaction, squared(self._vector)
        return {
            attractive: symbol(COUPLING) * with_core(interaction, r_squared, symbol(_CORE), attractive)
            for attractive in (False, True)
        }

    @cached_property
    def _along_line(self) -> Expr:
        hamiltonian, after = self.hamiltonian, self._vector
        if hamiltonian.system.interaction != "coulomb":
            return _line_average(hamiltonian.bare(self.coulomb_pairs[0]).shape, _names(len(after)))
        before = [symbol(previous(component.name)) for component in after]
        ends = length(after) + length(before)
        # The two tiny terms keep a step of length zero, or one through the very centre, finite.
        step = length([*(a - b for a, b in zip(after, before, strict=True)), 1e-7 * ends])
        return symbol(COUPLING) * (
            apply("log", (ends + step) / apply("max", ends - step, 1e-15 * ends)) / step
        )


def _names(count: int) -> list[str]:
    return [component.name for component in components(count)]


def _line_average(expression: Expr, names: Sequence[str]) -> Expr:
    """Average `expression` over the straight line from the previous position to the present one."""

    def at(fraction: float) -> Expr:
        return substitute(
            expression, {q: (1 - fraction) * symbol(previous(q)) + fraction * symbol(q) for q in names}
        )

    nodes, weights = np.polynomial.legendre.leggauss(4)
    return total(float(w) / 2 * at((x + 1) / 2) for x, w in zip(nodes, weights, strict=True))

"""The form psi = A exp(U) of an automatic trial function, at each level of richness."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Protocol

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, apply, paired_product, symbol, total
from mbda.formula.reference import Values
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.survey.fillings import Configuration
from mbda.survey.survey import Survey
from mbda.symmetry.choice import Symmetry
from mbda.symmetry.image_group import ImageGroup
from mbda.wavefunction.algebra import Formula, symmetrised
from mbda.wavefunction.jastrow import Jastrow, name_of
from mbda.wavefunction.orbitals import Orbitals
from mbda.wavefunction.protocol import Parameter, WaveFunction
from mbda.wavefunction.variables import Variables

NEARLY_AS_LOW, MOST_CONFIGURATIONS = 0.6, 8  # in quanta of the softest motion
NORM = "norm"  # a constant in U


@dataclass(frozen=True)
class SlaterPart:
    """All that is needed to write A for one class."""

    group: ImageGroup
    label: int
    orbitals: Orbitals
    probes: Array

    @classmethod
    def of(cls, survey: Survey, symmetry: Symmetry, label: int, cloud: Array) -> "SlaterPart":
        """Return the Slater part of a class, with lengths that suit a (K, n) Cartesian `cloud`."""
        group, demanded = symmetry.group, [demand.flips for demand in symmetry.demands if demand.sign < 0]
        variables = Variables(survey.start, group, group.odd_reflections(label, demanded), survey.probes)
        return cls(group, label, Orbitals(variables, cloud), survey.probes)

    @property
    def are_known(self) -> bool:
        """Whether the class's nodes lie on walls alone, so that A needs no orbitals."""
        return self.group.knows_nodes(self.label)

    def on_walls(self) -> Expr:
        """Return a factor of typical size 1 that is zero on the known nodes."""
        frame, heights = self.group.frame, self.group.known_nodes(self.label)
        sizes = evaluate(heights, dict(zip(frame.names, self.probes, strict=True)))
        return paired_product([h / float(np.median(np.abs(s))) for h, s in zip(heights, sizes, strict=True)])

    def candidates(self) -> Iterator[Configuration]:
        """Yield the lowest configurations that have a part in the class."""
        lowest, count = np.inf, 0
        for energy, configuration in self.orbitals.configurations():
            if energy > lowest + NEARLY_AS_LOW or count == MOST_CONFIGURATIONS:
                return
            if self.in_class(*self.orbitals.product(configuration, 0, {})) is not None:
                lowest, count = min(lowest, energy), count + 1
                yield configuration

    def signs(self) -> Field:
        """Return the sign of the first guess at A, as a function of position."""
        factor, values = self.on_walls(), dict[str, float]()
        if not self.are_known:
            if (lowest := next(self.candidates(), None)) is None:
                state = self.group.describe(self.label)
                raise InputError(f"state.parity: no low filling of orbitals is {state}. Ask for another.")
            guess, values = self.product(lowest, 0, {})
            factor = self.in_class(guess, values) or guess
        return Field(self.group.frame, apply("sign", factor), values)

    def product(
        self, configuration: Configuration, level: int, backflow: Mapping[tuple[int, int], Expr]
    ) -> tuple[Expr, dict[str, float]]:
        """Return `Orbitals.product`. A guess that only moves a free centre of mass is zero, so is nudged."""
        factor, first = self.orbitals.product(configuration, level, backflow)
        if level or not self.orbitals.variables.scales.free_axes:
            return factor, first
        nudged = {name: first[name] or value / 4 for name, value in _generic(first).items()}
        # One term is better than many, whose lowest powers may cancel and make a false minimum.
        singly = (first | {name: 0.25} for name in reversed(first) if not first[name])

        def size(values: dict[str, float]) -> float:
            return float(np.median(np.abs(Field(self.group.frame, factor, values)(self.probes[:, :128]))))

        least = 1e-9 * size(nudged)
        return factor, next((values for values in chain([first], singly) if size(values) > least), nudged)

    def in_class(self, factor: Expr, names: Collection[str]) -> Expr | None:
        """Return the part of `factor` with the class's symmetry at any values of its parameters, or None."""
        whole, probes = Formula(self.group.frame, factor, _generic(names)), self.probes[:, :128]
        part = symmetrised(whole, self.group.characters(self.label), probes)
        vanishes = part is None or not np.median(np.abs(part(probes))) > 1e-9 * np.median(
            np.abs(whole(probes))
        )
        return None if vanishes or part is None else part.expression


class JastrowFactor(Protocol):
    """A positive factor of psi that has every symmetry of the state."""

    def term(self, level: int) -> tuple[Expr, Mapping[str, Parameter]]:
        """Return its logarithm at a level of richness, and its parameters, which start at 0."""


@dataclass(frozen=True, eq=False)
class SlaterJastrow(WaveFunction):
    """A Slater part times a Jastrow factor, with backflow above level 0.

    Its `values` start with no correlation beyond cusps, and with the orbitals' first guesses.
    """

    jastrow: Jastrow
    slater: SlaterPart
    configurations: tuple[Configuration, ...]  # the leading one first; none if the nodes are known
    level: int = 0

    @property
    def frame(self) -> Frame:  # type: ignore[override]
        return self.slater.group.frame

    @property
    def exponent(self) -> Expr:
        return self._exponent[0] + symbol(NORM)

    @property
    def factor(self) -> Expr:
        return self._factor[0]

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        return self._exponent[1] | dict.fromkeys(self._factor[1], Parameter())

    @cached_property
    def values(self) -> Values:  # type: ignore[override]
        return {**dict.fromkeys([NORM, *self._exponent[1]], 0.0), **self._factor[1], **self.jastrow.splines}

    @cached_property
    def _exponent(self) -> tuple[Expr, dict[str, Parameter]]:
        terms, parameters = zip(*(factor.term(self.level) for factor in self.jastrow_factors()), strict=True)
        return total(terms), dict(entry for own in parameters for entry in own.items())

    @cached_property
    def _factor(self) -> tuple[Expr, dict[str, float]]:
        """The factor A, and its parameters with their first values."""
        if not self.configurations:
            return self.slater.on_walls(), {}
        backflow, values = self._backflow()
        terms = []
        for index, configuration in enumerate(self.configurations):
            term, own = self.slater.product(configuration, self.level, {} if index else backflow)
            values |= own | {weight_of(configuration): 0.0} if index else own
            terms.append(symbol(weight_of(configuration)) * term if index else term)
        factor = self.slater.in_class(total(terms), values)
        assert factor
        return factor, values

    def jastrow_factors(self) -> list[JastrowFactor]:
        return [self.jastrow]

    def at_level(self, level: int) -> "SlaterJastrow":
        return replace(self, level=level)

    def first_values(self) -> dict[str, float]:
        """Return first values for the tails of U."""
        tails = self.slater.orbitals.tails(self.configurations[0]) if self.configurations else {}
        return self.jastrow.first_values(tails)

    def _backflow(self) -> tuple[dict[tuple[int, int], Expr], dict[str, float]]:
        """Let each orbital but the first depend on the other particles too, which moves the nodes."""
        jastrow, backflow, values = self.jastrow, {}, dict[str, float]()
        whole = all(symmetry.particles for symmetry in jastrow.shared.variables.symmetries)
        for kind, own in zip(self.slater.orbitals.groups, self.configurations[0], strict=True):
            if not (whole and len(own) > 1 and self.level) or (kind.sign > 0 and len(own) > 2):
                continue
            orbits = jastrow.products(self.level, kind.particles[0])
            for place in range(1, len(own)):
                names = [name_of(f"d {own[place].parities} {own[place].rank}", orbit) for orbit in orbits]
                values |= dict.fromkeys(names, 0.0)
                for i in kind.particles:
                    terms = {
                        monomial: sign * symbol(name)
                        for name, orbit in zip(names, orbits, strict=True)
                        for (marked, monomial), sign in orbit.items()
                        if marked == i
                    }
                    backflow[i, place] = 1 + jastrow.polynomial(terms)
        return backflow, values


def _generic(names: Collection[str]) -> dict[str, float]:
    return dict(zip(names, np.random.default_rng(20).uniform(0.5, 1, len(names)).tolist(), strict=True))


def weight_of(configuration: Configuration) -> str:
    """Return the name of the parameter that multiplies a further configuration."""
    return f"c {[[(o.parities, o.rank) for o in own] for own in configuration]}"

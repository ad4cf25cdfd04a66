"""The form psi = A exp(U) of an automatic trial function, at each level of richness."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Protocol

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, paired_product, symbol, symbols_in, total
from mbda.formula.reference import Values
from mbda.formula.spline import Spline
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.survey.fillings import Group
from mbda.symmetry.image_group import ImageGroup
from mbda.wavefunction.algebra import Formula, symmetrised
from mbda.wavefunction.jastrow import Jastrow, name_of
from mbda.wavefunction.protocol import Parameter, WaveFunction
from mbda.wavefunction.triplets import Triplets
from mbda.wavefunction.variables import Variables

Configuration = tuple[tuple[Any, ...], ...]  # for each group, its orbitals
NORM = "norm"  # a constant in U


class OrbitalSet(Protocol):
    """The one-body functions that a configuration names: `Orbitals`, or `WellOrbitals`."""

    variables: Variables
    groups: list[Group]
    splines: dict[str, Spline]

    def product(
        self, configuration: Any, level: int, backflow: Mapping[tuple[int, int], Expr]
    ) -> tuple[Expr, dict[str, float]]:
        """Return the product of the groups' determinants, and its parameters' first values."""


@dataclass(frozen=True)
class SlaterPart:
    """All that is needed to write A for one class."""

    group: ImageGroup
    label: int
    orbitals: OrbitalSet
    probes: Array
    reversals: tuple[tuple[int, int], ...] = ()  # (flips, sign) of any symmetries that the class leaves open

    @property
    def are_known(self) -> bool:
        """Whether the class's nodes lie on walls alone, so that A needs no orbitals."""
        return self.group.knows_nodes(self.label)

    def on_walls(self) -> Expr:
        """Return a factor of typical size 1 that is zero on the known nodes."""
        frame, heights = self.group.frame, self.group.known_nodes(self.label)
        sizes = evaluate(heights, dict(zip(frame.names, self.probes, strict=True)))
        return paired_product([h / float(np.median(np.abs(s))) for h, s in zip(heights, sizes, strict=True)])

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
            field = Field(self.group.frame, factor, {**self.orbitals.splines, **values})
            return float(np.median(np.abs(field(self.probes[:, :128]))))

        least = 1e-9 * size(nudged)
        return factor, next((values for values in chain([first], singly) if size(values) > least), nudged)

    def in_class(self, factor: Expr, names: Collection[str]) -> Expr | None:
        """Return the part of `factor` with the class's symmetry at any values of its parameters, or None."""
        whole, probes = (
            Formula(self.group.frame, factor, {**self.orbitals.splines, **_generic(names)}),
            self.probes[:, :128],
        )
        part = symmetrised(whole, [*self.group.characters(self.label), *self.reversals], probes)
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
        return {**dict.fromkeys([NORM, *self._exponent[1]], 0.0), **self._factor[1], **self.splines}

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

    @property
    def splines(self) -> dict[str, Spline]:
        """All that its formulas name."""
        named = symbols_in(self.factor) if self.slater.orbitals.splines else ()
        return self.jastrow.splines | {
            name: own for name, own in self.slater.orbitals.splines.items() if name in named
        }

    def jastrow_factors(self) -> list[JastrowFactor]:
        return [self.jastrow, Triplets(self.jastrow)]

    def at_level(self, level: int) -> "SlaterJastrow":
        return replace(self, level=level)

    def _backflow(self) -> tuple[dict[tuple[int, int], Expr], dict[str, float]]:
        """Let each orbital but the first depend on the other particles too, which moves the nodes."""
        jastrow, backflow, values = self.jastrow, {}, dict[str, float]()
        whole = all(symmetry.particles for symmetry in jastrow.shared.variables.symmetries)
        for kind, own in zip(self.slater.orbitals.groups, self.configurations[0], strict=True):
            if not (whole and len(own) > 1 and self.level) or (kind.sign > 0 and len(own) > 2):
                continue
            orbits = jastrow.products(self.level, kind.particles[0])
            for place in range(1, len(own)):
                names = [
                    name_of(f"d {kind.particles[0]} {own[place].parities} {own[place].rank}", orbit)
                    for orbit in orbits
                ]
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

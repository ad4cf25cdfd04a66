"""Orbitals that are each held at one site. They suit a state that was found as a set of Gaussians."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

from mbda.arrays import Array
from mbda.formula.graph import ONE, Expr, apply, paired_product, symbol, total
from mbda.formula.spline import Spline
from mbda.survey.fillings import groups_of
from mbda.wavefunction.orbitals import antisymmetrised
from mbda.wavefunction.scaling import REACH, ScaledCoordinate
from mbda.wavefunction.variables import Variables
from mbda.wavefunction.well_orbitals import DEGREES


class Site(NamedTuple):
    """The centre of an orbital, and the widths of its square."""

    centre: tuple[float, ...]
    widths: tuple[float, ...]
    rank: int  # the first particle that has it
    parities: tuple[int, ...] = (0,)  # it has none


Sites = tuple[tuple[Site, ...], ...]


class SiteOrbitals:
    """Each is a Gaussian near its centre and an exponential far from it, times a bounded polynomial."""

    def __init__(self, variables: Variables) -> None:
        self.variables, self.frame, self.groups = variables, variables.frame, groups_of(variables.frame)
        self.splines: dict[str, Spline] = {}

    def configuration(self, centres: Array, widths: Array) -> Sites:
        """Return the sites of each group, from the (particles, d) centres and widths of Gaussians."""
        sites = [(tuple(a), tuple(b)) for a, b in zip(centres.tolist(), widths.tolist(), strict=True)]
        return tuple(tuple(Site(*sites[i], sites.index(sites[i])) for i in g.particles) for g in self.groups)

    def product(
        self, configuration: Sites, level: int, backflow: Mapping[tuple[int, int], Expr]
    ) -> tuple[Expr, dict[str, float]]:
        """Return the product of the groups' determinants or permanents, and its parameters' first values."""
        values: dict[str, float] = {}
        factors = []
        for group, own in zip(self.groups, configuration, strict=True):
            matrix = [
                [
                    self._orbital(site, i, level, values) * backflow.get((i, j), ONE)
                    for j, site in enumerate(own)
                ]
                for i in group.particles
            ]
            factors.append(antisymmetrised(matrix, group.sign))
        return paired_product(factors), values

    def _orbital(self, site: Site, particle: int, level: int, values: dict[str, float]) -> Expr:
        position = [self.frame.expression(((k, 1.0),)) for k in self.frame.coordinates_of(particle)]
        axes = list(zip(position, site.centre, site.widths, strict=True))
        squared = 1 + total(((x - centre) / (2 * width)) ** 2 for x, centre, width in axes)
        degree, terms = DEGREES[len(axes) - 1][level], [ONE]
        for orders in product(range(degree + 1), repeat=len(axes)):
            if 0 < sum(orders) <= degree:
                values[name := f"o {site.rank} {orders}"] = 0.0
                each = zip(axes, orders, strict=True)
                parts = [ScaledCoordinate(True, c, REACH * w).function(x, n) for (x, c, w), n in each if n]
                terms.append(symbol(name) * paired_product(parts))
        return apply("exp", 2 - 2 * squared * apply("inverse_length", squared)) * total(terms)

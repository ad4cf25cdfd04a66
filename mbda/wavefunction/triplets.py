"""A three-body Jastrow factor for particles with repulsive cores.

A product of two-body factors leaves grad u(r_ij) . grad u(r_ik) in the local energy. That is large near a
core, and depends on an angle, so a polynomial in the distances is slow to cancel it.
"""

from dataclasses import dataclass
from itertools import combinations

from mbda.formula.graph import Expr, paired_total, symbol, total
from mbda.wavefunction.jastrow import Jastrow
from mbda.wavefunction.protocol import Parameter

POWERS = (0, 3, 4, 4, 5)  # of the falling function, at each level
MOST_PARTICLES, MOST_KINDS = 6, 3  # beyond which the terms, or their parameters, cost more than they gain


@dataclass(frozen=True)
class Triplets:
    """The sum of c_ab s(r_ij)^a s(r_ik)^b r_ij . r_ik over all angles, where s falls off beyond the core."""

    jastrow: Jastrow

    def term(self, level: int) -> tuple[Expr, dict[str, Parameter]]:
        shared, factors = self.jastrow.shared, self.jastrow.two_body_factors
        variables, powers = shared.variables, range(1, POWERS[level] + 1)
        pairs = {own: v for v, own in enumerate(variables.particles) if len(own) == 2 and variables.radial[v]}
        cores = {v: own.core for v in pairs.values() if (own := factors.get(shared.leaders[v])) and own.core}
        if (
            len(variables.frame.particles) > MOST_PARTICLES
            or len({shared.leaders[v] for v in cores}) > MOST_KINDS
            or not all(symmetry.particles for symmetry in variables.symmetries)
        ):
            cores = {}
        squares = {v: variables.expression(v) ** 2 for v in pairs.values()}
        falling = {v: 2 / (1 + squares[v] / core**2) for v, core in cores.items()}
        terms, names = [], set[str]()

        def coefficient(*both: tuple[int, int]) -> Expr:
            names.add(name := f"t {sorted((shared.leaders[v], power) for v, power in both)}")
            return symbol(name)

        for v, w in combinations(cores, 2):
            if (opposite := pairs.get(variables.particles[v] ^ variables.particles[w])) is not None:
                radial = total(
                    falling[v] ** a * total(coefficient((v, a), (w, b)) * falling[w] ** b for b in powers)
                    for a in powers
                )
                terms.append(radial * (squares[v] + squares[w] - squares[opposite]) / (cores[v] * cores[w]))
        return paired_total(terms), dict.fromkeys(sorted(names), Parameter(in_exponent=True))

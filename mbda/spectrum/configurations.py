"""The lowest products of determinants that a species has a part in, and their sums that belong to it.

Spin and angular momentum are imposed by linear algebra. Each family of configurations is closed under the
symmetries, so the sums that are wanted are the null space of conditions such as Fock's, at a few points.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, paired_product
from mbda.model.frame import turn
from mbda.spectrum.orbitals import Orbital, OrbitalBasis
from mbda.spectrum.species import Conserved, Species, reversal
from mbda.survey.fillings import Group
from mbda.vmc.factors import Determinants, Factors, Formulas, values_of
from mbda.wavefunction.orbitals import antisymmetrised

Configuration = tuple[Orbital, ...]  # an orbital for each particle, in rising order within a group
Evaluator = Callable[[Array], Array]

LEAST_SPAN = 1.0  # quanta, from the lowest configuration to the highest: room for a whole ladder of tails
OVERSHOOT = 2.5  # times the configurations that are wanted, to which a whole family may bring them
MOST_TRIED, HIGHEST_COST = 30_000, 100.0  # configurations of any parity; quanta
FIRST_CAP = 1000  # configurations, among which a species must have shown a function
ANGLES = 1.3, 1.0  # over the angular momentum. No other one has the same cosine at both.
GRID_DEGREE = 12  # the angular momentum that a product of one-body levels is taken to stay below
INDEPENDENT, SATISFIED, ROUNDING = 1e-9, 0.05, 1e-10  # singular values, the last of a sum that is zero


class Adapted(NamedTuple):
    """Sums of configurations that belong to a species."""

    factors: Factors
    sums: Array  # (functions, factors)
    families: Array  # (functions,) the number of each one's

    def some(self, which: Array | slice) -> "Adapted":
        """Return some of the sums, and only the configurations that they have."""
        sizes = np.abs(sums := self.sums[which])
        used = np.flatnonzero((sizes > 1e-9 * sizes.max(axis=1, keepdims=True)).any(axis=0))
        return Adapted(
            self.factors.some(used.tolist()), np.ascontiguousarray(sums[:, used]), self.families[which]
        )


class Places(NamedTuple):
    """The K coordinates at which determinants by elimination take their orbitals."""

    centred: tuple[Expr, ...]
    moved: tuple[Expr, ...] | None  # with backflow. None where the determinants are written out instead.


class Configurations:
    """The source of one species' functions, from the lowest up."""

    def __init__(
        self,
        orbitals: OrbitalBasis,
        conserved: Conserved,
        species: Species,
        places: Places,
        turning: int | None = None,
    ) -> None:
        """Impose the rotations among so many `turning` axes, or by default all that are conserved."""
        self._turning = conserved.turning if turning is None else turning
        self._orbitals, self._species, self._places = orbitals, species, places
        self._frame, self._kinds = (
            orbitals.jastrow.shared.variables.frame,
            list(conserved.groups(species.spins)),
        )
        self._groups = orbitals.groups([group for kind in self._kinds for group in kind])
        self._families: list[tuple[float, list[Configuration]]] = []
        self._ceiling, self._is_exhausted, self._highest_degree = 0.0, False, 0
        self._last_shell = math.inf

    def keep_within(self, shell: float) -> None:
        """Leave out the orbitals beyond a shell, which make room for others that are of more use."""
        if shell != self._last_shell:
            self._last_shell, self._families, self._ceiling, self._is_exhausted = shell, [], 0.0, False

    def adapted(self, wanted: int, fewest: int, backflow: bool = False) -> Adapted:
        """Return the sums of about so many configurations, or of more until there are the `fewest` sums."""
        while True:
            families = self._lowest(wanted)
            found = self._adapt(families)
            is_all = self._is_exhausted and len(families) == len(self._families)
            if len(found.sums) >= fewest or is_all or wanted > max(FIRST_CAP, 20 * fewest):
                break
            wanted *= 2
        if backflow and isinstance(found.factors, Determinants) and self._places.moved:
            return found._replace(factors=found.factors._replace(moved=self._places.moved))
        return found

    def lowest(self, wanted: int) -> Determinants:
        """Return about so many of the lowest configurations, with one-body orbitals."""
        return self._orbitals.determinants(
            list(chain(*self._lowest(wanted))), self._groups, self._places.centred
        )

    def asymmetry(self, evaluate: Evaluator, points: Array, weights: Array) -> float:
        """Return the largest relative amount by which any of some functions lacks the species' symmetry."""
        defects = np.array(list(self._defects(evaluate, points)))
        return float(
            (
                np.linalg.norm(defects * weights, axis=2) / np.linalg.norm(evaluate(points) * weights, axis=1)
            ).max()
        )

    def _lowest(self, wanted: int) -> list[list[Configuration]]:
        def is_enough() -> bool:
            count = sum(len(family) for _, family in self._families)
            return count >= wanted and self._ceiling >= self._families[0][0] + LEAST_SPAN

        while not (self._is_exhausted or is_enough()):
            self._enumerate(self._ceiling + max(0.5, self._ceiling / 8))
        chosen, count = list[list[Configuration]](), 0
        for cost, family in self._families:
            is_needed = count < wanted or cost < self._families[0][0] + LEAST_SPAN / 2
            if chosen and (not is_needed or count + len(family) > max(OVERSHOOT * wanted, FIRST_CAP / 4)):
                break
            chosen.append(family)
            count += len(family)
        return chosen

    def _enumerate(self, ceiling: float) -> None:
        """List the families up to a cost, unless they are too many."""
        families: dict[tuple[float, object], list[Configuration]] = defaultdict(list)
        for tried, (cost, configuration) in enumerate(self._products(ceiling)):
            if tried > MOST_TRIED:
                self._is_exhausted = True
                return
            if self._may_belong(configuration):
                kinds = (configuration[k[0].particles.start : k[-1].particles.stop] for k in self._kinds)
                families[round(cost, 6), tuple(map(_family, kinds))].append(configuration)
        self._families = [(key[0], families[key]) for key in sorted(families)]
        self._ceiling, self._is_exhausted = ceiling, ceiling > HIGHEST_COST

    def _products(self, ceiling: float) -> Iterator[tuple[float, Configuration]]:
        """Yield every configuration up to a cost, after that cost."""
        each = (self._orbitals.up_to(group.particles[0], ceiling) for group in self._groups)
        lists = [[orbital for orbital in own if orbital.shell <= self._last_shell] for own in each]
        slots = [
            (g, left) for g, group in enumerate(self._groups) for left in range(len(group.particles), 0, -1)
        ]

        def least(g: int, start: int, count: int) -> float:
            own = (
                lists[g][start : start + count]
                if self._groups[g].sign < 0
                else lists[g][start : start + 1] * count
            )
            return sum(orbital.cost for orbital in own) if len(own) == count else math.inf

        floors = [least(g, 0, len(group.particles)) for g, group in enumerate(self._groups)]

        def filled(done: Configuration, cost: float, start: int) -> Iterator[tuple[float, Configuration]]:
            surcharge = self._orbitals.surcharge(done)
            if len(done) == len(slots):
                yield from [(cost + surcharge, done)] * (cost + surcharge <= ceiling)
                return
            g, left = slots[len(done)]
            for place in range(start, len(lists[g])):
                if cost + surcharge + least(g, place, left) + sum(floors[g + 1 :]) > ceiling:
                    break
                following = place + (self._groups[g].sign < 0) if left > 1 else 0
                yield from filled((*done, lists[g][place]), cost + lists[g][place].cost, following)

        return filled((), 0.0, 0)

    def _may_belong(self, configuration: Configuration) -> bool:
        parities = [
            math.prod(own) for own in zip(*(orbital.parities for orbital in configuration), strict=True)
        ]
        if configuration[0].degrees and sum(own.degrees[0] for own in configuration) < self._species.momentum:
            return False
        return all(
            sign * math.prod(parity for axis, parity in enumerate(parities) if axes >> axis & 1) >= 0
            for axes, sign in self._species.signs
        )

    def _formula(self, configuration: Configuration) -> Expr:
        def part(group: Group) -> Expr:
            own = group.particles
            entries = [[self._orbitals.entry(configuration, place, i) for place in own] for i in own]
            return antisymmetrised(entries, group.sign)

        return paired_product(list(map(part, self._groups)))

    def _adapt(self, families: Sequence[Sequence[Configuration]]) -> Adapted:
        every = list(chain(*families))
        degrees = (sum(sum(own.degrees) for own in family[0]) for family in families)
        self._highest_degree = max(degrees, default=0) or GRID_DEGREE + 2 * self._species.momentum
        if not every:
            return Adapted(Formulas(()), np.zeros((0, 0)), np.zeros(0))
        factors: Factors = (
            self._orbitals.determinants(every, self._groups, self._places.centred)
            if self._places.moved
            else Formulas(tuple(map(self._formula, every)))
        )
        evaluate = values_of(factors, self._frame, self._orbitals.values)
        cloud = self._orbitals.cloud
        points = cloud[:, :: max(1, cloud.shape[1] // (256 + 3 * max(map(len, families))))]
        # A high power is too small in the lowest state's cloud to be told from the rest.
        reach = 1 + self._highest_degree**0.5 * self._orbitals.is_complete
        points = points * np.geomspace(1, reach, points.shape[1])
        values, defects = evaluate(points), np.array(list(self._defects(evaluate, points)))
        # Along a free axis the offsets from the centre of mass add up to zero.
        is_free = self._orbitals.is_complete and self._orbitals.jastrow.shared.variables.scales.free_axes
        is_zero = np.abs(values).max(axis=1) <= (ROUNDING if is_free else 0.0)
        sums, start = [], 0
        for family in families:
            own = start + np.flatnonzero(~is_zero[start : start + len(family)])
            start += len(family)
            mixtures = _null_space(values[own], defects[:, own]) if own.size else np.zeros((0, 0))
            sums.append(mixtures @ np.eye(len(every))[own])
        return Adapted(factors, np.vstack(sums), np.arange(len(sums)).repeat(list(map(len, sums)))).some(
            slice(None)
        )

    def _defects(self, evaluate: Evaluator, points: Array) -> Iterator[Array]:
        """Yield for each symmetry the (configurations, n) values that vanish in a function with it."""
        frame, values, d = self._frame, evaluate(points), self._frame.dimensions

        def moved(matrix: Array) -> Array:
            return evaluate(frame.on_all(matrix) @ points)

        yield 0 * values
        for axes, sign in self._species.signs:
            yield moved(reversal(d, axes)) - sign * values
        for first, *down in self._kinds:
            if down:  # Fock's condition: no further particle can be made antisymmetric with those of spin up
                yield (
                    sum(evaluate(frame.swap(i, down[0].particles[0]) @ points) for i in first.particles)
                    - values
                )
            elif len(first.particles) == 2:
                yield evaluate(frame.swap(*first.particles) @ points) - first.sign * values
        momentum, turning = self._species.momentum, self._turning
        along_z = momentum * (turning == 2)
        for angle in np.array(ANGLES if turning else ()) / (along_z + 1):
            both = moved(turn(d, (0, 1), angle)) + moved(turn(d, (0, 1), -angle))
            yield (along_z + 1) * (both / 2 - math.cos(along_z * angle) * values)
        if turning == 3:  # averaged about z, a tilted harmonic of L_z = 0 is P_L(cos tilt) times itself
            tilt, count = ANGLES[0] / (momentum + 1.5), self._highest_degree + 1
            around = (turn(d, (1, 2), tilt) @ turn(d, (0, 1), 2 * math.pi * n / count) for n in range(count))
            mean = reduce(np.add, map(moved, around)) / count
            yield (momentum + 1) * (mean - np.polynomial.Legendre.basis(momentum)(math.cos(tilt)) * values)


def _family(orbitals: Sequence[Orbital]) -> tuple[object, ...]:
    return tuple(map(sum, zip(*(own.degrees for own in orbitals), strict=True))), *sorted(
        own.shell for own in orbitals
    )


def _null_space(values: Array, defects: Array) -> Array:
    """Return, as rows, the sums of (m, n) `values` whose (any, m, n) `defects` are all zero."""
    squares, sizes = values**2 + (defects**2).sum(axis=0), np.ones((len(values), 1))
    for _ in range(3):  # so that every point and every function counts alike
        heights = np.sqrt((squares / sizes**2).sum(axis=0)) + 1e-150
        sizes = np.sqrt((squares / heights**2).sum(axis=1, keepdims=True))
    scale = 1 / (sizes * heights)
    axes, norms, _ = np.linalg.svd(values * scale, full_matrices=False)
    independent = (axes / norms).T[norms > INDEPENDENT]
    mixtures, misses, _ = np.linalg.svd(independent @ np.hstack(list(defects * scale)), full_matrices=False)
    return mixtures.T[misses < SATISFIED] @ independent / sizes.T

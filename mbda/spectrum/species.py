"""The symmetry species of a system's levels, and the degenerate members that each level stands for."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from itertools import product
from operator import xor
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, Settings
from mbda.errors import InputError
from mbda.model.field import difference
from mbda.model.frame import turn
from mbda.model.magnetic import KEY as FIELD
from mbda.model.magnetic import magnetism_of
from mbda.problem import Problem
from mbda.properties.perturbation import NEGLIGIBLE, is_invariant
from mbda.survey.fillings import Group
from mbda.symmetry.flips import generators_of

BOHR_MAGNETON = 0.5
X, Y, Z = 1, 2, 4  # reversals, as bits
WORDS = {1: "even", -1: "odd"}

Signs = tuple[tuple[int, int], ...]  # under reversals of sets of axes


class Species(NamedTuple):
    """A symmetry of real functions. Of each multiplet it takes S_z = S, and L_z = 0 or the cosine."""

    spins: tuple[float, ...]  # of each group that has one
    momentum: int  # L, or else the size of L_z, or else 0
    signs: Signs


class Member(NamedTuple):
    """One state of a multiplet."""

    shift: float  # of its energy, by a magnetic field
    labels: dict[str, Any]


def reversal(dimensions: int, axes: int) -> Array:
    """Return the (d, d) matrix that reverses a set of axes."""
    return np.diag([1.0 - 2 * (axes >> axis & 1) for axis in range(dimensions)])


class Conserved:
    """What a Hamiltonian conserves, and which species a config then leaves open.

    Rotations among the first `turning` axes are symmetries: 3 for L, 2 for L_z alone, or else 0.
    """

    def __init__(self, settings: Settings, plain: Problem) -> None:
        """Test the potential of the `plain` problem, in which the particles are distinguishable."""
        self._state, self._system, self._plain = settings.state, settings.system, plain
        d, free = plain.frame.dimensions, plain.survey.free_axes
        wells = plain.survey.landscape.scales.cloud(256, np.random.default_rng(53))
        self._probes = np.hstack([plain.survey.probes[:, :256], wells])
        self._rate = magnetism_of(self._system).rate
        self.reversals = [axes for axes in range(2**d) if self._keeps(reversal(d, axes))]
        is_axial = d > 1 and {X, Y} <= set(self.reversals) and self._keeps(turn(d, (0, 1)))
        is_round = is_axial and d == 3 and Z in self.reversals and self._keeps(turn(d, (1, 2)))
        self.turning = 3 if is_round else 2 * is_axial
        self.vectors = len(plain.frame.particles) - (0 in free)  # that can turn independently
        self._with_spin = [group for group in self._system.particles if group.spin]
        self.lowest_spins = tuple(group.count % 2 / 2 for group in self._with_spin)
        self._check_rotations()
        self._is_nodeless = _asks_for_the_nodeless_state(settings)

    @property
    def momenta_are_open(self) -> bool:
        """Whether the search must go on to ever higher angular momenta."""
        stated = self._state.angular_momentum if self.turning == 3 else self._state.angular_momentum_z
        return bool(self.turning) and stated is None and not self._is_nodeless

    @property
    def least_momentum(self) -> int:
        return self._state.angular_momentum or abs(self._state.angular_momentum_z or 0)

    def spins(self) -> list[tuple[float, ...]]:
        """Return each way to give the groups total spins that suits the config, the lowest first."""
        each = ([twice / 2 for twice in range(g.count % 2, g.count + 1, 2)] for g in self._with_spin)
        found = [spins for spins in product(*each) if self._spin_members(spins)]
        return found[:1] if self._is_nodeless else found

    def species(self, spins: tuple[float, ...], momentum: int) -> list[Species]:
        """Return those with these spins and this angular momentum that have any member that is asked for."""
        found = (Species(spins, momentum, signs) for signs in self._signs(momentum))
        return [own for own in found if self.members(own) and not (self._is_nodeless and self.has_nodes(own))]

    def first_species(self) -> list[Species]:
        """Return those of the lowest few angular momenta that are open."""
        momenta = range(self.least_momentum, self.least_momentum + 1 + 2 * self.momenta_are_open)
        return [
            own for momentum in momenta for spins in self.spins() for own in self.species(spins, momentum)
        ]

    def members(self, species: Species) -> list[Member]:
        """Return the states that are listed for each level of a species, the lowest first."""
        both = product(self._spin_members(species.spins), self._orbital_members(species))
        return sorted(
            (Member(a.shift + b.shift, a.labels | b.labels) for a, b in both), key=lambda m: m.shift
        )

    def averaging(self, species: Species) -> tuple[int, bool]:
        """Return among how many axes to turn a species' density, and whether that gives the one asked for."""
        parity, size = self._state.parity, species.momentum
        if self.turning == 2 and size and parity.keys() & {"x", "y"}:
            is_cosine = self._suits(dict(species.signs))
            return (0, True) if is_cosine else (2, False)
        if self.turning < 3 or not (size and (parity or self._state.angular_momentum_z is not None)):
            return self.turning, True
        is_axial = [own.labels.get("angular_momentum_z") for own in self._orbital_members(species)] == [0]
        return (2, True) if is_axial else (3, False)

    def groups(self, spins: tuple[float, ...]) -> Iterator[tuple[Group, ...]]:
        """Yield each kind of particles as its groups: those of spin up and down, or else one."""
        remaining = iter(spins)
        for first, kind in zip(self._firsts(), self._system.particles, strict=True):
            end = first + kind.count
            if kind.spin:
                middle = first + round(kind.count / 2 + next(remaining))
                yield tuple(Group(own, -1) for own in (range(first, middle), range(middle, end)) if own)
            elif kind.exchange:
                yield (Group(range(first, end), -1 if kind.exchange == "antisymmetric" else 1),)
            else:
                yield from ((Group(range(i, i + 1), 1),) for i in range(first, end))

    def kinds(self) -> list[range]:
        """Return the sets of identical particles."""
        return [
            range(own[0].particles.start, own[-1].particles.stop) for own in self.groups(self.lowest_spins)
        ]

    def has_nodes(self, species: Species) -> bool:
        """Return whether symmetry makes all of a species' functions vanish together somewhere."""
        groups = (group for kind in self.groups(species.spins) for group in kind)
        has_fermions = any(group.sign < 0 and len(group.particles) > 1 for group in groups)
        return has_fermions or species.momentum > 0 or any(sign < 0 for _, sign in species.signs)

    def parts_of(self, operator: Callable[[Array], Array], points: Array, species: Species) -> list[Signs]:
        """Return the signs of the functions that an operator makes of a species', judged at (K, n) points."""
        d, each = self._system.dimensions, list(product((1, -1), repeat=len(species.signs)))
        sets = (
            reduce(xor, (axes * (own < 0) for (axes, _), own in zip(species.signs, flips, strict=True)), 0)
            for flips in each
        )
        values = np.array([operator(self._plain.frame.on_all(reversal(d, axes)) @ points) for axes in sets])
        characters = np.array([[math.prod(map(max, one, other)) for other in each] for one in each])
        sizes = np.abs(np.tensordot(characters, np.nan_to_num(values), 1)).mean(axis=2)
        return [
            tuple((axes, sign * own) for (axes, sign), own in zip(species.signs, flips, strict=True))
            for flips, size in zip(each, sizes, strict=True)
            if size[0] > NEGLIGIBLE * sizes[:, 0].max()
        ]

    def keeps_rotations(self, operator: Callable[[Array], Array], points: Array) -> bool:
        """Return whether an operator has all the rotations of the Hamiltonian, judged at (K, n) points."""
        frame, planes = self._plain.frame, ((0, 1), (1, 2))[: max(self.turning - 1, 0)]
        return is_invariant(operator, points, (frame.on_all(turn(frame.dimensions, own)) for own in planes))

    def pauli_degree(self, kind: range) -> int:
        """Return the degree of the lowest polynomial that a kind of particles has with all spins alike."""
        group = [own for own in self._system.particles for _ in range(own.count)][kind[0]]
        if not (group.spin or group.exchange == "antisymmetric"):
            return 0
        return sum(sorted(map(sum, product(range(len(kind)), repeat=self._system.dimensions)))[: len(kind)])

    def describe(self, species: Species) -> str:
        """Name a species by its quantum numbers."""
        name, signs = self._plain.frame.placement.name, dict(species.signs)
        parts = [f"S = {' and '.join(map(as_fraction, species.spins))}"] if species.spins else []
        if len(species.spins) > 1 and isinstance(self._state.spin, float):
            parts[0] += f" coupled to {as_fraction(self._state.spin)}"
        if self.turning == 3:
            return ", ".join([*parts, f"L = {species.momentum}", WORDS[signs[X] * signs[Y] * signs[Z]]])
        if self.turning:
            parts.append(f"|L_z| = {species.momentum}")
            signs = {axes: sign for axes, sign in signs.items() if axes == Z or (axes, sign) == (Y, -1)}
        parts += [
            f"{''.join(name(a) for a in range(3) if axes >> a & 1)} {WORDS[s]}" for axes, s in signs.items()
        ]
        return ", ".join(parts) or "no symmetry"

    def _firsts(self) -> list[int]:
        return [first for first, _ in self._plain.frame.groups]

    def _keeps(self, matrix: Array) -> bool:
        frame, probes = self._plain.frame, self._probes
        whole, potential = self._plain.frame.on_all(matrix), self._plain.hamiltonian.exact
        return frame.keeps_masses(whole) and difference(potential, probes, whole @ probes) is None

    def _check_rotations(self) -> None:
        state, field = self._state, self._system.magnetic_field
        why = "the potential changes when all particles are turned about z, or mirrored in a plane through it"
        if field and not self.turning:
            raise InputError(
                f"{FIELD}: {why}, so the wave function is complex. Centre a round trap on the z axis, or "
                "remove the field."
            )
        if (0, 1) in magnetism_of(self._system).stiffnesses and self.vectors > 1:
            raise InputError(
                f"{FIELD}: a neutral pair can be treated only if nothing holds it in the xy plane. Remove "
                "the nuclei and external terms, or the field."
            )
        if state.angular_momentum_z is not None and not self.turning:
            raise InputError(f"state.angular_momentum_z: is not conserved: {why}. Remove it, or use parity.")
        if state.angular_momentum is not None and self.turning < 3:
            advice = (
                "Use state.angular_momentum_z, which is." if self.turning else "Remove it, or use parity."
            )
            raise InputError(
                "state.angular_momentum: is not conserved, since the Hamiltonian is not the same in every "
                f"direction from the origin. {advice}"
            )
        if field and (axis := next((x for x in "xy" if x in state.parity), None)):
            raise InputError(
                f"state.parity.{axis}: is not conserved in a field. Use state.angular_momentum_z."
            )

    def _signs(self, momentum: int) -> Iterator[Signs]:
        """Yield the signs under reversals that a function with this angular momentum can have."""
        if not self.turning:
            axes = generators_of(np.array(sorted(self.reversals, key=int.bit_count)))
            yield from (tuple(zip(axes, signs, strict=True)) for signs in product((1, -1), repeat=len(axes)))
        elif self.turning == 3:  # unnatural parity takes a cross product, and for L = 0 a triple one
            for sign in (1, -1)[: 1 + (self.vectors > 1 + (momentum == 0))]:
                yield (X, sign), (Y, sign), (Z, sign * (-1) ** momentum)
        else:
            for sign in (1, -1)[: 1 + (momentum == 0 and self.vectors > 1)]:
                in_plane = (X, sign * (-1) ** momentum), (Y, sign)
                yield from ((*in_plane, (Z, z)) for z in (1, -1)) if Z in self.reversals else [in_plane]

    def _spin_members(self, spins: tuple[float, ...]) -> list[Member]:
        asked, groups, field = self._state.spin, self._with_spin, self._system.magnetic_field or 0.0
        names = [group.name or f"particles[{self._system.particles.index(group)}]" for group in groups]
        by_name = dict(zip(names, spins, strict=True))
        rates = [BOHR_MAGNETON * field * (group.g_factor or 0.0) for group in groups]
        if isinstance(asked, float):
            if len(set(rates)) > 1:
                raise InputError("state.spin: is not conserved if the g factors differ. Give it by group.")
            totals = reduce(lambda each, s: [t for own in each for t in _coupled(own, s)], spins, [0.0])
            return [Member(-abs(rates[0]) * asked, {"spin": asked})] * totals.count(asked)
        stated: Mapping[str, float] = asked or {}
        if any(by_name[name] != spin for name, spin in stated.items()):
            return []
        labels = {"spin": by_name if len(spins) > 1 else spins[0]} if spins else {}
        is_split = self._system.magnetic_field is not None and any(group.g_factor for group in groups)
        projections = (
            [-np.sign(rate) * spin] if name in stated else np.arange(-spin, spin + 1)
            for name, spin, rate in zip(names, spins, rates, strict=True)
        )
        return [
            Member(float(np.dot(rates, own)), labels | ({"spin_z": float(sum(own))} if is_split else {}))
            for own in product(*projections)
        ]

    def _orbital_members(self, species: Species) -> list[Member]:
        state, signs, size = self._state, dict(species.signs), species.momentum
        if not self.turning:
            return [Member(0.0, {"parity": self._named(signs)})] if self._suits(signs) else []
        common: dict[str, Any] = {}
        if self.turning == 3:
            common = {"angular_momentum": size, "inversion": WORDS[signs[X] * signs[Y] * signs[Z]]}
        members = []
        for m in range(-size, size + 1) if self.turning == 3 else dict.fromkeys((-size, size)):
            # As real functions, those of negative m are the sines.
            y = signs[Y] if m == 0 else -1 if m < 0 else 1
            real = signs | {X: y * (-1) ** abs(m), Y: y}
            if self.turning == 3:
                real[Z] = signs[Z] * (-1) ** abs(m)
            if state.parity.keys() & {"x", "y"}:
                is_wanted = state.angular_momentum_z in (None, m, -m)
                labels = {"parity": self._named(real), "angular_momentum_z": abs(m)}
            else:
                is_wanted = state.angular_momentum_z in (None, m)
                known = {axes: sign for axes, sign in real.items() if axes == Z or not m}
                labels = {"parity": self._named(known), "angular_momentum_z": m}
            if is_wanted and self._suits(real):
                members.append(Member(-self._rate * m, common | labels))
        if state.angular_momentum is not None and len(members) > 1:
            return [Member(0.0, common | {"parity": dict(state.parity)})]
        return members[: 1 if state.angular_momentum_z is not None else None]

    def _suits(self, signs: Mapping[int, int]) -> bool:
        return all(WORDS[signs[1 << AXES.index(axis)]] == word for axis, word in self._state.parity.items())

    def _named(self, signs: Mapping[int, int]) -> dict[str, str]:
        name = self._plain.frame.placement.name
        return {name(axis): WORDS[signs[1 << axis]] for axis in range(3) if 1 << axis in signs}


def _asks_for_the_nodeless_state(settings: Settings) -> bool:
    """Return whether one level is asked for, and may be positive. Then no other can be lower."""
    state, groups = settings.state, settings.system.particles
    is_pauli_free = all(g.exchange != "antisymmetric" and (g.count < 3 or not g.spin) for g in groups)
    stated = state.levels, state.spin, state.angular_momentum, state.angular_momentum_z
    return is_pauli_free and not (
        any(stated) or settings.system.magnetic_field or "odd" in state.parity.values()
    )


def _coupled(first: float, second: float) -> list[float]:
    return np.arange(abs(first - second), first + second + 1).tolist()


def as_fraction(spin: float) -> str:
    return f"{2 * spin:g}/2" if spin % 1 else f"{spin:g}"


def permuted_sets(groups: Iterable[Group]) -> tuple[range, ...]:
    """Return each group of like fermions, and every other particle alone."""
    each = ([own] if sign < 0 else [range(i, i + 1) for i in own] for own, sign in groups)
    return tuple(own for parts in each for own in parts)

"""Orbitals for a system with several wells: the levels of its one-body problems, which cover them all."""

import math
from collections.abc import Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, apply, paired_product, paired_total, symbol, total, with_numbers
from mbda.spectrum.orbitals import Orbital, OrbitalBasis
from mbda.spectrum.sampling import Cover, Jumps
from mbda.spectrum.species import Conserved
from mbda.survey.fillings import Group, groups_of
from mbda.survey.landscape import Landscape
from mbda.survey.levels import Spectrum
from mbda.survey.one_body_problems import OneBodyProblems
from mbda.survey.scales import Scales
from mbda.wavefunction.jastrow import Jastrow
from mbda.wavefunction.shared import SharedParameters
from mbda.wavefunction.two_body import two_body_factors
from mbda.wavefunction.variables import Variables
from mbda.wavefunction.well_orbitals import DROPPED, WellOrbitals, of_one_body, walled

CLOSE = 0.02  # quanta, between levels that a grid may have mixed, or that a symmetry may
POINTS, FAR = 2048, 1e4  # the latter in sizes of the system


class Wells(OrbitalBasis):
    """The levels of one-body `spectra` as orbitals. U has cusps and two-body factors alone."""

    is_complete = False

    def __init__(
        self,
        landscape: Landscape,
        variables: Variables,
        problems: OneBodyProblems,
        spectra: Sequence[Spectrum],
        conserved: Conserved,
        random: np.random.Generator,
    ) -> None:
        groups, self._anchor, self._spectra = groups_of(variables.frame), problems.anchor, spectra
        self._group_of = {i: index for index, group in enumerate(groups) for i in group.particles}
        self._formulas, self._quantum = (
            WellOrbitals(variables, spectra, problems.anchor),
            min(s.quantum for s in spectra),
        )
        self.allows_backflow = not problems.are_rough  # which would move an orbital's wall or cusp
        self._richness = 2 if problems.interacts else len(DROPPED) - 1
        self._orbitals = [self._orbitals_of(spectrum) for spectrum in spectra]
        each = [spectra[index] for index in self._group_of.values()]
        self.cloud = np.vstack([_drawn(spectrum, len(spectrum.levels), random) for spectrum in each])
        self.together = np.vstack([_drawn(spectrum, 1, random, spectrum.local[0]) for spectrum in each])

        shared, stiff = (
            SharedParameters(variables),
            walled(landscape, variables, problems.anchor, self._quantum),
        )
        in_levels = set(of_one_body(variables, problems.anchor)).difference(stiff)
        factors = two_body_factors(landscape, shared, self.together, False, shared.members(), in_levels)
        self.jastrow = Jastrow(shared, factors, {}).rescaled(self.together)
        exponent, parameters = self.jastrow.term(0)
        self._exponent = with_numbers(exponent, dict.fromkeys(parameters, 0.0))
        self.cover = self._cover()
        self._ideal, self._removal = self._ideal_energies(landscape.scales, conserved)
        self.values = {**self.jastrow.splines, **self._formulas.splines}
        self.jumps = Jumps(True, np.hstack([s.potential.in_frame(s.floors.points) for s in spectra]))

    def up_to(self, particle: int, cost: float) -> list[Orbital]:
        return [own for own in self._orbitals[self._group_of[particle]] if own.cost <= cost]

    def formula(self, orbital: Orbital, particle: int) -> Expr:
        group = self._group_of[particle]
        level = self._spectra[group].levels[orbital.numbers[0]]
        return self._formulas.orbital(group, level, particle, self._richness, {})

    def groups(self, groups: Sequence[Group]) -> Sequence[Group]:
        """Part a pair that holds the anchor. The parity of the other's orbital is its sign of exchange."""
        apart = [
            Group(range(i, i + 1), 1)
            for own in groups
            if self._anchor in own.particles
            for i in own.particles
        ]
        return sorted(
            [*apart, *(own for own in groups if self._anchor not in own.particles)],
            key=lambda g: g.particles[0],
        )

    def threshold(self, lowest: float) -> float:
        """One that leaves takes its share of the interaction along. That is exact for up to two."""
        moving = len(self._group_of) - (self._anchor is not None)
        return self._ideal + self._removal + (lowest - self._ideal) * max(1 - 2 / moving, 0)

    def _ideal_energies(self, scales: Scales, conserved: Conserved) -> tuple[float, float]:
        """Return the lowest energy without interaction, and the least that then removes a particle."""
        hamiltonian, removals = scales.hamiltonian, [math.inf]
        constant = total(part for whose, part in hamiltonian.mixed_parts() if not whose)
        energy = float(hamiltonian.field(constant)(scales.centres[:, :1])[0])
        for kind in conserved.groups(conserved.lowest_spins):
            for particles, sign in (group for group in kind if self._anchor not in group.particles):
                spectrum = self._spectra[self._group_of[particles[0]]]
                filled = (
                    spectrum.levels[: len(particles)] if sign < 0 else spectrum.levels[:1] * len(particles)
                )
                axes = FAR * scales.size * np.eye(spectrum.potential.dimensions)
                energy += sum(level.energy for level in filled)
                removals.append(float(spectrum.potential(np.hstack([axes, -axes])).min()) - filled[-1].energy)
        return energy, min(removals)

    def _orbitals_of(self, spectrum: Spectrum) -> list[Orbital]:
        costs = (
            np.array([level.energy - spectrum.levels[0].energy for level in spectrum.levels]) / self._quantum
        )
        shells = np.cumsum(np.diff(costs, prepend=0.0) > CLOSE)
        return [
            Orbital(
                float(costs[shells == shell][0]),
                shell,
                (),
                tuple(parity * (not spectrum.potential.is_moved) for parity in level.parities),
                (index,),
            )
            for index, (level, shell) in enumerate(zip(spectrum.levels, shells.tolist(), strict=True))
        ]

    def _cover(self) -> Cover:
        """Return the sum of the squares of all products of orbitals. The lower ones have more weight."""
        factors, shares = [apply("exp", 2 * self._exponent)], {0: {"wells": 1.0}}
        for particle, group in self._group_of.items():
            if particle != self._anchor:
                kind = 1 + self._spectra.index(self._spectra[group])
                squares = {
                    f"level {kind} {o.numbers[0]}": self.formula(o, particle) ** 2
                    for o in self._orbitals[group]
                }
                factors.append(paired_total([symbol(name) * square for name, square in squares.items()]))
                shares[kind] = {name: 1 / (4 + rank) for rank, name in enumerate(squares)}
        weights = {name: share for own in shares.values() for name, share in own.items()}
        return Cover(symbol("wells") * paired_product(factors), weights, list(shares.values()))


def _drawn(
    spectrum: Spectrum, count: int, random: np.random.Generator, among: Sequence | None = None
) -> Array:
    """Return (d, POINTS) positions from the first few of a spectrum's levels, or of some `among` its sums."""
    levels = (among or spectrum.levels)[:count]
    positions = np.hstack(list(spectrum.draw(levels, False, -(-POINTS // len(levels)), random)))
    return positions[:, random.permutation(positions.shape[1])[:POINTS]]

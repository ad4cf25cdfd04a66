"""Orbitals for a system with one well: polynomials and slower tails, under its nodeless state's envelope.

That state has the cusps and the correlation that every level needs. A particle that can leave it also gets a
ladder of ever slower tails, from which Rydberg and halo states are made.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    paired_product,
    paired_total,
    symbol,
    total,
    with_numbers,
)
from mbda.model.field import Field
from mbda.model.splitting import S
from mbda.spectrum.extension import rises_far_out, with_least_polynomial
from mbda.spectrum.orbitals import Orbital, OrbitalBasis
from mbda.spectrum.sampling import Cover, Jumps
from mbda.spectrum.species import Conserved
from mbda.vmc.candidate import Candidate
from mbda.wavefunction.jastrow import name_of
from mbda.wavefunction.orbitals import hermite
from mbda.wavefunction.scaling import TAIL
from mbda.wavefunction.shared import Factor
from mbda.wavefunction.two_body import log_spline

RUNGS, SLOWER = 9, 1.6  # of the ladder; and each tail's length over that of the one before
# In quanta. One particle may go to any rung at little cost. Any other pays to leave, and for each rung.
RUNG_COST, LEAVING_COST, LATER_RUNG_COST = 0.05, 0.3, 0.2
SPARE_RUNGS = 2  # beyond the one that is as wide as a level
BEHIND = 2  # rungs of a cluster that one has left. It is more loosely bound than the whole was.
STIFFEST = 3.0  # quanta, that a stiff motion costs at most. It still needs correcting in the low levels.
SLIGHT = 0.1  # of a particle's steepest tail: one that does nothing to hold it
HELD = 6.0  # spreads, beyond which a quartic takes over from squares that do not hold in every direction
HIGHEST_DEGREE = 80


class Envelope(OrbitalBasis):
    """The orbitals under an optimised `candidate` for the nodeless state, enough for so many `levels`."""

    is_complete = True

    def __init__(self, candidate: Candidate, conserved: Conserved, levels: int) -> None:
        optimiser, self._conserved = candidate.optimiser, conserved
        self.jastrow, self.values = optimiser.form.jastrow, optimiser.psi.splines
        self._variables = variables = self.jastrow.shared.variables
        self._frame, self._kinds = variables.frame, conserved.kinds()
        self.cloud = self.together = optimiser.drawn(2048)
        values, nuclei = optimiser.values, len(variables.scales.hamiltonian.nuclei)
        if variables.scales.allows_escape and len(self._frame.particles) + max(nuclei - 1, 0) > 2:
            values = with_least_polynomial(optimiser, self.cloud)
        whole = with_numbers(optimiser.form.exponent, values)
        whole -= float(np.median(Field(self._frame, whole, self.values)(self.cloud)))

        # A free system's orbitals are those of all but its heaviest particle, if that one is unique.
        alone = [kind[0] for kind in self._kinds if len(kind) == 1 and self._is_free]
        masses = self._frame.cartesian_masses[:: self._frame.dimensions]
        self._hub = next((i for i in alone if masses[i] == masses.max()), None)
        slopes = dict(self._slopes(values)) if variables.scales.allows_escape else {}
        tails = {v: slope * self._distance(v) + self._spreading(v) for v, slope in slopes.items()}
        self._exponent = whole + paired_total(list(tails.values()))
        self._holders = {v: variables.particles[v] - {self._hub} for v in slopes}
        steepest = {
            i: max(s for v, s in slopes.items() if i in self._holders[v])
            for own in self._holders.values()
            for i in own
        }
        self._tails = {
            v: tails[v] for v, s in slopes.items() if s > SLIGHT * min(steepest[i] for i in self._holders[v])
        }
        self._shares_tails = any(len(self._holders[v]) > 1 for v in self._tails)
        self._all_tails = paired_total(list(self._tails.values()))

        self._classes = [range(conserved.turning)] * bool(conserved.turning)
        self._classes += [range(axis, axis + 1) for axis in range(conserved.turning, self._frame.dimensions)]
        self._scaled = {i: self._scaled_position(kind, i) for kind in self._kinds for i in kind}
        if not variables.scales.allows_escape and rises_far_out(
            Field(self._frame, whole, self.values), self.cloud
        ):
            squares = [x**2 for own in self._scaled.values() for x in own]
            self._exponent -= (total(squares) / (len(squares) * HELD**2)) ** 2
        self.cover, self.jumps = self._cover(levels), Jumps(dilates=bool(self._tails))

    @property
    def shared_tails(self) -> Expr:
        return -self._all_tails / SLOWER if self._shares_tails else ZERO

    def up_to(self, particle: int, cost: float) -> list[Orbital]:
        d, quanta = self._frame.dimensions, self._quanta(particle)
        fixed = self._variables.scales.free_axes if particle == self._hub else ()
        highest = [0 if axis in fixed else min(int(cost / quanta[axis]), HIGHEST_DEGREE) for axis in range(d)]
        found = (
            self._orbital(float(quanta @ powers) + RUNG_COST * rung, rung, powers)
            for powers in product(*(range(own + 1) for own in highest))
            if quanta @ powers <= cost
            for rung in range(1 + RUNGS * bool(self._own_tails(particle)))
        )
        return sorted(own for own in found if own.cost <= cost)

    def formula(self, orbital: Orbital, particle: int) -> Expr:
        return self._polynomial(orbital, particle) * apply("exp", self._log_of_rung(particle, orbital.shell))

    def _alone(self, orbital: Orbital, particle: int) -> Expr:
        return (self._polynomial if self._shares_tails else self.formula)(orbital, particle)

    def entry(self, configuration: Sequence[Orbital], place: int, particle: int) -> Expr:
        """Where tails lie between particles, the outermost orbital has them all, and the rest one rung."""
        if not self._shares_tails:
            return super().entry(configuration, place, particle)
        rungs = {i: own.shell for i, own in enumerate(configuration) if self._own_tails(i)}
        polynomial = self._polynomial(configuration[place], particle)
        if place != max(rungs, key=rungs.__getitem__):
            return polynomial
        return polynomial * apply("exp", self._log_apart(particle, rungs[place], min(rungs.values())))

    def surcharge(self, orbitals: Sequence[Orbital]) -> float:
        later = sorted(own.shell for i, own in enumerate(orbitals) if self._own_tails(i))[:-1]
        if self._shares_tails:
            behind = max(later, default=0)
            return LATER_RUNG_COST * behind if len(set(later)) < 2 and behind < BEHIND else math.inf
        return LEAVING_COST * sum(map(bool, later)) + LATER_RUNG_COST * sum(later)

    def looseness(self, points: Array) -> Array:
        reach = self._frame.dimensions / 2 * SLOWER**RUNGS
        return Field(self._frame, self._all_tails, self.values)(points) / reach

    def last_shell(self, looseness: float) -> float:
        return min(max(round(RUNGS + math.log(looseness + 1e-100, SLOWER)), 0) + SPARE_RUNGS, RUNGS)

    @property
    def _is_free(self) -> bool:
        return bool(self._variables.scales.free_axes)

    def _orbital(self, cost: float, shell: int, powers: tuple[int, ...]) -> Orbital:
        degrees = tuple(sum(powers[axis] for axis in axes) for axes in self._classes)
        return Orbital(round(cost, 9), shell, degrees, tuple((-1) ** power for power in powers), powers)

    def _slopes(self, values: Mapping[str, float]) -> Iterator[tuple[int, float]]:
        """Yield each variable in which a particle may escape, with the slope at which U falls far out."""
        jastrow, variables = self.jastrow, self._variables
        for leader, members in jastrow.shared.members().items():
            scaling, coordinate = jastrow.scalings[leader], variables.coordinates[leader]
            if (scaling.peaked and coordinate.radial) or variables.confines(coordinate):
                continue
            name = name_of("u", {(-1, (Factor(min(members), TAIL),)): 1})
            slope = values.get(name, 0.0) / scaling.width
            if leader in jastrow.two_body_factors and jastrow.two_body_factors[leader].holds:
                sides = np.array([1.0] if jastrow.two_body_factors[leader].folded else [1.0, -1.0])
                far = scaling.centre + 1e3 * scaling.width * np.outer([1, 2], sides)
                (logs,) = evaluate([log_spline(symbol(f"spline {leader}"), S)], {**self.values, S.name: far})
                slope += float((logs[0] - logs[1]).min()) / (1e3 * scaling.width)
            yield from ((v, slope) for v in members if slope > 0)

    def _distance(self, v: int) -> Expr:
        """Return the size of a variable, rounded off where it is small."""
        return -self.jastrow.scalings[self.jastrow.shared.leaders[v]].width * self.jastrow.function(v, TAIL)

    def _spreading(self, v: int) -> Expr:
        """Return the power law in a pair's own state. One that left would have it from every partner."""
        leader = self.jastrow.shared.leaders[v]
        factor, size = self.jastrow.two_body_factors.get(leader), len(self._variables.coordinates[v].forms)
        if not (factor and factor.holds and len(self._frame.particles) > 2):
            return ZERO
        scaled = self._variables.expression(v) / self.jastrow.scalings[leader].width
        return (size - 1) / 4 * apply("log", 1 + scaled**2)

    def _own_tails(self, particle: int) -> list[int]:
        return [v for v in self._tails if particle in self._holders[v]]

    def _log_of_rung(self, particle: int, rung: int) -> Expr:
        return -(SLOWER**-rung) * total(self._tails[v] for v in self._own_tails(particle))

    def _log_apart(self, particle: int, rung: int, others: int) -> Expr:
        """Return the tails of a particle on one rung, and of those that it leaves behind on another."""
        behind = self._log_of_rung(particle, others) + SLOWER**-others * self._all_tails
        return self._log_of_rung(particle, rung) - behind

    def _polynomial(self, orbital: Orbital, particle: int) -> Expr:
        return paired_product(list(map(hermite, self._scaled[particle], orbital.numbers)))

    def _quanta(self, particle: int) -> Array:
        """Return the (d,) cost of a degree along each axis, which like particles and turning axes share."""
        scales, d = self._variables.scales, self._frame.dimensions
        if self._is_free or scales.hamiltonian.attractions or not scales.frequencies.min() > 0:
            return np.ones(d)
        kind = next(own for own in self._kinds if particle in own)
        frequencies = scales.frequencies.reshape(-1, d)[kind].mean(axis=0) / scales.frequencies.min()
        shared = [frequencies[axes].mean() for axes in self._classes for _ in axes]
        return np.minimum(np.round(shared, 1), STIFFEST)

    def _scaled_position(self, kind: range, particle: int) -> list[Expr]:
        """Return a particle's coordinates in units of their spread."""
        variables, scaled = self._variables, list[Expr]()
        for axes in self._classes:
            forms = (variables.position(i, axis) for i in kind for axis in axes)
            values = np.array([sum(c * self.cloud[k] for k, c in form) for form in forms])
            is_mirrored = axes[0] in variables.scales.free_axes or any(
                own >> axes[0] & 1 for own in self._conserved.reversals
            )
            centre = 0.0 if is_mirrored else float(values.mean())
            spread = math.sqrt(np.mean((values - centre) ** 2))
            scaled += [
                (self._frame.expression(variables.position(particle, axis)) - centre) / spread
                for axis in axes
            ]
        return scaled

    def _cover(self, levels: int) -> Cover:
        """Return a sum of the envelope's rungs, and of its powers down to one as wide as the orbitals."""
        size = self._frame.size - len(self._variables.scales.free_axes)
        degree = next(
            n for n in range(HIGHEST_DEGREE + 1) if math.comb(n + size, size) >= levels or n == HIGHEST_DEGREE
        )
        degree += 4 + self._conserved.least_momentum + sum(map(self._conserved.pauli_degree, self._kinds))
        ratio = 1 + 2 / size**0.5
        powers = [ratio**-n for n in range(2 + int(math.log(1 + 2 * degree / size, ratio)))]
        whole = self._exponent - self._all_tails
        pieces = {f"power {n}": apply("exp", 2 * power * whole) for n, power in enumerate(powers)}
        shares = [dict.fromkeys(pieces, 1.0)]
        if self._tails:
            names = {
                kind: [f"rung {kind[0]} {rung}" for rung in range(RUNGS + 4)]
                for kind in self._kinds
                if self._own_tails(kind[0])
            }
            pieces["ladder"] = self._on_rungs({i: own for kind, own in names.items() for i in kind})
            shares[0]["ladder"] = 2.0 * len(powers)
            shares += [
                dict.fromkeys(own, 1.0) | {own[0]: RUNGS * (not self._shares_tails)} for own in names.values()
            ]
        density = total(symbol(name) * piece for name, piece in pieces.items())
        first = {
            name: SLOWER ** (-rung * self._frame.dimensions)
            for own in shares[1:]
            for rung, name in enumerate(own)
        }
        shares = [{name: share for name, share in own.items() if share} for own in shares]
        return Cover(density, dict.fromkeys(pieces, 1.0) | first, shares)

    def _on_rungs(self, weights: dict[int, list[str]]) -> Expr:
        """Return the sum of the squares of all products of rungs, given each particle's weights for those."""
        if self._shares_tails:
            apart = [
                symbol(name) * apply("exp", 2 * (self._exponent + self._log_apart(i, rung, BEHIND - 1)))
                for i, own in weights.items()
                for rung, name in enumerate(own)
                if rung
            ]
            return paired_total(apart)
        each = (
            total(
                symbol(name) * apply("exp", 2 * self._log_of_rung(i, rung)) for rung, name in enumerate(own)
            )
            for i, own in weights.items()
        )
        return apply("exp", 2 * self._exponent) * paired_product([ONE, *each])

"""Ways to put the particles into the levels of their one-body potentials, ranked by a first-order energy.

With no interaction the lowest levels are simply filled. With one, each way of sharing the particles out among
the wells is a filling of its own, and those are searched by moving one particle at a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement, product, zip_longest
from typing import NamedTuple

import numpy as np

from mbda.action.pair_action import two_body_state
from mbda.arrays import Array
from mbda.blas import one_blas_thread
from mbda.model.one_body import OneBody
from mbda.survey.fillings import groups_of
from mbda.survey.landscape import Landscape
from mbda.survey.levels import Level, Pinned, Spectrum
from mbda.survey.one_body_problems import OneBodyProblems, one_body_problems
from mbda.survey.scales import Scales

SAMPLES = 256  # for the interaction in a filling
MOST_SHARINGS, MOST_WORK = 200, 3e8  # among the wells, and the operations in ranking them
MOST_FILLINGS, MOST_STARTS = 600, 8
# In quanta, by how much a filling may lie below its estimate. Exchange and relaxation are left out of the
# one, and a grid blurs a rough potential.
INTERACTING_DOUBT, ROUGH_DOUBT = 0.3, 0.03
STIFF = 100.0  # quanta: a rise that only a factor which is zero on it can follow

Sharing = tuple[tuple[int, ...], ...]  # for each group, how many of its particles are in each well


class Filling(NamedTuple):
    """The levels that each group of particles occupies."""

    energy: float  # an estimate
    doubt: float  # by how much the true one may be lower
    levels: tuple[tuple[Level, ...], ...]


class Occupations:
    """The one-body `spectra` of a system's `groups`, and its `fillings`, the lowest first."""

    def __init__(self, landscape: Landscape, spectra: Sequence[Spectrum], problems: OneBodyProblems) -> None:
        self._hamiltonian = hamiltonian = landscape.scales.hamiltonian
        self._bodies, self.groups = problems.bodies, groups_of(hamiltonian.frame)
        self.spectra, self.quantum = spectra, min(spectrum.quantum for spectrum in spectra)
        self.anchor, self.interacts = problems.anchor, problems.interacts
        self.has_several_wells = any(len(spectrum.local) > 1 for spectrum in spectra)
        spread_out = [[(s.levels, len(g.particles))] for s, g in zip(spectra, self.groups, strict=True)]
        ways = [(spread_out, self._first_order(self._interaction(self._fillings(spread_out)[0][1])))]
        if self.interacts and self.has_several_wells:
            pairing = _pairing(landscape, self._bodies, self.quantum)
            for sharing, (mean, least) in self._search().items():
                pairs = sum(math.comb(sum(counts), 2) for counts in zip_longest(*sharing, fillvalue=0))
                ways.append((self._shelves(sharing), (mean, least - pairs * pairing)))
        doubt = self.quantum * max(
            INTERACTING_DOUBT * self.interacts, *(ROUGH_DOUBT * s.is_blurred for s in spectra)
        )
        found = (
            Filling(energy + mean, doubt + max(mean - least, 0.0), levels)
            for shelves, (mean, least) in ways
            for energy, levels in self._fillings(shelves)
        )
        self.fillings = sorted(found, key=lambda filling: filling.energy - filling.doubt / 2)[:MOST_FILLINGS]

    @property
    def sites(self) -> Array | None:
        """The (d, any) minima, if they lie in several wells."""
        return (
            np.hstack([s.potential.in_frame(s.floors.points) for s in self.spectra])
            if self.has_several_wells
            else None
        )

    @cached_property
    def transfer_time(self) -> float:
        """One over the cost of sharing the particles out otherwise, or 0 if the levels have settled that."""
        group = next(place for place, spectrum in enumerate(self.spectra) if len(spectrum.local) > 1)
        by_well = [own for own in self.fillings if own.levels[group][0] not in self.spectra[group].levels]
        for other in by_well[1:]:
            lowest = by_well[0]
            if self.describe(other.levels) != self.describe(lowest.levels) and not self.are_mirrored(
                lowest, other
            ):
                return 1 / (abs(other.energy - lowest.energy) + 1e-300)
        return 0.0

    def cloud(self, levels: Sequence[Sequence[Level]], count: int, random: np.random.Generator) -> Array:
        """Return (K, count) Cartesian points that follow the square of a filling's function."""
        each = zip(self.spectra, self.groups, levels, strict=True)
        return np.vstack([s.draw(own, g.sign < 0, count, random).reshape(-1, count) for s, g, own in each])

    def wells_of(self, positions: Array) -> Array:
        """Return the (particles, n) wells in which (particles, d, n) positions lie."""
        spectra = (
            spectrum
            for spectrum, group in zip(self.spectra, self.groups, strict=True)
            for _ in group.particles
        )
        positions = positions - (0.0 if self.anchor is None else positions[self.anchor])
        return np.array([spectrum.well_of(own) for spectrum, own in zip(spectra, positions, strict=True)])

    def are_mirrored(self, a: Filling, b: Filling) -> bool:
        """Return whether reversing some axes turns one filling into the other. A class has them as one."""
        axes = [
            axis
            for axis in range(self._hamiltonian.frame.dimensions)
            if all(s.mirrors[axis] for s in self.spectra)
        ]
        pairs = [
            (np.array([o.heights for o in x]), np.array([o.heights for o in y]))
            for x, y in zip(a.levels, b.levels, strict=True)
        ]
        for some in (some for n in range(len(axes)) for some in combinations(axes, n + 1)):
            overlaps = (
                np.tensordot(np.flip(x, tuple(a + 1 for a in some)), y, (range(1, x.ndim),) * 2) ** 2
                for x, y in pairs
            )
            if all(own.max(axis=0).min() > 0.99 < own.max(axis=1).min() for own in overlaps):
                return True
        return False

    def spread_over_wells(self, scales: Scales) -> Scales:
        """Return `scales` with a Gaussian at each filling that may be the lowest, as fast as any."""
        ceiling, random = min(filling.energy for filling in self.fillings), np.random.default_rng(36)
        likely = [own for own in self.fillings[:MOST_STARTS] if own.energy - own.doubt <= ceiling]
        frame, each = self._hamiltonian.frame, MOST_STARTS // len(likely) + 1
        points = np.hstack([self.cloud(own.levels, each, random) for own in likely])
        spectra = [s for s, group in zip(self.spectra, self.groups, strict=True) for _ in group.particles]
        floors = [
            s.floor_near(x)
            for s, x in zip(spectra, points.reshape(len(spectra), frame.dimensions, -1), strict=True)
        ]
        centres, widths = (np.vstack(part) for part in zip(*floors, strict=True))
        frequencies = np.maximum(
            scales.frequencies, (0.5 / frame.cartesian_masses[:, None] / widths**2).min(axis=1)
        )
        if not frame.fermions:  # for whom a product of Gaussians knows nothing of exclusion
            centres, widths = (
                np.hstack([scales.centres[:, :1], centres]),
                np.hstack([scales.widths[:, :1], widths]),
            )
        return replace(scales, centres=centres, widths=widths, frequencies=frequencies, energy=ceiling)

    def describe(self, levels: Sequence[Sequence[Level]]) -> str:
        """Say which levels are filled, or how the particles are shared among the wells."""
        parts = []
        for spectrum, own in zip(self.spectra, levels, strict=True):
            if isinstance(spectrum, Pinned):
                continue
            if own[0] in spectrum.levels:
                parts.append(f"of levels {' '.join(str(level.rank + 1) for level in own)}")
            else:
                parts.append(
                    f"{' + '.join(str(sum(o in well for o in own)) for well in spectrum.local)} by well"
                )
        return "; ".join(parts)

    def _interaction(self, levels: Sequence[Sequence[Level]]) -> Array:
        """Return the (n,) part of V that is no one-body potential, at points of a filling."""
        frame, points = self._hamiltonian.frame, self.cloud(levels, SAMPLES, np.random.default_rng(32))
        positions = points.reshape(len(frame.particles), frame.dimensions, -1)
        each = zip(self._bodies, self.groups, strict=True)
        alone = sum(body(positions[list(group.particles)].swapaxes(0, 1)).sum(axis=0) for body, group in each)
        open_ground = alone < np.median(alone) + STIFF * self.quantum  # a point may stray behind a wall
        return np.nan_to_num(self._hamiltonian.exact(frame.from_cartesian @ points) - alone, nan=1e100)[
            open_ground
        ]

    def _first_order(self, interaction: Array) -> tuple[float, float]:
        """Return the mean interaction, and what is left once the particles have made the best of it.

        The second is a Boltzmann average, which is right to second order and stays finite in a hard core.
        """
        excess = np.clip(interaction - (least := np.quantile(interaction, 0.02)), 0, None) / self.quantum
        relaxed = least - math.log(np.exp(-2 * excess).mean()) * self.quantum / 2
        return float(min(least + excess.mean() * self.quantum, relaxed + 2 * self.quantum)), float(relaxed)

    def _search(self) -> dict[Sharing, tuple[float, float]]:
        """Return `_first_order` for each sharing that is met in moving particles, from the most promising."""
        sizes = [
            (len(group.particles), len(s.local)) for group, s in zip(self.groups, self.spectra, strict=True)
        ]
        # A bound cluster cannot move one particle at a time, so it starts in each well in turn.
        waiting = [
            tuple(_dealt(count, wells, [w % wells]) for count, wells in sizes)
            for w in range(max(w for _, w in sizes))
        ]
        waiting.append(tuple(_dealt(count, wells, range(wells)) for count, wells in sizes))
        found: dict[Sharing, tuple[float, float]] = {}
        promise: dict[Sharing, float] = {}
        most = min(MOST_SHARINGS, MOST_WORK / (SAMPLES * self._hamiltonian.exact.cost))
        while waiting and len(found) < most:
            for sharing in dict.fromkeys(own for own in waiting if own not in found):
                if fillings := self._fillings(self._shelves(sharing), most=1):
                    found[sharing] = self._first_order(self._interaction(fillings[0][1]))
                    promise[sharing] = fillings[0][0] + sum(found[sharing]) / 2
            best = min(promise, key=promise.__getitem__, default=None)
            waiting = [*_moves(best), best] if best and promise.pop(best) is not None else []
        return found

    def _shelves(self, sharing: Sharing) -> list[list[tuple[list[Level], int]]]:
        return [
            list(zip(s.local, counts, strict=True)) for s, counts in zip(self.spectra, sharing, strict=True)
        ]

    def _fillings(
        self, shelves: Sequence[Sequence[tuple[list[Level], int]]], most: int = 60
    ) -> list[tuple[float, tuple[tuple[Level, ...], ...]]]:
        """Return the lowest ways for each group to put so many particles into some lists of levels."""
        found: list[tuple[float, tuple[tuple[Level, ...], ...]]] = [(0.0, ())]
        for group, own in zip(self.groups, shelves, strict=True):
            found = [(energy, (*levels, ())) for energy, levels in found]
            for available, count in own:
                ways = [
                    (sum(o.energy for o in way), way)
                    for way in _ways(available, count, group.sign < 0, most > 1)
                ]
                both = (
                    (e + more, (*done[:-1], done[-1] + way))
                    for (e, done), (more, way) in product(found, ways)
                )
                found = sorted(both, key=lambda entry: entry[0])[:most]
        return found


def occupations_of(landscape: Landscape) -> Occupations | None:
    """Return them wherever a count of a parabola's quanta could fill the wrong levels, or miss a well."""
    frame = landscape.scales.hamiltonian.frame
    is_free_pair = landscape.scales.free_axes and len(frame.particles) == 2  # which is solved outright
    if is_free_pair or not (problems := one_body_problems(landscape)):
        return None
    counts = [len(group.particles) if group.sign < 0 else 1 for group in groups_of(frame)]
    has_shells = max(counts) > 1 and not problems.are_rough
    if not (problems.most_minima > 1 or has_shells):
        return None
    spectra = problems.spectra(counts)
    if any(len(spectrum.levels) < count for spectrum, count in zip(spectra, counts, strict=True)):
        return None
    with one_blas_thread():
        found = Occupations(landscape, spectra, problems)
    return found if found.has_several_wells or (has_shells and problems.anchor is None) else None


def _pairing(landscape: Landscape, bodies: Sequence[OneBody], quantum: float) -> float:
    """Return what two particles in one well may gain from an attraction that is too short for first order."""
    gains, step = [0.0], 2 * landscape.scales.natural_step
    dimensions = landscape.scales.hamiltonian.frame.dimensions
    for term in landscape.rough:
        if (
            len(term.members[0].particles(dimensions)) > 1
            and not any(term.members[0] in body.coordinates for body in bodies)
            and np.nanmin(term.bare(np.array(term.places))) < -quantum
        ):
            gains.append(
                quantum + max(-two_body_state(term.two_body, np.array(term.places), step).energy, 0.0)
            )
    return max(gains)


def _ways(levels: Sequence[Level], count: int, exclusive: bool, excited: bool) -> Iterator[tuple[Level, ...]]:
    """Yield the lowest way to put `count` particles into `levels`, and perhaps those with two moved up."""
    moved = min(count, 2) if excited else 0
    if not exclusive:
        yield from (
            (levels[0],) * (count - moved) + few for few in combinations_with_replacement(levels[:12], moved)
        )
    elif count <= len(levels):
        for n in range(moved + 1):
            for staying, above in product(
                combinations(levels[:count], count - n), combinations(levels[count:][:12], n)
            ):
                yield staying + above


def _dealt(count: int, wells: int, among: Sequence[int]) -> tuple[int, ...]:
    return tuple(np.bincount(np.resize(among, count), minlength=wells).tolist())


def _moves(sharing: Sharing) -> Iterator[Sharing]:
    """Yield the sharings in which one particle has gone to another well."""
    for group, counts in enumerate(sharing):
        for source, target in product(np.flatnonzero(counts), range(len(counts))):
            moved = tuple(n - (well == source) + (well == target) for well, n in enumerate(counts))
            yield (*sharing[:group], tuple(map(int, moved)), *sharing[group + 1 :])

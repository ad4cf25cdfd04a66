"""Which orbitals the particles may occupy: the few lowest configurations, by a rough count of quanta."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.frame import Frame

Powers = tuple[int, ...]


class Group(NamedTuple):
    """Particles that share an exchange symmetry."""

    particles: range
    sign: int  # under exchange


class Orbital(NamedTuple):
    """A one-body orbital of a group, labelled by its symmetry."""

    group: int  # its first particle
    parities: tuple[int, ...]  # under each reversal of axes that is a symmetry
    rank: int  # among those with these parities
    powers: Powers  # of the coordinates, in the first guess
    shell: int  # and of the falling function


Filling = tuple[Orbital, ...]  # empty if the exponent alone describes the group
Configuration = tuple[Filling, ...]


def groups_of(frame: Frame) -> list[Group]:
    """Return the groups of like particles. One with no exchange symmetry is a group of its own."""
    return [
        Group(range(start, start + size), -1 if group.exchange == "antisymmetric" else 1)
        for first, group in frame.groups
        for size in [group.count if group.exchange else 1]
        for start in range(first, first + group.count, size)
    ]


def parities_of(powers: Powers, reversals: Sequence[int]) -> tuple[int, ...]:
    """Return the sign of a monomial under each of the `reversals`, which are sets of axes as bits."""
    odd = sum((power & 1) << axis for axis, power in enumerate(powers))
    return tuple(-1 if (odd & axes).bit_count() & 1 else 1 for axes in reversals)


def overall_parities(configuration: Configuration) -> set[int]:
    """Return the indices of the reversals under which a configuration is odd."""
    signs = [orbital.parities for filling in configuration for orbital in filling]
    return set(np.flatnonzero(np.prod(signs, axis=0) < 0).tolist())


def fillings_of(
    group: Group, frequencies: Array, attracted: bool, reversals: Sequence[int]
) -> list[tuple[float, Filling]]:
    """Return a group's lowest fillings, each with its quanta, in a trap of (dimensions,) `frequencies`.

    A group that is `attracted` by charges has shells, of one quantum each.
    """
    count = len(group.particles)
    even = attracted or not frequencies.min() > 0
    quanta = np.ones(len(frequencies)) if even else frequencies / frequencies.min()
    # Ties go to a shell before an angle, and to xy before x^2.
    seeds = sorted(
        (float(quanta @ powers) + shell + 1e-3 * sum(powers) + 1e-2 * max(*powers, 1) - 1e-2, powers, shell)
        for powers in product(range((count if group.sign < 0 else min(count, 2)) + 1), repeat=len(quanta))
        for shell in range(min(count, 3) if attracted else 1)
    )
    costs: dict[Orbital, float] = {}
    for cost, powers, shell in seeds[: count + 8 if count > 2 and group.sign < 0 else 30]:
        parities = parities_of(powers, reversals)
        rank = sum(orbital.parities == parities for orbital in costs)
        power = ((0, 2, 4) if any(powers) else (4, 0, 2))[shell] * attracted
        costs[Orbital(group.particles[0], parities, rank, powers, power)] = cost

    lowest, choices = next(iter(costs)), list[Filling]()
    if group.sign > 0:  # all but one or two stay in the lowest orbital
        excited = combinations_with_replacement([o for o in costs if not o.rank], min(count, 2))
        choices += [(lowest,) * max(count - 2, 0) + some for some in excited]
    else:
        choices += filter(_has_no_gap, combinations(costs, count))
    # Of equal fillings, that with a particle in the lowest orbital is the likeliest.
    ranked = sorted(
        (sum(costs[o] for o in own) + 0.05 * costs[own[0]], () if set(own) == {lowest} else own)
        for own in choices
    )
    # Every parity keeps its lowest, however far down the list.
    firsts = {
        frozenset(overall_parities((own,))): place for place, (_, own) in reversed([*enumerate(ranked)])
    }
    return [entry for place, entry in enumerate(ranked) if place < 40 or place in firsts.values()]


def configurations_of(fillings: Sequence[list[tuple[float, Filling]]]) -> list[tuple[float, Configuration]]:
    """Combine one filling from each group into configurations, lowest first."""
    found: list[tuple[float, Configuration]] = [(0.0, ())]
    for choices in fillings:
        found = sorted((cost + own, (*filled, one)) for cost, filled in found for own, one in choices)[:400]
    return found


def lowest_parities(frame: Frame, frequencies: Array) -> list[dict[str, str]]:
    """Return the parities of the lowest states of free particles in a trap with (K,) `frequencies`."""
    groups = [group for group in groups_of(frame) if group.sign < 0]
    reversals = [1 << axis for axis in range(frame.dimensions)]
    own = (frequencies[frame.coordinates_of(group.particles[0])] for group in groups)
    found = configurations_of([fillings_of(g, f, False, reversals) for g, f in zip(groups, own, strict=True)])
    return [
        {
            frame.placement.name(a): "odd" if a in overall_parities(one) else "even"
            for a in range(frame.dimensions)
        }
        for cost, one in found
        if cost < found[0][0] + 0.05
    ]


def _has_no_gap(filling: Filling) -> bool:
    """Return whether no orbital has an empty one of its parities below it, which it would optimise into."""
    present = {(orbital.parities, orbital.rank) for orbital in filling}
    return all(rank == 0 or (parities, rank - 1) in present for parities, rank in present)

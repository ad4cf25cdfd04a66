"""The symmetry that a config asks of its state, and the classes left open."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, Settings
from mbda.errors import InputError
from mbda.model.field import Field, difference
from mbda.model.frame import Frame, bits_of
from mbda.symmetry.flips import chi
from mbda.symmetry.image_group import ImageGroup


class Demand(NamedTuple):
    """The demand that psi(g q) = sign psi(q), where g reverses the coordinates in `flips`."""

    flips: int
    sign: int
    key: str


def demands_of(settings: Settings, frame: Frame) -> list[Demand]:
    """Return the exchange symmetries of a config's pairs, and its parities."""
    demands = [
        Demand(
            bits_of(frame.coordinates_of(first)),
            1 if group.exchange == "symmetric" else -1,
            f"system.particles[{index}].exchange",
        )
        for index, (first, group) in enumerate(frame.groups)
        if first in frame.pairs
    ]
    return demands + [
        Demand(frame.reversal(AXES.index(axis)), 1 if parity == "even" else -1, f"state.parity.{axis}")
        for axis, parity in settings.state.parity.items()
    ]


def check_demands(settings: Settings, potential: Field, probes: Array) -> None:
    """Refuse a symmetry that the potential does not have."""
    frame = potential.frame
    for index, ((first, _), group) in enumerate(zip(frame.groups, settings.system.particles, strict=True)):
        word = "spin" if group.spin else "exchange"
        key = f"system.particles[{index}].{word}"
        some = probes[:, :: 1 + group.count * potential.price // 10_000]
        for particle in range(first, first + group.count - 1) if group.exchange or group.spin else ():
            swapped = frame.swap(particle, particle + 1) @ some
            if (where := difference(potential, some, swapped)) is not None:
                raise InputError(
                    f"{key}: the potential is not symmetric under exchange of particles {particle + 1} and "
                    f"{particle + 2}, for instance at {frame.describe(some[:, where])}. Make "
                    f"system.potential treat them alike, or remove {word}."
                )
    for axis in settings.state.parity:
        flips, key = frame.reversal(AXES.index(axis)), f"state.parity.{axis}"
        if (where := difference(potential, probes, probes * frame.signs(flips))) is not None:
            raise InputError(
                f"{key}: the potential changes when {axis} is reversed, for instance at "
                f"{frame.describe(probes[:, where])}, so its states have no such parity. Remove it, or "
                f"centre the system on {axis} = 0."
            )


def nodeless(demands: list[Demand], frame: Frame) -> bool:
    """Return whether the state is the overall ground state, which is positive and has every symmetry."""
    return not frame.many_fermions and all(demand.sign > 0 for demand in demands)


def has_internal_parity(settings: Settings, frame: Frame, free_axes: tuple[int, ...]) -> bool:
    """Return whether a free centre of mass would take up a parity at no cost, unless it is set apart."""
    is_free = any(AXES[axis] in settings.state.parity for axis in free_axes)
    return is_free and not nodeless(demands_of(settings, frame), frame)


def check_reachable(
    settings: Settings, demands: list[Demand], frame: Frame, free_axes: tuple[int, ...]
) -> None:
    """Refuse a state whose nodes came to light only with the trial function, too late for the frame."""
    is_free = any(AXES[axis] in settings.state.parity for axis in free_axes)
    if is_free and not (frame.internal_axes or nodeless(demands, frame)):
        raise InputError("state.parity: trial.psi is odd along an axis that is not listed here. List it too.")


def open_classes(group: ImageGroup, demands: list[Demand]) -> list[int]:
    """Return the labels of the classes that meet the demands, and refuse demands that none meets."""
    labels = group.classes()
    for demand in demands:
        if demand.flips in group.symmetries:
            labels = labels[chi(labels, demand.flips) == demand.sign]
    if not labels.size or any(not demand.flips and demand.sign < 0 for demand in demands):
        raise InputError(
            f"{demands[-1].key}: no state has all of {', '.join(d.key for d in demands)} as given."
        )
    return labels.tolist()


def candidate_classes(group: ImageGroup, labels: list[int], potential: Field, probes: Array) -> list[int]:
    """Return the classes among `labels` that could be the lowest, with one of each degenerate set."""
    if (known := group.surely_lowest(labels)) is not None:
        return [known]

    # Where a single mirror is a symmetry, making its wall absorb can only raise the energy.
    single = bits_of(k for k in group.walls if 1 << k in group.symmetries)
    remaining, kept = np.array(sorted(labels, key=int.bit_count)), []
    while remaining.size:
        kept.append(lowest := int(remaining[0]))
        extra = remaining ^ lowest
        remaining = remaining[(extra & ~single != 0) | (extra & lowest != 0)]

    frame, orders = group.frame, []
    for axes in permutations(range(frame.dimensions)):
        order = np.arange(frame.size).reshape(-1, frame.dimensions)[:, axes].ravel()
        moves = frame.to_cartesian @ frame.from_cartesian[order]
        if frame.keeps_masses(moves) and difference(potential, probes, probes[order]) is None:
            orders.append(order)
    distinct: list[int] = []
    for label in kept:
        partners = {
            group.class_of(bits_of(k for k, old in enumerate(o.tolist()) if label >> old & 1)) for o in orders
        }
        if not partners.intersection(distinct):
            distinct.append(label)
    return distinct

"""Validation of [state]: the symmetry that is asked for, and the number of levels."""

from collections.abc import Mapping

from mbda.config.settings import AXES, State, System
from mbda.config.values import Entry
from mbda.errors import suggestion

MAX_LEVELS, MAX_MOMENTUM = 64, 24


def read_state(table: Entry, system: System) -> State:
    parity = table["parity"].table(list(AXES[: system.dimensions]))
    levels = table["levels"].otherwise(1).integer(1, MAX_LEVELS)
    whole, along_z = table["angular_momentum"], table["angular_momentum_z"]
    if not whole.absent and system.dimensions != 3:
        whole.fail("needs three dimensions. In a plane, use state.angular_momentum_z.")
    if not along_z.absent and system.dimensions == 1:
        along_z.fail("nothing can turn on a line. Remove it, or use state.parity.")
    momentum = None if whole.absent else whole.integer(0, MAX_MOMENTUM)
    most = MAX_MOMENTUM if momentum is None else momentum
    return State(
        parity={axis: parity[axis].choice("even", "odd") for axis in sorted(parity.names())},
        levels=levels if levels > 1 else None,
        spin=None if table["spin"].absent else _spin(table["spin"], system),
        angular_momentum=momentum,
        angular_momentum_z=None if along_z.absent else along_z.integer(-most, most),
    )


def _spin(entry: Entry, system: System) -> float | dict[str, float]:
    groups = [group for group in system.particles if group.spin]
    if not groups:
        entry.fail("no particles have a spin. Give a group spin = 0.5, in the place of its exchange.")
    if not isinstance(entry.value, Mapping):
        return _spin_of(entry, sum(group.count for group in groups))
    names = [group.name for group in groups if group.name]
    for name in entry.names():
        if names.count(name) != 1:
            hint = suggestion(name, names) if names and name not in names else "Give each its own name."
            entry[name].fail(f"must be the name of one group of particles with a spin. {hint}")
    counts = {group.name: group.count for group in groups}
    return {name: _spin_of(entry[name], counts[name]) for name in sorted(entry.names())}


def _spin_of(entry: Entry, count: int) -> float:
    allowed = [twice / 2 for twice in range(count % 2, count + 1, 2)]
    if entry.number() not in allowed:
        choices = " or ".join(f"{spin:g}" for spin in allowed)
        entry.expected(f"{choices} for {count} particle{'s' * (count > 1)} of spin 1/2")
    return entry.number()

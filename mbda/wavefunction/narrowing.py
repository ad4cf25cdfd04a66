"""A typed trial function and the symmetry of the state: each narrows the other."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.survey.scales import Scales
from mbda.symmetry.flips import chi, generators_of, parity_of, symmetries
from mbda.symmetry.state import Demand, nodeless
from mbda.wavefunction.algebra import symmetrised, with_exchange_symmetry
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.typed import generic, read_trial


class Narrowed(NamedTuple):
    """A typed trial function within the state's symmetry, and the parities that it adds to the state."""

    psi: WaveFunction | None  # None if no part of it has the state's symmetry
    parities: list[Demand]  # of its own, along the axes that the config left open
    notes: list[str]


def trial_in_state(settings: Settings, scales: Scales, demands: list[Demand], probes: Array) -> Narrowed:
    """Read the typed trial function, and symmetrise it to meet `demands`, as tested at (K, n) `probes`."""
    typed = generic(read_trial(settings.trial, scales), settings.trial)
    psi = symmetrised(typed, [(demand.flips, demand.sign) for demand in demands], probes)
    if psi is None:
        return Narrowed(None, [], [])
    if not is_internal(psi, scales, probes):
        raise InputError(
            "trial.psi: depends on the centre of mass, but the parity is that of the internal motion. Write "
            "it in differences of positions, such as x1 - x2."
        )
    parities = {}
    for index in range(psi.frame.dimensions):
        flips, axis = psi.frame.reversal(index), psi.frame.placement.name(index)
        is_open = axis not in settings.state.parity and index not in scales.free_axes
        sign = parity_of(psi.field, flips, probes)
        if is_open and sign and parity_of(scales.hamiltonian.exact, flips, probes) > 0:
            parities[axis] = Demand(flips, sign, f"the parity in {axis} of trial.psi")
    has_nodes = not nodeless([*demands, *parities.values()], psi.frame)
    if has_nodes and (psi := with_exchange_symmetry(psi, probes)) is None:
        return Narrowed(None, [], [])
    notes = ["The trial function was symmetrised to have the symmetry of the state."] * (
        psi.expression != typed.expression
    )
    if parities and has_nodes:
        listed = ", ".join(
            f"{axis} {'even' if demand.sign > 0 else 'odd'}" for axis, demand in parities.items()
        )
        notes.append(f"The trial function's parity narrows the choice of state to {listed}.")
    return Narrowed(psi, list(parities.values()), notes)


def is_internal(psi: WaveFunction, scales: Scales, probes: Array) -> bool:
    """Return whether `psi` is free of the centre of mass, wherever a parity is an internal one."""
    frame, values = psi.frame, psi(probes)
    shifts = (frame.from_cartesian[:, frame.along(axis)].sum(axis=1)[:, None] for axis in frame.internal_axes)
    changes = (np.abs(psi(probes + shift * scales.widths.max()) - values) for shift in shifts)
    return all(np.mean(change > 1e-6 * np.abs(values)) < 0.1 for change in changes)


def classes_allowed_by(psi: WaveFunction, labels: list[int], reflections: Array, probes: Array) -> list[int]:
    """Return the `labels` in which `psi` can have a part, given its parity under any of the `reflections`."""
    squared = psi.field.with_expression(psi.expression**2)
    for flips in generators_of(symmetries([squared], reflections, probes)):
        sign = parity_of(psi.field, flips, probes)
        labels = [label for label in labels if chi(label, flips) != -sign]
    return labels

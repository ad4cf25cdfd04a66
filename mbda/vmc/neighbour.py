"""The nearest other state that a trial function's orbitals could describe.

Fillings of an open shell can lie far closer than the cloud's relaxation time suggests. The optimiser then
blends them by chance, and a short projection does not part them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.vmc.linear_method import Moments, independent_axes


class Neighbour(NamedTuple):
    """The nearest other state. By default there is none."""

    gap: float = math.inf  # its variational energy less the trial function's
    coupling: float = 0.0  # the size of H between the two


def neighbour_in(halves: Sequence[Moments], rows: list[int]) -> Neighbour:
    """Find the lowest sum of some derivatives of psi that is orthogonal to it, from two sets of samples."""
    overlap, hamiltonian, slope = _across(halves[0].plus(halves[1]), rows)
    if not (np.isfinite([overlap, hamiltonian]).all() and overlap.max() > 1e-20):
        return Neighbour()
    # A parameter that only scales psi leaves rounding, which must not be scaled up to pass for a state.
    sizes = np.sqrt(np.diag(overlap).clip(1e-8 * overlap.max()))
    axes = independent_axes(overlap / np.outer(sizes, sizes)) / sizes[:, None]
    state = axes @ np.linalg.eigh(axes.T @ hamiltonian @ axes)[1][:, 0]
    # A state that is low only by a few wild samples is not low in both sets.
    parts = (_across(half, rows) for half in halves)
    gap = max(state @ energies @ state / (state @ norm @ state) for norm, energies, _ in parts)
    return Neighbour(float(gap), abs(float(slope @ state)))


def _across(moments: Moments, rows: list[int]) -> tuple[Array, Array, Array]:
    """Return, for the parts orthogonal to psi, their overlaps, H - E, and H between each and psi."""
    xx, xy, _ = moments.across_psi()
    own = np.ix_(rows, rows)
    energies = xy[own] - xy[0, 0] * xx[own]
    return xx[own], (energies + energies.T) / 2, xy[rows, 0]

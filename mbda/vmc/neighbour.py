"""The nearest other state that a trial function's orbitals could describe.

Fillings of an open shell can lie far closer than the cloud's relaxation time suggests. The optimiser then
blends them by chance, and a short projection does not part them.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mbda.analysis.reblock import ratio
from mbda.arrays import Array
from mbda.vmc.linear_method import Moments, independent_axes


class Neighbour(NamedTuple):
    """The nearest other state. By default there is none."""

    gap: float = math.inf  # its variational energy less the trial function's
    coupling: float = 0.0  # the size of H between the two


def neighbour_in(blocks: Sequence[Moments]) -> Neighbour:
    """Find the lowest sum of some derivatives of psi that is orthogonal to it, from blocks of samples.

    Among many sums one is always low by chance. So each half of the blocks judges the other's choice, and a
    state counts as lower than psi only by what is beyond their noise.
    """
    gaps, couplings = [], []
    for half in (0, 1):
        overlap, hamiltonian, _ = _across(reduce(Moments.plus, blocks[half::2]))
        if not (np.isfinite([overlap, hamiltonian]).all() and overlap.max() > 1e-20):
            return Neighbour()
        # A parameter that only scales psi leaves rounding, which must not be scaled up to pass for a state.
        sizes = np.sqrt(np.diag(overlap).clip(1e-8 * overlap.max()))
        axes = independent_axes(overlap / np.outer(sizes, sizes)) / sizes[:, None]
        # Left unsymmetrised, the matrix gives any exact state that is within reach with no noise.
        levels, states = np.linalg.eig(axes.T @ hamiltonian @ axes)
        state = axes @ states[:, levels.real.argmin()].real
        others = [_across(block) for block in blocks[1 - half :: 2]]
        norms, energies = (np.array([state @ own[part] @ state for own in others]) for part in (0, 1))
        gaps.append(ratio(energies, norms))
        couplings.append(abs(np.mean([own[2] for own in others], axis=0) @ state) / norms.mean() ** 0.5)
    noise = np.concatenate([gap.fluctuation for gap in gaps]).std() / (len(blocks) - 1) ** 0.5
    gap = (gaps[0].value + gaps[1].value) / 2
    return Neighbour(max(gap, min(gap + 3 * float(noise), 0.0)), float(np.mean(couplings)))


def _across(moments: Moments) -> tuple[Array, Array, Array]:
    """Return, for the parts orthogonal to psi, their overlaps, H - E, and H between each and psi."""
    xx, xy, _ = moments.across_psi()
    own = np.s_[1:, 1:]
    return xx[own], xy[own] - xy[0, 0] * xx[own], xy[1:, 0]

"""How much of the lowest state lies in each of several unequal wells.

An optimiser has no samples in a well that its function has left, and so never learns what it would gain
there. Nor do guided walkers. So such a state is a sum of one function for each well.
"""

import math
from collections.abc import Sequence

import numpy as np

from mbda.model.basin import Barrier
from mbda.problem import Problem
from mbda.vmc.candidate import Candidate

NEGLIGIBLE = 1e-7  # of a typical gap: what a well may add to the energy unasked, and be left out
CAUTION = 10.0  # times the coupling along a straight path, which is not the easiest
LEAST = 0.1  # amplitude of a well that matters, so that walkers visit it


def tunnelling_amplitudes(problem: Problem, settled: Sequence[Candidate]) -> dict[Candidate, float]:
    """Return the functions held in wells that tunnelling joins, the lowest first. With one, return none."""
    held = sorted((own for own in settled if own.copies), key=lambda own: own.energy)
    tolerance = problem.settings.run.target_error or NEGLIGIBLE * problem.survey.scales.typical_gap
    amplitudes = dict.fromkeys(held[:1], 1.0)
    for own in held[1:]:
        coupling, gap = _coupling(problem, held[0], own), own.energy - held[0].energy
        amplitude = coupling / max(gap, coupling, 1e-300)
        if own.label == held[0].label and CAUTION**2 * coupling * amplitude > tolerance:
            amplitudes[own] = max(amplitude, LEAST)
    best = min(settled, key=lambda own: own.ceiling, default=None)
    if not best or len(amplitudes) < 2 or best.is_exact or best.energy < held[0].energy - held[0].margin:
        return {}
    return amplitudes


def _coupling(problem: Problem, lower: Candidate, upper: Candidate) -> float:
    """Return the WKB matrix element between two wells."""
    frame, shares = problem.frame, np.linspace(0, 1, 64)
    path = upper.site[:, None] + np.outer(lower.site - upper.site, shares)
    heights = np.nan_to_num(problem.hamiltonian.exact(frame.from_cartesian @ path), nan=np.inf)
    length = float((lower.site - upper.site) ** 2 @ frame.cartesian_masses) ** 0.5
    barrier = Barrier("", length * shares, heights - heights[0])
    return barrier.zero_point * math.exp(-barrier.action()) if length else 0.0

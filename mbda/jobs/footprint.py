"""The memory that a run will need, known before any of it is taken."""

import math

from mbda.errors import InputError
from mbda.parallel.machine import memory_bytes
from mbda.problem import Problem

MAX_HISTOGRAM_CELLS = 50_000_000


def walker_bytes(problem: Problem) -> int:
    """Return the size of both copies of the population: the parents and their children."""
    return 2 * 8 * problem.layout(problem.settings.forward_walking).rows * problem.walkers


def check_footprint(problem: Problem, share: float = 1.0) -> None:
    """Refuse histograms or walkers that would not fit. A `share` of the walkers is on this node."""
    sectors = len(problem.group.shifts) * (len(problem.candidate_classes) if problem.together else 1)
    cells = (2 + sectors) * sum(
        math.prod(histogram.bins) for histogram in problem.settings.output.histograms or ()
    )
    if cells > MAX_HISTOGRAM_CELLS:
        raise InputError(
            f"output.histograms: bins times sectors make {cells} cells; the limit is {MAX_HISTOGRAM_CELLS}. "
            "Use fewer bins."
        )
    needed, available = walker_bytes(problem) * share, memory_bytes()
    if needed > 0.9 * available:
        raise InputError(
            f"run.walkers: these walkers need {needed / 1e9:.1f} GB of memory here, and the limit is "
            f"{0.9 * available / 1e9:.1f} GB. Use fewer for a longer run.duration."
        )

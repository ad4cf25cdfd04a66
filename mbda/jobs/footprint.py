"""The memory that a run will need, known before any of it is taken."""

import math

from mbda.engine.machine import memory_bytes
from mbda.engine.study import Study
from mbda.errors import InputError

MAX_HISTOGRAM_CELLS = 50_000_000


def walker_bytes(study: Study) -> int:
    """Both copies of the population: the parents and their children."""
    coordinates, sectors = study.frame.size, study.sectors.count
    rows = 3 + coordinates + (sectors if study.scheme == "averaged" else 1)
    if study.settings.forward_walking:
        rows += sectors + coordinates + 1
    return 2 * 8 * rows * study.settings.run.walkers


def check_footprint(study: Study, ranks: int = 1) -> None:
    sectors = study.sectors.count * (len(study.contenders) if study.together else 1)
    cells = (2 + sectors) * sum(
        math.prod(histogram.bins) for histogram in study.settings.output.histograms or ()
    )
    if cells > MAX_HISTOGRAM_CELLS:
        raise InputError(
            f"output.histograms: bins times sectors make {cells} cells; the limit is {MAX_HISTOGRAM_CELLS}. "
            "Use fewer bins."
        )
    needed, available = walker_bytes(study) * (1 if ranks == 1 else 1.5 / ranks), memory_bytes()
    if needed > 0.9 * available:
        raise InputError(
            f"run.walkers: these walkers need {needed / 1e9:.1f} GB of memory, and the limit here is "
            f"{0.9 * available / 1e9:.1f} GB. Use fewer for a longer run.duration."
        )

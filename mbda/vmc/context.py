"""What all the candidates for a trial function share."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from mbda.arrays import Array
from mbda.parallel.blocks import Mapper
from mbda.survey.scales import Scales


@dataclass
class OptimiserContext:
    """The scales, the threads and the count of work that all optimisers of a run share."""

    scales: Scales  # of the cloud in which walkers start
    rate: float  # the system's typical frequency
    interval: float  # the imaginary time between two measurements of the run
    mapper: Mapper
    on_work: Callable[[float], None]
    sites: Array | None = None  # (d, any) in wells between which points may hop
    lowest: float = math.inf  # a bound on the energy, from the candidates so far
    work: float = 0.0  # done so far, in the operations of `Walk.cost`

    def each(self, function: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterable[Any]:
        """Map `function` over `blocks`, on whichever threads are at work now."""
        return self.mapper(function, blocks)

    def excess(self, variance: float) -> float:
        """Return roughly what the objective lies above its least value, given the local energy's variance."""
        return variance * (self.interval + 2 / self.rate)

    def spend(self, work: float) -> None:
        self.work += work
        self.on_work(self.work)

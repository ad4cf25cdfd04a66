"""What every estimator offers. A new one is a subclass in a file of its own, named in `ESTIMATORS`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.arrays import Array
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import Slab
from mbda.parallel.ranks import Ranks

NEVER = 2**62  # legs

Tree = dict[str, Any]


class Estimator:
    """Something that a run measures. Each method does nothing unless a subclass says otherwise.

    One with a `cost` is shown the walkers every few legs, on spare threads, and adds to its `sums`. One that
    needs to act at particular legs has `after_leg`. Every rank calls each method at the same leg.
    """

    unmeasured: ClassVar[Mapping[str, Any]] = {}  # its entries in the summary of a run that has none of it
    sums: Array = np.zeros(0)

    @classmethod
    def wanted_by(cls, simulation: Simulation, earlier: Sequence["Estimator"]) -> Iterable["Estimator"]:
        """Return the estimators of this kind that a run needs. They may feed the `earlier` ones."""
        return ()

    # Accumulating.

    @property
    def cost(self) -> int:
        """The cost of `accumulate` for one walker, in the operations of `Walk.cost`."""
        return 0

    def begin(self, population: Population) -> None:
        """Forget all that was measured, since the walk has only now reached equilibrium."""
        self.sums[...] = 0

    def accumulate(self, slabs: Iterable[Slab], seed: int, leg: int) -> Array:
        """Return what these walkers add to `sums`. Threads call this at once, so it must change nothing."""
        return np.zeros_like(self.sums)

    def merge(self, sums: Array, scale: float, ranks: Ranks) -> None:
        """Add what the walkers of all ranks gave in one sample, of which `sums` is this rank's part."""
        self.sums += scale * ranks.total(sums)

    def after_restart(self) -> None:
        """Go on with the new walkers of a transient run, which have just become old enough to be kept."""

    def after_leg(self) -> None:
        """Act after a leg that is kept."""

    def legs_until_due(self) -> int:
        """Return how many legs may be walked before `after_leg` must be called, reviews aside."""
        return NEVER

    def legs_needed(self) -> int:
        """Return for how many legs a projection must go on after those that are left out."""
        return 0

    # Summarising and storing. The trees of all estimators are merged.

    def summary(self, analysis: EnergyAnalysis | None) -> Tree:
        """Return this estimator's entries in the summary. There is no `analysis` in the first few legs."""
        return {}

    def notes(self, analysis: EnergyAnalysis) -> Iterable[str]:
        """Return remarks on the result that are not warnings."""
        return ()

    def stored(self, analysis: EnergyAnalysis | None) -> Tree:
        """Return this estimator's arrays for the file, under "series" or "histograms"."""
        return {}

    def checkpoint(self) -> Tree:
        """Return all that `restore` needs to go on with the same bits."""
        return {}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Take up from the merged checkpoint of all estimators."""

"""A trial function that mbda has built and optimised, and the form in which it is stored.

The whole expression is kept, so a stored run does not depend on how a later version would build one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.spline import Spline
from mbda.formula.stored import from_table, tabulated
from mbda.model.frame import Frame
from mbda.symmetry.image_group import ImageGroup
from mbda.wavefunction.algebra import Formula
from mbda.wavefunction.protocol import WaveFunction

WIDENED = 0.15  # the share of psi^2, in its tails, where importance falls more slowly than psi


class VmcStatistics(NamedTuple):
    """What the optimiser's samples say of a trial function."""

    energy: float  # variational
    error: float
    variance: float  # of the local energy
    hidden_variance: float  # the part from the splines, which may lie in places too narrow to be sampled
    parameters: int
    tail_level: float  # see `kernel.rules.Guide`
    tail_power: float
    gap: float = math.inf  # see `Neighbour`
    coupling: float = 0.0
    has_orbitals: bool = False  # which may have nodes even where the state is known to have none


@dataclass(frozen=True, eq=False, kw_only=True)
class AutomaticTrial(Formula):
    """An optimised trial function, with the guide and the starting points that a walk needs."""

    guide: WaveFunction  # a cheaper form, for the drift and the importance
    start: Array  # (K, n) Cartesian points that follow psi^2
    statistics: VmcStatistics

    def widened_for(self, group: ImageGroup) -> "AutomaticTrial":
        """Return a copy whose importance has the tails that suit a sum of squares over these images."""
        count = min(256, self.start.shape[1], max(32, 2**16 // group.count))
        points = self.frame.from_cartesian @ self.start[:, :: self.start.shape[1] // count]
        logs = np.log((self.guide(group.images_of(points)) ** 2).sum(axis=0) + 1e-300)
        low, level, high = np.quantile(logs, [0.16, WIDENED, 0.84])
        # With many coordinates psi spans many decades, and a small power already spreads the walkers widely.
        power = min(0.5, 2.5 / (high - low + 1e-9))
        return replace(
            self, statistics=self.statistics._replace(tail_level=float(np.exp(level)), tail_power=power)
        )

    def stored(self) -> dict[str, Any]:
        """Return the function as a tree of arrays."""
        splines = {name: value.numbers for name, value in self.values.items() if isinstance(value, Spline)}
        both = {"psi": self, "guide": self.guide}
        functions = {name: tabulated([own.expression], own.values) for name, own in both.items()}
        return functions | {"splines": splines, "start": self.start, "facts": self.statistics._asdict()}

    @classmethod
    def restored(cls, tree: Mapping[str, Any], frame: Frame) -> "AutomaticTrial":
        """Rebuild a function from the tree that `stored` gave."""
        splines = {name: Spline(np.array(numbers)) for name, numbers in tree["splines"].items()}
        both = (from_table(tree[name], frame.names) for name in ("psi", "guide"))
        psi, guide = (Formula(frame, roots[0], {**values, **splines}) for roots, values in both)
        stored = {name: np.asarray(value).item() for name, value in tree["facts"].items()}
        statistics = VmcStatistics(**stored)
        return cls(frame, psi.expression, psi.values, guide=guide, start=tree["start"], statistics=statistics)

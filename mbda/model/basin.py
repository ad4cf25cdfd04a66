"""The part of a fitted potential that is sound: its well, within the barriers that keep it from holes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.coordinate import Coordinate

OPAQUE_ACTION = 10.0  # of a barrier, through which the state then falls to exp(-10)


class Barrier(NamedTuple):
    """The potential above the bottom of a well, along a path from there into a hole."""

    hole: str  # a place in it, as the user would write that
    lengths: Array  # (n,) rising from 0, times the root of the mass
    heights: Array  # (n,)
    may_be_meant: bool = False  # whether the hole has a ground state, and could as well be a real well

    @property
    def height(self) -> float:
        return float(self.heights.max())

    @property
    def zero_point(self) -> float:
        """Roughly that of the motion along the path."""
        rising = np.maximum.accumulate(self.heights)
        return float((rising[1:] + 1 / (8 * self.lengths[1:] ** 2)).min())

    def action(self, excitation: float = 0.0) -> float:
        """Return the WKB integral through it, for a level so far above the lowest."""
        momenta = np.sqrt(2 * np.maximum(self.heights - self.zero_point - excitation, 0))
        return float((momenta[1:] + momenta[:-1]) @ np.diff(self.lengths) / 2)

    def doubt(self, excitation: float = 0.0) -> float:
        """Return how much a level may depend on what lies beyond: about ten times its width."""
        return 3 * self.zero_point * math.exp(-2 * self.action(excitation))


class Basin(NamedTuple):
    """How a Hamiltonian is kept out of its holes."""

    cuts: Mapping[Coordinate, tuple[float, float]] = {}  # beyond which a term keeps its value
    centre: Array | None = None  # (K,) Cartesian: a well that all searches stay near
    barriers: tuple[Barrier, ...] = ()

    def weakest(self, excitation: float = 0.0) -> Barrier | None:
        return min(self.barriers, key=lambda own: own.action(excitation), default=None)


WHOLE = Basin()

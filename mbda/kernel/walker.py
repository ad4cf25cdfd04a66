"""What a walker consists of. It is declared here alone, and needs no Numba.

Walkers are stored as an array (chunks, tiles, rows, lanes). A row is one number per walker:

    LABEL        the walls that absorb, one bit per coordinate
    IMPORTANCE   the weight on which the walker branches
    CUMULATIVE   the running total of importance within the chunk
    POSITION...  the coordinates
    then         the `amplitudes` of its layout, and last what it has `inherited`

A step acts on every row of amplitudes alike. So another vector of them is one more entry in `amplitudes`.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from mbda.arrays import Array

LABEL, IMPORTANCE, CUMULATIVE, POSITION = range(4)
DESCENDANT = "tag"  # the stored name of the amplitudes that give a descendant weight


@dataclass(frozen=True)
class WalkerLayout:
    """The rows of a walker. Its parts go by the names under which they are stored."""

    coordinates: int
    images: int
    averaged: bool  # it has an amplitude for each sector or image, rather than one signed weight
    forward_walking: bool = False
    functions: int = 0  # in a walk for several levels, each has a vector of amplitudes

    @property
    def amplitudes(self) -> dict[str, int]:
        """The rows of each vector of amplitudes. The first is the walker's own, on which it branches."""
        own = {"amplitude": self.images if self.averaged else 1}
        if self.functions:
            return own | {"others": (self.functions - 1) * self.images}
        return own | ({DESCENDANT: self.images} if self.forward_walking else {})

    @property
    def inherited(self) -> dict[str, int]:
        """The rows of each part that a step leaves alone."""
        return {"ancestor": self.coordinates, "family": 1} if self.forward_walking else {}

    @property
    def own_rows(self) -> int:
        return self.amplitudes["amplitude"]

    @property
    def ranges(self) -> dict[str, slice]:
        """Where each part lies among the rows."""
        sizes = {"position": self.coordinates, **self.amplitudes, **self.inherited}
        starts = accumulate(sizes.values(), initial=POSITION)
        parts = {name: slice(at, at + size) for (name, size), at in zip(sizes.items(), starts, strict=False)}
        return {"label": slice(LABEL, LABEL + 1), "importance": slice(IMPORTANCE, IMPORTANCE + 1), **parts}

    @property
    def rows(self) -> int:
        return max(part.stop for part in self.ranges.values())

    def row_shifts(self, shifts: Array) -> Array:
        """Return, for each row of amplitudes, how far its sector is from the walker's label."""
        return np.concatenate([np.resize(shifts, rows) for rows in self.amplitudes.values()])

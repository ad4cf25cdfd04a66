"""The memory that holds one rank's walkers."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE
from mbda.codegen.program import aligned_empty, aligned_zeros
from mbda.dmc.slab import SLAB, Slab
from mbda.kernel.layout import chunk_size

MARGIN, LEAST_MARGIN = 0.03, 4  # of a rank's walkers, and in chunks


class Store:
    """Some `chunks` of a population, twice: the `state` that they are in, and a `spare` for their children.

    With `neighbours`, parents from other ranks arrive in a margin on either side.
    """

    def __init__(self, ranges: dict[str, slice], walkers: int, chunks: range, neighbours: bool) -> None:
        self.ranges, self.walkers, self.first, self.chunks = ranges, walkers, chunks.start, len(chunks)
        self.rows = max(part.stop for part in ranges.values())
        self.chunk_size = chunk_size(walkers)
        self._margin = math.ceil(MARGIN * self.chunks + LEAST_MARGIN) * neighbours
        self._shape = (self.chunks + 2 * self._margin, self.chunk_size // TILE, self.rows, TILE)
        self._rooms = [aligned_zeros(self._shape), aligned_empty(self._shape)]
        self.is_lent = False

    @property
    def state(self) -> Array:
        return self._rooms[0][self._margin : self._margin + self.chunks]

    @property
    def spare(self) -> Array:
        return self._rooms[1][self._margin : self._margin + self.chunks]

    def swap(self) -> None:
        """Make the children the state."""
        self._rooms = [self._rooms[1], aligned_empty(self._shape) if self.is_lent else self._rooms[0]]
        self.is_lent = False

    def lend(self) -> list[Slab]:
        """Return the walkers as they are now, to keep. They can still be parents, so nothing is copied."""
        self.is_lent = True
        return list(self.slabs())

    def reclaim(self) -> None:
        """Make it safe to change the state in place."""
        if self.is_lent:
            lent, self._rooms[0], self.is_lent = self.state, aligned_empty(self._shape), False
            self.state[:] = lent

    def slabs(self, of: Array | None = None) -> Iterator[Slab]:
        """Yield the slabs of the state, or `of` other chunks of its shape."""
        chunks, first, per_slab = self.state if of is None else of, self.first, SLAB // self.chunk_size
        last = first + self.chunks
        cuts = sorted({first, last, *range(first - first % per_slab + per_slab, last, per_slab)})
        for start, stop in pairwise(cuts):
            own = chunks[start - first : stop - first]
            yield Slab(own, start * self.chunk_size, min(stop * self.chunk_size, self.walkers), self.ranges)

    def pick(self, walkers: Array) -> Array:
        """Return the (n, rows) numbers of those among `walkers` that are on this rank."""
        own = walkers - self.first * self.chunk_size
        tiles, lanes = np.divmod(own[(own >= 0) & (own < self.chunks * self.chunk_size)], TILE)
        return self.state.take((tiles * self.rows * TILE + lanes)[:, None] + np.arange(self.rows) * TILE)

    def window(self, first: int, last: int) -> Array:
        """Return room for these chunks of the whole population, with any that are here in their places."""
        low, high = first - self.first, last - self.first
        if low >= -self._margin and high <= self.chunks + self._margin:
            return self._rooms[0][low + self._margin : high + self._margin]
        # The weight has shifted far, as it can at the start.
        window, own = (
            aligned_zeros((high - low, *self._shape[1:])),
            np.clip([low, high], 0, self.chunks),
        )
        window[max(own[0] - low, 0) :][: own[1] - own[0]] = self.state[slice(*own)]
        return window

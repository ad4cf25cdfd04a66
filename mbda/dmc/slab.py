"""A slab of walkers as plain arrays, for the work that is done outside the kernel."""

from dataclasses import dataclass, replace

import numpy as np

from mbda.arrays import Array
from mbda.kernel.layout import CHUNK
from mbda.kernel.walker import CUMULATIVE

SLAB = 64 * CHUNK  # walkers. Slabs begin at the same places however the population is shared out.


@dataclass(frozen=True)
class Slab:
    """Walkers `start` to `stop` of the population. Parts are read and written as (rows, walkers)."""

    chunks: Array
    start: int
    stop: int
    ranges: dict[str, slice]

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, part: str) -> Array:
        rows = self._rows(part)
        return rows.reshape(len(rows), -1)[:, : len(self)]

    def __setitem__(self, part: str, values: Array | float) -> None:
        rows = self._rows(part)
        padded = np.zeros((len(rows), rows[0].size), rows.dtype)
        padded[:, : len(self)] = values
        rows[...] = padded.reshape(rows.shape)
        if part == "importance":
            by_chunk = padded.reshape(len(self.chunks), -1)
            self.chunks[:, :, CUMULATIVE] = by_chunk.cumsum(axis=1).reshape(rows.shape[1:])

    def copy(self) -> "Slab":
        return replace(self, chunks=self.chunks.copy())

    def _rows(self, part: str) -> Array:
        rows = self.chunks[:, :, self.ranges[part]].transpose(2, 0, 1, 3)
        return rows.view(np.int64) if part == "label" else rows

    def random(self, *purpose: int) -> np.random.Generator:
        """Return a generator for draws of `SLAB` numbers, of which `own` picks this slab's."""
        return np.random.default_rng([*purpose, self.start // SLAB])

    def uniforms(self, count: int, *purpose: int) -> Array:
        """Return (count, walkers) uniform random numbers."""
        return self.random(*purpose).random((count, SLAB))[:, self.own]

    @property
    def own(self) -> slice:
        return slice(self.start % SLAB, self.start % SLAB + len(self))

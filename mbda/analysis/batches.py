"""Error bars for a histogram, from its sums in a few independent batches."""

import numpy as np

from mbda.arrays import Array

MOST_SUMS = 2**21


def batches_for(cells: int, most: int) -> int:
    """Return an even number of batches that a histogram can afford."""
    return int(np.clip(MOST_SUMS // cells // 2, 2, most // 2)) * 2


def share_errors(sums: Array, norms: Array) -> Array:
    """Return the (cells,) errors of the total of (batches, cells) sums over that of (batches,) norms."""
    sums, norms = sums[norms != 0], norms[norms != 0]
    if len(norms) < 2:
        return np.full(sums.shape[1], np.nan)
    deviations = sums - np.outer(norms, sums.sum(axis=0) / norms.sum())
    errors = np.linalg.norm(deviations, axis=0) * (len(norms) / (len(norms) - 1)) ** 0.5 / abs(norms.sum())
    # A cell that is empty might as well have had one sample, as those with the least errors did.
    return np.where(errors > 0, errors, np.quantile(errors[errors > 0], 0.05)) if errors.any() else errors


class Batches:
    """A series of histograms, in consecutive batches that double in length whenever all are full."""

    def __init__(self, cells: int, most: int = 32) -> None:
        self.sums = np.zeros((batches_for(cells, most), cells))
        self.length, self.count = 1, 0

    def add(self, sums: Array) -> None:
        half = len(self.sums) // 2
        if self.count == 2 * half * self.length:
            self.sums[:half], self.sums[half:], self.length = (
                self.sums[::2] + self.sums[1::2],
                0,
                2 * self.length,
            )
        self.sums[self.count // self.length] += sums
        self.count += 1

    def checkpoint(self) -> dict[str, Array]:
        return {"sums": self.sums, "counts": np.array([self.length, self.count])}

    def restore(self, checkpoint: dict[str, Array]) -> None:
        self.sums, (self.length, self.count) = checkpoint["sums"], checkpoint["counts"].tolist()

"""A small population whose walkers each carry a few matrices of amplitudes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE
from mbda.codegen.program import aligned_zeros, as_tiles, from_tiles
from mbda.codegen.transpose import SQUARE
from mbda.dmc.matrix_tables import padded
from mbda.dmc.matrix_walk import MatrixWalk
from mbda.errors import RunError
from mbda.kernel.guide import NODE_FLOOR
from mbda.kernel.matrix.layout import (
    DENSITY,
    LOG_SCALE,
    LOG_WEIGHT,
    NORM,
    OVERLAP,
    POSITION,
    SQUARES,
    Leg,
    Walkers,
)
from mbda.kernel.matrix.step import compiled_advance

EVEN = 0.9  # the effective share of the walkers, above which they do not branch
_WEIGHTS = slice(LOG_WEIGHT, LOG_WEIGHT + 2)


class Drawn(NamedTuple):
    """A few images of each walker."""

    rows: Array  # (m, n)
    columns: Array
    chances: Array  # (m, n): how often each was expected
    points: Array  # (K, m, n)


class MatrixPopulation:
    """So many `walkers`, with vectors for the fine walk and then some for the coarse one.

    Amplitudes are read and added to as they are at the end of a potential step, and with their weights.
    """

    def __init__(self, walk: MatrixWalk, walkers: int, fine: int, coarse: int) -> None:
        self._walk, self.walkers, self._most = walk, walkers, np.array([0, fine, fine + coarse])
        (rows, columns), flips = walk.matrix.shape, len(walk.matrix.characters)
        shape = walkers, padded(columns) // TILE, padded((fine + coarse) * rows, SQUARE * flips), TILE
        self._amplitudes, self._work = aligned_zeros(shape, np.float32), walk.new_work(fine + coarse)
        self.steps, self.families = 0, np.arange(walkers)
        self._kernel: Any = None

    def begin(self, points: Array, paired: bool, random: np.random.Generator) -> Array:
        """Stand for the guide's functions, given (K, n) points that follow the sum of their squares.

        Return that sum over the images of each, which is the (n,) density of the walkers.
        """
        self._random, self.walks = random, 1 + paired
        self._vectors = np.minimum(self._most, self._most[self.walks])
        self.steps, self.families = 0, np.arange(self.walkers)
        by_particle = points.reshape(-1, self._walk.matrix.rows.dimensions, self.walkers)
        centre = (self._walk.rules.centring.reshape(len(by_particle), -1, 1) * by_particle).sum(axis=0)
        positions = self._walk.matrix.folded((by_particle - centre).reshape(points.shape))
        self.states = np.vstack([np.zeros((POSITION, self.walkers)), positions, 0 * positions])
        self._run(steps=0)
        self.states[_WEIGHTS] -= self.states[LOG_SCALE] + np.log(self.states[DENSITY])
        return self.states[DENSITY] * np.exp(2 * self.states[LOG_SCALE])

    def advance(self, steps: int, energy: float) -> None:
        """Take some steps, under V less an `energy`."""
        self._run(steps)
        self.states[_WEIGHTS] += steps * self._walk.rules.time_step * energy
        self.steps += steps

    def draw(self, count: int, shares: Sequence[float]) -> Drawn:
        """Draw so many images of each walker. The odds have `shares` from the guide, and from each vector."""
        walkers = self._run(0, count, shares)
        rows, columns = walkers.images.T
        positions = self.states[POSITION : POSITION + len(self._walk.rules.spread)]
        return Drawn(rows, columns, walkers.chances.T, self._walk.matrix.on_images(rows, columns, positions))

    def signs(self) -> Array:
        """Return the sum of the walkers' overlaps with the guide, and that of their sizes."""
        overlaps = np.exp(self.states[LOG_WEIGHT] + self.states[LOG_SCALE]) * self.states[OVERLAP]
        return np.array([overlaps.sum(), np.abs(overlaps).sum()])

    def amplitudes(self, drawn: Drawn) -> Array:
        """Return the (vectors, m, n) amplitudes on some images."""
        return self._amplitudes[self._places(drawn)] * self._weights()

    def add(self, drawn: Drawn, changes: Array) -> None:
        np.add.at(self._amplitudes, self._places(drawn), (changes / self._weights()).astype(np.float32))

    def branch(self) -> None:
        """Comb the walkers by their importance, if that has become uneven. Their total weight is kept."""
        states = self.states
        logs = states[LOG_WEIGHT] + states[LOG_SCALE]
        importance = np.exp(logs - logs.max()) * np.sqrt(
            states[OVERLAP] ** 2 + NODE_FLOOR * states[NORM] * states[SQUARES]
        )
        if not importance.sum() > 0:
            raise RunError("The potential is undefined where a walker went, or all walkers have died.")
        importance /= importance.mean()
        if EVEN * (importance**2).mean() < 1:
            return
        teeth = np.arange(self.walkers) + self._random.random()
        children = np.bincount(importance.cumsum()[:-1].searchsorted(teeth, "right"), minlength=self.walkers)
        parents, everyone = np.arange(self.walkers), np.arange(self.walkers)
        parents[children == 0] = everyone.repeat(np.maximum(children - 1, 0))
        self._amplitudes[children == 0] = self._amplitudes[parents[children == 0]]
        self.states, self.families = states[:, parents], self.families[parents]
        self.states[_WEIGHTS] -= np.log(importance[parents])

    def _places(self, drawn: Drawn) -> tuple[Array, ...]:
        rows = np.arange(self._vectors[-1])[:, None, None] * self._walk.matrix.shape[0] + drawn.rows
        return np.arange(self.walkers), drawn.columns // TILE, rows, drawn.columns % TILE

    def _weights(self) -> Array:
        return np.exp(self.states[_WEIGHTS]).repeat(np.diff(self._vectors), axis=0)[:, None]

    def _run(self, steps: int, draws: int = 0, shares: Sequence[float] = ()) -> Walkers:
        size, lanes = len(self._walk.rules.spread), np.arange(padded(self.walkers)) % self.walkers
        normals = self._random.standard_normal((steps, size, self.walkers), np.float32)[:, :, lanes]
        leg = Leg(
            normals.reshape(steps, size, len(lanes) // TILE, TILE).swapaxes(1, 2).copy(),
            self.steps,
            self._vectors,
            np.divide(shares, sum(shares)),
            self._random.random(self.walkers),
            self._random.integers(2**64, size=1, dtype=np.uint64),
        )
        images, chances = np.zeros((self.walkers, draws, 2), np.int64), np.full((self.walkers, draws), np.inf)
        walkers = Walkers(as_tiles(self.states[:, lanes]), self._amplitudes, images, chances)
        self._kernel = self._kernel or compiled_advance(self._walk.rules, self._work, leg, walkers)
        self._kernel(self._walk.rules, self._work, leg, walkers)
        self.states = from_tiles(walkers.states)[:, : self.walkers]
        return walkers

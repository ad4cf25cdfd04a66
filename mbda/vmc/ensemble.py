"""Points that follow a trial function as it changes."""

import math

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.lanes import TILE
from mbda.codegen.program import Program, aligned_zeros, as_tiles, evaluate_program, from_tiles
from mbda.formula.calculus import gradient
from mbda.formula.graph import Expr
from mbda.kernel.layout import Leg
from mbda.kernel.metropolis import NOWHERE, Metropolis, compiled_metropolis
from mbda.model.frame import Frame
from mbda.parallel.blocks import Mapper
from mbda.vmc.failures import VanishingTrial

HOPS = 12  # that are tried, each time that the function changes
BLOCK = 512  # points that one thread takes at a time


def sampler_of(frame: Frame, exponent: Expr, factor: Expr) -> InterpretedGraph:
    """Return the program that `Metropolis` needs for psi = factor exp(exponent)."""
    names = [f"cartesian {k}" for k in range(frame.size)]
    exponent, factor = (frame.transformed(part, frame.from_cartesian, names) for part in (exponent, factor))
    slopes = (factor * u + a for u, a in zip(gradient(exponent, names), gradient(factor, names), strict=True))
    return InterpretedGraph([exponent, factor, *slopes], names)


def blocks_of(count: int) -> list[slice]:
    return [slice(start, start + BLOCK) for start in range(0, count, BLOCK)]


def sampled(rules: Metropolis, points: Array, first: int, each: Mapper = map) -> tuple[Array, Array]:
    """Move (K, n) Cartesian points by Metropolis steps. Return them, and the (n,) log of the density there.

    The points are numbered from `first`, which decides their random numbers.
    """
    size = len(points)

    def walk(block: slice) -> Array:
        tiles = as_tiles(np.vstack([points[:, block], points[:1, block]]))
        values = aligned_zeros((4 * size + 3 + rules.program.scratch_rows, TILE))
        arguments = rules, first + block.start, tiles, values, aligned_zeros((4 * size + 8, TILE), np.float32)
        compiled_metropolis(*arguments)(*arguments)
        return from_tiles(tiles)

    moved = np.hstack(list(each(walk, blocks_of(points.shape[1]))))[:, : points.shape[1]]
    return moved[:-1], moved[-1]


def strides_for(program: Program, points: Array) -> Array:
    """Return the (K,) lengths over which psi changes along each coordinate, near (K, n) Cartesian points."""
    exponent, factor, *slopes = evaluate_program(program, points[:, :BLOCK], len(points) + 2)
    with np.errstate(all="ignore"):
        forces = np.abs(slopes / factor)
    forces = forces[:, np.isfinite(forces).all(axis=0) & _near_the_top(np.nan_to_num(exponent, nan=NOWHERE))]
    if not forces.size:
        raise VanishingTrial
    typical = np.minimum(forces, np.quantile(forces, 0.85, axis=1, keepdims=True)).mean(axis=1)
    return 0.7 / np.where(typical > 0, typical, typical.max() or 1.0)


def _near_the_top(logs: Array) -> Array:
    """Mark all points but those of a first guess that lie deep in some core."""
    return logs >= min(logs.max() - 60, max(np.quantile(logs, 0.75), logs.max() - 1e4))


def comb(log_weights: Array, count: int) -> Array:
    """Return `count` indices into the (n,) weights, drawn evenly in proportion to them."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def hopped(points: Array, sites: Array, random: np.random.Generator) -> Array:
    """Move one particle of each of (K, n) points, or some or all, from one of (d, any) sites to another."""
    shape = len(points) // len(sites), points.shape[1]
    lots, (there, here) = random.random(shape), random.integers(sites.shape[1], size=(2, shape[1]))
    moving = lots <= np.maximum(random.choice([0, 0.5, 1], shape[1]), lots.min(axis=0))
    return points + (moving[:, None] * (sites[:, there] - sites[:, here])).reshape(points.shape)


class Ensemble:
    """A set of (K, n) Cartesian `points`, with the log of the density that they follow.

    Small steps seldom cross a barrier. To give each well its due, points also hop between (d, any) `sites`.
    """

    def __init__(
        self, frame: Frame, points: Array, key: int, each: Mapper, sites: Array | None = None
    ) -> None:
        self._sites = sites
        self.points, self.log_density = points, np.zeros(points.shape[1])
        self._frame, self._key, self._each, self._walks = frame, key, each, 0
        # In many dimensions, even a slightly wider density has little in common with psi^2.
        self._power = 2 - min(0.8, math.sqrt(1.5 / frame.size))

    def follow(self, program: Program, count: int, steps: int, reweigh: bool = True) -> None:
        """Branch to `count` points of a new function, and move them by Metropolis steps."""
        strides = strides_for(program, self.points)
        _, now = self._walk(program, strides, 0)
        if (now == NOWHERE).mean() > 0.995:
            raise VanishingTrial
        change = np.where(self.log_density == NOWHERE, NOWHERE, now - self.log_density)
        usable = change > NOWHERE / 2
        if not usable.any():
            change, usable = np.where(now == NOWHERE, NOWHERE, 0.0), now > NOWHERE
        # No point may take over: those that deserve to are followed soon enough.
        change = (
            np.minimum(change, np.median(change[usable]) + 2)
            if reweigh
            else np.where(usable & _near_the_top(now), 0, NOWHERE)
        )
        self.points = self.points[
            :, np.random.default_rng([self._key, self._walks]).permutation(comb(change, count))
        ]
        if self._sites is not None:
            self._hop(program, strides, self._sites)
        self.points, self.log_density = self._walk(program, strides, steps)

    def _hop(self, program: Program, strides: Array, sites: Array) -> None:
        random = np.random.default_rng([self._key, self._walks, 1])
        points, density = self._walk(program, strides, 0)
        for _ in range(HOPS):
            self.points = hopped(points, sites, random)
            _, proposed = self._walk(program, strides, 0)
            taken = proposed - density > np.log(random.random(len(density)))
            points, density = np.where(taken, self.points, points), np.where(taken, proposed, density)
        self.points = points

    def _walk(self, program: Program, strides: Array, steps: int) -> tuple[Array, Array]:
        self._walks += 1
        leg, blur = Leg(self._walks, self._key, 0.0, 0, 0.5, 0, 0), 0.1 / len(strides)
        rules = Metropolis(program, strides, self._frame.dimensions, self._power, blur, steps, leg)
        return sampled(rules, self.points, 0, self._each)

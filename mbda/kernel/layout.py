"""The data that the kernel works on. `walker` says what the rows of a tile hold.

A chunk is the unit of work and of summation, which makes results independent of who computes them.
"""

from typing import NamedTuple

from mbda.arrays import Array
from mbda.codegen.memory import Rows
from mbda.kernel.rules import Rules

CHUNK, SMALL_CHUNK = 256, 64  # walkers
VECTOR = 7
LEAST_IMPORTANCE, MOST_IMPORTANCE = 1e-80, 1e150  # in all, beyond which a population has collapsed


def chunk_size(walkers: int) -> int:
    """Return the walkers in a chunk. A small population has small ones, so that threads can share it."""
    return CHUNK if walkers >= 2 * CHUNK else SMALL_CHUNK


class Leg(NamedTuple):
    """What changes from one leg to the next."""

    number: int
    key: int  # of the random numbers
    reference_energy: float
    walkers: int  # in the whole population
    comb_offset: float  # in (0, 1)
    first_parent_chunk: int  # of the population, that the array of parents starts with
    first_child_chunk: int


class Job(NamedTuple):
    """The task of making chunks `start` to `stop` of `children`, and a row of `accumulators` for each."""

    parents: Array
    children: Array
    offsets: Array  # the total importance before each chunk of the whole population, and after the last
    accumulators: Array
    start: int
    stop: int
    rules: Rules
    leg: Leg


class Stretch(NamedTuple):
    """Legs that follow each other with no return to Python. With none, a job is only a part of a leg."""

    comb_offsets: Array  # (legs,)
    sums: Array  # (legs, accumulators + 1) per walker, and the total importance last


class Work(NamedTuple):
    """One tile of walkers and the scratch rows used on it."""

    walker: Rows
    position: Rows
    amplitude: Rows
    previous: Rows  # (K) the position before the step
    anchor: Rows  # (K) the position at the last potential step, for a line average
    mirrored: Rows  # (2K) the odds of a step's image in each wall: where it absorbs, and where it does not
    inputs: Rows  # (2K + S) of a program
    vector: Rows  # (VECTOR) of one term in a loop, now and before the step; then its value
    outputs: Rows  # (K + 2)
    sums: Rows  # (K + 2) of outputs over batches
    factors: Rows  # (S) one per image
    images: Rows  # (S) the walker's amplitude on each image
    supplied: Rows  # (S) a batched surface on each image
    accumulators: Rows
    scratch: Rows  # for an interpreted program, or an exchange
    likely: Array  # elements of a chamber's group


class Scratch(NamedTuple):
    """The memory that one thread works in."""

    values: Array
    noise: Array  # (tiles, rows, lanes)
    mirrored: Array
    chosen: Array
    likely: Array
    # For a batched surface, whose walkers take each step a whole batch at a time:
    positions: Array  # (K, lanes) of one tile
    geometries: Array  # (tiles, S, lanes, K)
    supplied: Array  # (tiles, S, lanes)
    request: Array  # (1,) the number of tiles

"""The data that the kernel works on.

Walkers are stored as an array (chunks, tiles, rows, lanes). A row is one number per walker:

    LABEL        the walls that absorb, one bit per coordinate
    IMPORTANCE   the weight on which the walker branches
    CUMULATIVE   the running total of importance within the chunk
    POSITION...  the coordinates
    then         the amplitudes, then anything that walkers merely inherit

A chunk is the unit of work and of summation, which makes results independent of who computes them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE
from mbda.codegen.memory import Rows
from mbda.codegen.program import NO_PROGRAM, Program

CHUNK = 256
TILES = CHUNK // TILE
VECTOR = 7
LABEL, IMPORTANCE, CUMULATIVE, POSITION = range(4)


class Accumulator(IntEnum):
    """The sums that a leg reports for each chunk. The amplitude in each sector follows them."""

    ENTERING = 0  # amplitude at the start of the leg
    OPENED = 1  # after the opening half of the potential step
    OFFERED = 2  # before absorption, over all steps
    SURVIVED = 3  # after absorption, over all steps
    CLOSING = 4  # before the closing half of the potential step
    AMPLITUDE = 5  # at the end of the leg
    MAGNITUDE = 6  # the same without signs
    OVERLAP = 7  # with the trial function
    LOCAL_ENERGY = 8  # overlap with H times the trial function
    IMPORTANCE_SQUARED = 9
    NEGATIVE_RATES = 10
    UNGUIDED = 11  # walkers that have amplitude but no importance, as the trial function is zero
    UNDEFINED = 12  # tiles that met a potential that is NaN or infinite


ACCUMULATORS = len(Accumulator)
LEAST_IMPORTANCE, MOST_IMPORTANCE = 1e-80, 1e150  # in all, beyond which a population has collapsed


class Loops(NamedTuple):
    """The terms of a potential that are not written out. `model.loop.Loop` describes the arrays."""

    addresses: Array  # (T,) of each term's program
    constants: Array  # (T, any)
    places: Array  # (T, components, any)
    factors: Array
    offsets: Array


class Chambers(NamedTuple):
    """The groups that permute three or more like fermions. See `symmetry.chambers`."""

    places: Array  # (mirrors, 2) the coordinates that each normal has a part in
    normals: Array  # (mirrors, 2) those parts
    folds: Array  # mirrors, in the order in which they fold
    starts: Array  # of each chamber's elements, and the end of the last
    elements: Array  # (elements, 3) the parent within the chamber, the wall, and the wall as that turns it
    sources: Array  # (S, elements) twice the image g k, plus 1 for a minus sign
    lines: Array  # (any, 2) the first coordinate and the count of fermions on a line


class Calls(NamedTuple):
    """To a batched surface."""

    address: int  # of a function that is called like a `Program`, or 0 if there is no surface
    positions: Program  # position -> the same in the user's frame
    chunks: int  # in a batch, which is what a thread takes at a time
    turn: Array  # (1,) 1 while a thread is inside; empty if any number may be


NO_CALLS = Calls(0, NO_PROGRAM, 1, np.zeros(0, np.int64))


class Rules(NamedTuple):
    """The system and the method, as far as the kernel cares. K coordinates, S images."""

    time_step: float
    steps: int  # in a leg, the stretch between two branchings
    stride: int  # free steps to each potential step: 1, or a power of 2 in a coarse twin
    look_ahead: float  # how far ahead, in imaginary time, branching looks
    line_average: bool  # the potential is averaged along each step, not split between its ends
    averaged: bool
    spread: Array  # (K,) the standard deviation of a free step
    stiffness: Array  # (K,) 1 / spread^2
    walls: Array  # the coordinates that have a mirror
    side: Array  # (K,) +1 or -1: where the domain lies
    permuting: bool  # amplitudes are on the images, and `chambers` take the place of walls and sectors
    chambers: Chambers
    reads: bool  # a walker's signed weight is its overlap with the guide, or else with `heights`
    images: int  # S
    maps: Array  # (S, K) for each coordinate of an image, the one that it reads: from 1, and with a sign
    image_bits: float  # log2 of the factor that the transforms between sectors and images bring
    image_flips: Array  # (S,) the coordinates that each image reverses, as bits
    shifts: Array  # (S,) label ^ shifts[m] is the sector at distance m from the walker's label
    row_shifts: Array  # the shift of each row of amplitudes
    own_rows: int  # how many of those are the walker's own: 1 or S. The rest are tags.
    sectors: Array  # the labels of all sectors that are tallied
    potential: Program  # (position, previous position) -> V on a batch of images
    potential_batch: int
    loops: Loops  # the rest of V
    surface: Calls  # and any part that Python supplies
    guide: Program  # (position, image amplitudes) -> overlap, sum of squares, gradient of the overlap
    guide_batch: int
    heights: Program  # position -> the guide on a batch of images
    limits_drift: bool  # of nodes, which may be misplaced
    tail_level: float  # the sum of squares below which importance falls more slowly than the guide
    tail_power: float  # and by how much
    negligible: float  # an amplitude that it is no loss to drop where the guide is zero
    sampled_images: int  # images drawn for the projection; 0 for all of them
    local_energy: Program  # (position, image amplitudes) -> overlap, overlap with H psi
    local_energy_batch: int
    exact: Program  # with the loops, any part of the V in H psi that is left out of that
    exact_loops: Loops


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
    """Make chunks `start` to `stop` of `children`, and a row of `accumulators` for each."""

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
    sums: Array  # (legs, tallies + 1) per walker, and the total importance last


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
    accumulator: Rows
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

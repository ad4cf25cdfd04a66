"""The system and the method, as far as the kernel cares. There are K coordinates and S images."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.program import NO_PROGRAM, Program
from mbda.symmetry.tables import GroupTables


class Step(NamedTuple):
    """The free steps of a leg, which is the stretch between two branchings."""

    time: float
    per_leg: int
    stride: int  # free steps to each potential step: 1, or a power of 2 in a correlated pair's coarse walk
    line_average: bool  # the potential is averaged along each step, not split between its ends
    look_ahead: float  # how far ahead, in imaginary time, branching looks
    spread: Array  # (K,) the standard deviation of a free step
    stiffness: Array  # (K,) 1 / spread^2


class Amplitudes(NamedTuple):
    """The rows of amplitudes, as `WalkerLayout` has them."""

    averaged: bool
    own: int  # how many rows are the walker's own: 1 or S
    shifts: Array  # for each row, how far its sector is from the walker's label
    sectors: Array  # the labels of all sectors whose amplitude is accumulated
    reads: bool  # the signed weight is the overlap with the guide, or else with its `heights`
    functions: int = 0  # if the first so many vectors are of different functions, and the guide covers all


class Loops(NamedTuple):
    """The terms of a potential that are not written out. `model.loop.Loop` describes the arrays."""

    addresses: Array  # (T,) of each term's program
    constants: Array  # (T, any)
    places: Array  # (T, components, any)
    factors: Array
    offsets: Array


class Calls(NamedTuple):
    """The calls to a batched surface."""

    address: int  # of a function that is called like a `Program`, or 0 if there is no surface
    positions: Program  # position -> the same in the user's frame
    chunks: int  # in a batch, which is what a thread takes at a time
    turn: Array  # (1,) 1 while a thread is inside; empty if any number may be


NO_CALLS = Calls(0, NO_PROGRAM, 1, np.zeros(0, np.int64))


NO_LOOPS = Loops(
    np.zeros(0, np.int64),
    np.zeros((0, 1)),
    np.zeros((0, 1, 1), np.int64),
    np.zeros((0, 1, 1)),
    np.zeros((0, 1)),
)


class Potential(NamedTuple):
    """The V of a step's weight, in up to three parts."""

    program: Program  # (position, previous position) -> V on a batch of images
    batch: int
    loops: Loops
    surface: Calls = NO_CALLS


class Guide(NamedTuple):
    """The function that gives the drift and the importance."""

    program: Program = NO_PROGRAM  # (position, image amplitudes) -> overlap, sum of squares, gradient
    batch: int = 1
    heights: Program = NO_PROGRAM  # position -> its values on a batch of images
    limits_drift: bool = True  # near its nodes, which may be misplaced
    tail_level: float = 0.0  # the sum of squares below which importance falls more slowly than the guide
    tail_power: float = 0.0  # and by how much
    negligible: float = 0.0  # an amplitude that it is no loss to drop where the guide is zero


class Mixed(NamedTuple):
    """The mixed estimator of the energy."""

    program: Program = NO_PROGRAM  # (position, image amplitudes) -> overlap with psi, and with H psi
    batch: int = 1
    sampled_images: int = 0  # how many are drawn for it; 0 to take them all
    potential: Program = NO_PROGRAM  # with the loops, any part of V that `program` leaves out
    loops: Loops = NO_LOOPS


class Rules(NamedTuple):
    """All that the kernel needs to take walkers through a leg."""

    step: Step
    group: GroupTables
    amplitudes: Amplitudes
    potential: Potential
    guide: Guide
    mixed: Mixed

    def programs(self) -> list[Program]:
        """Return the programs of the potential, the guide and the mixed estimator."""
        parts = (*self.potential, *self.potential.surface, *self.guide, *self.mixed)
        return [part for part in parts if isinstance(part, Program)]

    def changed(self, part: str, **values: object) -> "Rules":
        """Return the same rules with new values in one part."""
        return self._replace(**{part: getattr(self, part)._replace(**values)})

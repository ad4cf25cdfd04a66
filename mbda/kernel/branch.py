"""Branching by a comb: N evenly spaced teeth are laid over the walkers' cumulative importance.

Each tooth makes one child of the walker it lands on. The population stays at N, and since a walker's
expected number of children is proportional to its importance, nothing is capped or lost on average.
"""

import math

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, Lanes, inlined, where
from mbda.codegen.memory import gather, prefetch, rows
from mbda.kernel.layout import CHUNK, SMALL_CHUNK, Leg, Work
from mbda.kernel.rules import Rules
from mbda.kernel.walker import CUMULATIVE, IMPORTANCE

_TILE_BITS, _CHUNK_BITS, _SMALL_CHUNK_BITS = (size.bit_length() - 1 for size in (TILE, CHUNK, SMALL_CHUNK))


@inlined
def choose_parents(parents: Array, offsets: Array, leg: Leg, first_child: int, chosen: Array) -> None:
    """Fill `chosen` with the place in `parents.flat` of the parent of each child in a chunk.

    offsets[c] is the total importance before chunk c of the whole population.
    """
    flat, tile_size = parents.flat, parents.shape[2] * TILE
    density, tiles = leg.walkers / offsets[-1], parents.shape[1]
    size, chunk_bits = tiles * TILE, _CHUNK_BITS if tiles * TILE == CHUNK else _SMALL_CHUNK_BITS

    def place(parent: int) -> int:
        return ((parent >> _TILE_BITS) - leg.first_parent_chunk * tiles) * tile_size + (parent & (TILE - 1))

    def children_up_to(parent: int) -> int:
        before = offsets[np.uintp(parent >> chunk_bits)]
        cumulative = before + flat[np.uintp(place(parent) + CUMULATIVE * TILE)]
        return math.ceil(cumulative * density - leg.comb_offset) - first_child

    parent, high = leg.first_parent_chunk * size, (leg.first_parent_chunk + len(parents)) * size - 1
    while parent < high:
        middle = (parent + high) // 2
        parent, high = (parent, middle) if children_up_to(middle) > 0 else (middle + 1, high)

    # Mark where each family starts and fill in the siblings after: no branch to mispredict.
    for child in range(size):
        chosen[child] = 0
    child, wanted = 0, min(size, leg.walkers - first_child)
    while child < wanted:
        chosen[np.uintp(child)] = place(parent)
        child = children_up_to(parent)
        parent += 1
    latest = 0
    for child in range(size):
        latest = chosen[child] = max(latest, chosen[child])


@inlined
def inherit(parents: Array, chosen: Array, children: Array) -> None:
    """Copy the chosen parents into one tile."""
    source, target = rows(parents, 0), rows(children, 0)
    for row in range(len(children)):
        if row != CUMULATIVE:
            target[row] = gather(rows(source, row), chosen)


@inlined
def send_for(parents: Array, chosen: Array, children: Array) -> None:
    """Start to bring what `inherit` will need into the cache, while the present tile walks."""
    source, target = rows(parents, 0), rows(children, 0)
    for row in range(len(children)):
        for lane in range(0, TILE, 8):
            prefetch(rows(source, row), chosen[lane + 7])
            prefetch(rows(target, row), lane)


@inlined
def rescale(work: Work, rules: Rules, exists: Lanes) -> None:
    """Give each child an importance of 1. Lanes beyond the end of the population get no amplitude."""
    scale = where(exists, 1.0 / work.walker[IMPORTANCE], 0.0)
    for row in range(len(rules.amplitudes.shifts)):
        work.amplitude[row] *= scale
    work.walker[IMPORTANCE] = 1.0

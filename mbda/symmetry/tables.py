"""An image group as the kernel reads it. There are K coordinates and S images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.symmetry.chambers import Chamber

ROUNDING = 1e-10  # a rate this far below zero, relative to staying put, is counted as negative


class Chambers(NamedTuple):
    """Walls that share amplitudes out among the images. See `symmetry.chambers`."""

    places: Array  # (mirrors, 2) the coordinates that each normal has a part in
    normals: Array  # (mirrors, 2) those parts
    folds: Array  # mirrors, in the order in which they fold
    starts: Array  # of each chamber's elements, and the end of the last; empty if there are no such walls
    elements: Array  # (elements, 3) the parent within the chamber, the wall, and the wall as that turns it
    sources: Array  # (S, elements) twice the image g k, plus 1 for a minus sign
    lines: Array  # (any, 2) the first coordinate and the count of fermions on a line


class GroupTables(NamedTuple):
    """The images of a walker, its sectors, and the walls of its domain."""

    images: int  # S
    maps: Array  # (S, K) for each coordinate of an image, the one that it reads: from 1, and with a sign
    flips: Array  # the coordinates that each image reverses, as bits
    shifts: Array  # label ^ shifts[m] is the sector at distance m from the walker's label
    sector_bits: float  # log2 of the factor that the transforms between sectors and images bring
    walls: Array  # the coordinates with a wall that absorbs or reflects, as the sector has it
    side: Array  # (K,) +1 or -1: where the domain lies
    chambers: Chambers


def chamber_tables(
    size: int, summed: Sequence[Chamber], sources: Sequence[Array], lines: Sequence[Chamber]
) -> Chambers:
    """Lay out the chambers whose elements are `summed` one by one, and the `lines`, in `size` coordinates.

    `sources` holds an (S, elements) array for each of the former, after one with no elements.
    """
    mirrors: dict[tuple[float, ...], int] = {}

    def number(normal: Array) -> int:
        signs = np.sign(normal.round(6))  # free of the rounding in a product of reflections
        return mirrors.setdefault(tuple(signs * (2 / max(int(signs @ signs), 1)) ** 0.5), len(mirrors))

    folds, starts, elements = list[int](), [0], []
    for chamber in summed:
        walls = chamber.walls(size)
        folds += map(number, chamber.folds(size))
        elements += [(e.parent, number(walls[e.wall]), number(e.moved)) for e in chamber.elements(size)]
        starts.append(len(elements))
    normals = np.reshape(list(mirrors), (-1, size))
    places = np.argsort(-np.abs(normals), axis=1, kind="stable")[:, [0, min(1, size - 1)]]
    return Chambers(
        np.ascontiguousarray(places, dtype=np.int64),
        np.ascontiguousarray(np.take_along_axis(normals, places, axis=1)),
        np.array(folds, dtype=np.int64),
        np.array(starts, dtype=np.int64),
        np.array(elements, dtype=np.int64).reshape(-1, 3),
        np.hstack(sources).astype(np.int32),
        np.array([(line.places[0], len(line.places)) for line in lines], dtype=np.int64).reshape(-1, 2),
    )


NO_CHAMBERS = chamber_tables(1, [], [np.zeros((1, 0))], [])._replace(starts=np.zeros(0, np.int64))

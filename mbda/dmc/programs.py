"""Formulas on the images of a walker, as programs for the kernel."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import Bytecode, InterpretedGraph
from mbda.codegen.program import CompiledGraph
from mbda.codegen.sharing import OnImages
from mbda.formula.calculus import forward_gradient, gradient
from mbda.formula.graph import Expr, ordered
from mbda.kernel.layout import Chambers
from mbda.model.field import Field
from mbda.model.frame import previous
from mbda.symmetry.permutations import Permutations
from mbda.symmetry.sectors import Sectors
from mbda.wavefunction.overlap import amplitude_names, guide_outputs

# In nodes. Beyond these, compiling or listing a graph costs more than sharing between images saves.
LARGEST_COMPILED, LARGEST_INTERPRETED = 1500, 12_000


class Batched(NamedTuple):
    """A program that handles `size` images at a time."""

    graph: CompiledGraph | Bytecode
    size: int
    cost: int  # over all images


def is_permuted(sectors: Sectors) -> bool:
    """Whether there are images that no reflection gives."""
    return sectors.count > len(sectors.image_flips)


def batched(
    outputs: Callable[[Sequence[int]], list[Expr]], flips: Sequence[int], inputs: list[str], interpreted: bool
) -> Batched:
    size, graph = 1, outputs(flips[:1])
    largest = LARGEST_INTERPRETED if interpreted else LARGEST_COMPILED
    while size < len(flips) and 1.5 * len(ordered(graph)) < largest:
        size *= 2
        graph = outputs(flips[:size])
    program = InterpretedGraph(graph, inputs) if interpreted else CompiledGraph(graph, inputs)
    return Batched(program, size, program.cost * len(flips) // size)


@lru_cache(maxsize=8)  # every pilot asks for them again
def values_on_images(sectors: Sectors, expression: Expr) -> Batched:
    """(position, previous position) -> a value on each image."""
    frame = sectors.frame
    inputs = [*frame.names, *map(previous, frame.names)]
    if not is_permuted(sectors):
        flips = sectors.image_flips.tolist()
        return batched(lambda some: [frame.image(expression, g) for g in some], flips, inputs, False)
    maps = np.hstack([sectors.maps, sectors.maps + np.sign(sectors.maps) * frame.size])
    bytecode = OnImages([expression], inputs, maps, 2 * _owners(sectors)).each()
    return Batched(bytecode, sectors.count, bytecode.cost)


@lru_cache(maxsize=4)
def overlap_on_images(sectors: Sectors, guide: Expr, interpreted: bool) -> Batched:
    """`Rules.guide`."""
    frame, flips = sectors.frame, sectors.image_flips.tolist()
    if is_permuted(sectors):
        # Images share more of a gradient that is taken forwards, but one of a large determinant is longer.
        both = ([guide, *slopes(guide, frame.names)] for slopes in (forward_gradient, gradient))
        ways = (OnImages(outputs, frame.names, sectors.maps, _owners(sectors)) for outputs in both)
        bytecode = min(ways, key=lambda way: way.size).overlap()
        return Batched(bytecode, sectors.count, bytecode.cost)
    inputs = [*frame.names, *amplitude_names(len(flips))]
    return batched(lambda some: guide_outputs(Field(frame, guide, {}), some), flips, inputs, interpreted)


@lru_cache(maxsize=4)
def heights_on_images(sectors: Sectors, function: Expr, size: int) -> Bytecode:
    """`Rules.heights`, for `size` images at a time."""
    frame = sectors.frame
    if is_permuted(sectors):
        return OnImages([function], frame.names, sectors.maps, _owners(sectors)).each()
    return InterpretedGraph(
        [frame.image(function, g) for g in sectors.image_flips[:size].tolist()], frame.names
    )


def _owners(sectors: Sectors) -> list[tuple[int, int]]:
    """For each coordinate, its particle and that one's group."""
    frame = sectors.frame
    return [
        (first + i, first)
        for first, group in frame.groups
        for i in range(group.count)
        for _ in range(frame.dimensions)
    ]


@lru_cache(maxsize=4)
def chamber_tables(sectors: Sectors, label: int) -> Chambers:
    size, mirrors = sectors.frame.size, dict[tuple[float, ...], int]()
    summed, lines = (sectors.summed, sectors.lines) if isinstance(sectors, Permutations) else ([], [])

    def number(normal: Array) -> int:
        signs = np.sign(normal.round(6))  # free of the rounding in a product of reflections
        return mirrors.setdefault(tuple(signs * (2 / max(int(signs @ signs), 1)) ** 0.5), len(mirrors))

    folds, starts, elements, sources = list[int](), [0], [], [np.zeros((sectors.count, 0))]
    for chamber in summed:
        assert isinstance(sectors, Permutations)
        walls = chamber.walls(size)
        folds += map(number, chamber.folds(size))
        elements += [(e.parent, number(walls[e.wall]), number(e.moved)) for e in chamber.elements(size)]
        images, signs = sectors.sources(chamber, label)
        sources.append(2 * images + (signs < 0))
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

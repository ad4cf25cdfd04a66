"""Formulas on the images of a walker, as programs for the kernel.

Reflections are written out in one graph, a batch of them at a time. Permutations are too many for that, and
become bytecode in which equal values are worked out once (`codegen.sharing`).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import Bytecode, InterpretedGraph
from mbda.codegen.program import CompiledGraph, Program, evaluate_program
from mbda.codegen.sharing import OnImages
from mbda.formula.calculus import forward_gradient, gradient
from mbda.formula.graph import Expr, ordered, symbol, total
from mbda.model.field import Field
from mbda.model.frame import Frame, previous
from mbda.symmetry.image_group import ImageGroup

# In nodes. Beyond these, translating a graph costs more than sharing between images saves.
LARGEST_COMPILED, LARGEST_INTERPRETED = 1500, 12_000
MOST_COMPILED_IMAGES = 32  # of a potential. Among more, bytecode shares enough to be as fast, with no wait.


class Batched(NamedTuple):
    """A program that handles `size` images at a time."""

    graph: CompiledGraph | Bytecode
    size: int
    cost: int  # over all images


def amplitude_names(count: int) -> list[str]:
    """Return the names of the symbols for a walker's amplitudes on a batch of images."""
    return [f"amplitude {image}" for image in range(count)]


def overlap_terms(frame: Frame, psi: Expr, flips: Sequence[int]) -> list[Expr]:
    """Return a walker's amplitude times `psi`, on each of some reflections."""
    names = amplitude_names(len(flips))
    return [symbol(name) * frame.image(psi, g) for name, g in zip(names, flips, strict=True)]


def batched(
    outputs: Callable[[Sequence[int]], list[Expr]], flips: Sequence[int], inputs: list[str], interpreted: bool
) -> Batched:
    """Build the program for `outputs` on as many of the reflections `flips` at a time as is worth while."""
    size, graph = 1, outputs(flips[:1])
    largest = LARGEST_INTERPRETED if interpreted else LARGEST_COMPILED
    while size < len(flips) and 1.5 * len(ordered(graph)) < largest:
        size *= 2
        graph = outputs(flips[:size])
    program = InterpretedGraph(graph, inputs) if interpreted else CompiledGraph(graph, inputs)
    return Batched(program, size, program.cost * len(flips) // size)


def potential_on_images(group: ImageGroup, potential: Field) -> tuple[Field, Batched]:
    """Return the potential with the loops that the kernel is to run, and the program for the rest of it."""
    potential = potential.written_out() if group.largest_batch < group.count else potential
    return potential, values_on_images(group, potential.expression)


class Heights:
    """A function on every image of a walker."""

    def __init__(self, group: ImageGroup, function: Field, batch: int) -> None:
        self._group, self._function, self._batch = group, function, batch

    @cached_property
    def program(self) -> Program:
        """The program from a position to the function on a batch of images."""
        function = self._function
        return _heights_on_images(self._group, function.expression, self._batch).bind(function.values)

    def __call__(self, positions: Array) -> Array:
        """Return the (S, n) values at (K, n) positions."""
        if self._group.largest_batch < self._group.count:
            return evaluate_program(self.program, positions, self._group.count)
        return self._function(self._group.images_of(positions))


@lru_cache(maxsize=8)  # every pilot asks for them again
def values_on_images(group: ImageGroup, expression: Expr) -> Batched:
    """Build the program from the present and previous positions to a value on each image."""
    frame = group.frame
    inputs = [*frame.names, *map(previous, frame.names)]
    if group.largest_batch == group.count:
        flips, interpreted = group.image_flips.tolist(), group.count > MOST_COMPILED_IMAGES
        return batched(lambda some: [frame.image(expression, g) for g in some], flips, inputs, interpreted)
    maps = np.hstack([group.maps, group.maps + np.sign(group.maps) * frame.size])
    bytecode = OnImages([expression], inputs, maps, 2 * _owners(group)).each()
    return Batched(bytecode, group.count, bytecode.cost)


@lru_cache(maxsize=4)
def overlap_on_images(group: ImageGroup, guide: Expr, interpreted: bool) -> Batched:
    """Build the program for the overlap with `guide`, its sum of squares, and the overlap's gradient.

    Its inputs are the position and the amplitudes on the images.
    """
    frame, flips = group.frame, group.image_flips.tolist()
    if group.largest_batch < group.count:
        # Images share more of a gradient that is taken forwards, but one of a large determinant is longer.
        both = ([guide, *slopes(guide, frame.names)] for slopes in (forward_gradient, gradient))
        ways = (OnImages(outputs, frame.names, group.maps, _owners(group)) for outputs in both)
        bytecode = min(ways, key=lambda way: way.size).overlap()
        return Batched(bytecode, group.count, bytecode.cost)
    inputs = [*frame.names, *amplitude_names(len(flips))]
    return batched(lambda some: _guide_outputs(frame, guide, some), flips, inputs, interpreted)


@lru_cache(maxsize=4)
def _heights_on_images(group: ImageGroup, function: Expr, size: int) -> Bytecode:
    """Build the program from a position to the function on `size` images."""
    frame = group.frame
    if group.largest_batch < group.count:
        return OnImages([function], frame.names, group.maps, _owners(group)).each()
    return InterpretedGraph(
        [frame.image(function, g) for g in group.image_flips[:size].tolist()], frame.names
    )


def _guide_outputs(frame: Frame, guide: Expr, flips: Sequence[int]) -> list[Expr]:
    overlap = total(overlap_terms(frame, guide, flips))
    return [overlap, total(frame.image(guide, g) ** 2 for g in flips), *gradient(overlap, frame.names)]


def _owners(group: ImageGroup) -> list[tuple[int, int]]:
    """Return, for each coordinate, its particle and the first particle of that one's group."""
    frame = group.frame
    return [
        (first + i, first)
        for first, kind in frame.groups
        for i in range(kind.count)
        for _ in range(frame.dimensions)
    ]

"""Handing geometries to a batched surface, which Python evaluates while the walkers wait."""

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, inlined
from mbda.codegen.memory import rows
from mbda.codegen.program import run
from mbda.kernel.images import move_to_image
from mbda.kernel.layout import Scratch, Work
from mbda.kernel.queue import end_turn, take_turn
from mbda.kernel.rules import Rules


@inlined
def hand_over(work: Work, rules: Rules, values: Array, geometries: Array) -> None:
    """Put a tile's positions on every image into the (S, lanes, K) `geometries`, in the user's frame."""
    size, source, target = np.uintp(len(rules.step.spread)), values.flat, geometries.flat
    for image in range(rules.group.images):
        move_to_image(work.position, work.inputs, rules, image)
        run(rules.potential.surface.positions, work.inputs, rows(values, 0), work.scratch)
        for k in range(size):  # unsigned, so that no index is tested for counting from the end
            for lane in range(TILE):
                target[np.uintp(image * TILE + lane) * size + k] = source[k * np.uintp(TILE) + np.uintp(lane)]


@inlined
def ask(rules: Rules, scratch: Scratch, tiles: int) -> None:
    """Have the first `tiles` of `scratch.geometries` turned into `scratch.supplied`."""
    scratch.request[0] = tiles
    take_turn(rules.potential.surface.turn)
    run(
        (rules.potential.surface.address, scratch.request, 0),
        rows(scratch.geometries, 0),
        rows(scratch.supplied, 0),
        rows(scratch.values, 0),
    )
    end_turn(rules.potential.surface.turn)

"""Drawing the few images of a walker on which the richest functions are evaluated."""

import math

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, convert, inlined, lane_sum, outlined, sqrt, where
from mbda.codegen.memory import rows
from mbda.kernel.matrix.factors import between_sides, clear, take_rows
from mbda.kernel.matrix.guide import add_guide
from mbda.kernel.matrix.layout import GUIDE, SQUARES, Leg, Rules, Walkers, Work

FLOOR = 0.1  # of the guide's mean square, that is added to it. Residuals do not vanish on its nodes.


@outlined
def draw_images(rules: Rules, work: Work, leg: Leg, walkers: Walkers, tile: int) -> None:
    for walker in range(tile * TILE, min((tile + 1) * TILE, len(walkers.amplitudes))):
        take_rows(rules, work, walker % TILE)
        comb(rules, work, leg, walkers, walker)


@inlined
def comb(rules: Rules, work: Work, leg: Leg, walkers: Walkers, walker: int) -> None:
    """Draw by a comb, with odds that each vector's amplitudes times the guide have a share in."""
    amplitudes, chances, count = walkers.amplitudes[walker], walkers.chances[walker], rules.rows.images
    heights_and_totals(rules, work, leg, amplitudes, walkers.states[walker // TILE], walker % TILE)
    scales = work.totals
    for k in range(len(leg.shares)):
        scales[k] = len(chances) * leg.shares[k] / scales[k] if scales[k] > 0 else 0.0

    images, drawn, passed = walkers.images[walker], 0, -leg.uniforms[walker]
    for slab in range(len(amplitudes)):
        own, odds = rows(amplitudes[slab], 0), rows(work.heights[slab], 0)
        for row in range(count):
            sizes = odds[row] * scales[0]
            for vector in range(len(leg.shares) - 1):
                sizes += abs(own[vector * count + row]) * scales[1 + vector]
            odds[row] *= sizes
            whole = lane_sum(odds[row])
            if passed + whole <= drawn:
                passed += whole
                continue
            for lane in range(TILE):
                passed += work.heights[slab, row, lane]
                for tooth in range(drawn, min(math.ceil(passed), len(chances))):
                    images[tooth, 0], images[tooth, 1] = row, slab * TILE + lane
                    chances[tooth], drawn = work.heights[slab, row, lane], tooth + 1


@inlined
def heights_and_totals(
    rules: Rules, work: Work, leg: Leg, amplitudes: Array, state: Array, lane: int
) -> None:
    """Put the guide's size on each image into `work.heights`, and its sums with each vector into `totals`."""
    count = rules.rows.images
    floor = FLOOR * state[SQUARES, lane] / (count * rules.columns.images)
    for k in range(len(leg.shares)):
        work.totals[k] = 0.0
    for slab in range(len(amplitudes)):
        heights = rows(work.heights[slab], 0)
        clear(heights, count)
        between_sides(rules, work, GUIDE, slab, lane)
        for term in range(len(rules.minors.functions)):
            add_guide(rules, work, term, slab, lane, heights, True)
        is_column = (
            rows(work.across[GUIDE], slab * TILE)[lane] > 0.0
        )  # rather than what fills up the last slab
        for row in range(count):
            heights[row] = where(is_column, sqrt(heights[row] + floor), convert(0.0, np.float32))
        for k in range(len(leg.shares)):
            own, total = rows(amplitudes[slab], (k - 1) * count) if k else heights, convert(0.0, np.float32)
            for row in range(count if leg.shares[k] else 0):
                total += abs(own[row]) * heights[row]
            work.totals[k] += lane_sum(total)

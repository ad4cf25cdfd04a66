"""The kernel: branch, walk a leg and measure, one tile of walkers at a time while it is in cache.

It is compiled once and serves every system, whose formulas it calls as `Program`s.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, TILE, Lanes, convert, inlined, lane_numbers, lane_sum, pasted, where
from mbda.codegen.memory import Rows, rows
from mbda.codegen.program import aligned_zeros, run
from mbda.kernel.branch import choose_parents, inherit, rescale, send_for
from mbda.kernel.guide import importance_of, mixed_estimator
from mbda.kernel.images import label_of, unfold
from mbda.kernel.layout import (
    ACCUMULATORS,
    CHUNK,
    CUMULATIVE,
    IMPORTANCE,
    POSITION,
    TILES,
    VECTOR,
    Accumulator,
    Job,
    Rules,
    Scratch,
    Stretch,
    Work,
)
from mbda.kernel.queue import claim, finish, post, posted_job
from mbda.kernel.random import STEPS_PER_DRAW
from mbda.kernel.step import potential_time, walk, weight
from mbda.kernel.stretch import close_leg, next_leg
from mbda.kernel.surface import ask, hand_over


def advance(queue: Array, seat: int, job: Job, stretch: Stretch, scratch: Scratch) -> int:
    """From seat 0, post `job` and see it done for each leg of a `stretch`. Others work on what is posted.

    Return how many legs of the stretch were sound. The walkers are left as the last of those made them.
    """
    for done in range(max(1, len(stretch.sums))):
        if seat == 0:
            post(queue, job, -((job.start - job.stop) // job.rules.surface.chunks))
        ticket = claim(queue, seat)
        while ticket:
            posted = posted_job(queue, job)
            size = posted.rules.surface.chunks
            stop = posted.stop - (ticket - 1) * size
            make_batch(posted, max(stop - size, posted.start), stop, scratch)
            finish(queue)
            ticket = claim(queue, seat)
        if not (len(stretch.sums) and close_leg(job, stretch.sums[done])):
            return done
        job = next_leg(job, stretch.comb_offsets[(done + 1) % len(stretch.sums)])
    return len(stretch.sums)


@pasted
def make_batch(job: Job, start: int, stop: int, scratch: Scratch) -> None:
    """One chunk walks its whole leg at once. For a batched surface, many take it a step at a time."""
    rules, asking = job.rules, job.rules.surface.address != 0
    for due in range(0 if asking else rules.steps + 1, rules.steps + 2):  # the step to pause before
        steps = range(max(due - 1, 0) if asking else 0, due)
        wanted = asking and (
            due == rules.steps or (due < rules.steps and potential_time(rules, job.leg, due) > 0)
        )
        for chunk in range(start, stop):
            make_chunk(job, chunk, scratch, steps, (chunk - start) * TILES, wanted)
        if wanted:
            ask(rules, scratch, (stop - start) * TILES)


@pasted
def make_chunk(job: Job, chunk: int, scratch: Scratch, steps: range, first_slot: int, wanted: bool) -> None:
    """Its tiles keep what must outlast these `steps` from `first_slot` on. Geometries may be `wanted`."""
    rules, leg = job.rules, job.leg
    first = (leg.first_child_chunk + chunk) * CHUNK
    opening, closing = len(steps) != 1, steps.stop > rules.steps  # a leg opens with no steps, or with all
    if opening:
        choose_parents(job.parents, job.offsets, leg, first, scratch.chosen)
    accumulator = rows(scratch.values, 0)
    for row in range(job.accumulators.shape[1]):
        accumulator[row] = 0.0

    cumulative = 0.0
    for tile in range(TILES):
        state, slot = job.children[chunk, tile], first_slot + tile if rules.surface.address else 0
        work, noise = workspace(state, scratch, rules, slot), rows(scratch.noise[slot], 0)
        walkers = lane_numbers() + (first + tile * TILE)
        if opening:
            inherit(job.parents, scratch.chosen[tile * TILE :], state)
            rescale(work, rules, walkers < leg.walkers)
            if tile + 1 < TILES:
                send_for(job.parents, scratch.chosen[(tile + 1) * TILE :], job.children[chunk, tile + 1])
        if first + tile * TILE < leg.walkers:
            walk(work, noise, rules, leg, walkers, steps)
        if wanted:
            hand_over(work, rules, scratch.positions, scratch.geometries[slot])
        if closing:
            measure(work, rules, rows(noise, STEPS_PER_DRAW * len(rules.spread)))
            for lane in range(TILE):
                cumulative += state[IMPORTANCE, lane]
                state[CUMULATIVE, lane] = cumulative

    for row in range(job.accumulators.shape[1]):
        job.accumulators[chunk, row] = lane_sum(accumulator[row]) + (
            0.0 if opening else job.accumulators[chunk, row]
        )


@inlined
def measure(work: Work, rules: Rules, uniforms: Rows) -> None:
    """Tally the walker at the end of a leg, and set the importance on which it will branch."""
    magnitude = convert(0.0, np.float64)
    for row in range(rules.own_rows):
        magnitude += abs(work.amplitude[row])
    # Tags count too: a switching walker may be absorbed in its own sector while its tag lives on in another.
    forward_walking = convert(0.0, np.float64)
    for row in range(rules.own_rows, len(rules.row_shifts)):
        forward_walking += abs(work.amplitude[row]) * (1 / len(rules.shifts))
    importance, signed = (magnitude + forward_walking) * work.walker[IMPORTANCE], weight(work, rules)
    if rules.guide.address:
        unfold(work, rules)
        importance = importance_of(work, rules, forward_walking * (len(rules.shifts) / rules.images))
        mixed_estimator(work, rules, convert(uniforms[0], np.float64))
    if rules.reads:
        signed = work.sums[0] if rules.guide.address else read(work, rules)
        magnitude = abs(signed)
    work.walker[IMPORTANCE] = importance
    work.accumulator[Accumulator.AMPLITUDE] += signed
    work.accumulator[Accumulator.MAGNITUDE] += magnitude
    work.accumulator[Accumulator.IMPORTANCE_SQUARED] += importance * importance
    accumulate_sectors(work, rules, signed)


@inlined
def read(work: Work, rules: Rules) -> Lanes:
    run(rules.heights, work.position, work.factors, work.scratch)
    total = convert(0.0, np.float64)
    for image in range(rules.images):
        total += work.amplitude[image] * work.factors[image]
    return total


@inlined
def accumulate_sectors(work: Work, rules: Rules, signed: Lanes) -> None:
    if rules.permuting:
        work.accumulator[ACCUMULATORS] += signed
    elif rules.own_rows == len(rules.sectors):
        for row in range(rules.own_rows):
            work.accumulator[ACCUMULATORS + row] += work.amplitude[row]
    else:
        for index in range(len(rules.sectors)):
            row = index % rules.own_rows
            present = label_of(work) ^ rules.row_shifts[row] == rules.sectors[index]
            work.accumulator[ACCUMULATORS + index] += where(present, work.amplitude[row], 0.0)


@inlined
def workspace(state: Array, scratch: Scratch, rules: Rules, slot: int) -> Work:
    coordinates, images, values = len(rules.spread), rules.images, scratch.values
    previous = rows(values, ACCUMULATORS + len(rules.sectors))
    anchor = rows(previous, coordinates)
    inputs = rows(anchor, coordinates)
    vector = rows(inputs, 2 * coordinates + images)
    outputs = rows(vector, VECTOR)
    sums = rows(outputs, coordinates + 2)
    factors = rows(sums, coordinates + 2)
    return Work(
        rows(state, 0),
        rows(state, POSITION),
        rows(state, POSITION + coordinates),
        previous,
        anchor,
        rows(scratch.mirrored, 0),
        inputs,
        vector,
        outputs,
        sums,
        factors,
        rows(factors, images),
        rows(scratch.supplied[slot], 0),
        rows(values, 0),
        rows(factors, 2 * images),
        scratch.likely,
    )


def new_scratch(rules: Rules) -> Scratch:
    """Room for `workspace` and for the random numbers of one thread."""
    coordinates, images = len(rules.spread), rules.images
    count = ACCUMULATORS + len(rules.sectors) + 6 * coordinates + 3 * images + 4 + VECTOR
    programs = (
        rules.potential,
        rules.guide,
        rules.heights,
        rules.local_energy,
        rules.exact,
        rules.surface.positions,
    )
    elements, on_a_line = len(rules.chambers.elements), int(rules.chambers.lines[:, 1].max(initial=0))
    count += max(3 * elements, on_a_line**2, *(program.scratch_rows for program in programs))
    tiles = rules.surface.chunks * TILES if rules.surface.address else 1
    return Scratch(
        aligned_zeros((count, TILE)),
        aligned_zeros((tiles, 4 * coordinates + 4, TILE), np.float32),
        aligned_zeros((2 * coordinates, TILE), np.float32),
        np.zeros(CHUNK, np.int64),
        np.zeros(elements, np.int64),
        aligned_zeros((coordinates, TILE)),
        aligned_zeros((tiles * bool(rules.surface.address), images, TILE, coordinates)),
        aligned_zeros((tiles, images, TILE)),
        np.zeros(1),
    )


def compiled_kernel(*example: Any) -> Any:
    """`advance` in machine code, for arguments of the same types as `example`."""
    return _compile(tuple(map(numba.typeof, example)))


@cache
def _compile(signature: tuple[Any, ...]) -> Any:
    return cached("kernel", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(advance))

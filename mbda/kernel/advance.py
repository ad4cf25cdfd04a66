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
from mbda.kernel.accumulators import ACCUMULATORS, AMPLITUDE, IMPORTANCE_SQUARED, MAGNITUDE
from mbda.kernel.branch import choose_parents, inherit, rescale, send_for
from mbda.kernel.guide import importance_of, mixed_estimator
from mbda.kernel.images import label_of, unfold
from mbda.kernel.layout import CHUNK, VECTOR, Job, Scratch, Stretch, Work
from mbda.kernel.queue import claim, finish, post, posted_job
from mbda.kernel.random import STEPS_PER_DRAW
from mbda.kernel.rules import Rules
from mbda.kernel.step import potential_time, walk, weight
from mbda.kernel.stretch import close_leg, next_leg
from mbda.kernel.surface import ask, hand_over
from mbda.kernel.walker import CUMULATIVE, IMPORTANCE, POSITION


def advance(queue: Array, seat: int, job: Job, stretch: Stretch, scratch: Scratch) -> int:
    """From seat 0, post `job` and see it done for each leg of a `stretch`. Others work on what is posted.

    Return how many legs of the stretch were sound. The walkers are left as the last of those made them.
    """
    for done in range(max(1, len(stretch.sums))):
        if seat == 0:
            post(queue, job, -((job.start - job.stop) // job.rules.potential.surface.chunks))
        ticket = claim(queue, seat)
        while ticket:
            posted = posted_job(queue, job)
            size = posted.rules.potential.surface.chunks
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
    """Make chunks `start` to `stop`: a whole leg at once or, for a batched surface, a step at a time."""
    rules, asking = job.rules, job.rules.potential.surface.address != 0
    tiles = job.children.shape[1]
    # `due` is the step to pause before.
    for due in range(0 if asking else rules.step.per_leg + 1, rules.step.per_leg + 2):
        steps = range(max(due - 1, 0) if asking else 0, due)
        wanted = asking and (
            due == rules.step.per_leg
            or (due < rules.step.per_leg and potential_time(rules, job.leg, due) > 0)
        )
        for chunk in range(start, stop):
            make_chunk(job, chunk, scratch, steps, (chunk - start) * tiles, wanted)
        if wanted:
            ask(rules, scratch, (stop - start) * tiles)


@pasted
def make_chunk(job: Job, chunk: int, scratch: Scratch, steps: range, first_slot: int, wanted: bool) -> None:
    """Take one chunk through `steps`, and hand over its geometries if they are `wanted`.

    Its tiles keep what must outlast these steps in the slots from `first_slot` on.
    """
    rules, leg, tiles = job.rules, job.leg, job.children.shape[1]
    first = (leg.first_child_chunk + chunk) * tiles * TILE
    # A leg opens with no steps, or with all.
    opening, closing = len(steps) != 1, steps.stop > rules.step.per_leg
    if opening:
        choose_parents(job.parents, job.offsets, leg, first, scratch.chosen)
    accumulators = rows(scratch.values, 0)
    for row in range(job.accumulators.shape[1]):
        accumulators[row] = 0.0

    cumulative = 0.0
    for tile in range(tiles):
        state, slot = job.children[chunk, tile], first_slot + tile if rules.potential.surface.address else 0
        work, noise = workspace(state, scratch, rules, slot), rows(scratch.noise[slot], 0)
        walkers = lane_numbers() + (first + tile * TILE)
        if opening:
            inherit(job.parents, scratch.chosen[tile * TILE :], state)
            rescale(work, rules, walkers < leg.walkers)
            if tile + 1 < tiles:
                send_for(job.parents, scratch.chosen[(tile + 1) * TILE :], job.children[chunk, tile + 1])
        if first + tile * TILE < leg.walkers:
            walk(work, noise, rules, leg, walkers, steps)
        if wanted:
            hand_over(work, rules, scratch.positions, scratch.geometries[slot])
        if closing:
            measure(work, rules, rows(noise, STEPS_PER_DRAW * len(rules.step.spread)))
            for lane in range(TILE):
                cumulative += state[IMPORTANCE, lane]
                state[CUMULATIVE, lane] = cumulative

    for row in range(job.accumulators.shape[1]):
        job.accumulators[chunk, row] = lane_sum(accumulators[row]) + (
            0.0 if opening else job.accumulators[chunk, row]
        )


@inlined
def measure(work: Work, rules: Rules, uniforms: Rows) -> None:
    """Accumulate the walker's sums at the end of a leg, and set the importance on which it will branch."""
    magnitude = convert(0.0, np.float64)
    for row in range(rules.amplitudes.own):
        magnitude += abs(work.amplitude[row])
    # A switching walker may be absorbed in its own sector while its descendant weight lives on in another.
    descendant = convert(0.0, np.float64)
    for row in range(rules.amplitudes.own, 0 if rules.amplitudes.functions else len(rules.amplitudes.shifts)):
        descendant += abs(work.amplitude[row]) * (1 / len(rules.group.shifts))
    importance, signed = (magnitude + descendant) * work.walker[IMPORTANCE], weight(work, rules)
    if rules.guide.program.address:
        unfold(work, rules)
        importance = importance_of(work, rules, descendant * (len(rules.group.shifts) / rules.group.images))
    if rules.mixed.program.address:
        mixed_estimator(work, rules, convert(uniforms[0], np.float64))
    if rules.amplitudes.reads:
        signed = work.sums[0] if rules.guide.program.address else read(work, rules)
        magnitude = abs(signed)
    work.walker[IMPORTANCE] = importance
    work.accumulators[AMPLITUDE] += signed
    work.accumulators[MAGNITUDE] += magnitude
    work.accumulators[IMPORTANCE_SQUARED] += importance * importance
    accumulate_sectors(work, rules, signed)


@inlined
def read(work: Work, rules: Rules) -> Lanes:
    """Return the sum over images of the walker's amplitude times the guide's `heights`."""
    run(rules.guide.heights, work.position, work.factors, work.scratch)
    total = convert(0.0, np.float64)
    for image in range(rules.group.images):
        total += work.amplitude[image] * work.factors[image]
    return total


@inlined
def accumulate_sectors(work: Work, rules: Rules, signed: Lanes) -> None:
    """Add the walker's amplitude to the accumulator of each sector that it has a part in."""
    if len(rules.amplitudes.sectors) == 1:
        work.accumulators[ACCUMULATORS] += signed
    elif rules.amplitudes.own == len(rules.amplitudes.sectors):
        for row in range(rules.amplitudes.own):
            work.accumulators[ACCUMULATORS + row] += work.amplitude[row]
    else:
        for index in range(len(rules.amplitudes.sectors)):
            row = index % rules.amplitudes.own
            present = label_of(work) ^ rules.amplitudes.shifts[row] == rules.amplitudes.sectors[index]
            work.accumulators[ACCUMULATORS + index] += where(present, work.amplitude[row], 0.0)


@inlined
def workspace(state: Array, scratch: Scratch, rules: Rules, slot: int) -> Work:
    """Lay out a thread's scratch rows for the tile whose (rows, lanes) walkers are `state`."""
    coordinates, images, values = len(rules.step.spread), rules.group.images, scratch.values
    previous = rows(values, ACCUMULATORS + len(rules.amplitudes.sectors))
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
    """Allocate one thread's room for `workspace` and for the random numbers."""
    coordinates, images = len(rules.step.spread), rules.group.images
    count = ACCUMULATORS + len(rules.amplitudes.sectors) + 6 * coordinates + 3 * images + 4 + VECTOR
    elements, on_a_line = (
        len(rules.group.chambers.elements),
        int(rules.group.chambers.lines[:, 1].max(initial=0)),
    )
    count += max(3 * elements, on_a_line**2, *(program.scratch_rows for program in rules.programs()))
    tiles = rules.potential.surface.chunks * CHUNK // TILE if rules.potential.surface.address else 1
    return Scratch(
        aligned_zeros((count, TILE)),
        aligned_zeros((tiles, 4 * coordinates + 4, TILE), np.float32),
        aligned_zeros((2 * coordinates, TILE), np.float32),
        np.zeros(CHUNK, np.int64),
        np.zeros(elements, np.int64),
        aligned_zeros((coordinates, TILE)),
        aligned_zeros((tiles * bool(rules.potential.surface.address), images, TILE, coordinates)),
        aligned_zeros((tiles, images, TILE)),
        np.zeros(1),
    )


def compiled_kernel(*example: Any) -> Any:
    """Return `advance` in machine code, for arguments of the same types as `example`."""
    return _compile(tuple(map(numba.typeof, example)))


@cache
def _compile(signature: tuple[Any, ...]) -> Any:
    return cached("kernel", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(advance))

"""The step of `kernel.step` for a matrix of amplitudes: diffuse, exchange, weigh, and steer.

Each potential step is taken whole, so the amplitudes are always half of one ahead of those that sample psi.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, TILE, convert, inlined, lane_sum, outlined, where
from mbda.codegen.maths import inverse_length, log
from mbda.codegen.memory import Rows, rows
from mbda.kernel.matrix.draw import draw_images
from mbda.kernel.matrix.exchange import exchange_columns, exchanged, fold, list_elements, log_permanent
from mbda.kernel.matrix.factors import between_sides, clear, tabulate, take_rows, widened
from mbda.kernel.matrix.guide import add_guide, add_overlap, guide_on_sides, steer
from mbda.kernel.matrix.layout import (
    COARSE,
    DENSITY,
    FINE,
    GUIDE,
    LOG_WEIGHT,
    NORM,
    OVERLAP,
    POSITION,
    SQUARES,
    Leg,
    Rules,
    Walkers,
    Work,
)


def advance(rules: Rules, work: Work, leg: Leg, walkers: Walkers) -> None:
    """Take a population through a leg, or draw images for it, a tile of walkers at a time."""
    begins = len(leg.normals) == 0
    for tile in range(len(walkers.states)):
        state = rows(walkers.states[tile], 0)
        for step in range(len(leg.normals) + begins):
            if not begins:
                diffuse(rules, work, state, rows(leg.normals[step, tile], 0))
            place_sites(rules, work, state)
            guide_on_sides(rules, work, state)
            if walkers.chances.shape[1]:
                draw_images(rules, work, leg, walkers, tile)
                continue

            is_due = begins or (leg.done + step + 1) % rules.stride == 0
            walks = 1 + (is_due and leg.vectors[COARSE + 1] > leg.vectors[COARSE])
            for walk in range(walks):
                time = rules.time_step * rules.stride**walk
                boltzmann_factors(rules, work, state, walk, time / 2 if begins else time)
            step_amplitudes(rules, work, leg, walkers, tile, walks)
            steer(rules, work, state)


@outlined
def step_amplitudes(rules: Rules, work: Work, leg: Leg, walkers: Walkers, tile: int, walks: int) -> None:
    """Exchange each walker's amplitudes, weigh those of so many `walks`, and read them through the guide."""
    begins, state = len(leg.normals) == 0, walkers.states[tile]
    rows(state, 0)[OVERLAP] = rows(state, 0)[SQUARES] = 0.0
    clear(rows(work.marginals[1], 0), rules.terms.between)
    for lane in range(min(TILE, len(walkers.amplitudes) - tile * TILE)):
        amplitudes = walkers.amplitudes[tile * TILE + lane]
        take_rows(rules, work, lane)
        if not begins:
            list_elements(rules, work, leg, state, lane)
            exchange_columns(rules, work, amplitudes, leg.vectors[COARSE + 1])
        for slab in range(len(amplitudes)):  # which stays in the cache for all the rest
            if begins:
                state[DENSITY, lane] += fill(rules, work, leg, amplitudes[slab], slab, lane)
            for walk in range(COARSE + 1):
                squares = step_slab(rules, work, leg, amplitudes[slab], walk, walk < walks, slab, lane)
                state[NORM + walk, lane] += squares
            add_overlap(rules, work, rows(amplitudes[slab], 0), slab, state, lane)


@inlined
def step_slab(
    rules: Rules, work: Work, leg: Leg, amplitudes: Array, walk: int, is_due: bool, slab: int, lane: int
) -> float:
    """Exchange the rows of one walk, and weigh them if that is due. Return the functions' sum of squares."""
    count, squares = rules.rows.images, 0.0
    if is_due:
        between_sides(rules, work, walk, slab, lane)
    for vector in range(leg.vectors[walk], leg.vectors[walk + 1]):
        own = rows(amplitudes, vector * count)
        result = exchanged(own, rows(work.spares[0], 0), rules.rows, work) if len(leg.normals) else own
        if is_due:
            part = weigh(rules, work, result, own, walk, slab, lane)
            squares += part if vector - leg.vectors[walk] <= rules.minors.functions[-1] else 0.0
        else:
            for row in range(count):
                own[row] = result[row]
    return squares


@inlined
def diffuse(rules: Rules, work: Work, state: Rows, normals: Rows) -> None:
    """Drift, take a Gaussian step, and fold it.

    The walker might have come by any of the steps that fold to this one. It is weighed by the free Gaussian
    of the direct step, over the sum of the drifted ones for them all.
    """
    size, previous = len(rules.spread), rows(work.previous, 0)
    position, aim = rows(state, POSITION), rows(state, POSITION + size)
    centre(rules, aim)
    for k in range(size):
        previous[k] = position[k]
        aim[k] += position[k]
        position[k] = aim[k] + widened(normals[k]) * rules.spread[k]
    log_ratio = convert(0.0, np.float64)
    for side in (rules.rows, rules.columns):
        for chamber in range(len(side.chambers)):
            first, count = side.chambers[chamber, 0], side.chambers[chamber, 1]
            fold(position, first, count, rules)
            log_ratio -= log_permanent(aim, position, first, count, rules, rows(work.scratch, 0))
    for k in range(size):
        length = (position[k] - previous[k]) * (1 / rules.spread[k])
        log_ratio -= 0.5 * length * length
    for walk in (FINE, COARSE):
        state[LOG_WEIGHT + walk] += log_ratio
    centre(rules, position)  # a shift along an axis changes no exchange


@inlined
def centre(rules: Rules, vector: Rows) -> None:
    """Take out the part that moves a free centre of mass."""
    size, d = len(rules.spread), rules.terms.sites.shape[1]
    for axis in range(d):
        mean = convert(0.0, np.float64)
        for k in range(axis, size, d):
            mean += vector[k] * rules.centring[k]
        for k in range(axis, size, d):
            vector[k] -= mean


@inlined
def place_sites(rules: Rules, work: Work, state: Rows) -> None:
    sites, places = rules.terms.sites, rows(work.places, 0)
    for site in range(len(sites)):
        for axis in range(sites.shape[1]):
            k = sites[site, axis]
            places[site * sites.shape[1] + axis] = state[POSITION + abs(k) - 1] * (1.0 if k > 0 else -1.0)


@inlined
def boltzmann_factors(rules: Rules, work: Work, state: Rows, walk: int, time: float) -> None:
    """Work out the factors of exp(-time V), and with them take the amplitudes back to a norm near 1."""
    tabulate(rules, work, walk, -time, rows(state, LOG_WEIGHT + walk))
    norm, of_rows = where(state[NORM + walk] > 1e-30, state[NORM + walk], 1.0), rows(work.along[walk], 0)
    scale = convert(inverse_length(norm), np.float32)
    for row in range(rules.rows.images):
        of_rows[row] *= scale
    state[LOG_WEIGHT + walk] -= log(widened(scale))
    state[NORM + walk] = 0.0


@inlined
def weigh(rules: Rules, work: Work, source: Rows, target: Rows, walk: int, slab: int, lane: int) -> float:
    """Multiply one vector's rows of a slab by exp(-time V), and return the sum of their squares."""
    halves, factors, of_rows = rules.halves, rows(work.by_half[walk], 0), work.of_rows[walk]
    of_columns, squares = rows(work.across[walk], slab * TILE)[lane], convert(0.0, np.float32)
    for half in range(len(halves.starts) - 1):
        shared = factors[half] * of_columns
        for k in range(halves.starts[half], halves.starts[half + 1]):
            row, other = halves.rows[k, 0], halves.rows[k, 1]
            target[row] = weighed = source[row] * (shared * factors[other] * of_rows[row])
            squares += weighed * weighed
    return float(lane_sum(squares))


@inlined
def fill(rules: Rules, work: Work, leg: Leg, amplitudes: Array, slab: int, lane: int) -> float:
    """Make the first vectors of each walk the guide's functions, and return the sum of their squares."""
    clear(rows(amplitudes, 0), len(amplitudes))
    between_sides(rules, work, GUIDE, slab, lane)
    for walk in range(COARSE + 1):
        for term in range(len(rules.minors.functions)):
            vector = leg.vectors[walk] + rules.minors.functions[term]
            if vector < leg.vectors[walk + 1]:
                add_guide(rules, work, term, slab, lane, rows(amplitudes, vector * rules.rows.images), False)
    own, squares = rows(amplitudes, 0), convert(0.0, np.float64)
    for row in range((rules.minors.functions[-1] + 1) * rules.rows.images):
        squares += widened(own[row]) * widened(own[row])
    return float(lane_sum(squares))


def compiled_advance(*example: Any) -> Any:
    """Return `advance` in machine code, for arguments of the same types as `example`."""
    return _compile(tuple(map(numba.typeof, example)))


@cache
def _compile(signature: tuple[Any, ...]) -> Any:
    return cached("matrix", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(advance))

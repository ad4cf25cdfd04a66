"""Metropolis sampling of a trial function, for optimising it and for starting walkers from it.

The density is (psi^2 + blur |grad psi|^2)^(power / 2). With a power below 2 and some blur, it visits the
tails and the nodes, where a fit would otherwise be free to go wrong.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, TILE, Lanes, convert, inlined, lane_numbers, where
from mbda.codegen.maths import exp, inverse_length, log
from mbda.codegen.memory import Rows, rows
from mbda.codegen.program import Program, run
from mbda.kernel.layout import Leg
from mbda.kernel.random import STEPS_PER_DRAW, draw

NOWHERE = -1e200  # the log of the density where psi is zero or undefined
FEW_PARTICLES = 8  # up to which every other move is of one particle, and may be longer


class Metropolis(NamedTuple):
    """The density to sample, and the moves with which to sample it."""

    program: Program  # Cartesian position -> U, A, and the gradient of psi = A exp(U) over exp(U)
    strides: Array  # (K,) the length over which psi changes
    dimensions: int
    power: float
    blur: float
    steps: int
    leg: Leg  # of which only the number and the key count


def metropolis(rules: Metropolis, first: int, tiles: Array, values: Array, noise_area: Array) -> None:
    """Move (tiles, K + 1, lanes) points, from number `first` on. The last row gets the log of the density."""
    size, noise = len(rules.strides), rows(noise_area, 0)
    particles = size // rules.dimensions
    force, proposal, new_force, outputs = (
        rows(values, 0),
        rows(values, size),
        rows(values, 2 * size),
        rows(values, 3 * size),
    )
    for tile in range(len(tiles)):
        point, density = rows(tiles[tile], 0), convert(NOWHERE, np.float64)
        for step in range(rules.steps + 1):
            turn = step % STEPS_PER_DRAW
            if turn == 0:
                draw(noise, range(size + 2), size, lane_numbers() + (first + tile * TILE), rules.leg, step)
            low, high, shortest = 0, size if step else 0, 0.4 * size ** (-1 / 6)
            if step % 2 and 1 < particles <= FEW_PARTICLES:
                low = step // 2 % particles * rules.dimensions
                high, shortest = low + rules.dimensions, 0.7
            length = shortest * exp(2.0 * convert(noise[4 * size + turn], np.float64))
            normals = rows(noise, turn * size)

            for k in range(size):
                proposal[k] = point[k]
            for k in range(low, high):
                move = convert(normals[k], np.float64) + _push(force[k], length)
                proposal[k] += move * length * rules.strides[k]
            new_density = _log_density(rules, proposal, outputs, new_force)
            odds = new_density - density
            for k in range(low, high):
                there = convert(normals[k], np.float64)
                back = there + _push(force[k], length) + _push(new_force[k], length)
                odds += 0.5 * (there * there - back * back)

            taken = (odds > log(convert(noise[4 * size + 4 + turn], np.float64))) | (density == NOWHERE)
            density = where(taken, new_density, density)
            for k in range(size):
                point[k], force[k] = where(taken, proposal[k], point[k]), where(taken, new_force[k], force[k])
        point[size] = density


@inlined
def _push(force: Lanes, length: Lanes) -> Lanes:
    push = force * length
    return push * inverse_length(1.0 + 0.25 * push * push)


@inlined
def _log_density(rules: Metropolis, point: Rows, outputs: Rows, force: Rows) -> Lanes:
    """Return the log of the density, and put about half of its gradient, in strides, into `force`."""
    size = len(rules.strides)
    run(rules.program, point, outputs, rows(outputs, size + 2))
    squared = outputs[1] * outputs[1]
    for k in range(size):
        force[k] = outputs[2 + k] * rules.strides[k]
        squared += rules.blur * force[k] * force[k]
    density = rules.power * (outputs[0] + 0.5 * log(squared))
    defined = abs(density) < 1e6
    scale = 0.5 * rules.power * outputs[1] / squared
    for k in range(size):
        force[k] = where(defined, force[k] * scale, 0.0)
    return where(defined, density, NOWHERE)


def compiled_metropolis(*example: Any) -> Any:
    """Return `metropolis` in machine code, for arguments of the same types as `example`."""
    return _compile(tuple(map(numba.typeof, example)))


@cache
def _compile(signature: tuple[Any, ...]) -> Any:
    return cached(
        "metropolis", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(metropolis)
    )

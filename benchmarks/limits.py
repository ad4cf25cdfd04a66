"""Rates that no whole run can beat: the random numbers alone, and the step without branching or output."""

import json
import sys
import time

import numba
import numpy as np

from benchmarks.publish import shipped
from mbda.codegen.lanes import OPTIONS, TILE, lane_numbers
from mbda.codegen.memory import rows
from mbda.codegen.program import aligned_zeros
from mbda.config.reader import read_settings
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.kernel.layout import Leg
from mbda.kernel.random import STEPS_PER_DRAW, draw
from mbda.problem import Problem

LONG_LEG = 256  # steps, over which the cost of one branching is negligible


def rate_of(action, count, seconds=1.0):
    action()
    began, repeats = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        action()
        repeats += 1
    return count * repeats / elapsed


def numpy_normals(coordinates):
    random, buffer = np.random.default_rng(1), np.empty((10_000, coordinates))
    return rate_of(lambda: random.standard_normal(out=buffer), len(buffer))


@numba.njit(**OPTIONS)
def _draw_many(noise, coordinates, count):
    for step in range(count):
        draw(
            rows(noise, 0),
            range(coordinates + 1),
            coordinates,
            lane_numbers(),
            Leg(0, 1, 0.0, 0, 0.5, 0, 0),
            step,
        )


def random_numbers(coordinates):
    noise = aligned_zeros((4 * coordinates + 4, TILE), np.float32)
    return rate_of(lambda: _draw_many(noise, coordinates, 10_000), 10_000 * STEPS_PER_DRAW * TILE)


def bare_step(name):
    """Long legs from an equilibrated population, to which the walkers return after each."""
    problem = Problem(read_settings(shipped(name)))
    population = Population(Walk(problem, problem.candidate_classes), 8192, 1, threads=1)
    scatter(population)
    for _ in range(200):
        population.advance()
    (slab,) = population.slabs()
    settled = {part: slab[part].copy() for part in slab.ranges}
    population.rules = population.rules.changed("step", per_leg=LONG_LEG)
    seconds = []
    while sum(seconds) < 1:
        population.fill(lambda _: settled)
        began = time.perf_counter()
        population.advance()
        seconds.append(time.perf_counter() - began)
    return 8192 * LONG_LEG / np.mean(seconds)


def hard_spheres(count):
    """Seconds to set up and to compile, and nanoseconds for each pair in a step."""
    times = [time.perf_counter()]
    problem = Problem(read_settings(shipped("hard_spheres"), {"system.particles[0].count": count}))
    potential = problem.action.potential
    times.append(time.perf_counter())
    walk = Walk(problem, [0])
    walk.rules()
    times.append(time.perf_counter())
    population = Population(walk, 512, 1, threads=1)
    scatter(population)
    rate = rate_of(population.advance, 512 * population.rules.step.per_leg * len(potential.loops[-1]))
    return [*np.diff(times), 1e9 / rate]


if __name__ == "__main__":
    print(json.dumps(hard_spheres(int(sys.argv[1]))))

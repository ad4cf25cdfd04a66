"""The step for three or more like fermions, beside a sum over every permutation in plain NumPy."""

from itertools import permutations, product

import numpy as np
import pytest

from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import evaluate_program
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.symmetry.programs import overlap_on_images, values_on_images
from mbda.vmc.first_guesses import first_signs
from tests.helpers import fermions, problem_of
from tests.kernel import plain

WALKERS, SEED = 40, 7


def problem_with(counts, dimensions, mirrors, external="r^2/2 + 0.1*r^4", **run):
    particles = [fermions(count, mass=1 + index, charge=-1) for index, count in enumerate(counts)]
    system = {"dimensions": dimensions, "particles": particles, "external": external}
    return problem_of({"system": system, "method": {"mirrors": mirrors}, "trial": {}, "run": run})


def whole_group(images, axis):
    """Every (K, K) matrix that acts along one axis, with no use of walls or words."""
    size, choices = images.frame.size, []
    for places, signed in (c for c in images.chambers if c.places[0] % images.frame.dimensions == axis):
        signs = product((1, -1) if signed else (1,), repeat=len(places))
        choices.append([(list(places), *choice) for choice in product(permutations(places), signs)])
    for parts in product(*choices):
        matrix = np.eye(size)
        for places, sources, signs in parts:
            matrix[places] = np.eye(size)[list(sources)] * np.array(signs)[:, None]
        yield matrix


@pytest.mark.parametrize(
    ("counts", "dimensions", "mirrors", "count"),
    [
        ((3,), 2, "exchange", 6),
        ((4,), 2, "exchange", 24),
        ((3, 2), 2, "exchange", 12),
        ((3,), 3, "exchange", 36),
        ((3,), 2, "full", 96),
        ((3, 1), 1, "full", 8),
        ((3,), 2, "none", 1),
    ],
)
def test_a_step_is_the_sum_over_all_permutations(counts, dimensions, mirrors, count):
    problem = problem_with(counts, dimensions, mirrors, time_step=0.3, steps_per_leg=1)
    images, frame, label = problem.group, problem.frame, problem.symmetry.open_classes[-1]
    assert images.count == count == len(images.maps)
    population = Population(Walk(problem, [label]), WALKERS, SEED, 1)
    scatter(population)
    start = np.random.default_rng(1).normal(size=(count, WALKERS))
    population.fill(lambda slab: {"amplitude": start})
    before = next(population.slabs())["position"].copy()
    population.advance()
    slab = next(population.slabs())
    after = slab["position"]

    free = before + np.sqrt(0.3 / frame.masses)[:, None] * plain.noise(SEED, WALKERS, 0, 0, frame.size)[0]
    np.testing.assert_allclose(after, images.folded(free, problem.symmetry.side), atol=1e-5)

    def half_step(positions):
        return np.exp(
            -0.15 * (problem.action.potential(images.images_of(positions)) - problem.survey.scales.energy)
        )

    # A generic point tells which stored image, and which sign, any element of the group stands for.
    amplitudes, generic = start * half_step(before), before[:, :1]
    for axis in range(dimensions):
        group = list(whole_group(images, axis))
        squares = np.array([frame.masses @ (after - k @ before) ** 2 for k in group])
        odds = np.exp(-(squares - squares.min(axis=0)) / 0.6)
        places = [
            [images.locate(images.on_image(g, k @ generic)[:, 0], label) for k in group]
            for g in range(images.count)
        ]
        sources, signs = np.moveaxis(places, 2, 0)
        amplitudes = (amplitudes[sources] * signs[..., None] * odds).sum(axis=1) / odds.sum(axis=0)
    np.testing.assert_allclose(slab["amplitude"], amplitudes * half_step(after), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("mirrors", ["exchange", "full"])
def test_an_image_and_its_sign_stand_for_a_point_of_any_function_in_the_class(mirrors):
    problem = problem_with((3, 2), 2, mirrors)
    images, points = problem.group, problem.survey.start.cloud(30, np.random.default_rng(1), 1.0)
    for label in problem.symmetry.open_classes:
        psi = first_signs(problem, label)
        on_images = psi(images.images_of(images.folded(points, problem.symmetry.side)))
        found = [images.locate(point, label) for point in points.T]
        assert [sign * on_images[image, n] for n, (image, sign) in enumerate(found)] == psi(points).tolist()


@pytest.mark.parametrize("count", [3, 6, 20])
def test_a_step_on_a_line_is_the_determinant(count):
    problem = problem_with((count,), 1, "auto", time_step=0.002, steps_per_leg=1)
    population = Population(Walk(problem, problem.candidate_classes), WALKERS, SEED, 1)
    scatter(population)
    before = -np.cumsum(np.random.default_rng(2).uniform(0.05, 0.25, (count, WALKERS)), axis=0)
    population.fill(lambda slab: {"position": before})
    population.advance()
    slab = next(population.slabs())

    free = before + 0.002**0.5 * plain.noise(SEED, WALKERS, 0, 0, count)[0]
    in_order = (np.diff(free, axis=0) < 0).all(axis=0)
    after = np.where(in_order, slab["position"], free)
    np.testing.assert_allclose(after, free, atol=1e-6)
    kernels = np.exp(-((before.T[:, :, None] - after.T[:, None]) ** 2) / 0.004)
    survival = np.linalg.det(kernels) / np.prod(np.diagonal(kernels, 0, 1, 2), axis=1) * in_order
    potential = problem.action.potential(before) + problem.action.potential(slab["position"])
    expected = survival * np.exp(-0.001 * (potential - 2 * problem.survey.scales.energy))
    assert in_order.mean() > 0.2 and (survival[in_order] < 0.9).any()
    np.testing.assert_allclose(slab["amplitude"][0], expected, rtol=1e-7)


def test_images_share_their_work_and_lose_nothing_by_it():
    problem = problem_with((3, 3), 2, "auto", "r^2/2 + sin(x + y)")
    images, frame, points = problem.group, problem.frame, problem.survey.probes[:, :64]
    potential = problem.action.potential.written_out()
    program = values_on_images(images, potential.expression)
    found = evaluate_program(program.graph.bind(potential.values), np.vstack([points, points]), 36)
    np.testing.assert_allclose(found, problem.action.potential(images.images_of(points)), rtol=1e-7)
    alone = InterpretedGraph([potential.expression], frame.names)
    assert program.cost < 36 * alone.cost / 2

    psi = potential.with_expression(
        frame.formula("(x1 - y2) * x3 * exp(-r1^2/9 - r14/5 + tanh(r25))", [], "")
    )
    amplitudes = np.random.default_rng(3).normal(size=(36, 64))
    guide = overlap_on_images(images, psi.expression, True).graph.bind(psi.values)
    sums = evaluate_program(guide, np.vstack([points, amplitudes]), 14)

    def overlap(at):
        return (amplitudes * psi(images.images_of(at))).sum(axis=0)

    slopes = [(overlap(points + h) - overlap(points - h)) / 2e-6 for h in 1e-6 * np.eye(12)[..., None]]
    np.testing.assert_allclose(
        sums, [overlap(points), (psi(images.images_of(points)) ** 2).sum(0), *slopes], atol=1e-6
    )

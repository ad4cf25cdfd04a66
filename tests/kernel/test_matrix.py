"""The image-vectorised step, beside the walker-vectorised one and beside plain NumPy."""

from itertools import product

import numpy as np
import pytest

from mbda.dmc.cloud import scatter
from mbda.dmc.matrix_population import Drawn, MatrixPopulation
from mbda.dmc.matrix_walk import MatrixWalk
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.formula.graph import apply, symbol, total
from mbda.kernel.matrix.layout import POSITION
from mbda.model.few_body import is_few_body, summed_terms, typical_terms
from mbda.model.field import Field
from mbda.symmetry.matrix import ImageMatrix
from mbda.vmc.factors import Determinants
from mbda.vmc.separable import Separable
from tests.helpers import fermions, problem_of
from tests.kernel import plain

WALKERS, SEED, STEP = 37, 7, 0.3
CASES = [
    ((4,), 2, "exchange"),
    ((3, 3), 2, "exchange"),
    ((4, 2), 2, "exchange"),
    ((3, 2, 3, 1), 2, "exchange"),
    ((3, 2), 3, "exchange"),
    ((3,), 2, "full"),
    ((3, 1), 2, "full"),
]


class Case:
    """A system with both kinds of step. The guide has two functions, of several fillings each."""

    def __init__(self, counts, dimensions, mirrors, step=STEP):
        particles = [fermions(count, mass=1 + index, charge=-1) for index, count in enumerate(counts)]
        system = {"dimensions": dimensions, "particles": particles, "external": "r^2/2 + 0.1*r^4"}
        run = {"time_step": step, "steps_per_leg": 1}
        self.problem = problem_of({"system": system, "method": {"mirrors": mirrors}, "trial": {}, "run": run})
        self.label = self.problem.symmetry.open_classes[-1]
        self.sets = tuple(range(first, first + group.count) for first, group in self.problem.frame.groups)
        frame, characters = self.problem.frame, self.problem.group.characters(self.label)
        signs = [(1 << a, dict(characters).get(frame.reversal(a), 1)) for a in range(dimensions)]
        self.matrix = ImageMatrix.of(self.sets, dimensions, mirrors == "full", signs)

        unlike = system | {"particles": [own | {"exchange": "none"} for own in particles]}
        cartesian = problem_of({"system": unlike, "method": {"mirrors": "none"}, "trial": {}, "run": run})
        self.frame, self.potential = cartesian.frame, cartesian.action.keeping_apart(self.sets).potential
        self.guide, centring = self._guide(), np.zeros(frame.size)
        self.walk = MatrixWalk(self.matrix, [self.potential] * 2, self.guide, {}, centring, step, 4)

    def _guide(self):
        frame, random = self.frame, np.random.default_rng(3)
        x = np.array([symbol(q) for q in frame.names]).reshape(-1, frame.dimensions)
        pairs = (apply("exp", -total((a - b) ** 2) / 3) for i, a in enumerate(x) for b in x[:i])
        exponent = -total(x.ravel() ** 2) / 2 - total(pairs) / 2
        orbitals = [apply("cos", total(x[0] * random.normal(size=len(x[0]))) + m) for m in range(6)]
        fillings = [
            np.hstack([np.sort(random.permutation(6)[: len(own)]) for own in self.sets]) for _ in "123"
        ]
        fillings = np.unique(fillings, axis=0)
        borders = np.array([0, *(own.stop for own in self.sets)])
        products = Determinants(tuple(orbitals), tuple(x.flat), tuple(x.flat), borders, fillings)
        return Separable(exponent, products, random.normal(size=(2, len(fillings))))

    def functions(self, points):
        products = self.guide.products.written_out(self.frame)
        values = [Field(self.frame, own * apply("exp", self.guide.exponent), {})(points) for own in products]
        return np.tensordot(self.guide.coefficients, values, 1)

    def everywhere(self, positions):
        images = np.array(list(product(*map(range, self.matrix.shape)))).T[..., None]
        rows, columns = images.repeat(positions.shape[1], axis=2)
        return Drawn(rows, columns, 1.0 + 0 * rows, self.matrix.on_images(rows, columns, positions))

    def begun(self, positions, random=None):
        population = MatrixPopulation(self.walk, positions.shape[1], 2, 0)
        return population, population.begin(positions, False, random or np.random.default_rng(1))


class Dictated:
    """Random numbers whose normal deviates are given."""

    def __init__(self, normals):
        self.normals, self.others = normals.astype(np.float32), np.random.default_rng(2)

    def standard_normal(self, shape, dtype):
        return self.normals[None][: shape[0]]

    def __getattr__(self, name):
        return getattr(self.others, name)


def positions_of(population):
    return population.states[POSITION:].reshape(2, -1, population.walkers)


def both_walks(case, steps, amplitudes_at):
    """Take the same unguided path with each kind of step. Return the images, and each kind's amplitudes."""
    case.walk.rules = case.walk.rules._replace(least_share=0.0)
    problem, half = case.problem.with_keys({"run.steps_per_leg": steps}), case.problem.time_step / 2
    group, frame = problem.group, problem.frame
    old = Population(Walk(problem, [case.label]), WALKERS, SEED, 1)
    scatter(old)
    before = next(old.slabs())["position"].copy()
    start = amplitudes_at(group.images_of(before))
    old.fill(lambda slab: {"amplitude": start})
    old.advance()

    new, _ = case.begun(frame.to_cartesian @ before, random := Dictated(np.zeros_like(before)))
    images = case.everywhere(frame.to_cartesian @ before)
    places, signs = np.transpose(
        [group.locate(frame.from_cartesian @ x, case.label) for x in images.points.T[0]]
    )
    wanted = signs[:, None] * start[places] * np.exp(-half * case.potential(images.points))
    for _ in range(2):  # the second mends the rounding of the first
        new.add(images, wanted - new.amplitudes(images))
    for step in range(steps):
        moves = frame.to_cartesian @ (
            plain.noise(SEED, WALKERS, 0, step, frame.size)[0] / frame.masses[:, None] ** 0.5
        )
        random.normals = (moves * frame.cartesian_masses[:, None] ** 0.5).astype(np.float32)
        positions_of(new)[1] = 0.0  # no drift
        new.advance(1, problem.survey.scales.energy)

    images, slab = case.everywhere(positions_of(new)[0]), next(old.slabs())
    np.testing.assert_allclose(positions_of(new)[0], frame.to_cartesian @ slab["position"], atol=1e-5)
    found = new.amplitudes(images) * np.exp(half * case.potential(images.points))
    return images.points, found, signs[:, None] * slab["amplitude"][places]


@pytest.mark.parametrize("system", CASES)
def test_a_step_gives_the_amplitudes_of_the_walker_vectorised_one(system):
    _, found, expected = both_walks(
        Case(*system), 1, lambda at: np.random.default_rng(1).normal(size=at.shape[1:])
    )
    sizes = np.abs(expected).max(axis=0)
    np.testing.assert_allclose(found / sizes, [expected / sizes] * 2, atol=2e-4)


def test_single_precision_shifts_no_average_over_a_whole_projection():
    case = Case((4, 3), 2, "exchange", step=0.02)
    points, found, expected = both_walks(
        case, 50, lambda at: (psi := case.functions(at)[0]) / (psi**2).sum(0)
    )
    weights = ((own / np.abs(own).max(axis=0)) ** 2 for own in (found[0], expected))
    single, double = (np.average(case.potential(points), 0, own) for own in weights)
    assert np.abs(single / double - 1).max() < 1e-5 and abs(np.mean(single / double - 1)) < 1e-6


@pytest.mark.parametrize("system", CASES)
def test_the_guide_and_its_drift_are_those_of_its_formulas(system):
    case = Case(*system, step=1e-4)
    positions = case.matrix.folded(np.random.default_rng(4).normal(size=(case.frame.size, 5)))
    (population, density), everywhere = case.begun(positions), case.everywhere(positions)
    values, amplitudes = case.functions(everywhere.points), population.amplitudes(everywhere)
    np.testing.assert_allclose(density, (values**2).sum(axis=(0, 1)), rtol=1e-4)
    scale, halved = np.abs(values).max(axis=(0, 1)), np.exp(-5e-5 * case.potential(everywhere.points))
    np.testing.assert_allclose(amplitudes * density / scale, values * halved / scale, atol=1e-4)

    def log_overlap(at):
        return np.log((amplitudes * case.functions(case.everywhere(at).points)).sum(axis=(0, 1)))

    nudges = 1e-6 * np.eye(len(positions))[..., None]
    slopes = np.array([log_overlap(positions + h) - log_overlap(positions - h) for h in nudges]) / 2e-6
    np.testing.assert_allclose(
        positions_of(population)[1] * case.frame.masses[:, None] / 1e-4, slopes, rtol=0.04, atol=2e-3
    )


def test_rounding_small_shares_at_random_changes_no_amplitude_on_average():
    case, random, copies = Case((3, 3), 2, "exchange"), np.random.default_rng(5), 4000
    positions = case.matrix.folded(random.normal(size=(12, 1))).repeat(copies, axis=1)
    normals, found = random.normal(size=(12, 1)).repeat(copies, axis=1), []
    for least in (0.0, 0.5):
        case.walk.rules = case.walk.rules._replace(least_share=least)
        population, _ = case.begun(positions, Dictated(normals))
        population.advance(1, 0.0)
        found.append(population.amplitudes(case.everywhere(positions_of(population)[0])))
    whole, rounded = found[0][..., 0], found[1]
    errors = rounded.std(axis=2) / copies**0.5
    assert 0 < errors.max() < 0.03 * np.abs(whole).max()
    assert (np.abs(rounded.mean(axis=2) - whole) < 4 * errors).all()


def test_drawn_images_stand_for_them_all():
    case, copies = Case((4, 2), 2, "exchange"), 4000
    positions = case.matrix.folded(np.random.default_rng(6).normal(size=(12, 1)))
    population, _ = case.begun(positions.repeat(copies, axis=1))
    drawn, everywhere = population.draw(5, [0.2, 1, 1]), case.everywhere(positions.repeat(copies, axis=1))

    def sums(images):
        return (
            population.amplitudes(images) * np.sin(images.points[1] + images.points[9]) / images.chances
        ).sum(1)

    estimates, whole = sums(drawn), sums(everywhere)[:, 0]
    errors = estimates.std(axis=1) / copies**0.5
    assert (np.abs(estimates.mean(axis=1) - whole) < 4 * errors).all()
    assert (errors < 0.02 * np.abs(population.amplitudes(everywhere)[..., 0]).sum(axis=1)).all()


@pytest.mark.parametrize(
    ("potential", "splits"),
    [
        ("(x1 + x2 + x3)^2 + r12*r12 + r13^2 + r23^2", True),
        ("x1 * (1 + x2) + x2 * (1 + x3) + x3 * (1 + x1) + x1^4 + x2^4 + x3^4", True),
        ("x1 * x2 * x3", False),
        ("x1^2 + x2^2 + 2*x3^2", False),
    ],
)
def test_only_sums_of_one_and_two_body_terms_are_taken(potential, splits):
    system = {"dimensions": 2, "particles": [{"count": 3}], "potential": potential, "external": "r^4"}
    problem = problem_of({"system": system, "method": {"mirrors": "none"}})
    assert is_few_body(problem.hamiltonian.exact, [range(3)], problem.survey.probes) == splits


def test_a_sum_of_typical_terms_is_symmetric_however_its_formula_was_parted():
    system = {"dimensions": 2, "particles": [{"count": 3}], "external": "r^4"}
    frame = problem_of({"system": system, "method": {"mirrors": "none"}}).frame
    x = list(map(symbol, frame.names[::2]))
    formula = total(apply("log", apply("exp", x[i]) * (2 + (x[i] * x[i - 1]) ** 2)) for i in range(3))
    summed = Field(frame, summed_terms(typical_terms(formula, frame, [range(3)]), frame, [range(3)]), {})
    points = np.random.default_rng(1).normal(size=(6, 8))
    np.testing.assert_allclose(summed(frame.swap(0, 1) @ points), summed(points), atol=1e-12)

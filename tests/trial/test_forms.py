"""Whatever its parameters, an automatic trial function must have what the projected estimator rests on."""

import numpy as np
import pytest

from benchmarks.publish import shipped
from mbda.formula.calculus import laplacian
from mbda.formula.graph import apply, number
from mbda.kernel.layout import Leg
from mbda.kernel.metropolis import Metropolis
from mbda.model.field import Field
from mbda.planning.first_guesses import first_forms
from mbda.vmc.ensemble import sampled, sampler_of
from mbda.wavefunction.slater_jastrow import NORM
from tests.helpers import electrons, problem_of

LOPSIDED = {"dimensions": 2, "particles": electrons(), "external": "x^2 + y^2/2 + x*y/3 + x^3*exp(-r^2)"}
CONFIGS = {
    **{name: shipped(name) for name in ("lithium", "h2_triplet", "helium_2_1P", "hookes_atom", "mos2_trion")},
    "lopsided dot": {"system": LOPSIDED},
    "separable pair": {"system": {"particles": electrons(charge=0), "external": "r^2 + x*y + z^4"}},
    "free triplet": {"system": {"particles": [*electrons(), {"charge": 3, "mass": 4}]}},
    "rods": {
        "system": {"dimensions": 1, "particles": {"count": 3}, "external": "x^4", "pair": "wall(0.1 - r)"}
    },
}


def generic(config, level=1):
    """The problem, and psi at parameters drawn at random."""
    problem, random = problem_of(config, trial__psi="auto"), np.random.default_rng(1)
    form = next(first_forms(problem, problem.candidate_classes[0], random)).form.at_level(level)
    (exponent, names), (factor, first) = form.exponent, form.factor
    values = {name: first.get(name, 0.0) + random.normal() * 0.1 for name in [*names, *first, NORM]}
    values |= form.first_values() | form.jastrow.splines
    return problem, form, Field(problem.frame, factor * apply("exp", exponent), values)


def kinetic(psi):
    weights = {name: number(-0.5 / m) for name, m in zip(psi.frame.names, psi.frame.masses, strict=True)}
    return psi.with_expression(laplacian(psi.expression, weights))


@pytest.mark.parametrize("name", CONFIGS)
def test_it_has_the_symmetry_of_its_class_and_the_laplacian_of_its_values(name):
    problem, _form, psi = generic(CONFIGS[name])
    frame, points = problem.frame, problem.survey.scales.cloud(50, np.random.default_rng(2))
    size = np.abs(psi(points)).max()
    assert size > 0
    for flips, sign in problem.group.characters(problem.candidate_classes[0]):
        np.testing.assert_allclose(psi(points * frame.signs(flips)), sign * psi(points), atol=1e-9 * size)

    h = 1e-4 * problem.survey.scales.widths[:, 0].min()
    nudges = h * np.eye(frame.size)[:, :, None]
    bends = [psi(points + nudge) + psi(points - nudge) - 2 * psi(points) for nudge in nudges]
    expected = -0.5 / frame.masses @ np.array(bends) / h**2
    assert np.quantile(np.abs(kinetic(psi)(points) - expected), 0.9) < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("name", ["lithium", "h2_triplet", "lopsided dot", "free triplet"])
def test_the_local_energy_stays_finite_where_charges_meet(name):
    problem, _form, psi = generic(CONFIGS[name], level=0)
    frame, random = problem.frame, np.random.default_rng(3)
    cloud = frame.to_cartesian @ problem.survey.scales.cloud(1, random)
    for coulomb_pair in (
        coulomb_pair for coulomb_pair in problem.hamiltonian.coulomb_pairs if not coulomb_pair.kept_apart
    ):
        rows, _ = coulomb_pair.coordinate.matrix(frame.size)
        direction = np.linalg.pinv(rows) @ random.normal(size=(len(rows), 1))
        touching = cloud - np.linalg.pinv(rows) @ coulomb_pair.coordinate.vector(cloud)
        # A part that is odd in the direction has no mean, and does no harm.
        points = frame.from_cartesian @ (touching + 1e-6 * direction * [1, -1])
        local = (kinetic(psi)(points) + problem.hamiltonian.exact(points) * psi(points)).sum()
        assert abs(local) < 1e-2 * abs((problem.hamiltonian.exact(points) * psi(points)).sum())


def test_a_spline_is_zero_behind_a_wall_and_solves_the_problem_before_it():
    _, _form, psi = generic({"system": {"dimensions": 1, "potential": "wall(-x) + wall(x - 2)"}}, level=0)
    psi = psi.with_values({name: 0.0 for name in psi.values if name.startswith("u ")})
    x = np.linspace(1e-6, 2 - 1e-6, 400)[None]
    np.testing.assert_allclose(psi(x) / psi(np.ones((1, 1))), np.sin(np.pi * x[0] / 2), rtol=1e-4)
    assert np.abs(kinetic(psi)(x) - np.pi**2 / 8 * psi(x)).max() < 2e-3 * psi(x).max()
    assert not psi(np.array([[-1e-6, -3, 2 + 1e-6, 50]])).any()


@pytest.mark.parametrize("power", [2.0, 1.0])
def test_wandering_samples_the_density_that_it_says(power):
    frame = problem_of({"system": {"particles": electrons(), "nuclei": {"charge": 1}}}).frame
    exponent, factor = frame.formula("-r1 - 3*r2", [], ""), frame.formula("r1", [], "")
    program = sampler_of(frame, exponent, factor).bind({})
    rules = Metropolis(program, np.repeat([1, 0.4], 3), 3, power, 0.0, 400, Leg(1, 5, 0.0, 0, 0.5, 0, 0))
    points, _ = sampled(rules, np.ones((6, 4000)), 0)
    for distances, mean in zip(
        np.linalg.norm(points.reshape(2, 3, -1), axis=1), (3 / power + 1, 1 / power), strict=True
    ):
        error = distances.std() / 4000**0.5
        assert abs(distances.mean() - mean) < 4 * error < 0.05 * mean

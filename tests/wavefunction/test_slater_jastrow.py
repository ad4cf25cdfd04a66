"""Whatever its parameters, an automatic trial function must have what the mixed estimator rests on."""

import numpy as np
import pytest

import mbda
from benchmarks.publish import shipped
from mbda.formula.calculus import laplacian
from mbda.formula.graph import number
from mbda.vmc.first_guesses import first_guesses
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.slater_jastrow import SlaterJastrow
from tests.exact import ENERGIES
from tests.helpers import assert_energy, electrons, manual_example, problem_of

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
    guess = first_guesses(problem, problem.candidate_classes[:1], random)[0][-1]
    form = guess.form.at_level(level)
    values = {name: form.values[name] + random.normal() * 0.1 for name in form.parameters}
    return problem, form.with_values(values | guess.values).field


def kinetic(psi):
    weights = {name: number(-0.5 / m) for name, m in zip(psi.frame.names, psi.frame.masses, strict=True)}
    return psi.with_expression(laplacian(psi.expression, weights))


@pytest.mark.parametrize("name", CONFIGS)
def test_it_has_the_symmetry_of_its_class(name):
    problem, psi = generic(CONFIGS[name])
    frame, points = problem.frame, problem.survey.scales.cloud(50, np.random.default_rng(2))
    size = np.abs(psi(points)).max()
    assert size > 0
    for flips, sign in problem.group.characters(problem.candidate_classes[0]):
        np.testing.assert_allclose(psi(points * frame.signs(flips)), sign * psi(points), atol=1e-9 * size)


@pytest.mark.parametrize("name", ["lithium", "h2_triplet", "lopsided dot", "free triplet"])
def test_the_local_energy_stays_finite_where_charges_meet(name):
    problem, psi = generic(CONFIGS[name], level=0)
    frame, random = problem.frame, np.random.default_rng(3)
    cloud = frame.to_cartesian @ problem.survey.scales.cloud(1, random)
    for coulomb_pair in (pair for pair in problem.hamiltonian.coulomb_pairs if not pair.kept_apart):
        rows, _ = coulomb_pair.coordinate.matrix(frame.size)
        direction = np.linalg.pinv(rows) @ random.normal(size=(len(rows), 1))
        touching = cloud - np.linalg.pinv(rows) @ coulomb_pair.coordinate.vector(cloud)
        # A part that is odd in the direction has no mean, and does no harm.
        points = frame.from_cartesian @ (touching + 1e-6 * direction * [1, -1])
        local = (kinetic(psi)(points) + problem.hamiltonian.exact(points) * psi(points)).sum()
        assert abs(local) < 1e-2 * abs((problem.hamiltonian.exact(points) * psi(points)).sum())


def test_a_spline_is_zero_behind_a_wall_and_solves_the_problem_before_it():
    _, psi = generic({"system": {"dimensions": 1, "potential": "wall(-x) + wall(x - 2)"}}, level=0)
    psi = psi.with_values({name: 0.0 for name in psi.values if name.startswith("u ")})
    x = np.linspace(1e-6, 2 - 1e-6, 400)[None]
    np.testing.assert_allclose(psi(x) / psi(np.ones((1, 1))), np.sin(np.pi * x[0] / 2), rtol=1e-4)
    assert np.abs(kinetic(psi)(x) - np.pi**2 / 8 * psi(x)).max() < 2e-3 * psi(x).max()
    assert not psi(np.array([[-1e-6, -3, 2 + 1e-6, 50]])).any()


def test_the_manuals_factor_is_optimised_with_the_rest(monkeypatch):
    config, breathing = (
        shipped("helium_1_1S") | {"run": {"target_error": 1e-3, "seed": 1}},
        manual_example("Breathing"),
    )
    monkeypatch.setattr(SlaterJastrow, "jastrow_factors", lambda psi: [psi.jastrow, breathing(psi.frame)])
    values, advance = [], Optimiser.advance
    monkeypatch.setattr(Optimiser, "advance", lambda own, n: advance(own, n) or values.append(own.values))
    assert_energy(mbda.run(config), ENERGIES["helium_1_1S"], 1e-3)
    assert values[-1]["breathing"] != 0

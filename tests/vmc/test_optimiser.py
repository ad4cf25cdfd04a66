"""The optimiser, on functions whose best parameters are known."""

import numpy as np
import pytest

from mbda.parallel.control import Control, Stop
from mbda.vmc.building import optimiser_context
from mbda.vmc.ensemble import Ensemble, comb
from mbda.vmc.failures import VanishingTrial
from mbda.vmc.linear_method import bounded_solution
from mbda.vmc.optimiser import Optimiser
from mbda.vmc.typed import optimised
from tests.helpers import OSCILLATOR, assert_agrees, problem_of


def optimiser_of(system, psi, **parameters):
    problem = problem_of({"system": system, "trial": {"psi": psi, "parameters": parameters}})
    cloud = problem.frame.to_cartesian @ problem.survey.start.cloud(1024, np.random.default_rng(1), 1.0)
    ensemble = Ensemble(problem.frame, cloud, 1, map)
    return Optimiser(problem.trial_for(0), {}, ensemble, optimiser_context(problem, lambda work: None))


def test_the_variational_energy_and_variance_of_a_gaussian():
    optimiser = optimiser_of(OSCILLATOR, "exp(-a*x^2)", a=1.0)
    optimiser.equilibrate(16384)
    energy, error, variance = optimiser.quality
    assert_agrees(energy, error, 1 / 2 + 1 / 8, 6e-3)
    assert variance == pytest.approx(9 / 32, rel=0.1)


@pytest.mark.parametrize("length", [1e-3, 1, 1e3])
def test_an_exact_form_is_found_in_any_units(length):
    system = {"dimensions": 1, "potential": f"(x - {length})^2 / {2 * length**4}"}
    optimiser = optimiser_of(system, "exp(-a*(x - c)^2)", a=0.9 / length**2, c=0.6 * length)
    optimiser.equilibrate(2048)
    assert optimiser.descend(2048) or optimiser.descend(2048)
    assert optimiser.values["a"] * length**2 == pytest.approx(0.5, rel=1e-3)
    assert optimiser.values["c"] == pytest.approx(length, rel=1e-3)


def test_a_function_that_vanishes_is_an_expected_failure():
    optimiser = optimiser_of(OSCILLATOR, "c * exp(-x^2)", c=1.0)
    optimiser.values["c"] = 0.0
    with pytest.raises(VanishingTrial), np.errstate(all="ignore"):
        optimiser.equilibrate(512)


def test_steps_are_undone_as_far_back_as_the_one_that_made_a_false_peak():
    optimiser = optimiser_of(OSCILLATOR, "exp(-a*x^2 + b*x^4/(1 + (x/6)^8))", a=0.6, b=0.0)
    optimiser.equilibrate(2048)
    optimiser.advance(2048)
    optimiser.values = optimiser.values | {"b": 0.2}  # as if that step had done so, unseen by its samples
    with np.errstate(all="ignore"):
        optimiser.advance(2048)
        assert (optimiser.values["a"], optimiser.values["b"]) == (0.6, 0.0)
        optimiser.descend(2048)
    assert optimiser.quality.energy == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_step_is_the_least_of_its_quadratic(seed):
    random = np.random.default_rng(seed)
    root, target = random.normal(size=(12, 8)), 5 * random.normal(size=8)
    matrix, lowest = root.T @ root, np.array([0, 0, 0.1, -0.1, 0.3, -np.inf, -np.inf, -np.inf])
    step = bounded_solution(matrix, target, lowest, np.full(8, np.inf))
    forces, held = matrix @ step - target, np.isclose(step, lowest)
    assert held.any() and (step >= lowest).all() and (forces[held] > 0).all()
    np.testing.assert_allclose(forces[~held], 0, atol=1e-9)


def test_the_comb_takes_each_point_in_proportion_to_its_weight():
    assert np.bincount(comb(np.log([1, 3, 1e-9, 4]), 16)).tolist() == [2, 6, 0, 8]


@pytest.mark.parametrize("length", [0.5, 3.0, 7.0])
def test_a_loosely_bound_function_does_not_come_apart_to_shed_its_variance(length):
    """The well's own state falls off over a length of 3.0."""
    system, psi = {"potential": "-1.9*exp(-r^2)"}, "exp(-sqrt(r^2 + c^2)/L) * (1 + g*exp(-r^2))"
    optimiser = optimiser_of(system, psi, L=length, c=0.7, g=0.0)
    optimiser.equilibrate(8192)
    for _ in range(4):
        optimiser.descend(8192)
    assert 1 < optimiser.values["L"] < 4 and optimiser.quality.energy < -0.02


@pytest.mark.parametrize(("psi", "kept"), [("x * exp(-a*x^2)", False), ("(x + 0.5) * exp(-a*x^2)", True)])
def test_typed_parameters_are_optimised_only_where_the_energy_is_variational(psi, kept):
    system = {"dimensions": 1, "potential": "wall(-x) + x^2/2"}
    problem = problem_of(
        {"system": system, "trial": {"psi": psi, "parameters": {"a": 0.8}, "optimize": True}}
    )
    values, notes = optimised(problem, problem.trial_for(0), 1, Control(1, Stop()))
    assert values["a"] == pytest.approx(0.8 if kept else 0.5, rel=1e-3) and len(notes) == kept

"""Hard cores, walls, narrow wells and states that are easy to miss. `make validate` runs them for longer."""

import numpy as np
import pytest

import mbda
from tests import exact
from tests.helpers import (
    CASES,
    assert_agrees,
    assert_energy,
    electrons,
    long,
    problem_of,
    simulate,
    until,
)

BRIEFLY = {
    "box": ({"run.target_error": 2e-3}, 2e-3),
    "hard_core": ({}, 2e-3),
    "hard_spheres": ({"run.target_error": 3e-3}, 3e-3),
    "narrow_barrier": ({}, 2e-3),
    "unitary_pair": ({"run.walkers": 8192, "run.target_error": 0.08}, 0.08),
    "helium_trimer": ({"run.walkers": 4096, "run.duration": 1.2e8}, 0.03 * exact.KELVIN),
    "muonic_molecule": ({"run.walkers": 4096, "run.duration": 4}, 0.4),
    "h2_triplet_pasted": ({"run.duration": 120}, 0.01),
}


SLOW = ("unitary_pair", "helium_trimer", "h2_triplet_pasted")


@pytest.mark.parametrize("name", [long(name) if name in SLOW else name for name in BRIEFLY])
def test_classic_problems_are_right_and_unwarned(name):
    changes, largest_error = BRIEFLY[name]
    overrides = {"run.seed": 1, "run.walkers": 6144, "trial.psi": "none"} | changes
    result = mbda.run(CASES / f"{name}.toml", overrides=overrides, threads=1)
    assert_energy(result, exact.CASES[name], largest_error)
    assert result.time_step_error < 2 * result.error


@pytest.mark.parametrize("name", ["box", "hard_core", "hard_spheres", "narrow_barrier", "unitary_pair"])
@pytest.mark.slow
def test_the_automatic_trial_function_makes_short_work_of_them(name):
    overrides = {"run.seed": 1, "run.walkers": 512, "run.duration": 30}
    result = mbda.run(CASES / f"{name}.toml", overrides=overrides, threads=1)
    assert_energy(result, exact.CASES[name], BRIEFLY[name][1] / 20, known_to=1e-6)


def step(u):
    return np.heaviside(u, 0)


def radial(potential, marks, reach, mass=1, dimensions=3):
    return exact.on_mesh(potential, exact.graded_edges(0, reach, marks), mass, dimensions)[2]


HYDROGEN = {"particles": {"charge": -1}, "nuclei": {"charge": 1}}
TRAPPED_CORE = radial(lambda r: r**2 / 2 + 1e16 * step(0.3 - r), [0.3], 8)


@pytest.mark.parametrize(
    ("system", "energy", "largest_error"),
    [
        ({"dimensions": 2, "potential": "wall(-x) + wall(-y) + wall(x + y - 1)"}, 2.5 * np.pi**2, 0.06),
        ({"dimensions": 1, "potential": "wall(1000 - x) + wall(x - 1000.01)"}, 5000 * np.pi**2, 120),
        ({"dimensions": 1, "potential": "wall(-x) + sqrt(x)"}, radial(np.sqrt, [], 30), 2e-3),
        (HYDROGEN | {"external": "wall(r - 2)"}, -1 / 8, 4e-3),
        ({"potential": "-1/r"}, -0.5, 2e-3),
        (
            {"dimensions": 1, "particles": electrons("symmetric"), "external": "x^2/2"},
            0.5 + radial(lambda r: r**2 / 4 + 1 / r, [], 12, 0.5),
            3e-3,
        ),
        (
            {"dimensions": 2, "particles": electrons(charge=0), "external": "r^2/2", "pair": "wall(0.5 - r)"},
            1 + radial(lambda r: r**2 / 4 + 1e16 * step(0.5 - r), [0.5], 12, 0.5, 4),
            4e-3,
        ),
        (
            {"dimensions": 1, "potential": "x^2/2 - 3000*exp(-((x - 4)/1e-3)^2)"},
            exact.lowest_levels(
                lambda x: x**2 / 2 - 3000 * np.exp(-(((x - 4) / 1e-3) ** 2)),
                exact.graded_edges(-8, 8, [4]),
                1,
                1,
            )[0],
            0.05,
        ),
    ],
    ids=[
        "triangle",
        "far box",
        "fenced root",
        "caged atom",
        "typed atom",
        "charges on a line",
        "discs",
        "pinhole",
    ],
)
@pytest.mark.slow
def test_other_walls_cores_and_wells(system, energy, largest_error):
    assert_energy(simulate(system, until(largest_error, walkers=4096)), energy, largest_error)


@pytest.mark.validation
def test_many_terms_in_a_loop():
    """Calogero's model: with a repulsion of l (l - 1)/r^2, each pair adds l to the energy."""
    system = {"dimensions": 1, "particles": {"count": 6}, "external": "x^2/2", "pair": "6/r^2"}
    result = simulate(system, {"duration": 100})
    assert result.scaled_terms == 15
    assert_energy(result, 3 + 15 * 3, 0.1)


@pytest.mark.parametrize(
    ("psi", "estimator"),
    [("exp(-r^2/2)", "growth"), ("(r - 0.3)/sqrt(r^2 + 0.01) * exp(-r^2/2)", "projected")],
)
def test_the_mixed_estimator_needs_a_trial_function_that_is_zero_on_the_wall(psi, estimator):
    result = simulate({"potential": "r^2/2 + wall(0.3 - r)"}, trial={"psi": psi})
    assert_energy(result, TRAPPED_CORE, 2e-3)
    assert result.estimator == estimator and bool(result.notes) == (estimator == "growth")


def test_the_wave_function_beside_a_wall_is_right():
    histogram = {"name": "x", "axes": "x", "range": [-1.2, 1.2], "bins": 12}
    run = {"time_step": 0.1, "duration": 400}
    result = simulate(
        {"dimensions": 1, "potential": "wall(abs(x) - 1)"}, run, output={"histograms": histogram}
    )
    assert_agrees(result.energy, result.error, np.pi**2 / 8, 2e-3)
    found = result.histograms["x"]
    expected = np.diff(np.sin(np.pi / 2 * found.edges[0].clip(-1, 1))) / 2
    assert np.abs(found.psi * 0.2 - expected).sum() < 0.01


@pytest.mark.validation
def test_the_lowest_isomer_is_found_in_a_formula_typed_in_full():
    problem = problem_of(CASES / "argon_13.toml")
    isomers, potential = problem.survey.landscape.isomers, problem.hamiltonian.exact
    assert isomers.confirmed and potential(isomers.wells)[0] == pytest.approx(-44.326801, abs=1e-3)
    assert [len(loop) for loop in potential.loops] == [78]
    assert problem.survey.scales.variational_energy(problem.action.potential) < -37


def test_walkers_begin_at_a_given_start():
    system = {"dimensions": 1, "particles": {"mass": 10}, "potential": "10*(x^2 - 4)^2 + x"}
    (energy,), _, _ = exact.on_grid(lambda x: 10 * (x**2 - 4) ** 2 + x, [10], 3, 120)
    right, wrong = (simulate(system, {"walkers": 4096, "duration": 20, "start": x}) for x in (-2, 2))
    assert_energy(right, energy, 0.02)
    assert wrong.warning_kinds == ["bound", "challenger"] and wrong.energy > energy + 3


@pytest.mark.parametrize(("count", "dimensions"), [(5, 1), (5, 2), (7, 2)])
def test_many_particles_on_a_floor_have_the_scales_of_one(count, dimensions):
    system = {"dimensions": dimensions, "external": "x + wall(-x)" + " + y^2 / 2" * (dimensions - 1)}
    one, many = (
        problem_of({"system": system | {"particles": {"count": n}}}).survey.scales for n in (1, count)
    )
    assert 0.5 < many.widths[:, 0].min() / one.widths[:, 0].min() < 2

"""A trial function may change the error bar, and nothing else."""

from itertools import product

import pytest

from mbda import InputError
from tests.helpers import OSCILLATOR, assert_agrees, assert_energy, electrons, long, simulate, until

# A rotated trap with frequencies 1 and 2. The node of the lowest state is x1 - x2 = y1 - y2.
FERMIONS = {
    "dimensions": 2,
    "particles": electrons(charge=0),
    "potential": "((x1 - y1)^2 + (x2 - y2)^2)/4 + (x1 + y1)^2 + (x2 + y2)^2",
}
GAUSSIAN = "exp(-((x1 - y1)^2 + (x2 - y2)^2)/4 - ((x1 + y1)^2 + (x2 + y2)^2)/2)"
HYDROGEN = {"particles": {"charge": -1}, "nuclei": {"charge": 1}}
RUN = {"walkers": 16384, "duration": 130}


# With the duration that each needs. The tilted node leaves the least even weights.
FAULTY = {
    "tilted node": (f"(x1 - x2) * {GAUSSIAN}", 1000),
    "bent node": (f"(x1 - x2 - 3*(y1 - y2)^3) * {GAUSSIAN}", 130),
    "no symmetry": ("(1 + x1 - y1) * exp(-0.6*r1^2 - 0.7*r2^2)", 130),
}
QUICK = [("bent node", "switching"), ("bent node", "averaged")]


@pytest.mark.parametrize(
    ("fault", "scheme"), [c if c in QUICK else long(*c) for c in product(FAULTY, ["switching", "averaged"])]
)
@pytest.mark.slow
def test_a_wrong_node_or_a_missing_symmetry_gives_the_right_energy(fault, scheme):
    psi, duration = FAULTY[fault]
    result = simulate(FERMIONS, RUN | {"duration": duration}, trial={"psi": psi}, method={"scheme": scheme})
    assert_energy(result, 4, 5e-3)
    for name in ("growth", "projected"):
        assert_agrees(result.estimators[name]["mean"], result.estimators[name]["error"], 4, 6e-3)


def test_the_opposite_symmetry_is_dropped_with_a_warning():
    result = simulate(FERMIONS, until(6e-3), trial={"psi": GAUSSIAN})
    assert result.warning_kinds == ["trial"] and "projected" not in result.estimators
    assert_agrees(result.energy, result.error, 4, 6e-3)


def test_an_exact_trial_function_has_no_variance():
    result = simulate(
        FERMIONS, {"walkers": 1000, "target_error": 1e-6}, trial={"psi": f"(x1 - x2 - y1 + y2) * {GAUSSIAN}"}
    )
    assert result.energy == pytest.approx(4, abs=1e-12) and result.error < 1e-12
    assert result.warnings == [] and any("no variance" in note for note in result.notes)


def test_an_exact_excited_state_does_not_pass_for_the_ground_state():
    result = simulate(OSCILLATOR, trial={"psi": "(2*x^2 - 1) * exp(-x^2/2)"})
    assert "trial" in result.warning_kinds
    assert_agrees(result.energy, result.error, 0.5, 3e-3)


@pytest.mark.slow
def test_a_missing_cusp_costs_only_variance():
    rough, good = (
        simulate(HYDROGEN, {"duration": 300}, trial={"psi": psi})
        for psi in ("exp(-0.9*sqrt(1 + r^2))", "exp(-r + 0.05*r^2/(1 + r))")
    )
    assert_energy(rough, -0.5, 1e-3)
    assert_energy(good, -0.5, rough.error / 4)


def test_a_trial_parity_narrows_the_state_and_says_so():
    result = simulate(OSCILLATOR, trial={"psi": "x * exp(-0.4*x^2)"})
    assert_energy(result, 1.5, 1e-3)
    assert result.parity == {"x": "odd"} and any("narrows" in note for note in result.notes)


def test_a_trial_of_mixed_parity_leaves_the_state_open():
    assert_energy(
        simulate(OSCILLATOR, trial={"psi": "(x + 0.3) * exp(-0.4*x^2)"}, method={"mirrors": "full"}),
        0.5,
        1e-3,
    )


def test_optimisation_finds_the_parameters_and_records_them():
    trial = {"psi": "exp(-a*r - b^2*r^2) * (1 + 0.1/(1 + r^2))", "parameters": {"a": 0.6, "b": 0.2}}
    plain, tuned = (simulate(HYDROGEN, trial=trial | {"optimize": flag}) for flag in (False, True))
    assert_energy(tuned, -0.5, plain.error / 3)
    assert tuned.trial_parameters["a"] == pytest.approx(0.96, abs=0.05)
    assert (
        tuned.config["trial"]["parameters"] == tuned.trial_parameters
        and not tuned.config["trial"]["optimize"]
    )


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        ("exp(-abs(x))", "kink"),
        ("exp(-r)", "kink"),
        ("exp(-sqrt((x - 1)^2))", "kink"),
        ("max(1 - x^2, 0)", "kink"),
        ("1", "normalised"),
        ("exp(x)", "normalised"),
        ("exp(-x^2) + 0.01", "normalised"),
        ("exp(0.1*x^2)", "normalised"),
        ("sqrt(x) * exp(-x^2)", "NaN"),
        ("0 * x", "zero"),
    ],
)
def test_trial_functions_that_would_bias_are_refused(psi, message):
    with pytest.raises(InputError, match=f"trial.psi.*{message}"):
        simulate(OSCILLATOR, trial={"psi": psi})


def test_a_disguised_kink_is_caught_by_the_growth_estimator():
    assert "estimators" in simulate(OSCILLATOR, trial={"psi": "exp(-x^2/3 - (x^4)^0.25/2)"}).warning_kinds


@pytest.mark.validation
@pytest.mark.parametrize(
    ("system", "psi", "time_step", "energy", "largest_error"),
    [
        (HYDROGEN, "exp(-0.8*r)", 0.05, -0.5, 1e-4),
        (HYDROGEN | {"dimensions": 2}, "exp(-1.6*r)", 0.01, -2, 8e-4),
        (
            {"particles": electrons("symmetric"), "nuclei": {"charge": 2}},
            "exp(-27/16*(r1 + r2))",
            0.02,
            -2.903724377,
            5e-4,
        ),
    ],
    ids=["hydrogen", "flat hydrogen", "helium"],
)
def test_a_wrong_cusp_leaves_no_bias_of_its_own(system, psi, time_step, energy, largest_error):
    run = {"walkers": 16384, "time_step": time_step, "duration": 25000 * time_step}
    assert_energy(simulate(system, run, trial={"psi": psi}), energy, largest_error)


@pytest.mark.slow
def test_a_function_may_grow_behind_a_wall():
    result = simulate({"dimensions": 1, "potential": "wall(-x) + x/2"}, trial={"psi": "x * exp(-x)"})
    assert_energy(result, 2.338107410 / 2, 2e-3)  # the first zero of Airy's function

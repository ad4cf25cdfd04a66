"""The perturbations that a config asks for, before any sampling."""

import numpy as np
import pytest

import mbda
from mbda.config.reader import read_settings
from mbda.config.shifts import shifted
from mbda.formula.dimension import length_power
from mbda.spectrum.problem import SpectrumProblem, spectrum_problem_for
from tests.helpers import OSCILLATOR, PLANAR_PAIR, atom, fermions, hydrogen_molecule

SPRING = {"system": {"dimensions": 1, "potential": "k * x^2"}, "parameters": {"k": 1, "idle": 2}}


IN_A_FIELD = {"dimensions": 2, "particles": {"charge": -1}, "magnetic_field": 1}
TWO_ON_A_LINE = {"dimensions": 1, "particles": {"count": 2, "exchange": "antisymmetric"}}
CURVATURE = {"parameters": {"k": 0}, "derivatives": {"d": {"of": "k", "order": 2}}}


def perturbations(config):
    return SpectrumProblem(read_settings(config)).catalogue


def with_potential(potential, order=1):
    return SPRING | {
        "system": {"dimensions": 1, "potential": potential},
        "derivatives": {"d": {"of": "k", "order": order}},
    }


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (SPRING | {"observables": {"a": "x * kinetic"}}, "observables.a: .* multiplied by constants"),
        (SPRING | {"observables": {"a": "delta(x)^2"}}, "multiplied by constants"),
        (SPRING | {"observables": {"a": "delta(1 + delta(x))"}}, "multiplied by constants"),
        (SPRING | {"observables": {"a": "delta(x^2 - 1)"}}, "observables.a: delta takes a distance"),
        (SPRING | {"observables": {"a": "delta(k)"}}, "delta takes a distance"),
        (atom(2) | {"observables": {"a": "delta(r12 - 1)"}}, "delta takes a distance"),
        (SPRING | {"observables": {"a": {"formula": "x", "units": "furlong"}}}, "observables.a.units"),
        (SPRING | {"observables": {"a": {"units": "nm"}}}, "observables.a.formula"),
        (SPRING | {"observables": {"a": "rotational_b"}}, "two or more particles"),
        (
            SPRING | {"observables": {"a": "kinetic"}, "trial": {"psi": "exp(-x^2)"}},
            "trial.psi: .* observables.a",
        ),
        (PLANAR_PAIR | {"observables": {"a": "r1 + kinetic"}}, "centre of mass"),
        (SPRING | {"derivatives": {"d": "parameters.K"}}, "derivatives.d: .*parameters.k"),
        (SPRING | {"derivatives": {"d": "idle"}}, "nothing in .system. depends"),
        (SPRING | {"derivatives": {"d": {"of": "k", "order": 3}}}, "derivatives.d.order"),
        (SPRING | {"derivatives": {"d": "k"}, "observables": {"d": "x"}}, "has this name too"),
        (
            SPRING | {"system": OSCILLATOR | {"particles": {"count": "k"}}, "derivatives": {"d": "k"}},
            "smoothly",
        ),
        (with_potential("wall(abs(x) - k)"), "moves a wall"),
        (with_potential("x^2 + step(x - k / 2)"), "mbda scan"),
        (with_potential("x^2 + 1e3 * step(k / 1e4 - abs(x - 0.3))"), "mbda scan"),
        (SPRING | {"system": {"potential": "r^2 + wall(k / 100 - r)"}, "derivatives": {"d": "k"}}, "a wall"),
        (with_potential("x^2 + abs(x - k / 2)", 2), "kink"),
        (with_potential("x^2 + v(x)") | {"functions": {"v": {"table": [[-9, "k"], [9, 0]]}}}, "table's rows"),
        (CURVATURE | {"system": IN_A_FIELD | {"potential": "r^2 + k * x"}}, "mixes values of L_z"),
        (CURVATURE | {"system": TWO_ON_A_LINE | {"potential": "x1^2 + x2^2 + k * x1"}}, "like particles"),
        (SPRING | {"output": {"forces": True}}, "output.forces: there are no fixed nuclei"),
        (SPRING | {"output": {"samples": -1}}, "output.samples"),
        (SPRING | {"output": {"histograms": {"density": "e"}}}, "names no particle"),
        (SPRING | {"output": {"histograms": {"pair": ["all", "all"]}}}, "no pair"),
    ],
)
def test_a_refusal_names_the_key(config, words):
    with pytest.raises(mbda.InputError, match=words):
        mbda.check(config)


@pytest.mark.parametrize(
    "potential", ["x^2 + k * step(x - 1)", "x^2 + step(x - k) * (x - k)^2", "x^2 + abs(x - k)"]
)
def test_a_break_that_stays_or_is_gentle_enough_is_accepted(potential):
    (own,) = perturbations(with_potential(potential)).perturbations
    assert not own.peaks


def test_a_curvature_that_keeps_the_axis_of_a_field_is_accepted():
    assert perturbations(CURVATURE | {"system": IN_A_FIELD | {"potential": "r^2 + k * r^4"}}).perturbations


RAMP = {"functions": {"v": {"table": [[-1, 0], [0, 1], [1, 2]]}}}


@pytest.mark.parametrize(
    ("config", "is_narrow"),
    [
        (with_potential("x^2 + tanh((x - k / 2) / 1e-4)"), True),
        (with_potential("x^2 + (x - k / 2) / abs(x - k / 2)"), True),
        (with_potential("x^2 + 50 * k * exp(-((x - 0.3) / 1e-4)^2)"), True),
        (with_potential("x^2 + v(x - k / 2)", 2) | RAMP, True),
        (SPRING | {"observables": {"a": "exp(-((x - 0.3) / 1e-4)^2)"}}, True),
        (with_potential("x^2 + tanh((x - k / 2) / 0.1)", 2), False),
        (with_potential("x^2 + k * tanh((x - 0.5) / 1e-4)"), False),
        (with_potential("x^2 + v(x - k / 2)") | RAMP, False),
        (with_potential("x^2 + k * abs(x - 0.5)", 2), False),
        (
            atom(2) | {"system": atom(2)["system"] | {"dielectric": 2}, "observables": {"a": "potential"}},
            False,
        ),
        (SPRING | {"observables": {"a": "step(x - 0.3) + abs(x)^0.5"}}, False),
        (atom(2) | {"observables": {"a": "potential + 1 / r12^2"}}, False),
    ],
)
def test_a_peak_that_samples_would_miss_is_found(config, is_narrow):
    assert [bool(own.peaks) for own in perturbations(config).perturbations] == [is_narrow]


def test_a_users_own_names_win():
    config = {
        "system": OSCILLATOR,
        "parameters": {"kinetic": 3},
        "functions": {"delta": {"of": "s", "formula": "2 * s"}},
    }
    (own,) = perturbations(config | {"observables": {"a": "kinetic * delta(x^2)"}}).perturbations
    assert own.terms(np.array([[2.0]])).item() == 24 and not own.contacts and not own.energy_share


def test_an_observable_is_averaged_over_like_particles_and_mirrors():
    (own,) = perturbations(atom(3) | {"observables": {"a": "r1^2 + x2 + delta(r12)"}}).perturbations
    points = np.random.default_rng(1).normal(size=(9, 5))
    assert own.terms(points)[0] == pytest.approx((points**2).sum(axis=0) / 3)
    assert sum(strength / distance.volume for distance, strength in own.contacts) == pytest.approx(1)


def test_rotational_constants_are_those_of_the_principal_axes():
    masses, points = np.array([1.0, 2, 16]), np.random.default_rng(2).normal(size=(3, 3))
    system = {"particles": [{"mass": mass} for mass in masses], "pair": "(r - 2)^2"}
    found = perturbations({"system": system, "output": {"rotational_constants": True}}).perturbations
    x = points - masses @ points / masses.sum()
    moments = np.linalg.eigvalsh(masses @ (x**2).sum(axis=1) * np.eye(3) - x.T * masses @ x)
    assert [own.terms(points.reshape(9, 1)).item() for own in found] == pytest.approx(0.5 / moments)


def test_symmetry_leaves_one_force_in_a_molecule_of_two_like_atoms():
    catalogue = perturbations(hydrogen_molecule(1.4) | {"output": {"forces": True}})
    assert len(catalogue.perturbations) == 1 and np.abs(catalogue.forces[..., 0]).tolist() == [[0, 0, 1]] * 2


def test_a_stored_config_keeps_how_its_numbers_depend_on_a_parameter():
    config = hydrogen_molecule("2 * half") | {
        "parameters": {"half": 0.7, "R": "2 * half^2"},
        "derivatives": {"d": "half"},
    }
    settings = read_settings(read_settings(config).as_config())
    moved = shifted(settings, settings.derivatives["d"].moves, 0.1)
    assert settings == read_settings(config) and moved.system.nuclei[1].position == pytest.approx(
        (0, 0, 0.64)
    )


def test_an_electric_field_has_units():
    parameters = read_settings(SPRING | {"parameters": {"k": "5 mV/nm", "F": "50 kV/cm"}}).parameters
    assert list(parameters.values()) == pytest.approx([5e6 / 5.14220675e11] * 2)


@pytest.mark.parametrize(
    ("keys", "walks_forward"),
    [
        ({}, False),
        ({"method": {"averages": "forward"}}, True),
        ({"trial": {"psi": "none"}}, True),
        ({"run": {"projection_time": 3}}, True),
    ],
)
def test_forward_walking_serves_a_config_that_prescribes_its_walk(keys, walks_forward):
    assert (
        spectrum_problem_for(read_settings(SPRING | {"observables": {"a": "x"}} | keys)) is None
    ) == walks_forward


@pytest.mark.parametrize(
    ("text", "power"),
    [
        ("r12", 1),
        ("(x1 - 0.5)^2 + y1^2", 2),
        ("1 / sqrt(r^2 + a)", -1),
        ("exp(-r)", 0),
        ("a * x", None),
        ("x + x^2", None),
        ("f(x)", None),
    ],
)
def test_the_power_of_length_in_a_formula(text, power):
    assert length_power(text) == power


def test_a_logarithm_is_not_taken_for_a_pole():
    screened = {"system": PLANAR_PAIR["system"] | {"interaction": "keldysh", "screening_length": 30}}
    found = [
        perturbations(own | {"observables": {"a": "delta(r12)"}}).distances[0]
        for own in (screened, PLANAR_PAIR)
    ]
    assert [value for own in found for value in (own.cusp, own.power)] == pytest.approx([0, 0, -2, 0])


def test_half_a_feeding_of_a_moving_pole_makes_the_jump_of_its_cusp():
    """psi = exp(-r) changes by cos(theta) psi as the nucleus moves."""
    nuclei = [{"charge": 1, "position": [0, 0, "R"]}]
    system = {"particles": {"charge": -1}, "nuclei": nuclei, "external": "(z - 1)^2 / 100"}
    config = {"system": system, "parameters": {"R": 0}}
    (slope,) = perturbations(config | {"derivatives": {"d": "R"}}).perturbations
    points = np.outer([0.6, 0.0, 0.8], [0.02, 0.1, 1.0])
    softened = slope.softened(points, 0.025, 0.1)[0]
    assert -0.05 * softened[:2] == pytest.approx(0.8, rel=1e-2)
    assert softened[2] == slope.terms(points)[0, 2] == pytest.approx(-0.8)


def test_a_plain_observable_leaves_fermions_on_a_line_to_the_walk_that_is_sign_free():
    def projects(count):
        system = {"dimensions": 1, "particles": fermions(count), "external": "x^2 / 2"}
        return bool(spectrum_problem_for(read_settings({"system": system, "observables": {"a": "x1^2"}})))

    assert projects(2) and not projects(3)

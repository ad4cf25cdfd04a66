"""Whole runs against independent solvers, on systems that are in no shipped config."""

import numpy as np
import pytest

from tests import exact
from tests.helpers import OSCILLATOR, assert_agrees, assert_energy, electrons, long, simulate, until

LOPSIDED = {"dimensions": 1, "particles": {"mass": 2}, "potential": "x^4/2 - x^2 + 0.4*sin(2*x) + 0.2*x"}
ALONG_X = {"histograms": [{"name": "x", "axes": "x", "range": [-3, 3], "bins": 60}]}


def lopsided(x):
    return x**4 / 2 - x**2 + 0.4 * np.sin(2 * x) + 0.2 * x


def assert_same_shape(found, expected, tolerance):
    assert np.abs(found / np.abs(found).sum() - expected / np.abs(expected).sum()).sum() < tolerance


@pytest.mark.parametrize(
    ("mirrors", "scheme", "trial"),
    [
        ("none", "auto", {}),
        ("full", "switching", {}),
        long("full", "averaged", {}),
        ("full", "averaged", {"psi": "exp(-0.7*(x + 0.3)^2)"}),
        long("none", "auto", {"psi": "exp(-0.7*(x + 0.3)^2)"}),
    ],
)
def test_energy_wave_function_and_moments_in_one_dimension(mirrors, scheme, trial):
    (energy,), grid, (psi,) = exact.on_grid(lopsided, [2], 3, 60)
    result = simulate(
        LOPSIDED,
        {"walkers": 16384, "duration": 400},
        method={"mirrors": mirrors, "scheme": scheme},
        trial=trial,
        observables={"x": "x", "kink": "abs(x - 1)"},
        output=ALONG_X,
    )
    assert_energy(result, energy, 1.5e-3)
    assert_agrees(result.estimators["flux"]["mean"], result.estimators["flux"]["error"], energy, 6e-3)
    histogram = result.histograms["x"]
    assert_same_shape(histogram.psi, np.abs(psi), 0.02)
    assert_same_shape(histogram.psi_squared, psi**2, 0.03)
    assert histogram.psi_squared.sum() * 0.1 == pytest.approx(1, abs=1e-3)
    for name, values in (("x", grid), ("kink", np.abs(grid - 1))):
        assert_agrees(
            result.observables[name]["mean"], result.observables[name]["error"], psi**2 @ values, 6e-3
        )


def test_sector_shares_and_sector_histograms():
    system = {"dimensions": 1, "potential": "x^4/4 + 0.5*x"}
    _, _, (psi,) = exact.on_grid(lambda x: x**4 / 4 + 0.5 * x, [1], 3, 60)
    left, right = np.abs(psi[:30]), np.abs(psi[:29:-1])
    result = simulate(system, method={"mirrors": "full"}, output=ALONG_X)
    assert result.sign_free and result.mean_sign == 1 and result.negative_rates == 0
    assert_agrees(result.sectors["s"], result.sector_errors["s"], (left + right).sum() / 2 / left.sum(), 2e-3)
    sectors = result.histograms["x"].psi_sectors
    assert_same_shape(sectors["a"][:30], left - right, 0.05)
    assert not sectors["s"][30:].any()
    np.testing.assert_allclose((sectors["s"] + sectors["a"])[:30], result.histograms["x"].psi[:30])


@pytest.mark.parametrize(("exchange", "level"), [("symmetric", 0), ("antisymmetric", 1)])
@pytest.mark.slow
def test_an_interacting_pair_in_a_tilted_trap(exchange, level):
    def potential(a, b):
        return (a**4 + b**4) / 4 + 0.3 * (a + b) + 1 / np.sqrt((a - b) ** 2 + 1)

    energies, _, states = exact.on_grid(potential, [1, 1], 4, 32, states=2)
    formula = "(x1^4 + x2^4)/4 + 0.3*(x1 + x2) + 1/sqrt(r12^2 + 1)"
    system = {"dimensions": 1, "particles": electrons(exchange, charge=0), "potential": formula}
    plane = {"name": "plane", "axes": ["x1", "x2"], "range": [[-4, 4]] * 2, "bins": 32}
    result = simulate(system, {"walkers": 32768}, method={"mirrors": "full"}, output={"histograms": plane})
    assert_energy(result, energies[level], 3e-3)
    psi = result.histograms["plane"].psi
    assert_same_shape(psi, states[level] * np.sign((states[level] * psi).sum()), 0.06)


def test_unequal_masses_in_a_coupled_well():
    (energy,), _, _ = exact.on_grid(lambda a, b: a**2 + b**4 + a * b + np.cos(a), [0.5, 3], 5, 48)
    system = {
        "dimensions": 1,
        "particles": [{"mass": 0.5}, {"mass": 3}],
        "potential": "x1^2 + x2^4 + x1*x2 + cos(x1)",
    }
    assert_energy(simulate(system, {"duration": 200}, method={"mirrors": "full"}), energy, 2e-3)


def test_an_odd_state_of_two_distinguishable_particles():
    energies, _, _ = exact.on_grid(lambda a, b: a**2 + b**4 + a * b, [1, 1], 4.5, 40, states=2)
    system = {"dimensions": 1, "particles": {"count": 2}, "potential": "x1^2 + x2^4 + x1*x2"}
    assert_energy(simulate(system, state={"parity": {"x": "odd"}}), energies[1], 3e-3)


@pytest.mark.parametrize("scheme", ["switching", "averaged"])
def test_negative_rates_are_carried_not_clipped(scheme):
    (energy,), _, _ = exact.on_grid(lambda x: x**2 / 2 + 0.3 * np.sin(4 * x), [1], 6, 80)
    system = {"dimensions": 1, "potential": "x^2/2 + 0.3*sin(4*x)"}
    run = {"walkers": 16384, "equilibration": 7, "duration": 80, "steps_per_leg": 7}
    result = simulate(system, run, method={"mirrors": "full", "scheme": scheme})
    assert not result.sign_free and result.negative_rates > 0 and result.mean_sign < 1
    assert_energy(result, energy, 4e-3)


ELECTRON, NUCLEUS = {"charge": -1}, [{"charge": 1}]


@pytest.mark.parametrize(
    ("system", "sections", "energy", "largest_error"),
    [
        ({"particles": ELECTRON, "nuclei": [{"charge": 3}]}, {}, -4.5, 6e-3),
        ({"dimensions": 2, "particles": ELECTRON, "nuclei": NUCLEUS}, {}, -2, 4e-3),
        (
            {"particles": [{"charge": -1, "mass": 207}, {"charge": 1, "mass": 1836}]},
            {},
            -207 * 1836 / 2043 / 2,
            0.12,
        ),
        pytest.param(
            {"particles": ELECTRON, "nuclei": NUCLEUS},
            {"state": {"parity": {"y": "odd"}}},
            -1 / 8,
            3e-4,
            marks=pytest.mark.validation,
        ),
        ({"particles": electrons("symmetric"), "potential": "(r1^2 + r2^2)/8"}, {}, 2, 1.5e-3),
        ({"dimensions": 2, "particles": electrons("symmetric"), "potential": "(r1^2 + r2^2)/2"}, {}, 3, 2e-3),
    ],
    ids=["Li2+", "flat hydrogen", "muonic hydrogen", "2p", "Hooke singlet", "flat Hooke singlet"],
)
def test_analytic_energies(system, sections, energy, largest_error):
    assert_energy(simulate(system, until(largest_error, walkers=24576), **sections), energy, largest_error)


def test_four_bosons():
    system = {
        "particles": {"count": 4, "exchange": "symmetric"},
        "potential": "(r1^2 + r2^2 + r3^2 + r4^2)/2",
    }
    assert_energy(simulate(system, until(5e-3)), 6, 5e-3)


def test_a_screened_exciton():
    pair = [{"mass": 0.3, "charge": -1}, {"mass": 0.6, "charge": 1}]
    system = {"dimensions": 2, "particles": pair, "interaction": "keldysh", "screening_length": 20}
    assert_energy(
        simulate(system, {"duration": None}), exact.radial(lambda r: -exact.keldysh(r, 20), 0.2, 2, 300), 1e-4
    )


def test_a_proton_in_a_morse_well_needs_no_tuning():
    system = {"dimensions": 1, "particles": {"mass": "1 m_p"}, "potential": "D * (1 - exp(-(x - 20)))^2"}
    depth, frequency = 0.17, (2 * 0.17 / 1836.15267) ** 0.5
    result = simulate(system, {"duration": None}, parameters={"D": depth})
    assert_energy(result, frequency / 2 - frequency**2 / (16 * depth), 1e-5)


def test_the_ground_state_is_found_in_the_shallower_but_wider_well():
    (energy,), _, _ = exact.on_grid(lambda x: np.minimum(50 * x**2 - 2, (x - 12) ** 2 / 2), [1], 18, 400)
    assert_energy(
        simulate({"dimensions": 1, "potential": "min(50*x^2 - 2, (x - 12)^2/2)"}, {"duration": 400}),
        energy,
        2e-3,
    )


def test_two_pairs_of_fermions():
    system = {
        "dimensions": 1,
        "particles": 2 * electrons(charge=0),
        "potential": "(x1^2 + x2^2 + x3^2 + x4^2)/2 + (x1 + x2)*(x3 + x4)/4",
    }
    assert_energy(simulate(system), 3 + (1.5**0.5 + 0.5**0.5) / 2, 6e-3)


def test_the_lowest_open_class_wins_and_is_named():
    system = {
        "dimensions": 2,
        "particles": electrons(charge=0),
        "potential": "(1.44*(x1^2 + x2^2) + y1^2 + y2^2)/2",
    }
    result = simulate(system, until(4e-3))
    assert_energy(result, 3.2, 4e-3)
    assert result.sectors == {"fb": 0, "bf": 1} and result.parity == {"x": "even", "y": "odd"}


def test_actions_have_their_known_time_step_errors():
    step, run = 0.3, {"walkers": 32768, "duration": 1000, "time_step": 0.3}
    # For a harmonic well both transfer matrices are Gaussian, exp(-a (x^2 + y^2) + b x y).
    for action, a, b in (("trotter", step / 4, 0), ("semiclassical", step / 6, -step / 6)):
        a, b = a + 1 / (2 * step), b + 1 / step
        energy = np.log(2 * step * (a + np.sqrt(a**2 - b**2 / 4))) / (2 * step)
        result = simulate(OSCILLATOR, run, method={"action": action})
        assert_agrees(result.energy, result.error, energy, 3e-4)
        assert "time_step" in result.warning_kinds


def test_population_bias_is_removed():
    result = simulate(OSCILLATOR, {"walkers": 20, "duration": 60000, "time_step": 0.05})
    assert_energy(result, 0.5, 8e-4)
    assert result.population_bias["correction"] < -3 * result.error

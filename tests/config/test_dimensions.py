"""The dimensions of a potential's terms, natural units, and sites."""

import numpy as np
import pytest

import mbda
from mbda.config.reader import read_settings
from mbda.model.hamiltonian import Hamiltonian
from tests.helpers import CASES, assert_energy

HBAR_C, MEV, FM = 197.3269804, 1e6 / 27.211386246, 1 / 52917.72105
PARAMETERS = {"w": "3 meV", "m": "0.067 m_e", "a": "2 nm", "b": "2 * a", "F": "5 mV/nm", "bare": 2}


def at(config, *positions):
    hamiltonian = Hamiltonian(read_settings(config))
    return hamiltonian.exact(np.reshape(positions, (-1, 1)).astype(float))[0]


@pytest.mark.parametrize(
    ("potential", "gravities"),
    [
        ("m * w^2 * r^2 / 2 + F * z - 1 / sqrt(r^2 + a^2) + w * exp(-r / b)", []),
        ("w^2 * r^2 / 2 + w * bare * r + 1 / (m * r^2) + (x / a)^2", []),
        ("w * r^2", [False]),
        ("w * exp(-w * r)", [True]),
        ("w^2 * r + F^2 * x", [True, True]),
    ],
)
def test_a_term_that_is_no_energy_is_found(potential, gravities):
    settings = read_settings({"system": {"potential": potential}, "parameters": PARAMETERS})
    assert [own.is_grave for own in settings.unit_faults] == gravities


@pytest.mark.parametrize("stiffness", ["100 N/m", "1 mdyn/angstrom", "1 aJ/angstrom^2", "100 J/m^2"])
def test_force_constants_as_spectroscopists_give_them(stiffness):
    settings = read_settings({"system": {"potential": "k * r^2"}, "parameters": {"k": stiffness}})
    assert settings.parameters["k"] == pytest.approx(100 / 1556.8931) and not settings.unit_faults


def test_a_mass_that_is_an_energy_moves_as_one_and_needs_natural_units():
    config = {"parameters": {"m": "2 GeV", "k": "1 GeV^3"}, "derivatives": {"d": "m"}}
    system = {"particles": {"count": 2, "mass": "m"}, "pair": "k * r^2"}
    moves = read_settings(config | {"system": system | {"natural_units": True}}).derivatives["d"].moves
    assert moves["system.particles[0].mass"][0] == pytest.approx(137.035999**-2)
    with pytest.raises(mbda.InputError, match="mass: is an energy"):
        read_settings(config | {"system": system})
    with pytest.raises(mbda.InputError, match="observables.a: .* cannot use k"):
        read_settings(config | {"system": system | {"natural_units": True}, "observables": {"a": "k * r12"}})


def test_charmonium_as_papers_write_it():
    path = CASES / "natural_units.toml"
    assert "natural_units = true" in mbda.check(path).warnings[0]
    keys = {"system.natural_units": True, "run.target_error": "0.01 MeV", "run.seed": 1}
    result = mbda.run(path, overrides=keys)
    assert_energy(result, 253.033 * MEV, 0.01 * MEV, known_to=1e-3 * MEV)
    assert read_settings(result.config).system.pair == read_settings(path, keys).system.pair


def test_natural_units_reach_into_functions_tables_and_masses():
    system = {"natural_units": True, "particles": {"count": 2, "mass": "M"}}
    config = {
        "system": system | {"pair": "yukawa(r) + M * (r / a)^2 + v(r)", "potential": "1 / distance(1, 2)"},
        "parameters": {"M": "900 MeV", "pion": "140 MeV/c^2", "a": "2 fm"},
        "functions": {
            "yukawa": {"of": ["s"], "formula": "-0.3 * exp(-pion * s) / s"},
            "v": {"table": [[0, 0], [3, 30]], "units": ["fm", "MeV"]},
        },
    }
    exact = (1 - 0.3 * np.exp(-140 * 1.5 / HBAR_C)) * HBAR_C / 1.5 + 900 * 0.75**2 + 15
    assert at(config, 0, 0, 0, 0, 0, 1.5 * FM) == pytest.approx(exact * MEV, rel=1e-7)
    assert read_settings(config).system.particles[0].mass == pytest.approx(900 / 0.51099895)


@pytest.mark.parametrize("pair", ["0.18 * r", "M * exp(-r)", "1 / (r + M)"])
def test_in_natural_units_a_bare_number_has_no_dimension(pair):
    system = {"natural_units": True, "particles": {"count": 2}, "pair": pair}
    with pytest.raises(mbda.InputError, match="system.pair: with natural_units"):
        read_settings({"system": system, "parameters": {"M": "1 GeV"}})


def with_sites(potential, **sites):
    system = {"dimensions": 2, "particles": {"count": 3}, "potential": potential}
    return {"system": system, "sites": sites, "parameters": {"g": 0.25}}


def test_distances_and_angles_between_sites():
    sites = {"A": "g * p1 + (1 - g) * p2", "B": "2 * A - p3"}
    config, positions = with_sites("distance(A, 3) + 10 * distance(B, A)^2", **sites), (0, 0, 4, 0, 3, 2)
    assert at(config, *positions) == pytest.approx(42)
    assert at(with_sites("angle(1, A, 3) + distance(2, 1)", **sites), *positions) == pytest.approx(
        np.pi / 2 + 4
    )
    assert read_settings(read_settings(config).as_config()) == read_settings(config)


@pytest.mark.parametrize(
    ("potential", "site", "words"),
    [
        ("r12", "p1 * p2", "sites.A: must be a sum"),
        ("r12", "p1 + 1", "sites.A: must be a sum"),
        ("r12", "0.333 * (p1 + p2 + p3)", "add up to 0.999"),
        ("r12", "(p1 + p4) / 2", "no particle 4"),
        ("r12", "x1", "sites.A, position 1"),
        ("A^2", "p1", "A is a site"),
        ("distance(A, 1)", "p1", "2 different particles"),
    ],
)
def test_a_faulty_site_is_refused(potential, site, words):
    with pytest.raises(mbda.InputError, match=words):
        read_settings(with_sites(potential, A=site))

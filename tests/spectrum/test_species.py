"""Which symmetries a config leaves open, and what is refused."""

import pytest

import mbda
from mbda.config.reader import read_settings
from mbda.spectrum.problem import SpectrumProblem
from tests.helpers import atom, dot, dotted

ELECTRON, HOLE = {"charge": -1, "mass": 0.5}, {"charge": 1, "mass": 2}


def members_of(config):
    conserved = SpectrumProblem(read_settings(config, None)).conserved
    return {conserved.describe(own): conserved.members(own) for own in conserved.first_species()}


def test_a_multiplet_counts_once_only_if_it_is_stated():
    assert len(members_of(atom(2, levels=2))["S = 1, L = 1, odd"]) == 9
    assert len(members_of(atom(2, spin=1))["S = 1, L = 1, odd"]) == 3
    assert len(members_of(atom(2, spin=1, angular_momentum=1))["S = 1, L = 1, odd"]) == 1


def test_a_field_in_tesla_splits_orbits_and_spins():
    config = dot(2, 1)
    config["system"] |= {"magnetic_field": "23505.1757 T"}
    config["system"]["particles"][0]["g_factor"] = 2
    members = members_of(config)["S = 1, |L_z| = 1"]
    shifts = {(own.labels["angular_momentum_z"], own.labels["spin_z"]): own.shift for own in members}
    assert shifts == pytest.approx({(m, s): 0.05 * (m + 2 * s) for m in (-1, 1) for s in (-1, 0, 1)})


@pytest.mark.parametrize(
    ("config", "overrides", "complaint"),
    [
        (atom(2), {"state__spin": 0.5}, "state.spin.*0 or 1"),
        (atom(2), {"state__spin": {"h": 0}}, "state.spin.h"),
        (atom(2), {"state__levels": 0}, "state.levels"),
        (atom(2), {"state__levels": 65}, "state.levels"),
        (atom(1), {"state": {"angular_momentum": 0, "parity": {"x": "odd"}}}, "state.parity"),
        (
            atom(2),
            {"state__angular_momentum": 1, "system__external": "z^2"},
            "not conserved.*angular_momentum_z",
        ),
        (
            atom(2),
            {"state__angular_momentum_z": 1, "system__external": "x^2"},
            "angular_momentum_z: is not conserved",
        ),
        (dot(2, 1), {"state__angular_momentum": 1}, "three dimensions"),
        (
            dot(2, 1),
            {"system__magnetic_field": 1, "system__external": "x^2 + 2 * y^2"},
            "magnetic_field.*complex",
        ),
        (dot(2, 1), {"system__magnetic_field": "1 eV"}, "magnetic_field"),
        (dot(2, 1), {"system__magnetic_field": 1, "system__particles": [ELECTRON, HOLE]}, "magnetic_field"),
        (
            dot(2, 1),
            {"system__magnetic_field": 1, "system__particles": [ELECTRON, {"charge": -1}]},
            "magnetic_field",
        ),
        (dot(2, 1), {"trial__psi": "none"}, "trial.psi.*spin"),
        (dot(2, 1), {"propagate": {"start": [[0, 0], [1, 1]], "time": 1}}, "spin.*propagate"),
        ({"system": {"potential": "r^2"}}, {"state__spin": 0}, "no particles have a spin"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_key(config, overrides, complaint):
    with pytest.raises(mbda.InputError, match=complaint):
        mbda.check(config, overrides=dotted(overrides))


def test_check_names_what_is_conserved():
    check = mbda.check(atom(2, levels=2, spin=1, angular_momentum=0))
    assert check.candidates == ["S = 1, L = 0, even"] and "spin, angular momentum" in check.report()

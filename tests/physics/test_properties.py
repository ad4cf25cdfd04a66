"""Whole runs for averages, derivatives, forces and densities, against exact values."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

import mbda
from mbda.spectrum import species_run
from tests import exact_levels as grids
from tests.helpers import (
    OSCILLATOR,
    PLANAR_PAIR,
    assert_agrees,
    atom,
    command,
    fermions,
    in_a_field,
    long,
    simulate,
)
from tests.random_properties import derivative, draw

HYDROGEN = {"system": {"particles": [{"charge": -1}], "nuclei": [{"charge": 1}]}}
QUARTIC = {
    "dimensions": 1,
    "particles": [{"count": 2}],
    "potential": "x1^2 + x2^2 / 2 + g * (x1 + x2 + 0.5)^4",
}
SPRING = """
[system]
dimensions = 1
potential = "k * x^2 / 2"
[parameters]
k = 1
[observables]
"=size" = { formula = "x^2", units = "angstrom^2" }
[derivatives]
slope = "parameters.k"
[run]
seed = 1
target_error = 1e-4
"""


def run(config, target=1e-3, **keys):
    """Every property has the same target."""
    names = [
        *config.get("observables", ()),
        *config.get("derivatives", ()),
        *["forces"] * ("forces" in config.get("output", ())),
    ]
    limits = {"observable_errors": dict.fromkeys(names, target)} if names else {"target_error": target}
    return mbda.run(config, overrides={"run": limits | {"seed": 1, "max_seconds": 60} | keys}, threads=1)


def assert_properties(level, exact, target=1e-3, known_to=1e-9):
    for name, value in exact.items():
        own = (level["observables"] | level["derivatives"])[name]
        assert own["warning_kinds"] == [] and own["time_step_error"] <= own["error"]
        assert_agrees(own["mean"], own["error"], value, target, known_to)


def quartic(g=0.4, s=0.0):
    axes = [grids.line(5.5, 0.22)] * 2
    return grids.levels(lambda x, y: (1 + s) * x**2 + y**2 / 2 + g * (x + y + 0.5) ** 4, axes, 1)


@pytest.mark.slow
def test_the_planar_pair():
    observables = {
        "inverse": "1 / r12",
        "contact": {"formula": "delta(r12)", "units": "nm^-2"},
        "T": "kinetic",
    }
    result = run(PLANAR_PAIR | {"observables": observables})
    assert_properties(result.summary, {"inverse": 4, "contact": 8 / math.pi, "T": 2})
    assert all(
        text in result.report() for text in ("bohr^-1", "909.3", "nm^-2")
    ) and "54.42" in result.report("eV")


def test_hydrogens_poles_and_its_polarisability():
    observables = {"contact": "delta(r)", "pole": "1 / r^2", "mixed": "2 * potential + z^2 + x"}
    result = run(in_a_field(HYDROGEN) | {"observables": observables}, 3e-3)
    assert_properties(
        result.summary, {"contact": 1 / math.pi, "pole": 2, "mixed": -1, "curvature": -4.5}, 3e-3
    )


@pytest.mark.slow
def test_derivatives_in_a_mass_and_a_charge():
    """A free pair has the energy -m q^2 / (2 + 2 m)."""
    system = {"particles": [{"mass": "1 / w", "charge": 1}, {"charge": -1}]}
    derivatives = {"w": "w", "w2": {"of": "parameters.w", "order": 2}, "q": "system.particles[0].charge"}
    result = run({"system": system, "parameters": {"w": 1 / 3}, "derivatives": derivatives}, 1e-4)
    assert_properties(result.summary, {"w": 9 / 32, "w2": -27 / 64, "q": -0.75}, 1e-4)
    assert result.config["derivatives"]["w"]["moves"]["system.particles[0].mass"] == pytest.approx([-9, 54])


@pytest.mark.slow
def test_the_force_in_the_hydrogen_ion_is_given_in_the_users_frame():
    """At a distance of 1, the electron's energy of -1.4517863 has a slope of 0.47896."""
    along = np.array([0.6, 0, -0.8])
    nuclei = [
        {"charge": 1, "position": [1, 2, 3]},
        {"charge": 1, "position": (along + np.array([1, 2, 3])).tolist()},
    ]
    result = run({"system": {"particles": [{"charge": -1}], "nuclei": nuclei}, "output": {"forces": True}})
    mean, error = (np.array(result.forces[key]) for key in ("mean", "error"))
    assert result.warnings == [] and error.max() <= 1e-3 and "Force on nucleus 2" in result.report()
    assert (np.abs(mean - 0.52104 * np.array([-along, along])) <= 4 * error + 2e-4).all()


@pytest.mark.usefixtures("crude")
@pytest.mark.slow
def test_projection_mends_the_properties_and_the_density_of_poor_functions():
    derivatives = {"slope": "g", "curvature": {"of": "g", "order": 2}}
    output = {"histograms": [{"axes": "x1", "range": [-3.5, 3.5], "bins": 35}]}
    config = {
        "system": QUARTIC,
        "parameters": {"g": 0.4},
        "observables": {"size": "x1^2"},
        "derivatives": derivatives,
    }
    result = run(
        config | {"output": output}, observable_errors={"size": 1e-3, "slope": 4e-3, "curvature": 0.04}
    )
    exact = {
        "size": derivative(lambda s: quartic(s=s), 1, 1e-3),
        "slope": derivative(lambda h: quartic(0.4 + h), 1, 1e-3),
    }
    exact["curvature"] = derivative(lambda h: quartic(0.4 + h), 2, 3e-3)
    for name, (value, _) in exact.items():
        assert_properties(
            result.summary, {name: value.item()}, result.config["run"]["observable_errors"][name], 1e-6
        )
    assert result.variational_energy["mean"] - quartic()[0] > 0.01
    density = result.histograms["x1"]
    squares = 0.2 * (density.centres[0] ** 2 - 0.2**2 / 12)
    assert_agrees(
        density.psi_squared @ squares, density.psi_squared_error @ squares, exact["size"][0].item(), 0.02
    )


@pytest.mark.validation
@pytest.mark.usefixtures("crude")
def test_exchange_images_carry_the_tangents(monkeypatch):
    revised = species_run.revised
    monkeypatch.setattr(species_run, "revised", lambda *known: revised(*known[:-1], 1e9))
    system = {"dimensions": 2, "particles": [fermions(3)], "external": "x^2 / 2 + 0.72 * y^2 + g * x^4"}
    result = run({"system": system, "parameters": {"g": 0.05}, "derivatives": {"slope": "g"}}, 0.02)
    each = derivative(
        lambda h: grids.levels(lambda x: x**2 / 2 + (0.05 + h) * x**4, [grids.line(8, 0.1)], 2), 1, 1e-4
    )
    assert_properties(result.summary, {"slope": each[0] @ [2, 1]}, 0.02)
    assert result.images == 6


@pytest.mark.slow
def test_each_level_has_its_own_with_a_delta_function_and_a_surface():
    surface = mbda.batched(lambda places: places[:, 0, 0] ** 2 / 2)
    observables = {"size": "x^2", "V": "potential", "at": "delta(3 * x - x - 1)"}
    result = run(
        {
            "system": {"dimensions": 1, "potential": surface},
            "state": {"levels": 2},
            "observables": observables,
        }
    )
    for n, level in enumerate(result.levels):
        assert_properties(
            level, {"size": n + 0.5, "V": n / 2 + 0.25, "at": math.exp(-0.25) / math.pi**0.5 / 2 ** (n + 1)}
        )


@pytest.mark.slow
def test_an_average_between_hard_walls():
    result = run(
        {
            "system": {"dimensions": 1, "external": "wall(abs(x) - 1)"},
            "observables": {"size": "x^2", "T": "kinetic"},
        }
    )
    assert_properties(result.summary, {"size": 1 / 3 - 2 / math.pi**2, "T": math.pi**2 / 8}, known_to=1e-6)


@pytest.mark.slow
def test_the_magnetic_moment_of_a_level():
    system = {"dimensions": 2, "particles": [{"charge": -1}], "external": "r^2 / 2", "magnetic_field": "B"}
    config = {"system": system, "parameters": {"B": 1.5}, "state": {"angular_momentum_z": -1}}
    result = run(config | {"derivatives": {"slope": "B"}, "observables": {"T": "kinetic", "side": "x^2"}})
    assert_properties(result.summary, {"slope": 2 * 1.5 / 4 / 1.25 - 0.5, "T": 2.5 - 0.75 - 0.8})
    assert (
        result.observables["side"]["warning_kinds"] == ["degenerate"]
        and result.levels[0]["warning_kinds"] == []
    )


@pytest.mark.slow
def test_the_rotational_constant_of_a_molecule():
    system = {"particles": [{"mass": 20}, {"mass": 60}], "pair": "8 * (r - 3)^2"}
    result = run({"system": system, "output": {"rotational_constants": True, "units": "cm^-1"}}, 1e-6)
    exact = derivative(
        lambda s: grids.levels(
            lambda r: 8 * (r - 3) ** 2 + s / (30 * r**2), [grids.ray(7, 0.05, 15, 0.5)], 1
        ),
        1,
        1e-2,
    )
    assert_properties(result.summary, {"rotational_b": exact[0].item()}, 1e-5, 1e-8)
    assert list(result.observables) == ["rotational_b"] and result.report().count("cm^-1") > 3


@pytest.mark.parametrize(
    ("config", "kind"),
    [
        (HYDROGEN | {"observables": {"a": "r^-2.6"}}, "infinite_variance"),
        ({"system": OSCILLATOR, "observables": {"a": "sqrt(x)"}}, "observable"),
        long(
            in_a_field(atom(1, levels=2, spin=0.5, angular_momentum=0)), "projection"
        ),  # 2s and 2p split linearly
    ],
)
def test_a_property_that_cannot_be_trusted_says_so_and_the_energy_stands(config, kind):
    result = run(config, 10, max_seconds=10)
    assert kind in result.warning_kinds and not any(level["warning_kinds"] for level in result.levels)
    assert "TRUSTED" in result.report() and "TRUSTED" not in result.report().split("\n")[0]


def test_densities_and_samples_of_two_trapped_fermions_with_spin():
    system = {"dimensions": 2, "particles": [{"name": "H", "count": 2, "spin": 0.5}], "external": "r^2 / 2"}
    output = {"densities": True, "samples": 3000, "file": "two.h5"}
    result = run({"system": system, "state": {"spin": 1, "angular_momentum_z": 1}, "output": output})
    # What lies beyond a radius: of 1s and 2p for the particles, and of the relative 2p for the pair.
    beyond = {"density": lambda s: (2 + s) * np.exp(-s), "pairs": lambda s: (1 + s / 2) * np.exp(-s / 2)}
    for name, own in result.histograms.items():
        squares = own.edges[0] ** 2
        exact = -np.diff(beyond[name](squares)) / (math.pi * np.diff(squares))
        full = -np.diff(beyond[name](squares)) > 5e-3
        scores = (own.psi_squared - exact)[full] / own.psi_squared_error[full]
        assert (
            0.7 < np.sqrt(np.mean(scores**2)) < 1.35
            and np.median((own.psi_squared_error / exact)[full]) < 0.15
        )
    assert "bohr^-2" in result.plot().axes[1].get_ylabel()

    positions, weights = result.samples
    sizes = (positions[:, 0] ** 2).sum(axis=1)
    assert_agrees(weights @ sizes, np.linalg.norm(weights * (sizes - 1.5)), 1.5, 0.06)
    for suffix in ("xyz", "csv", "npz"):
        command("export", "two.h5", "-o", f"two.{suffix}")
    assert (np.load("two.npz")["positions"] == positions).all() and positions.shape == (3000, 2, 2)
    assert (np.loadtxt("two.csv", delimiter=",", skiprows=1)[:, 0] == weights).all()
    atom_line = Path("two.xyz").read_text().splitlines()[2].split()
    assert atom_line[0] == "H" and float(atom_line[1]) == pytest.approx(
        0.529177 * positions[0, 0, 0], rel=1e-5
    )
    assert "exists" in command("export", "two.h5", status=2)[1]


def test_forward_walking_has_a_time_step_bound_and_densities_have_error_bars():
    """Trotter's step makes an oscillator's <x^2> larger by a part in 8 / dt^2."""
    sections = {"observables": {"size": "x^2"}, "output": {"densities": True}}
    result = simulate(OSCILLATOR, {"time_step": 0.25, "duration": 3000}, **sections)
    size, bias = result.observables["size"], 0.5 / (1 + 0.25**2 / 4) ** 0.5 - 0.5
    assert_agrees(size["mean"], size["error"], 0.5 + bias, 1e-3)
    assert (
        0.8 * abs(bias) < size["time_step_error"] < 5 * abs(bias)
        and "property_time_step" in result.warning_kinds
    )
    own, variance = result.histograms["density"], 0.5 + bias
    for values, errors, width in (
        (own.psi, own.psi_error, 2 * variance),
        (own.psi_squared, own.psi_squared_error, variance),
    ):
        exact = np.exp(-(own.centres[0] ** 2) / (2 * width)) / (2 * math.pi * width) ** 0.5
        scores = ((values - exact) / (errors + 1e-300))[exact > 0.02]
        assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6 and errors.max() < 0.01


@pytest.mark.slow
def test_a_scan_carries_the_properties():
    Path("spring.toml").write_text(SPRING)
    scan = mbda.scan("spring.toml", "parameters.k", [1, 4])
    with Path(scan.csv).open() as file:
        for row, exact in zip(csv.DictReader(file), (0.25, 0.125), strict=True):
            assert_agrees(float(row["slope_mean"]), float(row["slope_error"]), exact, 1e-4)
            assert_agrees(float(row["'=size_mean"]), float(row["'=size_error"]), 2 * exact, 1e-4)
    assert "angstrom^2" in scan.report() and scan.plot().axes[1].get_ylabel() == "=size (angstrom^2)"


@pytest.mark.validation
def test_a_ladder_extrapolates_the_properties():
    Path("spring.toml").write_text(SPRING)
    ladder = mbda.converge("spring.toml", [0.2, 0.1])
    assert_agrees(ladder.derivatives["slope"]["mean"], ladder.derivatives["slope"]["error"], 0.25, 1e-4)
    assert "slope" in ladder.report()


@pytest.mark.slow
def test_the_energies_of_a_potential_with_an_inverse_square():
    """Here psi begins as the root of r, and E = 1 + sqrt(2 g + 1/4). A fit could hide the pole."""
    config = {
        "system": {"potential": "r^2 / 2 + g / r^2"},
        "parameters": {"g": 0.375},
        "observables": {"T": "kinetic"},
    }
    config["derivatives"] = {"slope": "g", "curvature": {"of": "g", "order": 2}}
    result = run(config, observable_errors={}, target_error=3e-3)
    assert_properties(result.summary, {"T": 0.625, "slope": 1, "curvature": -1})


@pytest.mark.slow
def test_a_free_exciton_in_a_field_whose_degenerate_levels_say_so():
    system = {"particles": [{"charge": -1}, {"charge": 1}], "potential": "F * (z1 - z2)"}
    config = {
        "system": system,
        "parameters": {"F": 0},
        "derivatives": {"dipole": "F"},
        "state": {"levels": 3},
    }
    levels = run(config, observable_errors={}, target_error=1e-3).levels
    assert [level["derivatives"]["dipole"]["warning_kinds"] for level in levels] == [
        [],
        ["degenerate"],
        ["degenerate"],
    ]
    assert levels[0]["derivatives"]["dipole"]["mean"] == 0


@pytest.mark.validation
def test_an_envelope_whose_squares_do_not_hold_far_out():
    drawn = draw(10, 33)
    exact = {name: value for name, (value, _) in drawn.known[0].items()}
    assert_properties(mbda.run(drawn.config, threads=1).summary, exact, 5e-3, 1e-5)


@pytest.mark.slow
def test_a_slope_is_flagged_where_a_field_splits_the_level_or_an_edge_is_too_sharp():
    shell = {"particles": {"charge": -1}, "potential": "r^2 / 2", "magnetic_field": "k"}
    edge = {"dimensions": 1, "potential": "x^2 / 2 + erf((x - 0.5 - k) / 1e-5)"}
    config = {"parameters": {"k": 0}, "derivatives": {"d": "k"}, "run": {"target_error": 1e-3, "seed": 1}}
    assert mbda.run(config | {"system": shell}).warnings == []
    assert mbda.run(config | {"system": shell, "state": {"angular_momentum": 1}}).warning_kinds == [
        "degenerate"
    ]
    assert "infinite_variance" in mbda.run(config | {"system": edge}).warning_kinds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimensions", "state", "squares", "kinds"),
    [
        (3, {"angular_momentum": 1, "angular_momentum_z": 0}, [0.5, 0.5, 1.5], []),
        (3, {"angular_momentum_z": 1}, [5 / 6] * 3, ["degenerate"]),
        (2, {"parity": {"x": "odd"}}, [1.5, 0.5], []),
        long(3, {"angular_momentum": 1}, [5 / 6] * 3, []),
        long(3, {"parity": {"z": "odd"}}, [0.5, 0.5, 1.5], []),
        long(3, {"parity": {"x": "odd"}}, [5 / 6] * 3, ["degenerate"]),
        long(2, {"parity": {"y": "odd"}}, [1, 1], ["degenerate"]),
    ],
)
def test_samples_are_of_the_member_that_is_asked_for_or_say_that_they_are_not(
    dimensions, state, squares, kinds
):
    system, run = {"dimensions": dimensions, "potential": "r^2 / 2"}, {"target_error": 1e-3, "seed": 1}
    result = mbda.run({"system": system, "state": state, "run": run, "output": {"samples": 20_000}})
    found = result.samples.weights @ result.samples.positions[:, 0] ** 2
    assert found == pytest.approx(squares, abs=0.1) and result.warning_kinds == kinds

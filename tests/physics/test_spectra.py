"""Whole runs for several levels, against exact spectra, and all that is done with them."""

import csv
import signal
from pathlib import Path

import numpy as np
import pytest

import mbda
from mbda.spectrum import search, species_run
from tests import exact_levels as grids
from tests.helpers import (
    assert_agrees,
    assert_levels,
    assert_same_bits,
    atom,
    command,
    command_json,
    dot,
    fermions,
    finish,
    long,
    ranks,
    start,
    wait_until,
)

DOUBLE_WELL = """
[system]
dimensions = 1
external = "(x^2 - 4)^2 / 4 + tilt * x"
[parameters]
tilt = 0
[state]
levels = 3
[run]
seed = 1
target_error = 1e-5
"""


def double_well(tilt=0):
    return grids.levels(lambda x: (x**2 - 4) ** 2 / 4 + tilt * x, [grids.line(6, 0.08)], 3)


def run(config, target=1e-4, **keys):
    return mbda.run(
        config, overrides={"run": {"target_error": target, "seed": 1, "max_seconds": 60} | keys}, threads=1
    )


def test_a_tunnelling_pair_is_parted_labelled_drawn_and_stored():
    Path("well.toml").write_text(DOUBLE_WELL)
    result, exact = mbda.run("well.toml", threads=1), double_well()
    assert_levels(result, exact, 1e-5, known_to=1e-9)
    assert [level["parity"] for level in result.levels] == [{"x": word} for word in ("even", "odd", "even")]
    assert (result.energy, result.error) == (result.levels[0]["energy"], result.levels[0]["error"])
    assert_agrees(result.levels[1]["gap"], result.levels[1]["gap_error"], exact[1] - exact[0], 1e-5)

    density = result.histograms["wave_function level 2"]
    (x,), width = density.centres, np.diff(density.edges[0])[0]
    grid, kinetic = grids.line(6, 0.08)
    psi = np.linalg.eigh(kinetic + np.diag((grid**2 - 4) ** 2 / 4))[1][:, 1]
    assert density.psi_squared @ x**2 * width == pytest.approx(psi**2 @ grid**2, rel=0.03)
    assert mbda.load("well.h5").summary == result.summary and "x odd" in result.report()
    assert len(result.plot().axes) == 5

    ordinary = mbda.run("well.toml", overrides={"state.levels": 1, "run.target_error": 1e-3}, output="one.h5")
    assert [level["energy"] for level in ordinary.levels] == [ordinary.energy]
    assert set(result.summary) - set(ordinary.summary) == {"species"} and set(ordinary.summary) <= set(
        result.summary
    )


@pytest.mark.usefixtures("crude")
@pytest.mark.slow
def test_projection_removes_what_poor_functions_leave():
    system = {
        "dimensions": 1,
        "particles": [{"count": 2}],
        "potential": "x1^2 + x2^2 / 2 + 0.4 * (x1 + x2 + 0.5)^4",
    }
    result = run({"system": system, "state": {"levels": 2}}, 5e-3)
    exact = grids.levels(lambda x, y: x**2 + y**2 / 2 + 0.4 * (x + y + 0.5) ** 4, [grids.line(6, 0.2)] * 2, 2)
    assert_levels(result, exact, 5e-3)
    growth = result.estimators["growth"]
    assert_agrees(growth["mean"], growth["error"], exact[0], 0.02, known_to=5e-3)  # with a bias of its own
    assert result.series["levels"]["2"][0, 1] - exact[1] > 5 * result.levels[1]["error"]


@pytest.mark.usefixtures("crude")
@pytest.mark.parametrize("count", [2, long(3)])
@pytest.mark.slow
def test_exchange_images_carry_every_function(count, monkeypatch):
    revised = species_run.revised
    monkeypatch.setattr(species_run, "revised", lambda *known: revised(*known[:-1], 1e9))
    mixed = " + ".join(f"(x{i} + y{i})^2 * sqrt(1 + (x{i} + y{i})^2)" for i in range(1, count + 1))
    system = {
        "dimensions": 2,
        "particles": [fermions(count)],
        "external": "r^2 / 2",
        "potential": f"0.1 * ({mixed})",
    }
    result = run({"system": system, "state": {"levels": 2}}, 5e-3)
    along = grids.levels(lambda u: u**2 / 2 + 0.2 * u**2 * np.sqrt(1 + 2 * u**2), [grids.line(8, 0.1)], 4)
    orbitals = grids.sums([along, np.arange(0.5, 5)], count + 1)
    assert_levels(result, [orbitals[:count].sum(), orbitals.sum() - orbitals[count - 1]], 5e-3)
    assert result.images == count * (count - 1)


@pytest.mark.slow
def test_every_shell_of_an_oscillator_is_complete():
    result = run({"system": {"external": "r^2 / 2"}, "state": {"levels": 10}})
    assert_levels(result, np.repeat([1.5, 2.5, 3.5], [1, 3, 6]), 1e-4)
    assert sorted(level["angular_momentum"] for level in result.levels) == [0, 0, 1, 1, 1, 2, 2, 2, 2, 2]


def test_a_fit_does_not_follow_the_irregular_solution_at_the_origin():
    well = "-1.2 / (1 + exp((r - 3.2) / 0.65))"
    result = run({"system": {"external": well}, "state": {"levels": 1, "angular_momentum": 0}}, 1e-5)
    exact = grids.levels(lambda r: -1.2 / (1 + np.exp((r - 3.2) / 0.65)), [grids.ray(20, 0.04, 1, 0.5)], 1)
    assert_levels(result, exact, 1e-5, known_to=1e-8)


@pytest.mark.slow
def test_a_search_that_is_cut_short_doubts_every_level_that_it_may_have_misnumbered(monkeypatch):
    monkeypatch.setattr(search, "MAX_MOMENTUM", 0)
    result = run(dot(2, 1) | {"state": {"levels": 2}}, 1e-2)
    assert result.warning_kinds == ["missing_level"] and "TRUSTED" in result.report()
    assert all(level["warning_kinds"] for level in result.levels)


def test_a_region_behind_a_wall_is_not_passed_over_in_silence():
    system = {"dimensions": 1, "external": "x^2 / 2 + wall(0.3 - abs(x - 0.4))"}
    assert run({"system": system, "state": {"levels": 2}}, 1e-2).warning_kinds == ["missing_level"]


def test_a_far_well_breaks_the_parity():
    system = {"dimensions": 1, "external": "-3 * sech(x)^2 - 3 * exp(-4 * (x - 25)^2)"}
    assert mbda.check({"system": system, "state": {"levels": 3}}).conserved == []


def test_a_rydberg_series():
    assert_levels(
        run(atom(1, levels=3, spin=0.5, angular_momentum=1), 1e-5), -0.5 / np.arange(2, 5) ** 2, 1e-5
    )


@pytest.mark.slow
def test_the_lowest_spin_and_angular_momentum_in_a_field_are_found():
    field, w = 0.6, 1 / 3  # which make the frequency that of Taut's triplet
    config = dot(2, (w**2 - field**2 / 4) ** 0.5)
    config["system"]["magnetic_field"] = field
    result, exact = run(config), grids.pair_in_a_dot(1, (w**2 - field**2 / 4) ** 0.5, 1, 0, field, 1)
    assert_levels(result, exact, 1e-4, known_to=1e-8)
    assert (result.levels[0]["spin"], result.levels[0]["angular_momentum_z"]) == (1, -3)
    taut = grids.pair_in_a_dot(1, w, 1, 0, 0, 2)[1]
    assert taut == pytest.approx(4 * w, abs=1e-8)


@pytest.mark.slow
def test_an_exciton_in_a_field():
    particles = [{"charge": -1, "mass": 1.25}, {"charge": 1, "mass": 5}]  # a reduced mass of 1
    result = run(
        {"system": {"particles": particles, "magnetic_field": 1}, "state": {"angular_momentum_z": 0}}
    )
    assert_levels(result, [0.5 - 0.831168896733], 1e-4)


@pytest.mark.slow
def test_a_level_that_is_not_bound_says_so_and_the_others_stand():
    result = run({"system": {"dimensions": 1, "external": "-3 * sech(x)^2"}, "state": {"levels": 3}})
    for level, exact in zip(result.levels, (-2, -0.5), strict=False):
        assert level["warning_kinds"] == []
        assert_agrees(level["energy"], level["error"], exact, 1e-4)
    assert result.warning_kinds in (["unbound"], ["missing_level"]) and "TRUSTED" not in result.report()


@pytest.mark.usefixtures("crude")
@pytest.mark.slow
def test_a_step_that_is_too_long_is_flagged():
    system = {
        "dimensions": 1,
        "particles": [{"count": 2}],
        "potential": "x1^2 + x2^2 / 2 + 0.4 * (x1 + x2)^4",
    }
    result = run({"system": system, "state": {"levels": 2}}, 1e-3, time_step=0.25, duration=8000)
    assert "time_step" in result.warning_kinds


@pytest.mark.slow
def test_a_batched_surface():
    surface = mbda.batched(lambda places: (places[:, 0, 0] ** 2 - 4) ** 2 / 4)
    assert_levels(
        run({"system": {"dimensions": 1, "potential": surface}, "state": {"levels": 3}}), double_well(), 1e-4
    )


@pytest.mark.slow
def test_a_scan_has_a_column_and_a_curve_for_each_level():
    Path("well.toml").write_text(DOUBLE_WELL)
    scan = mbda.scan("well.toml", "parameters.tilt", [0.1, 0.2], overrides={"state.levels": 2})
    with Path(scan.csv).open() as file:
        for row, tilt in zip(csv.DictReader(file), scan.values, strict=True):
            assert_agrees(float(row["energy_2"]), float(row["error_2"]), double_well(tilt)[1], 1e-5, 1e-9)
    assert len(scan.plot().axes[0].containers) == 2 and len(scan.report().split("\n\n")[0].splitlines()) == 5


@pytest.mark.validation
def test_converge_extrapolates_each_level():
    Path("well.toml").write_text(DOUBLE_WELL)
    assert_levels(mbda.converge("well.toml"), double_well(), 1e-5, known_to=1e-9)


@pytest.mark.parametrize("launcher", [(), long(ranks(2))], ids=["threads", "ranks"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits_on_any_threads_or_ranks(launcher):
    text = DOUBLE_WELL.replace("levels = 3", "levels = 2").replace(
        "target_error = 1e-5", "duration = 250\nwalkers = 64"
    )
    Path("well.toml").write_text(
        text.replace("tilt = 0", "tilt = 0.1")
        + "[output]\ncheckpoint_seconds = 0.01\nsamples = 99\n[observables]\nx = 'x'"
    )
    whole = mbda.run("well.toml", output="whole.h5", threads=1)
    process = start("run", "well.toml", "--threads", 1)
    wait_until(Path("well.h5").exists, process)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert mbda.load("well.h5").status == "killed"
    assert command_json("run", "well.toml", "--resume", launcher=launcher)["levels"] == whole.levels
    assert_same_bits("whole.h5", "well.h5")
    assert "state.levels" in command("run", "well.toml", "--resume", "--set", "state.levels=3", status=2)[1]

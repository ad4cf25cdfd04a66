"""The automatic trial function may change the error bar, and nothing else."""

import numpy as np
import pytest

import mbda
from benchmarks.publish import shipped
from mbda.config.reader import read_settings
from mbda.parallel.control import Control, Stop
from mbda.planning import selection
from mbda.vmc.candidate import Candidate
from tests import exact
from tests.exact import ENERGIES
from tests.helpers import (
    OSCILLATOR,
    assert_agrees,
    assert_energy,
    assert_same_bits,
    datasets,
    electrons,
    long,
    problem_of,
)

HAT = {"system": {"dimensions": 2, "potential": "((r^2 - 2)^2 - 4) / 4 + x^3 / 4"}}
FERMIONS = {  # with a node that no symmetry fixes, and a sign that decays
    "dimensions": 2,
    "particles": electrons(charge=0),
    "external": "x^2/2 + y^2 + x*y/2 + 2*exp(-(x - 0.5)^2 - (y - 0.7)^2)",
}


def automatic(config, threads=1, **run):
    config = {key: table for key, table in config.items() if key not in ("trial", "method")}
    return mbda.run(config | {"run": {"seed": 1} | run}, threads=threads)


@pytest.mark.parametrize(
    ("changes", "psi"),
    [
        ({}, "auto"),
        ({"trial": {}}, "none"),
        ({"trial": {"psi": "None"}}, "none"),
        ({"trial": {"optimize": False}}, "auto"),
        ({"method": {"scheme": "switching"}}, "none"),
        ({"method": {"classes": "all"}}, "none"),
        ({"method": {"action": "trotter"}}, "none"),
        ({"method": {"scheme": "averaged", "mirrors": "full"}}, "auto"),
        ({"method": {"scheme": "switching"}, "trial": {"psi": "auto"}}, "auto"),
    ],
)
def test_the_default_follows_the_method(changes, psi):
    settings = read_settings({"system": OSCILLATOR} | changes)
    assert settings.trial.psi == psi and read_settings(settings.as_config()) == settings


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("helium_1_1S", 1e-4),
        long("helium_2_1P", 1e-3),
        ("positronium_anion", 5e-5),
        ("anisotropic_fermions", 1e-6),
    ],
)
def test_shipped_systems(name, target):
    result = automatic(shipped(name), target_error=target)
    assert result.trial == "auto" and result.estimator == "projected" and result.warnings == []
    assert abs(result.energy - ENERGIES[name]) <= 4 * result.error + 1e-9 and result.error <= target
    mean, error = result.variational_energy.values()
    assert -4 * error - 1e-9 < mean - ENERGIES[name] < 4 * error + 3e-3 * abs(mean)


def test_a_potential_given_as_a_function():
    result = automatic(
        {
            "system": {
                "dimensions": 2,
                "potential": lambda q: (q[0, 0] ** 2 + q[0, 1] ** 2 - 2) ** 2 / 4 - 1 + q[0, 0] ** 3 / 4,
            }
        },
        target_error=1e-4,
    )
    assert result.trial == "auto"
    assert_energy(result, ENERGIES["mexican_hat"], 1e-4)


def test_a_narrow_well_beats_a_wide_one_that_is_easier_to_fit():
    text = "-8*exp(-((x - 6)^2 + y^2 + (x - 6)*y)/0.5) - 2.6*exp(-((x + 4)^2 + y^2 - (x + 4)*y)/16)"
    (energy,), _, _ = exact.on_grid(lambda x, y: -8 * np.exp(-(x**2 + y**2 + x * y) / 0.5), [1, 1], 5, 56)
    result = automatic({"system": {"dimensions": 2, "potential": text}}, target_error=1e-3)
    assert result.trial == "auto" and result.warnings == []
    assert_agrees(result.energy, result.error, energy - 2.6 * np.exp(-100 / 16), 1e-3, known_to=1e-3)


def test_open_classes_are_ranked():
    result = automatic(
        {"system": {"dimensions": 2, "particles": electrons(charge=0), "external": "x^2 + y^2/2 + (x*y)^2"}},
        target_error=1e-3,
    )
    levels = exact.on_grid(lambda x, y: x**2 + y**2 / 2 + (x * y) ** 2, [1, 1], 5, 36, states=2)[0]
    assert_energy(result, sum(levels), 1e-3)
    assert result.parity == {"x": "even", "y": "odd"}


@pytest.mark.validation
def test_projections_are_pooled_where_the_sign_decays():
    def potential(x, y):
        return x**2 / 2 + y**2 + x * y / 2 + 2 * np.exp(-((x - 0.5) ** 2) - (y - 0.7) ** 2)

    result = automatic({"system": FERMIONS, "observables": {"x": "x1 + x2"}}, walkers=1024, duration=150)
    levels, grid, states = exact.on_grid(potential, [1, 1], 5.5, 40, states=2)
    assert_energy(result, sum(levels), 5e-4)
    assert not result.sign_free and result.restarts["count"] > 5 and result.restarts["bias"] < result.error
    x = sum((state**2).reshape(40, 40).sum(axis=1) @ grid for state in states)
    assert_agrees(result.observables["x"]["mean"], result.observables["x"]["error"], x, 0.06)
    assert result.series["projection"].shape[1] == 4


@pytest.mark.parametrize(
    "system",
    [
        {"potential": "-1.2*exp(-r^2)"},
        {"particles": electrons(), "nuclei": {"charge": 1}},
        {"particles": {"count": 3, "charge": -1}, "nuclei": {"charge": 1}},
        {"potential": "-9*exp(-r^2) + 6*exp(-r^2/4)"},
    ],
    ids=["shallow well", "triplet anion", "dianion", "resonance"],
)
@pytest.mark.slow
def test_an_unbound_system_is_not_passed_off_as_bound(system):
    parity = {"parity": dict.fromkeys("xyz", "even")}
    try:
        result = automatic({"system": system, "state": parity}, walkers=1024, duration=150, equilibration=150)
    except mbda.RunError as error:
        result = error.result
    assert {"unbound", "spreading", "tail"} & set(result.warning_kinds)


def test_what_cannot_be_fitted_falls_back_with_a_note():
    result = automatic(
        {"system": {"dimensions": 2, "potential": "wall(x^2 + y^4 - 1)"}}, walkers=512, duration=2
    )
    assert (
        result.trial == "none"
        and result.config["trial"]["psi"] == "none"
        and result.variational_energy is None
    )
    assert any("no trial function" in note for note in result.notes)


def test_histograms_shares_and_the_flux_stay_right():
    config = shipped("double_well") | {
        "trial": {"psi": "auto"},
        "run": {"walkers": 8192, "duration": 200, "seed": 1},
    }
    result = mbda.run(config, threads=1)
    assert_agrees(result.sectors["s"], result.sector_errors["s"], exact.SYMMETRIC_SHARE["double_well"], 2e-3)
    flux = result.estimators["flux"]
    assert_agrees(
        flux["mean"], flux["error"], ENERGIES["double_well"], 1e-2, known_to=2e-3
    )  # its time-step error
    _, grid, (psi,) = exact.on_grid(lambda x: ((x**2 - 2) ** 2 - 4) / 4 + x**3 / 4, [1], 5, 200)
    found = result.histograms["x"]
    expected = np.interp((found.edges[0][1:] + found.edges[0][:-1]) / 2, grid, np.abs(psi))
    assert np.abs(found.psi / found.psi.sum() - expected / expected.sum()).sum() < 0.02


def test_a_run_stops_on_the_error_of_an_observable():
    result = automatic(
        shipped("double_well_observables"), walkers=4096, projection_time=4, observable_errors={"x": 4e-3}
    )
    found = result.observables["x"]
    assert result.stop_reason == "target_error" and result.warnings == [] and found["error"] > 1e-3
    assert_agrees(found["mean"], found["error"], exact.DOUBLE_WELL_MOMENTS["x"], 4e-3)
    with pytest.raises(mbda.InputError, match="run.observable_errors.y: there is no such observable"):
        automatic(shipped("double_well_observables"), observable_errors={"y": 1})


@pytest.mark.parametrize(
    "system",
    [HAT["system"], long(FERMIONS)],
    ids=["one walk", "pooled"],
)
def test_threads_resuming_and_the_stored_config_change_no_bit(system, monkeypatch):
    config = {"system": system, "run": {"walkers": 512, "duration": 20, "seed": 1}}
    whole = mbda.run(config, output="whole.h5", threads=1)
    assert mbda.run(whole.config, threads=3).energy == whole.energy
    mbda.run(config, output="parts.h5", overrides={"run.max_seconds": 1e3}, threads=2)
    assert_same_bits("whole.h5", "parts.h5", ("series", "walkers", "trial"))

    monkeypatch.setattr(
        selection, "Builder", lambda *_: pytest.fail("A resumed run built its function again.")
    )
    for name, durations in {"whole.h5": [40], "parts.h5": [27, 40]}.items():
        for duration in durations:
            resumed = mbda.run(
                config, output=name, overrides={"run.duration": duration}, resume=True, threads=1
            )
            assert resumed.trial == "auto" and resumed.variational_energy == whole.variational_energy
    assert_same_bits("whole.h5", "parts.h5", ("series", "walkers", "histograms", "trial"))


def test_a_ladder_builds_one_function_for_all_its_rungs(monkeypatch):
    calls, build = [], selection.Builder
    monkeypatch.setattr(selection, "Builder", lambda *arguments: calls.append(1) or build(*arguments))
    config = HAT | {"run": {"walkers": 1024, "duration": 40, "seed": 1}}
    outcome = mbda.converge(config, [0.2, 0.1, 0.05], output="ladder", threads=2).summary
    assert_agrees(outcome["energy"], outcome["error"], ENERGIES["mexican_hat"], 3e-4)
    values = [datasets(point["file"])["trial/psi/values"].tolist() for point in outcome["points"]]
    assert len(calls) == 1 and values[0] == values[1] == values[2]


@pytest.mark.parametrize(("count", "mass"), [(3, 100), (3, 300), (4, 100), (4, 200)])
def test_a_light_cluster_does_not_start_as_fragments(count, mass):
    system = {"particles": [{"count": count, "mass": mass}], "pair": "4 * (r^-12 - r^-6)"}
    assert problem_of({"system": system}).survey.scales.widths.max() < 0.5


@pytest.mark.validation
@pytest.mark.parametrize(("count", "mass"), [(3, 100), (3, 300), (4, 200)])
def test_a_light_cluster_gets_a_trial_function(count, mass):
    system = {"particles": [{"count": count, "mass": mass}], "pair": "4 * (r^-12 - r^-6)"}
    guided, plain = (
        mbda.run({"system": system, "trial": {"psi": psi}, "run": {"seed": 1}}) for psi in ("auto", "none")
    )
    assert guided.trial == "auto" and guided.warnings == []
    # By default the guided run takes far fewer steps, so compare the errors of equally many.
    assert guided.error * (guided.walker_steps / plain.walker_steps) ** 0.5 < plain.error / 5
    assert_agrees(plain.energy, plain.error, guided.energy, 2e-3)


@pytest.mark.parametrize(("work", "wanted"), [(1e10, [1, 2]), (1e12, [1, 2, 3, 4, 4])])
def test_a_level_that_gains_nothing_ends_the_optimisation_only_if_little_is_at_stake(
    monkeypatch, work, wanted
):
    levels = []

    def in_vain(candidate, level, thoroughness):
        levels.append(level)
        candidate.context.spend(1e9)

    monkeypatch.setattr(Candidate, "enrich", in_vain)
    builder = selection.Builder(problem_of(HAT, run__target_error=1), [0], 1, Control(1, Stop()))
    builder.go_on(builder.contenders()[0].name, work)
    assert levels == wanted

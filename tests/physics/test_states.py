"""Neither a trial function nor a start may choose the answer."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tomli

import mbda
from mbda.parallel.control import Control, Stop
from mbda.planning import pilot, situation
from mbda.vmc import building
from mbda.vmc.candidate import Candidate
from mbda.vmc.failures import VanishingTrial
from tests import random_wells
from tests.exact import STATES, on_grid
from tests.helpers import (
    assert_agrees,
    assert_energy,
    command,
    electrons,
    fermions,
    long,
    problem_of,
    simulate,
)

FOLDER = Path(__file__).parents[1] / "fixtures" / "states"
HYDROGEN = {"particles": {"charge": -1}, "nuclei": {"charge": 1}}


def run(name, seed=1, target=2e-4, **sections):
    config = tomli.loads((FOLDER / f"{name}.toml").read_text())
    return mbda.run(config | {"run": {"seed": seed, "target_error": target}} | sections, threads=1)


@pytest.mark.parametrize("seed", [1, *map(long, range(2, 11))])
@pytest.mark.parametrize("name", STATES)
def test_the_lowest_state_is_found_and_the_function_is_kept(name, seed):
    result = run(name, seed)
    assert_energy(result, STATES[name], 2e-4, known_to=5e-7)
    assert result.trial == "auto" and result.target_reached and result.challengers


def test_the_function_of_a_free_system_does_not_depend_on_its_centre():
    """One that grows along that centre has a kinetic energy below zero, with no variance to give it away."""
    problem = problem_of(FOLDER / "springs.toml", run__target_error=1e-3)
    for _, _, psi in building.Builder(problem, problem.candidate_classes, 1, Control(1, Stop())).contenders():
        here, there = (psi(psi.frame.from_cartesian @ (psi.start + shift)) for shift in (0, 10))
        assert there == pytest.approx(here, rel=1e-6)


@pytest.mark.parametrize("name", ["three_wells", "shallow_and_wide", "quartic_plane"])
def test_it_is_found_with_no_trial_function_too(name):
    assert_energy(run(name, target=5e-3, trial={}), STATES[name], 5e-3)


@pytest.mark.parametrize(
    ("system", "psi", "lowest"),
    [
        (HYDROGEN, "(1 - r/2) * exp(-r/2)", -0.5),
        ({"dimensions": 1, "potential": "min((x - 6)^2 / 2, (x + 6)^2 / 2 - 0.3)"}, "exp(-(x - 6)^2/2)", 0.2),
    ],
    ids=["hydrogen's 2s", "the higher well"],
)
def test_a_typed_function_of_a_higher_state_is_replaced(system, psi, lowest):
    result = mbda.run({"system": system, "trial": {"psi": psi}, "run": {"seed": 1, "target_error": 1e-3}})
    assert_agrees(result.energy, result.error, lowest, 1e-3, known_to=1e-8)
    assert result.warning_kinds == ["trial"] and result.trial == "auto"
    assert mbda.run(result.config).warnings == []


@pytest.mark.parametrize("may_take_over", [True, False])
@pytest.mark.slow
def test_a_wrong_filling_is_disproved_by_the_challengers(monkeypatch, may_take_over):
    """The planted fault is the worst: an exact excited state, which has no variance to give it away."""
    guesses, lowest = building.first_guesses, STATES["two_islands"]

    def from_the_wrong_filling(problem, *arguments):
        occupations = problem.survey.occupations
        occupations.fillings = [own for own in occupations.fillings if own.energy > lowest + 2]
        return guesses(problem, *arguments)

    monkeypatch.setattr(building, "first_guesses", from_the_wrong_filling)
    if not may_take_over:
        monkeypatch.setattr(building, "from_gaussians", lambda *_: [])
    result = run("two_islands", target=2e-3)
    if may_take_over:
        assert_energy(result, lowest, 2e-3)
    else:
        assert result.energy > lowest + 2 and "challenger" in result.warning_kinds


@pytest.mark.parametrize(
    ("series", "number", "seed"),
    [(3, 195, 1), (2, 92, 15), (2, 50, 1), (2, 22, 1), (2, 117, 1)],
    ids=["a force that the lowest filling does not feel", "tunnelling", "shells", "square wells", "springs"],
)
@pytest.mark.slow
def test_a_drawn_problem_of_a_hard_kind(series, number, seed):
    drawn = random_wells.draw(series, number)
    result = mbda.run(drawn.config, overrides={"run.seed": seed}, threads=1)
    assert_energy(result, drawn.energy, drawn.config["run"]["target_error"], known_to=drawn.error)
    assert result.trial == "auto"


@pytest.mark.slow
def test_fermions_fill_the_wells_around_a_free_particle():
    def bond(x):
        return -4 * np.exp(-(((abs(x) - 1.5) / 0.5) ** 2)) - 2 * np.exp(-((abs(x) - 6) ** 2))

    pair = {"between": ["c", "o"], "potential": "-4*exp(-((r - 1.5)/0.5)^2) - 2*exp(-(r - 6)^2)"}
    particles = [{"name": "c", "mass": 1e9}, fermions(3, name="o", mass=8)]
    system = {"dimensions": 1, "particles": particles, "pair": pair}
    result = mbda.run({"system": system, "run": {"seed": 1, "target_error": 1e-3}}, threads=1)
    assert_energy(result, on_grid(bond, [8], 10, 300, states=3)[0].sum(), 1e-3, known_to=1e-6)
    assert result.trial == "auto"


def test_a_free_chain_finds_an_open_isomer_with_a_higher_minimum_and_a_lower_level():
    near, far = "(x2 - x1 - 2)^2/2 + (x3 - x2 - 2)^2/2", "0.15 + (x2 - x1 - 25)^2/20 + (x3 - x2 + 12)^2/20"
    system = {"dimensions": 1, "particles": {"count": 3}, "potential": f"min({near}, {far})"}
    result = mbda.run({"system": system, "run": {"seed": 1, "target_error": 1e-3}}, threads=1)
    assert_energy(result, 0.15 + (0.1**0.5 + 0.3**0.5) / 2, 1e-3, known_to=1e-8)


@pytest.mark.slow
def test_electrons_are_shared_rightly_between_distant_nuclei():
    nuclei = [{"charge": 1.5, "position": [0, 0, 0]}, {"charge": 1, "position": [14, 0, 0]}]
    system = {"particles": electrons("symmetric"), "nuclei": nuclei}
    result = mbda.run({"system": system, "run": {"seed": 1, "target_error": 1e-3}}, threads=1)
    two_atoms = -(1.5**2 + 1) / 2  # which hardly polarise each other
    assert_energy(result, two_atoms, 1e-3, known_to=2e-5)


@pytest.mark.parametrize(
    ("system", "lowest"),
    [
        ({"dimensions": 1, "particles": fermions(5), "external": "x^2/2", "pair": "-0.1875/r^2"}, 10),
        (
            {"dimensions": 2, "particles": fermions(4), "external": "r^2/2", "pair": "-0.075*r^2"},
            1 + 7 * 0.4**0.5,
        ),
        long({"particles": [{"count": 100, "exchange": "symmetric"}], "external": "r^2/2"}, 150),
    ],
    ids=["Calogero's", "repelling springs", "100 bosons"],
)
@pytest.mark.slow
def test_a_system_with_a_costly_set_up(system, lowest):
    result = mbda.run({"system": system, "run": {"seed": 23, "target_error": 1e-3}}, threads=1)
    assert_energy(result, lowest, 1e-3, known_to=1e-8)
    assert result.trial == "auto"


@pytest.mark.parametrize(("swollen", "trial"), [(1, "auto"), (10**6, "none")])
def test_only_a_lasting_swelling_of_the_cloud_costs_the_function(monkeypatch, swollen, trial):
    measure, calls = pilot.measure_cloud, itertools.count()

    def planted(population):
        cloud, call = measure(population), next(calls)
        return cloud._replace(relaxation_time=cloud.relaxation_time * (8 if 0 < call <= swollen else 1))

    monkeypatch.setattr(pilot, "measure_cloud", planted)
    monkeypatch.setattr(situation, "LEAST_WORK", 0)
    limits = {"seed": 1, "target_error": 1e-2, "time_step": 0.05}
    assert mbda.run({"system": HYDROGEN, "run": limits}, threads=1).trial == trial


def test_a_state_for_which_there_was_no_time_is_not_passed_over_in_silence(monkeypatch):
    monkeypatch.setattr(Control, "is_late", lambda _: True)
    system = {
        "dimensions": 2,
        "particles": [{"count": 2, "exchange": "antisymmetric"}],
        "external": "x^2 + y^2/2",
    }
    result = mbda.run({"system": system, "run": {"seed": 1, "max_seconds": 20, "target_error": 1e-2}})
    assert "challenger" in result.warning_kinds


@pytest.mark.parametrize("is_hurried", [False, True])
def test_a_class_that_is_level_with_the_answer_is_noted_or_if_it_matters_warned_of(monkeypatch, is_hurried):
    if is_hurried:
        monkeypatch.setattr(situation.Evidence, "refine", lambda *_: None)
    system = {"dimensions": 2, "particles": electrons(charge=0), "external": "(1.002*x^2 + y^2)/2"}
    result = simulate(system, {"walkers": 2048})
    assert result.warning_kinds == ["class"] * is_hurried
    assert is_hurried or any("could not be told apart" in note for note in result.notes)


def test_a_missed_target_is_said_with_the_time_that_it_needs():
    limits = {"seed": 1, "target_error": 1e-7, "walkers": 512, "duration": 100, "time_step": 0.05}
    result = mbda.run({"system": HYDROGEN, "trial": {}, "run": limits})
    assert result.target_reached is False and any(
        "it needs about" in note and "years" in note for note in result.notes
    )


def test_explain_prints_every_decision():
    out, _ = command("run", FOLDER / "three_wells.toml", "--explain", "--set", "run.target_error=1e-3")
    decisions = mbda.load("three_wells.h5").decisions
    assert [own["what"] for own in decisions] == ["trial function", "images", "time step", "walkers"]
    assert "Tested against" in out and all(f"{own['what'].capitalize()}  " in out for own in decisions)


def test_a_guess_that_cannot_be_optimised_is_not_taken_to_have_lost(monkeypatch):
    settle = Candidate.settle

    def ruined(self, best_other):
        if "x odd" in self.name:
            raise VanishingTrial
        settle(self, best_other)

    monkeypatch.setattr(Candidate, "settle", ruined)
    pair = {"count": 2, "exchange": "antisymmetric"}
    system = {"dimensions": 2, "particles": pair, "external": "x^2/2 + 0.6*y^2", "pair": "r^2/10"}
    result = mbda.run({"system": system, "run": {"seed": 1, "target_error": 1e-2}}, threads=1)
    assert any("not ruled out" in text and "x odd" in text for text in result.warnings)

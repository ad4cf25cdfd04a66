"""The time-step error is measured, and the default step follows from it."""

import math
from pathlib import Path

import numpy as np
import pytest

from mbda.parallel.control import Control, Stop
from mbda.planning.planner import make_plan
from mbda.planning.time_step import CLEAR
from tests import exact
from tests.helpers import OSCILLATOR, assert_agrees, assert_energy, command_json, problem_of, simulate

BARE_BOX = {"dimensions": 1, "potential": "wall(abs(x) - 1)"}


def oscillator_bias(time_step):
    return math.asinh(time_step / 2) / time_step - 0.5


@pytest.mark.parametrize("time_step", [0.1, 0.3])
def test_the_reported_error_is_the_oscillators_own(time_step):
    result = simulate(OSCILLATOR, {"time_step": time_step, "duration": 1000})
    assert 0.85 < result.time_step_error / -oscillator_bias(time_step) < 2


@pytest.mark.parametrize("target", [1e-3, 1e-4, 1e-5])
def test_the_default_step_keeps_the_bias_below_the_error_asked_for(target):
    problem = problem_of({"system": OSCILLATOR, "trial": {}, "run": {"target_error": target, "seed": 1}})
    step = make_plan(problem, Control(1, Stop())).choices["run.time_step"]
    assert target / 20 < -oscillator_bias(step) < target * 0.6


def test_the_error_of_a_bare_wall_holds_and_is_flagged():
    result = simulate(BARE_BOX, {"time_step": 0.002, "duration": 30}, method={"action": "trotter"})
    bias = np.pi**2 / 8 - result.energy
    # The bound takes the order to be 0.4, where it is 1/2, and adds one noise to a signal that may be 3 high.
    loosest = (4**0.5 - 1) / (4**0.4 - 1) * (1 + 4 / CLEAR)
    assert bias > 20 * result.error and 1 < result.time_step_error / bias < loosest
    assert result.warning_kinds == ["time_step"] and 'method.action = "auto"' in result.warnings[0]


def test_a_thin_ridge_gets_a_step_that_resolves_it():
    def ridge(x, y):
        return (x**2 + y**2) / 2 + 25 * np.exp(-(((x - y**2 / 8) / 0.1) ** 2))

    system = {"dimensions": 2, "potential": "r^2/2 + 25*exp(-((x - y^2/8)/0.1)^2)"}
    result = simulate(system, {"walkers": 4096, "duration": 60})
    assert result.time_step < 0.01
    assert_energy(result, exact.on_plane(ridge, 4.2, 180), 6e-3)


def core(positions):
    r_squared = positions[0, 0] ** 2 + positions[0, 1] ** 2 + positions[0, 2] ** 2
    return np.inf if r_squared < 1e-4 else r_squared / 2


@pytest.mark.parametrize(
    "system",
    [{"dimensions": 2, "potential": "r^2/2 + 1e4*exp(-((x + y^3/9)/1e-4)^2)"}, {"potential": core}],
    ids=["formula", "function"],
)
def test_what_cannot_be_resolved_is_flagged(system):
    assert "unresolved" in simulate(system, {"walkers": 512, "duration": 10}).warning_kinds


def converge(potential, *options):
    system = f'[system]\ndimensions = 1\npotential = "{potential}"\n[method]\naction = "trotter"\n'
    Path("box.toml").write_text(system + "[run]\nseed = 1\nwalkers = 8192\nduration = 10\n")
    return command_json("converge", "box.toml", *options)


@pytest.mark.validation
def test_converge_fits_half_an_order_at_a_bare_wall():
    outcome = converge("wall(abs(x) - 1)")
    assert outcome["fit"]["orders"] == [0.5, 1] and outcome["warnings"] == []
    assert_agrees(outcome["energy"], outcome["error"], np.pi**2 / 8, 0.02)
    assert outcome["points"][-1]["energy"] < np.pi**2 / 8 - 0.02


@pytest.mark.validation
def test_converge_does_not_confirm_an_energy_that_misses_a_thin_barrier():
    outcome = converge("x^2/2 + 1e10*step(1e-6 - abs(x - 0.2))", "--time-steps", "0.08,0.04,0.02")
    assert outcome["fit"]["p_value"] > 0.01 and "too thin" in outcome["warnings"][0]

"""Choosing a trial function: an expected failure costs a note, and a bug surfaces."""

import pytest

from mbda.errors import RunError, SurfaceError
from mbda.parallel.control import Control, Stop
from mbda.planning import selection
from mbda.planning.comparison import compare_classes
from mbda.planning.optimisation import optimised
from mbda.vmc.failures import NoTrialFunction, VanishingTrial
from tests.helpers import OSCILLATOR, electrons, problem_of


def selected(system=OSCILLATOR):
    return selection.select_trial(problem_of({"system": system}), 1, Control(1, Stop()))


def failing_with(monkeypatch, error):
    def build(*_):
        raise error

    monkeypatch.setattr(selection, "Builder", build)


def test_an_oscillator_gets_its_exact_state():
    assert selected().trial.statistics.energy == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (NoTrialFunction("there is none"), "there is none."),
        (VanishingTrial(), "vanished or overflowed."),
        (RunError("The population collapsed. Do something."), "failed (The population collapsed)."),
    ],
)
def test_an_expected_failure_leaves_a_run_with_no_trial_function_and_says_why(monkeypatch, error, reason):
    failing_with(monkeypatch, error)
    choice = selected()
    assert (
        choice.trial is None and choice.choices == {"trial.psi": "none"} and choice.notes[0].endswith(reason)
    )


@pytest.mark.parametrize("kind", [TypeError, IndexError, ZeroDivisionError, ValueError, SurfaceError])
def test_anything_else_surfaces(monkeypatch, kind):
    failing_with(monkeypatch, kind("planted"))
    with pytest.raises(kind, match="planted"):
        selected()


def test_the_comparison_of_classes_finds_the_softer_axis():
    system = {"dimensions": 2, "particles": electrons(charge=0), "external": "2*x^2 + y^2/2"}
    problem = problem_of({"system": system, "trial": {}})
    assert len(problem.candidate_classes) == 2
    winner, others = compare_classes(problem, dict.fromkeys(problem.candidate_classes), 1, Control(1, Stop()))
    assert problem.group.parities(winner) == {"x": "even", "y": "odd"} and others == []


@pytest.mark.parametrize(("psi", "kept"), [("x * exp(-a*x^2)", False), ("(x + 0.5) * exp(-a*x^2)", True)])
def test_typed_parameters_are_optimised_only_where_the_energy_is_variational(psi, kept):
    system = {"dimensions": 1, "potential": "wall(-x) + x^2/2"}
    problem = problem_of(
        {"system": system, "trial": {"psi": psi, "parameters": {"a": 0.8}, "optimize": True}}
    )
    values, notes = optimised(problem, problem.trial_for(0), 1, Control(1, Stop()))
    assert values["a"] == pytest.approx(0.8 if kept else 0.5, rel=1e-3) and len(notes) == kept

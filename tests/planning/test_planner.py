"""Choosing a trial function: an expected failure costs a note, and a bug surfaces."""

import pytest

from mbda.errors import SurfaceError
from mbda.parallel.control import Control, Stop
from mbda.planning import planner
from mbda.vmc.failures import NoTrialFunction, VanishingTrial
from tests.helpers import OSCILLATOR, electrons, problem_of


def selected(system=OSCILLATOR, **sections):
    problem = problem_of({"system": system, "run": {"seed": 1}, **sections})
    return problem, planner.select(problem, Control(1, Stop()))


def failing_with(monkeypatch, error):
    def build(*_):
        raise error

    monkeypatch.setattr("mbda.planning.selection.Builder", build)


def test_an_oscillator_gets_its_exact_state_and_independent_challengers():
    _, selection = selected()
    assert selection.state.psi.statistics.energy == pytest.approx(0.5, abs=1e-6)
    assert [own.name for own in selection.challengers] == ["random Gaussians", "unguided walkers"]
    assert all(abs(own.energy - 0.5) < 0.03 for own in selection.challengers)


@pytest.mark.parametrize(
    ("error", "reason"),
    [(NoTrialFunction("there is none"), "there is none."), (VanishingTrial(), "or overflowed.")],
)
def test_an_expected_failure_leaves_a_run_with_no_trial_function_and_says_why(monkeypatch, error, reason):
    failing_with(monkeypatch, error)
    _, selection = selected()
    assert selection.state.psi is None and selection.notes[0].endswith(reason)


@pytest.mark.parametrize("kind", [TypeError, IndexError, ZeroDivisionError, ValueError, SurfaceError])
def test_anything_else_surfaces(monkeypatch, kind):
    failing_with(monkeypatch, kind("planted"))
    with pytest.raises(kind, match="planted"):
        selected()


def test_the_comparison_of_classes_finds_the_softer_axis():
    problem, selection = selected(
        {"dimensions": 2, "particles": electrons(charge=0), "external": "2*x^2 + y^2/2"}, trial={}
    )
    assert problem.group.parities(selection.state.label) == {"x": "even", "y": "odd"}
    (other,) = (own for own in selection.challengers if own.is_class)
    assert other.doubt == 0 and other.energy == pytest.approx(5, abs=0.1)

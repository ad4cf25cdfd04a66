"""Tables and angles in formulas."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import CompiledGraph, evaluate_program
from mbda.errors import InputError
from mbda.formula.curve import Curve
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import on_curve, symbol
from mbda.formula.parser import parse

NAMES = [f"{axis}{i}" for i in range(1, 5) for axis in "xyz"]


def between(x, y, points):
    return evaluate([on_curve(Curve.through(x, y), symbol("x"))], {"x": points})[0]


def test_the_error_falls_as_the_fourth_power_on_an_uneven_grid():
    points, errors = np.linspace(0, 6, 5000), []
    for count in (40, 80, 160):
        x = 6 * np.linspace(0, 1, count) ** 1.3
        errors.append(np.abs(between(x, np.sin(2 * x), points) - np.sin(2 * points)).max())
    assert errors[0] < 1e-4 and errors[1] < errors[0] / 12 and errors[2] < errors[1] / 12


def test_neither_a_steep_core_nor_a_step_makes_a_false_well():
    x, points = np.arange(0.1, 3, 0.05), np.linspace(0.1, 2.95, 5000)
    values = between(x, x**-12 - 2 * x**-6, points)
    assert values.min() == pytest.approx(-1, abs=2e-3) and (np.diff(values[points < 0.98]) < 0).all()
    steps = between(x, 1.0 * (abs(x - 1.5) > 0.52), points)
    assert steps.min() > -1e-12 and steps.max() < 1 + 1e-12


def test_beyond_its_ends_a_table_holds_its_end_values():
    x = np.arange(4.0)
    assert between(x, x**2, np.array([-1e9, -1, 3, 4, 1e9])).tolist() == [0, 0, 9, 9, 9]


@pytest.mark.parametrize("graph", [CompiledGraph, InterpretedGraph])
def test_the_kernel_reads_a_table_as_numpy_does(graph):
    x, points = np.geomspace(1e-3, 50, 3000), np.random.default_rng(0).normal(size=(1, 2000)) ** 3 * 10
    program = graph([on_curve(Curve.through(x, np.log(x)), symbol("x"))], ["x"]).bind({})
    np.testing.assert_allclose(
        evaluate_program(program, points, 1), between(x, np.log(x), points), atol=1e-13
    )


@pytest.mark.parametrize(("bend", "twist"), [(1.9, 1.1), (0.3, -2.5), (2.0, 0.0), (2.0, np.pi - 1e-9)])
def test_angles_and_dihedrals(bend, twist):
    """Seen from atom 2 towards atom 3, a positive twist turns the far bond clockwise."""
    atoms = [[np.sin(bend), 0, np.cos(bend)], [0, 0, 0], [0, 0, 2], [np.cos(twist), np.sin(twist), 2.5]]
    values = dict(zip(NAMES, (Rotation.random(random_state=1).apply(atoms) + 3).ravel(), strict=True))
    found = evaluate([parse(text, NAMES, "") for text in ("angle(1, 2, 3)", "dihedral(1, 2, 3, 4)")], values)
    np.testing.assert_allclose(found, [bend, twist], atol=1e-12)


def test_a_straight_angle_is_defined():
    values = dict(zip(NAMES, np.outer([-1, 0, 3, 9], [0.1, 0.7, 0.3]).ravel(), strict=True))
    assert evaluate([parse("angle(1, 2, 3)", NAMES, "")], values)[0] == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("angle(1, 1, 2)", NAMES, "3 different particles"),
        ("angle(x1, 2, 3)", NAMES, "3 different particles"),
        ("dihedral(1, 2, 3, 5)", NAMES, "no particle 5"),
        ("dihedral(1, 2, 3, 4)", [name for name in NAMES if name[0] != "z"], "3 dimensions"),
        ("angle(1, 2, 3)", ["r"], "system.potential itself"),
    ],
)
def test_a_wrong_angle_is_explained(text, names, message):
    with pytest.raises(InputError, match=message):
        parse(text, names, "key")

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import evaluate_program
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ONE, apply, number, symbol, total
from mbda.formula.spline import COLUMNS, Spline

NAMES = ["x", "y", "z"]
POINTS = np.random.default_rng(1).uniform(-1, 1, (3, 70))
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: -a,
    lambda a, b: 0.7 * a,
    lambda a, b: a * symbol("p") + 1,
    lambda a, b: apply("tanh", a) * apply("sqrt", b**2),
    lambda a, b: a / (1 + b**2),
    lambda a, b: apply("exp", -(a**2)),
    lambda a, b: apply("log", 2 + a**2),
    lambda a, b: 1 / apply("length", 1 + a**2 + b**2),
]


def both(outputs, values, points=POINTS):
    program = InterpretedGraph(outputs, NAMES).bind(values)
    expected = evaluate(outputs, values | dict(zip(NAMES, points, strict=True)))
    return evaluate_program(program, points, len(outputs)), [value + 0 * points[0] for value in expected]


RECIPES = st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)), max_size=40)


def outputs_of(recipe):
    nodes = [*map(symbol, [*NAMES, "p"]), ONE]
    for step, a, b in recipe:
        nodes.append(step(nodes[-1 - a % len(nodes)], nodes[b % len(nodes)]))
    return nodes[::-3]


@given(RECIPES)
def test_any_graph_gives_what_numpy_gives(recipe):
    np.testing.assert_allclose(*both(outputs_of(recipe), {"p": -0.6}), rtol=1e-9, atol=1e-9)


def test_a_long_sum_needs_few_rows():
    x, y, _ = map(symbol, NAMES)
    outputs = [total(apply("exp", x * number(k / 500)) * y for k in range(500))]
    np.testing.assert_allclose(*both(outputs, {}), rtol=1e-12)
    assert InterpretedGraph(outputs, NAMES).bind({}).scratch_rows < 20


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_the_piece_of_a_spline_is_found_among_crowded_knots(scale):
    knots = np.unique([*np.linspace(-0.9, 0.9, 30), *(0.3 + np.geomspace(1e-12, 0.1, 200))])
    pieces = np.zeros((len(knots) + 1, COLUMNS))
    pieces[:, 0], pieces[:, 1] = np.append(-np.inf, knots), np.arange(len(pieces))
    spline, address = Spline.of(pieces, 0.1, scale), symbol("address")
    points = np.tile(np.concatenate([(knots[1:] + knots[:-1]) / 2, [-1e9, 1e9]]), (3, 1))
    outputs = [apply("entry", address, apply("piece", address, symbol("x")) + 1)]
    found, expected = both(outputs, {"address": spline}, points)
    np.testing.assert_array_equal(found, expected)
    assert found[0].tolist() == [*range(1, len(knots)), 0, len(knots)]

import math
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mbda
from mbda.codegen import jit, native
from mbda.codegen.bytecode import InterpretedGraph, decoded
from mbda.codegen.interpreter import BLOCK, SUM
from mbda.codegen.program import evaluate_program
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ONE, apply, number, symbol, total
from mbda.formula.spline import COLUMNS, Spline
from tests.helpers import assert_same_bits, fermions, wait_for_compilers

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


@settings(max_examples=60)
@given(RECIPES, st.sampled_from([1, 3, 100]))
def test_compiling_a_listing_changes_no_bit(recipe, longest):
    outputs, points = outputs_of(recipe), np.hstack([POINTS, 0 * POINTS])
    program = InterpretedGraph(outputs, NAMES).bind({"p": -0.6})
    with patch.multiple(native, LONGEST_BLOCK=longest, BLOCKS_AT_ONCE=5):
        compiled = native.NativeBytecode(program.constants)
        list(compiled.build())
    before, after = (
        evaluate_program(program._replace(constants=bytecode), points, len(outputs))
        for bytecode in (program.constants, compiled.bytecode)
    )
    assert before.tobytes() == after.tobytes()
    assert SUM not in [step.code for step in decoded(compiled.bytecode)]


@pytest.mark.validation
def test_a_run_is_the_same_whenever_its_listings_are_compiled(monkeypatch):
    system = {"dimensions": 2, "particles": [fermions(3, charge=-1)], "external": "r^2 / 2"}
    config = {
        "system": system,
        "state": {"parity": {"x": "odd", "y": "odd"}},
        "method": {"mirrors": "exchange"},
    }
    config |= {"run": {"walkers": 512, "time_step": 0.02, "duration": 10, "seed": 1}}
    used, apply_them = set(), jit.Promotions.applied_to

    def waiting(promotions, rules):
        wait_for_compilers()
        rules = apply_them(promotions, rules)
        used.update(rules.guide.program.constants[:1].view(np.int64))
        return rules

    monkeypatch.setattr(jit, "SECONDS_PER_WORD", math.inf)
    mbda.run(config, output="interpreted.h5", threads=1)
    monkeypatch.setattr(jit, "SECONDS_PER_WORD", 0)
    monkeypatch.setattr(jit.Promotions, "applied_to", waiting)
    mbda.run(config, output="compiled.h5", threads=2)
    assert BLOCK in used
    assert_same_bits("interpreted.h5", "compiled.h5")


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

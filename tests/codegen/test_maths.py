import re

import numba
import numpy as np
import pytest
from scipy import integrate

from mbda.codegen import program
from mbda.codegen.lanes import TILE, convert, inlined
from mbda.codegen.maths import decay_32, log_32, power_of_two
from mbda.codegen.memory import rows
from mbda.codegen.program import CompiledGraph, evaluate_program
from mbda.formula.graph import apply, ordered, symbol
from mbda.formula.operations import OPERATIONS, keldysh
from mbda.formula.parser import FUNCTIONS, parse
from mbda.formula.table import tabulate

RANDOM = np.random.default_rng(1)
POSITIVE = np.concatenate([RANDOM.uniform(0, 8, 4000), 10 ** RANDOM.uniform(-12, 2.8, 4000)])
SIGNED = POSITIVE * RANDOM.choice([-1, 1], len(POSITIVE))
SPECIAL = np.array([0.0, 1.0, -1.0, np.nan, 800.0, -800.0, 1e-310])


def compiled(op, *arguments):
    names = ["a", "b"][: len(arguments)]
    graph = CompiledGraph([apply(op, *map(symbol, names))], names)
    with np.errstate(all="ignore"):
        return evaluate_program(graph.bind({}), np.array(arguments), 1)[0], OPERATIONS[op](*arguments)


@pytest.mark.parametrize(
    "op", ["exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "erf", "erfc", "abs", "sign", "wall"]
)
def test_functions_match_numpy_and_scipy(op):
    floor = 1e-15 if op in ("sin", "cos") else 1e-300
    np.testing.assert_allclose(*compiled(op, np.append(SIGNED, SPECIAL)), rtol=3e-13, atol=floor)


@pytest.mark.parametrize("op", ["min", "max", "power"])
def test_functions_of_two_match_numpy(op):
    second = np.append(np.round(RANDOM.normal(size=len(SIGNED)) * 6) / 2, [2, 0, 3, 1, np.nan, 2, 0.5])
    np.testing.assert_allclose(*compiled(op, np.append(SIGNED, SPECIAL), second), rtol=1e-12)


def test_interactions_match_scipy():
    np.testing.assert_allclose(*compiled("inverse_length", POSITIVE), rtol=1e-15)
    np.testing.assert_allclose(*compiled("soft_coulomb", POSITIVE, np.full_like(POSITIVE, 0.4)), rtol=1e-7)
    np.testing.assert_allclose(*compiled("keldysh", POSITIVE), rtol=1e-9)


@pytest.mark.parametrize("x", [0.01, 1, 10, 59, 61, 1000])
def test_the_keldysh_function_is_its_integral(x):
    expected = integrate.quad(lambda t: np.exp(-t) / np.hypot(x, t), 0, np.inf, epsrel=1e-12)[0]
    assert keldysh(np.array(float(x))) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("function", "exact", "arguments", "tolerance"),
    [
        (power_of_two, np.exp2, SIGNED * 0.9, 3e-12),
        (
            inlined(lambda x: convert(decay_32(x, 2.0), np.float64)),
            lambda x: np.exp(-2 * x),
            POSITIVE[:4000],
            2e-6,
        ),
        (log_32, np.log, POSITIVE.astype(np.float32), 5e-7),
    ],
)
def test_the_steps_own_functions(function, exact, arguments, tolerance):
    @numba.njit
    def in_place(values):
        for row in range(len(values) // TILE):
            rows(values, 0)[row] = function(rows(values, 0)[row])

    values = arguments.copy()
    in_place(values)
    np.testing.assert_allclose(values, exact(arguments.astype(float)), rtol=tolerance)


def test_every_function_of_a_formula_is_vector_code(monkeypatch):
    monkeypatch.setattr(
        program, "cached", lambda name, build: build(False)
    )  # cached code cannot be inspected
    two = ("pow", "atan2", "min", "max", "keldysh")
    plain = [name for name in FUNCTIONS if name not in ("distance", "angle", "dihedral")]  # made of others
    outputs = [parse(f"{name}(a, b)" if name in two else f"{name}(a)", "ab", "key") for name in plain]
    outputs.append(apply("tabulated", symbol("a"), symbol("b")))
    assert {node.op for node in ordered(outputs)} >= {"exp", "log", "sin", "erf", "power", "atan", "keldysh"}
    code = CompiledGraph(outputs, ["a", "b"]).function.inspect_llvm()
    assert re.search(r"fmul (contract )?<\d+ x double>", code)
    assert not re.search(r"= f(mul|add|sub|div) (contract )?double|call [^\n<]*double @", code)


def test_a_table_resolves_a_narrow_feature_and_has_no_ends():
    def function(x):
        return np.tanh(x) + np.exp(-(((x - 3) / 1e-5) ** 2))

    marks = 3 + 1e-5 * np.linspace(-6, 6, 50)
    table = tabulate(function, 0.0, 2.0, lambda *_: 1e-8, marks)
    points = np.concatenate([SIGNED, 1e9 * SIGNED, 3 + 1e-5 * RANDOM.normal(size=1000)])
    graph = CompiledGraph([apply("tabulated", symbol("table"), symbol("x"))], ["x"])
    found, in_numpy = evaluate_program(graph.bind({"table": table}), points[None], 1)[0], table(points)
    np.testing.assert_allclose(found, function(points), atol=1e-7)
    np.testing.assert_allclose(found, in_numpy, atol=1e-9)

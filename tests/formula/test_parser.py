import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import substitute, symbol
from mbda.formula.parser import FUNCTIONS, parse

X, Y = 0.7, -1.3


def value(text):
    return float(evaluate([parse(text, {"x", "y", "lambda"}, "key")], {"x": X, "y": Y, "lambda": 2.0})[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x", 2**-X),
        ("1 + 2*x^2/4", 1 + X**2 / 2),
        ("x - y - 1", X - Y - 1),
        ("x / y / 2", X / Y / 2),
        ("y^3 + y^-2 + x^1.5", Y**3 + Y**-2 + X**1.5),
        ("y^lambda", Y**2),
        ("sqrt(y^2)", abs(Y)),
        ("\u2212x \u00d7 2", -2 * X),
        (".5e1 * pi", 5 * math.pi),
        ("min(x, y, 0) + max(x, y)", X + Y),
        ("tan(x) + sinh(y) + cosh(y) + sech(x)", math.tan(X) + math.exp(Y) + 1 / math.cosh(X)),
        ("asin(x) - 2*acos(x)", math.asin(X) - 2 * math.acos(X)),
        ("atan2(y, -x) + 3*atan2(x, y)", math.atan2(Y, -X) + 3 * math.atan2(X, Y)),
        ("ln(x) + log10(x) + pow(x, y)", math.log(X) + math.log10(X) + X**Y),
        ("step(x) + 2*step(y) + 4*sign(y)", -3),
    ],
)
def test_formulas_mean_what_a_physicist_expects(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"position 2: an operator is missing. Write 2\*x"),
        ("x * 0,5", "position 6: a decimal comma"),
        ("exp(0,5)", "position 6: a decimal comma"),
        ("x + * y", "position 5"),
        ("(x + y", r"position 7: a '\)' is missing"),
        ("x\u00b2", "superscript"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("X", "Did you mean 'x'"),
        ("sin x", "is a function"),
        ("", "ends where"),
        ("9^9^9^9", "limit"),
        ("x / 0", "undefined"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 6000 + "x", "limit"),
        ("x.real", "position 2"),
    ],
)
def test_mistakes_are_located_and_explained(text, message):
    with pytest.raises(InputError, match=f"key.*{message}"):
        value(text)


def test_a_formula_cannot_run_code():
    with pytest.raises(InputError, match="unknown name"):
        value("open('touched', 'w')")
    assert not Path("touched").exists()


def test_a_long_flat_formula_is_fine():
    assert value("+".join(f"x^2*{n}" for n in range(1000))) == pytest.approx(X**2 * 499500)


def test_mirror_images_share_their_common_parts():
    formula = parse("(x + y)^2 + (x - y)^2 + cos(x)", {"x", "y"}, "key")
    assert substitute(formula, {"y": -symbol("y")}) == formula


PIECES = [*"xy+-*/^(),. ", "**", "0", "2", "1e308", "0.5", "pi", *(f"{name}(" for name in FUNCTIONS)]


@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=20).map("".join))
def test_any_text_gives_a_value_or_a_clean_refusal(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error).startswith("key")


def combine(parts):
    binary = st.tuples(parts, st.sampled_from("+-*"), parts).map(lambda t: "({} {} {})".format(*t))
    return binary | st.tuples(
        st.sampled_from(["-{}", "abs({})", "({})**2", "({})**3", "cos({})", "sin({})"]), parts
    ).map(lambda t: t[0].format(t[1]))


@given(st.recursive(st.sampled_from(["x", "y", "1", "0", "1.5"]), combine, max_leaves=8))
def test_simplification_keeps_the_value(text):
    expected = eval(text, {"x": X, "y": Y, "cos": np.cos, "sin": np.sin})
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)

import pytest
import sympy

from mbda.formula.calculus import gradient, laplacian
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import number
from mbda.formula.parser import parse

POINT = {"x": 0.4, "y": 1.3, "a": 0.8}


@pytest.mark.parametrize(
    "text",
    [
        "x**3 * y - a*x/y",
        "exp(-a*sqrt(x**2 + y**2)) * (x - y)",
        "sin(x*y) * cos(x + 2*y) + tan(x)",
        "log(1 + x*y) * tanh(y - x) + atan(x/y)",
        "erf(x*y) * erfc(x - y)",
        "y**x + (x + y)**a + a**(x*y) + y**-2.5",
        "sinh(x*y) / cosh(x) + asin(x/y)",
        "a",
    ],
)
def test_derivatives_match_sympy(text):
    ours, theirs = parse(text, POINT, "key"), sympy.sympify(text)
    found = evaluate([*gradient(ours, ["x", "y"]), laplacian(ours, {"x": number(2), "y": number(3)})], POINT)
    expected = [theirs.diff("x"), theirs.diff("y"), 2 * theirs.diff("x", 2) + 3 * theirs.diff("y", 2)]
    assert list(map(float, found)) == pytest.approx(
        [float(entry.subs(POINT)) for entry in expected], rel=1e-11
    )

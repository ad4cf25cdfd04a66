"""Symbolic gradients and Laplacians, by the chain rule on the shared graph.

Working node by node keeps a Laplacian within a small multiple of the formula's own size, where
differentiating an expression tree repeats every shared factor. The tests check the result against SymPy.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from mbda.formula.graph import ONE, ZERO, Expr, apply, ordered, substitute, symbol, total

KINKED_OPERATIONS = ("abs", "sign", "min", "max", "wall", "keldysh")


def _erf_slope(x: Expr) -> Expr:
    return 2 / math.sqrt(math.pi) * apply("exp", -(x**2))


# The derivatives of f with respect to each of its operands.
_SLOPES: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda f, a, b: (ONE, ONE),
    "sub": lambda f, a, b: (ONE, -ONE),
    "mul": lambda f, a, b: (b, a),
    "neg": lambda f, x: (-ONE,),
    "square": lambda f, x: (2 * x,),
    "reciprocal": lambda f, x: (-(f**2),),
    "power": lambda f, a, b: (b * a ** (b - 1), f * apply("log", a)),
    "sqrt": lambda f, x: (0.5 / f,),
    "length": lambda f, x: (0.5 / f,),
    "inverse_length": lambda f, x: (-0.5 * f**3,),
    "exp": lambda f, x: (f,),
    "log": lambda f, x: (1 / x,),
    "sin": lambda f, x: (apply("cos", x),),
    "cos": lambda f, x: (-apply("sin", x),),
    "tanh": lambda f, x: (1 - f**2,),
    "atan": lambda f, x: (1 / (1 + x**2),),
    "erf": lambda f, x: (_erf_slope(x),),
    "erfc": lambda f, x: (-_erf_slope(x),),
}


def dependents(expression: Expr, variables: Sequence[str]) -> list[Expr]:
    """The nodes of `expression` that vary with `variables`, operands first."""
    varying: dict[Expr, None] = {}
    for node in ordered([expression]):
        if node.name in variables or any(arg in varying for arg in node.args):
            varying[node] = None
    return list(varying)


def gradient(expression: Expr, variables: Sequence[str]) -> list[Expr]:
    """All first derivatives in one backward sweep."""
    sensitivity: dict[Expr, Expr] = defaultdict(lambda: ZERO, {expression: ONE})
    for node in reversed(dependents(expression, variables)):
        if node.args:
            for arg, slope in zip(node.args, _SLOPES[node.op](node, *node.args), strict=True):
                sensitivity[arg] += sensitivity[node] * slope
    return [sensitivity[symbol(name)] for name in variables]


def laplacian(expression: Expr, weights: Mapping[str, Expr]) -> Expr:
    """The sum over variables v of weights[v] d2/dv2, in one forward sweep."""
    first: dict[Expr, dict[str, Expr]] = {}
    second: dict[Expr, Expr] = {}

    def dot(a: Expr, b: Expr) -> Expr:
        by_weight: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for name in sorted(first[a].keys() & first[b].keys()):
            by_weight[weights[name]] += first[a][name] * first[b][name]
        return total(weight * part for weight, part in by_weight.items())

    for node in dependents(expression, list(weights)):
        if not node.args:
            first[node], second[node] = {node.name: ONE}, ZERO
            continue
        slopes = _SLOPES[node.op](node, *node.args)
        varying = [(arg, slope) for arg, slope in zip(node.args, slopes, strict=True) if arg in first]
        first[node], second[node] = {}, total(slope * second[arg] for arg, slope in varying)
        for arg, slope in varying:
            for name, inner in first[arg].items():
                first[node][name] = first[node].get(name, ZERO) + slope * inner
        for a, b, curvature in _curvatures(node):
            if a in first and b in first:
                second[node] += curvature * dot(a, b)
    return second.get(expression, ZERO)


def _curvatures(node: Expr) -> list[tuple[Expr, Expr, Expr]]:
    """(a, b, c) such that the second differential of `node` is the sum of c da db."""
    if node.op in ("add", "sub", "neg"):
        return []
    if node.op == "mul":
        return [(node.args[0], node.args[1], ONE + ONE)]
    names = [f"operand {i}" for i in range(len(node.args))]
    operands = tuple(map(symbol, names))
    restore = dict(zip(names, node.args, strict=True))
    return [
        (a, b, substitute(curvature, restore))
        for a, slope in zip(node.args, _SLOPES[node.op](Expr(node.op, operands), *operands), strict=True)
        for b, curvature in zip(node.args, gradient(slope, names), strict=True)
    ]

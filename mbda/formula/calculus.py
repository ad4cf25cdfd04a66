"""Symbolic gradients and Laplacians, by the chain rule on the shared graph.

Working node by node keeps a Laplacian within a small multiple of the formula's own size, where
differentiating an expression tree repeats every shared factor. The tests check the result against SymPy.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from mbda.formula.graph import ONE, ZERO, Expr, apply, ordered, substitute, symbol, total

KINKED_OPERATIONS = ("abs", "sign", "min", "max", "wall", "keldysh", "interpolated")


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


_TWO = ONE + ONE
_COMMON_CURVATURES: dict[str, Callable[[Expr, Expr], Expr]] = {  # the rest are derived from the slopes
    "square": lambda f, x: _TWO,
    "reciprocal": lambda f, x: 2 * f**3,
    "length": lambda f, x: -0.25 * (1 / f) ** 3,
    "exp": lambda f, x: f,
    "log": lambda f, x: -((1 / x) ** 2),
}
_STEPWISE = ("piece", "entry")  # their slope is zero, and where they jump the spline does not
_MOST_THROUGH_THE_METRIC = 40  # pairs of pivots in a dot product; beyond it the variables are cheaper


def dependents(expression: Expr, variables: Collection[str]) -> list[Expr]:
    """Return the nodes of `expression` that vary with `variables`, operands first."""
    varying: dict[bytes, Expr] = {}
    names = set(variables)
    for node in ordered([expression]):
        if node.name in names or (node.op not in _STEPWISE and any(arg.key in varying for arg in node.args)):
            varying[node.key] = node
    return list(varying.values())


def gradient(expression: Expr, variables: Sequence[str]) -> list[Expr]:
    """Return all first derivatives, from one backward sweep."""
    nodes = dependents(expression, variables)
    sensitivity = dict.fromkeys((node.key for node in nodes), ZERO) | {expression.key: ONE}
    for node in reversed(nodes):
        if node.args:
            for arg, slope in zip(node.args, _SLOPES[node.op](node, *node.args), strict=True):
                if arg.key in sensitivity:
                    sensitivity[arg.key] += sensitivity[node.key] * slope
    return [sensitivity.get(symbol(name).key, ZERO) for name in variables]


def forward_gradient(expression: Expr, variables: Sequence[str]) -> list[Expr]:
    """Return the gradient from a forward sweep, in which the slopes of a part depend on it alone."""
    slopes: dict[Expr, dict[str, Expr]] = {}
    for node in dependents(expression, variables):
        own = slopes[node] = {} if node.args else {node.name: ONE}
        for arg, outer in zip(
            node.args, _SLOPES[node.op](node, *node.args) if node.args else (), strict=True
        ):
            for name, inner in slopes.get(arg, {}).items():
                own[name] = own.get(name, ZERO) + outer * inner
    return [slopes.get(expression, {}).get(name, ZERO) for name in variables]


def laplacian(expression: Expr, weights: Mapping[str, Expr]) -> Expr:
    """Return the sum over variables v of weights[v] d2/dv2."""
    return Derivatives(weights).laplacian(expression)


class Derivatives:
    """Weighted Laplacians and products of gradients, from forward sweeps that share their work.

    Slopes are kept with respect to pivots, the distances and differences through which a formula usually
    depends on its variables. A function of one distance then has one slope rather than six.
    """

    def __init__(self, weights: Mapping[str, Expr]) -> None:
        self._weights = weights
        self._first: dict[Expr, dict[Expr, Expr]] = {}
        self._second: dict[Expr, Expr] = {}
        self._in_variables: dict[Expr, dict[str, Expr]] = {}
        self._metric: dict[tuple[Expr, Expr], Expr] = {}

    def laplacian(self, expression: Expr) -> Expr:
        """Return the sum over variables v of weights[v] d2/dv2."""
        for node in dependents(expression, self._weights):
            if node not in self._first:
                self._differentiate(node)
        return self._second.get(expression, ZERO)

    def dot(self, a: Expr, b: Expr) -> Expr:
        """Return the sum of weights[v] da/dv db/dv, once both Laplacians have been taken."""
        left, right = sorted((self._first.get(a, {}), self._first.get(b, {})), key=len)
        if len(left) * len(right) > _MOST_THROUGH_THE_METRIC:
            return self._plain_dot(a, b)
        return total(
            outer * total(self._between(v, w) * inner for w, inner in right.items())
            for v, outer in left.items()
        )

    def _differentiate(self, node: Expr) -> None:
        if not node.args:
            self._first[node], self._second[node] = {node: ONE}, ZERO
            self._in_variables[node] = {node.name: ONE}
            return
        first: dict[Expr, Expr] = {}
        second = ZERO
        for arg, slope in zip(node.args, _SLOPES[node.op](node, *node.args), strict=True):
            if arg in self._first:
                second += slope * self._second[arg]
                for pivot, inner in self._first[arg].items():
                    first[pivot] = first.get(pivot, ZERO) + slope * inner
        for a, b, curvature in _curvatures(node):
            if a in self._first and b in self._first:
                second += curvature * self.dot(a, b)
        self._first[node], self._second[node] = first, second
        if node.op == "length" or (len(first) == 2 and not any(arg.args for arg in node.args)):
            self.slopes(node)
            self._first[node] = {node: ONE}

    def slopes(self, node: Expr) -> dict[str, Expr]:
        """Return the first derivatives that are not zero, by variable, once the Laplacian has been taken."""
        if node not in self._in_variables:
            slopes: dict[str, Expr] = defaultdict(lambda: ZERO)
            for pivot, outer in self._first.get(node, {}).items():
                for name, inner in self._in_variables[pivot].items():
                    slopes[name] += outer * inner
            self._in_variables[node] = dict(slopes)
        return self._in_variables[node]

    def _between(self, v: Expr, w: Expr) -> Expr:
        if (v, w) not in self._metric:
            self._metric[v, w] = self._metric[w, v] = self._plain_dot(v, w)
        return self._metric[v, w]

    def _plain_dot(self, a: Expr, b: Expr) -> Expr:
        left, right = self.slopes(a), self.slopes(b)
        by_weight: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for name in sorted(left.keys() & right.keys()):
            by_weight[self._weights[name]] += left[name] * right[name]
        return total(weight * part for weight, part in by_weight.items())


def _curvatures(node: Expr) -> list[tuple[Expr, Expr, Expr]]:
    """Return (a, b, c) such that the second differential of `node` is the sum of c da db."""
    if node.op in ("add", "sub", "neg"):
        return []
    if node.op == "mul":
        return [(node.args[0], node.args[1], _TWO)]
    if node.op in _COMMON_CURVATURES:
        return [(node.args[0], node.args[0], _COMMON_CURVATURES[node.op](node, node.args[0]))]
    names = [f"operand {i}" for i in range(len(node.args))]
    operands = tuple(map(symbol, names))
    restore = dict(zip(names, node.args, strict=True))
    return [
        (a, b, substitute(curvature, restore))
        for a, slope in zip(node.args, _SLOPES[node.op](Expr(node.op, operands), *operands), strict=True)
        for b, curvature in zip(node.args, gradient(slope, names), strict=True)
    ]

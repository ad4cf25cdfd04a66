"""An expression graph in which equal subexpressions are the same node.

Nodes are built in a canonical form, with signs pulled outwards and operands ordered. The mirror images
of a potential then share whatever they have in common, such as r12 in every image of helium.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from hashlib import blake2b

import numpy as np

from mbda.formula.curve import Curve, numbered
from mbda.formula.operations import COSTS, OPERATIONS

LARGEST_UNROLLED_POWER = 64


@cache
def _heading(op: str) -> bytes:
    return f"{op}::0.0:".encode()


class Expr:
    """One immutable node: a number, a symbol, or an operation on other nodes."""

    __slots__ = ("args", "key", "name", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0) -> None:
        self.op, self.args, self.name, self.value = op, args, name, value
        text = _heading(op) if args else f"{op}:{name}:{value!r}:".encode()
        for arg in args:
            text += arg.key
        self.key: bytes = blake2b(text, digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.key == other.key

    def __neg__(self) -> Expr:
        if self.op == "number":
            return number(-self.value)
        return self.args[0] if self.op == "neg" else Expr("neg", (self,))

    def __add__(self, other: Expr | float) -> Expr:
        return _add(self, _as_expr(other))

    def __sub__(self, other: Expr | float) -> Expr:
        return _add(self, -_as_expr(other))

    def __rsub__(self, other: float) -> Expr:
        return _add(number(other), -self)

    def __mul__(self, other: Expr | float) -> Expr:
        return _multiply(self, _as_expr(other))

    def __truediv__(self, other: Expr | float) -> Expr:
        return _multiply(self, apply("reciprocal", _as_expr(other)))

    def __rtruediv__(self, other: float) -> Expr:
        return number(other) / self

    def __pow__(self, other: Expr | float) -> Expr:
        return _power(self, _as_expr(other))

    __radd__ = __add__
    __rmul__ = __mul__


def number(value: float) -> Expr:
    return Expr("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return Expr("symbol", name=name)


ZERO, ONE = number(0), number(1)


def on_curve(curve: Curve, x: Expr) -> Expr:
    """Return the node for the value of `curve` at `x`."""
    return Expr("interpolated", (Expr("curve", (number(curve.number),)), x))


def curve_of(node: Expr) -> Curve:
    """Return the curve of a node that `on_curve` made."""
    return numbered(node.args[0].args[0].value)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def paired_total(terms: Sequence[Expr]) -> Expr:
    """Sum the terms in halves, which keeps the derivatives of a long sum cheap to build."""
    half = len(terms) // 2
    return paired_total(terms[:half]) + paired_total(terms[half:]) if half else total(terms)


def combined(coefficients: Iterable[float], terms: Iterable[Expr]) -> Expr:
    return paired_total([c * term for c, term in zip(coefficients, terms, strict=True) if c])


def paired_product(factors: Sequence[Expr]) -> Expr:
    """Multiply the factors in halves, which keeps the derivatives of a long product cheap to build."""
    half = len(factors) // 2
    return (
        paired_product(factors[:half]) * paired_product(factors[half:]) if half else next(iter(factors), ONE)
    )


def apply(op: str, *args: Expr) -> Expr:
    """Return the canonical node for an operation of `OPERATIONS`."""
    first = args[0]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op](*(np.float64(arg.value) for arg in args))))
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](*args)
    if first.op == "neg" and op in ("square", "abs", "cos"):
        return apply(op, first.args[0])
    if first.op == "neg" and op in ("reciprocal", "sin", "tanh"):
        return -apply(op, first.args[0])
    if (op, first.op) in _COMPOSITIONS:
        merged = _COMPOSITIONS[op, first.op]
        return apply(merged, first.args[0]) if merged else first.args[0]
    return Expr(op, args)


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """Return every node under `roots` once, operands before the nodes that use them."""
    done: dict[bytes, Expr] = {}
    stack = list(roots)[::-1]
    while stack:
        height = len(stack)
        for arg in stack[-1].args[::-1]:
            if arg.key not in done:
                stack.append(arg)
        if len(stack) == height:
            node = stack.pop()
            done.setdefault(node.key, node)
    return list(done.values())


def cost_of(roots: Iterable[Expr]) -> int:
    """Estimate the cost of evaluating `roots`, in additions."""
    return sum(COSTS.get(node.op, 1) for node in ordered(roots))


def symbols_in(expression: Expr) -> set[str]:
    return {node.name for node in ordered([expression]) if node.op == "symbol"}


def substitute(expression: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """Return `expression` with the named symbols replaced, all at once."""
    return rewrite(expression, lambda node: replacements.get(node.name))


def with_numbers(expression: Expr, values: Mapping[str, object]) -> Expr:
    """Return `expression` with each symbol whose value is a plain number replaced by that."""
    return substitute(
        expression, {name: number(own) for name, own in values.items() if isinstance(own, float)}
    )


def rewrite(expression: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """Return `expression` with every node that has a `replacement` replaced by it."""
    rebuilt: dict[Expr, Expr] = {}
    for node in ordered([expression]):
        args = tuple(rebuilt[arg] for arg in node.args)
        if (new := replacement(node)) is not None:
            rebuilt[node] = new
        elif args == node.args:
            rebuilt[node] = node
        else:
            rebuilt[node] = apply(node.op, *args)
    return rebuilt[expression]


def _as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


def _in_order(a: Expr, b: Expr) -> tuple[bool, Expr, bool, Expr]:
    """Return two operands in their canonical order and without their signs, each after whether it had one."""
    a_negative, b_negative = a.op == "neg" or a.value < 0, b.op == "neg" or b.value < 0
    a, b = -a if a_negative else a, -b if b_negative else b
    return (a_negative, a, b_negative, b) if a.key <= b.key else (b_negative, b, a_negative, a)


def _add(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "number":
        return number(a.value + b.value)
    if ZERO.key in (a.key, b.key):
        return b if a.key == ZERO.key else a
    a_negative, a, b_negative, b = _in_order(a, b)
    if a_negative != b_negative and a.key == b.key:
        return ZERO
    node = Expr("add" if a_negative == b_negative else "sub", (a, b))
    return -node if a_negative else node


def _multiply(a: Expr, b: Expr) -> Expr:
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if a.op == b.op == "number":
        return number(a.value * b.value)
    if ZERO.key in (a.key, b.key):
        return ZERO
    a_negative, a, b_negative, b = _in_order(a, b)
    if ONE.key in (a.key, b.key):
        node = b if a.key == ONE.key else a
    elif a.key == b.key:
        node = apply("square", a)
    else:
        node = Expr("mul", (a, b))
    return -node if a_negative != b_negative else node


def _power(base: Expr, exponent: Expr) -> Expr:
    power = exponent.value
    if base.op == exponent.op == "number":
        return apply("power", base, exponent)
    if exponent.op != "number" or not abs(power) <= LARGEST_UNROLLED_POWER or (2 * power) % 1:
        return Expr("power", (base, exponent))
    if power < 0:
        return apply("reciprocal", base**-power)
    if power % 1:
        return base ** (power - 0.5) * apply("sqrt", base)
    if power < 2:
        return base if power else ONE
    return apply("square", base) ** (power // 2) * base ** (power % 2)


_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "add": _add,
    "sub": Expr.__sub__,
    "mul": _multiply,
    "neg": Expr.__neg__,
    "power": _power,
}

# outer(inner(x)) as one operation, or as x itself.
_COMPOSITIONS = {
    ("square", "length"): "",
    ("square", "abs"): "square",
    ("sqrt", "square"): "abs",
    ("length", "square"): "abs",
    ("abs", "length"): "length",
    ("reciprocal", "length"): "inverse_length",
    ("reciprocal", "reciprocal"): "",
}

"""The power of length that a formula has, where that follows from the formula alone."""

import re

from mbda.errors import InputError
from mbda.formula.graph import Expr, ordered
from mbda.formula.parser import FUNCTIONS, NAME, parse

VARIABLE = re.compile(r"[xyzr](?:\d*_?\d+)?")
SCALINGS = {
    "neg": 1,
    "abs": 1,
    "square": 2,
    "reciprocal": -1,
    "sqrt": 0.5,
    "length": 0.5,
    "inverse_length": -0.5,
}


def length_power(text: str) -> float | None:
    """Return that of a formula's text, or None if it depends on a parameter's units or a user's function."""
    try:
        return power_of(parse(text, set(re.findall(NAME, text)) - {"pi", *FUNCTIONS}, ""))
    except InputError:
        return None


def power_of(formula: Expr) -> float | None:
    """Return that of a parsed formula. A constant that is added to a length is taken to be one."""
    powers: dict[Expr, float | None] = {}
    varying = set[Expr]()
    for node in ordered([formula]):
        own = [powers[arg] for arg in node.args]
        known = [power for power in own if power is not None]
        if VARIABLE.fullmatch(node.name) or varying.intersection(node.args):
            varying.add(node)
        if not node.args:
            powers[node] = 1.0 if node in varying else None if node.name else 0.0
        elif node.op in ("add", "sub", "min", "max") and node in varying:
            distinct = {powers[arg] for arg in node.args if arg in varying}
            powers[node] = distinct.pop() if len(distinct) == 1 else None
        elif node.op == "mul" or node.op in SCALINGS:
            powers[node] = sum(known) * SCALINGS.get(node.op, 1) if known == own else None
        elif node.op == "power":
            powers[node] = (
                known[0] * node.args[1].value if known == own and node.args[1].op == "number" else None
            )
        else:
            powers[node] = 0.0 if node in varying else None
    return powers[formula]

"""Expressions as tables of numbers, so that a file can hold them whole."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mbda.formula.graph import Expr, ordered
from mbda.formula.reference import Reference, Values


def tabulated(roots: Sequence[Expr], values: Values) -> dict[str, Any]:
    """Tabulate expressions, operands first: each node's kind, its operands' rows, and any value."""
    nodes = ordered(roots)
    rows = {node: row for row, node in enumerate(nodes)}
    words = {word: i for i, word in enumerate(dict.fromkeys(node.name or node.op for node in nodes))}
    table = [[words[node.name or node.op], *[rows[arg] for arg in node.args], -1, -1][:3] for node in nodes]
    numbers = (values.get(node.name, node.value) for node in nodes)
    return {
        "words": tuple(words),
        "nodes": np.array(table, dtype=np.int32),
        "values": np.array([0.0 if isinstance(own, Reference) else own for own in numbers]),
        "roots": np.array([rows[root] for root in roots]),
    }


def from_table(tree: Mapping[str, Any], variables: Collection[str]) -> tuple[list[Expr], dict[str, float]]:
    """Return the expressions of a table, and the values of their symbols other than the `variables`."""
    nodes: list[Expr] = []
    values: dict[str, float] = {}
    for (word, *operands), value in zip(tree["nodes"].tolist(), tree["values"].tolist(), strict=True):
        name = tree["words"][word]
        if operands[0] >= 0:
            nodes.append(Expr(name, tuple(nodes[row] for row in operands if row >= 0)))
        elif name == "number":
            nodes.append(Expr("number", value=value))
        else:
            nodes.append(Expr("symbol", name=name))
            values |= {} if name in variables else {name: value}
    return [nodes[row] for row in tree.get("roots", [-1])], values

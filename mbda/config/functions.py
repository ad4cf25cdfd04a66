"""The user's own functions, in [functions]."""

import re
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from mbda.config.settings import Function
from mbda.config.values import Entry
from mbda.errors import InputError
from mbda.formula.parser import NAME, TYPOGRAPHY, Definition, define

MAX_FUNCTIONS, MAX_ARGUMENTS = 100, 20


def read_functions(table: Entry, taken: Collection[str]) -> dict[str, Function]:
    functions = {}
    for name in table.names(MAX_FUNCTIONS):
        entry = table[name]
        entry.symbol(name, taken)
        if not isinstance(entry.value, Mapping):
            entry.expected('a table such as { of = ["s"], formula = "s^2" }')
        entry.table(("of", "formula"))
        arguments = tuple(word.symbol(word.text().strip(), ()) for word in entry["of"].items(MAX_ARGUMENTS))
        if not arguments or len(set(arguments)) < len(arguments):
            entry["of"].expected('a list of distinct names for the arguments, such as ["s"]')
        functions[name] = Function(arguments, entry["formula"].text().translate(TYPOGRAPHY).strip())
    return functions


def definitions_of(functions: Mapping[str, Function], parameters: Collection[str]) -> dict[str, Definition]:
    """Each function parsed, after those that it calls."""
    calls = {
        name: [word for word in re.findall(rf"({NAME})\s*\(", function.formula) if word in functions]
        for name, function in functions.items()
    }
    try:
        order = list(TopologicalSorter(calls).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"functions.{cycle[0]}: a function cannot use itself, as in {' -> '.join(cycle)}. Rename it, or "
            "write it out."
        ) from None
    definitions: dict[str, Definition] = {}
    for name in order:
        of, formula = functions[name].of, functions[name].formula
        definitions[name] = define(formula, of, parameters, f"functions.{name}.formula", definitions)
    return definitions

"""The user's own functions, in [functions]."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

import numpy as np

from mbda.config.settings import Function, Tabulated
from mbda.config.sites import site_definitions
from mbda.config.tables import read_table
from mbda.config.units import named
from mbda.config.values import Entry
from mbda.errors import InputError
from mbda.formula.curve import Curve
from mbda.formula.graph import on_curve, symbol
from mbda.formula.parser import NAME, TYPOGRAPHY, Definition, define

MAX_FUNCTIONS, MAX_ARGUMENTS = 100, 20


def read_functions(table: Entry, taken: Collection[str]) -> dict[str, Function | Tabulated]:
    """Read [functions], whose names must not be among those `taken`."""
    functions: dict[str, Function | Tabulated] = {}
    for name in table.names(MAX_FUNCTIONS):
        entry = table[name]
        entry.symbol(name, taken)
        if not isinstance(entry.value, Mapping):
            entry.expected('a table such as { of = ["s"], formula = "s^2" } or { table = "curve.csv" }')
        entry.table(("of", "formula", "table", "units", "columns", "decimal"))
        if not entry["table"].absent:
            functions[name] = read_table(entry)
            continue
        entry.table(("of", "formula"))
        arguments = tuple(word.symbol(word.text().strip(), ()) for word in entry["of"].items(MAX_ARGUMENTS))
        if not arguments or len(set(arguments)) < len(arguments):
            entry["of"].expected('a list of distinct names for the arguments, such as ["s"]')
        functions[name] = Function(arguments, entry["formula"].text().translate(TYPOGRAPHY).strip())
    return functions


@lru_cache(maxsize=MAX_FUNCTIONS)
def curve_through(function: Tabulated) -> Curve:
    """Return the curve through a table, in atomic units."""
    x, y = (np.array(function.table) * [named(unit).size for unit in function.units]).T
    return Curve.through(x, y)


def definitions_of(
    functions: Mapping[str, Function | Tabulated],
    parameters: Collection[str],
    sites: Mapping[str, str] | None,
) -> dict[str, Definition]:
    """Parse each site, and each function after those that it calls."""
    typed = {name: function for name, function in functions.items() if isinstance(function, Function)}
    calls = {
        name: [word for word in re.findall(rf"({NAME})\s*\(", function.formula) if word in typed]
        for name, function in typed.items()
    }
    try:
        order = list(TopologicalSorter(calls).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"functions.{cycle[0]}: a function cannot use itself, as in {' -> '.join(cycle)}. Rename it, or "
            "write it out."
        ) from None
    definitions = {
        name: Definition(("argument",), on_curve(curve_through(function), symbol("argument")))
        for name, function in functions.items()
        if isinstance(function, Tabulated)
    }
    for name in order:
        of, formula = typed[name].of, typed[name].formula
        definitions[name] = define(formula, of, parameters, f"functions.{name}.formula", definitions)
    return definitions | site_definitions(sites or {}, parameters)

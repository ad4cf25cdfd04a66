"""Validation of [observables] and [derivatives]."""

import re
from collections.abc import Callable, Mapping
from functools import partial

from mbda.config.operators import ROTATIONAL, operator_of
from mbda.config.settings import Derivative, Moves, Observable, System, keys_of
from mbda.config.shifts import Numbers, moves_with
from mbda.config.values import Entry, Vocabulary
from mbda.errors import suggestion
from mbda.formula.parser import NAME, TYPOGRAPHY

MAX_OBSERVABLES, MAX_DERIVATIVES = 100, 20

Reread = Callable[[str, float], Numbers]  # gives the Hamiltonian's numbers with one key at a new value


def read_observables(root: Entry, system: System, constants: Vocabulary) -> dict[str, str | Observable]:
    table, asked = root["observables"], root["output"]["rotational_constants"]
    found = {
        table[name].name(name): _observable(table[name], system, constants)
        for name in table.names(MAX_OBSERVABLES)
    }
    for name in ROTATIONAL[system.count == 2 : 3 - (system.count == 2)] if asked.flag() else ():
        if not operator_of(name, asked.key, system, constants).is_rotational:
            asked.fail(f"{name} is one of the config's own names. Rename that.")
        found.setdefault(name, name)
    return found


def _observable(entry: Entry, system: System, constants: Vocabulary) -> str | Observable:
    is_table = isinstance(entry.value, Mapping)
    formula = entry.table(keys_of(Observable))["formula"] if is_table else entry
    operator_of(formula.text(), formula.key, system, constants)
    text = formula.text().translate(TYPOGRAPHY).strip()
    return (
        Observable(text, entry["units"].compound_unit().name)
        if is_table and not entry["units"].absent
        else text
    )


def read_derivatives(root: Entry, numbers: Numbers, reread: Reread) -> dict[str, Derivative]:
    """Read them, given the `numbers` of [parameters] and [system] by their keys."""
    table, found = root["derivatives"], dict[str, Derivative]()
    in_formulas = re.findall(NAME, repr([root[own].value for own in ("system", "functions", "sites")]))
    for name in table.names(MAX_DERIVATIVES):
        entry = table[name]
        if name in root["observables"].names():
            entry.fail("an observable has this name too. Rename one.")
        own = (
            entry.table(keys_of(Derivative)) if isinstance(entry.value, Mapping) else Entry({}, entry.key, {})
        )
        of = own["of"] if own is entry else entry
        key = re.sub(r"\s", "", of.text())
        if (key := key if key in numbers else f"parameters.{key}") not in numbers:
            hint = suggestion(of.text(), numbers)
            of.fail(f'{of.text()[:60]!r} is not a number of the Hamiltonian, such as "parameters.R". {hint}')
        moves = _stored_moves(own["moves"], numbers) or _moves(of, key, numbers[key], reread)
        if any(k.removeprefix("parameters.") in root["functions"].built_in for k in moves):
            of.fail(
                f"{key} changes a table's rows. Move it to a formula, such as v(x / k), or use `mbda scan`."
            )
        if not any(k.startswith("system.") or k.removeprefix("parameters.") in in_formulas for k in moves):
            of.fail(f"nothing in [system] depends on {key}. Use it there, or remove this derivative.")
        if stray := next((k for k in moves if k.endswith(("g_factor", "spin"))), None):
            of.fail(f"{key} changes {stray}, in which there is no derivative. Use `mbda scan`.")
        units = None if own["units"].absent else own["units"].compound_unit().name
        found[entry.name(name)] = Derivative(key, own["order"].otherwise(1).integer(1, 2), units, moves)
    return found


def _moves(of: Entry, key: str, value: float, reread: Reread) -> Moves:
    moves = moves_with(value, partial(reread, key)) if key.startswith("parameters.") else {key: (1.0, 0.0)}
    if moves is None:
        of.fail(f"the config does not change smoothly with {key}, which may be a count. Use `mbda scan`.")
    return moves


def _stored_moves(table: Entry, numbers: Numbers) -> Moves:
    """Read what a stored config keeps of the formulas that its numbers came from."""
    pairs = {key: table[key].exactly(2, "order") for key in table.table(numbers).names()}
    return {key: (slope.number(), curvature.number()) for key, (slope, curvature) in pairs.items()}

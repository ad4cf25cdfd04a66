"""Whether each term of the potential is an energy, and potentials that are written with hbar = c = 1."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from mbda.config.settings import Function, System, Tabulated, UnitFault
from mbda.config.units import BARE, Unit, named, speed_of_light
from mbda.config.values import Entry
from mbda.errors import InputError
from mbda.formula.dimension import SCALINGS, VARIABLE
from mbda.formula.graph import Expr, ordered, symbols_in
from mbda.formula.parser import FUNCTIONS, NAME, Definitions, parse

Functions = Mapping[str, Function | Tabulated]


class Dimension(NamedTuple):
    """Powers of energy and length. With hbar and the elementary charge at 1, no others are needed."""

    energy: float = 0.0
    length: float = 0.0

    def times(self, other: "Dimension", power: float = 1.0) -> "Dimension":
        return Dimension(self.energy + power * other.energy, self.length + power * other.length)

    def __str__(self) -> str:
        powers = [(name, own) for name, own in self._asdict().items() if own]
        return " ".join(name + f"^{own:g}" * (own != 1) for name, own in powers) or "a pure number"


NUMBER, ENERGY, LENGTH = Dimension(), Dimension(1, 0), Dimension(0, 1)
_OF_UNITS = {
    "energy": ENERGY,
    "length": LENGTH,
    "mass": Dimension(-1, -2),
    "force": Dimension(1, -1),
    "voltage": ENERGY,
    "magnetic field": Dimension(0, -2),
}
_SUMS = ("add", "sub", "min", "max")
_OF_ANY = ("sign", "wall")  # functions whose argument may have a dimension

Dimensions = Mapping[str, Dimension]


def dimensions_of(parameters: Entry) -> dict[str, Dimension]:
    """Return those of the parameters that have units, or that are made of such."""
    found: dict[str, Dimension] = {}
    for name in parameters.names():
        if dimension := dimension_of(parameters[name], found):
            found[name] = dimension
    return found


def dimension_of(quantity: Entry, known: Dimensions) -> Dimension | None:
    """Return that of a quantity, or None if it is a bare number."""
    amount, units = quantity.parted()
    formula = parse(amount, quantity.parameters, quantity.key)
    dimension = _inferred(formula, known)[formula] if known.keys() & symbols_in(formula) else None
    for unit, power in units:
        dimension = (dimension or NUMBER).times(_of(unit), power)
    return dimension


def unit_faults(system: System, functions: Definitions, known: Dimensions) -> Iterator[UnitFault]:
    """Yield the terms whose parameters' units do not make an energy."""
    for key, formula in _potentials(system, functions) if known else ():
        dimensions = _inferred(formula, known)
        for term in _terms(formula):
            names, own = sorted(known.keys() & symbols_in(term)), dimensions[term]
            # A bare number may well be a mass, or hold the whole unit of energy.
            if not (names and own) or own.length == 2 * (own.energy - 1) or not own.energy:
                continue
            finding = f"In {key}, the term with {' and '.join(names)} has the dimension of {own}, not energy."
            yield UnitFault(f"{finding} Its bare numbers are taken in hartree and bohr.", own.energy != 1)
        for node in filter(_takes_a_number, ordered([formula])):
            if dimensions[node.args[0]] == ENERGY.times(LENGTH):
                finding = f"In {key}, the argument of {node.op} is an energy times a length."
                yield UnitFault(
                    f"{finding} Here cm^-1 is an energy, and angstrom^-1 an inverse length.", True
                )


def check_natural(system: System, functions: Definitions, known: Dimensions, parameters: Entry) -> None:
    """Refuse a potential that is no energy, if a length is an inverse energy and a number has no unit."""
    natural = {name: Dimension(own.energy - own.length) for name, own in known.items()}
    natural = dict.fromkeys(parameters.names(), NUMBER) | natural
    for key, formula in _potentials(system, functions):
        dimensions = _inferred(formula, natural, Dimension(-1))
        faults = [
            f"a term is {dimensions[term]}, not an energy"
            for term in _terms(formula)
            if dimensions[term] not in (None, ENERGY) and all(own.op != "wall" for own in ordered([term]))
        ]
        for node in ordered([formula]):
            own = [dimensions[arg] for arg in node.args if dimensions[arg] is not None]
            if node.op in _SUMS and len(set(own)) > 1 and all(n.op != "wall" for n in ordered([node])):
                faults.append(f"{own[0]} is added to {own[1]}")
            elif _takes_a_number(node) and set(own) - {NUMBER}:
                faults.append(f"the argument of {node.op} is {own[0]}")
        if faults:
            raise InputError(
                f"{key}: with natural_units, {faults[0]}. Bare numbers have no unit there, so give each "
                'constant that has one in [parameters], as in tension = "0.18 GeV^2".'
            )


def check_natural_observables(table: Entry, functions: Functions, known: Dimensions) -> None:
    """Refuse one that would need hbar c, since its unit does not follow from its formula."""
    needing = {*functions, *(name for name, own in known.items() if own.energy)}
    for entry in map(table.__getitem__, table.names()):
        formula = entry["formula"] if isinstance(entry.value, Mapping) else entry
        if name := min(needing.intersection(re.findall(NAME, formula.text())), default=""):
            formula.fail(
                f"with natural_units an observable keeps its lengths, so it cannot use {name}. For a term of "
                "the potential, take the derivative in its strength."
            )


def in_atomic_units(system: System, functions: Functions, known: Dimensions) -> tuple[System, Functions]:
    """Write hbar c into formulas in which it is 1, by making every length an inverse energy."""
    light = speed_of_light()

    def converted(text: str, lengths: Mapping[str, float]) -> str:
        def replaced(found: re.Match[str]) -> str:
            power = 1.0 if found["distance"] else lengths.get(found[0], 0.0)
            return f"({found[0]} * {light**-power!r})" if power else found[0]

        distance = "(?!)" if "distance" in functions else r"distance\s*\([^()]*\)"
        return re.sub(rf"(?<![\w.])(?:(?P<distance>{distance})|{NAME})", replaced, text)

    def potential(text: str) -> str:
        return converted(
            text, {own: 1.0 for own in re.findall(NAME, text) if VARIABLE.fullmatch(own)} | lengths
        )

    def function(own: Function | Tabulated) -> Function | Tabulated:
        if isinstance(own, Function):
            return replace(own, formula=converted(own.formula, lengths | dict.fromkeys(own.of, 0.0)))
        a, b = (unit.size / light ** _of(unit).length for unit in map(named, own.units))
        return Tabulated(tuple((a * x, b * y) for x, y in own.table), (BARE.name, BARE.name))

    lengths = {name: own.length for name, own in known.items()}
    system = replace(
        system,
        potential=potential(system.potential) if isinstance(system.potential, str) else system.potential,
        external=system.external
        and tuple(replace(t, potential=potential(t.potential)) for t in system.external),
        pair=system.pair and tuple(replace(t, potential=potential(t.potential)) for t in system.pair),
    )
    return system, {name: function(own) for name, own in functions.items()}


def _takes_a_number(node: Expr) -> bool:
    return node.op in FUNCTIONS and node.op not in (*_SUMS, *_OF_ANY, *SCALINGS)


def _of(unit: Unit) -> Dimension:
    return _OF_UNITS.get(unit.dimension, NUMBER)


def _potentials(system: System, functions: Definitions) -> Iterator[tuple[str, Expr]]:
    texts = [("system.potential", system.potential)] if isinstance(system.potential, str) else []
    texts += [("system.external", own.potential) for own in system.external or ()]
    texts += [("system.pair", own.potential) for own in system.pair or ()]
    for key, text in dict.fromkeys(texts):
        names = set(re.findall(NAME, text)) - {"pi", "π", *functions, *re.findall(rf"({NAME})\s*\(", text)}
        yield key, parse(text, {*names, *system.variables()}, key, functions)


def _terms(formula: Expr) -> list[Expr]:
    """Return the summands of a formula. A constant number is a zero of energy, in whatever units."""
    waiting, terms = [formula], dict[Expr, None]()
    for node in waiting:
        if node.op in ("add", "sub", "neg"):
            waiting += [own for own in node.args if own not in waiting]
        elif node.op != "number" or node.value:
            terms[node] = None
    return list(terms)


def _inferred(formula: Expr, known: Dimensions, position: Dimension = LENGTH) -> dict[Expr, Dimension | None]:
    """Return the dimension of each node, or None where a bare parameter or a table may have any."""
    found: dict[Expr, Dimension | None] = {}
    for node in ordered([formula]):
        own = [found[arg] for arg in node.args]
        if node.name:
            found[node] = known.get(node.name, position if VARIABLE.fullmatch(node.name) else None)
        elif node.op in _SUMS:  # a bare number takes the dimension of what it is added to
            distinct = {found[arg] for arg in node.args if arg.op != "number"}
            found[node] = distinct.pop() if len(distinct) == 1 else None
        elif node.op == "mul":
            found[node] = own[0] and own[1] and own[0].times(own[1])
        elif node.op in SCALINGS:
            found[node] = own[0] and NUMBER.times(own[0], SCALINGS[node.op])
        elif node.op == "power":
            is_fixed = node.args[1].op == "number" or own[0] == NUMBER
            found[node] = NUMBER.times(own[0], node.args[1].value) if own[0] and is_fixed else None
        else:
            found[node] = None if node.op == "interpolated" else NUMBER
    return found

"""Adding terms up into a field: a few written out, so that images share work, and many as a loop."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.formula.graph import ZERO, Expr, substitute, symbol
from mbda.formula.reference import Reference, Value, Values
from mbda.model.coordinate import Coordinate, Form
from mbda.model.field import Field
from mbda.model.frame import Frame, length, previous
from mbda.model.loop import COMPONENTS, Loop, component
from mbda.model.splitting import S

MOST_WRITTEN_OUT = 12  # terms of one shape


class Summand(NamedTuple):
    """One term of a field: a shape, the vector at which it is taken, and its own constants."""

    shape: Expr  # in COMPONENTS, the parameters and its own constants
    vector: Sequence[Form]  # of the Cartesian coordinates
    constants: Values = {}


def components(count: int) -> list[Expr]:
    """Return the symbols for the first `count` components of a term's vector."""
    return [symbol(component(axis)) for axis in range(count)]


def summand(shape: Expr, coordinate: Coordinate, constants: Values | None = None) -> Summand:
    """Return the term in `coordinate` whose shape is written in S."""
    return Summand(_in_components(shape, len(coordinate.forms)), coordinate.forms, constants or {})


@lru_cache(maxsize=256)
def _in_components(shape: Expr, count: int) -> Expr:
    return substitute(shape, {S.name: length(components(count)) if count > 1 else components(1)[0]})


class Assembly:
    """A maker of fields that names their numbers, so that new values leave the compiled code alone."""

    def __init__(self, frame: Frame, values: Values) -> None:
        self.frame, self.values = frame, dict(values)
        self._names: dict[str, dict[Value, str]] = defaultdict(dict)

    def copy(self) -> "Assembly":
        """Return a copy to add to, without changing the names that later additions here will get."""
        other = Assembly(self.frame, self.values)
        other._names.update({kind: dict(names) for kind, names in self._names.items()})
        return other

    def constant(self, kind: str, value: Value) -> Expr:
        """Return an expression for `value` in a named symbol, which values of equal size share."""
        if isinstance(value, Reference):
            return self._named(kind, value)
        return math.copysign(1, value) * self._named(kind, abs(value)) if value else ZERO

    def _named(self, kind: str, value: Value) -> Expr:
        names = self._names[kind]
        name = names.setdefault(value, f"{kind} {len(names)}")
        self.values[name] = value
        return symbol(name)

    def written_out(self, term: Summand) -> Expr:
        """Return a term as an expression in the frame's coordinates."""
        meanings = {kind: self.constant(kind, value) for kind, value in term.constants.items()}
        earlier = {name: symbol(previous(name)) for name in self.frame.names}
        for axis, form in enumerate(term.vector):
            now = self.frame.expression(form, lambda value: self.constant("position", value))
            meanings |= {component(axis): now, previous(component(axis)): substitute(now, earlier)}
        return substitute(term.shape, meanings)

    def field(self, expression: Expr, summands: Iterable[Summand] = ()) -> Field:
        """Return the field of `expression` plus the `summands`, with many of one shape as a loop."""
        summands = list(summands)
        loops = {key: terms for key, terms in by_shape(summands).items() if is_looped(terms)}
        written = ZERO
        for term in summands:
            if (term.shape, len(term.vector)) not in loops:
                written += self.written_out(term)
        looped = tuple(map(self._loop, loops.values()))
        return Field(self.frame, expression + written, dict(self.values), looped)

    def _loop(self, terms: list[Summand]) -> Loop:
        vectors = [[self.frame.converted(form) for form in term.vector] for term in terms]
        constants = {name: np.array([term.constants[name] for term in terms]) for name in terms[0].constants}
        return Loop.over(terms[0].shape, vectors, constants)


def by_shape(summands: Iterable[Summand]) -> dict[tuple[Expr, int], list[Summand]]:
    """Group terms by their shape and the length of their vector."""
    groups = defaultdict(list)
    for term in summands:
        groups[term.shape, len(term.vector)].append(term)
    return groups


def is_looped(terms: Sequence[Summand]) -> bool:
    """Return whether these terms of one shape are evaluated in a loop, rather than written out."""
    return len(terms) > MOST_WRITTEN_OUT and len(terms[0].vector) <= len(COMPONENTS)

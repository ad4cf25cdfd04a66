"""Typed access to the entries of a config. Every refusal names the key."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mbda.config.units import find_unit, unit_names
from mbda.errors import InputError, suggestion
from mbda.formula.evaluate import evaluate
from mbda.formula.parser import NAME, TYPOGRAPHY, Definitions, parse

LARGEST, SMALLEST = 1e30, 1e-30  # squares and products of settings then stay finite


class Vocabulary(NamedTuple):
    """What a formula may use, beside the built-in functions."""

    names: Collection[str]
    functions: Definitions

    def plus(self, names: Iterable[str]) -> "Vocabulary":
        return Vocabulary(dict.fromkeys([*names, *self.names]), self.functions)


class Entry:
    """One value of a config, or the absence of one, together with its key."""

    def __init__(self, value: Any, key: str, parameters: Mapping[str, float]) -> None:
        self.value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        self.key, self.parameters = key, parameters

    def __getitem__(self, name: str) -> "Entry":
        return Entry((self.value or {}).get(name), f"{self.key}.{name}".lstrip("."), self.parameters)

    @property
    def absent(self) -> bool:
        return self.value is None

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.key or 'config'}: {problem}")

    def expected(self, wanted: str) -> NoReturn:
        if self.absent:
            self.fail(f"is missing. Give {wanted}.")
        huge = isinstance(self.value, int) and abs(self.value) > LARGEST
        kind = "a table" if isinstance(self.value, Mapping) else "a huge number" if huge else None
        self.fail(f"must be {wanted}, not {kind or repr(self.value)[:60]}.")

    def otherwise(self, default: Any) -> "Entry":
        return Entry(default, self.key, self.parameters) if self.absent else self

    def table(self, known: Collection[str], elsewhere: Mapping[str, str] | None = None) -> "Entry":
        """This entry, once it is known to be a table with no other keys than `known`."""
        for name in self.names():
            if name not in known:
                home = (elsewhere or {}).get(name)
                self[name].fail(
                    f"unknown key. {f'It belongs in [{home}].' if home else suggestion(name, known)}"
                )
        return self

    def names(self, limit: int = 1000) -> list[str]:
        if self.absent:
            return []
        if not isinstance(self.value, Mapping) or not all(isinstance(name, str) for name in self.value):
            self.expected("a table")
        if len(self.value) > limit:
            self.fail(f"has {len(self.value)} entries; the limit is {limit}.")
        return list(self.value)

    def items(self, limit: int) -> list["Entry"]:
        """The entries of a list. A lone value counts as a list of one."""
        values = [] if self.absent else self.value if isinstance(self.value, list | tuple) else [self.value]
        if len(values) > limit:
            self.fail(f"has {len(values)} entries; the limit is {limit}.")
        return [Entry(value, f"{self.key}[{i}]", self.parameters) for i, value in enumerate(values)]

    def exactly(self, count: int, each: str) -> list["Entry"]:
        entries = self.items(1000)
        if len(entries) != count:
            comma = " Is there a decimal comma?" if len(entries) > count else ""
            self.fail(f"needs one entry per {each}, which makes {count}, not {len(entries)}.{comma}")
        return entries

    def text(self) -> str:
        if isinstance(self.value, Real) and not isinstance(self.value, bool):
            return repr(self.number()).removesuffix(".0")
        if not isinstance(self.value, str):
            self.expected("text in quotes")
        return self.value

    def label(self) -> str:
        """Text to show on one line, without the control characters that a terminal would obey."""
        shown = (c if unicodedata.category(c) not in ("Cc", "Cs") else " " for c in self.text()[:300])
        return " ".join("".join(shown).split())

    def formula(self, vocabulary: "Vocabulary") -> str:
        parse(self.text(), vocabulary.names, self.key, vocabulary.functions)
        return self.text().translate(TYPOGRAPHY).strip()

    def symbol(self, name: str, taken: Collection[str]) -> str:
        """`name`, once it is known to be free for use in formulas."""
        if not re.fullmatch(NAME, name):
            self.fail("a name in formulas must be a letter followed by letters, digits or _.")
        if name in taken or name == "pi":
            self.fail("this name already has a meaning in formulas. Choose another.")
        return name

    def point(self, dimensions: int) -> tuple[float, ...]:
        return tuple(coordinate.number("length") for coordinate in self.exactly(dimensions, "dimension"))

    def flag(self) -> bool:
        if isinstance(self.value, str) and self.value.lower() in ("true", "false"):
            return self.value.lower() == "true"
        if not isinstance(self.value, bool | None):
            self.expected("true or false")
        return bool(self.value)

    def choice(self, *choices: str) -> str:
        """One of `choices` in any letter case. The first is the default."""
        word = self.otherwise(choices[0]).text().strip().lower()
        if word not in choices:
            self.fail(f"{word[:40]!r} is not a choice. {suggestion(word, choices)}")
        return word

    def number(self, dimension: str | None = "plain") -> float:
        """A number, or a formula of parameters with a unit of `dimension` (None allows any)."""
        if isinstance(self.value, str):
            result = self._quantity(self.value.translate(TYPOGRAPHY).strip(), dimension)
        elif isinstance(self.value, Real) and not isinstance(self.value, bool):
            result = math.inf if abs(self.value) > LARGEST else float(self.value)  # type: ignore[operator]
        else:
            self.expected("a number")
        if not abs(result) <= LARGEST:
            self.expected(f"a finite number, at most {LARGEST:g} in size")
        return result

    def positive(self, dimension: str | None = "plain") -> float:
        if (result := self.number(dimension)) < SMALLEST:
            self.expected("positive" if result <= 0 else f"at least {SMALLEST:g}")
        return result

    @property
    def automatic(self) -> bool:
        return self.absent or (isinstance(self.value, str) and self.value.strip().lower() in ("auto", "none"))

    def optional(self, dimension: str = "plain") -> float | None:
        return None if self.automatic else self.positive(dimension)

    def integer(self, low: int, high: int) -> int:
        value = self.value if type(self.value) is int else self.number()
        if value != int(value) or not low <= value <= high:
            self.expected(f"a whole number from {low} up to the limit of {high}")
        return int(value)

    def _quantity(self, text: str, dimension: str | None) -> float:
        size = 1.0
        amount, word = _split_unit(text)
        if word not in self.parameters:
            unit, allowed = find_unit(word), unit_names(dimension)
            if unit and unit.name in allowed:
                text, size = amount, unit.size
            elif word and allowed:
                self.fail(
                    f"{word[:40]!r} is not a unit of {dimension or 'any kind'}. Use {', '.join(allowed)}."
                )
            elif unit:
                self.fail(f"takes a plain number in atomic units, without {word!r}.")
        return size * float(evaluate([parse(text, self.parameters, self.key)], self.parameters)[0])


def _split_unit(text: str) -> Sequence[str]:
    """ "0.74 angstrom", "0.74angstrom" or "R/2 nm" as the amount and the word after it."""
    spaced = re.fullmatch(r"(.*[\w.)])\s+([^\W\d]\S*|1/cm)", text[:200])
    joined = re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)([^\W\d]\S*)", text[:200])
    if spaced and len(text) <= 200:
        return spaced.groups()
    return joined.groups() if joined and find_unit(joined[2]) else (text, "")

"""Typed access to the entries of a config. Every refusal names the key."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mbda.config.units import Unit, find_unit, is_ambiguous, unit_names
from mbda.errors import InputError, suggestion
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import symbols_in
from mbda.formula.parser import NAME, TYPOGRAPHY, Definitions, parse

LARGEST, SMALLEST = 1e30, 1e-30  # squares and products of settings then stay finite
_PLAIN_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FACTOR = r"\s*([*/]?)\s*(cm\^?-1(?!\d)|[^\W\d]\w*(?:/mol|/c\^?2)?)(?:\^(-?\d{1,2}))?"

Powers = list[tuple[Unit, int]]


class Vocabulary(NamedTuple):
    """The names and functions that a formula may use, beside the built-in ones."""

    names: Collection[str]
    functions: Definitions

    def plus(self, names: Iterable[str]) -> "Vocabulary":
        return Vocabulary(dict.fromkeys([*names, *self.names]), self.functions)


class Entry:
    """One value of a config, or the absence of one, together with its key."""

    def __init__(self, value: Any, key: str, parameters: Mapping[str, float], folder: Path = Path()) -> None:
        """Take the names of files relative to `folder`."""
        self.value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        self.key, self.parameters, self.folder = key, parameters, folder
        # Shared with all its parts: how files were read, and the parameters that each number was made from.
        self.notes, self.sources = list[str](), dict[str, set[str]]()

    def __getitem__(self, name: str) -> "Entry":
        return self._part((self.value or {}).get(name), f"{self.key}.{name}".lstrip("."))

    def _part(self, value: Any, key: str) -> "Entry":
        part = Entry(value, key, self.parameters, self.folder)
        part.notes, part.sources = self.notes, self.sources
        return part

    @property
    def absent(self) -> bool:
        return self.value is None

    @property
    def is_a_list(self) -> bool:
        return isinstance(self.value, list | tuple)

    @property
    def names_a_file(self) -> bool:
        return isinstance(self.value, str | PathLike)

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.key or 'config'}: {problem}")

    def expected(self, wanted: str) -> NoReturn:
        """Refuse this entry, saying what was `wanted` instead."""
        if self.absent:
            self.fail(f"is missing. Give {wanted}.")
        huge = isinstance(self.value, int) and abs(self.value) > LARGEST
        kind = "a table" if isinstance(self.value, Mapping) else "a huge number" if huge else None
        self.fail(f"must be {wanted}, not {kind or repr(self.value)[:60]}.")

    def otherwise(self, default: Any) -> "Entry":
        """Return this entry or, if it is absent, one that holds `default`."""
        return self._part(default, self.key) if self.absent else self

    def table(self, known: Collection[str], elsewhere: Mapping[str, str] | None = None) -> "Entry":
        """Check that this entry is a table with no other keys than `known`, and return it."""
        for name in self.names():
            if name not in known:
                home = (elsewhere or {}).get(name)
                self[name].fail(
                    f"unknown key. {f'It belongs in [{home}].' if home else suggestion(name, known)}"
                )
        return self

    def names(self, limit: int = 1000) -> list[str]:
        """Return the keys of a table, or none if it is absent."""
        if self.absent:
            return []
        if not isinstance(self.value, Mapping) or not all(isinstance(name, str) for name in self.value):
            self.expected("a table")
        if len(self.value) > limit:
            self.fail(f"has {len(self.value)} entries; the limit is {limit}.")
        return list(self.value)

    def items(self, limit: int) -> list["Entry"]:
        """Return the entries of a list. A single value counts as a list of one."""
        values = [] if self.absent else self.value if self.is_a_list else [self.value]
        if len(values) > limit:
            self.fail(f"has {len(values)} entries; the limit is {limit}.")
        return [self._part(value, f"{self.key}[{i}]") for i, value in enumerate(values)]

    def exactly(self, count: int, each: str) -> list["Entry"]:
        """Return the `count` entries of a list that must have one for `each` of something."""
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
        """Return text for one line, without the control characters that a terminal would obey."""
        shown = (c if unicodedata.category(c) not in ("Cc", "Cs") else " " for c in self.text()[:300])
        return " ".join("".join(shown).split())

    def formula(self, vocabulary: "Vocabulary") -> str:
        """Check that this entry parses as a formula, and return its text."""
        parse(self.text(), vocabulary.names, self.key, vocabulary.functions)
        return self.text().translate(TYPOGRAPHY).strip()

    def symbol(self, name: str, taken: Collection[str]) -> str:
        """Check that `name` is free for use in formulas, and return it."""
        if not re.fullmatch(NAME, name):
            self.fail("a name in formulas must be a letter followed by letters, digits or _.")
        if name in taken or name == "pi":
            self.fail("this name already has a meaning in formulas. Choose another.")
        return name

    def name(self, name: str) -> str:
        """Check that `name` can be that of a result in the file, and return it."""
        if not re.fullmatch(r"[^/.]{1,64}", name) or not name.isprintable() or not name.strip():
            self.fail("a name must have 1 to 64 printable characters, without '/' or '.'.")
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
        """Return one of `choices`, given in any letter case. The first is the default."""
        word = self.otherwise(choices[0]).text().strip().lower()
        if word not in choices:
            self.fail(f"{word[:40]!r} is not a choice. {suggestion(word, choices)}")
        return word

    def number(self, dimension: str | None = "plain") -> float:
        """Read a number, or a formula of parameters with a unit of `dimension` (None allows any)."""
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
        """Whether the entry is absent, "auto" or "none"."""
        return self.absent or (isinstance(self.value, str) and self.value.strip().lower() in ("auto", "none"))

    def optional(self, dimension: str = "plain") -> float | None:
        """Return a positive number, or None if the entry is automatic."""
        return None if self.automatic else self.positive(dimension)

    def integer(self, low: int, high: int) -> int:
        value = self.value if type(self.value) is int else self.number()
        if value != int(value) or not low <= value <= high:
            self.expected(f"a whole number from {low} up to the limit of {high}")
        return int(value)

    def unit(self, word: str, dimension: str | None) -> Unit:
        allowed = unit_names(dimension)
        if is_ambiguous(word):
            meant = " or ".join(name for name in unit_names(None) if name.lower() == word.lower())
            self.fail(f"{word!r} is ambiguous, as m is milli and M is mega. Write {meant or 'MeV/c^2'}.")
        if (unit := find_unit(word)) is None or unit.name not in allowed:
            self.fail(f"{word[:40]!r} is not a unit of {dimension or 'any kind'}. Use {', '.join(allowed)}.")
        return unit

    def compound_unit(self) -> Unit:
        """Read a product of powers of units, such as "angstrom^-3" or "eV/nm"."""
        text = self.label()
        whole = text if text == "1/cm" else text.removeprefix("1")
        factors = [("", whole, "")] if find_unit(whole) else re.findall(_FACTOR, whole)
        if not factors or (re.sub(_FACTOR, "", whole) and not find_unit(whole)):
            self.expected('units such as "angstrom^2" or "eV/nm"')
        if not SMALLEST**3 < (size := _size(self._powers(factors))) < LARGEST**3:
            self.fail("these units are too far from atomic ones. Use lower powers.")
        return Unit("compound", text, size)

    def parted(self) -> tuple[str, Powers]:
        """Return a quantity of any dimension as the formula of its amount, and its units."""
        text = self.text().translate(TYPOGRAPHY).strip()
        return self._product_of_units(text) or self._with_one_unit(text, None)

    def _powers(self, factors: Sequence[tuple[str, str, str]]) -> Powers:
        return [
            (self.unit(word, None), (-1 if mark == "/" else 1) * int(n or 1)) for mark, word, n in factors
        ]

    def _product_of_units(self, text: str) -> tuple[str, Powers] | None:
        """Part a quantity such as "197.3 MeV fm", "722 MeV/fm" or "1e7 cm^-1 angstrom^6"."""
        if not (found := re.fullmatch(rf"({_PLAIN_NUMBER})\s+([^\W\d].*)", text)) or len(text) > 200:
            return None
        factors = re.findall(_FACTOR, found[2])
        words = [word for _, word, _ in factors]
        is_simple = len(factors) == 1 and not factors[0][2]
        if is_simple or re.sub(_FACTOR, "", found[2]) or any(word in self.parameters for word in words):
            return None
        if not all(find_unit(word) or is_ambiguous(word) for word in words):
            return None
        return found[1], self._powers(factors)

    def _with_one_unit(self, text: str, dimension: str | None) -> tuple[str, Powers]:
        amount, word = _split_unit(text)
        if word not in self.parameters:
            if word and unit_names(dimension):
                return amount, [(self.unit(word, dimension), 1)]
            if find_unit(word):
                self.fail(f"takes a plain number in atomic units, without {word!r}.")
        return text, []

    def _quantity(self, text: str, dimension: str | None) -> float:
        amount, units = self._with_one_unit(text, dimension) if dimension else self.parted()
        formula = parse(amount, self.parameters, self.key)
        self.sources[self.key] = set(symbols_in(formula))
        return _size(units) * float(evaluate([formula], self.parameters)[0])

    @property
    def built_in(self) -> set[str]:
        """The parameters from which the numbers in this entry have been worked out so far."""
        return {name for key, names in self.sources.items() if key.startswith(self.key) for name in names}


def _size(units: Powers) -> float:
    with np.errstate(all="ignore"):
        return float(np.prod([np.float64(unit.size) ** power for unit, power in units]))


def _split_unit(text: str) -> Sequence[str]:
    """Split "0.74 angstrom", "0.74angstrom" or "R/2 nm" into the amount and the word after it."""
    spaced = re.fullmatch(r"(.*[\w.)])\s+([^\W\d]\S*|1/cm)", text[:200])
    joined = re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)([^\W\d]\S*)", text[:200])
    if spaced and len(text) <= 200:
        return spaced.groups()
    return joined.groups() if joined and (find_unit(joined[2]) or is_ambiguous(joined[2])) else (text, "")

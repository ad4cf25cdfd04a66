"""What the two first lines of an XYZ file say: its unit, and in extended XYZ its columns and its cell."""

import re
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.source import Attachment
from mbda.config.units import UNITS, Unit

_LENGTHS = {
    r"bohrs?(?:[ _]radii)?|atomic[ _]units?|a\.u\.?|au|a0": "bohr",
    r"angs?(?:tr(?:o|oe|ö)ms?)?|å": "angstrom",
    r"nm|nanomet(?:er|re)s?": "nm",
    r"pm|picomet(?:er|re)s?": "pm",
}
_UNIT = rf"(?P<unit>{'|'.join(_LENGTHS)})(?![\w/^-])"
_OF_POSITIONS = r"(?:pos(?:itions?)?|coord(?:inate)?s?|geometry|lengths?|distances?|xyz|x_centroid)"
_STATEMENTS = (
    rf"\b{_OF_POSITIONS}(?:[\W_]|are|given|in|units?|of)*?(?<![a-z]){_UNIT}",
    rf"(?<!\w)(?<!energy )units?(?:\W|are|of)*?(?<!\w){_UNIT}",
    r"\bin\W+(?P<unit>bohrs?|angstroms?)\b(?![/^-])",
    rf"^\W*(?:in\W+)?{_UNIT}\W*$",
    r"[(\[](?P<unit>bohrs?|angstroms?)[)\]]",
)
_PAIR = re.compile(
    r'"?([\w.-]+)"?\s*=\s*("(?:\\.|[^"\\])*"|\'[^\']*\'|\[(?:\[[^][]*\]|[^][])*\]|\{[^}]*\}|\S+)'
)
_SPECIES = "species", "symbols", "element", "elements", "z", "numbers"


class Heading(NamedTuple):
    """Columns are counted from 0."""

    unit: Unit = UNITS["angstrom"]
    species: int = 0
    position: int = 1  # the column of x
    mass: tuple[int, ...] = ()  # one, or none
    names_columns: bool = False
    periods: Array = np.zeros((0, 3))  # the cell's vectors along which it repeats


def read_heading(file: Attachment, after_count: str, comment: str) -> Heading:
    comment = comment[:10_000]
    keys = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}
    heading = Heading(_unit(file, after_count[:200], comment), periods=_periods(file, keys))
    if not re.search(r":[SRIL]:\d", keys.get("properties", ""), re.IGNORECASE):
        return heading
    columns, column = dict[str, int](), 0
    for name, width in re.findall(r"([^:\s]+):[sril]:(\d{1,3})", keys["properties"].lower()):
        columns[name], column = column, column + int(width)
    species, position, mass = (
        [columns[name] for name in names if name in columns][:1]
        for names in (_SPECIES, ("pos", "positions"), ("masses", "mass"))
    )
    if not position or position == (species or [0]):
        file.refuse(2, "Properties must list pos, and species or Z.")
    return heading._replace(
        species=(species or [0])[0], position=position[0], mass=tuple(mass), names_columns=True
    )


def _unit(file: Attachment, after_count: str, comment: str) -> Unit:
    """Return the unit that is stated for the positions. One that is only mentioned may be another's."""
    words = [
        found["unit"]
        for text in (after_count, comment)
        for pattern in _STATEMENTS
        for found in re.finditer(pattern, text, re.IGNORECASE)
    ]
    stated = {
        name for own, name in _LENGTHS.items() for word in words if re.fullmatch(own, word, re.IGNORECASE)
    }
    if len(stated) > 1:
        file.refuse(2, f"gives both {' and '.join(sorted(stated))} as its unit. Keep only the right one.")
    if stated - {"angstrom"}:
        file.note(f"is read in {min(stated)}, as its heading says.")
    elif not stated and re.search(
        r"bohr|atomic.units?|[(\[]a\.?u\.?[)\]]", after_count + comment, re.IGNORECASE
    ):
        file.note("mentions bohr, but is read in angstrom. If that is wrong, put units=bohr in its comment.")
    return UNITS[min(stated, default="angstrom")]


def _periods(file: Attachment, keys: dict[str, str]) -> Array:
    numbers = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", keys.get("lattice", ""))
    if len(numbers) not in (3, 9):
        return np.zeros((0, 3))
    cell = np.array([float(re.sub("[dD]", "e", own)) for own in numbers])
    if not np.abs(cell).max() < 1e20:
        file.refuse(2, "a number in Lattice is out of range.")
    cell = np.diag(cell) if len(cell) == 3 else cell.reshape(3, 3)
    flags = [own[0] in "t1" for own in re.findall(r"\w+", keys.get("pbc", "T").lower())]
    return cell[np.resize(flags or [True], 3) & cell.any(axis=1)]

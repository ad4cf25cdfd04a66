"""Geometries in XYZ files: a count, a comment, then an element and three coordinates in angstrom a line."""

import re
import warnings
from typing import NamedTuple

from mbda.config.columns import Row, cells_of, is_number, lines_of, numbers_in
from mbda.config.isotopes import Isotope, find_isotope
from mbda.config.source import Attachment
from mbda.config.units import UNITS
from mbda.config.values import LARGEST, Entry

MOST_ATOMS, MOST_BYTES = 100, 1_000_000


class Atom(NamedTuple):
    """One atom of an XYZ file."""

    isotope: Isotope
    position: tuple[float, ...]  # in bohr


def read_xyz(entry: Entry, dimensions: int, needs_masses: bool = False) -> list[Atom]:
    """Read the atoms of the file that `entry` names.

    With `needs_masses`, a word such as H2 that may be a label or an isotope is refused.
    """
    file = Attachment(entry, MOST_BYTES)
    rows, comment = _atom_rows(file)
    place, mass_place = _places(file, comment)
    for row in rows:
        if len(row.cells) < max(place + 3, (mass_place or 0) + 1):
            file.refuse(row.line, f"{row.text.strip()[:60]!r} lacks a value. Write an element, then x y z.")
    isotopes = [_isotope(file, row, needs_masses) for row in rows]
    pairs = list(zip(rows, isotopes, strict=True))
    if all(len(row.cells) == 5 and row.cells[1] in (f"{i.charge}", f"{i.charge}.0") for row, i in pairs):
        file.refuse(rows[0].line, "the second column seems to hold atomic numbers. Leave it out.")

    wanted = [place, place + 1, place + 2, *filter(None, [mass_place])]
    picked = [row._replace(cells=[row.cells[k] for k in wanted]) for row in rows]
    numbers = numbers_in(picked, None, file.refuse, "Write a decimal point.")
    atoms = []
    for (row, isotope), values in zip(pairs, numbers, strict=True):
        if any(values[dimensions:3]):
            file.refuse(row.line, f"has three coordinates, but system.dimensions is {dimensions}.")
        if not max(map(abs, values)) < LARGEST / 1e4 or min(values[3:], default=1) <= 0:
            file.refuse(row.line, "a value is out of range.")
        weighed = isotope._replace(mass=values[3] * UNITS["amu"].size) if mass_place else isotope
        atoms.append(Atom(weighed, tuple(x * UNITS["angstrom"].size for x in values[:dimensions])))
    if "bohr" in comment.lower():
        warnings.warn(f"{entry.key}: {file.path.name} mentions bohr, but is read in angstrom.", stacklevel=1)
    return atoms


def _atom_rows(file: Attachment) -> tuple[list[Row], str]:
    """Return the atoms' rows and the comment. Both lines of the heading may be missing, or the second."""
    rows = [Row(n, _cells(line), line) for n, line in enumerate(lines_of(file.text), start=1)]
    filled = [row for row in rows if row.cells]
    if not filled:
        file.refuse(0, "is empty. Write the number of atoms, a comment, and a line for each atom.")
    first, comment = filled[0], ""
    if not _is_like_an_atom(first):
        if not re.fullmatch("[0-9]{1,9}", first.cells[0]):
            file.refuse(first.line, f"{first.text.strip()[:60]!r} is not the number of atoms.")
        count, filled = int(first.cells[0]), filled[1:]
        if filled and filled[0].line == first.line + 1 and _is_a_comment(filled[0], len(filled) - count):
            filled = filled[1:]
        comment = rows[first.line].text if first.line < len(rows) else ""
        if (
            len(filled) > count
            and filled[count].cells[:1] == first.cells[:1]
            and len(filled[count].cells) == 1
        ):
            file.refuse(filled[count].line, "a second geometry begins here. Keep only one.")
        if len(filled) != count:
            file.refuse(first.line, f"announces {count} atoms, but {len(filled)} lines follow the comment.")
    if not 0 < len(filled) <= MOST_ATOMS:
        file.refuse(0, f"has {len(filled)} atoms; there must be 1, up to the limit of {MOST_ATOMS}.")
    return filled, comment


def _cells(line: str) -> list[str]:
    spaced = line.replace("\t", " ")
    return cells_of(spaced if ";" in line else re.sub(r",\s+|\s+,", " ", spaced))


def _is_like_an_atom(row: Row) -> bool:
    return len(row.cells) > 3 and all(map(is_number, row.cells[1:4]))


def _is_a_comment(row: Row, spare_lines: int) -> bool:
    return spare_lines > 0 or not _is_like_an_atom(row)


def _places(file: Attachment, comment: str) -> tuple[int, int | None]:
    """Return the columns of x and of any mass, which the comment of an extended XYZ file names."""
    if not (found := re.search(r'Properties="?((?:\w+:[SRIL]:\d{1,3}:?)+)', comment)):
        return 1, None
    places, column = {}, 0
    for name, width in re.findall(r"(\w+):[SRIL]:(\d+)", found[1]):
        places[name], column = column, column + int(width)
    if not places.get("pos"):
        file.refuse(2, "Properties must list the species first, and then pos.")
    return places["pos"], places.get("masses") or places.get("mass")


def _isotope(file: Attachment, row: Row, needs_masses: bool) -> Isotope:
    word = row.cells[0]
    isotope = find_isotope(word)
    if not isotope and (numbered := re.fullmatch(r"([A-Za-z]{1,2})_?(\d+)", word)):
        isotope, other = find_isotope(numbered[1]), find_isotope(numbered[2] + numbered[1])
        if needs_masses and isotope and other and other != isotope:
            file.refuse(
                row.line, f"{word!r} may be a label or an isotope. Write {isotope.name} or {other.name}."
            )
    if not isotope:
        file.refuse(
            row.line, f"{word[:40]!r} is no element. Write a symbol, a number, or an isotope like 18O."
        )
    return isotope

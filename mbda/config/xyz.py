"""Geometries in XYZ files: a count, a comment, then an element and three coordinates a line."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.columns import Row, cells_of, is_number, lines_of, numbers_in
from mbda.config.isotopes import Isotope, find_isotope
from mbda.config.source import Attachment
from mbda.config.units import UNITS
from mbda.config.values import LARGEST, Entry
from mbda.config.xyz_heading import Heading, read_heading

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
    rows, heading = _atom_rows(file)
    wanted = [*range(heading.position, heading.position + 3), *heading.mass]
    for row in rows:
        if len(row.cells) <= max(heading.species, *wanted):
            file.refuse(row.line, f"{row.text.strip()[:60]!r} lacks a value. Write an element, then x y z.")
    isotopes = [_isotope(file, row, row.cells[heading.species], needs_masses) for row in rows]
    pairs = list(zip(rows, isotopes, strict=True))
    has_numbers = (
        len(row.cells) == 5 and row.cells[1] in (f"{i.charge}", f"{i.charge}.0") for row, i in pairs
    )
    if not heading.names_columns and all(has_numbers):
        file.refuse(rows[0].line, "the second column seems to hold atomic numbers. Leave it out.")

    picked = [row._replace(cells=[row.cells[k] for k in wanted]) for row in rows]
    numbers = np.array(numbers_in(picked, None, file.refuse, "Write a decimal point."))
    for row, values in zip(rows, numbers, strict=True):
        if values[dimensions:3].any():
            file.refuse(row.line, f"has three coordinates, but system.dimensions is {dimensions}.")
        if not np.abs(values).max() < LARGEST / 1e4 or values[3:].min(initial=1) <= 0:
            file.refuse(row.line, "a value is out of range.")
    positions = _unwrapped(numbers[:, :3], heading.periods)
    if (positions != numbers[:, :3]).any():
        file.note("has atoms across a periodic boundary. They were moved together, and nothing is periodic.")
    if heading.mass:
        masses = numbers[:, 3] * UNITS["amu"].size
        isotopes = [own._replace(mass=mass) for own, mass in zip(isotopes, masses.tolist(), strict=True)]
    return list(map(Atom, isotopes, map(tuple, (positions[:, :dimensions] * heading.unit.size).tolist())))


def _atom_rows(file: Attachment) -> tuple[list[Row], Heading]:
    """Return the atoms' rows and their heading. Both lines of that may be missing, or the second."""
    rows = [Row(n, _cells(line), line) for n, line in enumerate(lines_of(file.text), start=1)]
    filled = [row for row in rows if row.cells]
    if not filled:
        file.refuse(0, "is empty. Write the number of atoms, a comment, and a line for each atom.")
    first, heading = filled[0], Heading()
    if not _is_like_an_atom(first):
        if not re.fullmatch("[0-9]{1,9}", first.cells[0]):
            file.refuse(first.line, f"{first.text.strip()[:60]!r} is not the number of atoms.")
        count, filled = int(first.cells[0]), filled[1:]
        comment = rows[first.line].text if first.line < len(rows) else ""
        heading = read_heading(file, first.text.partition(first.cells[0])[2], comment)
        atoms = [row for row in filled if _names_an_atom(row, heading)]
        if filled and filled[0].line == first.line + 1 and (filled[0] not in atoms or len(atoms) > count):
            is_broken_atom = _is_like_an_atom(filled[0]) and len(filled) == count
            filled = filled[not is_broken_atom :]
        _check_count(file, first, count, filled, heading)
        filled = filled[:count]
    if not 0 < len(filled) <= MOST_ATOMS:
        file.refuse(0, f"has {len(filled)} atoms; there must be 1, up to the limit of {MOST_ATOMS}.")
    return filled, heading


def _check_count(file: Attachment, first: Row, count: int, rows: list[Row], heading: Heading) -> None:
    """Refuse fewer lines than atoms, or further atoms. Any other text may follow."""
    further = [row for row in rows[count:] if _names_an_atom(row, heading)]
    if further and further[0] != rows[count] and rows[count].cells[0].isdecimal():
        file.refuse(rows[count].line, "a second geometry begins here. Keep only one.")
    if further or len(rows) < count:
        found = min(len(rows), count) + len(further)
        file.refuse(first.line, f"announces {count} atoms, but {found} lines of atoms follow the comment.")


def _cells(line: str) -> list[str]:
    spaced = re.sub(r'(?<!\S)"[^"]*[^\W\d][^"]*"(?!\S)', lambda own: "_".join(own[0][1:-1].split()), line)
    spaced = spaced.replace("\t", " ")
    return cells_of(spaced if ";" in line else re.sub(r",\s+|\s+,", " ", spaced))


def _is_like_an_atom(row: Row, position: int = 1) -> bool:
    return len(row.cells) >= position + 3 and all(map(is_number, row.cells[position : position + 3]))


def _names_an_atom(row: Row, heading: Heading) -> bool:
    if not (_is_like_an_atom(row, heading.position) and len(row.cells) > heading.species):
        return False
    word = row.cells[heading.species]
    return bool(find_isotope(word) or find_isotope(word.rstrip("0123456789_")))


def _unwrapped(positions: Array, periods: Array) -> Array:
    """Join (n, 3) atoms one by one, each as the periodic copy that is nearest to those joined before."""
    if not len(periods):
        return positions
    positions, inverse = positions.copy(), np.linalg.pinv(periods)
    neighbours = np.array(list(product((0, -1, 1), repeat=len(periods))))
    joined, left = [0], list(range(1, len(positions)))
    while left:
        gaps = positions[left, None] - positions[joined]
        shifts = (neighbours - np.round(gaps @ inverse)[:, :, None]) @ periods
        # An atom stays where it is, unless a copy is clearly nearer.
        distances = np.linalg.norm(gaps[:, :, None] + shifts, axis=3) * (1 + 1e-6 * shifts.any(axis=3))
        best = np.unravel_index(distances.argmin(), distances.shape)
        joined.append(left.pop(best[0]))
        positions[joined[-1]] += shifts[best]
    return positions


def _isotope(file: Attachment, row: Row, word: str, needs_masses: bool) -> Isotope:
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

"""A function that is given as a table: in a file, or as rows in the config."""

import re
from itertools import pairwise

import numpy as np

from mbda.arrays import Array
from mbda.config.columns import Row, cells_of, data_rows, is_number, numbers_in
from mbda.config.settings import Tabulated
from mbda.config.source import Attachment
from mbda.config.units import BARE, UNITS, Unit, find_unit, named
from mbda.config.values import LARGEST, Entry

FEWEST_ROWS, MOST_ROWS, MOST_BYTES = 2, 100_000, 10_000_000
_ABBREVIATIONS = {
    **dict.fromkeys(("a", "aa", "ang", "angs", "angstroem"), "angstrom"),
    **dict.fromkeys(("wavenumber", "wavenumbers", "invcm", "cm**-1"), "cm^-1"),
    "kcal": "kcal/mol",
    "kj": "kJ/mol",
}

Numbered = tuple[float, float, int]  # with its line, or its place in the list


def read_table(entry: Entry) -> Tabulated:
    """Read a tabulated function, with its rows sorted by their argument."""
    entry.table(("table", "units", "columns", "decimal"))
    words = entry["units"].otherwise([BARE.name] * 2).exactly(2, "column")
    units = (_unit(words[0]), _unit(words[1]))
    if entry["table"].names_a_file:
        file = Attachment(entry["table"], MOST_BYTES)
        rows, refuse = _from_file(entry, file, units), file.refuse
    else:
        rows, refuse = _from_list(entry["table"]), lambda line, problem: entry["table"].fail(problem)

    if not FEWEST_ROWS <= len(rows) <= MOST_ROWS:
        refuse(0, f"has {len(rows)} rows; there must be {FEWEST_ROWS}, up to the limit of {MOST_ROWS:,}.")
    rows.sort(key=lambda row: (row[0], row[2]))
    for x, y, line in rows:
        if not max(abs(x), abs(y)) <= LARGEST:
            refuse(line, f"a value is beyond the limit of {LARGEST:g}. For a hard core, add wall(...).")
    for (before, _, first), (x, _, line) in pairwise(rows):
        if x - before <= 1e-12 * max(abs(x), abs(before), 1e-30):
            place = "line" if entry["table"].names_a_file else "row"
            refuse(
                line, f"the argument {x:.12g} is a duplicate of that in {place} {first}. Keep one of them."
            )
    return Tabulated(tuple((x, y) for x, y, _ in rows), units)


def _unit(entry: Entry) -> str:
    word = entry.text().strip()
    return BARE.name if word.lower() in ("", BARE.name, "au", "a.u.") else entry.unit(word, None).name


def _from_list(entry: Entry) -> list[Numbered]:
    if not entry.is_a_list:
        entry.expected("the name of a file, or a list of rows")
    pairs = (row.exactly(2, "column") for row in entry.items(MOST_ROWS))
    return [(x.number(), y.number(), place) for place, (x, y) in enumerate(pairs)]


def _from_file(entry: Entry, file: Attachment, units: tuple[str, str]) -> list[Numbered]:
    rows, heading = data_rows(file.text, file.refuse)
    decimal = None if entry["decimal"].absent else entry["decimal"].choice(".", ",")

    def numbers_of(rows: list[Row]) -> Array:
        remedy = 'Add decimal = "," or decimal = "." to say which.'
        return np.array(numbers_in(rows, decimal, file.refuse, remedy))

    pairs, places = _pair_by_pair(rows) if entry["columns"].absent else ([], [])
    if pairs and _make_one_curve(numbers_of(pairs)[:, 0], places):
        file.note(f"is read as {len(rows[0].cells) // 2} points to a line.")
        rows = pairs
    else:
        rows = _two_columns(entry, file, rows, _has_an_index(heading))
    numbers = numbers_of(rows)
    if _numbers_the_columns(rows[0], numbers):
        file.note(f"begins with {rows[0].text.strip()}, which is taken for the columns' names.")
        rows, numbers = rows[1:], numbers[1:]
    if entry["columns"].absent and _seem_swapped(numbers):
        file.refuse(
            rows[0].line,
            "the second column looks like the argument. Say which is, with columns = [2, 1] or [1, 2].",
        )
    _note_the_heading(file, heading, rows[0], None if entry["units"].absent else units)
    return [(x, y, row.line) for (x, y), row in zip(numbers.tolist(), rows, strict=True)]


def _pair_by_pair(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """Return each pair of cells as a row, and its place on its line, if lines may hold several points."""
    width = len(rows[0].cells)
    if width < 4 or any(len(row.cells) % 2 or not all(map(is_number, row.cells)) for row in rows):
        return [], []
    placed = [(row, k) for row in rows for k in range(0, len(row.cells), 2)]
    return [row._replace(cells=row.cells[k : k + 2]) for row, k in placed], [k for _, k in placed]


def _make_one_curve(arguments: Array, places: list[int]) -> bool:
    """Return whether the arguments run across the lines, or down blocks that take up from one another."""
    downwards = arguments[np.argsort(places, kind="stable")]
    joints = np.flatnonzero(np.diff(sorted(places)))
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(downwards))
    # A column of energies may happen to rise from beyond the last argument, but not at the same pace.
    around = (steps[max(joint - 1, 0) : joint + 2] for joint in joints)
    return _runs_one_way(arguments) or (
        _runs_one_way(downwards) and all(own.max() < 3 * own.min() for own in around)
    )


def _runs_one_way(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _has_an_index(heading: str) -> bool:
    """Return whether the first column is named as pandas and R name a data frame's index."""
    names = "\n".join(heading.rstrip().split("\n")[-2:])  # a row of units may follow them
    return bool(re.search(r'(?im)^("?"?|"?index"?|"?Unnamed: 0"?)[,;\t] *[^\s,;]', names))


def _two_columns(entry: Entry, file: Attachment, rows: list[Row], has_an_index: bool) -> list[Row]:
    width = len(rows[0].cells)
    numeric = sorted({k for row in rows for k, cell in enumerate(row.cells, start=1) if is_number(cell)})
    if has_an_index and all(re.fullmatch(r"\d+([.,]0)?", row.cells[0]) for row in rows):
        if len(numeric) == 2 and entry["columns"].absent:
            file.refuse(
                rows[0].line,
                "has one column of numbers beside what seems to be the index of a data frame. If the index "
                f"is the argument, say so with columns = {numeric}.",
            )
        numeric = numeric[1:]
    if len(numeric) != 2 and entry["columns"].absent:
        file.refuse(
            rows[0].line,
            f"has {width} columns, not two. Say which hold the argument and the value, counting from 1, with "
            "columns = [..., ...]."
            + " If each line has several points, list all their pairs there." * (width > 3)
            + " If the commas are decimal ones, save it with semicolons." * (rows[0].text.count(",") > 1),
        )
    picked = [place.integer(1, width) - 1 for place in entry["columns"].otherwise(numeric).items(100)]
    if not picked or len(picked) % 2:
        entry["columns"].expected("the columns of the argument and the value, such as [1, 2]")
    if len(picked) == 2 and (short := next((row for row in rows if len(row.cells) < width), None)):
        file.refuse(short.line, f"has {len(short.cells)} values, where others have {width}. Fill the gap.")
    pairs = list(zip(picked[::2], picked[1::2], strict=True))
    return [
        row._replace(cells=[row.cells[x], row.cells[y]])
        for x, y in pairs
        for row in rows
        if max(x, y) < len(row.cells)
    ]


def _numbers_the_columns(first: Row, numbers: Array) -> bool:
    """Return whether the first row is 0,1, as pandas names columns, and is no point of the curve."""
    if len(numbers) < 4 or cells_of(first.text) != list(map(str, range(len(cells_of(first.text))))):
        return False
    (x, y), rest = numbers[0], numbers[1:]
    with np.errstate(all="ignore"):
        (a, near), (b, far), (_, farthest) = rest[np.argsort(np.abs(rest[:, 0] - x))[:3]]
        misfit = abs(y - near - (x - a) * (far - near) / (b - a))
        return bool(x == a or abs(x - a) > 3 * abs(b - a) or misfit > 3 * np.ptp([near, far, farthest]))


def _seem_swapped(rows: Array) -> bool:
    """Return whether (n, 2) rows follow the second column, and make a smoother curve that way round."""

    def turns(values: Array) -> int:
        steps = np.sign(np.diff(values))
        return int(np.count_nonzero(np.diff(steps[steps != 0])))

    x, y = rows.T
    with np.errstate(invalid="ignore"):
        is_ordered = len(x) > 4 and np.diff(y).all() and not turns(y)
        return bool(is_ordered and 0 < turns(x) < turns(y[np.argsort(x)]))


def _note_the_heading(file: Attachment, heading: str, first: Row, units: tuple[str, str] | None) -> None:
    """Note units in the heading that the config does not have, and a line above that may be a broken row."""
    given = [named(own) for own in units or ()]
    mentioned = _units_named_in(heading)
    if not given and (others := [own.name for own in mentioned if own.size != 1]):
        file.note(f"mentions {' and '.join(others)}, but with no units = [...] it is read in atomic units.")
    for own in given:
        alike = [other for other in mentioned if other.dimension == own.dimension]
        if alike and own not in alike:
            file.note(f"mentions {alike[0].name}, but is read in {own.name}, as the config says.")
    above = cells_of(heading.rpartition("\n")[2])
    if len(above) == len(cells_of(first.text)) and any(is_number(own) and "." in own for own in above):
        file.note(f"has {' '.join(above)[:60]!r} in line {first.line - 1}, which is taken for a title.")


def _units_named_in(heading: str) -> list[Unit]:
    """Return those of length and energy. A single letter counts only in brackets, or after a slash."""
    text = heading[-2000:].replace("Å", " angstrom ").replace("Å", " angstrom ")
    words = re.findall(r"(?:1/|[^\W\d_])[^\s,;|\"'()\[\]{}_]*", text)
    parts = [part for word in words for part in (word, word.partition("/")[2]) if len(part) > 1]
    parts += re.findall(r"(?:[(\[{]|\w\s*/|\w_)\s*([AK])(?![\w/])", text)
    found = (find_unit(part) or UNITS.get(_ABBREVIATIONS.get(part.lower(), "")) for part in parts)
    return list(dict.fromkeys(own for own in found if own and own.dimension in ("length", "energy")))

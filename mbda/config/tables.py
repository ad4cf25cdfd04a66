"""A function that is given as a table: in a file, or as rows in the config."""

import re
import warnings
from itertools import pairwise

import numpy as np

from mbda.arrays import Array
from mbda.config.columns import data_rows, is_number, numbers_in
from mbda.config.settings import Tabulated
from mbda.config.source import Attachment
from mbda.config.units import BARE, UNITS, find_unit
from mbda.config.values import LARGEST, Entry

FEWEST_ROWS, MOST_ROWS, MOST_BYTES = 2, 100_000, 10_000_000

Numbered = tuple[float, float, int]  # with its line, or its place in the list


def read_table(entry: Entry) -> Tabulated:
    """Read a tabulated function, with its rows sorted by their argument."""
    entry.table(("table", "units", "columns", "decimal"))
    words = entry["units"].otherwise([BARE.name] * 2).exactly(2, "column")
    units = (_unit(words[0]), _unit(words[1]))
    if entry["table"].names_a_file:
        file = Attachment(entry["table"], MOST_BYTES)
        rows, refuse = _from_file(entry, file), file.refuse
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


def _from_file(entry: Entry, file: Attachment) -> list[Numbered]:
    rows, heading = data_rows(file.text, file.refuse)
    width = len(rows[0].cells)
    numeric = [place + 1 for place in range(width) if any(is_number(row.cells[place]) for row in rows)]
    if len(numeric) != 2 and entry["columns"].absent:
        file.refuse(
            rows[0].line,
            f"has {width} columns, not two. Pick two, as in columns = [1, {width}]."
            + " If the commas are decimal ones, save it with semicolons." * (rows[0].text.count(",") > 1),
        )
    picked = [
        place.integer(1, width) - 1 for place in entry["columns"].otherwise(numeric).exactly(2, "column")
    ]
    decimal = None if entry["decimal"].absent else entry["decimal"].choice(".", ",")
    rows = [row._replace(cells=[row.cells[place] for place in picked]) for row in rows]
    numbers = numbers_in(rows, decimal, file.refuse, 'Add decimal = "," or decimal = "." to say which.')
    if entry["columns"].absent and _seem_swapped(np.array(numbers)):
        file.refuse(
            rows[0].line,
            f"the second column looks like the argument. Say which is, with "
            f"columns = {numeric[::-1]} or {numeric}.",
        )
    if entry["units"].absent and (unit := _unit_named_in(heading)):
        warnings.warn(
            f"{entry.key}: {file.path.name} mentions {unit}, but with no units = [...] its numbers are read "
            "as atomic units.",
            stacklevel=1,
        )
    return [(x, y, row.line) for (x, y), row in zip(numbers, rows, strict=True)]


def _seem_swapped(rows: Array) -> bool:
    """Return whether (n, 2) rows follow the second column, and make a smoother curve that way round."""

    def turns(values: Array) -> int:
        steps = np.sign(np.diff(values))
        return int(np.count_nonzero(np.diff(steps[steps != 0])))

    x, y = rows.T
    with np.errstate(invalid="ignore"):
        is_ordered = len(x) > 4 and np.diff(y).all() and not turns(y)
        return bool(is_ordered and 0 < turns(x) < turns(y[np.argsort(x)]))


def _unit_named_in(heading: str) -> str | None:
    words = re.findall(r"(?:1/|[^\W\d_])[^\s,;|\"'()\[\]_]*", heading[-2000:])
    found = (find_unit(part) for word in words for part in (word, word.partition("/")[2]) if len(part) > 1)
    unit = next((unit for unit in found if unit and unit.dimension != "mass" and unit.size != 1), None)
    return unit.name if unit else UNITS["Å"].name * ("Å" in heading) or None

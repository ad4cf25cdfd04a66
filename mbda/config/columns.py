"""Columns of numbers, as people, spreadsheets and Fortran programs save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

from mbda.formula.parser import TYPOGRAPHY

Refuse = Callable[[int, str], NoReturn]  # a line's number, and what is wrong with it

# Fortran writes D for E, and no letter at all before an exponent of three digits. Mathematica writes *^.
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d{1,3}(?:[ '’]\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d*)*)"
    r"(?:(?:[eEdDqQ]|\*\^)(?P<power>[-+]?\d+)|(?<=\d)(?P<bare>[-+]\d{3}))?",
    re.ASCII,
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_LIKE_A_VALUE = re.compile(r"[-+]?(\.?\d.*|inf|infinity|nan)|n/?a|null|none|[-*?.]+|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"(^|\s)(%|//|@|!)|(?<=\d\d)!|#(?!N/A|[A-Z/0]{3,6}[!?])")  # but no spreadsheet's error


class Row(NamedTuple):
    """One line of a file, with its number and its cells."""

    line: int
    cells: list[str]
    text: str


def lines_of(text: str) -> list[str]:
    return re.split(r"\r+\n|\r|\n", text.translate(TYPOGRAPHY))


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell) is not None


def cells_of(line: str) -> list[str]:
    """Split a line into its non-empty cells, less any comment. Commas split only if nothing else does."""
    line = _COMMENT.split(line, maxsplit=1)[0].strip().strip(",")[:10_000]
    bare = re.sub(r'"[^"]*"', "_", line)
    if separator := next((mark for mark in ";\t|" if mark in bare), "," * ("," in bare and '"' in line)):
        cells = next(csv.reader([line.replace("\0", " ")], delimiter=separator, skipinitialspace=True))
    elif re.search(r"\s,|,\s|\.[^\s,.]*,[^\s,.]*\.", line):  # no number has a comma between two points
        cells = line.split(",")
    else:  # fixed widths leave no space before a minus sign
        cells = re.split(r"\s+|(?<=\d)(?=-\d*\.\d)" if re.search(r"\s|\d-\d*\.", line) else ",", line)
    return [cell for cell in (cell.strip().strip("\"',").strip() for cell in cells) if cell]


def numbers_in(rows: Sequence[Row], decimal: str | None, refuse: Refuse, remedy: str) -> list[list[float]]:
    """Return the numbers in each row. Unless it is given, the `decimal` mark is found from the rows.

    `remedy` is the advice for when they cannot tell.
    """
    parts = [[_NUMBER.fullmatch(cell) for cell in row.cells] for row in rows]
    digits = [re.sub("[ '’]", "", part["digits"]) for own in parts for part in own if part]
    sure = Counter(
        max(".,", key=text.rfind) for text in digits if re.search("[.,]", text) and not _is_grouped(text)
    )
    mark = decimal or next((mark for mark, _ in sure.most_common()), ".")

    def value(row: Row, cell: str, part: re.Match[str] | None) -> float:
        if part is None:
            refuse(row.line, f"{cell[:40]!r} is not a number. Mend the row, or remove it.")
        whole, point, fraction = re.sub("[ '’]", "", part["digits"]).partition(mark)
        has_groups = re.search("[.,]", whole)
        if re.search("[.,]", fraction) or (has_groups and not _GROUPED.fullmatch(whole)):
            refuse(row.line, f"{cell[:40]!r} does not fit the decimal mark {mark!r} of the other rows.")
        if has_groups and not (point or decimal or len(re.findall("[.,]", whole)) > 1):
            refuse(row.line, f"{cell[:40]!r} could have a decimal mark or a thousands mark. {remedy}")
        return float(f"{re.sub('[.,]', '', whole)}.{fraction}0e{part['power'] or part['bare'] or 0}")

    return [
        [value(row, cell, part) for cell, part in zip(row.cells, own, strict=True)]
        for row, own in zip(rows, parts, strict=True)
    ]


def _is_grouped(digits: str) -> bool:
    """Return whether `digits` could be a whole number with thousands marks."""
    return bool(_GROUPED.fullmatch(digits)) and not ("." in digits and "," in digits)


def data_rows(text: str, refuse: Refuse) -> tuple[list[Row], str]:
    """Return the rows of a table and the text above them. Only the last ones may lack whole pairs."""
    lines = lines_of(text)
    rows = [Row(number, cells_of(line), line) for number, line in enumerate(lines, start=1)]
    rows = [row for row in rows if row.cells]
    if rows and re.fullmatch(r"[,;\t]0([,;\t]\d+)+\s*", rows[0].text):  # a data frame's unnamed columns
        rows = rows[1:]
    full = [i for i, row in enumerate(rows) if len(row.cells) > 1 and all(map(is_number, row.cells))]
    full = full or [i for i, row in enumerate(rows) if sum(map(is_number, row.cells)) > 1]  # beside some text
    if not full:
        refuse(0, "has no rows of two numbers. Put the argument and the value on one line, for each point.")
    if len(full) > 4 and _counts_the_rest(rows[full[0]], [rows[i] for i in full[1:]]):
        refuse(
            rows[full[0]].line, "seems to count the rows. Begin it with #, or if it is a point, add .0 to it."
        )
    width = Counter(len(rows[i].cells) for i in full).most_common(1)[0][0]
    # Fortran programs often begin with the number of rows.
    counted = rows[full[0] - 1].cells == [str(len(full))] and full[0] > 0
    data = [
        row
        for i, row in enumerate(rows)
        if full[0] <= i <= full[-1] or (_is_meant_as_data(row) and not (counted and i == full[0] - 1))
    ]
    has_decimal_commas = any("," in cell for row in data for cell in row.cells)
    last_full = max(row.line for row in data if len(row.cells) == width)
    for row in data:
        single = has_decimal_commas and is_number(row.text.strip())
        ends_pairs = row.line > last_full and len(row.cells) in range(2, width * (1 - width % 2), 2)
        if (len(row.cells) != width and not ends_pairs) or single:
            found = 1 if single else len(row.cells)
            refuse(
                row.line,
                f"{row.text.strip()[:60]!r} has {found} value{'s' * (found > 1)}, where other rows have "
                f"{width}. Fill the gap, remove the row, or begin it with # if it is a comment.",
            )
    return data, "\n".join(lines[: data[0].line - 1])


def _counts_the_rest(first: Row, rest: Sequence[Row]) -> bool:
    """Return whether a row of whole numbers gives the size of a table, none of whose rows is like it."""
    is_whole = [all(cell.isdecimal() for cell in row.cells) for row in (first, *rest)]
    return is_whole[0] and not any(is_whole[1:]) and str(len(rest)) in first.cells


def _is_meant_as_data(row: Row) -> bool:
    """Return whether a row looks like data, so that a broken first or last one is not taken for a title."""
    alike = any(map(is_number, row.cells)) and all(map(_LIKE_A_VALUE.fullmatch, row.cells))
    annotated = len(row.cells) > 1 and all(map(is_number, (row.cells[0].rpartition(" ")[2], *row.cells[1:])))
    mended = all(map(_is_nearly_a_number, row.cells)) and len(row.cells) > 1
    return (
        alike
        or annotated
        or (mended and any(is_number(cell) or "." in cell for cell in row.cells))
        or (is_number(row.cells[0]) and not row.cells[0].isdecimal() and len(row.cells) == 2)
    )


def _is_nearly_a_number(cell: str) -> bool:
    """Return whether a cell would be a number without one or two stray characters."""
    kept = re.sub(r"[^\d.,+-]", "", cell[:100])
    return is_number(cell) or (len(cell) - len(kept) <= 2 and is_number(kept))

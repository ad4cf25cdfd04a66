"""CSV tables that are safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mbda.errors import RunError


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [map(_cell, columns), *([_cell(row[key]) for key in columns] for row in rows)]
            )
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}.") from None


def _cell(value: Any) -> Any:
    """Return a cell's value, marked as text if a spreadsheet would take it for a formula."""
    if isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        value = " ".join(value)
    if isinstance(value, int | float) or value is None:
        return value
    # Some spreadsheets split on semicolons, tabs or line ends, whatever the quotes say.
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", str(value))

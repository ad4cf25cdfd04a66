"""The columns that levels and properties add to a table of runs."""

from collections.abc import Mapping
from typing import Any

from mbda.report.properties import shown_properties

COLUMNS = ("energy", "error", "gap", "gap_error", "state")


def level_cells(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the further columns of a run that names its levels, such as energy_2."""
    levels = summary["levels"] if "species" in summary else []
    cells = {f"{key}_{number}": level[key] for number, level in enumerate(levels, 1) for key in COLUMNS}
    for number, level in enumerate(summary.get("levels") or (), 1):
        for own in shown_properties(level, summary, "Ha"):
            name = own.column + f"_of_{number}" * (number > 1)
            cells |= {f"{name}_mean": own.mean, f"{name}_error": own.error}
    return cells

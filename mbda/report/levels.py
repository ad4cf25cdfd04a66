"""The columns that levels add to a table of runs."""

from collections.abc import Mapping
from typing import Any

COLUMNS = ("energy", "error", "gap", "gap_error", "state")


def level_cells(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the further columns of a run that names its levels, such as energy_2."""
    levels = summary["levels"] if "species" in summary else []
    return {f"{key}_{number}": level[key] for number, level in enumerate(levels, 1) for key in COLUMNS}

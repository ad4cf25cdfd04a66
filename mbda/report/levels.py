"""The names of levels, and their columns in a table of runs."""

from collections.abc import Mapping
from typing import Any

COLUMNS = ("energy", "error", "gap", "gap_error", "state")


def name_of(level: Mapping[str, Any]) -> str:
    """Name a level by its species, and by the projections that tell it from others of its multiplet."""
    name, momentum = level["state"], level.get("angular_momentum_z")
    if momentum is not None and "|L_z|" in name:
        name = name.replace(f"|L_z| = {abs(momentum)}", f"L_z = {momentum}")
    elif momentum is not None and level.get("angular_momentum"):
        name += f", L_z = {momentum}"
    return name + (f", S_z = {level['spin_z']:g}" if "spin_z" in level else "")


def level_cells(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the further columns of a run that names its levels, such as energy_2."""
    levels = summary["levels"] if "species" in summary else []
    return {
        f"{key}_{number}": name_of(level) if key == "state" else level[key]
        for number, level in enumerate(levels, 1)
        for key in COLUMNS
    }

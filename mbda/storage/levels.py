"""The levels of a summary, which formats 1 and 2 did not list."""

from collections.abc import Mapping
from typing import Any

NOT_ABOUT_THE_ENERGY = {
    "ancestors",
    "projection",
    "observable",
    "property_time_step",
    "infinite_variance",
    "degenerate",
}  # kinds of warning
NO_PROPERTIES: Mapping[str, Any] = {"observables": {}, "derivatives": {}, "forces": None}


def levels_in(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a summary's levels. One with no such list has a single level, or none if it has no energy."""
    if "levels" in summary or summary.get("energy") is None:
        return summary.get("levels", [])
    level = {key: summary.get(key) for key in ("energy", "error", "time_step_error", "state", "parity")}
    kinds = [kind for kind in summary["warning_kinds"] if kind not in NOT_ABOUT_THE_ENERGY]
    bias = (summary.get("restarts") or {}).get("bias", 0.0)
    level |= {key: summary.get(key, default) for key, default in NO_PROPERTIES.items()}
    return [level | {"gap": 0.0, "gap_error": 0.0, "bias": bias, "warning_kinds": kinds}]

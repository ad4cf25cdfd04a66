"""What may change when a run is resumed."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

from mbda.errors import InputError

# These say when to stop or how to report. Any other key would make a resumed run a different one.
MAY_CHANGE_ON_RESUME = (
    "title",
    "run.duration",
    "run.target_error",
    "run.max_seconds",
    "run.observable_errors",
    "output.file",
    "output.units",
    "output.checkpoint_seconds",
    "propagate",
    "built_in",
)


def check_same_physics(
    config: Mapping[str, Any], given: Mapping[str, Any], resolved: Mapping[str, Any]
) -> None:
    """Refuse to resume with a config that differs from the stored one, as given and as resolved."""
    now, before, chosen = (dict(_flatten(tables, "")) for tables in (config, given, resolved))
    for key in sorted(now.keys() | before.keys()):
        left_open = key in ("run.seed", "run.walkers") and key not in now
        if not (
            key.startswith(MAY_CHANGE_ON_RESUME)
            or left_open
            or now.get(key) in (before.get(key), chosen.get(key))
        ):
            raise InputError(
                f"{key}: {_change(now.get(key, 'absent'), chosen.get(key, 'none'))}. --resume cannot "
                "change it. Restore it, or start a new run with another -o FILE."
            )


def _change(now: Any, stored: Any) -> str:
    if not (isinstance(now, list) and isinstance(stored, list) and len(now) + len(stored) > 6):
        return f"is {now!r:.300} now, but the stored run has {stored!r:.300}"
    row, old = next(pair for pair in zip_longest(now, stored, fillvalue="none") if pair[0] != pair[1])
    return f"has changed: it has the row {row} where the stored run has {old}"


def _flatten(node: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, Mapping):
        for name, entry in node.items():
            yield from _flatten(entry, f"{key}.{name}".lstrip("."))
    elif isinstance(node, list) and node and isinstance(node[0], Mapping):
        for index, entry in enumerate(node):
            yield from _flatten(entry, f"{key}[{index}]")
    else:
        yield key, "".join(node.split()) if isinstance(node, str) else node

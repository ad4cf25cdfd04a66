"""How the numbers of a Hamiltonian move with one parameter, and the settings at another value of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from mbda.config.settings import Moves, Settings
from mbda.errors import InputError

AGREEMENT = 1e-6  # between the slopes from two steps
Numbers = dict[str, float]


def numbers_in(node: Any, key: str) -> Iterator[tuple[str, float]]:
    """Yield each real number under a part of the settings, after its key."""
    if isinstance(node, float):
        yield key, node
    for own, part in _parts(node, key).items():
        yield from numbers_in(part, own)


def moves_with(value: float, numbers_at: Callable[[float], Numbers]) -> Moves | None:
    """Return the first two derivatives of each number that depends on a parameter, or None if it has none."""
    middle, earlier = numbers_at(value), None
    for step in 1e-3 * max(abs(value), 1.0) / 8.0 ** np.arange(16):
        try:
            below, above = numbers_at(value - step), numbers_at(value + step)
        except InputError:  # as when a mass turns negative
            continue
        if not below.keys() == middle.keys() == above.keys():
            return None
        low, centre, high = (np.array(list(own.values())) for own in (below, middle, above))
        slopes, bends = (high - low) / (2 * step), high + low - 2 * centre
        if earlier is not None and np.allclose(
            slopes, earlier, rtol=AGREEMENT, atol=1e-9 * np.abs(slopes).max()
        ):
            bends *= np.abs(bends) > 1e-14 * (np.abs(high) + np.abs(low))
            each = zip(middle, slopes.tolist(), (bends / step**2).tolist(), strict=True)
            return {key: (float(f"{a:.9g}"), float(f"{b:.6g}")) for key, a, b in each if a or b}
        earlier = slopes
    return None


def shifted(settings: Settings, moves: Moves, by: float) -> Settings:
    """Return the settings with a parameter that is larger `by` a little."""

    def moved(node: Any, key: str) -> Any:
        if key in moves and isinstance(node, float):
            return node + by * (moves[key][0] + by * moves[key][1] / 2)
        parts = [moved(part, own) for own, part in _parts(node, key).items()]
        if is_dataclass(node) and not isinstance(node, type) and parts:
            return replace(
                node, **{entry.name: part for entry, part in zip(fields(node), parts, strict=True)}
            )
        return dict(zip(node, parts, strict=True)) if isinstance(node, Mapping) else tuple(parts) or node

    return replace(
        settings, parameters=moved(settings.parameters, "parameters"), system=moved(settings.system, "system")
    )


def _parts(node: Any, key: str) -> dict[str, Any]:
    if is_dataclass(node) and not callable(node):
        return {f"{key}.{entry.name}": getattr(node, entry.name) for entry in fields(node)}
    if isinstance(node, Mapping):
        return {f"{key}.{name}": part for name, part in node.items()}
    return {f"{key}[{i}]": part for i, part in enumerate(node)} if isinstance(node, tuple) else {}

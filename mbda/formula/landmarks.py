"""Where a formula can have a narrow feature, which sampling its values would miss.

A polynomial has none. Any other feature is made by a function such as exp, abs or 1/x, and lies where the
argument of that function is nearest to zero. Arguments vary slowly, and so are easy to search.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.calculus import dependents
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, curve_of
from mbda.formula.operations import HIDDEN
from mbda.formula.reference import Values

MOST_ON_A_LINE = 120

_SMOOTH = ("symbol", "add", "sub", "mul", "neg", "square", "behind", *HIDDEN)
_DECADES = np.geomspace(1e-12, 1e12, 600)


def triggers(expression: Expr, variables: Sequence[str]) -> list[Expr]:
    """Return the arguments near whose zeros `expression` can change abruptly."""
    varying = dependents(expression, variables)
    arguments = [argument for node in varying if node.op not in _SMOOTH for argument in _arguments(node)]
    return [argument for argument in dict.fromkeys(arguments) if dependents(argument, variables)]


def _arguments(node: Expr) -> list[Expr]:
    if node.op == "interpolated":
        return [node.args[1] - place for place in curve_of(node).features]
    return [node.args[0] - node.args[1] if node.op in ("min", "max") else node.args[0]]


def landmarks_on_line(expression: Expr, variable: str, values: Values, unit: float = 1.0) -> Array:
    """Return, sorted, the origin, each trigger's nearest approach to zero, and the lowest minima.

    They are looked for within twelve decades of the `unit`.
    """
    sources = triggers(expression, [variable])

    def heights(points: Array) -> Array:
        *sizes, own = (
            v + 0 * points for v in evaluate([*sources, expression], {**values, variable: points * unit})
        )
        return np.nan_to_num([*map(np.abs, sizes), own], nan=np.finfo(float).max)

    found = np.zeros(1)
    for _ in range(4 if sources else 1):  # one feature can hide in another, as the edges of step(w - |x - a|)
        grid = np.unique(found[:, None] + np.concatenate([-_DECADES, [0], _DECADES]))
        grid = grid[np.append(True, np.diff(grid) > 1e-11 * np.abs(grid[1:]))]
        known, found = found, _distinct(np.append(found, _minima(heights, grid)))
        if len(found) == len(known) or len(found) > 16:
            break
    return found * unit


def _minima(heights: Callable[[Array], Array], grid: Array) -> Array:
    """Return the local minima of each row of heights, to the last digit."""
    rows = heights(grid)
    left, middle, right = rows[:, :-2], rows[:, 1:-1], rows[:, 2:]
    with np.errstate(all="ignore"):
        deep = np.maximum(left, right) - middle > 1e-9 * np.abs(middle)
    row, place = np.nonzero((middle < left) & (middle <= right) & deep)
    own = np.flatnonzero(row == len(rows) - 1)
    higher = own[np.argsort(middle[-1, place[own]], kind="stable")[8:]]
    row, place = np.delete(row, higher), np.delete(place, higher)
    nearest = np.argsort(np.abs(grid[place + 1]), kind="stable")[: 2 * MOST_ON_A_LINE]
    row, low, high = row[nearest], grid[place[nearest]], grid[place[nearest] + 2]
    each = np.arange(len(row))
    for _ in range(11 if len(row) else 0):
        points = np.linspace(low, high, 65, axis=1)
        best = heights(points)[row, each].argmin(axis=1)
        low, high = points[each, np.maximum(best - 1, 0)], points[each, np.minimum(best + 1, 64)]
    return np.where(np.abs(low + high) < 1e-12, 0.0, (low + high) / 2)


def _distinct(places: Array) -> Array:
    places = np.sort(places)
    places = places[np.append(True, np.diff(places) > 1e-10 * np.abs(places[1:]))]
    return np.sort(places[np.argsort(np.abs(places), kind="stable")[:MOST_ON_A_LINE]])


def approach(trigger: Expr, names: Sequence[str], values: Values, points: Array, scales: Array) -> Array:
    """Move each of (K, n) points to the nearby one where `trigger` is nearest to zero.

    The steps are those of Newton's method, measured in the (K,) `scales`.
    """
    used = {node.name for node in dependents(trigger, names)}
    moving = [k for k, name in enumerate(names) if name in used]
    nudges = np.hstack([np.zeros((len(moving), 1)), np.eye(len(moving)), -np.eye(len(moving))])[:, :, None]

    def value_and_slope(at: Array, step: Array) -> tuple[Array, Array]:
        nudged = (at[:, None] + nudges * step) * scales[moving, None, None]
        result = evaluate(
            [trigger], {**values, **{names[k]: x for k, x in zip(moving, nudged, strict=True)}}
        )[0]
        ahead, behind = result[1:].reshape(2, len(moving), -1)
        return result[0], (ahead - behind) / (2 * step)

    at, reach = points[moving] / scales[moving, None], np.full(points.shape[1], 8.0)
    with np.errstate(all="ignore"):
        value, slope = value_and_slope(at, 1e-4 * reach)
        for _ in range(48):
            steepness = np.linalg.norm(slope, axis=0)
            stride = np.fmin(np.abs(value) / steepness, reach)
            tried = at - np.nan_to_num(np.sign(value) * slope / steepness * stride)
            new_value, new_slope = value_and_slope(tried, np.clip(1e-3 * stride, 1e-10, 1e-3))
            better = np.abs(new_value) < np.abs(value)
            at, value, slope = (
                np.where(better, *pair) for pair in ((tried, at), (new_value, value), (new_slope, slope))
            )
            reach = np.where(better, 2 * stride, stride / 3)
            if reach.max() < 1e-9:
                break
    feet = points.copy()
    feet[moving] = at * scales[moving, None]
    return feet

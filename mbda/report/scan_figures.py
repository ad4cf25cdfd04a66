"""Figures of several runs: a scan, and a ladder of time steps."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mbda.analysis.extrapolate import Fit
from mbda.config.units import named
from mbda.report.figures import of_energy, of_time, panels, plain, without_tex
from mbda.report.properties import shown_properties
from mbda.report.text import energy_text

MOST_PROPERTIES = 11  # panels


@without_tex
def scan_figure(scan: Mapping[str, Any], units: str) -> Figure:
    properties = _properties_along(scan["points"], units)
    figure, (axes, *others) = panels(1 + len(properties), scan["title"])
    values = [point["value"] for point in scan["points"]]
    numeric = all(isinstance(value, int | float) and abs(value) < 1e300 for value in values)
    x = values if numeric else [plain(str(value))[:40] for value in values]
    (_draw_curves if any("species" in point for point in scan["points"]) else _draw_points)(
        axes, x, scan["points"], units
    )
    for panel, (label, curves) in zip(others, properties.items(), strict=True):
        for level, marks in curves.items():
            places, means, errors = zip(*marks, strict=True)
            panel.errorbar([x[i] for i in places], means, errors, fmt="o", capsize=3, label=f"level {level}")
        panel.set_ylabel(plain(label))
        if len(curves) > 1:
            panel.legend(fontsize="small")
    for panel in (axes, *others):
        panel.set_xlabel(plain(scan["key"]))
    return figure


def _properties_along(
    points: Sequence[Mapping[str, Any]], units: str
) -> dict[str, dict[int, list[tuple[int, float, float]]]]:
    """Return each level's (point, mean, error) by the property's label, but for one that is always zero."""
    found: dict[str, dict[int, list[tuple[int, float, float]]]] = defaultdict(lambda: defaultdict(list))
    for place, point in enumerate(points):
        for number, level in enumerate(point.get("levels") or (), 1):
            for own in shown_properties(level, point, units):
                if own.mean is not None and own.error:
                    label = own.column + f" ({own.unit.name})" * bool(own.unit.dimension)
                    found[label][number].append((place, own.mean / own.unit.size, own.error / own.unit.size))
    return dict(list(found.items())[:MOST_PROPERTIES])


def _draw_curves(axes: Axes, x: Sequence[Any], points: Sequence[dict[str, Any]], units: str) -> None:
    """Draw the levels. A curve joins those of one symmetry and one rank within it, so curves may cross."""
    size, curves, doubted = named(units).size, defaultdict(list), []
    for place, point in zip(x, points, strict=True):
        seen = Counter[str]()
        for level in point.get("levels") or ():
            name, mark = level["state"], (place, level["energy"] / size)
            curves[name, seen[name]].append((*mark, (level["error"] or 0) / size))
            doubted += [mark] * bool(level["warning_kinds"])
            seen[name] += 1
    names = list(dict.fromkeys(name for name, _ in curves))
    for (name, rank), marks in curves.items():
        label = None if rank or names.index(name) >= 10 else plain(name)
        places, energies, errors = zip(*(marks if isinstance(x[0], str) else sorted(marks)), strict=True)
        axes.errorbar(
            places, energies, errors, fmt="o-", markersize=3, color=f"C{names.index(name)}", label=label
        )
    if doubted:
        axes.plot(*zip(*doubted, strict=True), "rx", markersize=11, label="with warnings")
    if curves:
        axes.legend(fontsize="small")
    axes.set_ylabel(of_energy("energy", units))


def _draw_points(axes: Axes, x: Sequence[Any], points: Sequence[dict[str, Any]], units: str) -> None:
    energies, errors = (
        np.array([point[key] for point in points], dtype=float) / named(units).size
        for key in ("energy", "error")
    )
    axes.errorbar(x, energies, errors, fmt="o", capsize=3)
    doubted = [i for i, point in enumerate(points) if point["warnings"]]
    if doubted:
        axes.plot([x[i] for i in doubted], energies[doubted], "rx", markersize=11, label="with warnings")
        axes.legend()
    axes.set_ylabel(of_energy("energy", units))
    axes.ticklabel_format(axis="y", useOffset=False)


@without_tex
def extrapolation_figure(ladder: Mapping[str, Any], fit: Fit, units: str) -> Figure:
    figure, (axes,) = panels(1, ladder["title"])
    points = [point for point in ladder["points"] if point["error"] is not None]
    size, steps = named(units).size, [point["time_step"] for point in points]
    _draw_points(axes, steps, points, units)
    grid = np.linspace(0, max(steps), 100)
    axes.plot(
        grid,
        fit.at(grid) / size,
        color="0.4",
        label="fit of order " + " and ".join(f"{o:g}" for o in fit.orders),
    )
    label = energy_text(fit.energy, fit.error, units)
    axes.errorbar(0, fit.energy / size, fit.error / size, fmt="s", color="C1", capsize=3, label=label)
    axes.set_xlabel(of_time("time step", units))
    axes.legend()
    return figure

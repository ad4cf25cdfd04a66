"""The figure of a run for several levels: a level diagram, their projections and their densities."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mbda.config.units import named
from mbda.report.figures import MOST_CURVES, draw_density, of_energy, of_time, panels, plain, without_tex
from mbda.report.histogram import histograms_of
from mbda.report.properties import length_unit
from mbda.report.text import energy_text
from mbda.storage.hdf5 import Record

MOST_DENSITIES = 34  # panels


@without_tex
def spectrum_figure(record: Record, units: str) -> Figure:
    summary, levels = record.summary, record.summary["levels"]
    painters: list[Callable[[Axes], None]] = [
        *[partial(_draw_diagram, levels=levels, units=units)] * (len(levels) > 1),
        partial(_draw_projections, record=record, units=units),
    ]
    for name, own in list(histograms_of(record).items())[:MOST_DENSITIES]:
        assert own.psi_squared is not None
        shown: dict[str, Any] = {
            "values": own.psi_squared,
            "errors": own.psi_squared_error,
            "length": length_unit(summary, units),
        }
        painters.append(partial(draw_density, histogram=own, title=f"{name}: |ψ|²", **shown))
    title = f"{summary['title']}   E = {energy_text(summary['energy'], summary['error'], units)}"
    figure, axes = panels(
        len(painters), title + "   (with warnings)" * bool(summary["warnings"]), 4 * (len(painters) > 9)
    )
    for paint, panel in zip(painters, axes, strict=True):
        paint(panel)
    return figure


def _draw_diagram(axes: Axes, levels: Sequence[Mapping[str, Any]], units: str) -> None:
    """Draw a column for each species. A line has the numbers of its levels, and is dashed if in doubt."""
    size, names = named(units).size, list(dict.fromkeys(level["species"] for level in levels))
    near = (levels[-1]["energy"] - levels[0]["energy"]) / 30  # levels closer than this share a label
    for x, name in enumerate(names):
        runs: list[list[int]] = []
        for number, level in enumerate(levels, 1):
            if level["species"] == name:
                axes.plot(
                    [x - 0.35, x + 0.2],
                    [level["energy"] / size] * 2,
                    "--" if level["warning_kinds"] else "-",
                    color=f"C{x}",
                )
                runs += [[]] * (not runs or level["energy"] - levels[runs[-1][0] - 1]["energy"] > near)
                runs[-1].append(number)
        for first, *others in runs:
            label = (
                f"{first}-{others[-1]}"
                if others[1:] and others[-1] - first == len(others)
                else ",".join(map(str, (first, *others)))
            )
            axes.text(x + 0.23, levels[first - 1]["energy"] / size, label, va="center", fontsize="small")
    axes.set_xticks(range(len(names)), [plain(name).replace(", ", "\n") for name in names], fontsize="small")
    axes.set(xlim=(-0.5, max(len(names), 1) - 0.5), ylabel=of_energy("energy", units), title="Levels")
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_projections(axes: Axes, record: Record, units: str) -> None:
    size, drawn = named(units).size, set[float]()
    for number, level in enumerate(record.summary["levels"], 1):
        if level["energy"] not in drawn and len(drawn) < MOST_CURVES:
            drawn.add(level["energy"])
            time, energy, error = record.series["levels"][str(number)].T
            axes.errorbar(
                time, (energy - level["energy"]) / size, error / size, fmt="o-", markersize=3, label=number
            )
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(
        xlabel=of_time("projection time", units),
        ylabel=of_energy("energy less the result", units),
        title="Since each start",
    )
    if drawn:
        axes.legend(title="level", fontsize="small", ncols=2)

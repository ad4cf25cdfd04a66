"""Figures of results. They are built without pyplot, so they need no screen and hold no global state."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from mbda.arrays import Array
from mbda.config.units import BARE, Unit, named
from mbda.errors import InputError
from mbda.formula.dimension import length_power
from mbda.formula.operations import OPAQUE
from mbda.report.histogram import Histogram, histograms_of
from mbda.report.properties import length_unit
from mbda.report.text import energy_text, has_plain_shares, printable
from mbda.storage.hdf5 import Record

TRACE_POINTS = 300
MOST_CURVES = 8

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")

FORMATS = ("png", "pdf", "svg", "eps", "ps", "jpg", "jpeg", "tif", "tiff", "webp", "svgz", "raw", "rgba")


def without_tex(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Turn TeX off, whatever a user's matplotlibrc says: it may be missing, and would run a title as code."""

    @wraps(function)
    def plainly(*args: Arguments.args, **keywords: Arguments.kwargs) -> Made:
        with rc_context({"text.usetex": False, "text.parse_math": True}):
            return function(*args, **keywords)

    return plainly


class _NotebookFigure(Figure):
    draw, savefig = without_tex(Figure.draw), without_tex(Figure.savefig)  # ticks are made late

    def _repr_png_(self) -> bytes:
        """Render the figure for a notebook, which shows only pyplot's figures unaided."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def of_energy(label: str, units: str) -> str:
    return f"{label} ({units})" if named(units).dimension else label


def of_time(label: str, units: str) -> str:
    return f"{label} (1/Ha)" if named(units).dimension else label


def _of_length(power: float | None, unit: Unit) -> str:
    if not unit.dimension or power == 0:
        return ""
    return " (a.u.)" if power is None else f" ({unit.name}{'' if power == 1 else f'^{power:g}'})"


def panels(count: int, title: str, columns: int = 0) -> tuple[Figure, list[Axes]]:
    """Return a new figure, and its `count` axes in a grid."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = _NotebookFigure(figsize=(max(4.4 * columns, 6.4), 3.4 * rows + 0.5), layout="constrained")
    figure.suptitle(plain(title))
    grid = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in grid:  # or long numbers would run into each other
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    return figure, grid


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's suffix names."""
    if (kind := path.suffix[1:].lower() or "png") not in FORMATS:
        raise InputError(f"Cannot save the figure as {path}: end its name with .png, .pdf or .svg.")
    try:
        figure.savefig(path, dpi=110, format=kind)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot save the figure as {path}: {error}") from None


@without_tex
def result_figure(record: Record, units: str) -> Figure:
    """Draw every panel that a run or a propagator has data for."""
    painters: list[Callable[[Axes], None]] = []
    title, symbol = record.summary["title"], "K"
    if record.summary["kind"] == "run":
        energy = energy_text(record.summary["energy"], record.summary["error"], units)
        title, symbol = f"{title}   E = {energy}", "ψ"
        painters.append(partial(draw_trace, record=record, units=units))
        if len(record.series["sector_names"]) > 1 and has_plain_shares(record.summary):
            painters.append(partial(draw_shares, record=record, units=units))
        if "projection" in record.series and record.summary["restarts"]:
            painters.append(partial(draw_transient, record=record, units=units))
        painters.append(partial(_draw_reblocking, record=record, units=units))
    for name, histogram in histograms_of(record).items():
        draw = partial(draw_density, histogram=histogram, length=length_unit(record.summary, units))
        views: list[tuple[str, Array, Array | None]] = []
        if not _cancels(histogram):
            views.append((f"{symbol}, whole space", histogram.psi, histogram.psi_error))
        elif (sizes := np.abs(list(histogram.psi_sectors.values())).sum(axis=0)).any():
            views.append((f"|{symbol}|, in the domain", sizes, None))
        if histogram.psi_squared is not None:
            views.append(("|ψ|²", histogram.psi_squared, histogram.psi_squared_error))
        for what, values, errors in views:
            painters.append(partial(draw, values=values, errors=errors, title=f"{name}: {what}"))
        if record.summary["kind"] == "propagator":
            for sector, values in list(histogram.psi_sectors.items())[:MOST_CURVES]:
                painters.append(partial(draw, values=values, title=f"{name}: sector {sector}"))
    figure, axes = panels(
        max(1, len(painters)), title + ("   (with warnings)" if record.summary["warnings"] else "")
    )
    for paint, panel in zip(painters, axes, strict=False):
        paint(panel)
    return figure


def _cancels(histogram: Histogram) -> bool:
    """Return whether psi is zero or mere noise, as among fermions it is in most views."""
    errors = np.nan_to_num(0.0 if histogram.psi_error is None else histogram.psi_error)
    return bool((histogram.psi**2).sum() <= 1.5 * np.sum(errors**2))


def _smoothed(values: Array) -> Array:
    block = max(1, len(values) // TRACE_POINTS)
    count = len(values) // block
    return values[: count * block].reshape(count, block, *values.shape[1:]).mean(axis=1)


def draw_trace(axes: Axes, record: Record, units: str) -> None:
    """Draw the energy against imaginary time."""
    size, series = named(units).size, record.series
    time, energy = _smoothed(series["time"]), _smoothed(series["energy"]) / size
    axes.plot(time, energy, linewidth=0.8)
    if not record.summary.get("restarts"):
        axes.axvspan(0, record.summary["equilibration"], color="0.9", label="equilibration")
    if record.summary["energy"] is not None:
        axes.axhline(record.summary["energy"] / size, color="C1", label="mean")
        late = energy[len(energy) // 2 :]
        if 0 < (spread := float(np.std(late))) < math.inf:
            axes.set_ylim(late.mean() - 6 * spread, late.mean() + 8 * spread)
    axes.set(xlabel=of_time("imaginary time", units), ylabel=of_energy("energy", units), title="Energy")
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper right")


def draw_transient(axes: Axes, record: Record, units: str) -> None:
    """Draw the pooled energy against the time since each projection began."""
    size, summary = named(units).size, record.summary
    time, energy, error, _ = record.series["projection"].T
    axes.errorbar(time, energy / size, error / size, fmt="o", markersize=3, label="pooled")
    axes.axvspan(0, summary["restarts"]["left_out"], color="0.9", label="left out")
    if summary["energy"] is not None:
        axes.axhline(summary["energy"] / size, color="C1", label="mean")
    axes.set(
        xlabel=of_time("projection time", units),
        ylabel=of_energy("energy", units),
        title="Since each start",
    )
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper right")


def draw_shares(axes: Axes, record: Record, units: str = "Ha") -> None:
    """Draw each sector's share, and any decay of the sign, against imaginary time."""
    series = record.series
    time, shares = _smoothed(series["time"]), _smoothed(series["sector_shares"])
    for place, index in enumerate(np.argsort(-np.abs(shares[len(shares) // 2 :]).sum(axis=0), kind="stable")):
        style: dict[str, Any] = (
            {"label": series["sector_names"][index]} if place < MOST_CURVES else {"color": "0.7", "zorder": 0}
        )
        axes.plot(time, shares[:, index], linewidth=1, **style)
    if not record.summary["sign_free"]:
        axes.plot(time, np.abs(_smoothed(series["mean_sign"])), "k--", linewidth=1, label="mean sign")
    axes.set(xlabel=of_time("imaginary time", units), ylabel="share", title="Sectors")
    axes.legend(fontsize="small", ncols=2)


def _draw_reblocking(axes: Axes, record: Record, units: str) -> None:
    size, (blocks, errors, uncertainties) = named(units).size, record.series["reblocking"].T
    leg_time = record.summary["time_step"] * record.config["run"]["steps_per_leg"]
    axes.errorbar(blocks * leg_time, errors / size, uncertainties / size, marker="o")
    if record.summary["error"] is not None:
        axes.plot(
            record.summary["block_time"],
            record.summary["error"] / size,
            "*",
            markersize=14,
            color="C1",
            label="reported",
        )
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend()
    axes.set(xlabel=of_time("block length", units), ylabel=of_energy("error", units), title="Reblocking")


def draw_density(
    axes: Axes,
    histogram: Histogram,
    values: Array,
    title: str,
    errors: Array | None = None,
    length: Unit = BARE,
) -> None:
    """Draw `values`, shaped as the histogram's bins. Of three axes, the weightiest slice is shown."""
    if values.ndim == 3:
        values = values[:, :, np.argmax(np.abs(values).sum(axis=(0, 1)))]
        title += f", a slice of {histogram.axes[2]}"
    powers = list(map(length_power, histogram.axes))
    labels = [
        plain(text) + _of_length(power, length) for text, power in zip(histogram.axes, powers, strict=True)
    ]
    edges = [own / length.size ** (power or 0) for own, power in zip(histogram.edges, powers, strict=True)]
    per = None if None in powers else -(histogram.dimensions or sum(own or 0 for own in powers))
    scale, label = length.size ** -(per or 0), "density" + _of_length(per, length)
    values = scale * values
    axes.set(xlabel=labels[0], title=plain(title))
    if not values.any():
        axes.text(0.5, 0.5, "zero within this range", ha="center", transform=axes.transAxes)
    elif values.ndim == 1:
        axes.stairs(values, edges[0], linewidth=1.5)
        if errors is not None and np.isfinite(errors).all():
            axes.stairs(
                values + scale * errors,
                edges[0],
                baseline=values - scale * errors,
                fill=True,
                alpha=0.3,
                color="C0",
            )
        axes.set_ylabel(label)
    else:
        peak, signed = np.abs(values).max(), values.min() < -0.1 * values.max()
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak} if signed else {"cmap": "Reds", "vmin": 0}
        mesh = axes.pcolormesh(*edges[:2], values.T, vmax=peak, rasterized=True, **colours)
        axes.figure.colorbar(mesh, ax=axes, label=label)
        axes.set_ylabel(labels[1])


@without_tex
def cuts_figure(title: str, cuts: Mapping[str, tuple[Array, Array]], units: str) -> Figure:
    """Draw the potential along each cut, which is a pair of (n,) places and values."""
    figure, axes = panels(len(cuts), title)
    for panel, (name, (places, values)) in zip(axes, cuts.items(), strict=True):
        shown = np.where(np.abs(values) < OPAQUE, values, np.nan) / named(units).size
        panel.plot(places, shown)
        low, middle, high = np.quantile(shown[np.isfinite(shown)].tolist() or [0], [0.01, 0.5, 0.99])
        if low < middle < high:  # a steep core would flatten all else
            top = min(high, middle + 5 * (middle - low))
            panel.set_ylim(low - (top - low) / 20, top)
        panel.set(
            xlabel=name + " (bohr)" * bool(named(units).dimension), ylabel=of_energy("potential", units)
        )
    return figure

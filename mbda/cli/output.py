"""What the commands print: results on stdout, warnings on stderr, and under MPI from the root alone."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from mbda.report.numbers import with_error
from mbda.report.text import energy_text, layout, printable, table

if TYPE_CHECKING:
    from mbda.result import Result


def _speaks() -> bool:
    from mbda.parallel.ranks import is_root

    return is_root()


def complain(message: str) -> None:
    if _speaks():
        click.echo("\n".join(map(printable, message.split("\n"))), err=True)


def _show(document: Mapping[str, Any], text: str, as_json: bool, warnings: Iterable[str]) -> None:
    """A terminal that shows the summary need not show its warnings twice."""
    if not _speaks():
        return
    click.echo(json.dumps(document, indent=2, allow_nan=False, default=str) if as_json else text)
    if as_json or not sys.stdout.isatty():
        for warning in warnings:
            complain(f"Warning: {warning}")


def show_result(result: Result, as_json: bool, units: str | None = None) -> None:
    _show(
        result.summary,
        f"{result.report(units)}\nFile: {printable(str(result.file))}",
        as_json,
        result.warnings,
    )


def show_overview(overview: Mapping[str, Any], as_json: bool) -> None:
    sectors, classes = overview["sectors"], overview["candidates"]
    verdict = (
        "sign-free at every point probed"
        if overview["sign_free"]
        else "the sign may decay"
        if overview["images"] > overview["sectors_per_class"] or len(overview["groups"]) > 1
        else "some rates are negative; the sign will decay"
    )
    rows = [
        ("Mirrors", f"{overview['mirrors']} ({overview['walls']} walls)"),
        ("Domain", overview["domain"]),
        ("Classes", f"{overview['classes']}, of which {overview['open_classes']} fit the state"),
        *(("  to sample" if len(classes) == 1 else "  candidate", name) for name in classes[:16]),
        (
            "Sectors",
            f"{overview['sectors_per_class']} to a class: "
            f"{' '.join(sectors[:32])}{' ...' * (len(sectors) > 32)}",
        ),
        *(
            ("Images" * (place == 0) or "  or", _group(group))
            for place, group in enumerate(overview["groups"])
        ),
        ("Sign", verdict),
        ("Scheme", overview["scheme"]),
        ("Trial function", {"auto": "built by the run"}.get(overview["trial"], overview["trial"])),
        (
            "Time step",
            f"{overview['time_step']:g}, with {overview['steps_per_leg']} steps to a leg"
            + " (a first guess: the run measures its own)" * overview["time_step_is_a_guess"],
        ),
        ("Scaled terms", str(overview["scaled_terms"] or "none")),
        ("Memory", f"{overview['memory_bytes'] / 1e6:,.1f} MB for {overview['walkers']:,} walkers"),
        *(("Note", note) for note in overview["notes"]),
        *(("WARNING", warning) for warning in overview["warnings"]),
    ]
    _show(overview, layout(overview["title"], rows), as_json, overview["warnings"])


def _group(group: Mapping[str, Any]) -> str:
    microseconds = float(f"{group['seconds_per_step'] * 1e6:.1g}")
    return (
        f"{group['images']:,} with mirrors {group['mirrors']}: about {microseconds:,g} "
        f"microseconds for each walker's step, and {group['memory_bytes'] / 1e6:,.1f} MB"
    )


def _points_table(outcome: Mapping[str, Any], heading: str) -> str:
    rows = (
        (
            str(point["value"]),
            energy_text(point["energy"], point["error"], outcome["units"]),
            point["status"]
            + (" WITH WARNINGS" if point["warnings"] and point["status"] == "finished" else ""),
            str("" if point["seed"] is None else point["seed"]),
        )
        for point in outcome["points"]
    )
    return table((heading, "energy", "status", "seed"), rows)


def show_scan(outcome: Mapping[str, Any], as_json: bool) -> None:
    warnings = [f"At {point['value']}: {text}" for point in outcome["points"] for text in point["warnings"]]
    rows = [("Table", outcome["csv"]), ("Plot", outcome["plot"]), *(("WARNING", text) for text in warnings)]
    _show(
        {**outcome, "warnings": warnings},
        f"{_points_table(outcome, outcome['key'])}\n\n{layout('', rows)}",
        as_json,
        warnings,
    )


def show_convergence(outcome: Mapping[str, Any], as_json: bool) -> None:
    fit, order = outcome["fit"], outcome["observed_order"]
    quality = f"chi^2 = {fit['chi_squared']:.3g} for {fit['degrees_of_freedom']} degrees of freedom"
    rows = [
        ("Energy", f"{energy_text(outcome['energy'], outcome['error'], outcome['units'])} at zero time step"),
        (
            "Fit",
            "E + "
            + " + ".join(
                f"{c:.3g} dt^{n:g}" for c, n in zip(fit["coefficients"], fit["orders"], strict=True)
            ),
        ),
        ("Quality", quality + (f", p = {fit['p_value']:.2g}" if fit["degrees_of_freedom"] else "")),
        (
            "Observed order",
            with_error(order["mean"], order["error"]) if order else "not resolved by these errors",
        ),
        ("Plot", outcome["plot"]),
        *(("WARNING", warning) for warning in outcome["warnings"]),
    ]
    _show(
        outcome, f"{_points_table(outcome, 'time step')}\n\n{layout('', rows)}", as_json, outcome["warnings"]
    )

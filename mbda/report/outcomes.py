"""A check, a scan and a ladder as plain text."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

from mbda.report.numbers import with_error
from mbda.report.properties import joined_text, shown_properties
from mbda.report.text import Rows, energy_text, layout, table


def overview_text(overview: Mapping[str, Any]) -> str:
    if "conserved" in overview:
        return layout(overview["title"], [*_spectrum_rows(overview), *_remarks(overview)])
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
        ("Pair actions", str(overview["scaled_terms"] or "none")),
        ("Memory", f"{overview['memory_bytes'] / 1e6:,.1f} MB for {overview['walkers']:,} walkers"),
    ]
    return layout(overview["title"], [*rows, *_remarks(overview)])


def _spectrum_rows(overview: Mapping[str, Any]) -> Rows:
    species = overview["candidates"]
    return [
        ("Levels", f"the lowest {overview['levels']}"),
        ("Conserved", ", ".join(overview["conserved"]) or "nothing but the energy"),
        *(("  to sample" if len(species) == 1 else "  candidate", name) for name in species[:16]),
        *[("  and", "further ones, for as long as they may be lower")]
        * (overview["has_more_candidates"] or len(species) > 16),
        *_matrix_rows(overview),
        ("Trial functions", "built by the run"),
        (
            "Time step",
            f"{overview['time_step']:g}"
            + " (a first guess: the run measures its own)" * overview["time_step_is_a_guess"],
        ),
        ("Pair actions", str(overview["scaled_terms"] or "none")),
    ]


def _matrix_rows(overview: Mapping[str, Any]) -> Rows:
    if "seconds_per_round" not in overview:
        return []
    seconds = float(f"{overview['seconds_per_round']:.1g}")
    return [
        ("Images", f"{_group(overview['groups'][0])} for each thread"),
        ("Time", f"about {seconds:,g} s of one core for a round of projections. A run takes two or more."),
    ]


def _remarks(overview: Mapping[str, Any]) -> Rows:
    return [
        *(("Note", note) for note in overview["notes"]),
        *(("WARNING", text) for text in overview["warnings"]),
    ]


def _group(group: Mapping[str, Any]) -> str:
    microseconds = float(f"{group['seconds_per_step'] * 1e6:.1g}")
    return (
        f"{group['images']:,} with mirrors {group['mirrors']}: about {microseconds:,g} "
        f"microseconds for each walker's step, and {group['memory_bytes'] / 1e6:,.1f} MB"
    )


def _points_table(outcome: Mapping[str, Any], heading: str, units: str) -> str:
    rows = []
    for point in outcome["points"]:
        status = point["status"] + " WITH WARNINGS" * bool(
            point["warnings"] and point["status"] == "finished"
        )
        first = {
            heading: str(point["value"]),
            "status": status,
            "seed": "" if point["seed"] is None else str(point["seed"]),
        }
        for n, level in enumerate([point, *(point.get("levels") or ())[1:]]):
            row = {"energy": energy_text(level["energy"], level["error"], units)} | (first if n == 0 else {})
            shown = groupby(shown_properties(level, point, units), lambda own: own.label)
            row |= {
                f"{label} ": joined_text(list(own)) for label, own in shown
            }  # a space parts it from the rest
            rows.append(row | ({"state": level["state"]} if "species" in point and point["levels"] else {}))
    further = dict.fromkeys(column for row in rows for column in row if column.endswith(" "))
    columns = [
        heading,
        "energy",
        *further,
        "status",
        "seed",
        *["state"] * any("state" in row for row in rows),
    ]
    return table(columns, ([row.get(column, "") for column in columns] for row in rows))


def _files_and_warnings(outcome: Mapping[str, Any], *keys: str) -> Rows:
    files = [({"csv": "Table", "plot": "Plot"}[key], outcome[key]) for key in keys if outcome[key]]
    return files + [("WARNING", text) for text in outcome["warnings"]]


def scan_text(outcome: Mapping[str, Any], units: str) -> str:
    rows = _files_and_warnings(outcome, "csv", "plot")
    return _points_table(outcome, outcome["key"], units) + (f"\n\n{layout('', rows)}" if rows else "")


def convergence_text(outcome: Mapping[str, Any], units: str) -> str:
    fit, order = outcome["fit"], outcome["observed_order"]
    quality = f"chi^2 = {fit['chi_squared']:.3g} for {fit['degrees_of_freedom']} degrees of freedom"
    rows = [
        ("Energy", f"{energy_text(outcome['energy'], outcome['error'], units)} at zero time step"),
        *(
            (f"  level {n}", f"{energy_text(own['energy'], own['error'], units)}   {own['state']}")
            for n, own in enumerate(outcome["levels"][1:], 2)
        ),
        *(
            (
                own.column + f" of {n}" * (len(outcome["levels"]) > 1),
                f"{joined_text([own])} at zero time step",
            )
            for n, level in enumerate(outcome["levels"], 1)
            for own in shown_properties(level, outcome["points"][0], units)
        ),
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
        *_files_and_warnings(outcome, "plot"),
    ]
    return f"{_points_table(outcome, 'time step', units)}\n\n{layout('', rows)}"

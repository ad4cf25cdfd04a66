"""Summaries as plain text. Nothing here is markup, so a title can be anything."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from mbda.config.units import named
from mbda.report.numbers import scaled, with_error
from mbda.report.properties import joined_text, shown_properties
from mbda.storage import NODELESS
from mbda.storage.levels import NOT_ABOUT_THE_ENERGY

Rows = list[tuple[str, str]]
MOST_SECTORS_LISTED, MOST_CHALLENGERS_LISTED = 8, 4
CANCELLING = 1.5  # the sum of the sizes of shares that add up to 1
DOUBTED = "   NOT TO BE TRUSTED: see the warnings"


def energy_text(value: float | None, error: float | None, units: str) -> str:
    """Write an energy and its error, both given in hartree, in `units`."""
    unit = named(units)
    text = with_error(scaled(value, unit.size), scaled(error, unit.size))
    return text if value is None else unit.after(text)


def layout(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """Set (label, text) rows under a title, with the texts wrapped in one column."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows) + 4
    lines = [title] if title else []
    for label, text in rows:
        first = f"  {label}".ljust(width)
        lines += textwrap.wrap(
            text,
            max(100, width + 40),
            initial_indent=first,
            subsequent_indent=" " * width,
            break_on_hyphens=False,
            break_long_words=False,
        )
    return "\n".join(printable(line) for line in lines)


def printable(text: str) -> str:
    """Blank the control characters that a terminal would obey, since a stored file may come from anyone."""
    return "".join(character if character.isprintable() else " " for character in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Set rows of text in aligned columns."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(printable("  ".join(map(str.ljust, line, widths)).rstrip()) for line in lines)


def summary_rows(summary: Mapping[str, Any], units: str) -> Rows:
    """Return the (label, text) rows that report a run or a propagator."""
    if summary["kind"] == "propagator":
        rows = _propagator_rows(summary)
    else:
        rows = (_level_rows if "species" in summary else _run_rows)(summary, units)
    automatic = "pair" if summary.get("scaled_terms") else "calibrated Trotter"
    action = automatic if summary["action"] == "auto" else summary["action"]
    rate = summary["walker_steps"] / max(summary["sampling_seconds"], 1e-9)
    return [
        *rows,
        ("Method", f"{summary['scheme']} walkers, mirrors {summary['mirrors']}, {action} action"),
        (
            "Walkers",
            f"{summary['walkers']:,} at time step {summary['time_step']:.6g}, seed {summary['seed']}",
        ),
        (
            "Work",
            f"{summary['walker_steps']:.3g} walker-steps in {summary['sampling_seconds']:.1f} s "
            f"({rate / 1e6:.3g} million/s)",
        ),
        (
            "Status",
            summary["status"] + (f" ({summary['stop_reason']})" if summary.get("stop_reason") else ""),
        ),
        *(("Note", note) for note in summary["notes"]),
        *(("WARNING", warning) for warning in summary["warnings"]),
    ]


def _propagator_rows(summary: Mapping[str, Any]) -> Rows:
    integrals = summary["integrals"].items()
    return [
        ("Propagator", f"from {summary['start']} over imaginary time {summary['time']:g}"),
        ("Domain", summary["domain"]),
        *((f"Integral of {name}", with_error(entry["mean"], entry["error"])) for name, entry in integrals),
    ]


def _run_rows(summary: Mapping[str, Any], units: str) -> Rows:
    energy = energy_text(summary["energy"], summary["error"], units)
    rows = [("Energy", energy + DOUBTED * bool(set(summary["warning_kinds"]) - NOT_ABOUT_THE_ENERGY))]
    for name, entry in summary["estimators"].items():
        doubt = (
            "   (rough: a drift leaves the tails of psi undersampled)" if entry.get("heavy_tailed") else ""
        )
        rows.append((f"  {name}", energy_text(entry["mean"], entry["error"], units) + doubt))
    if variational := summary.get("variational_energy"):
        energy = energy_text(variational["mean"], variational["error"], units)
        rows.append(("  variational", f"{energy}   (of the automatic trial function: an upper bound)"))
    rows += _property_rows(summary, summary, units)
    rows.append(("State", summary["state"]))
    if challengers := summary.get("challengers"):
        rows.append(("Tested against", _challengers(challengers, units)))
    is_whole = list(summary["sectors"]) == ["all"] and summary["state"] != NODELESS
    if (is_whole or not has_plain_shares(summary)) and summary["estimators"]:
        rows += [("Images", f"{summary['images']:,}"), ("Sign", _sign(summary))]
    elif summary["mirrors"] != "none" and summary["estimators"]:
        rows += [("Sectors", _shares(summary["sectors"])), ("Sign", _sign(summary))]
    bias = summary.get("population_bias", {})
    if summary["estimators"] and bias.get("correction") is not None:
        left = energy_text(bias["remaining"], bias["remaining_error"], units)
        rows.append(
            (
                "Population bias",
                f"corrected by {named(units).show(bias['correction'], '.1e')}"
                + f"; {left} remains" * (not summary.get("restarts")),
            )
        )
    if summary.get("time_step_error") is not None:
        rows.append(("Time-step error", f"up to {named(units).show(summary['time_step_error'], '.1e')}"))
    if restarts := summary.get("restarts"):
        pooled = "{count} from the trial function, of up to {length:.3g} less the first {left_out:.3g}"
        bias = named(units).show(restarts["bias"] or 0, ".1e")
        rows.append(("Projections", f"{pooled.format_map(restarts)}; too high by up to {bias}"))
    if summary["trial_parameters"]:
        rows.append(
            ("Trial", ", ".join(f"{name}={value:.6g}" for name, value in summary["trial_parameters"].items()))
        )
    times = "{duration:.4g} sampled after {equilibration:.4g}; relaxes in about {relaxation_time:.2g}"
    return [*rows, ("Imaginary time", times.format_map(summary))]


def _level_rows(summary: Mapping[str, Any], units: str) -> Rows:
    levels, unit = summary["levels"], named(units)
    rows = [
        (
            "Energy",
            energy_text(summary["energy"], summary["error"], units)
            + DOUBTED * bool(levels and levels[0]["warning_kinds"]),
        )
    ]
    if len(levels) == 1:
        rows.append(("State", levels[0]["state"]))
    elif levels:
        cells = (
            (
                energy_text(own["energy"], own["error"], units),
                energy_text(own["gap"], own["gap_error"], units) if own["gap"] else "0",
                own["state"] + f"  WARNING: {', '.join(own['warning_kinds'])}" * bool(own["warning_kinds"]),
            )
            for own in levels
        )
        lines = table(("energy", "above the first", "state"), cells).splitlines()
        rows += zip(["Levels", *(f"  {n}" for n in range(1, len(lines)))], lines, strict=True)
    for n, level in enumerate(levels, 1):
        rows += [
            (label + f" of {n}" * (len(levels) > 1), text)
            for label, text in _property_rows(level, summary, units)
        ]
    if summary["challengers"]:
        rows.append(("Tested against", _challengers(summary["challengers"], units)))
    if levels:
        bias, step = (
            max(math.inf if own[key] is None else own[key] for own in levels)
            for key in ("bias", "time_step_error")
        )
        rows += [
            ("Projection bias", f"up to {unit.show(bias, '.1e')}"),
            ("Time-step error", f"up to {unit.show(step, '.1e')}"),
        ]
    return rows


def _property_rows(level: Mapping[str, Any], summary: Mapping[str, Any], units: str) -> Rows:
    """Return a row for each property, in which the components of a force stand together."""
    shown = groupby(shown_properties(level, summary, units), lambda own: own.label)
    each = ((label, list(own)) for label, own in shown)
    return [(label, joined_text(own) + DOUBTED * own[0].is_doubted) for label, own in each]


def _challengers(challengers: Sequence[Mapping[str, Any]], units: str) -> str:
    lowest = sorted(challengers, key=lambda own: (own["energy"] is None, own["energy"]))[
        :MOST_CHALLENGERS_LISTED
    ]
    more = f"; and {len(challengers) - len(lowest)} more" if len(challengers) > len(lowest) else ""
    return (
        "; ".join(f"{own['name']}: {energy_text(own['energy'], own['error'], units)}" for own in lowest)
        + more
    )


def explanation(summary: Mapping[str, Any]) -> str:
    """Set out what planning chose, and why."""
    rows = [
        (own["what"].capitalize(), f"{own['choice']}: {own['why']} ({own['seconds']:.1f} s)")
        for own in summary.get("decisions", ())
    ]
    return layout("Decisions", rows or [("None", "were recorded, since an earlier release planned this run")])


def has_plain_shares(summary: Mapping[str, Any]) -> bool:
    """Return whether the sectors' shares say anything, which they do not where their amplitudes cancel."""
    return sum(abs(share or 0) for share in summary["sectors"].values()) < CANCELLING


def _shares(sectors: Mapping[str, float | None]) -> str:
    shares = {name: share for name, share in sectors.items() if share or (share == 0 and len(sectors) <= 4)}
    largest = sorted(shares, key=lambda name: -abs(shares[name]))[:MOST_SECTORS_LISTED]
    more = f"  and {len(shares) - len(largest)} more" if len(shares) > len(largest) else ""
    return "  ".join(f"{name} {shares[name]:.1%}" for name in largest) + more


def _sign(summary: Mapping[str, Any]) -> str:
    if summary["sign_free"]:
        return "sign-free: no negative rates"
    decay = f", decay rate {rate:.1e}" if (rate := summary["sign_decay_rate"]) is not None else ""
    negative = f"; {count:.3g} negative rates" if (count := summary["negative_rates"]) else ""
    return f"mean {summary['mean_sign']:.3f}{decay}{negative}"

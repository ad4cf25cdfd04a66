"""What the commands print: results on stdout, warnings on stderr, and under MPI from the root alone."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TextIO

import click

from mbda.report.text import explanation, printable

if TYPE_CHECKING:
    from mbda.outcomes import Outcome
    from mbda.result import Result

_results: list[TextIO] = []  # where they go, if not to sys.stdout


def reserve_stdout() -> None:
    """Send to stderr whatever else is printed from now on, even by compiled code as the process ends."""
    sys.stdout.flush()
    _results.append(os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace"))
    os.dup2(2, 1)


def _speaks() -> bool:
    from mbda.parallel.ranks import is_root

    return is_root()


def complain(message: str) -> None:
    """Print a message on stderr, from the root alone."""
    if _speaks():
        click.echo("\n".join(map(printable, message.split("\n"))), err=True)


def _show(document: Mapping[str, Any], text: str, as_json: bool, warnings: Iterable[str]) -> None:
    """Print JSON or text, and the warnings on stderr unless a terminal already shows them in the text."""
    if not _speaks():
        return
    stream = _results[0] if _results else sys.stdout
    click.echo(json.dumps(document, indent=2, allow_nan=False, default=str) if as_json else text, stream)
    if as_json or not stream.isatty():
        for warning in warnings:
            complain(f"Warning: {warning}")


def show_result(result: Result, as_json: bool, units: str | None = None, explain: bool = False) -> None:
    decisions = f"{explanation(result.summary)}\n" if explain else ""
    _show(
        result.summary,
        f"{result.report(units)}\n{decisions}File: {printable(str(result.file))}",
        as_json,
        result.warnings,
    )


def show_outcome(outcome: Outcome, as_json: bool) -> None:
    _show(outcome.summary, outcome.report(), as_json, outcome.warnings)

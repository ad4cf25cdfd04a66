"""What the commands print: results on stdout, warnings on stderr, and under MPI from the root alone."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from mbda.report.text import explanation, printable

if TYPE_CHECKING:
    from mbda.outcomes import Outcome
    from mbda.result import Result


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
    click.echo(json.dumps(document, indent=2, allow_nan=False, default=str) if as_json else text)
    if as_json or not sys.stdout.isatty():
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

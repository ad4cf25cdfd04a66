"""The ways in which a job can go wrong. Each message is written for the user."""

import signal
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class MbdaError(Exception):
    """The base class of every error that mbda raises on purpose."""


class InputError(MbdaError, ValueError):
    """The config, a formula or a file name cannot be used. Nothing has been overwritten."""


class RunError(MbdaError, RuntimeError):
    """The run started but cannot go on. Its output file keeps the last good state."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SurfaceError(RunError):
    """A batched surface raised, or returned what is no energy. No pilot may pass over that."""


class Interrupted(KeyboardInterrupt):
    """A signal or the time limit stopped the job. `result` is what it had saved, if sampling had begun."""

    def __init__(self, signal: int, result: Any = None) -> None:
        super().__init__(signal)
        self.signal, self.result = signal, result


def require_posix() -> None:
    if not hasattr(signal, "SIGALRM"):
        raise InputError("mbda needs Linux or macOS. On Windows, install and run it under WSL.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the sentence that follows "unknown name": the nearest known name, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower()[:100], by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    names = list(by_lower_case.values())
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."

"""How a job is watched and stopped from outside."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mbda.activity import working_seconds
from mbda.errors import Interrupted


class Progress(NamedTuple):
    """A report on how far a job has come."""

    stage: str
    fraction: float | None = None
    time: float | None = None  # imaginary
    energy: float | None = None
    error: float | None = None


Observer = Callable[[Progress], None]

TIME_LIMIT = signal.SIGALRM  # which the end of a job's time counts as

_waiting = threading.local()
_deadline = [math.inf]
_displaced: list[dict[signal.Signals, Any]] = []  # the handlers that jobs have taken the place of


def limit_job(deadline: float) -> None:
    """Set the `time.monotonic` by which whatever this process runs must be saved."""
    _deadline[0] = deadline


@dataclass
class Stop:
    """The signal that has asked this process to stop, or 0."""

    signal: int = 0
    reserve: float = 1.0  # the seconds that it would take to stop
    _impatient: bool = False

    def __call__(self) -> int:
        if not self.signal and time.monotonic() + self.reserve > _deadline[0]:
            self.signal = TIME_LIMIT
        return self.signal

    def receive(self, number: int, frame: object) -> None:
        """Note a signal. Within `at_once`, raise `Interrupted` straight away."""
        self.signal = number
        if self._impatient and not getattr(_waiting, "patiently", False):
            raise Interrupted(number)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal interrupt at once, even the compiler, while there is nothing to save."""
        self._impatient = threading.current_thread() is threading.main_thread()
        try:
            yield
        finally:
            self._impatient = False


@contextmanager
def patiently() -> Iterator[None]:
    """Undo `Stop.at_once` for a while."""
    _waiting.patiently = True
    try:
        yield
    finally:
        _waiting.patiently = False


@dataclass
class Control:
    """The threads that a job may use, its signal to stop, and whoever watches its progress."""

    threads: int
    stop: Stop
    observer: Observer | None = None
    began: float = field(default_factory=working_seconds)
    set_up_seconds: float = math.inf

    def is_late(self) -> bool:
        """Return whether the set-up should make do with what it has."""
        return working_seconds() > self.began + self.set_up_seconds / 2

    def is_overdue(self) -> bool:
        """Return whether it should drop even what is under way."""
        return working_seconds() > self.began + self.set_up_seconds

    def tell(self, progress: Progress) -> None:
        if self.observer:
            self.observer(progress)

    def raise_if_stopped(self) -> None:
        """Raise `Interrupted` if asked to stop, in a stage before sampling that has nothing to save."""
        if self.stop():
            raise Interrupted(self.stop())


@contextmanager
def catching_signals() -> Iterator[Stop]:
    """Turn SIGINT, SIGTERM and SIGUSR1 into a request that the job honours at its next safe point."""
    stop = Stop()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
    before = {number: signal.signal(number, stop.receive) or signal.SIG_DFL for number in numbers}
    _displaced.append(before)
    try:
        yield stop
    finally:
        for number, handler in _displaced.pop().items():
            signal.signal(number, handler)


def _restore_handlers() -> None:
    """A worker that the user's surface forks has no job to stop, and its pool must be able to end it."""
    for number, handler in (_displaced[0] if _displaced else {}).items():
        signal.signal(number, handler)


os.register_at_fork(after_in_child=_restore_handlers)

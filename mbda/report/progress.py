"""Progress on stderr: a bar on a terminal, and sparse plain lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mbda.activity import COMPILING
from mbda.parallel.control import Observer, Progress
from mbda.report.text import energy_text

HEARTBEAT, LONGEST_SILENCE = 0.5, 3.5  # seconds
ATTENTION = 120.0  # seconds, after which nobody watches a log of sampling


def _details(progress: Progress, units: str) -> str:
    age = f"imaginary time {progress.time:.4g}" if progress.time else ""
    return (
        age
        if progress.energy is None
        else f"{age}, E = {energy_text(progress.energy, progress.error, units)}"
    )


class _Log:
    """An observer that logs each new stage, and a line every few seconds, or more seldom in a long run."""

    def __init__(self, units: str) -> None:
        self.units, self.started, self.next_line = units, time.monotonic(), LONGEST_SILENCE
        self.stages: set[str] = set()

    def __call__(self, progress: Progress) -> None:
        elapsed = time.monotonic() - self.started
        if progress.stage in self.stages and elapsed < self.next_line:
            return
        self.stages.add(progress.stage)
        is_routine = progress.time is not None and elapsed > ATTENTION
        self.next_line = elapsed + (min(elapsed / 4, 600.0) if is_routine else LONGEST_SILENCE)
        done = f" {progress.fraction:.0%}" if progress.fraction else ""
        line = f"[{elapsed:6.1f} s] {progress.stage}{done}  {_details(progress, self.units)}"
        with suppress(OSError):  # a log that is full or closed must not end the run
            print(line.rstrip(), file=sys.stderr, flush=True)


@contextmanager
def _repeated(observer: Observer) -> Iterator[Observer]:
    """Provide an observer that keeps telling another of the last report, or that code is compiling."""
    last, lock, finished = [Progress("preparing")], threading.Lock(), threading.Event()

    def tell(progress: Progress) -> None:
        with lock:
            last[0] = progress
            observer(progress)

    def repeat() -> None:
        while not finished.wait(HEARTBEAT):
            with lock:
                observer(Progress("compiling") if COMPILING.is_set() else last[0])

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield tell
    finally:
        finished.set()
        thread.join()


@contextmanager
def showing_progress(units: str) -> Iterator[Observer]:
    """Provide an observer that shows progress on stderr."""
    if not sys.stderr.isatty():
        with _repeated(_Log(units)) as observer:
            yield observer
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(20),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[details]}", markup=False),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as display:
        task = display.add_task("starting", total=None, details="")

        def show(progress: Progress) -> None:
            display.tasks[task].total = None if progress.fraction is None else 1
            display.update(
                task,
                description=progress.stage,
                completed=progress.fraction or 0,
                details=_details(progress, units),
            )

        with _repeated(show) as observer:
            yield observer

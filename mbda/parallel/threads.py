"""The threads that run the kernel."""

import time
import weakref
from collections.abc import Sequence
from threading import Event, Thread, current_thread
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.kernel.advance import compiled_kernel, new_scratch
from mbda.kernel.board import DISMISSED, ERRANDS, board_size
from mbda.kernel.layout import Job, Stretch
from mbda.kernel.program import aligned_zeros
from mbda.kernel.promotion import Promotions
from mbda.parallel.errands import Errand, Errands

NO_STRETCH = Stretch(np.zeros(0), np.zeros((0, 0)))


class Alarm:
    """Wakes the helpers for a job, and keeps them awake until it is over."""

    def __init__(self) -> None:
        self._ringing, self._needed = Event(), False

    def ring(self) -> None:
        self._needed = True
        if not self._ringing.is_set():
            self._ringing.set()

    def release(self) -> None:
        self._needed = False

    def snooze(self) -> None:
        self._ringing.clear()
        if self._needed:  # read last, so that a ring cannot be missed
            self._ringing.set()

    def wait(self) -> bool:
        return self._ringing.wait()


class Threads:
    """The calling thread and `size - 1` helpers, for jobs of the same shape and programs as `example`.

    Between legs the helpers wait inside the kernel, since waking a thread can take as long as a whole leg.
    """

    def __init__(self, size: int, example: Job) -> None:
        self._board, self._scratch = aligned_zeros((board_size(size),), np.int64), new_scratch(example.rules)
        self._kernel = compiled_kernel(self._board, 0, example, NO_STRETCH, self._scratch)
        self._alarm, self._errands, self._size = Alarm(), Errands(), size
        self._promotions = Promotions(example.rules)
        arguments = (self._kernel, self._board, self._alarm, self._errands, example)
        helpers = [Thread(target=_help, args=(*arguments, seat), daemon=True) for seat in range(1, size)]
        for helper in helpers:
            helper.start()
        weakref.finalize(self, _dismiss, helpers, self._board, self._alarm)

    def run(self, job: Job, stretch: Stretch = NO_STRETCH) -> int:
        self._alarm.ring()
        try:
            job, began = job._replace(rules=self._promotions.applied_to(job.rules)), time.monotonic()
            # Only now, or they would vie with this thread for the interpreter lock.
            self._board[ERRANDS] = min(self._errands.waiting, self._size - 1)
            legs = self._kernel(self._board, 0, job, stretch, self._scratch)
        finally:
            self._alarm.release()
        self._promotions.count(time.monotonic() - began)
        return legs

    def start_errands(self, errands: Sequence[Errand]) -> None:
        """Which go on beside the next jobs, if there is a helper."""
        self._errands.add(errands)
        if self._size == 1:
            self._errands.run_all()

    def finish_errands(self) -> list[Array]:
        return self._errands.finish()


def _help(kernel: Any, board: Array, alarm: Alarm, errands: Errands, example: Job, seat: int) -> None:
    scratch = new_scratch(example.rules)
    while not board[DISMISSED] and alarm.wait():
        kernel(board, seat, example, NO_STRETCH, scratch)
        if not errands.run_all():
            alarm.snooze()


def _dismiss(helpers: list[Thread], board: Array, alarm: Alarm) -> None:
    board[DISMISSED] = 1
    alarm.ring()
    if current_thread() not in helpers:
        for helper in helpers:
            helper.join()

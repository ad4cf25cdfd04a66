"""The threads that run the kernel."""

import weakref
from collections.abc import Sequence
from threading import Event, Thread, current_thread
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.codegen.program import aligned_zeros
from mbda.kernel.advance import compiled_kernel, new_scratch
from mbda.kernel.layout import Job, Stretch
from mbda.kernel.queue import DISMISSED, TASKS, queue_size
from mbda.parallel.tasks import Task, Tasks

NO_STRETCH = Stretch(np.zeros(0), np.zeros((0, 0)))


class Alarm:
    """A signal that wakes the helpers for a job, and keeps them awake until it is over."""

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
        self._queue, self._scratch = aligned_zeros((queue_size(size),), np.int64), new_scratch(example.rules)
        self._kernel = compiled_kernel(self._queue, 0, example, NO_STRETCH, self._scratch)
        self._alarm, self._tasks, self._size = Alarm(), Tasks(), size
        arguments = (self._kernel, self._queue, self._alarm, self._tasks, example)
        helpers = [Thread(target=_help, args=(*arguments, seat), daemon=True) for seat in range(1, size)]
        for helper in helpers:
            helper.start()
        weakref.finalize(self, _dismiss, helpers, self._queue, self._alarm)

    def run(self, job: Job, stretch: Stretch = NO_STRETCH) -> int:
        """Run `job` for each leg of the `stretch`, and return how many of those were sound."""
        self._alarm.ring()
        try:
            # Only now, or they would vie with this thread for the interpreter lock.
            self._queue[TASKS] = min(self._tasks.waiting, self._size - 1)
            return self._kernel(self._queue, 0, job, stretch, self._scratch)
        finally:
            self._alarm.release()

    def start_tasks(self, tasks: Sequence[Task]) -> None:
        """Start tasks that go on beside the next jobs. With no helper they run at once."""
        self._tasks.add(tasks)
        if self._size == 1:
            self._tasks.run_all()

    def finish_tasks(self) -> list[Array]:
        """Wait for the tasks that were started, and return their results in order."""
        return self._tasks.finish()


def _help(kernel: Any, queue: Array, alarm: Alarm, tasks: Tasks, example: Job, seat: int) -> None:
    scratch = new_scratch(example.rules)
    while not queue[DISMISSED] and alarm.wait():
        kernel(queue, seat, example, NO_STRETCH, scratch)
        if not tasks.run_all():
            alarm.snooze()


def _dismiss(helpers: list[Thread], queue: Array, alarm: Alarm) -> None:
    queue[DISMISSED] = 1
    alarm.ring()
    if current_thread() not in helpers:
        for helper in helpers:
            helper.join()

"""Work that goes on beside the walk, on a snapshot of the walkers."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

LARGEST_COPY = 2**26  # bytes of walkers


class Background:
    """A thread that runs one task at a time."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._task: Future[None] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._task and not self._task.done())

    def start(self, work: Callable[[], None]) -> None:
        assert not self._task
        self._task = self._thread.submit(work)

    def finish(self) -> None:
        """Wait for the last task, and raise its error unless that has been done already."""
        task, self._task = self._task, None
        if task:
            task.result()

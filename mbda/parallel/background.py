"""Work that goes on beside the walk, on a copy of the walkers."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")

LARGEST_COPY = 2**26  # bytes of walkers


class Background(Generic[T]):
    """One task at a time."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._task: Future[T] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._task and not self._task.done())

    def start(self, work: Callable[[], T]) -> None:
        assert not self._task
        self._task = self._thread.submit(work)

    def finish(self) -> T | None:
        """The result or the error of the last task, unless that has been taken already."""
        task, self._task = self._task, None
        return task.result() if task else None

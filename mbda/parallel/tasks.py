"""Array work that the kernel's helpers take up between chunks.

A thread of its own would take a core from one that holds a chunk, and so keep all the others waiting.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from mbda.arrays import Array

Task = Callable[[], Array]


class Tasks:
    """A work queue of tasks, whose results are collected in the order in which they were added."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Task, Future[Array]]] = deque()
        self._outcomes: list[Future[Array]] = []

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, tasks: Sequence[Task]) -> None:
        outcomes = [Future[Array]() for _ in tasks]
        self._outcomes += outcomes
        self._waiting.extend(zip(tasks, outcomes, strict=True))

    def run_all(self) -> bool:
        """Run the waiting tasks, and return whether there were any. Any thread may call this."""
        found = False
        while True:
            try:
                task, outcome = self._waiting.popleft()
            except IndexError:
                return found
            found = True
            try:
                outcome.set_result(task())
            except Exception as error:
                outcome.set_exception(error)

    def finish(self) -> list[Array]:
        """Return the results of all tasks added since the last call, in their order."""
        self.run_all()
        outcomes, self._outcomes = self._outcomes, []
        return [outcome.result() for outcome in outcomes]

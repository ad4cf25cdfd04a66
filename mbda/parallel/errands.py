"""Array work that the kernel's helpers take up between chunks.

A thread of its own would take a core from one that holds a chunk, and so keep all the others waiting.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from mbda.arrays import Array

Errand = Callable[[], Array]


class Errands:
    def __init__(self) -> None:
        self._waiting: deque[tuple[Errand, Future[Array]]] = deque()
        self._outcomes: list[Future[Array]] = []

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, errands: Sequence[Errand]) -> None:
        outcomes = [Future[Array]() for _ in errands]
        self._outcomes += outcomes
        self._waiting.extend(zip(errands, outcomes, strict=True))

    def run_next(self) -> bool:
        """False if none was waiting. Any thread may call this."""
        try:
            errand, outcome = self._waiting.popleft()
        except IndexError:
            return False
        try:
            outcome.set_result(errand())
        except Exception as error:
            outcome.set_exception(error)
        return True

    def finish(self) -> list[Array]:
        """The results of all that were added since the last call, in their order."""
        while self.run_next():
            pass
        outcomes, self._outcomes = self._outcomes, []
        return [outcome.result() for outcome in outcomes]

"""Calls to the user's code, passed back to the thread that started the job.

Other threads have small stacks, which Fortran's arrays overflow, and lack its settings, as PyTorch's no_grad.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Relay:
    """The calls that wait for the thread which made this."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()

    def answer(self, seconds: float) -> None:
        """Make the next call, if one comes within so long."""
        with suppress(Empty):
            if waiting := self.calls.get(timeout=seconds):
                call, outcome = waiting
                try:
                    outcome.set_result(call())
                except BaseException as error:  # which the thread that asked raises
                    outcome.set_exception(error)

    def wake(self, *_: object) -> None:
        self.calls.put(None)


_lock, _open = threading.Lock(), list[Relay]()


@contextmanager
def relaying() -> Iterator[Relay]:
    """Take the calls of all other threads. This one must `answer` them until their work is done."""
    relay = Relay()
    with _lock:
        _open.append(relay)
    try:
        yield relay
    finally:
        with _lock:
            _open.remove(relay)
        while not relay.calls.empty():
            relay.answer(0)


def relayed(call: Callable[[], T]) -> T:
    """Make a call on the thread that takes them, or else on this one."""
    outcome = Future[T]()
    with _lock:
        if is_other := bool(_open) and all(own.thread != threading.get_ident() for own in _open):
            _open[0].calls.put((call, outcome))
    return outcome.result() if is_other else call()


def with_relay(job: Callable[[], T]) -> T:
    """Run a job on another thread, while this one makes its calls."""
    with relaying() as relay, ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(job)
        outcome.add_done_callback(relay.wake)
        while not outcome.done():
            relay.answer(0.2)
        return outcome.result()

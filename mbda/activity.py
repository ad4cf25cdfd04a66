"""Whether machine code is being made, which a display of progress should name and a time limit leave out."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

COMPILING = threading.Event()  # set while machine code is being made or loaded
_compiling_seconds = 0.0


@contextmanager
def compiling() -> Iterator[None]:
    global _compiling_seconds
    began = time.monotonic()
    COMPILING.set()
    try:
        yield
    finally:
        COMPILING.clear()
        _compiling_seconds += time.monotonic() - began


def working_seconds() -> float:
    """Return the time on a clock that stands still for compiling."""
    return time.monotonic() - _compiling_seconds

"""Guards around the user's own code, which may be compiled and may take the process for its own."""

import atexit
import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_running = dict[int, str]()  # what each thread has called, if anything


@contextmanager
def calling(name: str) -> Iterator[None]:
    """Run code that may end the process, as Fortran's STOP does. That is then reported as a failure."""
    _watch_for_exit()
    _running[threading.get_ident()] = name
    try:
        yield
    finally:
        _running.pop(threading.get_ident(), None)


@cache
def _watch_for_exit() -> object:
    """Register a handler with C's exit, which passes Python's by. Return what must be kept alive."""
    library, process = ctypes.CDLL(None), os.getpid()

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def on_exit(_: int) -> None:
        if (name := _running.get(threading.get_ident())) and os.getpid() == process:
            message = (
                f"Error: {name} ended the program, by STOP or exit. Make it raise an exception instead, or "
                "return inf for a place that is forbidden. Any output file has the last checkpoint.\n"
            )
            library.fflush(None)
            os.write(2, message.encode(errors="replace"))
            os._exit(1)

    handle = ctypes.cast(on_exit, ctypes.c_void_p)
    library["__cxa_atexit"](on_exit, None, handle)
    atexit.register(library["__cxa_finalize"], handle)  # which removes it, while it can still be called
    return on_exit

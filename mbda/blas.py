"""Keeping BLAS to one thread, since the last bits of its sums depend on how many it has."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

# Apple's Accelerate sets these flags on sound input. Any real overflow shows in the result.
warnings.filterwarnings("ignore", ".* encountered in (matmul|dot)", RuntimeWarning, r"mbda\.")

_lock, _limit, _users = threading.Lock(), ExitStack(), [0]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS meanwhile. The limit is the whole process's, and the points of a scan share that."""
    with _lock:
        if not _users[0]:
            _limit.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _users[0] += 1
    try:
        yield
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _limit.close()


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Find the loaded libraries. The search is slow, and only an import can load another."""
    return ThreadpoolController()

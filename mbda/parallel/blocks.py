"""Array work on several threads, with the same bits as on one."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeAlias

from threadpoolctl import ThreadpoolController

from mbda.parallel.machine import usable_cores

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_lock, _limit, _users = threading.Lock(), ExitStack(), [0]


@contextmanager
def on_threads(threads: int) -> Iterator[Mapper]:
    """Yield a `map` that runs on up to so many threads."""
    threads = max(1, min(threads, usable_cores()))
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map if threads > 1 else map
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_blocks(threads: int) -> Iterator[Mapper]:
    """Yield a threaded `map`, with BLAS kept to one thread, since its sums depend on their number."""
    with _lock:  # the limit is the whole process's, and the points of a scan share that
        if not _users[0]:
            _limit.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _users[0] += 1
    try:
        with on_threads(threads) as each:
            yield each
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _limit.close()


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Find the loaded libraries. That is slow, so it is done again only after an import."""
    return ThreadpoolController()

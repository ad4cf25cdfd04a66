"""Array work on several threads, with the same bits as on one."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

from threadpoolctl import threadpool_limits

from mbda.parallel.machine import usable_cores

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_lock, _limit, _users = threading.Lock(), ExitStack(), [0]


@contextmanager
def in_blocks(threads: int) -> Iterator[Mapper]:
    """A `map` over `threads`. BLAS keeps to one thread meanwhile, as its sums depend on their number."""
    with _lock:  # the limit is the whole process's, and the points of a scan share that
        if not _users[0]:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users[0] += 1
    threads = min(threads, usable_cores())
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map if threads > 1 else map
    finally:
        pool.shutdown(cancel_futures=True)
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _limit.close()

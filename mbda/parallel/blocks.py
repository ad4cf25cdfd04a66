"""Array work on several threads, with the same bits as on one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeAlias

from mbda.blas import one_blas_thread
from mbda.parallel.machine import usable_cores

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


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
    with one_blas_thread(), on_threads(threads) as each:
        yield each

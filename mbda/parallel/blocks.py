"""Array work on several threads, with the same bits as on one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mbda.blas import one_blas_thread
from mbda.parallel.machine import usable_cores

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextmanager
def on_threads(threads: int, is_quiet: bool = False) -> Iterator[Mapper]:
    """Yield a `map` that runs on up to so many threads. New ones do not inherit an `np.errstate`."""
    threads = max(1, min(threads, usable_cores()))
    pool = ThreadPoolExecutor(threads, initializer=partial(np.seterr, all="ignore") if is_quiet else None)
    try:
        yield pool.map if threads > 1 else map
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_blocks(threads: int) -> Iterator[Mapper]:
    """Yield a threaded `map`, with BLAS kept to one thread, since its sums depend on their number."""
    with one_blas_thread(), on_threads(threads, is_quiet=True) as each:
        yield each

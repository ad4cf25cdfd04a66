"""The processes that share one population: one alone, or the ranks of an MPI job."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError, Interrupted, MbdaError
from mbda.parallel.machine import counts_in_environment

T = TypeVar("T")

_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_WAIT_FOR_OTHERS = 3.0  # seconds


class Ranks:
    """One process on its own. Every method is collective: all members must call it."""

    rank, size = 0, 1

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` once, and give everyone its result or its error."""
        return work()

    def everyone(self, value: T) -> list[T]:
        return [value]

    def total(self, values: Array) -> Array:
        return values

    def largest(self, values: list[int]) -> list[int]:
        return values

    def join(self, own: Array, counts: Array) -> Array:
        """Everyone's values end to end, where rank r has counts[r] of them."""
        return own

    def fetch(self, own: Array, owned: Array, wanted: Array) -> Array:
        """Chunks wanted[rank, 0] to wanted[rank, 1], given that rank r has owned[r] to owned[r + 1]."""
        return own[wanted[0, 0] : wanted[0, 1]]

    def stream_to_root(self, items: Iterable[T]) -> Iterator[T]:
        """Everyone's items in turn, on the root. The others must exhaust their iterator, which is empty."""
        yield from items

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an error on any member end them all."""
        yield


class MpiRanks(Ranks):
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world, self._alarm = mpi, mpi.COMM_WORLD.Dup(), mpi.COMM_WORLD.Dup()
        self.rank, self.size = self._world.rank, self._world.size
        self._window = np.empty(0)

    def on_root(self, work: Callable[[], T]) -> T:
        outcome: Any = None
        try:
            outcome = work() if self.rank == 0 else None
        except (MbdaError, Interrupted) as error:
            outcome = error
        arrived = self._world.Ibarrier()
        while not arrived.Test():  # a blocking wait would spin, and slow the root on a shared core
            time.sleep(0.002)
        outcome = self._world.bcast(outcome)
        if isinstance(outcome, MbdaError | Interrupted):
            raise outcome
        return outcome

    def everyone(self, value: T) -> list[T]:
        return self._world.allgather(value)

    def total(self, values: Array) -> Array:
        # Decisions rest on these sums, so all ranks must get the same bits, which Allreduce does not promise.
        result = np.empty_like(values)
        self._world.Reduce(np.ascontiguousarray(values), result)
        self._world.Bcast(result)
        return result

    def largest(self, values: list[int]) -> list[int]:
        result = np.array(values, dtype=np.int64)
        self._world.Allreduce(self._mpi.IN_PLACE, result, self._mpi.MAX)
        return result.tolist()

    def join(self, own: Array, counts: Array) -> Array:
        joined = np.empty(counts.sum())
        self._world.Allgatherv(np.ascontiguousarray(own), (joined, counts))
        return joined

    def fetch(self, own: Array, owned: Array, wanted: Array) -> Array:
        first, last = wanted[self.rank]
        size = (last - first) * int(np.prod(own.shape[1:]))
        if self._window.size < size:
            self._window = np.empty(size + size // 16)
        window = self._window[:size].reshape(last - first, *own.shape[1:])

        start = owned[self.rank]
        giving = wanted.clip(start, owned[self.rank + 1]) - start
        taking = owned.clip(first, last) - first
        requests = [
            self._world.Irecv(window[taking[rank] : taking[rank + 1]], rank)
            for rank in np.flatnonzero(np.diff(taking))
        ]
        requests += [
            self._world.Isend(own[slice(*giving[rank])], rank) for rank in np.flatnonzero(np.diff(giving))
        ]
        self._mpi.Request.Waitall(requests)
        return window

    def stream_to_root(self, items: Iterable[T]) -> Iterator[T]:
        if self.rank:
            for own in items:
                self._world.ssend(own, 0, tag=1)
            self._world.ssend(None, 0, tag=1)
            return
        yield from items
        for rank in range(1, self.size):
            while (item := self._world.recv(source=rank, tag=1)) is not None:
                yield item

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            everyone_failed, deadline = self._alarm.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS
            while time.monotonic() < deadline:
                if everyone_failed.Test():
                    raise
                time.sleep(0.01)
            message = str(error) if isinstance(error, MbdaError) else traceback.format_exc()
            print(f"Error on rank {self.rank}: {message}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # for the launcher to pass the message on
            self._world.Abort(2 if isinstance(error, InputError) else 1)


def launched_ranks() -> int:
    """How many copies of this program a launcher says it has started."""
    if os.environ.get("MBDA_NO_MPI"):
        return 1
    return next(iter(counts_in_environment(*_LAUNCHER_SIZES)), 1)


def require_one_process(job: str) -> Ranks:
    if (count := launched_ranks()) > 1:
        raise InputError(
            f"Started as {count} MPI ranks, but {job} runs in one process. Only `mbda run` uses MPI."
        )
    return Ranks()


def is_root() -> bool:
    """False only on the other ranks of an MPI job that is under way."""
    return not current_ranks.cache_info().currsize or current_ranks().rank == 0


@cache
def current_ranks() -> Ranks:
    if (count := launched_ranks()) == 1:
        return Ranks()
    advice = "For independent jobs under one launcher, set MBDA_NO_MPI=1."
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            f"Started as {count} MPI ranks, but mpi4py cannot be loaded, so each would run the whole job. "
            f'Install mbda with the extra "mpi". {advice}'
        ) from None
    if MPI.COMM_WORLD.size != count:
        raise InputError(
            f"Started as {count} ranks, but mpi4py sees {MPI.COMM_WORLD.size}. Use the launcher of the MPI "
            f"library that mpi4py loads. {advice}"
        )
    return MpiRanks(MPI)

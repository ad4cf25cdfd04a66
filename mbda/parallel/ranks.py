"""The processes that share one population: one alone, or the ranks of an MPI job."""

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
from mbda.parallel.launcher import launch, uses_mpi

T = TypeVar("T")

LONGEST_MESSAGE = 2**27  # numbers. MPI counts them in 32 bits.
_WAIT_FOR_OTHERS = 3.0  # seconds


class Ranks:
    """One process on its own. Every method is collective: all members must call it."""

    rank, size = 0, 1
    neighbours = 1  # the members that share this one's memory, with itself

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` once, and give everyone its result or its error."""
        return work()

    def everyone(self, value: T) -> list[T]:
        """Return every member's `value`, in the order of their ranks."""
        return [value]

    def total(self, values: Array) -> Array:
        """Return the sum of `values` over the members, with the same bits on each."""
        return values

    def largest(self, values: list[int]) -> list[int]:
        """Return the largest of each of `values` over the members."""
        return values

    def join(self, own: Array, counts: Array) -> Array:
        """Return everyone's values end to end, where rank r has counts[r] of them."""
        return own

    def fetch(self, own: Array, owned: Array, wanted: Array, window: Array) -> None:
        """Fill in the others' part of `window`, which holds chunks wanted[rank, 0] to wanted[rank, 1].

        Rank r has chunks owned[r] to owned[r + 1]. Arrays are (chunks, tiles, rows, lanes), and the number of
        lanes may differ between ranks.
        """

    def stream_to_root(self, items: Iterable[T]) -> Iterator[T]:
        """Yield everyone's items in turn on the root. The others must exhaust their empty iterator."""
        yield from items

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an error on any member end them all."""
        yield


class MpiRanks(Ranks):
    """The ranks of an MPI job."""

    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world, self._alarm = mpi, mpi.COMM_WORLD.Dup(), mpi.COMM_WORLD.Dup()
        self.rank, self.size = self._world.rank, self._world.size
        self.neighbours = self._world.Split_type(mpi.COMM_TYPE_SHARED).size
        self._lanes: list[int] = []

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

    def fetch(self, own: Array, owned: Array, wanted: Array, window: Array) -> None:
        self._lanes = self._lanes or self.everyone(own.shape[-1])
        (first, last), start = wanted[self.rank], owned[self.rank]
        giving, taking = wanted.clip(start, owned[self.rank + 1]) - start, owned.clip(first, last) - first
        given = {r: own[slice(*giving[r])] for r in np.flatnonzero(np.diff(giving)) if r != self.rank}
        taken = {
            r: window[taking[r] : taking[r + 1]] for r in np.flatnonzero(np.diff(taking)) if r != self.rank
        }
        self._mpi.Request.Waitall(
            [
                transfer(chunks.reshape(-1)[place : place + LONGEST_MESSAGE], rank)
                for transfer, parts in ((self._world.Irecv, taken), (self._world.Isend, given))
                for rank, chunks in parts.items()
                for place in range(0, chunks.size, LONGEST_MESSAGE)
            ]
        )
        for rank, chunks in taken.items():
            count, tiles, rows, lanes = chunks.shape
            if self._lanes[rank] != lanes:
                by_row = chunks.reshape(count, -1, rows, self._lanes[rank]).swapaxes(1, 2)
                chunks[:] = by_row.reshape(count, rows, tiles, lanes).swapaxes(1, 2)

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


def require_one_process(job: str) -> Ranks:
    """Return a single process, and refuse to run `job` if several were started."""
    if uses_mpi() and (started := launch()).is_surely_several:
        raise InputError(
            f"Started as {started.describe()}, but {job} runs in one process. Only `mbda run` uses MPI."
        )
    return Ranks()


def is_root() -> bool:
    """Return False only on the other ranks of an MPI job that is under way."""
    return not current_ranks.cache_info().currsize or current_ranks().rank == 0


@cache
def current_ranks() -> Ranks:
    """Return the ranks that the launcher started, or this process alone."""
    if (started := launch()).size == 1 or not uses_mpi():
        return Ranks()
    advice = "For independent jobs under one launcher, set MBDA_NO_MPI=1."
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if not started.is_surely_several:
            return Ranks()  # any other rank says why it cannot join
        raise InputError(
            f"Started as {started.describe()}, but mpi4py cannot be loaded, so each would run the whole job. "
            f'Install mbda with the extra "mpi". {advice}'
        ) from None
    size = MPI.COMM_WORLD.size
    if size != (started.size or size) or started.rank >= size:
        raise InputError(
            f"Started as {started.describe()}, but mpi4py sees {size}. Use the launcher of the MPI library "
            f"that mpi4py loads, or with srun the right --mpi. {advice}"
        )
    return MpiRanks(MPI) if size > 1 else Ranks()

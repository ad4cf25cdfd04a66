"""A work queue in shared memory, from which threads take chunks without the interpreter lock.

The leading thread posts a job and a number of chunks. Every thread takes chunks until none is left. A job
is read only by a thread that holds one of its chunks, and the leader waits for every chunk, so a job can
never change under a reader. Nothing waits for a helper that is asleep.

Each thread has a seat, with its own share of the chunks, whose parents are then still in its cache. Once
those are gone it takes from the others.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mbda.arrays import Array
from mbda.codegen.lanes import inlined

# Places in the queue, an array of int64. Counters have a cache line each.
UNCLAIMED, UNFINISHED, DISMISSED, TASKS, POSTED, JOB = 0, 8, 16, 24, 32, 40
SHARES, LINE = 512, 8
PATIENCE = 20_000  # turns of a waiting helper, some milliseconds in all, before it goes to sleep

_let_others_run = types.ExternalFunction("sched_yield", types.int32())


def queue_size(seats: int) -> int:
    """Return the length of the queue's array for so many threads."""
    return SHARES + LINE * seats


def _pointer(context: Any, builder: Any, call: Any, values: Any, place: Any) -> Any:
    return builder.gep(context.make_array(call.args[0])(context, builder, values[0]).data, [place])


def _atomic(operation: str) -> Any:
    @intrinsic
    def update(typing: Any, queue: Any, place: Any, value: Any) -> Any:
        """Change a counter indivisibly, and return what it was."""

        def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
            return builder.atomic_rmw(
                operation, _pointer(context, builder, call, values, values[1]), values[2], "seq_cst"
            )

        return types.int64(queue, types.intp, types.int64), lower

    return update


_add, _store = _atomic("add"), _atomic("xchg")


@intrinsic
def _load(typing: Any, queue: Any, place: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.load_atomic(_pointer(context, builder, call, values, values[1]), "seq_cst", 8)

    return types.int64(queue, types.intp), lower


def _job_pointer(context: Any, builder: Any, call: Any, values: Any) -> Any:
    assert context.get_abi_sizeof(values[1].type) <= 8 * (SHARES - JOB)
    return builder.bitcast(
        _pointer(context, builder, call, values, cgutils.intp_t(JOB)), values[1].type.as_pointer()
    )


@intrinsic
def _store_job(typing: Any, queue: Any, job: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.store(values[1], _job_pointer(context, builder, call, values))
        return context.get_dummy_value()

    return types.none(queue, job), lower


@intrinsic
def posted_job(typing: Any, queue: Any, like: Any) -> Any:
    """Return the job in the queue, which has the type of `like`."""
    return like(queue, like), lambda context, builder, *rest: builder.load(
        _job_pointer(context, builder, *rest)
    )


@inlined
def _seats(queue: Array) -> int:
    return (len(queue) - SHARES) // LINE


@inlined
def _before(queue: Array, seat: int) -> int:
    """Return the number of chunks in the shares of earlier seats."""
    return seat * queue[POSTED] // _seats(queue)


@inlined
def post(queue: Array, job: Any, chunks: int) -> None:
    """Put `job` in the queue, and share its chunks out among the seats."""
    _store_job(queue, job)
    queue[POSTED] = chunks
    for seat in range(_seats(queue)):
        queue[SHARES + LINE * seat] = _before(queue, seat + 1) - _before(queue, seat)
    _store(queue, UNFINISHED, chunks)
    _store(queue, UNCLAIMED, chunks)


@inlined
def _take(queue: Array, place: int) -> int:
    """Take one from a counter. Return what it was, which is not positive if there was none to take."""
    return _add(queue, place, -1) if _load(queue, place) > 0 else 0


@inlined
def _nearest(queue: Array, seat: int) -> int:
    """Take a chunk from the nearest share. The thread has won the right to one, so some share has it."""
    place = _take(queue, SHARES + LINE * seat)
    while place <= 0:
        seat = (seat + 1) % _seats(queue)
        place = _take(queue, SHARES + LINE * seat)
    return _before(queue, seat) + place


@inlined
def claim(queue: Array, seat: int) -> int:
    """Return a chunk's number, from 1; or 0 once the job is done, or a helper has reason to leave.

    Seat 0 leads.
    """
    turns = 0
    while turns < PATIENCE if seat else _load(queue, UNFINISHED) > 0:
        if seat and _take(queue, TASKS) > 0:
            return 0
        if _take(queue, UNCLAIMED) > 0:
            return _nearest(queue, seat)
        turns += 1 + PATIENCE * _load(queue, DISMISSED)
        _let_others_run()
    return 0


@inlined
def finish(queue: Array) -> None:
    """Count one claimed chunk as done."""
    _add(queue, UNFINISHED, -1)


@inlined
def take_turn(turn: Array) -> None:
    """Wait for the sole right to something, unless `turn` is empty. A lock would be slow to wake from."""
    while len(turn) and (_load(turn, 0) or _store(turn, 0, 1)):
        _let_others_run()


@inlined
def end_turn(turn: Array) -> None:
    """Give up the right that `take_turn` won."""
    if len(turn):
        _store(turn, 0, 0)

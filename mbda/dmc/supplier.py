"""The Python end of a batched surface: the kernel calls it with every batch of geometries."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.lanes import TILE
from mbda.dmc.walk import Walk
from mbda.formula.operations import WALL
from mbda.kernel.layout import CHUNK
from mbda.kernel.rules import Calls
from mbda.model.surface import Hole, Surface, deeper
from mbda.parallel.control import patiently

LARGEST_BATCH, SMALLEST_BATCH = 16_384, 2048  # geometries
OVERLAPPING = 8  # batches that keep the function busy
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


class Supplier:
    """The callback through which the kernel gets a surface's values.

    With two batches or more, one thread steps its walkers while another is inside the function.
    """

    def __init__(self, surface: Surface, walk: Walk, chunks: int, chunk_size: int, threads: int) -> None:
        frame, images = walk.frame, walk.group.count
        self.surface, self._images = surface, images
        self.hole: Hole | None = None  # the deepest that walkers have reached
        self.failure: BaseException | None = None
        self.abandoned = False
        self._abandon: Callable[[], object] = bool
        self._holes: list[Hole | None] = []

        # Threads that could only wait for their turn would waste a core each.
        shared, own = surface.batched.thread_safe, images * max(walk.problem.surface_cost, 1) / walk.cost
        self.threads = threads if shared else min(threads, math.ceil(0.95 / own))
        geometries = chunks * chunk_size * images
        wanted = min(geometries // SMALLEST_BATCH, OVERLAPPING) if own < 0.95 else 1
        batches = max(wanted, math.ceil(geometries / LARGEST_BATCH), 1)
        if shared:
            batches = threads * math.ceil(batches / threads)
        self._callback = _CALLBACK(self._answer)
        self.calls = Calls(
            ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
            InterpretedGraph(frame.positions(), frame.names).bind({}),
            max(1, math.ceil(chunks / batches)),
            np.zeros(int(not shared), np.int64),
        )
        self._views: dict[int, tuple[Array, Array, Array]] = {}

    @contextmanager
    def answering(self, abandon: Callable[[], object]) -> Iterator[None]:
        """Answer the kernel for one leg. No exception can pass through it, so a signal must wait."""
        self._abandon, self.failure, self.abandoned = abandon, None, False
        with patiently():
            yield
        self.hole = deeper(self.hole, *self._holes)
        self.surface.hole = deeper(self.surface.hole, self.hole)
        self._holes.clear()

    def _answer(self, geometries_at: int, request_at: int, values_at: int, _: int) -> None:
        if geometries_at not in self._views:
            most = self.calls.chunks * CHUNK * self._images
            self._views[geometries_at] = (
                _array_at(geometries_at, (most, *self.surface.shape)),
                _array_at(request_at, (1,)),
                _array_at(values_at, (most,)),
            )
        geometries, request, values = self._views[geometries_at]
        count = int(request[0]) * self._images * TILE
        self.abandoned |= bool(self._abandon())
        try:
            if not (self.failure or self.abandoned):
                np.minimum(self.surface.values(geometries[:count]), WALL, out=values[:count])
                self._holes.append(self.surface.deepest_hole(geometries, values[:count]))
                return
        except BaseException as error:
            self.failure = self.failure or error
        values[:count] = np.nan


def _array_at(address: int, shape: tuple[int, ...]) -> Array:
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_double)), shape)

"""A field's loops, with each shape compiled once."""

import numpy as np

from mbda.arrays import Array
from mbda.codegen.program import CompiledGraph
from mbda.kernel.rules import NO_LOOPS, Loops
from mbda.model.field import Field
from mbda.model.frame import previous
from mbda.model.loop import COMPONENTS


def compiled_loops(field: Field) -> Loops:
    """Compile the shapes of a field's loops, and lay out their terms for the kernel."""
    if not field.loops:
        return NO_LOOPS
    graphs = [CompiledGraph([loop.shape], [*COMPONENTS, *map(previous, COMPONENTS)]) for loop in field.loops]
    pairs = list(zip(graphs, field.loops, strict=True))
    return Loops(
        np.concatenate([np.full(len(loop), graph.function.address, np.int64) for graph, loop in pairs]),
        _stacked([graph.bind_each({**field.values, **loop.constants}, len(loop)) for graph, loop in pairs]),
        *(
            _stacked([getattr(loop, name) for loop in field.loops])
            for name in ("places", "factors", "offsets")
        ),
    )


def _stacked(arrays: list[Array]) -> Array:
    """Join arrays end to end, with zeros to fill out the other axes."""
    shape = np.max([array.shape for array in arrays], axis=0)
    padding = [[(0, 0), *((0, more) for more in (shape - array.shape)[1:])] for array in arrays]
    return np.ascontiguousarray(np.concatenate(list(map(np.pad, arrays, padding))))

"""The wells to which a state tunnels from the one that it starts in.

They are sought along the normal modes, and no further than the state reaches, where a fit may be unsound.
"""

from collections.abc import Iterator

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field
from mbda.model.region import Region
from mbda.survey.minima import explore

REACH = 8.0  # the action at which a search ends
MOST_STRIDES, MOST_WELLS, MOST_COORDINATES = 30, 4, 30
DEEPEST = 3.0  # barriers, by which a well may lie below its neighbour
ALIKE = 100.0  # the largest ratio of their curvatures


def connected_wells(potential: Field, region: Region, well: Array, is_free: bool) -> Array:
    """Return a (K, 1) well, and then any others. If the system `is_free`, an equal one is the same turned."""
    wells, roots = [well], np.sqrt(potential.frame.masses)[:, None]
    width = region.unit * roots.min()
    with np.errstate(all="ignore"):
        for known in wells if len(well) <= MOST_COORDINATES else ():
            for other in _neighbours(potential, region.unit, known) if len(wells) < MOST_WELLS else ():
                gaps = np.abs(potential(np.hstack(wells)) - potential(other))
                distances = np.linalg.norm((np.hstack(wells) - other) * roots, axis=0)
                if distances.min() > width and not (is_free and gaps.min() < 1e-2 / width**2):
                    wells.append(other)
    return np.hstack(wells)


def _neighbours(potential: Field, unit: float, well: Array) -> Iterator[Array]:
    bottom, (curvatures, modes) = float(potential(well)[0]), _normal_modes(potential, well, unit)
    is_held = curvatures > 1e-4 * curvatures.max()
    frequencies = np.tile(np.sqrt(curvatures[is_held]), 2)
    lengths = 0.5 / np.sqrt(frequencies)
    strides = np.hstack([modes[:, is_held], -modes[:, is_held]]) * lengths
    tops, actions, going = np.zeros(len(lengths)), np.zeros(len(lengths)), np.arange(len(lengths))
    for n in range(1, MOST_STRIDES):
        if not going.size:
            return
        heights = potential(well + n * strides[:, going]) - bottom
        is_beyond = heights < 0.9 * tops[going] - frequencies[going] / 20
        for k in going[is_beyond]:
            stride = strides[:, [k]]
            for other in explore(potential, Region(unit, well + n * stride)).wells.T[:, :, None]:
                below, here, above = potential(other + stride * [-0.5, 0, 0.5])
                curvature = (below + above - 2 * here) / (lengths[k] / 2 * frequencies[k]) ** 2
                if 1 / ALIKE < curvature < ALIKE and bottom - here < DEEPEST * tops[k]:
                    yield other
        tops[going] = np.maximum(tops[going], heights)
        actions[going] += lengths[going] * np.sqrt(np.maximum(2 * heights - frequencies[going], 0))
        going = going[~is_beyond & (actions[going] < REACH)]


def _normal_modes(potential: Field, well: Array, unit: float) -> tuple[Array, Array]:
    """Return the (K,) squared frequencies, and (K, K) columns of unit length when weighted by the masses."""
    inverse_roots = potential.frame.masses**-0.5
    step = 0.1 * unit / inverse_roots.max()
    nudges = np.diag(step * inverse_roots)
    both = (nudges[:, :, None] + nudges[:, None]).reshape(len(well), -1)
    bends = (potential(well + both) + potential(well - both)) / 2 - potential(well)
    bends = np.nan_to_num(bends, posinf=0.0, neginf=0.0).reshape(len(well), -1)
    curvatures, modes = np.linalg.eigh((bends - np.add.outer(*[bends.diagonal()] * 2) / 4) / step**2)
    return curvatures, inverse_roots[:, None] * modes

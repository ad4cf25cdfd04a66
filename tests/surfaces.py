"""Batched surfaces, as a chemist would bring them. This module imports nothing of mbda."""

import numpy as np

WATER_START = [[0, 0, 0], [1.4346, 0, 1.0538], [-1.4346, 0, 1.0538]]
WATER_MASSES = [29156.946, 1837.1526, 1837.1526]


def water(geometries):
    """q-TIP4P/F."""
    bonds = geometries[:, 1] - geometries[:, 0], geometries[:, 2] - geometries[:, 0]
    lengths = [np.linalg.norm(bond, axis=1) for bond in bonds]
    cosines = (bonds[0] * bonds[1]).sum(axis=1) / (lengths[0] * lengths[1])
    energies = 0.07 * (np.arccos(cosines.clip(-1, 1)) - np.radians(107.4)) ** 2
    for length in lengths:
        u = 1.21 * (length - 1.78)
        energies += 0.185 * u * u * (1 - u + 7 / 12 * u * u)
    return energies


def trap(geometries):
    return 0.5 * (geometries**2).sum(axis=(1, 2))

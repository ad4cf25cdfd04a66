"""The wells in which a system may sit, for trial functions that are each held in one."""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.wavefunction.variables import Variables

APART = 5.0  # standard deviations of some variable, between two wells that count as distinct
MOST_COPIES = 8


class Well(NamedTuple):
    """A minimum of the potential, with a Gaussian cloud around it."""

    site: Array  # (K, 1) Cartesian
    cloud: Array  # (K, n)
    copies: list[Array]  # matrices that lead to its symmetric copies, if these are few; else the identity


def separate_wells(variables: Variables, random: np.random.Generator) -> list[Well]:
    """Return the distinct wells, or none if one function that has all the symmetries will clearly do."""
    scales, wells, seen = variables.scales, [], list[Array]()
    if scales.hamiltonian.attractions:
        return []
    for site, widths in zip(scales.centres.T[:, :, None], scales.widths.T[:, :, None], strict=True):
        cloud = site + widths * random.normal(size=(len(site), 1024))
        spreads = variables.values(cloud[:, :64]).std(axis=1, keepdims=True)

        def is_new(point: Array, spreads: Array = spreads) -> bool:
            values = variables.values(point)
            return all((np.abs(values - other) > APART * spreads).any() for other in seen)

        if not is_new(site):
            continue
        copies = [np.eye(len(site))]
        seen.append(variables.values(site))
        for copy in copies:
            for matrix in (symmetry.matrix @ copy for symmetry in variables.symmetries):
                if len(copies) <= MOST_COPIES and is_new(matrix @ site):
                    copies.append(matrix)
                    seen.append(variables.values(matrix @ site))
        wells.append(Well(site, cloud, copies[: len(copies) if len(copies) <= MOST_COPIES else 1]))
    return wells if len(seen) > 1 else []

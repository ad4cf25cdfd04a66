"""The symmetries that can be given to a product of orbitals which lacks them, as those in single wells do."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from operator import xor

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field
from mbda.symmetry.flips import chi, generators_of, parity_of, span
from mbda.symmetry.image_group import ImageGroup
from mbda.wavefunction.slater_jastrow import OrbitalSet, SlaterPart

LEAST_SHARE = 0.02  # of a product, in a symmetry that it is to stand for


def symmetric_parts(
    group: ImageGroup, labels: Sequence[int], orbitals: OrbitalSet, psi: Field, points: Array
) -> Iterator[SlaterPart]:
    """Yield each class in which `psi` has a part, with each sign that the potential's other reversals allow.

    The (K, n) `points` lie where psi does. Tunnelling parts those signs, so a state has but one of them.
    """
    frame = group.frame
    reversals = [
        reduce(xor, (frame.reversal(axis) for axis in range(frame.dimensions) if axes >> axis & 1), 0)
        for axes in orbitals.variables.reversals
    ]
    known = len(generators_of(group.symmetries))
    others = generators_of(np.append(group.symmetries, reversals))[known:]
    flips = (span(others)[:, None] ^ group.symmetries).ravel()
    values = psi(frame.signs(flips)[:, :, None] * points[:, None, :32])
    values = values / (np.linalg.norm(values, axis=0) + 1e-300)
    for label, signs in product(labels, product((1, -1), repeat=len(others))):
        part = SlaterPart(group, label, orbitals, points, tuple(zip(others, signs, strict=True)))
        if part.are_known:  # and the other signs would add a node
            walls = Field(frame, part.on_walls(), {})
            if any(parity_of(walls, own, points) == -sign for own, sign in part.reversals):
                continue
        characters = reduce(
            lambda each, sign: np.append(each, sign * each), signs, chi(label, group.symmetries)
        )
        if np.mean((characters @ values) ** 2) > LEAST_SHARE * len(flips) ** 0.5:
            yield part

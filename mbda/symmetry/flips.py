"""Groups of reflections. An element is the set of coordinates it reverses, so products are XORs."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import xor

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field, difference, same, typical_size


def span(generators: Iterable[int]) -> Array:
    """Return every product of `generators`. Bit i of an element's index says if generator i is in it."""
    elements = np.zeros(1, dtype=np.int64)
    for generator in generators:
        elements = np.concatenate([elements, elements ^ generator])
    return elements


def chi(labels: Array | int, elements: Array | int) -> Array:
    """Return the character (-1)^popcount(label & element)."""
    bits = np.asarray(labels & elements, dtype=np.int64)
    for shift in (32, 16, 8, 4, 2, 1):
        bits = bits ^ bits >> shift
    return 1 - 2 * (bits & 1)


def generators_of(elements: Array) -> list[int]:
    """Return some of `elements` from which all the others can be made."""
    chosen, reduced = [], elements
    while reduced.any():
        first = int(np.flatnonzero(reduced)[0])
        chosen.append(int(elements[first]))
        reduced = np.minimum(reduced, reduced ^ reduced[first])
    return chosen


def echelon(elements: Iterable[int]) -> list[int]:
    """Return generators of the same group, none of which has the lowest bit of another."""
    basis: list[int] = []
    for element in elements:
        reduced = reduce(xor, (other for other in basis if element & other & -other), element)
        if reduced:
            basis = [other ^ reduced if other & reduced & -reduced else other for other in basis] + [reduced]
    return basis


def hadamard(values: Array) -> Array:
    """Transform (S, ...) values between sectors and images, without the factor 1/S."""
    for level in range(len(values).bit_length() - 1):
        low, high = values.reshape(-1, 2, 2**level, *values.shape[1:]).swapaxes(0, 1)
        values = np.stack([low + high, low - high], axis=1).reshape(values.shape)
    return values


def symmetries(fields: Sequence[Field], candidates: Array, probes: Array) -> Array:
    """Return those of the group `candidates` that leave all `fields` unchanged at the (K, n) probes."""
    for field in fields:
        signs, typical = field.frame.signs, typical_size(field(probes))
        while True:
            tests = (difference(field, probes, probes * signs(g)) for g in generators_of(candidates))
            witness = next((index for index in tests if index is not None), None)
            if witness is None:
                break
            point = probes[:, [witness]]
            kept = same(field(point), field(point * signs(candidates)), typical, field.tolerance)
            if kept.all():  # a difference at the very edge of rounding
                probes = np.delete(probes, witness, axis=1)
            candidates = candidates[kept]
    return candidates


def parity_of(field: Field, flips: int, probes: Array) -> int:
    """Return +1 or -1 if `field` is even or odd under the reversal of `flips`, and otherwise 0."""
    reflected = probes * field.frame.signs(flips)
    return next((sign for sign in (1, -1) if difference(field, probes, reflected, sign) is None), 0)

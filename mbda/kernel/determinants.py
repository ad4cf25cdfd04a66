"""Products of determinants at backflow coordinates, and their derivatives, by elimination.

As in `kernel.products`, a function comes as 2 + K rows: its value, the kinetic energy applied to it, and its
gradient. So does each backflow coordinate. An orbital comes as its value, its gradient and its Hessian.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, Lanes, any_lane, convert, inlined, where
from mbda.codegen.memory import Rows, rows


class Products(NamedTuple):
    """Which determinants there are, and which products of them."""

    dimensions: int
    weights: Array  # (K,) of the second derivatives in the kinetic energy
    groups: Array  # (groups, 4): the first and last particle, and the first and last determinant
    orbitals: Array  # (determinants, largest group)
    products: Array  # (products, groups) determinants


def determinants(table: Products, moved: Array, orbitals: Array, out: Array, scratch: Array) -> None:
    """Fill `out`, which may have room for the values alone. Arrays are (tiles, rows, lanes)."""
    size, d, depth = len(table.weights), table.dimensions, out.shape[1] // len(table.products)
    parts, metric = rows(scratch, 0), rows(scratch, len(table.orbitals) * depth)
    matrix, per_particle = rows(metric, size * size), orbitals.shape[1] * d // size
    for tile in range(len(out)):
        for group in range(len(table.groups)):
            first, stop, first_own, last_own = table.groups[group]
            count, own_moved = stop - first, rows(moved[tile], first * d * depth)
            if depth > 1:
                fill_metric(table.weights, own_moved, count * d, metric)
            for own in range(first_own, last_own):
                width = count * (2 + d) if depth > 1 else count
                for m in range(count):
                    at = first * per_particle + table.orbitals[own, m] * (1 + d + d * d)
                    row = rows(matrix, m * width)
                    for i in range(count):
                        orbital = rows(orbitals[tile], at + i * per_particle)
                        row[i] = orbital[0]
                        if depth > 1:
                            fill_derivatives(orbital, own_moved, metric, row, i, count, d, depth)
                parts[own * depth] = eliminate(matrix, count, width)
                if depth > 1:
                    differentiate(matrix, own_moved, metric, rows(parts, own * depth), count, d, depth)
        for product in range(len(table.products)):
            multiply(table, parts, table.products[product], rows(out[tile], product * depth), depth)


@inlined
def fill_metric(weights: Array, moved: Rows, count: int, metric: Rows) -> None:
    """Work out the weight of each second derivative in the backflow coordinates."""
    depth = 2 + len(weights)
    for a in range(count):
        for b in range(a + 1):
            total = convert(0.0, np.float64)
            for k in range(len(weights)):
                total += moved[a * depth + 2 + k] * weights[k] * moved[b * depth + 2 + k]
            metric[a * count + b] = metric[b * count + a] = total


@inlined
def fill_derivatives(
    orbital: Rows, moved: Rows, metric: Rows, row: Rows, i: int, count: int, d: int, depth: int
) -> None:
    """After an orbital's values come the kinetic energy applied to each, and then their gradients."""
    applied = convert(0.0, np.float64)
    for a in range(d):
        row[2 * count + i * d + a] = orbital[1 + a]
        applied += orbital[1 + a] * moved[(i * d + a) * depth + 1]
        for b in range(d):
            applied += orbital[1 + d + a * d + b] * metric[(i * d + a) * count * d + i * d + b]
    row[count + i] = applied


@inlined
def eliminate(matrix: Rows, count: int, width: int) -> Lanes:
    """Return the determinant of the first columns, and multiply the rest by their inverse."""
    determinant = convert(1.0, np.float64)
    for i in range(count):
        top = rows(matrix, i * width)
        for below in range(i + 1, count):
            row = rows(matrix, below * width)
            is_better = abs(row[i]) > abs(top[i]) * 1e3  # a pivot need only be fair, and then swaps are rare
            if any_lane(is_better):
                determinant = where(is_better, -determinant, determinant)
                for k in range(i, width):
                    top[k], row[k] = where(is_better, row[k], top[k]), where(is_better, top[k], row[k])
        determinant *= top[i]
        inverse = where(abs(top[i]) > 1e-150, 1.0 / top[i], 0.0)
        for k in range(i + 1, width):
            top[k] *= inverse
        for other in range(count):
            row = rows(matrix, other * width)
            factor = row[i]
            for k in range(i + 1, width if other != i else 0):
                row[k] -= factor * top[k]
    return determinant


@inlined
def differentiate(matrix: Rows, moved: Rows, metric: Rows, out: Rows, count: int, d: int, depth: int) -> None:
    """Fill in a determinant's other rows, from its ratios with a particle's column replaced by a slope."""
    width, slopes, applied = count * (2 + d), rows(matrix, 2 * count), convert(0.0, np.float64)
    for k in range(2, depth):
        out[k] = 0.0
    for i in range(count):
        applied += matrix[i * width + count + i]
        for a in range(i * d, i * d + d):
            own = slopes[i * width + a]
            for j in range(i):
                for b in range(j * d, j * d + d):
                    minor = own * slopes[j * width + b] - slopes[j * width + a] * slopes[i * width + b]
                    applied += minor * (metric[a * count * d + b] * 2.0)
            own *= out[0]
            for k in range(2, depth):
                out[k] += own * moved[a * depth + k]
    out[1] = applied * out[0]


@inlined
def multiply(table: Products, parts: Rows, which: Array, out: Rows, depth: int) -> None:
    for k in range(depth):
        out[k] = parts[which[0] * depth + k]
    for group in range(1, len(which)):
        part, value = rows(parts, which[group] * depth), out[0]
        if depth > 1:
            applied = out[1] * part[0] + value * part[1]
            for k in range(2, depth):
                applied += out[k] * part[k] * (2 * table.weights[k - 2])
                out[k] = out[k] * part[0] + value * part[k]
            out[1] = applied
        out[0] = value * part[0]


@cache
def compiled_determinants() -> Any:
    tiles, table = types.float64[:, :, ::1], np.zeros((1, 1), np.int64)
    example = numba.typeof(Products(1, np.zeros(1), table, table, table))
    signature = types.none(example, tiles, tiles, tiles, types.float64[:, ::1])
    return cached(
        "determinants", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(determinants)
    )

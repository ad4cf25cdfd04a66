"""The members of a product basis exp(U) F_a P_p, and H applied to them, from those of their factors.

A factor comes as 2 + K rows: its value, the kinetic energy applied to it, and its gradient.
"""

from functools import cache
from typing import Any

import numba
from numba import types

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS
from mbda.codegen.maths import exp
from mbda.codegen.memory import rows


def products(
    exponent: Array, left: Array, right: Array, counts: Array, weights: Array, potential: Array, out: Array
) -> None:
    """Fill `out` with the M products, and then with H applied to each. Arrays are (tiles, rows, lanes).

    Function a of the `left`, which is overwritten, is taken with the first counts[a] of the `right`. The
    kinetic energy is the sum of (K,) `weights` times the second derivatives.
    """
    size, total = len(weights), out.shape[1] // 2
    for tile in range(len(out)):
        u, target, member = rows(exponent[tile], 0), rows(out[tile], 0), 0
        height, local = exp(u[0]), u[1] + rows(potential[tile], 0)[0]
        for k in range(size):
            local += u[2 + k] * u[2 + k] * weights[k]
        for a in range(len(counts)):
            f = rows(left[tile], a * (2 + size))
            value, applied = f[0], f[1] + f[0] * local
            for k in range(size):
                applied += f[2 + k] * u[2 + k] * (2 * weights[k])
                f[2 + k] = (f[2 + k] + value * u[2 + k]) * (2 * weights[k])
            for p in range(counts[a]):
                g = rows(right[tile], p * (2 + size))
                both = applied * g[0] + value * g[1]
                for k in range(size):
                    both += f[2 + k] * g[2 + k]
                target[member], target[total + member] = height * value * g[0], height * both
                member += 1


@cache
def compiled_products() -> Any:
    tiles = types.float64[:, :, ::1]
    signature = types.none(tiles, tiles, tiles, types.int64[::1], types.float64[::1], tiles, tiles)
    return cached("products", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(products))

"""Counter-based random numbers: each is a pure function of the seed, the walker and the step.

The generator is Philox4x32-10, from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as
1, 2, 3" (2011). There is no state to share between threads or to store in a checkpoint.
"""

import math

import numpy as np

from mbda.codegen.lanes import Lanes, convert, inlined, polynomial, reinterpret, sqrt
from mbda.codegen.maths import economised, log_32
from mbda.codegen.memory import Rows
from mbda.kernel.layout import Leg

Words = tuple[Lanes, Lanes, Lanes, Lanes]

STEPS_PER_DRAW = 4  # one Philox block has four words, so drawing for four steps wastes none

_WORD = 0xFFFFFFFF
_SIN = economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(12)], 0, 2.47, 4)
_COS = economised([(-1) ** n / math.factorial(2 * n) for n in range(12)], 0, 2.47, 5)


@inlined
def _round(words: Words, key: int, number: int) -> Words:
    a, b, c, d = words
    first, second = (a & _WORD) * 0xD2511F53, (c & _WORD) * 0xCD9E8D57
    low, high = key + number * 0x9E3779B9, (key >> 32) + number * 0xBB67AE85
    return (second >> 32) ^ b ^ low, second, (first >> 32) ^ d ^ high, first


@inlined
def _five_rounds(words: Words, key: int, first: int) -> Words:
    """Apply five rounds, written out because LLVM would leave a loop this size rolled up."""
    words = _round(_round(_round(words, key, first), key, first + 1), key, first + 2)
    return _round(_round(words, key, first + 3), key, first + 4)


@inlined
def philox(counter: Words, key: int) -> Words:
    """Return four random 32-bit words from a counter of four, which arrive in 64-bit lanes."""
    a, b, c, d = _five_rounds(_five_rounds(counter, key, 0), key, 5)
    return convert(a, np.int32), convert(b, np.int32), convert(c, np.int32), convert(d, np.int32)


@inlined
def uniform(word: Lanes) -> Lanes:
    """Turn a random word into a single-precision number in (0, 1]."""
    return (convert(reinterpret(word, np.uint32), np.float32) + 0.5) * 2.0**-32


@inlined
def normal_pair(radial: Lanes, angular: Lanes) -> tuple[Lanes, Lanes]:
    """Turn two random words into two normals, by Box and Muller's method in single precision.

    The angle covers a half circle, and its last bit picks which.
    """
    radius = sqrt(-2.0 * log_32(uniform(radial)))
    angle = convert(angular | 1, np.float32) * (np.pi * 2.0**-32)
    cosine = reinterpret(polynomial(angle * angle, _COS), np.int32) ^ (angular << 31)
    return radius * reinterpret(cosine, np.float32), radius * angle * polynomial(angle * angle, _SIN)


@inlined
def draw(noise: Rows, blocks: range, coordinates: int, walkers: Lanes, leg: Leg, step: int) -> None:
    """Fill `blocks` of four rows of `noise`, for the four steps from `step` on.

    The first `coordinates` blocks hold a normal per step and coordinate, and the next a uniform per step.
    """
    for block in blocks:
        counter = convert(leg.number, np.uint64), convert(step, np.uint64), convert(block, np.uint64)
        a, b, c, d = philox((walkers, *counter), leg.key)
        row = 4 * block
        if block < coordinates:
            noise[row], noise[row + 1] = normal_pair(a, b)
            noise[row + 2], noise[row + 3] = normal_pair(c, d)
        else:
            noise[row], noise[row + 1] = uniform(a), uniform(b)
            noise[row + 2], noise[row + 3] = uniform(c), uniform(d)

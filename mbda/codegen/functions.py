"""Every operation that a compiled formula can hold, on lanes. Imported only to compile one."""

import math
import operator
from collections.abc import Callable

import numpy as np
from scipy import special

from mbda.codegen.lanes import Lanes, any_lane, copysign, inlined, polynomial, reinterpret, sqrt, where
from mbda.codegen.maths import ROUNDER, cell_at, economised, exp, fit, inverse_length, log
from mbda.codegen.memory import look_up
from mbda.codegen.splines import interpolated
from mbda.formula import operations
from mbda.formula.operations import OPAQUE, WALL
from mbda.formula.table import BRANCH, BRANCHES, ROOTS

_PI_PARTS = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)  # n * part is exact
_SIN = (1.0, *economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 15)], 0, 2.47, 7))
_TANH = fit(lambda y: np.tanh(y**0.5) / y**0.5, 0, 0.0625, 7)
_ATAN = economised([(-1) ** n / (2 * n + 1) for n in range(30)], 0, 0.172, 10)
_ERF = fit(lambda y: special.erf(y**0.5) / y**0.5, 0, 1, 11)
_ERFCX = fit(lambda t: special.erfcx(3 * (1 + t) / (1 - t)) * 6 / (1 - t), -1, 1, 22)

CORE_REACH_SQUARED = 16.0  # in core radii; beyond it erf(r/core) is 1 to within 2e-8
_CORE = fit(lambda t: operations.soft_coulomb((t + 1) * CORE_REACH_SQUARED / 2, np.ones(1)), -1, 1, 17)
# Meet 1/r exactly at the edge: even a tiny step there would make some switching rates negative.
_CORE = (CORE_REACH_SQUARED**-0.5 - math.fsum(_CORE[1:]), *_CORE[1:])


def _keldysh_regular_part(t: np.ndarray) -> np.ndarray:
    x = 2 * (t + 1)
    return operations.keldysh(x) + np.log(x) * special.j0(x)


_BESSEL_J0 = fit(lambda t: special.j0(2 * (t + 1)), -1, 1, 16)
_KELDYSH_NEAR = fit(_keldysh_regular_part, -1, 1, 17)
_KELDYSH_FAR = fit(lambda t: operations.keldysh(8 / (t + 1)) * 8 / (t + 1), -1, 1, 18)


@inlined
def _sine_about(x: Lanes, offset: float) -> Lanes:
    """Return sin(x + offset pi), for an offset of 0 or 1/2."""
    shifted = x * (1 / np.pi) + offset + ROUNDER
    n = shifted - ROUNDER - offset
    y = x - n * _PI_PARTS[0] - n * _PI_PARTS[1] - n * _PI_PARTS[2]
    bits = reinterpret(y * polynomial(y * y, _SIN), np.int64)
    return reinterpret(bits ^ (reinterpret(shifted, np.int64) << 63), np.float64)


@inlined
def sin(x: Lanes) -> Lanes:
    return _sine_about(x, 0.0)


@inlined
def cos(x: Lanes) -> Lanes:
    return _sine_about(x, 0.5)


@inlined
def tanh(x: Lanes) -> Lanes:
    decay = exp(-2.0 * abs(x))
    return where(abs(x) < 0.25, x * polynomial(x * x, _TANH), copysign((1.0 - decay) / (1.0 + decay), x))


@inlined
def atan(x: Lanes) -> Lanes:
    size = abs(x)
    small, large = size < 2**0.5 - 1, size > 2**0.5 + 1
    y = where(small, size, where(large, -1.0, size - 1.0)) / where(small, 1.0, where(large, size, size + 1.0))
    angle = where(small, 0.0, where(large, np.pi / 2, np.pi / 4))
    return copysign(angle + y * polynomial(y * y, _ATAN), x)


@inlined
def erfc(x: Lanes) -> Lanes:
    scale = 1.0 / (abs(x) + 3.0)
    tail = exp(-x * x) * scale * polynomial(1.0 - 6.0 * scale, _ERFCX)
    return where(x < 0.0, 2.0 - tail, tail)


@inlined
def erf(x: Lanes) -> Lanes:
    return where(abs(x) < 1.0, x * polynomial(x * x, _ERF), copysign(1.0 - erfc(abs(x)), x))


@inlined
def power(base: Lanes, exponent: Lanes) -> Lanes:
    size = where(exponent == 0.0, 1.0, exp(exponent * log(abs(base))))
    shifted = exponent + ROUNDER
    signed = where((reinterpret(shifted, np.int64) & 1) == 1, -size, size)
    return where(base < 0.0, where(shifted - ROUNDER == exponent, signed, np.nan), size)


@inlined
def soft_coulomb(r_squared: Lanes, core: Lanes) -> Lanes:
    result = inverse_length(r_squared)
    inside = r_squared < core * core * CORE_REACH_SQUARED
    if any_lane(inside):
        scale = 1.0 / core
        t = r_squared * (scale * scale * (2 / CORE_REACH_SQUARED)) - 1.0
        result = where(inside, scale * polynomial(t, _CORE), result)
    return result


@inlined
def keldysh(x: Lanes) -> Lanes:
    t = 0.5 * x - 1.0
    result = polynomial(t, _KELDYSH_NEAR) - log(x) * polynomial(t, _BESSEL_J0)
    if any_lane(x > 4.0):
        inverse = 1.0 / x
        result = where(x > 4.0, inverse * polynomial(8.0 * inverse - 1.0, _KELDYSH_FAR), result)
    return result


@inlined
def _row_at(row: Lanes) -> Lanes:
    return (reinterpret(row + ROUNDER, np.int64) & 0xFFFFFFF) << 2


@inlined
def tabulated(address: Lanes, x: Lanes) -> Lanes:
    """Look up `x` in the `formula.table.Table` at `address`."""
    header = reinterpret(address, np.int64) & 0
    offset = x - look_up(address, header)
    place = (offset / (abs(offset) + look_up(address, header + 1)) + 1.0) * (ROOTS / 2)
    cell = cell_at(place, ROOTS)
    fraction, row = place - cell, _row_at(cell + 1.0)
    first, last = look_up(address, row), look_up(address, row + 3)
    while any_lane(last == BRANCH):
        deeper, cell = last == BRANCH, cell_at(fraction * BRANCHES, BRANCHES)
        fraction = where(deeper, fraction * BRANCHES - cell, fraction)
        row = where(deeper, _row_at(first + cell), row)
        first, last = look_up(address, row), look_up(address, row + 3)
    inner = look_up(address, row + 2) + fraction * last
    return first + fraction * (look_up(address, row + 1) + fraction * inner)


VECTOR_OPERATIONS: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "square": inlined(lambda x: x * x),
    "reciprocal": inlined(lambda x: 1.0 / x),
    "power": power,
    "sqrt": sqrt,
    "length": sqrt,
    "inverse_length": inverse_length,
    "exp": exp,
    "log": log,
    "sin": sin,
    "cos": cos,
    "tanh": tanh,
    "atan": atan,
    "erf": erf,
    "erfc": erfc,
    "abs": abs,
    "sign": inlined(lambda x: where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))),
    "min": inlined(lambda a, b: where((a < b) | (a != a), a, b)),  # a != a passes a NaN on
    "max": inlined(lambda a, b: where((a > b) | (a != a), a, b)),
    "wall": inlined(lambda x: where(x > 0.0, WALL, where(x != x, x, 0.0))),
    "behind": inlined(lambda wall, rest: where(wall > OPAQUE, wall, wall + rest)),
    "tabulated": tabulated,
    "interpolated": interpolated,
    "keldysh": keldysh,
    "soft_coulomb": soft_coulomb,
}

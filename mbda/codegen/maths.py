"""The elementary functions that the step needs, on lanes. A call to libm would take one lane at a time."""

import math
from collections.abc import Callable

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import (
    HAS_AVX512,
    Lanes,
    convert,
    inlined,
    polynomial,
    reinterpret,
    rough_inverse_sqrt,
    sqrt,
    where,
)


def fit(function: Callable[[Array], Array], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Return the coefficients of the polynomial that meets `function` at an interval's Chebyshev points."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=(low, high))
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


def economised(taylor: list[float], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Shorten a long Taylor series to `degree`, with its error spread evenly over an interval."""
    return fit(np.polynomial.Polynomial(taylor), low, high, degree)


LN2 = math.log(2)
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # n * LN2_HIGH is exact

# Adding one of these rounds to an integer, which then sits in the low bits of the float.
ROUNDER = 1.5 * 2.0**52
_EXPONENT_ROUNDER, _ROUNDER_32 = ROUNDER + 1023, 1.5 * 2.0**23

_EXP_TAIL = [1 / math.factorial(n) for n in range(2, 20)]
_EXP = (1.0, 1.0, *economised(_EXP_TAIL, -LN2 / 2, LN2 / 2, 9))
_EXP2_TAIL = [LN2**n / math.factorial(n) for n in range(1, 20)]
_EXP2 = (1.0, *economised(_EXP2_TAIL, -0.5, 0.5, 7))
_EXP2_32 = (1.0, *economised(_EXP2_TAIL, -0.5, 0.5, 4))
_ATANH = (2.0, *economised([2 / n for n in range(3, 41, 2)], 0, 0.0295, 6))
_LOG_32 = economised([(-1) ** n / (n + 1) for n in range(40)], -0.293, 0.415, 9)
_SQRT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_SQRT_HALF_BITS_32 = int(np.float32(0.5**0.5).view(np.int32))


@inlined
def exp(x: Lanes) -> Lanes:
    shifted = x * (1 / LN2) + _EXPONENT_ROUNDER
    n = shifted - _EXPONENT_ROUNDER
    scale = reinterpret(reinterpret(shifted, np.int64) << 52, np.float64)
    result = polynomial(x - n * LN2_HIGH - n * LN2_LOW, _EXP) * scale
    return where(x < -708.0, 0.0, where(x > 709.0, np.inf, result))


@inlined
def log(x: Lanes) -> Lanes:
    subnormal = x < 1e-300
    bits = reinterpret(where(subnormal, x * 2.0**100, x), np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = reinterpret(bits - (exponent << 52), np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    n = convert(convert(exponent, np.int32), np.float64) - where(subnormal, 100.0, 0.0)
    result = n * LN2 + s * polynomial(s * s, _ATANH)
    return where(x > 0.0, where(x < np.inf, result, x), where(x == 0.0, -np.inf, np.nan))


@inlined
def log_32(x: Lanes) -> Lanes:
    """Return log(x) for positive, finite, single-precision x."""
    bits = reinterpret(x, np.int32)
    exponent = (bits - _SQRT_HALF_BITS_32) >> 23
    excess = reinterpret(bits - (exponent << 23), np.float32) - 1.0
    return convert(exponent, np.float32) * LN2 + excess * polynomial(excess, _LOG_32)


@inlined
def power_of_two(y: Lanes) -> Lanes:
    """Return 2^y to 1e-12 for finite y, in half the time of `exp`.

    Beyond 2^+-600 it levels off: at a weight that is nothing, or one that ends the run as an overflow.
    """
    y = where(y > -600.0, y, -600.0)
    y = where(y < 600.0, y, 600.0)
    shifted = y + ROUNDER
    mantissa = reinterpret(polynomial(y - (shifted - ROUNDER), _EXP2), np.int64)
    return reinterpret(mantissa + (reinterpret(shifted, np.int64) << 52), np.float64)


@inlined
def decay_32(x: Lanes, rate: float) -> Lanes:
    """Return exp(-x rate) in single precision, for x >= 0."""
    y = convert(x * (rate * (-1 / LN2)), np.float32)
    y = where(y > -60.0, y, -60.0)
    shifted = y + _ROUNDER_32
    mantissa = reinterpret(polynomial(y - (shifted - _ROUNDER_32), _EXP2_32), np.int32)
    return reinterpret(mantissa + (reinterpret(shifted, np.int32) << 23), np.float32)


@inlined
def cell_at(place: Lanes, count: int) -> Lanes:
    """Return the whole part of `place`, kept within 0 to count - 1."""
    cell = (place - 0.5 + ROUNDER) - ROUNDER
    return where(cell > 0.0, where(cell < count, cell, count - 1.0), 0.0)  # 0 for NaN


@inlined
def plain_inverse_length(squared: Lanes) -> Lanes:
    return 1.0 / sqrt(squared)


@inlined
def refined_inverse_length(squared: Lanes) -> Lanes:
    """Return 1/sqrt(squared) in a third of the plain time, from the series of (1 - miss)^(-1/2)."""
    rough = rough_inverse_sqrt(squared)
    miss = 1.0 - squared * rough * rough
    return rough + rough * miss * polynomial(miss, (1 / 2, 3 / 8, 5 / 16))


inverse_length = refined_inverse_length if HAS_AVX512 else plain_inverse_length

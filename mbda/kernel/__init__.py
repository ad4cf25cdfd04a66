"""The compiled part: SIMD values, random numbers, vector maths, the fused step and its cache."""

from mbda.kernel.compiler import check_numba

check_numba()

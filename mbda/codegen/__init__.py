"""From formulas to machine code and to bytecode; SIMD values and their maths; the compile cache."""

from mbda.codegen.compiler import check_numba

check_numba()

"""The compiled part: SIMD values, random numbers, vector maths, the fused step and its cache."""

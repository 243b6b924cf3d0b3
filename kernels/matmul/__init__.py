"""Matmul kernels, which are generated for the CPU on first use.

`plain_float` and `plain_int16` multiply by a plain matrix. `compact_int8` multiplies by a compact
one, through `compact_matvec` for a few tokens and `tiles` for many. In float32, or on a CPU
with no integer dot product, a compact matrix goes through `plain_float` too. `dense_int8` speeds up
calibration. The other files are their shared parts.
"""

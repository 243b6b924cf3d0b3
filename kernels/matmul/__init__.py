"""Matmul kernels, which are generated for the CPU on first use.

`plain_float` and `plain_int16` multiply by a matrix of format 1. `compact_int8` multiplies by one
of format 2, through `compact_matvec` for a few tokens and `compact_tiles` for many. In float32, or
on a CPU with no integer dot product, format 2 goes through `plain_float` too. `dense_int8` speeds
up calibration. The other files are their shared parts.
"""

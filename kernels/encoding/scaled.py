"""Dequantize small floats or integers, such as FP8 or GPTQ's codes, by their blocks' scales."""

import numpy as np

from ..support.compiler import inline, jit
from ..support.intrinsics import raw
from .plane_packing import round_to_float16


@jit
def decode_rows(
    codes: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    scale_rows: np.ndarray,
    block_columns: int,
    mantissa_bits: int,
    out: np.ndarray,
) -> None:
    """Fill `out`, the bytes of [rows, columns] floats with a mantissa of 7, 10 or 23 bits.

    Each byte of `codes` [rows, bytes] stands for a row of `table`, float32 [256, 1 or 2]. Row r is
    multiplied by `scales[scale_rows[r]]`, float32, which has a scale for every `block_columns`.
    """
    values = np.empty(codes.shape[1] * table.shape[1], np.float32)
    entries = table.reshape(-1)
    for row in range(len(codes)):
        if table.shape[1] == 1:
            _look_up(codes[row], entries, values)
        else:
            _look_up(codes[row], entries.view(np.uint64), values.view(np.uint64))
        _scale(values, scales[scale_rows[row]], block_columns)
        _store(values, mantissa_bits, out[row])


@jit
def decode_integer_rows(
    codes: np.ndarray,
    zeros: np.ndarray,
    scales: np.ndarray,
    groups: np.ndarray,
    mantissa_bits: int,
    out: np.ndarray,
) -> None:
    """Fill `out`, as `decode_rows` does, with ``(code - zero) * scale``.

    `codes` is uint8 [rows, columns]. `zeros` and `scales` are float32 [rows, groups], and `groups`
    gives each column's place in them.
    """
    values = np.empty(codes.shape[1], np.float32)
    group_of = raw(groups)
    target = raw(values)
    for row in range(len(codes)):
        source = raw(codes[row])
        zero = raw(zeros[row])
        scale = raw(scales[row])
        for i in range(len(values)):
            target[i] = (np.float32(source[i]) - zero[group_of[i]]) * scale[group_of[i]]
        _store(values, mantissa_bits, out[row])


@inline
def _store(values: np.ndarray, mantissa_bits: int, out: np.ndarray) -> None:
    if mantissa_bits == 7:
        _round_to_bfloat16(values.view(np.uint32), out.view(np.uint16))
    elif mantissa_bits == 10:
        round_to_float16(values, out.view(np.uint16))
    else:
        _copy(values, out.view(np.float32))


@inline
def _look_up(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    source = raw(codes)
    entries = raw(table)
    target = raw(out)
    for i in range(len(codes)):
        target[i] = entries[source[i]]


@inline
def _scale(values: np.ndarray, scales: np.ndarray, block_columns: int) -> None:
    for block in range(len(scales)):
        part = values[block * block_columns : (block + 1) * block_columns]
        scale = scales[block]
        for i in range(len(part)):
            part[i] *= scale


@inline
def _round_to_bfloat16(bits: np.ndarray, out: np.ndarray) -> None:
    """Round float32 bits to nearest even. A NaN stays one, unless its mantissa is all ones."""
    for i in range(len(bits)):
        out[i] = np.uint32(bits[i] + 0x7FFF + ((bits[i] >> 16) & 1)) >> 16


@inline
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = values[i]

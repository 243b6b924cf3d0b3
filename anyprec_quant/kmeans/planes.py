"""Codes as bit planes: uint8 [bits, rows, bytes], the most significant plane first.

Column j of a row is bit `j % 8`, counted from the lowest, of byte `j // 8`. Rows are padded with
zeros to a multiple of 64 columns.
"""

import numpy as np

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.kernels.encoding.plane_packing import (
    look_up_rows,
    pack_rows,
    round_to_float16,
    unpack_rows,
)
from anyprec_quant.kernels.support.intrinsics import WORD
from anyprec_quant.precision import MAX_BITS

from .inputs import for_kernel


def empty_planes(bits: int, rows: int, columns: int) -> np.ndarray:
    """Return room for planes as the kernels write them: uint64 [bits, rows, words]."""
    return np.empty((bits, rows, -(-columns // WORD)), np.uint64)


def pack_codes(codes: np.ndarray, bits: int) -> np.ndarray:
    """Return the planes of `codes`, uint8 [rows, columns], each below `2**bits`."""
    bits = check_integer("bits", bits, 1, MAX_BITS)
    if codes.dtype != np.uint8 or codes.ndim != 2 or int(codes.max(initial=0)) >> bits:
        raise AnyprecError(f"codes must be uint8 [rows, columns], all below {1 << bits}")
    planes = empty_planes(bits, *codes.shape)
    pack_rows(for_kernel(codes), planes)
    return planes.view(np.uint8)


def unpack_codes(planes: np.ndarray, columns: int) -> np.ndarray:
    """Return the codes, uint8 [rows, columns], at a width of `len(planes)` bits."""
    _check_planes(planes, columns)
    codes = np.empty((planes.shape[1], columns), np.uint8)
    unpack_rows(for_kernel(planes), None, codes)
    return codes


def dequantize(planes: np.ndarray, codebook: np.ndarray, columns: int) -> np.ndarray:
    """Return float32 [rows, columns], from b planes and their codebook [rows, 2**b]."""
    _check_planes(planes, columns)
    bits, rows, _ = planes.shape
    if codebook.shape != (rows, 1 << bits):
        raise AnyprecError(
            f"{bits} planes need a codebook of shape {(rows, 1 << bits)}, not {codebook.shape}"
        )
    weight = np.empty((rows, columns), np.float32)
    unpack_rows(for_kernel(planes), for_kernel(codebook.astype(np.float32, copy=False)), weight)
    return weight


def look_up_mixed(
    lines: np.ndarray, places: np.ndarray, widths: np.ndarray, heap: np.ndarray
) -> np.ndarray:
    """Decode rows of several widths, whose codebooks are all in `heap`, to [rows, 8 * bytes].

    Row i has `widths[i]` planes, which are at `places[i]` in `lines`, uint8 [any, bytes]. Code c of
    width b is at ``heap[2**b + c]``.
    """
    used = places[np.arange(places.shape[1]) < widths[:, None]]
    if used.max(initial=0) >= len(lines) or 2 << int(widths.max(initial=0)) > len(heap):
        raise AnyprecError("Those rows need planes or codebooks that are not here.")
    out = np.empty((len(places), 8 * lines.shape[1]), heap.dtype)
    look_up_rows(*map(for_kernel, (lines, places, widths, heap)), out)
    return out


def to_float16(codebook: np.ndarray) -> np.ndarray:
    """Return float32 as float16, as `astype` does, but in vector lanes and with no warning."""
    out = np.empty(codebook.shape, np.float16)
    values = for_kernel(codebook.astype(np.float32, copy=False))
    round_to_float16(values.reshape(-1), out.reshape(-1).view(np.uint16))
    return out


def _check_planes(planes: np.ndarray, columns: int) -> None:
    fits = planes.ndim == 3 and 1 <= len(planes) <= MAX_BITS and 0 <= columns <= 8 * planes.shape[2]
    if planes.dtype != np.uint8 or not fits:
        raise AnyprecError(
            f"planes must be uint8 [1 to {MAX_BITS}, rows, bytes] with room for {columns} columns, "
            f"not {planes.dtype} {list(planes.shape)}"
        )

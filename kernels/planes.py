"""Codes to bit planes and back. Planes are uint64 [bits, rows, words], most significant first."""

import numpy as np

from .compiler import inline, jit
from .intrinsics import WORD, collect_bits, raw

# Entry b has bit i of b in its byte i.
_SPREAD = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.uint64)


@inline
def pack_row(codes: np.ndarray, planes: np.ndarray, row: int) -> None:
    """Write one row of every plane from its codes, uint8 [words * 64]."""
    bits, _, words = planes.shape
    for plane in range(bits):
        out = raw(planes[plane, row])
        for word in range(words):
            out[word] = collect_bits(codes, word * WORD, bits - 1 - plane)


@jit
def pack_rows(codes: np.ndarray, planes: np.ndarray) -> None:
    """Fill `planes` from `codes`, uint8 [rows, columns]."""
    padded = np.zeros(planes.shape[2] * WORD, np.uint8)
    for row in range(len(codes)):
        for column in range(codes.shape[1]):
            padded[column] = codes[row, column]
        pack_row(padded, planes, row)


@jit
def unpack_rows(planes: np.ndarray, codebook: np.ndarray | None, out: np.ndarray) -> None:
    """Fill `out` [rows, columns] with the codes, or with their entries in `codebook` [rows, 2**b].

    Here `planes` is bytes: uint8 [bits, rows, bytes].
    """
    bits, rows, size = planes.shape
    octets = np.empty(size, np.uint64)  # Eight codes in each.
    codes = octets.view(np.uint8)
    for row in range(rows):
        for byte in range(size):
            octets[byte] = 0
        for plane in range(bits):
            for byte in range(size):
                octets[byte] = (octets[byte] << np.uint64(1)) | _SPREAD[planes[plane, row, byte]]
        for column in range(out.shape[1]):
            if codebook is None:
                out[row, column] = codes[column]
            else:
                out[row, column] = codebook[row, codes[column]]

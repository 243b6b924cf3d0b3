"""Pack codes into bit planes, unpack them, and round codebooks to float16.

Planes are uint64 [bits, rows, words], the most significant first.
"""

import numpy as np

from ..support.compiler import inline, jit
from ..support.intrinsics import WORD, collect_bits, raw, select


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


@inline
def _append_plane(groups: np.ndarray, line: np.ndarray) -> None:
    """Shift one byte of a plane's row into each group, uint64 [bytes]."""
    words = raw(groups)
    source = raw(line)
    for byte in range(len(groups)):
        words[byte] = (words[byte] << np.uint64(8)) | source[byte]


@inline
def _swap_bits(word: np.uint64, mask: int, distance: int) -> np.uint64:
    """Exchange the bits under `mask` with those that are `distance` above them."""
    differing = (word ^ (word >> np.uint64(distance))) & np.uint64(mask)
    return word ^ differing ^ (differing << np.uint64(distance))


@inline
def _transpose(groups: np.ndarray) -> None:
    """Transpose each group as 8 by 8 bits: from a byte for each plane to a byte for each column."""
    words = raw(groups)
    for byte in range(len(groups)):
        word = _swap_bits(words[byte], 0x00AA00AA00AA00AA, 7)
        word = _swap_bits(word, 0x0000CCCC0000CCCC, 14)
        words[byte] = _swap_bits(word, 0x00000000F0F0F0F0, 28)


@jit
def unpack_rows(planes: np.ndarray, codebook: np.ndarray | None, out: np.ndarray) -> None:
    """Fill `out` [rows, columns] with the codes, or with their entries in `codebook` [rows, 2**b].

    Here `planes` is bytes: uint8 [bits, rows, bytes].
    """
    bits, rows, size = planes.shape
    groups = np.empty(size, np.uint64)  # Eight codes in each.
    codes = groups.view(np.uint8)
    for row in range(rows):
        groups[:] = 0
        for plane in range(bits):
            _append_plane(groups, planes[plane, row])
        _transpose(groups)
        for column in range(out.shape[1]):
            if codebook is None:
                out[row, column] = codes[column]
            else:
                out[row, column] = codebook[row, codes[column]]


@jit
def look_up_rows(
    lines: np.ndarray, places: np.ndarray, widths: np.ndarray, heap: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` [rows, 8 * bytes] with the centroids of rows that each have their own width.

    Plane p of row r is `lines[places[r, p]]`, uint8 [bytes]. The codebook of width b starts at
    `heap[2**b]`.
    """
    size = lines.shape[1]
    groups = np.empty(size, np.uint64)
    codes = raw(groups.view(np.uint8))
    for row in range(len(out)):
        groups[:] = 0
        for plane in range(widths[row]):
            _append_plane(groups, lines[places[row, plane]])
        _transpose(groups)
        codebook = raw(heap[1 << widths[row] :])
        values = raw(out[row])
        for column in range(8 * size):
            values[column] = codebook[codes[column]]


@jit
def round_to_float16(values: np.ndarray, out: np.ndarray) -> None:
    """Write the bits of the nearest float16 to each float32 value [n], ties to even, into `out`.

    It is integer arithmetic, because on a CPU with no such instruction LLVM would call a library.
    """
    for i in range(len(values)):
        bits = np.float32(values[i]).view(np.uint32)
        magnitude = np.int32(bits & 0x7FFFFFFF)
        # Drop 13 bits of the mantissa, and move the exponent's bias from 127 to 15.
        normal = np.int32(magnitude + 0xFFF + ((magnitude >> 13) & 1) - (112 << 23)) >> 13
        # Beside 0.5, float32 values are spaced just as float16's subnormal ones are.
        subnormal = np.float32(abs(values[i]) + np.float32(0.5)).view(np.int32) & 0x7FF
        beyond = select(magnitude > 0x7F800000, 0x7E00, 0x7C00)  # NaN or infinity.
        half = select(
            magnitude < 113 << 23, subnormal, select(magnitude < 143 << 23, normal, beyond)
        )
        out[i] = half | ((bits >> 16) & 0x8000)

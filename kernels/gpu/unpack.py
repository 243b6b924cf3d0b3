"""Write rows of a packed matrix as dense weights, with their rotation and all their scales."""

import triton
import triton.language as tl

from .codes import WORD, find_codebook, find_planes, load_centroid, load_words, transpose
from .descriptor import (
    CENTROID_BYTES,
    COLUMN_SCALES,
    COUNTS,
    MAX_BITS,
    MEAN,
    POSITIONS,
    ROW_SCALES,
    block_scales,
    load_floats,
    load_part,
)
from .rotation import BLOCK, rotate


@triton.jit(do_not_specialize=["descriptor", "chosen", "count", "rows"])
def unpack(
    descriptor: tl.tensor,
    chosen: tl.tensor,
    weights: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    CENTROID: tl.constexpr,
    ROTATED: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Write the rows `chosen` [count] to `weights` [count, columns]. One past the matrix gets NaN.

    The grid is (count / ROWS, columns / BLOCK), rounded up, with a warp for every four rows.
    """
    first = tl.program_id(0).to(tl.int64) * ROWS
    words = tl.cdiv(columns, 64) * 2
    thread = tl.arange(0, ROWS * BLOCK // WORD)
    row, _ = _chosen_rows(chosen, first + thread // (BLOCK // WORD), count, rows)
    word = tl.program_id(1) * (BLOCK // WORD) + thread % (BLOCK // WORD)
    values = tl.reshape(_standard_values(descriptor, row, word, words, CENTROID), (ROWS, BLOCK))

    index = first + tl.arange(0, ROWS)[:, None]
    row, exists = _chosen_rows(chosen, index, count, rows)
    start = tl.program_id(1) * BLOCK
    column = start + tl.arange(0, BLOCK)[None, :]
    inside = column < columns
    if ROTATED:
        values = rotate(values, columns - start)
        values *= load_floats(descriptor, COLUMN_SCALES, column, inside, 1.0)
        values += load_floats(descriptor, MEAN, column, inside, 0.0)
    values = tl.where(exists, values, float("nan"))
    tl.store(weights + index * columns + column, values, inside & (index < count))


@triton.jit
def _chosen_rows(
    chosen: tl.tensor, index: tl.tensor, count: tl.tensor, rows: tl.tensor
) -> tl.tuple:
    """Return rows that are safe to read, and whether they are those that were asked for."""
    row = tl.load(chosen + index, index < count, 0)
    exists = (row >= 0) & (row < rows)
    return tl.where(exists, row, 0).to(tl.int32), exists


@triton.jit
def _standard_values(
    descriptor: tl.tensor, row: tl.tensor, word: tl.tensor, words: tl.tensor, CENTROID: tl.constexpr
) -> tl.tensor:
    """Decode one word for each thread, with its block's and its row's scale, but not rotated."""
    position = load_part(descriptor, POSITIONS, tl.int32, row, row >= 0, row)
    bits = tl.zeros(row.shape, tl.int32)
    for plane in tl.static_range(MAX_BITS):
        bits += (position < tl.load(descriptor + COUNTS + plane).to(tl.int32)).to(tl.int32)
    planes = find_planes(descriptor, bits, MAX_BITS)
    codes = transpose(load_words(planes, position * words + word, word < words, bits), 8)
    codebook = find_codebook(descriptor, position, bits)
    centroid_bytes = tl.load((descriptor + CENTROID_BYTES).to(tl.pointer_type(tl.uint32)))
    scale = block_scales(descriptor, position, word, words)
    scale *= load_floats(descriptor, ROW_SCALES, row, row >= 0, 1.0)
    values: tl.tuple = ()
    for column in tl.static_range(WORD):
        code = codes[column % 8] >> (column // 8 * 8)
        values += (load_centroid(codebook, code, centroid_bytes, CENTROID) * scale,)
    return _stack(values)


@triton.jit
def _stack(tensors: tl.tuple) -> tl.tensor:
    """Join a power of two of tensors along new last axes of length 2, in their order."""
    if len(tensors) == 1:
        stacked = tensors[0]
    else:
        even: tl.tuple = ()
        odd: tl.tuple = ()
        for index in tl.static_range(0, len(tensors), 2):
            even += (tensors[index],)
            odd += (tensors[index + 1],)
        stacked = tl.join(_stack(even), _stack(odd))
    return stacked

"""Multiply a few tokens by a matrix, reading only the planes of its rows' widths.

This follows the CUDA kernel of Any-Precision LLM (Park et al., 2024), which keeps codebooks in
shared memory. Triton cannot index that. So up to 5 bits, a warp's 32 threads hold the codebook, and
a shuffle fetches a centroid. Wider codebooks are read through the cache. Rows may differ in width.

A program takes `ROWS` rows of one width, and its `WARPS` warps share out their chunks. Whatever is
loaded is flat, as [ROWS * THREADS] or [TOKENS * THREADS]. With more axes, Triton picks layouts that
differ between operations, and moves each weight through shared memory. With a tensor for each row,
it takes a minute to compile.
"""

import triton
import triton.language as tl

from .codes import WORD, find_codebook, find_planes, load_centroid, load_words, transpose
from .descriptor import (
    CENTROID_BYTES,
    COUNTS,
    MAX_BITS,
    ORDER,
    ROW_SCALES,
    block_scales,
    find_descriptor,
    load_floats,
    load_part,
)
from .inputs import CHUNK, CHUNK_FLOATS

MOST_SHUFFLED_BITS = tl.constexpr(5)
UNROLLED = tl.constexpr(8)  # columns of a word. Compiling takes longer by the square of this.
IS_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit(do_not_specialize=["table", "experts", "groups", "tokens", "rows", "words"])
def matvec(
    table: tl.tensor,
    experts: tl.tensor,
    prepared: tl.tensor,
    outputs: tl.tensor,
    groups: tl.tensor,
    tokens: tl.tensor,
    rows: tl.tensor,
    words: tl.tensor,
    ROUTED: tl.constexpr,
    TOKENS: tl.constexpr,
    CENTROID: tl.constexpr,
    ROWS: tl.constexpr,
    WARPS: tl.constexpr,
) -> None:
    """Write `outputs` [tokens, rows], from what `prepare_inputs` wrote. A row has `words` words.

    The grid is (tiles, batches), with a spare tile for each further width. Each token gets the same
    bits whatever `TOKENS` is. One that is routed to an expert that does not exist gets NaN.
    """
    batch = tl.program_id(1).to(tl.int64)
    descriptor, exists = find_descriptor(table, experts, groups, batch, ROUTED)
    bits, first, last = _find_tile(descriptor, tl.program_id(0), ROWS)
    if bits == 0:
        return
    THREADS: tl.constexpr = WARPS * WORD
    position = tl.minimum(first + tl.arange(0, ROWS * THREADS) // THREADS, last)
    prepared += batch * tl.cdiv(words, THREADS) * (WARPS * TOKENS * CHUNK_FLOATS)
    if bits <= 4:
        sums = _dot(descriptor, prepared, position, bits, words, TOKENS, CENTROID, THREADS, 4)
    elif bits == 5:
        sums = _dot(descriptor, prepared, position, bits, words, TOKENS, CENTROID, THREADS, 5)
    else:
        sums = _dot(descriptor, prepared, position, bits, words, TOKENS, CENTROID, THREADS, 8)
    totals = tl.where(exists, tl.sum(sums, axis=2), float("nan"))

    place = first + tl.arange(0, ROWS)[None, :]
    row = load_part(descriptor, ORDER, tl.int32, place, place <= last, place)
    token = batch * TOKENS + tl.arange(0, TOKENS)[:, None]
    tl.store(outputs + token * rows + row, totals, (place <= last) & (token < tokens))


@triton.jit
def _find_tile(descriptor: tl.tensor, tile: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """Return a tile's width, its first position and the last of that width. A spare's is 0."""
    bits = tile * 0
    first = bits
    last = bits
    start = bits
    for width in tl.static_range(MAX_BITS, 1, -1):
        stop = tl.load(descriptor + COUNTS + width - 1).to(tl.int32)
        tiles = (stop - start + ROWS - 1) // ROWS
        is_here = (tile >= 0) & (tile < tiles)
        bits = tl.where(is_here, width, bits)
        first = tl.where(is_here, start + tile * ROWS, first)
        last = tl.where(is_here, stop - 1, last)
        tile -= tiles
        start = stop
    return bits, first, last


@triton.jit
def _dot(
    descriptor: tl.tensor,
    prepared: tl.tensor,
    position: tl.tensor,
    bits: tl.tensor,
    words: tl.tensor,
    TOKENS: tl.constexpr,
    CENTROID: tl.constexpr,
    THREADS: tl.constexpr,
    WIDEST: tl.constexpr,
) -> tl.tensor:
    """Return each thread's share of the outputs, [TOKENS, ROWS, THREADS]. `bits <= WIDEST`."""
    ROWS: tl.constexpr = position.shape[0] // THREADS
    FIELD: tl.constexpr = 4 if WIDEST == 4 else 8  # The bits that a transposed code is given.
    thread = tl.arange(0, ROWS * THREADS) % THREADS
    slot = tl.arange(0, TOKENS * THREADS)
    warp = slot % THREADS // WORD
    prepared += (warp * TOKENS + slot // THREADS) * CHUNK_FLOATS + slot % WORD

    planes = find_planes(descriptor, bits, WIDEST)
    codebook = find_codebook(descriptor, position, bits)
    centroid_bytes = tl.load((descriptor + CENTROID_BYTES).to(tl.pointer_type(tl.uint32)))
    if WIDEST <= MOST_SHUFFLED_BITS:
        # The codebook is repeated to fill the warp, so a code may keep a bit of its neighbour's.
        centroids = load_centroid(codebook, thread & ((1 << bits) - 1), centroid_bytes, CENTROID)
    row = load_part(descriptor, ORDER, tl.int32, position, position >= 0, 0)
    row_scale = load_floats(descriptor, ROW_SCALES, row, row >= 0, 1.0)

    sums = tl.zeros((TOKENS, ROWS, THREADS), tl.float32)
    by_mean = tl.zeros((TOKENS * THREADS,), tl.float32)
    for start in range(0, words, THREADS):
        word = start + thread
        codes = transpose(load_words(planes, position * words + word, word < words, bits), FIELD)
        scale = block_scales(descriptor, position, word, words)
        products = tl.zeros(sums.shape, tl.float32)
        for shift in range(0, WORD, UNROLLED):
            for index in tl.static_range(UNROLLED):
                code = codes[index % FIELD] >> (shift + index // FIELD * FIELD)
                if WIDEST <= MOST_SHUFFLED_BITS:
                    weight = _shuffle(centroids, code)
                else:
                    weight = load_centroid(codebook, code, centroid_bytes, CENTROID)
                value = tl.load(prepared + (shift + index) * WORD)
                value = tl.reshape(value, (TOKENS, 1, THREADS))
                products += value * tl.reshape(weight, (1, ROWS, THREADS))
        sums += products * tl.reshape(scale, (1, ROWS, THREADS))
        by_mean += tl.load(prepared + CHUNK)
        prepared += THREADS // WORD * TOKENS * CHUNK_FLOATS
    sums *= tl.reshape(row_scale, (1, ROWS, THREADS))
    return sums + tl.reshape(by_mean, (TOKENS, 1, THREADS))


@triton.jit
def _shuffle(values: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """Give each thread the value of the thread in its warp that the low 5 bits of `lanes` name."""
    if IS_INTERPRETED:
        own = tl.arange(0, values.shape[0])
        result = tl.gather(values, own // WORD * WORD + (lanes % WORD).to(tl.int32), axis=0)
    else:
        # `tl.gather` would first mask the index, which is a fifth of the loop.
        instruction: tl.constexpr = "shfl.sync.idx.b32 $0, $1, $2, 31, -1;"
        result = tl.inline_asm_elementwise(
            instruction, "=r,r,r", [values, lanes], tl.float32, is_pure=True, pack=1
        )
    return result

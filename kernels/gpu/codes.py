"""Turn planes into codes: a thread loads a word of each plane, and transposes their bits.

This is the bit transposition of Any-Precision LLM (Park et al., 2024), and takes half an
instruction for each 4-bit code.
"""

import triton
import triton.language as tl

from .descriptor import CODEBOOK_STRIDE, CODEBOOKS, PLANES, both, pointer

WORD = tl.constexpr(32)  # The bits of a word, and also the threads of a warp.


@triton.jit
def find_planes(descriptor: tl.tensor, bits: tl.tensor, WIDEST: tl.constexpr) -> tl.tuple:
    """Return `WIDEST` planes, least significant first. Those past `bits` must not be read."""
    planes: tl.tuple = ()
    for bit in tl.static_range(WIDEST):
        planes += (pointer(descriptor, PLANES + tl.maximum(bits - 1 - bit, 0), tl.uint32),)
    return planes


@triton.jit
def find_codebook(descriptor: tl.tensor, position: tl.tensor, bits: tl.tensor) -> tl.tensor:
    """Return the address of a row's codebook."""
    first = tl.load(descriptor + CODEBOOKS + bits - 1)
    return (first + position * tl.load(descriptor + CODEBOOK_STRIDE)).to(tl.uint64)


@triton.jit
def load_centroid(
    codebook: tl.tensor, code: tl.tensor, centroid_bytes: tl.tensor, CENTROID: tl.constexpr
) -> tl.tensor:
    """Look up the lowest byte of `code`, as float32."""
    # With a factor that the compiler cannot see, the address takes one instruction and not two.
    address = codebook + (code & 255).to(tl.uint64) * centroid_bytes
    return tl.load(address.to(tl.pointer_type(CENTROID))).to(tl.float32)


@triton.jit
def load_words(
    planes: tl.tuple, offsets: tl.tensor, inside: tl.tensor, bits: tl.tensor
) -> tl.tuple:
    """Load a word from each plane. Planes past `bits` give zeros."""
    words: tl.tuple = ()
    for bit in tl.static_range(len(planes)):
        words += (tl.load(planes[bit] + offsets, both(inside, bit < bits), 0),)
    return words


@triton.jit
def transpose(words: tl.tuple, FIELD: tl.constexpr) -> tl.tuple:
    """Return `FIELD` words. Field `n` of word `k` is the code of column `FIELD * n + k`."""
    for _ in tl.static_range(FIELD - len(words)):
        words += (tl.zeros_like(words[0]),)
    for stage in tl.static_range(2 if FIELD == 4 else 3):
        words = _swap_bits(words, 1 << stage)
    return words


@triton.jit
def _swap_bits(words: tl.tuple, SPAN: tl.constexpr) -> tl.tuple:
    """Do one stage of a transposition: words that are `SPAN` apart swap runs of `SPAN` bits."""
    LOW_RUNS: tl.constexpr = 0xFFFFFFFF // ((1 << SPAN) + 1)  # 0x55555555, 0x33333333, ...
    swapped: tl.tuple = ()
    for index in tl.static_range(len(words)):
        if index & SPAN:
            low = words[index - SPAN] >> SPAN
            high = words[index]
        else:
            low = words[index]
            high = words[index + SPAN] << SPAN
        swapped += (high ^ ((low ^ high) & LOW_RUNS),)
    return swapped

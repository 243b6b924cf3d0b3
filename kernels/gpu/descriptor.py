"""The descriptor of a matrix: one row of int64 on the GPU, with the addresses of its parts.

A stack of experts is a table of such rows, so a kernel finds a token's expert by itself. Rows are
stored widest first, and a row's *position* is its place in that order. A part that a format lacks
has the address 0.
"""

import triton
import triton.language as tl

MAX_BITS = tl.constexpr(8)

# These three each have an entry for every plane, or for every width from 1 up.
PLANES = tl.constexpr(0)  # uint32 [count, words]
COUNTS = tl.constexpr(8)  # The number of rows that have the plane.
CODEBOOKS = tl.constexpr(16)  # The codebook at position 0.
CODEBOOK_STRIDE = tl.constexpr(24)  # In bytes. It is 0 if the rows share their codebooks.
CENTROID_BYTES = tl.constexpr(25)
BLOCK_SCALES = tl.constexpr(26)  # uint8 [rows, words / 2], by position
ROW_SCALES = tl.constexpr(27)  # bfloat16 [rows]
COLUMN_SCALES = tl.constexpr(28)  # bfloat16 [columns]. A matrix that has them is rotated.
MEAN = tl.constexpr(29)  # bfloat16 [columns]
POSITIONS = tl.constexpr(30)  # int32 [rows]: each row's position
ORDER = tl.constexpr(31)  # int32 [rows]: the row at each position
FIELDS = tl.constexpr(32)


@triton.jit
def find_descriptor(
    table: tl.tensor, experts: tl.tensor, groups: tl.tensor, token: tl.tensor, ROUTED: tl.constexpr
) -> tl.tuple:
    """Return the descriptor for a token, and whether its expert exists. If not, it is the first."""
    if ROUTED:
        expert = tl.load(experts + token)
        exists = (expert >= 0) & (expert < groups)
        table += tl.where(exists, expert, 0) * FIELDS
    else:
        exists = groups > 0
    return table, exists


@triton.jit
def both(mask: tl.tensor, flag: tl.tensor) -> tl.tensor:
    """Return `mask & flag`. For a scalar flag, the interpreter would make integers of that."""
    return tl.where(flag, mask, False)


@triton.jit
def pointer(descriptor: tl.tensor, field: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    return tl.load(descriptor + field).to(tl.pointer_type(dtype))


@triton.jit
def load_part(
    descriptor: tl.tensor,
    field: tl.constexpr,
    dtype: tl.constexpr,
    offsets: tl.tensor,
    mask: tl.tensor,
    default: tl.tensor,
) -> tl.tensor:
    """Load from a part. Where the mask is false, or the format lacks the part, give `default`."""
    address = tl.load(descriptor + field)
    mask = both(mask, address != 0)
    return tl.load(address.to(tl.pointer_type(dtype)) + offsets, mask, default)


@triton.jit
def load_floats(
    descriptor: tl.tensor,
    field: tl.constexpr,
    offsets: tl.tensor,
    mask: tl.tensor,
    default: tl.constexpr,
) -> tl.tensor:
    """Load as `load_part` does, from bfloat16 to float32."""
    address = tl.load(descriptor + field)
    mask = both(mask, address != 0)
    values = tl.load(address.to(tl.pointer_type(tl.bfloat16)) + offsets, mask)
    return tl.where(mask, values.to(tl.float32), default)


@triton.jit
def block_scales(
    descriptor: tl.tensor, position: tl.tensor, word: tl.tensor, words: tl.tensor
) -> tl.tensor:
    """Return the scale of each word of 32 weights, which docs/format.md defines."""
    offsets = (position * words + word) >> 1
    pair = load_part(descriptor, BLOCK_SCALES, tl.uint8, offsets, word < words, 0x33)
    choice = (pair.to(tl.int32) >> ((word & 1) * 4)) & 15
    return (13 + choice).to(tl.float32) * (1 / 16)

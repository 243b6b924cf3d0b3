"""The Hadamard rotation of compact matrices, as `kernels/encoding/hadamard.py` has it on a CPU."""

import triton
import triton.language as tl

BLOCK = tl.constexpr(256)


@triton.jit
def rotate(values: tl.tensor, remaining: tl.tensor) -> tl.tensor:
    """Rotate float32 [n, BLOCK]. `remaining` columns lie from a block's start to its row's end."""
    for stage in tl.static_range(6):
        values = _butterflies(values, 1 << stage)
    # A row is padded to a multiple of 64. After its last whole block come runs of 128, then of 64.
    in_256 = remaining > 192
    in_128 = in_256 | ((remaining > 64) & (tl.arange(0, BLOCK)[None, :] < 128))
    values = tl.where(in_128, _butterflies(values, 64), values)
    values = tl.where(in_256, _butterflies(values, 128), values)
    return values * tl.where(in_256, 256**-0.5, tl.where(in_128, 128**-0.5, 64**-0.5))


@triton.jit
def _butterflies(values: tl.tensor, DISTANCE: tl.constexpr) -> tl.tensor:
    """Replace each two values that are `DISTANCE` apart by their sum and their difference."""
    # Triton keeps a sum within a warp, where a split would go through shared memory.
    pairs = tl.reshape(values, (values.shape[0], BLOCK // (2 * DISTANCE), 2, DISTANCE))
    sums = tl.sum(pairs, axis=2, keep_dims=True)
    is_first = tl.arange(0, 2)[None, None, :, None] == 0
    return tl.reshape(tl.where(is_first, sums, sums - 2 * pairs), values.shape)

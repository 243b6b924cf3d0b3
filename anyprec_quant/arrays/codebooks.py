"""The two steps of any-precision quantization, for one channel: a seed, then its upscaling."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.kernels import preparation as kernel
from anyprec_quant.kernels.nesting import MAX_CODES

from .channel import Channel
from .inputs import MAX_BITS, MIN_BITS, RandomState, Solver, is_exact
from .kmeans import Clustering, kmeans_1d
from .matrix import look_up, split_codebooks


@dataclass(frozen=True, eq=False)
class NestedCodebooks:
    """A channel at every width from the seed to the parent.

    Attributes:
        codebooks: For each width b, float64 [2**b], ascending.
        borders: int64 [2**parent_bits + 1], into `channel.values`. Every second one is a border
            at one bit less, and so on down.
        channel: The prepared values.
    """

    codebooks: dict[int, np.ndarray]
    borders: np.ndarray
    channel: Channel = field(repr=False)

    def __post_init__(self) -> None:
        self.borders.setflags(write=False)  # The codes are yet to be built from them.

    @cached_property
    def codes(self) -> np.ndarray:
        """uint8 [n], built on first use. The code at b bits is `codes >> (parent_bits - b)`."""
        return self.channel._label(self.borders, np.uint8)

    def dequantize(self, bits: int) -> np.ndarray:
        """Return the channel at a width: float64 [n]."""
        return look_up(self.codes, self.codebooks, bits)


def seed(
    channel: Channel, bits: int = 3, random_state: RandomState = 0, solver: Solver = "lloyd"
) -> Clustering:
    """Return the narrowest codebook of a prepared channel: `kmeans_1d` with k = 2**bits."""
    _check_channel(channel)
    k = 1 << check_integer("bits", bits, MIN_BITS, MAX_BITS)
    return kmeans_1d(channel, k, solver=solver, random_state=random_state)


def upscale(
    channel: Channel, base: Clustering, bits: int = 8, solver: Solver = "lloyd"
) -> NestedCodebooks:
    """Split every cluster of a seed in two, width by width, on the channel's prefix sums.

    Args:
        channel: From `prepare`.
        base: From `seed`, for the same values.
        bits: The parent width, from the seed's up to 8.
        solver: "lloyd" takes the first fixed point that a binary search meets, "exact" the best.
    """
    _check_channel(channel)
    if not isinstance(base, Clustering) or not (
        base.channel is channel or np.array_equal(base.channel.values, channel.values)
    ):
        raise AnyprecError("base must be a seed of the same channel. Pass seed(channel).")
    k = len(base.centroids)
    seed_bits = k.bit_length() - 1
    if k != 1 << seed_bits or seed_bits > MAX_BITS:
        raise AnyprecError(f"base must have a power of two of clusters, up to 256, not {k}.")
    bits = check_integer("bits", bits, seed_bits, MAX_BITS)
    rounds = bits - seed_bits
    exact = is_exact(solver)
    centroids, borders, _ = channel._solve(
        kernel.nest, kernel.nest_on_tree, base.borders, rounds, exact, MAX_CODES
    )
    return NestedCodebooks(split_codebooks(centroids, 1, seed_bits, bits), borders, channel)


def _check_channel(channel: object) -> None:
    if not isinstance(channel, Channel):
        raise AnyprecError(f"channel is a {type(channel).__name__}. Pass prepare(values) instead.")

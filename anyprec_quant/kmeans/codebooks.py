"""`seed` and `upscale` are the two steps of any-precision quantization, for one channel."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.kernels import channel_steps as kernel
from anyprec_quant.kernels.upscale import MAX_CODES
from anyprec_quant.precision import MAX_BITS, MIN_BITS

from .clustering import Clustering, kmeans_1d
from .inputs import RandomState, Solver, as_vector, for_kernel, is_exact
from .prepare import Channel, as_channel, prepare
from .quantize_matrix import look_up, split_codebooks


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
    channel: Any,
    bits: int = 3,
    *,
    importance: Any = None,
    solver: Solver = "lloyd",
    random_state: RandomState = 0,
) -> Clustering:
    """Return the narrowest codebook of a channel or of [n] values: `kmeans_1d` with k = 2**bits.

    `importance` is [n], finite and not negative. A prepared channel already has its own.
    """
    k = 1 << check_integer("bits", bits, MIN_BITS, MAX_BITS)
    channel = as_channel(channel, importance, "importance")
    return kmeans_1d(channel, k, solver=solver, random_state=random_state)


def upscale(channel: Any, base: Any, bits: int = 8, solver: Solver = "lloyd") -> NestedCodebooks:
    """Split every cluster of a seed in two, width by width, on the channel's prefix sums.

    Args:
        channel: From `prepare`; or [n] values, which take the importances that `base` was made
            with, and equal ones if it is only centroids.
        base: From `seed` or `upscale`, for the same values. Or [2**b] centroids of your own, in any
            order: sorted, they are the codebook at b bits, and each value goes to the nearest.
        bits: The parent width, from the base's widest up to 8.
        solver: "lloyd" takes the first fixed point that a binary search meets, "exact" the best.
    """
    is_prepared = isinstance(channel, Channel)
    if not is_prepared:
        channel = prepare(channel)
    if not isinstance(base, Clustering | NestedCodebooks):
        base = _from_centroids(channel, base)
    if base.channel is not channel and not np.array_equal(base.channel.values, channel.values):
        raise AnyprecError(
            "base must be a seed of the same channel. Pass seed(channel), or only its centroids."
        )
    if not is_prepared:
        channel = base.channel._in_order_of(channel)
    if isinstance(base, Clustering):
        return _upscale_borders(channel, base.borders, bits, solver)
    return _upscale_codebooks(channel, base, bits, solver)


def _width(clusters: int) -> int:
    bits = clusters.bit_length() - 1
    if clusters.bit_count() != 1 or bits > MAX_BITS:
        raise AnyprecError(f"base must have a power of two of clusters, up to 256, not {clusters}.")
    return bits


def _from_centroids(channel: Channel, centroids: Any) -> NestedCodebooks:
    """Return a codebook of the caller's centroids, with each value in the nearest's cluster."""
    codebook = as_vector(centroids, "base").astype(np.float64)
    if codebook.ndim != 1 or not np.isfinite(codebook).all():
        raise AnyprecError(
            "base must be a result of seed or upscale, or finite centroids in one dimension."
        )
    bits = _width(len(codebook))
    codebook.sort()
    midpoints = codebook[:-1] / 2 + codebook[1:] / 2
    ends = np.searchsorted(channel.values, [*midpoints, np.inf], side="right")
    return NestedCodebooks({bits: codebook}, _borders(np.diff(ends, prepend=0)), channel)


def _upscale_borders(
    channel: Channel, borders: np.ndarray, bits: int, solver: Solver
) -> NestedCodebooks:
    """Upscale the clusters between `borders`, of which the first must not be empty."""
    seed_bits = _width(len(borders) - 1)
    bits = check_integer("bits", bits, seed_bits, MAX_BITS)
    rounds = bits - seed_bits
    exact = is_exact(solver)
    centroids, finer, _ = channel._solve(
        kernel.upscale_on_sums, kernel.upscale_on_tree, borders, rounds, exact, MAX_CODES
    )
    return NestedCodebooks(split_codebooks(centroids, 1, seed_bits, bits), finer, channel)


def _upscale_codebooks(
    channel: Channel, base: NestedCodebooks, bits: int, solver: Solver
) -> NestedCodebooks:
    """Add wider codebooks to those of `base`. An empty cluster's children repeat its centroid."""
    parents = base.codebooks[max(base.codebooks)]
    sizes = np.diff(base.borders)
    is_empty = sizes == 0
    empty_last = np.argsort(is_empty, kind="stable")
    places = np.argsort(empty_last)
    split = _upscale_borders(channel, _borders(sizes[empty_last]), bits, solver)

    def by_parent(children: np.ndarray) -> np.ndarray:
        return children.reshape(len(parents), -1)[places]

    codebooks = dict(base.codebooks)
    for width, codebook in split.codebooks.items():
        children = np.where(is_empty[:, None], parents[:, None], by_parent(codebook))
        codebooks.setdefault(width, children.reshape(-1))
    return NestedCodebooks(codebooks, _borders(by_parent(np.diff(split.borders))), channel)


def _borders(sizes: np.ndarray) -> np.ndarray:
    """Return the borders of clusters that have so many distinct values each."""
    return for_kernel(np.append(0, sizes).cumsum(dtype=np.int64))

"""A seed and its upscaling, by either solver."""

import numpy as np

from .compiler import inline, jit
from .exact import Programme, best_clusters, best_splits
from .intrinsics import raw, select
from .k_cluster import Scratch, Search, k_cluster, new_scratch
from .sums import PrefixSums, describe
from .two_cluster import two_cluster

MAX_CODES = 256  # Of the widest parent.


@inline
def find_clusters(
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    scratch: Scratch,
    programme: Programme | None,
) -> int:
    """Divide the range `borders[0]:borders[k]` into k clusters; return Lloyd's steps taken.

    A `programme` asks for the exact solver. With no more values than clusters, each value is a
    cluster and the last clusters are empty.
    """
    start, stop = borders[0], borders[k]
    if stop - start <= k:
        for cluster in range(1, k):
            borders[cluster] = select(start + cluster < stop, start + cluster, stop)
        return 0
    if programme is None:
        return k_cluster(sums, borders, k, search, scratch)
    best_clusters(sums, borders, k, programme)
    return 0


@inline
def split_clusters(
    sums: PrefixSums,
    borders: np.ndarray,
    clusters: int,
    rounds: int,
    codes: int,
    scratch: Scratch,
    exact: bool,
) -> None:
    """Split each of `clusters` in two, `rounds` times over.

    `borders` comes with `clusters + 1` entries in use and leaves with `(clusters << rounds) + 1`.
    Every second one of those is a border of the round before, and so on back.

    If `codes` clusters could end with one value each, no split may rule that out. `codes` is apart
    from `rounds` so that a round's result does not depend on how many follow. Zero turns this off.
    """
    border = raw(borders)
    stride, room = 1 << rounds, codes // clusters
    lossless = True
    for cluster in range(clusters, 0, -1):
        lossless &= border[cluster] - border[cluster - 1] <= room
        border[cluster * stride] = border[cluster]

    while stride > 1:
        if exact:
            best_splits(sums, borders, stride, clusters)
        else:
            two_cluster(sums, borders, stride, clusters, scratch.indices)
        clusters, stride, room = 2 * clusters, stride >> 1, room >> 1
        if lossless and room:
            for place in range(stride, clusters * stride, 2 * stride):
                low, high = border[place + stride] - room, border[place - stride] + room
                cut = select(border[place] > low, border[place], low)
                border[place] = select(cut < high, cut, high)


@jit
def split_and_describe(
    sums: PrefixSums, borders: np.ndarray, rounds: int, exact: bool, codes: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Run `split_clusters` in working space of its own, and return what `channel.split` does."""
    k = len(borders) - 1
    finer = np.empty((k << rounds) + 1, np.int64)
    for cluster in range(k + 1):
        finer[cluster] = borders[cluster]
    split_clusters(sums, finer, k, rounds, codes, new_scratch(k << rounds), exact)
    centroids, total = np.empty((2 * k << rounds) - k), 0.0
    for done in range(rounds + 1):
        size = k << done
        total = describe(sums, finer, 1 << (rounds - done), size, centroids[size - k :])
    return centroids, finer, total

"""A seed and its upscaling, by either solver."""

import numpy as np

from .exact import new_programme
from .k_cluster import Search, new_scratch
from .solvers import Exact, Lloyd, Solver, divide, halve
from .sums import PrefixSums, describe
from .support.compiler import splice
from .support.intrinsics import raw, select
from .tally import Ranks

MAX_CODES = 256  # Of the widest parent.


@splice
def find_clusters(
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    solver: Solver,
    ranks: Ranks,
) -> int:
    """Divide the range `borders[0]:borders[k]` into k clusters; return Lloyd's steps taken.

    With no more values than clusters, each value is a cluster and the last clusters are empty.
    """
    start = borders[0]
    stop = borders[k]
    if stop - start <= k:
        for cluster in range(1, k):
            borders[cluster] = select(start + cluster < stop, start + cluster, stop)
        return 0
    return divide(solver, sums, borders, k, search, ranks)


@splice
def split_clusters(
    sums: PrefixSums,
    borders: np.ndarray,
    clusters: int,
    rounds: int,
    codes: int,
    solver: Solver,
) -> None:
    """Split each of `clusters` in two, `rounds` times over.

    `borders` comes with `clusters + 1` entries in use and leaves with `(clusters << rounds) + 1`.
    Every second one of those is a border of the round before, and so on back.

    If `codes` clusters could end with one value each, no split may rule that out. `codes` is apart
    from `rounds` so that a round's result does not depend on how many follow. Zero turns this off.
    """
    border = raw(borders)
    stride = 1 << rounds
    room = codes // clusters
    lossless = True
    for cluster in range(clusters, 0, -1):
        lossless &= border[cluster] - border[cluster - 1] <= room
        border[cluster * stride] = border[cluster]

    while stride > 1:
        halve(solver, sums, borders, stride, clusters)
        clusters = 2 * clusters
        stride = stride >> 1
        room = room >> 1
        if lossless and room:
            for place in range(stride, clusters * stride, 2 * stride):
                low = border[place + stride] - room
                high = border[place - stride] + room
                cut = select(border[place] > low, border[place], low)
                border[place] = select(cut < high, cut, high)


@splice
def find_and_describe(
    sums: PrefixSums, start: int, stop: int, k: int, search: Search, exact: bool, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Run `find_clusters` in working space of its own, and return what `channel.k_means` does."""
    centroids = np.empty(k)
    borders = np.empty(k + 1, np.int64)
    borders[0] = start
    borders[k] = stop
    if exact:
        programme = new_programme(k if k < stop - start else 0, stop - start)
        steps = find_clusters(sums, borders, k, search, Exact(programme), ranks)
    else:
        steps = find_clusters(sums, borders, k, search, Lloyd(new_scratch(k)), ranks)
    return centroids, borders, describe(sums, borders, 1, k, centroids), steps


@splice
def split_and_describe(
    sums: PrefixSums, borders: np.ndarray, rounds: int, exact: bool, codes: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Run `split_clusters` in working space of its own, and return what `channel.split` does."""
    k = len(borders) - 1
    finer = np.empty((k << rounds) + 1, np.int64)
    for cluster in range(k + 1):
        finer[cluster] = borders[cluster]
    if exact:
        split_clusters(sums, finer, k, rounds, codes, Exact(new_programme(0, 0)))
    else:
        split_clusters(sums, finer, k, rounds, codes, Lloyd(new_scratch(k << rounds)))
    centroids = np.empty((2 * k << rounds) - k)
    total = 0.0
    for done in range(rounds + 1):
        size = k << done
        total = describe(sums, finer, 1 << (rounds - done), size, centroids[size - k :])
    return centroids, finer, total

"""The cores for one channel, with their own working space. Python or Numba code may call these.

Wherever they take `PrefixSums`, a `MomentTree` serves too.
"""

import numpy as np

from .exact import new_programme
from .k_cluster import Search, new_scratch
from .nesting import find_clusters, split_and_describe
from .solvers import Exact, Lloyd
from .sums import PrefixSums, accumulate, describe
from .support.compiler import jit


@jit
def prefix_sums(values: np.ndarray, masses: np.ndarray) -> PrefixSums:
    """Prepare ascending `values` and `masses` >= 0, both finite and contiguous float64 [n]."""
    if not 0 < len(values) == len(masses):
        raise ValueError("values and masses must have the same length, and not be empty")
    out = np.empty((3, len(values) + 1))
    origin = accumulate(values, masses, len(values), out)
    return PrefixSums(values, out[0], out[1], out[2], origin)


@jit
def k_means(
    sums: PrefixSums, start: int, stop: int, k: int, search: Search | None
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Cluster the values `start:stop`, by the k-cluster algorithm or, with no `search`, exactly.

    Returns the centroids [k], the borders [k + 1], the error, and the Lloyd's steps taken.
    """
    if not (0 <= start < stop <= len(sums.values) and k >= 1):
        raise ValueError("k must be at least 1, and start:stop a range of the values, not empty")
    centroids, borders = np.empty(k), np.empty(k + 1, np.int64)
    borders[0], borders[k] = start, stop
    if search is None:
        programme = new_programme(k if k < stop - start else 0, stop - start)
        steps = find_clusters(sums, borders, k, Search(0, 0, 0, 0), Exact(programme))
    else:
        if search.max_iter < 1 or search.trials < 1:
            raise ValueError("max_iter and trials must be at least 1")
        scratch = new_scratch(k + search.trials)
        steps = find_clusters(sums, borders, k, search, Lloyd(scratch))
    return centroids, borders, describe(sums, borders, 1, k, centroids), steps


@jit
def split(
    sums: PrefixSums, borders: np.ndarray, rounds: int, exact: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Split each of the k clusters between `borders` [k + 1] in two, `rounds` times over.

    Returns the centroids of every round, one after another (k, then 2k, and so on), and the last
    round's borders and error. A split is the 2-cluster algorithm's, or with `exact` the best.
    """
    k = len(borders) - 1
    valid = k >= 1 and 0 <= rounds < 32 and 0 <= borders[0] < borders[1]
    for cluster in range(k):
        valid = valid and borders[cluster] <= borders[cluster + 1] <= len(sums.values)
    if not valid:
        raise ValueError("borders must ascend within the values, and rounds be from 0 to 31")
    return split_and_describe(sums, borders, rounds, exact, 0)

"""The peer in every benchmark: Any-Precision LLM's recipe on flash1dkmeans, fully compiled.

For each row: an argsort, three float64 prefix sums, a seed of at most 50 Lloyd's steps, rounds of
splits, and a second argsort to put the codes back in order.
"""

import numba
import numpy as np
from numba.extending import register_jitable

try:
    from flash1dkmeans import numba_kmeans_1d_k_cluster, numba_kmeans_1d_two_cluster
except ModuleNotFoundError as error:
    raise SystemExit(f"Error: {error}. In the clone, run `pip install -e '.[bench]'`.") from None

MAX_ITER = 50


def quantize_with_peer(
    weight: np.ndarray,
    importance: np.ndarray | None = None,
    seed_bits: int = 3,
    parent_bits: int = 8,
    random_state: int = 0,
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the codes, uint8 [rows, columns], and the codebooks, float32 [rows, 2**bits] by width.

    `importance` is [rows, columns], [columns] or None. Arrays that are not contiguous float32 are
    converted first, so convert them beforehand to time the kernel alone. It releases the GIL.
    """
    weight = np.require(weight, np.float32, "CAW")
    if importance is None:
        importance = np.ones(weight.shape[1], np.float32)
    importance = np.require(importance, np.float32, "CAW").reshape(-1, weight.shape[1])
    codes, codebooks = _quantize(weight, importance, seed_bits, parent_bits, random_state)
    widths = range(seed_bits, parent_bits + 1)
    return codes, {bits: codebooks[:, bits - seed_bits, : 1 << bits] for bits in widths}


def squared_error(values: np.ndarray, importance: np.ndarray, labels: np.ndarray) -> float:
    """Return the error of a labelling about its clusters' means: one yardstick for all methods."""
    masses = np.bincount(labels, importance)
    means = np.bincount(labels, importance * values) / np.where(masses > 0, masses, 1)
    return float(np.sum(importance * (values - means[labels]) ** 2))


def prefix_sums(values: np.ndarray, importance: np.ndarray) -> tuple:
    """Return the order of a channel, its sorted values, and their three prefix sums."""
    return sums_in_order(values, importance, np.argsort(values))


@register_jitable
def sums_in_order(values: np.ndarray, importance: np.ndarray, order: np.ndarray) -> tuple:
    """Do what `prefix_sums` does, with the order known."""
    ascending = values[order]
    x = ascending.astype(np.float64)
    w = importance[order].astype(np.float64)
    if w.sum() == 0:
        w[:] = 1
    return order, ascending, np.cumsum(w), np.cumsum(w * x), np.cumsum(w * x * x)


def seed_clusters(channel: tuple, k: int, random_state: int, max_iter: int) -> tuple:
    """Return k centroids and k + 1 borders, for a channel from `prefix_sums`."""
    _, ascending, mass, moment, square = channel
    return numba_kmeans_1d_k_cluster(
        ascending, k, max_iter, mass, moment, square, 0, len(ascending), random_state
    )


def split_clusters(channel: tuple, centroids: np.ndarray, borders: np.ndarray) -> tuple:
    """Return the centroids and borders of twice as many clusters."""
    _, ascending, mass, moment, _ = channel
    new_centroids = np.empty(2 * len(centroids), centroids.dtype)
    new_borders = np.empty(2 * len(centroids) + 1, borders.dtype)
    for cluster in range(len(centroids)):
        start = borders[cluster]
        stop = borders[cluster + 1]
        new_borders[2 * cluster] = new_borders[2 * cluster + 1] = start
        new_centroids[2 * cluster] = new_centroids[2 * cluster + 1] = centroids[cluster]
        if start < stop:
            pair, cuts = numba_kmeans_1d_two_cluster(ascending, mass, moment, start, stop)
            new_centroids[2 * cluster] = pair[0]
            new_centroids[2 * cluster + 1] = pair[1]
            new_borders[2 * cluster + 1] = cuts[1]
    new_borders[-1] = borders[-1]
    return new_centroids, new_borders


def restore_order(channel: tuple, borders: np.ndarray) -> np.ndarray:
    """Return each value's cluster, uint8 [n], in the channel's own order."""
    order = channel[0]
    codes = np.empty(len(order), np.uint8)
    for cluster in range(len(borders) - 1):
        codes[borders[cluster] : borders[cluster + 1]] = cluster
    return codes[np.argsort(order)]


# The steps above call flash1dkmeans from Python, as the thesis did. These are the same, compiled.
_compile = numba.njit(cache=True, nogil=True)
compiled_prefix_sums = _compile(prefix_sums)
compiled_seed_clusters = _compile(seed_clusters)
compiled_split_clusters = _compile(split_clusters)
compiled_restore_order = _compile(restore_order)


def quantize_at_best(values: np.ndarray, importance: np.ndarray, random_state: int) -> np.ndarray:
    """Return one channel's 8-bit codes, as quickly as flash1dkmeans can give them.

    NumPy's sort, which beats Numba's, runs once. All the rest is one compiled function.
    """
    return _quantize_in_order(values, importance, np.argsort(values), random_state)


@_compile
def _quantize_in_order(
    values: np.ndarray, importance: np.ndarray, order: np.ndarray, random_state: int
) -> np.ndarray:
    channel = sums_in_order(values, importance, order)
    centroids, borders = compiled_seed_clusters(channel, 8, random_state, MAX_ITER)
    while len(centroids) < 256:
        centroids, borders = compiled_split_clusters(channel, centroids, borders)
    codes = np.empty(len(order), np.uint8)
    for cluster in range(256):
        for place in range(borders[cluster], borders[cluster + 1]):
            codes[order[place]] = cluster
    return codes


@_compile
def _quantize(
    weight: np.ndarray, importance: np.ndarray, seed_bits: int, parent_bits: int, random_state: int
) -> tuple[np.ndarray, np.ndarray]:
    widths = parent_bits - seed_bits + 1
    codes = np.empty(weight.shape, np.uint8)
    codebooks = np.zeros((len(weight), widths, 1 << parent_bits), np.float32)
    for row in range(len(weight)):
        channel = compiled_prefix_sums(weight[row], importance[row % len(importance)])
        centroids, borders = compiled_seed_clusters(
            channel, 1 << seed_bits, random_state + row, MAX_ITER
        )
        for width in range(widths):
            if width:
                centroids, borders = compiled_split_clusters(channel, centroids, borders)
            for code in range(len(centroids)):
                codebooks[row, width, code] = centroids[code]
        restored = compiled_restore_order(channel, borders)
        for column in range(len(restored)):
            codes[row, column] = restored[column]
    return codes, codebooks

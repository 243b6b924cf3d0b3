"""`kmeans_1d` and `two_means_1d` cluster any numbers, with the quantizer's own kernels."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.kernels import channel_steps as kernel
from anyprec_quant.kernels.k_cluster import MAX_ITER

from . import inputs
from .inputs import RandomState, Solver
from .prepare import Channel, as_channel

# k may exceed the number of values up to here, so that one k serves inputs of any length.
_MAX_K_BEYOND_N = 2**16
_MAX_TRIALS = 2**16
_MAX_PROGRAMME_BYTES = 2**33


@dataclass(frozen=True, eq=False)
class Clustering:
    """k clusters, in ascending order.

    With fewer distinct values than k, the last clusters are empty and repeat the last centroid.

    Attributes:
        centroids: float64 [k].
        borders: int64 [k + 1]. Cluster i is `channel.values[borders[i]:borders[i + 1]]`.
        inertia: The weighted sum of squared distances from each value to its centroid.
        n_iter: Lloyd's steps taken. Below `max_iter`, the result is a fixed point.
        channel: The prepared values, which can be clustered again.
    """

    centroids: np.ndarray
    borders: np.ndarray
    inertia: float
    n_iter: int
    channel: Channel = field(repr=False)

    def __post_init__(self) -> None:
        self.borders.setflags(write=False)  # The labels are yet to be built from them.

    @cached_property
    def labels(self) -> np.ndarray:
        """int32 [n], each value's cluster, in the caller's order. Built on first use, in O(n)."""
        return self.channel._label(self.borders, np.int32)


def kmeans_1d(
    values: Any,
    k: int,
    sample_weight: Any = None,
    solver: Solver = "lloyd",
    random_state: RandomState = 0,
    *,
    max_iter: int = MAX_ITER,
    n_local_trials: int | None = None,
) -> Clustering:
    """Divide numbers into k clusters.

    Args:
        values: [n] or [n, 1] finite numbers, or a channel from `prepare`, which makes the call
            O(log n).
        k: The number of clusters.
        sample_weight: [n], finite and not negative. A prepared channel already has its own.
        solver: "lloyd" for greedy k-means++ and Lloyd's steps. "exact" for the global optimum, in
            O(k n log n) time and 4 k n bytes; it ignores the settings below.
        random_state: Decides the draws of k-means++. An int, a NumPy generator to draw one from,
            or None for NumPy's global generator.
        max_iter: The limit on Lloyd's steps.
        n_local_trials: Candidates for each centroid of k-means++; 2 + ln k by default.

    Raises:
        AnyprecError: For NaN, infinity, negative weights, unequal lengths or a bad setting.
    """
    channel = as_channel(values, sample_weight, "sample_weight")
    distinct = len(channel._distinct)
    k = check_integer("k", k, 1, max(len(channel._slots), _MAX_K_BEYOND_N))
    if n_local_trials is None:
        n_local_trials = inputs.default_trials(k)
    search = (
        check_integer("max_iter", max_iter, 1),
        check_integer("n_local_trials", n_local_trials, 1, _MAX_TRIALS),
        inputs.check_random_state(random_state),
        0,
    )
    exact = inputs.is_exact(solver)
    if exact and k < distinct and 4 * k * distinct > _MAX_PROGRAMME_BYTES:
        raise AnyprecError(
            f"The exact solver would need {4 * k * distinct / 2**30:.0f} GiB for k = {k} and "
            f'{distinct:,} distinct values. Round the values, or use solver="lloyd".'
        )
    centroids, borders, inertia, steps = channel._solve(
        kernel.seed_on_sums, kernel.seed_on_tree, channel._ranks, k, search, exact
    )
    return Clustering(centroids, borders, inertia, steps, channel)


def two_means_1d(values: Any, sample_weight: Any = None, solver: Solver = "lloyd") -> Clustering:
    """Divide numbers in two, with no randomness. The arguments are those of `kmeans_1d`.

    "lloyd" finds a fixed point of Lloyd's algorithm by one binary search, and "exact" tries every
    border.
    """
    channel = as_channel(values, sample_weight, "sample_weight")
    whole = inputs.for_kernel(np.array([0, len(channel.values)], np.int64))
    exact = inputs.is_exact(solver)
    centroids, borders, inertia = channel._solve(
        kernel.upscale_on_sums, kernel.upscale_on_tree, whole, 1, exact, 0
    )
    return Clustering(centroids[1:], borders, inertia, 0, channel)

"""The 2-cluster algorithm splits a cluster in two, by one binary search for the border.

It is from "Log-Time K-Means for 1D Data" (Hyun, 2024). Lloyd's algorithm would stop at a cut where
``values[cut - 1] <= (left mean + right mean) / 2 <= values[cut]``. At any other cut, that midpoint
says on which side such a cut lies, so a split costs O(log n) and draws no random numbers.

Here all the clusters of one width are searched together, in vector lanes and without divisions.
"""

from typing import Any

import numpy as np

from .sums import PrefixSums, ranges, totals
from .support.compiler import core, inline
from .support.intrinsics import raw, select
from .support.lanes import LANES, any_lane, load, store, take_pair


@core
def two_cluster(
    sums: PrefixSums, borders: np.ndarray, stride: int, clusters: int, scratch: np.ndarray
) -> None:
    """Split each cluster between every `stride`-th border, and write the border half-way between.

    A cluster with under two values stays whole on the left. Neighbouring clusters are searched
    side by side in lanes, and those groups take one step each in turn, so that none waits for its
    own loads. `scratch` is int64 [3, >= 2 * (clusters + LANES)].
    """
    values = raw(sums.values)
    border = raw(borders)
    groups = raw(scratch[0])
    scopes = raw(scratch[1])
    cuts = raw(scratch[2])
    searching = 0
    for first in range(0, clusters, LANES):
        start, stop = ranges(borders, stride, first, clusters)
        low = select(start < stop, start + 1, stop)
        high = stop - 1
        searching = _keep(first, low, high, searching, groups, scopes, cuts)

    while searching:
        unfinished = 0
        for i in range(searching):
            first = groups[i]
            start, stop = ranges(borders, stride, first, clusters)
            low = load(scopes, 2 * LANES * i, LANES)
            high = load(scopes, 2 * LANES * i + LANES, LANES)
            is_open = low < high
            cut = select(is_open, (low + high) >> 1, 1)  # A finished lane looks anywhere.
            left_origin, left_mass, left_moment, _ = totals(sums, start, cut)
            right_origin, right_mass, right_moment, _ = totals(sums, cut, stop)
            before, after = take_pair(values, cut, 1, -1)

            # Where is the centroids' midpoint? All is times `scale`, to avoid divisions.
            scale = 2.0 * left_mass * right_mass
            origin = 0.5 * (left_origin + right_origin)
            midpoint = left_moment * right_mass + right_moment * left_mass
            # A side with no mass would waste a code, so it must grow.
            lead = select(scale > 0.0, midpoint, right_mass - left_mass)
            points_right = lead > select(scale > 0.0, (after - origin) * scale, 0.0)
            points_left = lead < select(scale > 0.0, (before - origin) * scale, 0.0)

            # At a convergent interval, which points neither way, both ends close on the cut.
            new_low = select(points_left, low, select(points_right, cut + 1, cut))
            new_high = select(points_right, high, select(points_left, cut - 1, cut))
            unfinished = _keep(
                first,
                select(is_open, new_low, low),
                select(is_open, new_high, high),
                unfinished,
                groups,
                scopes,
                cuts,
            )
        searching = unfinished

    for cluster in range(clusters):
        border[cluster * stride + (stride >> 1)] = cuts[cluster]


@inline
def _keep(first: int, low: Any, high: Any, kept: int, groups: Any, scopes: Any, cuts: Any) -> int:
    """Note a group's borders so far, and keep it for another step unless all its lanes are done."""
    groups[kept] = first
    store(scopes, 2 * LANES * kept, low)
    store(scopes, 2 * LANES * kept + LANES, high)
    store(cuts, first, low)
    return kept + any_lane(low < high)

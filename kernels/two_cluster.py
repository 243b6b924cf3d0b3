"""The 2-cluster algorithm: a binary search for a border at which Lloyd's algorithm would stop."""

import numpy as np

from .sums import PrefixSums, totals
from .support.compiler import core
from .support.intrinsics import raw, select


@core
def two_cluster(
    sums: PrefixSums, borders: np.ndarray, stride: int, clusters: int, scratch: np.ndarray
) -> None:
    """Split each cluster between every `stride`-th border, and write the border half-way between.

    A cluster with under two values stays whole on the left. `scratch` is int64 [2, >= clusters].
    The searches take one step each in turn, so that none waits for its own loads. Until one
    ends, its border holds the low end of its scope.
    """
    values, border = raw(sums.values), raw(borders)
    places, highs = raw(scratch[0]), raw(scratch[1])
    half = stride >> 1
    searching = 0
    for cluster in range(clusters):
        place = cluster * stride + half
        start, stop = border[place - half], border[place + half]
        border[place] = select(start < stop, start + 1, stop)
        places[searching], highs[searching] = place, stop - 1
        searching += stop - start > 2

    while searching:
        unfinished = 0
        for i in range(searching):
            place, high = places[i], highs[i]
            low = border[place]
            cut = (low + high) >> 1
            left_origin, left_mass, left_moment, _ = totals(sums, border[place - half], cut)
            right_origin, right_mass, right_moment, _ = totals(sums, cut, border[place + half])
            scale = 2.0 * left_mass * right_mass
            if scale > 0.0:
                # Where is the centroids' midpoint? All is times `scale`, to spare divisions.
                midpoint = left_moment * right_mass + right_moment * left_mass
                origin = 0.5 * (left_origin + right_origin)
                points_right = midpoint > (values[cut] - origin) * scale
                points_left = midpoint < (values[cut - 1] - origin) * scale
            else:  # A side with no mass would waste a code, so it must grow.
                points_right, points_left = left_mass < right_mass, left_mass > right_mass
            # At a convergent interval, which points neither way, both ends close on the cut.
            low = select(points_left, low, cut + points_right)
            high = select(points_right, high, cut - points_left)
            border[place], places[unfinished], highs[unfinished] = low, place, high
            unfinished += low < high
        searching = unfinished

"""The 2-cluster algorithm: a binary search for a border at which Lloyd's algorithm would stop."""

import numpy as np

from .compiler import core
from .intrinsics import raw, select
from .sums import PrefixSums, totals


@core
def two_cluster(
    sums: PrefixSums, borders: np.ndarray, stride: int, clusters: int, scratch: np.ndarray
) -> None:
    """Split each cluster between every `stride`-th border, and write the border half-way between.

    A cluster with under two values stays whole on the left. `scratch` is int64 [3, >= clusters].
    The searches take one step each in turn, so that none waits for its own loads.
    """
    values, border = raw(sums.values), raw(borders)
    places, lows, highs = raw(scratch[0]), raw(scratch[1]), raw(scratch[2])
    half = stride >> 1
    searching = 0
    for cluster in range(clusters):
        place = cluster * stride + half
        start, stop = border[place - half], border[place + half]
        border[place] = select(start < stop, start + 1, stop)
        places[searching], lows[searching], highs[searching] = place, start + 1, stop - 1
        searching += stop - start > 2

    while searching:
        unfinished = 0
        for i in range(searching):
            place, low, high = places[i], lows[i], highs[i]
            cut = (low + high) >> 1
            left_origin, left_mass, left_moment, _ = totals(sums, border[place - half], cut)
            right_origin, right_mass, right_moment, _ = totals(sums, cut, border[place + half])
            # Where is the centroids' midpoint? Both sides are multiplied by the two masses,
            # to spare the divisions. A side with no mass would waste a code, so it must grow.
            midpoint = left_moment * right_mass + right_moment * left_mass
            origin, scale = 0.5 * (left_origin + right_origin), 2.0 * left_mass * right_mass
            points_right = (midpoint > (values[cut] - origin) * scale) | (left_mass <= 0.0)
            points_left = (midpoint < (values[cut - 1] - origin) * scale) | (right_mass <= 0.0)
            convergent = points_right == points_left
            low = select(points_right, cut + 1, low)
            high = select(points_left, cut - 1, high)
            border[place] = select(convergent | (low > high), cut, low)
            places[unfinished], lows[unfinished], highs[unfinished] = place, low, high
            unfinished += (not convergent) & (low < high)
        searching = unfinished

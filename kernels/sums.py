"""Prefix sums over a channel's distinct values, and what they tell about any range in O(1).

Unweighted data is weighted data whose masses are the counts of its values, so nothing that is
built on these sums needs a second version. A range is `start, stop`, as in a slice.
"""

from typing import NamedTuple

import numpy as np

from .support.compiler import core, inline, inline_by_class
from .support.intrinsics import raw, select
from .tree import MomentTree, tree_totals


class PrefixSums(NamedTuple):
    """A prepared channel. Only differences between two entries of a sum have a meaning."""

    values: np.ndarray  # float64 [distinct], ascending
    mass: np.ndarray  # float64 [distinct + 1], sums of importance
    moment: np.ndarray  # float64 [distinct + 1], sums of importance * (value - origin)
    square: np.ndarray  # float64 [distinct + 1], sums of importance * (value - origin)**2
    origin: float


@core
def accumulate(values: np.ndarray, masses: np.ndarray, count: int, out: np.ndarray) -> float:
    """Fill `out` [3, > count] with the sums of the first `count` values; return their origin.

    Both the values and the sums are measured from the middle value outwards. So a large offset
    cancels nothing, and a far outlier spoils no entry but its own.
    """
    x, w = raw(values), raw(masses)
    mass, moment, square = raw(out[0]), raw(out[1]), raw(out[2])
    middle = count // 2
    origin = x[middle]
    mass[middle] = moment[middle] = square[middle] = 0.0
    m0 = m1 = m2 = 0.0
    for i in range(middle, count):
        offset = x[i] - origin
        pull = w[i] * offset
        m0, m1, m2 = m0 + w[i], m1 + pull, m2 + pull * offset
        mass[i + 1], moment[i + 1], square[i + 1] = m0, m1, m2
    m0 = m1 = m2 = 0.0
    for i in range(middle - 1, -1, -1):
        offset = x[i] - origin
        pull = w[i] * offset
        m0, m1, m2 = m0 - w[i], m1 - pull, m2 - pull * offset
        mass[i], moment[i], square[i] = m0, m1, m2
    return origin


def totals(sums: PrefixSums, start: int, stop: int) -> tuple[float, float, float, float]:
    """Return an origin, and a range's mass, first moment and second moment about it.

    The algorithms see the data's masses only through this, so a `MomentTree` can answer instead.
    """
    mass, moment, square = raw(sums.mass), raw(sums.moment), raw(sums.square)
    return (
        sums.origin,
        mass[stop] - mass[start],
        moment[stop] - moment[start],
        square[stop] - square[start],
    )


inline_by_class(totals, {PrefixSums: totals, MomentTree: tree_totals})


@inline
def centroid(sums: PrefixSums, start: int, stop: int) -> float:
    """Return a range's weighted mean, which rounding never takes outside the range.

    A range with no mass gets its midpoint, and an empty one the value before it.
    """
    origin, mass, moment, _ = totals(sums, start, stop)
    values = raw(sums.values)
    low, high = values[select(start < stop, start, stop - 1)], values[stop - 1]
    mean = select(mass > 0, origin + moment / mass, 0.5 * (low + high))
    mean = select(mean > low, mean, low)
    return select(mean < high, mean, high)


@inline
def error_about(sums: PrefixSums, start: int, stop: int, point: float) -> float:
    """Return a range's weighted sum of squared distances from `point`."""
    origin, mass, moment, square = totals(sums, start, stop)
    offset = point - origin
    return square + offset * (offset * mass - 2.0 * moment)


@inline
def error(sums: PrefixSums, start: int, stop: int) -> float:
    """Return a range's weighted sum of squared distances from its own mean."""
    _, mass, moment, square = totals(sums, start, stop)
    return square - moment * select(mass > 0, moment / mass, 0.0)


@inline
def describe(
    sums: PrefixSums, borders: np.ndarray, stride: int, clusters: int, centroids: np.ndarray
) -> float:
    """Write the centroids of the clusters between every `stride`-th border; return their error."""
    border, out = raw(borders), raw(centroids)
    total = 0.0
    for cluster in range(clusters):
        start, stop = border[cluster * stride], border[(cluster + 1) * stride]
        out[cluster], own = centroid(sums, start, stop), error(sums, start, stop)
        total += select((own > 0.0) & (stop - start > 1), own, 0.0)  # The rest is rounding.
    return total

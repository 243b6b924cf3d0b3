"""The k-cluster algorithm: greedy k-means++, then Lloyd's steps, all by binary search.

Independent searches advance together, a step at a time and without branches, so that the CPU
overlaps their loads.
"""

from typing import NamedTuple

import numpy as np

from .sums import PrefixSums, centroid, error_about, totals
from .support.compiler import allocator, core, inline
from .support.intrinsics import raw, select

MAX_ITER = 300  # The default limit on Lloyd's steps, as in scikit-learn.

# Every value not yet chosen keeps this much chance, for when those with importance run out.
_LEAST_ERROR = 1e-280


class Search(NamedTuple):
    """The settings of the k-cluster algorithm."""

    max_iter: int
    trials: int  # Candidates for each centroid after the first.
    random_state: int
    row: int  # Rows with one random state draw different numbers.


class Scratch(NamedTuple):
    """Rows of working space, which each function names as it needs."""

    indices: np.ndarray  # int64 [5, length]
    reals: np.ndarray  # float64 [5, length]


@allocator
def new_scratch(size: int) -> Scratch:
    """Return working space for up to `size` clusters and `size` trials."""
    return Scratch(np.empty((5, 2 * size + 2), np.int64), np.empty((5, 2 * size + 2)))


@core
def k_cluster(
    sums: PrefixSums, borders: np.ndarray, k: int, search: Search, scratch: Scratch
) -> int:
    """Divide the range `borders[0]:borders[k]`, which has over k values, into k clusters.

    Fills in the borders between, and returns the number of Lloyd's steps taken. That is below
    `max_iter` only if the result is a fixed point.
    """
    # k-means++ leaves the last row of reals alone, and the others are free once it is done.
    centroids, midpoints, places = scratch.reals[4], scratch.reals[0], scratch.indices[0]
    _choose_centroids(sums, borders[0], borders[k], centroids[:k], search, scratch)
    border, mean = raw(borders), raw(centroids)
    midpoint, found = raw(midpoints), raw(places)
    start, stop = border[0], border[k]
    for cluster in range(1, k):
        border[cluster] = start
    moved = stop - start  # At least the longest move of the last step, and under twice that.
    for step in range(search.max_iter):
        for cluster in range(k - 1):
            midpoint[cluster] = 0.5 * (mean[cluster] + mean[cluster + 1])
        # Borders seldom move much further than they last did, so look that near them first.
        if not _find_near(sums.values, borders, k, 2 * moved + 4, midpoints, places):
            _find_all(sums.values, start, stop, midpoints, k - 1, places)
        left, moved = start, 0
        for cluster in range(1, k):
            # A cluster that would be empty takes the next value, which can only lower the error.
            right = _clamp(found[cluster - 1], left + 1, stop - (k - cluster))
            moved |= abs(right - border[cluster])
            border[cluster] = right
            mean[cluster - 1] = centroid(sums, left, right)
            left = right
        mean[k - 1] = centroid(sums, left, stop)
        if not moved:
            return step
    return search.max_iter


@inline
def _choose_centroids(
    sums: PrefixSums, start: int, stop: int, centroids: np.ndarray, search: Search, scratch: Scratch
) -> None:
    """Fill `centroids`, in ascending order, by greedy k-means++.

    The values not yet chosen lie in gaps between the centroids. Gap g is two segments, 2g and
    2g + 1, each a range with one nearest centroid. A candidate changes only its own gap, so
    trying it costs three binary searches whatever k is.
    """
    values, chosen = raw(sums.values), raw(centroids)
    indices, reals, trials = scratch.indices, scratch.reals, search.trials
    begin, end, found = raw(indices[0]), raw(indices[1]), raw(indices[2])
    segment_of, candidate = raw(indices[3]), raw(indices[4])
    nearest, cost, running, target = raw(reals[0]), raw(reals[1]), raw(reals[2]), raw(reals[3])
    stream = _mix(_mix(np.uint64(search.random_state)) + np.uint64(search.row))

    begin[0], end[1], nearest[0], nearest[1] = start, stop, -np.inf, np.inf
    gap, pick = 0, _draw_by_mass(sums, start, stop, _uniform(stream, 0))
    before, after = start, stop  # The range that is nearest to the pick.
    for count in range(1, len(centroids) + 1):
        # The pick cuts its gap in two: the left part stays in place, the right part is appended.
        old, new, value = 2 * gap, 2 * count, values[pick]
        begin[new], end[new], nearest[new] = pick + 1, after, value
        begin[new + 1], end[new + 1], nearest[new + 1] = after, end[old + 1], nearest[old + 1]
        end[old], begin[old + 1], end[old + 1], nearest[old + 1] = before, before, pick, value
        for s in (old, old + 1, new, new + 1):
            cost[s] = _segment_error(sums, begin[s], end[s], nearest[s])
        for place in range(count - 1):
            other = chosen[place]
            chosen[place] = select(other < value, other, value)
            value = select(other < value, value, other)
        chosen[count - 1] = value
        if count == len(centroids):
            return

        # Draw the candidates, each in proportion to its error: first a segment, then a value.
        segments, total = 2 * count + 2, 0.0
        running[0] = 0.0
        for s in range(segments):
            total += cost[s]
            running[s + 1] = total
        for trial in range(trials):
            target[trial] = total * _uniform(stream, count * trials + trial)
        _find_all(reals[2], 1, segments, reals[3], trials, indices[3])
        reach = 0
        for trial in range(trials):
            s = segment_of[trial] = segment_of[trial] - 1
            target[trial] -= running[s]
            candidate[trial] = begin[s]
            reach |= end[s] - begin[s]
        while reach > 1:
            step = reach >> 1
            reach -= step
            for trial in range(trials):
                s, here = segment_of[trial], candidate[trial]
                probe = select(here + step < end[s], here + step, end[s] - 1)
                short = error_about(sums, begin[s], probe, nearest[s]) < target[trial]
                candidate[trial] = select(short, probe, here)

        # Keep the candidate that lowers the error most.
        for trial in range(trials):
            s, value = segment_of[trial] & ~1, values[candidate[trial]]
            target[2 * trial] = 0.5 * (nearest[s] + value)
            target[2 * trial + 1] = 0.5 * (value + nearest[s + 1])
        _find_all(sums.values, start, stop, reals[3], 2 * trials, indices[2])
        best = -np.inf
        for trial in range(trials):
            s, here = segment_of[trial] & ~1, candidate[trial]
            left = _clamp(found[2 * trial], begin[s], here)
            right = _clamp(found[2 * trial + 1], here + 1, end[s + 1])
            gain = cost[s] + cost[s + 1]
            gain -= _segment_error(sums, begin[s], left, nearest[s])
            gain -= _segment_error(sums, left, right, values[here])
            gain -= _segment_error(sums, right, end[s + 1], nearest[s + 1])
            better = (gain > best) | (trial == 0)
            best = select(better, gain, best)
            gap, pick = select(better, s >> 1, gap), select(better, here, pick)
            before, after = select(better, left, before), select(better, right, after)


@inline
def _segment_error(sums: PrefixSums, start: int, stop: int, point: float) -> float:
    """Return `error_about`, but exactly zero for an empty range and above zero for any other."""
    own, least = error_about(sums, start, stop, point), (stop - start) * _LEAST_ERROR
    return select(own > least, own, least)


@inline
def _draw_by_mass(sums: PrefixSums, start: int, stop: int, fraction: float) -> int:
    """Return the first index at which the range's running mass reaches `fraction` of the whole."""
    target = fraction * totals(sums, start, stop)[1]
    here, reach = start, stop - start
    while reach > 1:
        step = reach >> 1
        reach -= step
        here = select(totals(sums, start, here + step)[1] < target, here + step, here)
    return here


@inline
def _find_all(
    ascending: np.ndarray, start: int, stop: int, targets: np.ndarray, count: int, out: np.ndarray
) -> None:
    """For `count` targets, find the first index in the range that is not below it, or `stop`."""
    found = raw(out)
    for i in range(count):
        found[i] = start
    _bisect(ascending, stop - start, targets, count, out)


@inline
def _find_near(
    ascending: np.ndarray,
    borders: np.ndarray,
    k: int,
    radius: int,
    targets: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Do as `_find_all` within `radius` of each inner border; tell whether that was far enough."""
    border, found = raw(borders), raw(out)
    start, stop = border[0], border[k]
    if 2 * radius > stop - start:
        return False
    for i in range(k - 1):
        found[i] = _clamp(border[i + 1] - radius, start, stop - 2 * radius)
    _bisect(ascending, 2 * radius, targets, k - 1, out)
    near = True
    for i in range(k - 1):
        near &= abs(found[i] - border[i + 1]) < radius
    return near


@inline
def _bisect(
    ascending: np.ndarray, length: int, targets: np.ndarray, count: int, indices: np.ndarray
) -> None:
    """Advance each of `count` indices, by up to `length`, past the values below its target."""
    values, target, index = raw(ascending), raw(targets), raw(indices)
    reach = length + 1
    while reach > 1:
        step = reach >> 1
        reach -= step
        for i in range(count):
            here = index[i]
            index[i] = select(values[here + step - 1] < target[i], here + step, here)


@inline
def _clamp(index: int, low: int, high: int) -> int:
    index = select(index > low, index, low)
    return select(index < high, index, high)


@inline
def _uniform(stream: np.uint64, draw: int) -> float:
    """Return a stream's `draw`-th random number, in (0, 1]."""
    return (np.int64(_mix(stream + np.uint64(draw)) >> np.uint64(11)) + 1) * 2.0**-53


@inline
def _mix(state: np.uint64) -> np.uint64:
    """Scramble 64 bits, as SplitMix64 does (Steele, Lea and Flood, 2014)."""
    state = (state + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))

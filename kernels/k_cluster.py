"""The k-cluster algorithm finds a seed, by greedy k-means++ and then Lloyd's steps.

It is from "Log-Time K-Means for 1D Data" (Hyun, 2024). A cluster is a range of the sorted values,
so prefix sums give its centroid in O(1). A Lloyd's step moves border j to the place of
``(centroid[j - 1] + centroid[j]) / 2`` among the values: O(k log n) for all of them.

Here a candidate of k-means++ is scored only on the gap between two centroids that it falls in, and
among 16-bit values a midpoint's place is looked up in O(1). Independent searches advance together,
a step at a time and without branches, so that the CPU overlaps their loads.
"""

from typing import Any, NamedTuple

import numpy as np

from .sums import PrefixSums, centroid, error_about, totals
from .support.compiler import allocator, core, inline, splice
from .support.intrinsics import raw, select
from .support.lanes import LANES, convert, lanes_of, store, take
from .tally import Ranks, guess_rank

MAX_ITER = 300  # The default limit on Lloyd's steps, as in scikit-learn.

# Every value not yet chosen keeps this much chance, for when those with importance run out.
_LEAST_ERROR = 1e-280


class Search(NamedTuple):
    """These are the settings of the k-cluster algorithm."""

    max_iter: int
    trials: int  # Candidates for each centroid after the first.
    random_state: int
    row: int  # Rows with one random state draw different numbers.


class Scratch(NamedTuple):
    """This is working space, whose rows each function names as it needs."""

    indices: np.ndarray  # int64 [3, length]
    reals: np.ndarray  # float64 [5, length]


@allocator
def new_scratch(size: int) -> Scratch:
    """Return working space for up to `size` clusters."""
    return Scratch(np.empty((3, 2 * (size + LANES)), np.int64), np.empty((5, 2 * (size + LANES))))


@core
def k_cluster(
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    scratch: Scratch,
    ranks: Ranks,
) -> int:
    """Divide the range `borders[0]:borders[k]`, which has over k values, into k clusters.

    Fills in the borders between, and returns the number of Lloyd's steps taken. That is below
    `max_iter` only if the result is a fixed point. `ranks` may save most of the searches.
    """
    # k-means++ leaves the last row of reals alone, and the others are free once it is done.
    centroids = scratch.reals[4]
    midpoints = scratch.reals[0]
    places = scratch.indices[0]
    _choose_centroids(sums, borders[0], borders[k], centroids[:k], search, scratch, ranks)
    border = raw(borders)
    mean = raw(centroids)
    midpoint = raw(midpoints)
    found = raw(places)
    start = border[0]
    stop = border[k]
    for cluster in range(1, k):
        border[cluster] = start
        midpoint[cluster - 1] = 0.5 * (mean[cluster - 1] + mean[cluster])
    moved = stop - start  # At least the longest move of the last step, and under twice that.
    for step in range(search.max_iter):
        # Borders seldom move much further than they last did, so look that near them first.
        if not (
            _look_up(ranks, sums.values, start, stop, midpoints, k - 1, places)
            or _find_near(sums.values, borders, k, 2 * moved + 4, midpoints, places)
        ):
            _find_all(sums.values, start, stop, midpoints, k - 1, places)
        # A cluster that would be empty takes the next value, which can only lower the error.
        found[k - 1] = stop
        left = _clamp(found[0], start + 1, stop - (k - 1))
        before = centroid(sums, start, left)
        moved = 0
        for cluster in range(1, k):
            right = _clamp(found[cluster], left + 1, stop - (k - 1 - cluster))
            after = centroid(sums, left, right)
            moved |= abs(left - border[cluster])
            border[cluster] = left
            midpoint[cluster - 1] = 0.5 * (before + after)
            left = right
            before = after
        if not moved:
            return step
    return search.max_iter


@splice
def _choose_centroids(
    sums: PrefixSums,
    start: int,
    stop: int,
    centroids: np.ndarray,
    search: Search,
    scratch: Scratch,
    ranks: Ranks,
) -> None:
    """Fill `centroids`, in ascending order, by greedy k-means++.

    The values not yet chosen lie in gaps between the centroids. Gap g is two segments, 2g and
    2g + 1, each a range with one nearest centroid. A candidate changes only its own gap, so
    trying it costs three binary searches whatever k is.
    """
    values = raw(sums.values)
    chosen = raw(centroids)
    trials = search.trials
    begin = raw(scratch.indices[0])
    end = raw(scratch.indices[1])
    nearest = raw(scratch.reals[0])
    cost = raw(scratch.reals[1])
    running = raw(scratch.reals[2])
    stream = _mix(_mix(np.uint64(search.random_state)) + np.uint64(search.row))

    begin[0] = start
    end[1] = stop
    nearest[0] = -np.inf
    nearest[1] = np.inf
    gap = 0
    pick = _draw_by_mass(sums, start, stop, _uniform(stream, 0))
    # The range that is nearest to the pick.
    before = start
    after = stop
    for count in range(1, len(centroids) + 1):
        # The pick cuts its gap in two: the left part stays in place, the right part is appended.
        old = 2 * gap
        new = 2 * count
        value = values[pick]
        begin[new] = pick + 1
        end[new] = after
        nearest[new] = value
        begin[new + 1] = after
        end[new + 1] = end[old + 1]
        nearest[new + 1] = nearest[old + 1]
        end[old] = before
        begin[old + 1] = before
        end[old + 1] = pick
        nearest[old + 1] = value
        segments = new + 2
        changed = lanes_of((old, old + 1, new, new + 1))
        low = take(begin, changed, segments)
        high = take(end, changed, segments)
        errors = _segment_error(sums, low, high, take(nearest, changed, segments))
        cost[old] = errors[0]
        cost[old + 1] = errors[1]
        cost[new] = errors[2]
        cost[new + 1] = errors[3]
        for place in range(count - 1):
            other = chosen[place]
            chosen[place] = select(other < value, other, value)
            value = select(other < value, value, other)
        chosen[count - 1] = value
        if count == len(centroids):
            return

        total = running[0] = 0.0
        for s in range(segments):
            total += cost[s]
            running[s + 1] = total
        best = -np.inf
        for first in range(0, trials, LANES):
            # Draw candidates, each in proportion to its error: first a segment, then a value.
            target = total * _uniforms(stream, count * trials + first, (count + 1) * trials - 1)
            segment = lanes_of((0, 0, 0, 0))
            for s in range(1, segments):
                segment = select(target > running[s], segment + 1, segment)
            low = take(begin, segment, segments)
            high = take(end, segment, segments)
            target -= take(running, segment, segments)
            candidate = _draw_by_error(sums, low, high, take(nearest, segment, segments), target)

            # A candidate takes what is nearer to it than to the centroids on either side.
            lower = segment & ~1
            upper = segment | 1
            low = take(begin, lower, segments)
            high = take(end, upper, segments)
            below = take(nearest, lower, segments)
            above = take(nearest, upper, segments)
            point = take(values, candidate, stop)
            left, right = _find_both(
                sums.values,
                start,
                stop,
                0.5 * (below + point),
                0.5 * (point + above),
                scratch,
                ranks,
            )
            left = _clamp(left, low, candidate)
            right = _clamp(right, candidate + 1, high)

            # Keep the one that lowers the error most.
            gain = take(cost, lower, segments) + take(cost, upper, segments)
            gain -= _segment_error(sums, low, left, below)
            gain -= _segment_error(sums, left, right, point)
            gain -= _segment_error(sums, right, high, above)
            for lane in range(LANES):
                better = (gain[lane] > best) | (first + lane == 0)
                best = select(better, gain[lane], best)
                gap = select(better, segment[lane] >> 1, gap)
                pick = select(better, candidate[lane], pick)
                before = select(better, left[lane], before)
                after = select(better, right[lane], after)


@inline
def _segment_error(sums: PrefixSums, start: Any, stop: Any, point: Any) -> Any:
    """Return `error_about`, but exactly zero for an empty range and above zero for any other."""
    size = convert(convert(stop - start, np.int32), np.float64)
    own = error_about(sums, start, stop, point)
    least = size * _LEAST_ERROR
    return select(own > least, own, least)


@inline
def _draw_by_error(sums: PrefixSums, start: Any, stop: Any, point: Any, target: Any) -> Any:
    """Return the first index at which each range's running error about `point` reaches `target`."""
    here = start
    last = stop - 1
    size = stop - start
    reach = size[0] | size[1] | size[2] | size[3]
    while reach > 1:
        # Three probes at once take hardly longer than one, and quarter the scope.
        base = here
        reach = (reach + 3) >> 2
        for quarter in range(1, 4):
            probe = base + quarter * reach
            probe = select(probe < stop, probe, last)
            here = select(error_about(sums, start, probe, point) < target, probe, here)
    return here


@inline
def _draw_by_mass(sums: PrefixSums, start: int, stop: int, fraction: float) -> int:
    """Return the first index at which the range's running mass reaches `fraction` of the whole."""
    target = fraction * totals(sums, start, stop)[1]
    here = start
    reach = stop - start
    while reach > 1:
        step = reach >> 1
        reach -= step
        here = select(totals(sums, start, here + step)[1] < target, here + step, here)
    return here


@inline
def _find_both(
    ascending: np.ndarray,
    start: int,
    stop: int,
    first: Any,
    second: Any,
    scratch: Scratch,
    ranks: Ranks,
) -> tuple[Any, Any]:
    """Return the places among the values of two lanes of targets, as `_find_all` finds them."""
    targets = scratch.reals[3]
    out = scratch.indices[2]
    store(raw(targets), 0, first)
    store(raw(targets), LANES, second)
    if not _look_up(ranks, ascending, start, stop, targets, 2 * LANES, out):
        _find_all(ascending, start, stop, targets, 2 * LANES, out)
    at = raw(out)
    return lanes_of((at[0], at[1], at[2], at[3])), lanes_of((at[4], at[5], at[6], at[7]))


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
def _look_up(
    ranks: Ranks,
    ascending: np.ndarray,
    start: int,
    stop: int,
    targets: np.ndarray,
    count: int,
    out: np.ndarray,
) -> bool:
    """Find the targets' places by `guess_rank`, with no search; tell whether all were right."""
    if not len(ranks.words):
        return False
    values = raw(ascending)
    target = raw(targets)
    found = raw(out)
    for i in range(count):
        here = guess_rank(ranks, target[i])
        if not (start < here < stop and values[here - 1] < target[i] <= values[here]):
            if values[start] < target[i] <= values[stop - 1]:
                return False
            here = select(target[i] > values[start], stop, start)
        found[i] = here
    return True


@inline
def _find_near(
    ascending: np.ndarray,
    borders: np.ndarray,
    k: int,
    radius: int,
    targets: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Search for each target within `radius` of its old border; tell whether all were found."""
    border = raw(borders)
    found = raw(out)
    start = border[0]
    stop = border[k]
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
    values = raw(ascending)
    target = raw(targets)
    index = raw(indices)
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
def _uniforms(stream: np.uint64, first: int, last: int) -> Any:
    """Return lanes of `_uniform` from the draw `first` on, repeating the draw `last` if need be."""
    a = _uniform(stream, first)
    b = _uniform(stream, min(first + 1, last))
    c = _uniform(stream, min(first + 2, last))
    d = _uniform(stream, min(first + 3, last))
    return lanes_of((a, b, c, d))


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

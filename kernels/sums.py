"""Prefix sums over a channel's distinct values give any range's centroid and error in O(1).

As in "Log-Time K-Means for 1D Data" (Hyun, 2024), they are sums of w, w x and w x**2, for values x
with importances w. Over a range these are its mass, moment and square. Its centroid is then
``moment / mass``, and its error is ``square - moment**2 / mass``.

Here x is measured from the middle value, so that less is lost to rounding. Unweighted data has its
values' counts as masses, so nothing needs a second version. A range is `start, stop`, as in a
slice. Given lanes of starts and stops, the functions of a range answer for each lane.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_attribute

from .support.compiler import core, inline, inline_by_type, jit
from .support.intrinsics import raw, select
from .support.lanes import LANES, Lanes, lanes_of, load, store, take, take_pair

ENTRY = 4  # The numbers in an entry of the sums: three, and one more to make them a vector.


class PrefixSums(NamedTuple):
    """This is a prepared channel. Only the difference of two entries of a sum has a meaning."""

    values: np.ndarray  # float64 [distinct], ascending
    entries: np.ndarray  # float64 [distinct + 1, ENTRY]: the three sums below, side by side
    origin: float

    @property
    def mass(self) -> np.ndarray:
        """Sums of importance."""
        return self.entries[:, 0]

    @property
    def moment(self) -> np.ndarray:
        """Sums of importance * (value - origin)."""
        return self.entries[:, 1]

    @property
    def square(self) -> np.ndarray:
        """Sums of importance * (value - origin)**2."""
        return self.entries[:, 2]


def _show_to_numba(name: str) -> None:
    getter = getattr(PrefixSums, name).fget
    overload_attribute(types.NamedTuple, name, strict=False)(
        lambda self: getter if self.instance_class is PrefixSums else None
    )


for _name in ("mass", "moment", "square"):
    _show_to_numba(_name)


@core
def accumulate(values: np.ndarray, masses: np.ndarray, count: int, out: np.ndarray) -> float:
    """Fill `out` [> count, ENTRY] with the sums of the first `count` values; return their origin.

    Both the values and the sums are measured from the middle value outwards. So a large offset
    cancels nothing, and a far outlier spoils no entry but its own.
    """
    x = raw(values)
    w = raw(masses)
    entries = raw(out)
    middle = count // 2
    origin = x[middle]
    upwards = downwards = lanes_of((0.0, 0.0, 0.0, 0.0))
    store(entries, ENTRY * middle, upwards)
    whole = middle & -LANES
    for done in range(0, whole, LANES):
        above = middle + done
        below = middle - done - LANES
        up = _terms(load(w, above, LANES), load(x, above, LANES) - origin)
        down = _terms(load(w, below, LANES), load(x, below, LANES) - origin)
        for lane in range(LANES):
            back = LANES - 1 - lane
            upwards += _entry((up[0][lane], up[1][lane], up[2][lane]))
            downwards -= _entry((down[0][back], down[1][back], down[2][back]))
            store(entries, ENTRY * (above + lane + 1), upwards)
            store(entries, ENTRY * (below + back), downwards)
    for i in range(middle + whole, count):
        upwards += _entry(_terms(w[i], x[i] - origin))
        store(entries, ENTRY * (i + 1), upwards)
    for i in range(middle - whole - 1, -1, -1):
        downwards -= _entry(_terms(w[i], x[i] - origin))
        store(entries, ENTRY * i, downwards)
    return origin


@inline
def _terms(mass: Any, offset: Any) -> tuple[Any, Any, Any]:
    pull = mass * offset
    return mass, pull, pull * offset


@inline
def _entry(terms: tuple[float, float, float]) -> Any:
    return lanes_of((terms[0], terms[1], terms[2], terms[2]))


def totals(sums: PrefixSums, start: int, stop: int) -> tuple[float, float, float, float]:
    """Return an origin, and a range's mass, first moment and second moment about it.

    The algorithms see the data's masses only through this, so a `MomentTree` can answer instead.
    """
    entries = raw(sums.entries)
    mass_before, moment_before = take_pair(entries, start, ENTRY, 0)
    mass, moment = take_pair(entries, stop, ENTRY, 0)
    square = take_pair(entries, stop, ENTRY, 2)[0] - take_pair(entries, start, ENTRY, 2)[0]
    return sums.origin, mass - mass_before, moment - moment_before, square


@inline_by_type(totals)
def _choose_totals(sums: Any, start: Any, stop: Any) -> Any:
    if sums.instance_class is not MomentTree:
        return totals
    return _tree_totals_by_lane if isinstance(start, Lanes) else _tree_totals


@inline
def ranges(borders: np.ndarray, stride: int, first: int, clusters: int) -> tuple[Any, Any]:
    """Return the starts and stops of `LANES` clusters, which lie between every `stride`-th border.

    Those past the last cluster are empty.
    """
    border = raw(borders)
    place = first * stride
    a = border[place]
    b = border[place + stride]
    if first + LANES <= clusters:
        c = border[place + 2 * stride]
        d = border[place + 3 * stride]
        e = border[place + 4 * stride]
    else:
        d = e = border[clusters * stride]
        c = border[min(first + 2, clusters) * stride]
    return lanes_of((a, b, c, d)), lanes_of((b, c, d, e))


@inline
def _ends(sums: PrefixSums, start: int, stop: int) -> tuple[float, float]:
    """Return a range's first value and its last, or twice the value before an empty one."""
    return take(raw(sums.values), start, stop), take(raw(sums.values), stop, stop)


@inline
def centroid(sums: PrefixSums, start: int, stop: int) -> float:
    """Return a range's weighted mean, which rounding never takes outside the range.

    A range with no mass gets its midpoint, and an empty one the value before it.
    """
    origin, mass, moment, _ = totals(sums, start, stop)
    low, high = _ends(sums, start, stop)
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
    out = raw(centroids)
    total = lanes_of((0.0, 0.0, 0.0, 0.0))
    for first in range(0, clusters, LANES):
        start, stop = ranges(borders, stride, first, clusters)
        means = centroid(sums, start, stop)
        own = error(sums, start, stop)
        low, high = _ends(sums, start, stop)
        total += select((own > 0.0) & (low < high), own, 0.0)  # The rest is rounding.
        if first + LANES <= clusters:
            store(out, first, means)
        else:
            for lane in range(LANES - 1):
                if first + lane < clusters:
                    out[first + lane] = means[lane]
    return (total[0] + total[1]) + (total[2] + total[3])


class MomentTree(NamedTuple):
    """A segment tree of means and variances, which stands in for prefix sums where those cancel.

    A difference of two prefix sums is rounded in proportion to everything before it. That loses a
    light cluster beside a heavy one, and a tight cluster far from the others. The tree only ever
    adds, so it loses nothing; a range costs O(log n) rather than O(1). Only the functions for one
    channel use it, and only after a result on the sums has failed their check.

    Node i joins nodes 2i and 2i + 1, and value j is the leaf `distinct + j`.
    """

    values: np.ndarray  # float64 [distinct], ascending
    nodes: np.ndarray  # float64 [2 * distinct, 3]: mass, mean, and squared error about the mean


@jit
def moment_tree(values: np.ndarray, masses: np.ndarray) -> MomentTree:
    """Build the tree over ascending `values` and their `masses`, both float64 [distinct]."""
    count = len(values)
    nodes = np.zeros((2 * count, 3))
    for i in range(count):
        nodes[count + i, 0] = masses[i]
        nodes[count + i, 1] = values[i]
    for i in range(count - 1, 0, -1):
        left = (nodes[2 * i, 0], nodes[2 * i, 1], nodes[2 * i, 2])
        nodes[i, 0], nodes[i, 1], nodes[i, 2] = _join(left, nodes, 2 * i + 1)
    return MomentTree(values, nodes)


@core
def _tree_totals(sums: MomentTree, start: int, stop: int) -> tuple[float, float, float, float]:
    """Return a range's mean as the origin, and its mass and two moments about that."""
    joined = (0.0, 0.0, 0.0)
    start = start + len(sums.values)
    stop = stop + len(sums.values)
    while start < stop:
        if start & 1:
            joined = _join(joined, sums.nodes, start)
        if stop & 1:
            joined = _join(joined, sums.nodes, stop - 1)
        start = (start + 1) >> 1
        stop = stop >> 1
    return joined[1], joined[0], 0.0, joined[2]


def _tree_totals_by_lane(sums: MomentTree, start: Any, stop: Any) -> tuple[Any, Any, Any, Any]:
    """Return `_tree_totals` for each of four ranges, in lanes."""
    a = _tree_totals(sums, start[0], stop[0])
    b = _tree_totals(sums, start[1], stop[1])
    c = _tree_totals(sums, start[2], stop[2])
    d = _tree_totals(sums, start[3], stop[3])
    return (
        lanes_of((a[0], b[0], c[0], d[0])),
        lanes_of((a[1], b[1], c[1], d[1])),
        lanes_of((a[2], b[2], c[2], d[2])),
        lanes_of((a[3], b[3], c[3], d[3])),
    )


@inline
def _join(
    first: tuple[float, float, float], nodes: np.ndarray, node: int
) -> tuple[float, float, float]:
    """Pool two groups, by the update of Chan, Golub and LeVeque (1979)."""
    second = (nodes[node, 0], nodes[node, 1], nodes[node, 2])
    heavy, light = (first, second) if first[0] > second[0] else (second, first)
    if light[0] == 0.0:
        return heavy
    mass = heavy[0] + light[0]
    apart = light[1] - heavy[1]
    shift = apart * (light[0] / mass)
    return mass, heavy[1] + shift, heavy[2] + light[2] + heavy[0] * shift * apart

"""Choose one sub-block's scale and points in an IQ2 or IQ3 type, in many rows at once.

The nearest point is exact, under any importances. A point's cost is its head's plus its tail's, so
with a table of all tails' costs, each point takes one comparison. As in `search.py`, rows fill the
vector lanes, and every scale is tried as it would be stored.

Error feedback goes from each 8 columns to the next, since their signs are chosen together.
"""

from typing import Any

import numpy as np

from ..support.compiler import core, inline, jit
from ..support.intrinsics import raw, select
from ..support.lanes import load, store, take, view
from .lattices import Lattice
from .search import LANES, ROUNDER, Choice, ErrorCosts, SubBlocks, clamp, rounded
from .types import HIGHEST_ODD_SCALE, NEGATIVE

GROUP = 8  # The columns whose signs share a byte.
_NUMBER = 127  # The bits of a tail's cost that hold its number instead.

# Where the tables lie in the working space, counted in vectors.
_TARGETS, _LEVELS, _ERRORS, _AIMS, _MAGNITUDES, _QUARTERS = range(0, 6 * 32, 32)
_TAILS = _QUARTERS + 4 * 9
_END = _TAILS + 9 * 9


@inline
def _get(work: Any, place: int) -> Any:
    return load(work, place * LANES, LANES)


@inline
def _put(work: Any, place: int, values: Any) -> None:
    store(work, place * LANES, values)


@inline
def _abs(values: Any) -> Any:
    return view(view(values, np.uint32) & 0x7FFFFFFF, np.float32)


@core
def _nearest_point(work: Any, first: int, importances: Any, lattice: Lattice) -> Any:
    """Return the cost, the head and the tail of the point nearest to the magnitudes at `first`."""
    count, width = lattice.quarters.shape
    quarters = raw(lattice.quarters)
    zero = view(view(_get(work, _MAGNITUDES + first), np.uint32) & 0, np.float32)
    for quarter in range(4):
        for number in range(count):
            cost = zero
            for place in range(width):
                column = first + quarter * width + place
                error = _get(work, _MAGNITUDES + column) - quarters[number * width + place]
                cost += error * error * importances[column]
            _put(work, _QUARTERS + quarter * count + number, cost)
    for third in range(count):
        cost = _get(work, _QUARTERS + 2 * count + third)
        for fourth in range(count):
            tail = third * count + fourth
            bits = view(cost + _get(work, _QUARTERS + 3 * count + fourth), np.uint32)
            _put(work, _TAILS + tail, view(bits & ~_NUMBER | tail, np.float32))

    tails = raw(lattice.tails)
    starts = raw(lattice.starts)
    best_cost = zero + np.inf
    best_head = view(zero, np.uint32)
    best_tail = zero
    for one in range(count):
        for two in range(count):
            head = one * count + two
            least = zero + np.inf
            for point in range(starts[head], starts[head + 1]):
                cost = _get(work, _TAILS + tails[point])
                least = select(least < cost, least, cost)
            cost = least + _get(work, _QUARTERS + one) + _get(work, _QUARTERS + count + two)
            is_better = cost < best_cost
            best_cost = select(is_better, cost, best_cost)
            best_head = select(is_better, head, best_head)
            best_tail = select(is_better, least, best_tail)
    return best_cost, best_head, view(best_tail, np.uint32) & _NUMBER


@core
def _choose_signs(work: Any, first: int, importances: Any, lattice: Lattice) -> None:
    """Split a group's aims into signs, which go in the levels, and magnitudes.

    Where the negative signs must be even in number, the cheapest is turned over if need be. Its
    magnitude is then below zero.
    """
    product = _get(work, _AIMS + first) * 0 + 1
    cheapest = product * 0
    least = product * np.inf
    for column in range(first, first + GROUP):
        aim = _get(work, _AIMS + column)
        magnitude = _abs(aim)
        product = select(aim < 0, 0 - product, product)
        # It then lies 1 + magnitude from its level, where it would have been within 1.
        near = select(magnitude < 2, magnitude - 1, 1)
        cost = ((magnitude + 1) * (magnitude + 1) - near * near) * importances[column]
        cheapest = select(cost < least, column, cheapest)
        least = select(cost < least, cost, least)
    for column in range(first, first + GROUP):
        aim = _get(work, _AIMS + column)
        sign = select(aim < 0, product * 0 - 1, 1)
        if lattice.has_even_signs:
            sign = select(_abs(cheapest - column) < 1, sign * product, sign)
        _put(work, _LEVELS + column, sign)
        _put(work, _MAGNITUDES + column, aim * sign)


@inline
def _fed(work: Any, column: int, costs: ErrorCosts) -> Any:
    """Return what the errors before a column add to its aim."""
    coupling = raw(costs.coupling)
    columns = len(costs.coupling)
    total = view(view(_get(work, _TARGETS), np.uint32) & 0, np.float32)
    for earlier in range(min(column, columns)):
        total += _get(work, _ERRORS + earlier) * coupling[column * columns + earlier]
    return total


@core
def _cost(
    work: Any, scale: Any, importances: Any, costs: ErrorCosts, lattice: Lattice, is_kept: bool
) -> Any:
    """Return each lane's cost at a scale. If `is_kept`, leave the levels in `work`."""
    half, count = lattice.halves.shape
    halves = raw(lattice.halves)
    is_coupled = len(costs.coupling) > 0
    inverse = 1 / scale
    total = scale * 0
    for first in range(0, len(costs.pivots), GROUP):
        for column in range(first, first + GROUP):
            fed = _fed(work, column, costs)
            _put(work, _AIMS + column, _get(work, _TARGETS + column) * inverse + fed)
            _put(work, _ERRORS + column, 0 - fed)  # As if it met its aim.
        _choose_signs(work, first, importances, lattice)
        for start in range(first, first + GROUP, 2 * half):
            cost, head, tail = _nearest_point(work, start, importances, lattice)
            if not is_coupled:
                total += cost
            if is_coupled or is_kept:
                for place in range(2 * half):
                    index = (head if place < half else tail) + place % half * count
                    level = take(halves, index, half * count) * _get(work, _LEVELS + start + place)
                    _put(work, _LEVELS + start + place, level)
        if is_coupled:
            for column in range(first, first + GROUP):
                error = _get(work, _TARGETS + column) * inverse - _get(work, _LEVELS + column)
                _put(work, _ERRORS + column, error)
                error += _fed(work, column, costs)
                total += error * error * costs.pivots[column]
    return total * scale * scale


@jit
def search_lattice(
    sub_blocks: SubBlocks,
    costs: ErrorCosts,
    lattice: Lattice,
    guesses: np.ndarray,
    tried: int,
    choice: Choice,
) -> None:
    """Fill `choice` with the best of the `tried` odd scales nearest to each row's guess."""
    columns, rows = sub_blocks.targets.shape
    scratch = np.empty(_END * LANES, np.float32)
    work = raw(scratch)
    # The cost of each column's error, if the rest of its group has none.
    own = costs.pivots.copy()
    for column in range(len(costs.coupling)):
        for later in range(column + 1, (column // GROUP + 1) * GROUP):
            own[column] += costs.pivots[later] * costs.coupling[later, column] ** 2
    for first in range(0, rows, LANES):
        for column in range(columns):
            target = load(raw(sub_blocks.targets), column * rows + first, LANES)
            _put(work, _TARGETS + column, target)
        unit = load(raw(sub_blocks.scale_units), first, LANES)
        lowest = (load(raw(guesses), first, LANES) / unit - tried) / 2
        lowest = 2 * rounded(clamp(lowest, 0, (HIGHEST_ODD_SCALE + 1) // 2 - tried)) + 1
        best_scale = lowest
        best_cost = unit * np.inf
        for number in range(tried):
            scale = lowest + 2 * number
            cost = _cost(work, scale * unit, raw(own), costs, lattice, False)
            best_scale = select(cost < best_cost, scale, best_scale)
            best_cost = select(cost < best_cost, cost, best_cost)

        store(raw(choice.scales), first, best_scale)
        scale = best_scale * unit
        _cost(work, scale, raw(own), costs, lattice, True)
        for column in range(columns):
            level = _get(work, _LEVELS + column)
            code = (_abs(level) - 1) / 2
            code = view(select(level < 0, code + NEGATIVE, code) + ROUNDER, np.uint32)
            store(raw(choice.codes), column * rows + first, code)
            store(raw(choice.decoded), column * rows + first, level * scale)
    scratch[0] = own[0]  # Keeps them alive while their pointers are in use.

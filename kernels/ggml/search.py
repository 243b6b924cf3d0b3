"""Choose one sub-block's scale, minimum and codes, in many rows at once.

Each candidate is tried as it would be stored, in integers. A candidate that happens to put its
levels on the important weights wins by a wide margin, and rounding it afterwards would lose that.
Rows are independent, so they fill the vector lanes: arrays here have their rows on the last axis.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.compiler import core, inline, jit
from ..support.intrinsics import raw, select
from ..support.lanes import load, store, view
from .types import UNEVEN_LEVELS, Grid

LANES = 16
ROUNDER = np.float32(3 << 22)  # A float32 of this size has no bits left for a fraction.
_BORDERS = (UNEVEN_LEVELS[:-1] + UNEVEN_LEVELS[1:]) / 2


class SubBlocks(NamedTuple):
    """The same few columns of many rows. The number of rows is a multiple of `LANES`."""

    targets: np.ndarray  # f32[columns, rows]
    scale_units: np.ndarray  # f32[rows]
    minimum_units: np.ndarray  # f32[rows]


class ErrorCosts(NamedTuple):
    """The cost of errors e: the sum of ``pivots[j] * (e[j] + coupling[j, :j] @ e[:j]) ** 2``."""

    pivots: np.ndarray  # f32[columns]
    coupling: np.ndarray  # f32[columns, columns], or [0, 0] if the columns are independent


class Candidates(NamedTuple):
    """The scales and minimums to try. The nudges are tried around the best so far."""

    stretches: np.ndarray  # f32[n]: times the scale that just spans the targets
    shifts: np.ndarray  # f32[n]: of the minimum from the middle, in levels
    nudges: np.ndarray  # f32[m, 2]: added to the integers of the scale and the minimum


class Choice(NamedTuple):
    """The output arrays that `search` fills."""

    codes: np.ndarray  # u8[columns, rows]: counted from the lowest level, except in lattices
    scales: np.ndarray  # f32[rows], whole numbers
    minimums: np.ndarray  # f32[rows], whole numbers
    decoded: np.ndarray  # f32[columns, rows]


@inline
def clamp(values: Any, lowest: Any, highest: Any) -> Any:
    values = select(values > lowest, values, lowest)
    return select(values < highest, values, highest)


@inline
def rounded(values: Any) -> Any:
    return (values + ROUNDER) - ROUNDER


@inline
def _nearest_level(values: Any, grid: Grid) -> Any:
    if not grid.is_uneven:
        return rounded(clamp(values, grid.lowest_level, grid.highest_level))
    level = select(values > _BORDERS[0], values * 0 + UNEVEN_LEVELS[1], UNEVEN_LEVELS[0])
    for index in range(1, len(_BORDERS)):
        level = select(values > _BORDERS[index], UNEVEN_LEVELS[index + 1], level)
    return level


@inline
def _code_of(level: Any, grid: Grid) -> Any:
    if not grid.is_uneven:
        return level - grid.lowest_level
    code = level * 0
    for index in range(len(_BORDERS)):
        code = select(level > _BORDERS[index], index + 1, code)
    return code


@inline
def _whole_scale(scale: Any, grid: Grid) -> Any:
    """Round a scale to an integer on the grid, but never to zero, since it is a divisor."""
    whole = rounded(clamp(scale, grid.lowest_scale, grid.highest_scale))
    return select(whole * whole > 0, whole, 1)


@inline
def _whole_minimum(minimum: Any, grid: Grid) -> Any:
    return rounded(clamp(minimum, grid.lowest_minimum, grid.highest_minimum))


@core
def _cost(tile: Any, levels: Any, scale: Any, minimum: Any, costs: ErrorCosts, grid: Grid) -> Any:
    """Round a tile of targets, [columns, LANES], into `levels`, and return each lane's cost.

    `levels` must be twice as long as the tile: its second half holds the errors.
    """
    columns = len(costs.pivots)
    pivots = raw(costs.pivots)
    inverse = 1 / scale
    offset = minimum * inverse
    total = scale * 0
    if len(costs.coupling):
        coupling = raw(costs.coupling)
        for column in range(columns):
            target = load(tile, column * LANES, LANES) * inverse + offset
            aim = target
            for earlier in range(column):
                error = load(levels, (columns + earlier) * LANES, LANES)
                aim += error * coupling[column * columns + earlier]
            level = _nearest_level(aim, grid)
            store(levels, column * LANES, level)
            store(levels, (columns + column) * LANES, target - level)
            total += (aim - level) * (aim - level) * pivots[column]
    else:
        for column in range(columns):
            aim = load(tile, column * LANES, LANES) * inverse + offset
            level = _nearest_level(aim, grid)
            store(levels, column * LANES, level)
            total += (aim - level) * (aim - level) * pivots[column]
    return total * scale * scale


@jit
def search(
    sub_blocks: SubBlocks, costs: ErrorCosts, grid: Grid, candidates: Candidates, choice: Choice
) -> None:
    """Fill `choice` with the candidate of least cost, in each row."""
    columns, rows = sub_blocks.targets.shape
    scratch = np.empty((3, columns * LANES), np.float32)
    tile = raw(scratch[0])
    levels = raw(scratch[1:])
    targets = raw(sub_blocks.targets)
    tried = len(candidates.stretches)
    for first in range(0, rows, LANES):
        scale_unit = load(raw(sub_blocks.scale_units), first, LANES)
        minimum_unit = load(raw(sub_blocks.minimum_units), first, LANES)
        least = load(targets, first, LANES)
        most = least
        for column in range(columns):
            target = load(targets, column * rows + first, LANES)
            store(tile, column * LANES, target)
            least = select(target < least, target, least)
            most = select(target > most, target, most)
        if grid.highest_minimum:
            if not grid.lowest_minimum:  # The lowest level cannot lie above zero.
                least = select(least < 0, least, 0)
            spanning = (most - least) / grid.highest_level
        else:
            spanning = select(most + least > 0, most, least) / grid.lowest_level

        best_scale = least * 0 + 1
        best_minimum = least * 0
        best_cost = least * 0 + np.inf
        for number in range(tried + len(candidates.nudges)):
            if number < tried:
                scale = _whole_scale(spanning * candidates.stretches[number] / scale_unit, grid)
                below = grid.highest_level / 2 + candidates.shifts[number]
                minimum = (scale * scale_unit * below - (most + least) / 2) / minimum_unit
            else:
                scale = _whole_scale(best_scale + candidates.nudges[number - tried, 0], grid)
                minimum = best_minimum + candidates.nudges[number - tried, 1]
            minimum = _whole_minimum(minimum, grid)
            cost = _cost(tile, levels, scale * scale_unit, minimum * minimum_unit, costs, grid)
            is_better = cost < best_cost
            best_scale = select(is_better, scale, best_scale)
            best_minimum = select(is_better, minimum, best_minimum)
            best_cost = select(is_better, cost, best_cost)

        store(raw(choice.scales), first, best_scale)
        store(raw(choice.minimums), first, best_minimum)
        scale = best_scale * scale_unit
        minimum = best_minimum * minimum_unit
        _cost(tile, levels, scale, minimum, costs, grid)
        for column in range(columns):
            level = load(levels, column * LANES, LANES)
            # The low bits of a rounded float are the integer itself.
            code = view(_code_of(level, grid) + ROUNDER, np.uint32)
            store(raw(choice.codes), column * rows + first, code)
            store(raw(choice.decoded), column * rows + first, level * scale - minimum)
    scratch[0, 0] = 0  # Keeps it alive while its pointers are in use.

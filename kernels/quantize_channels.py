"""This is the loop over a matrix's channels. For each row it runs: tally, seed, upscale, store.

The recipe is that of Any-Precision LLM (Park et al., 2024), with the k-means of "Log-Time K-Means
for 1D Data" (Hyun, 2024). Here a row is first collapsed to its distinct values, which for 16-bit
weights needs no sort, and the seed and every split share one set of prefix sums. So only the tally
and the store go over a row's n weights. Each step between them is a search, in O(log n).

A matrix [rows, columns] becomes a code for each weight, and a codebook [rows, 2**bits] for each
width from the seed to the parent.
"""

from typing import NamedTuple

import numpy as np

from .encoding.plane_packing import pack_row
from .k_cluster import Search
from .seed import seed
from .solvers import Solver
from .sorting import new_counts, sort_float32
from .sums import ENTRY, PrefixSums, accumulate, describe, error, error_about, totals
from .support.compiler import jit, splice
from .tally import (
    NEGATIVE,
    NOT_FINITE,
    PADDING,
    TABLE_SIZE,
    Table,
    Tally,
    assign_codes,
    narrow,
    new_table,
    new_tally,
    tally_by_table,
    tally_in_order,
)
from .upscale import MAX_CODES, upscale

DONE, BAD_WEIGHT, BAD_IMPORTANCE = range(3)
_START_STEP = 1 << 46  # Further starts draw as if from random states that nobody picks.


class Workspace(NamedTuple):
    """These arrays hold one row's work, and the next row uses them again."""

    tally: Tally
    table: Table
    sums: np.ndarray  # float64 [columns + 1, ENTRY]
    borders: np.ndarray  # int64 [2**parent_bits + 1]
    trial: np.ndarray  # the same, for one start of the seed
    ones: np.ndarray  # float32 [columns], read-only
    slot_codes: np.ndarray  # uint8 [max(TABLE_SIZE, columns) + PADDING]


class Sorting(NamedTuple):
    """A float32 row may have to be sorted, in this further working space."""

    weight: np.ndarray  # float32 [rows, columns]: the same memory as the patterns
    narrowed: np.ndarray  # uint16 [columns]
    pairs: np.ndarray  # int64 [2, columns]
    counts: np.ndarray


class Output(NamedTuple):
    """The loop writes its results into these arrays.

    Either `codes` has every row and there are no planes, or it has one row, padded to words, from
    which each row's planes are packed.
    """

    seed_bits: int
    parent_bits: int
    codes: np.ndarray  # uint8 [rows, columns] or [1, words * 64]
    planes: np.ndarray  # uint64 [0 or parent_bits, rows, words]
    codebooks: np.ndarray  # float32: [rows, 2**bits] for each width in turn, flattened
    squared_error: np.ndarray  # float64 [rows, widths]
    energy: np.ndarray  # float64 [rows]


@jit(_nrt=False)
def quantize_channels(
    patterns: np.ndarray,
    importance: np.ndarray,
    search: Search,
    starts: int,
    work: Workspace,
    sorting: Sorting | None,
    solver: Solver,
    out: Output,
) -> tuple[int, int]:
    """Quantize each row; return DONE, or what was wrong, and the row that was reached.

    `patterns` is the weight's bits: uint16 [rows, columns], or uint32 with `sorting`.
    `importance` is float32 [rows, columns], or [1, columns] for all rows, or [0, columns] for equal
    ones. `search.row` is the first row's position. Each row keeps the best of `starts` seeds.
    """
    seed_clusters = 1 << out.seed_bits
    extra_bits = out.parent_bits - out.seed_bits
    for row in range(len(patterns)):
        distinct, origin = _tally(patterns, importance, row, work, sorting)
        if distinct in (NOT_FINITE, NEGATIVE):
            return (BAD_IMPORTANCE if distinct == NEGATIVE else BAD_WEIGHT), row
        sums = PrefixSums(work.tally.values, work.sums, origin)
        _seed(sums, distinct, seed_clusters, search, row, starts, solver, work)
        upscale(sums, work.borders, seed_clusters, extra_bits, MAX_CODES, solver)
        _store(sums, distinct, patterns, row, work, out)
    return DONE, len(patterns)


@splice
def _tally(
    patterns: np.ndarray, importance: np.ndarray, row: int, work: Workspace, sorting: Sorting | None
) -> tuple[int, float]:
    """Collapse a row to its distinct values in `work.tally`, and sum those in `work.sums`.

    Returns how many there are, or NOT_FINITE for a bad value, or NEGATIVE for any bad importance,
    and the origin of the sums.
    """
    tally = work.tally
    each = importance[min(row, len(importance) - 1)] if len(importance) else work.ones
    while True:
        count = _find_distinct(patterns, row, each, work, sorting)
        if count in (NOT_FINITE, NEGATIVE):
            return count, 0.0
        origin = accumulate(tally.values, tally.masses, count, work.sums)
        mass = totals(PrefixSums(tally.values, work.sums, origin), 0, count)[1]
        if not mass < np.inf:
            return NEGATIVE, 0.0
        if mass > 0:
            return count, origin
        each = work.ones  # No value has any importance, so all of them count equally.


@splice
def _find_distinct(
    patterns: np.ndarray, row: int, importance: np.ndarray, work: Workspace, sorting: Sorting | None
) -> int:
    """Tally a row by the table if its values fit in 16 bits, and otherwise by sorting it."""
    if sorting is None:
        return tally_by_table(patterns[row], importance, work.table, work.tally)
    if narrow(patterns[row], sorting.narrowed):
        return tally_by_table(sorting.narrowed, importance, work.table, work.tally)
    sort_float32(patterns[row], sorting.pairs, sorting.counts)
    return tally_in_order(sorting.weight[row], importance, sorting.pairs[1], work.tally)


@splice
def _seed(
    sums: PrefixSums,
    distinct: int,
    k: int,
    search: Search,
    row: int,
    starts: int,
    solver: Solver,
    work: Workspace,
) -> None:
    """Seed a row `starts` times, and leave the k clusters of least error in `work.borders`."""
    borders = work.borders
    trial = work.trial
    trial[0] = 0
    trial[k] = distinct
    least = np.inf
    for start in range(starts):
        state = search.random_state ^ (start * _START_STEP)
        row_search = Search(search.max_iter, search.trials, state, search.row + row)
        seed(sums, trial, k, row_search, solver, work.table.ranks)
        total = 0.0
        for cluster in range(k if starts > 1 else 0):
            total += error(sums, trial[cluster], trial[cluster + 1])
        if total < least or not start:
            least = total
            for cluster in range(k + 1):
                borders[cluster] = trial[cluster]


@splice
def _store(
    sums: PrefixSums, distinct: int, patterns: np.ndarray, row: int, work: Workspace, out: Output
) -> None:
    """Write a row's codebook and error at each width, and its codes or planes."""
    rows = len(patterns)
    out.energy[row] = error_about(sums, 0, distinct, 0.0)
    for bits in range(out.seed_bits, out.parent_bits + 1):
        size = 1 << bits
        narrower = size - (1 << out.seed_bits)  # A row's centroids at all the narrower widths.
        codebook = out.codebooks[rows * narrower + row * size :]
        stride = 1 << (out.parent_bits - bits)
        squared_error = describe(sums, work.borders, stride, size, codebook)
        out.squared_error[row, bits - out.seed_bits] = squared_error

    tally = work.tally
    codes = out.codes[0 if len(out.planes) else row]
    next_row = patterns[min(row + 1, rows - 1)]
    assign_codes(tally.value_slots, tally.slots, work.borders, work.slot_codes, codes, next_row)
    pack_row(codes, out.planes, row)


def new_workspace(patterns: np.ndarray, mantissa_bits: int, parent_bits: int) -> Workspace:
    """Return working space for the rows of `patterns`."""
    columns = patterns.shape[1]
    ones = np.ones(columns, np.float32)
    ones.setflags(write=False)  # To have the type of the importance that it stands in for.
    table = new_table(mantissa_bits)
    return Workspace(
        new_tally(columns, patterns.dtype),
        table._replace(masses=_aligned(TABLE_SIZE)),
        sums=_aligned((columns + 1) * ENTRY).reshape(-1, ENTRY),
        borders=np.empty((1 << parent_bits) + 1, np.int64),
        trial=np.empty((1 << parent_bits) + 1, np.int64),
        ones=ones,
        slot_codes=np.empty(max(TABLE_SIZE, columns) + PADDING, np.uint8),
    )


def _aligned(size: int) -> np.ndarray:
    """Return float64 [size] that starts on a cache line, so that no vector lies across two."""
    room = np.empty(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def new_sorting(patterns: np.ndarray) -> Sorting:
    """Return working space to sort the rows of `patterns`, uint32 [rows, columns]."""
    columns = patterns.shape[1]
    narrowed = np.empty(columns, np.uint16)
    pairs = np.empty((2, columns), np.int64)
    return Sorting(patterns.view(np.float32), narrowed, pairs, new_counts())

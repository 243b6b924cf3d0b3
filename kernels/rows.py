"""The whole job for the rows of a matrix: tally, seed, upscale, and write codes or planes."""

from typing import NamedTuple

import numpy as np

from .encoding.planes import pack_row
from .k_cluster import Search
from .nesting import MAX_CODES, find_clusters, split_clusters
from .solvers import Solver
from .sorting import new_counts, sort_float32
from .sums import ENTRY, PrefixSums, accumulate, describe, error, error_about, totals
from .support.compiler import jit, splice
from .tally import (
    NEGATIVE,
    NOT_FINITE,
    SPARE,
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

DONE, BAD_WEIGHT, BAD_IMPORTANCE = range(3)
_START_STEP = 1 << 46  # Further starts draw as if from random states that nobody picks.


class Workspace(NamedTuple):
    """Everything that one row needs, used again by the next."""

    tally: Tally
    table: Table
    sums: np.ndarray  # float64 [columns + 1, ENTRY]
    borders: np.ndarray  # int64 [2**parent_bits + 1]
    trial: np.ndarray  # the same, for one start of the seed
    ones: np.ndarray  # float32 [columns], read-only
    slot_codes: np.ndarray  # uint8 [max(TABLE_SIZE, columns) + SPARE]


class Sorting(NamedTuple):
    """What float32 rows need besides."""

    weight: np.ndarray  # float32 [rows, columns]: the same memory as the patterns
    halves: np.ndarray  # uint16 [columns]
    pairs: np.ndarray  # int64 [2, columns]
    counts: np.ndarray


class Output(NamedTuple):
    """Either `codes` has every row and there are no planes, or it has one row, padded to words."""

    seed_bits: int
    parent_bits: int
    codes: np.ndarray  # uint8 [rows, columns] or [1, words * 64]
    planes: np.ndarray  # uint64 [0 or parent_bits, rows, words]
    codebooks: np.ndarray  # float32: [rows, 2**bits] for each width in turn, flattened
    squared_error: np.ndarray  # float64 [rows, widths]
    energy: np.ndarray  # float64 [rows]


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
        slot_codes=np.empty(max(TABLE_SIZE, columns) + SPARE, np.uint8),
    )


def _aligned(size: int) -> np.ndarray:
    """Return float64 [size] that starts on a cache line, so that no vector lies across two."""
    room = np.empty(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def new_sorting(patterns: np.ndarray) -> Sorting:
    """Return working space to sort the rows of `patterns`, uint32 [rows, columns]."""
    columns = patterns.shape[1]
    halves = np.empty(columns, np.uint16)
    pairs = np.empty((2, columns), np.int64)
    return Sorting(patterns.view(np.float32), halves, pairs, new_counts())


@jit(_nrt=False)
def cluster_rows(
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
    `importance` is float32 [rows or 1, columns]. `search.row` is the first row's position. Each
    row keeps the best of `starts` seeds.
    """
    rows = len(patterns)
    tally = work.tally
    borders = work.borders
    seeds = 1 << out.seed_bits
    rounds = out.parent_bits - out.seed_bits
    for row in range(rows):
        each = importance[min(row, len(importance) - 1)] if len(importance) else work.ones
        while True:
            count = _tally_row(patterns, row, each, work, sorting)
            if count in (NOT_FINITE, NEGATIVE):
                return (BAD_IMPORTANCE if count == NEGATIVE else BAD_WEIGHT), row
            origin = accumulate(tally.values, tally.masses, count, work.sums)
            sums = PrefixSums(tally.values, work.sums, origin)
            mass = totals(sums, 0, count)[1]
            if not mass < np.inf:
                return BAD_IMPORTANCE, row
            if mass > 0:
                break
            each = work.ones

        trial = work.trial
        least = np.inf
        trial[0] = 0
        trial[seeds] = count
        for start in range(starts):
            state = search.random_state ^ (start * _START_STEP)
            row_search = Search(search.max_iter, search.trials, state, search.row + row)
            find_clusters(sums, trial, seeds, row_search, solver, work.table.ranks)
            total = 0.0
            for cluster in range(seeds if starts > 1 else 0):
                total += error(sums, trial[cluster], trial[cluster + 1])
            if total < least or not start:
                least = total
                for cluster in range(seeds + 1):
                    borders[cluster] = trial[cluster]
        split_clusters(sums, borders, seeds, rounds, MAX_CODES, solver)

        out.energy[row] = error_about(sums, 0, count, 0.0)
        for width in range(rounds + 1):
            size = seeds << width
            codebook = out.codebooks[rows * (size - seeds) + row * size :]
            stride = 1 << (rounds - width)
            out.squared_error[row, width] = describe(sums, borders, stride, size, codebook)
        codes = out.codes[0 if len(out.planes) else row]
        ahead = patterns[min(row + 1, rows - 1)]
        assign_codes(tally.value_slots, tally.slots, borders, work.slot_codes, codes, ahead)
        pack_row(codes, out.planes, row)
    return DONE, rows


@splice
def _tally_row(
    patterns: np.ndarray, row: int, importance: np.ndarray, work: Workspace, sorting: Sorting | None
) -> int:
    if sorting is None:
        return tally_by_table(patterns[row], importance, work.table, work.tally)
    if narrow(patterns[row], sorting.halves):
        return tally_by_table(sorting.halves, importance, work.table, work.tally)
    sort_float32(patterns[row], sorting.pairs, sorting.counts)
    return tally_in_order(sorting.weight[row], importance, sorting.pairs[1], work.tally)

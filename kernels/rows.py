"""The whole job for the rows of a matrix: tally, seed, upscale, and write codes or planes."""

from typing import NamedTuple

import numpy as np

from .encoding.planes import pack_row
from .k_cluster import Search
from .nesting import MAX_CODES, find_clusters, split_clusters
from .solvers import Solver
from .sorting import new_counts, sort_float32
from .sums import PrefixSums, accumulate, describe, error_about
from .support.compiler import jit
from .tally import (
    TABLE_SIZE,
    Tally,
    assign_codes,
    check_importance,
    narrow_to_bfloat16,
    new_tally,
    tally_by_table,
    tally_in_order,
)

DONE, BAD_WEIGHT, BAD_IMPORTANCE = range(3)
_BFLOAT16_MANTISSA = 7


class Workspace(NamedTuple):
    """Everything that one row needs, used again by the next."""

    tally: Tally
    table: np.ndarray  # float64 [TABLE_SIZE]
    sums: np.ndarray  # float64 [3, columns + 1]
    borders: np.ndarray  # int64 [2**parent_bits + 1]
    ones: np.ndarray  # float32 [columns], read-only
    marks: np.ndarray  # uint8 [columns + 1]
    slot_codes: np.ndarray  # uint8 [max(TABLE_SIZE, columns)]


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


def new_workspace(patterns: np.ndarray, parent_bits: int) -> Workspace:
    """Return working space for the rows of `patterns`."""
    columns = patterns.shape[1]
    ones = np.ones(columns, np.float32)
    ones.setflags(write=False)  # To have the type of the importance that it stands in for.
    return Workspace(
        new_tally(columns, patterns.dtype),
        table=np.empty(TABLE_SIZE),
        sums=np.empty((3, columns + 1)),
        borders=np.empty((1 << parent_bits) + 1, np.int64),
        ones=ones,
        marks=np.empty(columns + 1, np.uint8),
        slot_codes=np.empty(max(TABLE_SIZE, columns), np.uint8),
    )


def new_sorting(patterns: np.ndarray) -> Sorting:
    """Return working space to sort the rows of `patterns`, uint32 [rows, columns]."""
    columns = patterns.shape[1]
    halves, pairs = np.empty(columns, np.uint16), np.empty((2, columns), np.int64)
    return Sorting(patterns.view(np.float32), halves, pairs, new_counts())


@jit(_nrt=False)
def cluster_rows(
    patterns: np.ndarray,
    mantissa_bits: int,
    importance: np.ndarray,
    search: Search,
    work: Workspace,
    sorting: Sorting | None,
    solver: Solver,
    out: Output,
) -> tuple[int, int]:
    """Quantize each row; return DONE, or what was wrong, and the row that was reached.

    `patterns` is the weight's bits: uint16 [rows, columns], or uint32 with `sorting`.
    `importance` is float32 [rows or 1, columns]. `search.row` is the first row's position.
    """
    rows = len(patterns)
    tally, borders = work.tally, work.borders
    seeds, rounds = 1 << out.seed_bits, out.parent_bits - out.seed_bits
    row_importance = work.ones
    for row in range(rows):
        if row < len(importance):
            valid, positive = check_importance(importance[row])
            if not valid:
                return BAD_IMPORTANCE, row
            row_importance = importance[row] if positive else work.ones

        bits = patterns[row]
        if sorting is None:
            count = tally_by_table(bits, mantissa_bits, row_importance, work.table, tally)
        elif narrow_to_bfloat16(bits, sorting.halves):
            count = tally_by_table(
                sorting.halves, _BFLOAT16_MANTISSA, row_importance, work.table, tally
            )
        else:
            sort_float32(bits, sorting.pairs, sorting.counts)
            count = tally_in_order(sorting.weight[row], row_importance, sorting.pairs[1], tally)
        if count == 0:
            return BAD_WEIGHT, row
        origin = accumulate(tally.values, tally.masses, count, work.sums)
        sums = PrefixSums(tally.values, work.sums[0], work.sums[1], work.sums[2], origin)

        borders[0], borders[seeds] = 0, count
        row_search = Search(search.max_iter, search.trials, search.random_state, search.row + row)
        find_clusters(sums, borders, seeds, row_search, solver)
        split_clusters(sums, borders, seeds, rounds, MAX_CODES, solver)

        out.energy[row] = error_about(sums, 0, count, 0.0)
        for width in range(rounds + 1):
            size = seeds << width
            codebook = out.codebooks[rows * (size - seeds) + row * size :]
            stride = 1 << (rounds - width)
            out.squared_error[row, width] = describe(sums, borders, stride, size, codebook)
        codes = out.codes[0 if len(out.planes) else row]
        assign_codes(tally, borders, work.marks, work.slot_codes, codes)
        pack_row(codes, out.planes, row)
    return DONE, rows

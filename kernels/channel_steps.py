"""These are the compiled parts of `prepare`, `seed`, `upscale` and `kmeans_1d`, for one channel.

They trust their arguments, which `anyprec_quant.kmeans` has checked. A call from Python costs about
a microsecond, and so does each named tuple in it. So a step is one call, and `sums`, `ranks` and
`search` are plain tuples of their fields. The arrays of a sort are the caller's, since NumPy asks
for huge pages where Numba does not.
"""

import numpy as np

from .k_cluster import Search
from .seed import seed_and_describe
from .sorting import new_counts, sort_float64
from .sums import ENTRY, MomentTree, PrefixSums, accumulate, totals
from .support.compiler import core, jit
from .support.intrinsics import raw
from .tally import (
    PADDING,
    Ranks,
    Tally,
    assign_codes,
    narrow,
    new_table,
    new_tally,
    tally_by_table,
    tally_in_order,
)
from .upscale import upscale_and_describe

TOO_WIDE = -2  # In place of a count: the values need all their 32 bits.
# The least share of a prefix sum that a difference may be, and still have six good digits.
_TRUSTED_SHARE = 1e-9
# The same for a rounded mass at the furthest value, which is seldom where it counts.
_WORST_CASE_SHARE = 1e-13


@jit
def prepare_narrow(patterns: np.ndarray, mantissa_bits: int, importance: np.ndarray) -> tuple:
    """Tally and sum 16-bit floats, given as uint16 [n], or as uint32 [n] that holds bfloat16.

    Returns the count or TOO_WIDE, the sums, the ranks, and the tally but for its values.
    """
    tally = new_tally(len(patterns), np.uint16)
    table = new_table(mantissa_bits)
    count = TOO_WIDE
    narrowed = np.empty(len(patterns), np.uint16)
    if narrow(patterns, narrowed):
        count = tally_by_table(narrowed, importance, table, tally)
    size = max(count, 0)
    entries = np.empty((size + 1, ENTRY))
    origin = accumulate(tally.values, tally.masses, size, entries) if size else 0.0
    sums = (tally.values[:size], entries, origin)
    ranks = (mantissa_bits, table.ranks.words)
    return count, sums, ranks, tally.masses[:size], tally.value_slots[:size], tally.slots


@jit
def tally_wide(values: np.ndarray, importance: np.ndarray, pairs: np.ndarray, tally: Tally) -> int:
    """Tally float64 `values` [n] by sorting them in `pairs`, int64 [2, n]; return their count."""
    sort_float64(values.view(np.int64), pairs, new_counts())
    return tally_in_order(values, importance, pairs[1], tally)


@jit
def fill_sums(values: np.ndarray, masses: np.ndarray, out: np.ndarray) -> float:
    """Write the prefix sums of all the values into `out`, and return their origin."""
    return accumulate(values, masses, len(values), out)


@jit
def seed_on_sums(sums: tuple, ranks: tuple, k: int, search: tuple, exact: bool) -> tuple:
    """Seed the whole channel; return the result, and whether it is clear of rounding."""
    whole = PrefixSums(*sums)
    stop = len(sums[0])
    result = seed_and_describe(whole, 0, stop, k, Search(*search), exact, Ranks(*ranks))
    return result, _is_accurate(whole, result[1], result[2])


@jit
def seed_on_tree(tree: MomentTree, ranks: tuple, k: int, search: tuple, exact: bool) -> tuple:
    """Seed the whole channel on its tree, where the prefix sums were not accurate enough."""
    return seed_and_describe(tree, 0, len(tree.values), k, Search(*search), exact, Ranks(*ranks))


@jit
def upscale_on_sums(
    sums: tuple, borders: np.ndarray, rounds: int, exact: bool, codes: int
) -> tuple:
    """Upscale the clusters; return the result, and whether it is clear of rounding."""
    whole = PrefixSums(*sums)
    result = upscale_and_describe(whole, borders, rounds, exact, codes)
    return result, _is_accurate(whole, result[1], result[2])


@jit
def upscale_on_tree(
    tree: MomentTree, borders: np.ndarray, rounds: int, exact: bool, codes: int
) -> tuple:
    """Upscale the clusters on the tree, where the prefix sums were not accurate enough."""
    return upscale_and_describe(tree, borders, rounds, exact, codes)


@core
def _is_accurate(sums: PrefixSums, borders: np.ndarray, error: float) -> bool:
    """Tell whether clusters found on these prefix sums, and their error, are clear of rounding."""
    entries = raw(sums.entries)
    border = raw(borders)
    lossless = True
    clear = True
    for cluster in range(len(borders) - 1):
        start = border[cluster]
        stop = border[cluster + 1]
        before = entries[ENTRY * start]
        after = entries[ENTRY * stop]
        lossless &= stop - start <= 1
        clear &= (stop - start <= 1) | (
            after - before > _TRUSTED_SHARE * (abs(before) + abs(after))
        )
    # Rounding anywhere in the channel may have misled the search, not only in these clusters.
    reach = (sums.values[-1] - sums.values[0]) ** 2
    _, mass, _, square = totals(sums, 0, len(sums.values))
    clear &= error >= _TRUSTED_SHARE * square and error >= _WORST_CASE_SHARE * mass * reach
    return lossless or clear


@jit
def label(value_slots: np.ndarray, slots: np.ndarray, borders: np.ndarray, out: np.ndarray) -> None:
    """Write each value's cluster into `out` [n], of any integer dtype, in the caller's order."""
    slot_codes = np.empty(value_slots[-1] + 1 + PADDING, out.dtype)
    assign_codes(value_slots, slots, borders, slot_codes, out, slots)

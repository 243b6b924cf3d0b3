"""The steps around the clustering of one channel, for Python to call.

They trust their arguments, and fill the caller's arrays: NumPy asks for huge pages where Numba
does not, and handing a new array back to Python costs about a microsecond.
"""

import numpy as np

from .sorting import new_counts, sort_float64
from .sums import PrefixSums, accumulate
from .support.compiler import jit
from .tally import (
    TABLE_SIZE,
    Tally,
    assign_codes,
    check_importance,
    narrow_to_bfloat16,
    tally_by_table,
    tally_in_order,
)

# The least share of a prefix sum that a difference may be, and still have six good digits.
_TRUSTED_SHARE = 1e-9
# The same for a rounded mass at the furthest value, which is seldom where it counts.
_WORST_CASE_SHARE = 1e-13


@jit
def check(importance: np.ndarray) -> tuple[bool, bool]:
    """Run `check_importance`."""
    return check_importance(importance)


@jit
def narrow(patterns: np.ndarray, out: np.ndarray) -> bool:
    """Run `narrow_to_bfloat16`."""
    return narrow_to_bfloat16(patterns, out)


@jit
def tally_narrow(
    patterns: np.ndarray, mantissa_bits: int, importance: np.ndarray, tally: Tally
) -> int:
    """Run `tally_by_table`."""
    return tally_by_table(patterns, mantissa_bits, importance, np.empty(TABLE_SIZE), tally)


@jit
def tally_wide(values: np.ndarray, importance: np.ndarray, pairs: np.ndarray, tally: Tally) -> int:
    """Sort float64 `values` [n] in `pairs`, int64 [2, n], and run `tally_in_order`."""
    sort_float64(values.view(np.int64), pairs, new_counts())
    return tally_in_order(values, importance, pairs[1], tally)


@jit
def fill_sums(values: np.ndarray, masses: np.ndarray, out: np.ndarray) -> float:
    """Run `accumulate` on all the values."""
    return accumulate(values, masses, len(values), out)


@jit
def is_accurate(sums: PrefixSums, borders: np.ndarray, error: float) -> bool:
    """Tell whether clusters found on these prefix sums, and their error, are clear of rounding."""
    mass, lossless = sums.mass, True
    for cluster in range(len(borders) - 1):
        start, stop = borders[cluster], borders[cluster + 1]
        if stop - start > 1:
            lossless = False
            if mass[stop] - mass[start] <= _TRUSTED_SHARE * (abs(mass[start]) + abs(mass[stop])):
                return False
    # Rounding anywhere in the channel may have misled the search, not only in these clusters.
    reach = (sums.values[-1] - sums.values[0]) ** 2
    return lossless or (
        error >= _TRUSTED_SHARE * (sums.square[-1] - sums.square[0])
        and error >= _WORST_CASE_SHARE * (mass[-1] - mass[0]) * reach
    )


@jit
def label(tally: Tally, borders: np.ndarray, out: np.ndarray) -> None:
    """Run `assign_codes` on a tally with no room to spare, into `out` [n] of any integer dtype."""
    marks = np.empty(len(tally.values) + 1, out.dtype)
    assign_codes(tally, borders, marks, np.empty(tally.value_slots[-1] + 1, out.dtype), out)

"""These stable radix sorts order floats by their bits, in O(n), for values too wide for a table.

What is sorted is pairs: an int64 with a 32-bit key in its high half and an index in its low half.
`pairs` is int64 [2, n], and the sorted ones are left in `pairs[1]`.
"""

import numpy as np

from .support.compiler import allocator, core, inline
from .support.intrinsics import raw, select

LOW_HALF = (1 << 32) - 1
_SIGN = -(1 << 63)
_RADIX_BITS = 11
_PASSES = 3  # An odd number, so that the result lands in the second row.
_DIGITS = 1 << _RADIX_BITS
_SHORT_RUN = 96  # Up to here, an insertion sort beats clearing and summing the digits' counts.


@allocator
def new_counts() -> np.ndarray:
    """Return room to count digits in."""
    return np.empty(_PASSES * _DIGITS, np.uint32)


@core
def sort_float32(patterns: np.ndarray, pairs: np.ndarray, counts: np.ndarray) -> None:
    """Sort the float32 values whose bits are `patterns`, uint32 [n]."""
    pattern = raw(patterns)
    pair = raw(pairs[0])
    for i in range(len(patterns)):
        pair[i] = _key(np.int64(pattern[i]) << 32) | i
    _radix_sort(pairs[0], pairs[1], counts)


@core
def sort_float64(patterns: np.ndarray, pairs: np.ndarray, counts: np.ndarray) -> None:
    """Sort the float64 values whose bits are `patterns`, int64 [n].

    The high 32 bits settle nearly everything, so the low ones are sorted only where those tie.
    """
    pattern = raw(patterns)
    keyed = raw(pairs[0])
    pair = raw(pairs[1])
    size = len(patterns)
    for i in range(size):
        keyed[i] = (_key(pattern[i]) & ~LOW_HALF) | i
    _radix_sort(pairs[0], pairs[1], counts)
    for i in range(size):
        index = pair[i] & LOW_HALF
        keyed[i] = (_key(pattern[index]) << 32) | index

    start = 0
    while start < size:
        stop = start + 1
        while stop < size and pair[stop] >> 32 == pair[start] >> 32:
            stop += 1
        if stop - start > _SHORT_RUN:
            _radix_sort(pairs[0][start:stop], pairs[1][start:stop], counts)
        else:
            for i in range(start, stop):
                place = i
                while place > start and np.uint64(pair[place - 1]) > np.uint64(keyed[i]):
                    pair[place] = pair[place - 1]
                    place -= 1
                pair[place] = keyed[i]
        start = stop


@core
def _radix_sort(unsorted: np.ndarray, out: np.ndarray, counts: np.ndarray) -> None:
    """Sort pairs by their keys into `out`, overwriting `unsorted`."""
    source = raw(unsorted)
    target = raw(out)
    count = raw(counts)
    for digit in range(_PASSES * _DIGITS):
        count[digit] = 0
    for i in range(len(out)):
        for turn in range(_PASSES):
            count[_digit(source[i], turn)] += 1
    for turn in range(_PASSES):
        total = 0
        for digit in range(turn * _DIGITS, (turn + 1) * _DIGITS):
            count[digit], total = total, total + count[digit]
        for i in range(len(out)):
            pair = source[i]
            digit = _digit(pair, turn)
            place = count[digit]
            target[place] = pair
            count[digit] = place + 1
        source, target = target, source


@inline
def _key(bits: int) -> int:
    """Turn a sign and a magnitude into 64 bits whose unsigned order is the floats' order."""
    return select(bits < 0, -(bits & ~_SIGN), bits) ^ _SIGN


@inline
def _digit(pair: int, turn: int) -> int:
    return turn * _DIGITS + ((((pair >> 32) & LOW_HALF) >> (turn * _RADIX_BITS)) & (_DIGITS - 1))

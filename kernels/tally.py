"""From a channel's raw bits to its distinct values in order, and from clusters back to codes.

16-bit values are added into a table with a slot for each bit pattern, and need no sort. Wider
ones are sorted once, and their slot is their rank. Both ways add in the same order, so they give
the same masses to the last bit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .sorting import LOW_HALF
from .support.compiler import allocator, core, inline
from .support.intrinsics import WORD, collect_bits, lowest_bit, raw, select

TABLE_SIZE = 1 << 16
ZERO_SLOT = 1 << 15  # A pattern's slot is this, plus or minus its magnitude: the order of values.


class Tally(NamedTuple):
    """A channel of n values, collapsed. Arrays over the distinct values may have room to spare."""

    values: np.ndarray  # float64 [distinct], ascending
    masses: np.ndarray  # float64 [distinct], the summed importance of each
    value_slots: np.ndarray  # [distinct], the slot of each
    slots: np.ndarray  # [n], the slot of each of the channel's values


@allocator
def new_tally(size: int, dtype: DTypeLike) -> Tally:
    """Return room to tally `size` values. Slots are uint32, or uint16 if only for the table."""
    return Tally(np.empty(size), np.empty(size), np.empty(size, dtype), np.empty(size, dtype))


@core
def check_importance(importance: np.ndarray) -> tuple[bool, bool]:
    """Tell whether every importance is finite and not negative, and whether one is above zero."""
    each = raw(importance)
    valid, positive = True, False
    for i in range(len(importance)):
        valid &= (each[i] >= 0) & (each[i] < np.inf)
        positive |= each[i] > 0
    return valid, positive


@core
def narrow_to_bfloat16(patterns: np.ndarray, out: np.ndarray) -> bool:
    """Write the high halves of float32 bit patterns into `out`; tell whether nothing was lost."""
    pattern, half = raw(patterns), raw(out)
    seen = np.uint32(0)
    for i in range(len(patterns)):
        half[i] = pattern[i] >> 16
        seen = np.uint32(seen | pattern[i])
    return seen & 0xFFFF == 0


@core
def tally_by_table(
    patterns: np.ndarray,
    mantissa_bits: int,
    importance: np.ndarray,
    table: np.ndarray,
    tally: Tally,
) -> int:
    """Tally floats by their bits, uint16 [n]; return how many differ, or 0 if one is not finite.

    `table` is float64 [TABLE_SIZE] scratch, of which only the exponents in use are touched.
    """
    pattern, slots = raw(patterns), raw(tally.slots)
    largest, below_smallest = np.uint16(0), np.uint16(0xFFFF)
    for i in range(len(patterns)):
        bits = pattern[i]
        magnitude = np.uint16(bits & 0x7FFF)
        slots[i] = select(bits == magnitude, np.uint16(ZERO_SLOT + magnitude), np.uint16(-bits))
        below = np.uint16(magnitude - 1)  # Zero wraps round, and so is never the smallest.
        largest = select(magnitude > largest, magnitude, largest)
        below_smallest = select(below < below_smallest, below, below_smallest)
    if largest >= ZERO_SLOT - (1 << mantissa_bits):
        return 0

    # The slots in use, in whole words: the negative values, zero, and the positive values.
    smallest = select(largest > 0, below_smallest + 1, 1)
    above_zero = ZERO_SLOT + WORD
    positive = (ZERO_SLOT + smallest) & -WORD
    spans = (
        ((ZERO_SLOT - largest) & -WORD, (ZERO_SLOT - smallest + WORD) & -WORD),
        (ZERO_SLOT, above_zero),
        (select(positive > above_zero, positive, above_zero), (above_zero + largest) & -WORD),
    )
    # Adding to -0.0 clears its sign, even if zero is added. So the sign marks the empty slots.
    mass, each = raw(table), raw(importance)
    for first, last in spans:
        for slot in range(first, last):
            mass[slot] = -0.0
    for i in range(len(patterns)):
        mass[slots[i]] += abs(each[i])

    masses, value_slots = raw(tally.masses), raw(tally.value_slots)
    count = 0
    for first, last in spans:
        for word in range(first, last, WORD):
            occupied = ~collect_bits(table, word, 63)
            while occupied:
                slot = word + lowest_bit(occupied)
                occupied &= occupied - np.uint64(1)
                masses[count], value_slots[count] = mass[slot], slot
                count += 1
    _decode(tally, count, mantissa_bits)
    return count


@inline
def _decode(tally: Tally, count: int, mantissa_bits: int) -> None:
    """Turn the first `count` slots into values. Numba has no 16-bit floats to cast from."""
    values, value_slots = raw(tally.values), raw(tally.value_slots)
    rebias = 1024 - (1 << (14 - mantissa_bits))  # float64's exponent bias, less this format's.
    subnormal_step = np.int64((rebias + 1 - mantissa_bits) << 52).view(np.float64)
    for i in range(count):
        signed = np.int64(value_slots[i]) - ZERO_SLOT
        bits = (abs(signed) << (52 - mantissa_bits)) + (rebias << 52)
        normal = np.int64(bits).view(np.float64)
        normal = select(signed < 0, -normal, normal)
        subnormal = np.int32(signed) * subnormal_step
        values[i] = select(abs(signed) >> mantissa_bits > 0, normal, subnormal)


@core
def tally_in_order(
    channel: np.ndarray, importance: np.ndarray, order: np.ndarray, tally: Tally
) -> int:
    """Tally floats, given their order; return how many differ, or 0 if one is not finite.

    `order` is the sorted pairs that the module `sorting` gives.
    """
    value, each, index = raw(channel), raw(importance), raw(order)
    values, masses = raw(tally.values), raw(tally.masses)
    slots, value_slots = raw(tally.slots), raw(tally.value_slots)
    rank, previous, mass = -1, np.nan, 0.0
    for i in range(len(channel)):
        source = index[i] & LOW_HALF
        current = value[source] + 0.0  # Makes -0.0 and 0.0 one value.
        if current != previous:
            rank, previous, mass = rank + 1, current, 0.0
        mass += each[source]
        values[rank], masses[rank], value_slots[rank], slots[source] = current, mass, rank, rank
    return rank + 1 if values[0] > -np.inf and values[rank] < np.inf else 0


@core
def assign_codes(
    tally: Tally, borders: np.ndarray, marks: np.ndarray, slot_codes: np.ndarray, out: np.ndarray
) -> None:
    """Write into `out` [>= n] the cluster of each of the channel's values, in their own order.

    `marks` [> distinct] and `slot_codes` [slots] are scratch, of the dtype of `out`.
    """
    border, mark, code_of, codes = raw(borders), raw(marks), raw(slot_codes), raw(out)
    slots, value_slots = raw(tally.slots), raw(tally.value_slots)
    clusters = len(borders) - 1
    # A loop over each cluster's values would mispredict its end. Count those that start instead.
    for i in range(border[clusters]):
        mark[i] = 0
    for cluster in range(1, clusters):
        mark[border[cluster]] += 1
    code = 0
    for i in range(border[clusters]):
        code += mark[i]
        code_of[value_slots[i]] = code
    for i in range(len(tally.slots)):
        codes[i] = code_of[slots[i]]

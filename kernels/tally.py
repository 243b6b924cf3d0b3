"""A tally collapses a channel to its distinct values in order, each with its summed importance.

It takes the place of the sort that the log-time k-means starts from, and costs O(n). A 16-bit
value's importance is added into a table with a *slot* for each bit pattern, and the slots in use
are read out in order. Wider values are sorted once, and their slot is their rank. Both ways add in
the same order, so they give the same sums, or *masses*, to the last bit.

Once there are clusters, `assign_codes` goes back from each value's slot to its code.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .sorting import LOW_HALF
from .support.compiler import allocator, core, inline
from .support.intrinsics import WORD, collect_bits, count_bits, prefetch, raw, select
from .support.lanes import (
    any_lane,
    convert,
    eight_indices,
    fill,
    has_sign,
    load,
    store,
    take_pair,
    take_through,
    view,
)

TABLE_SIZE = 1 << 16
ZERO_SLOT = 1 << 15  # A pattern's slot is this, plus or minus its magnitude: the order of values.
PADDING = 32  # Vectors may be read or written this far past the distinct values, or their slots.
# In place of a count: a bad value, and a bad importance.
NOT_FINITE = 0
NEGATIVE = -1
_FETCHED_AHEAD = 512  # Importances. They come from memory faster than the CPU guesses by itself.

# Row b starts with the positions of the set bits of the byte b.
_SET_BITS = np.argsort(
    1 - np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little"), kind="stable"
).astype(np.uint16)


class Tally(NamedTuple):
    """This is a channel of n values, collapsed. Arrays of distinct values may be padded."""

    values: np.ndarray  # float64 [distinct], ascending
    masses: np.ndarray  # float64 [distinct], the summed importance of each
    value_slots: np.ndarray  # [distinct], the slot of each
    slots: np.ndarray  # [n], the slot of each of the channel's values


class Ranks(NamedTuple):
    """This index places a number among 16-bit values with no search, unless it has no words."""

    mantissa_bits: int
    words: np.ndarray  # uint64 [TABLE_SIZE / WORD, 2]: which slots are in use, and how many before


class Table(NamedTuple):
    """This is the working space to tally 16-bit values. Only the exponents in use are touched."""

    masses: np.ndarray  # float64 [TABLE_SIZE]
    marks: np.ndarray  # uint8 [TABLE_SIZE]
    ranks: Ranks


@allocator
def new_tally(size: int, dtype: DTypeLike) -> Tally:
    """Return room to tally `size` values. Slots are uint32, or uint16 if only for the table."""
    room = size + PADDING
    return Tally(np.empty(room), np.empty(room), np.empty(room, dtype), np.empty(size, dtype))


@allocator
def new_table(mantissa_bits: int) -> Table:
    """Return a table for floats with that many bits of mantissa."""
    words = np.empty((TABLE_SIZE // WORD, 2), np.uint64)
    return Table(np.empty(TABLE_SIZE), np.empty(TABLE_SIZE, np.uint8), Ranks(mantissa_bits, words))


@core
def narrow(patterns: np.ndarray, out: np.ndarray) -> bool:
    """Write the highest 16 bits of each pattern into `out`; tell whether nothing was lost."""
    pattern = raw(patterns)
    half = raw(out)
    seen = np.uint32(0)
    dropped = np.iinfo(patterns.dtype).bits - 16
    for i in range(len(patterns)):
        half[i] = pattern[i] >> dropped
        seen = np.uint32(seen | pattern[i])
    return seen & ((1 << dropped) - 1) == 0


@core
def tally_by_table(patterns: np.ndarray, importance: np.ndarray, table: Table, tally: Tally) -> int:
    """Tally floats by their bits, uint16 [n]; return how many differ, NOT_FINITE or NEGATIVE.

    An importance that is not finite is left to show in the masses.
    """
    pattern = raw(patterns)
    slots = raw(tally.slots)
    largest = np.uint16(0)
    below_smallest = np.uint16(0xFFFF)
    for i in range(len(patterns)):
        bits = pattern[i]
        magnitude = np.uint16(bits & 0x7FFF)
        slots[i] = select(bits == magnitude, np.uint16(ZERO_SLOT + magnitude), np.uint16(-bits))
        below = np.uint16(magnitude - 1)  # Zero wraps round, and so is never the smallest.
        largest = select(magnitude > largest, magnitude, largest)
        below_smallest = select(below < below_smallest, below, below_smallest)
    if largest >= ZERO_SLOT - (1 << table.ranks.mantissa_bits):
        return NOT_FINITE

    # The slots in use, in whole words: the negative values, zero, and the positive values.
    smallest = select(largest > 0, below_smallest + 1, 1)
    above_zero = ZERO_SLOT + WORD
    positive = (ZERO_SLOT + smallest) & -WORD
    spans = (
        ((ZERO_SLOT - largest) & -WORD, (ZERO_SLOT - smallest + WORD) & -WORD),
        (ZERO_SLOT, above_zero),
        (select(positive > above_zero, positive, above_zero), (above_zero + largest) & -WORD),
    )
    # Adding to -0.0 clears its sign, even if zero is added. So the sign marks the empty slots,
    # unless they are most of the table, and bytes do that in less memory.
    mass = raw(table.masses)
    mark = raw(table.marks)
    is_sparse = 2 * (largest - smallest) > 3 * len(patterns)
    for first, last in spans:
        for word in range(first, last, WORD):
            if is_sparse:
                fill(mark, word, WORD, 0x80)
            else:
                fill(mass, word, WORD, -0.0)
    if is_sparse:
        for i in range(len(patterns)):
            slot = slots[i]
            mark[slot] = 0
            mass[slot] = 0.0
    if not _add_up(tally.slots, importance, table.masses):
        return NEGATIVE

    count = below_zero = 0
    for first, last in spans:
        below_zero = select(first == ZERO_SLOT, count, below_zero)
        count = _list_slots(table, is_sparse, first, last, tally.value_slots, count)
    _read_out(table, tally, count, below_zero)
    return count


@inline
def _add_up(slots: np.ndarray, importance: np.ndarray, masses: np.ndarray) -> bool:
    """Add each importance to its slot's mass; tell whether none was negative."""
    slot = raw(slots)
    each = raw(importance)
    mass = raw(masses)
    whole = len(slots) & -8
    has_signs = False
    for i in range(0, whole, 8):
        eight = load(each, i, 8)
        has_signs |= any_lane(has_sign(eight))
        wide = convert(eight, np.float64)
        places = eight_indices(slot, i)
        prefetch(importance, i + _FETCHED_AHEAD)
        for lane in range(8):
            mass[places[lane]] += wide[lane]
    for i in range(whole, len(slots)):
        mass[slot[i]] += each[i]
    for i in range(0 if has_signs else whole, len(slots)):
        if not each[i] >= 0:
            return False
        mass[slot[i]] += 0.0  # In case it was given only -0.0.
    return True


@inline
def _list_slots(
    table: Table, is_sparse: bool, first: int, last: int, value_slots: np.ndarray, count: int
) -> int:
    """Append the slots in use from `first` to `last` to the `count` so far; return how many now."""
    out = raw(value_slots)
    words = raw(table.ranks.words)
    set_bits = raw(_SET_BITS)
    for word in range(first, last, WORD):
        used = ~(
            collect_bits(table.marks, word, 7)
            if is_sparse
            else collect_bits(table.masses, word, 63)
        )
        words[word >> 5] = used
        words[(word >> 5) + 1] = count
        for bit in range(0, WORD, 8):
            byte = (used >> np.uint64(bit)) & np.uint64(255)
            store(out, count, load(set_bits, 8 * np.int64(byte), 8) + word + bit)
            count += count_bits(byte)
    return count


@inline
def _read_out(table: Table, tally: Tally, count: int, below_zero: int) -> None:
    """Fill in the masses and values of the listed slots. Numba has no 16-bit floats to cast."""
    values = raw(tally.values)
    masses = raw(tally.masses)
    value_slots = raw(tally.value_slots)
    bits = table.ranks.mantissa_bits
    rebias = _rebias(table.ranks)
    fill(value_slots, count, 8, ZERO_SLOT)
    for i in range(0, count, 8):
        store(masses, i, take_through(raw(table.masses), value_slots, i, 8))
        signed = convert(load(value_slots, i, 8), np.int32) - ZERO_SLOT
        high = (select(signed < 0, 0 - signed, signed) << (20 - bits)) + (rebias << 20)
        high |= signed & -(1 << 31)
        store(values, i, view(convert(view(high, np.uint32), np.uint64) << 32, np.float64))

    # Zero and the subnormal values beside it have no leading one.
    step = np.int64((rebias + 1 - bits) << 52).view(np.float64)
    for i, direction in ((below_zero, 1), (below_zero - 1, -1)):
        while 0 <= i < count and abs(np.int64(value_slots[i]) - ZERO_SLOT) < 1 << bits:
            values[i] = (np.int64(value_slots[i]) - ZERO_SLOT) * step
            i += direction


@inline
def guess_rank(ranks: Ranks, number: float) -> int:
    """Return how many of the tallied values lie below a number, in O(1).

    It may be any integer at all for a number beyond the values, among the smallest, or on one.
    """
    bits = np.float64(number).view(np.int64)
    magnitude = (bits >> (52 - ranks.mantissa_bits)) - (_rebias(ranks) << ranks.mantissa_bits)
    magnitude &= (2048 << ranks.mantissa_bits) - 1
    slot = (ZERO_SLOT + 1 + (magnitude ^ (bits >> 63))) & (TABLE_SIZE - 1)
    used, before = take_pair(raw(ranks.words), slot >> 6, 2, 0)
    lower = (np.uint64(1) << np.uint64(slot & 63)) - np.uint64(1)
    return np.int64(before) + count_bits(used & lower)


@inline
def _rebias(ranks: Ranks) -> int:
    """Return float64's exponent bias, less that of the 16-bit floats."""
    return 1024 - (1 << (14 - ranks.mantissa_bits))


@core
def tally_in_order(
    channel: np.ndarray, importance: np.ndarray, order: np.ndarray, tally: Tally
) -> int:
    """Tally any floats, given their order; return how many differ, NOT_FINITE or NEGATIVE.

    `order` is the sorted pairs that the module `sorting` gives.
    """
    value = raw(channel)
    each = raw(importance)
    index = raw(order)
    values = raw(tally.values)
    masses = raw(tally.masses)
    slots = raw(tally.slots)
    value_slots = raw(tally.value_slots)
    rank = -1
    previous = np.nan
    mass = 0.0
    negative = False
    for i in range(len(channel)):
        source = index[i] & LOW_HALF
        current = value[source] + 0.0  # Makes -0.0 and 0.0 one value.
        if current != previous:
            rank = rank + 1
            previous = current
            mass = 0.0
        mass += each[source]
        negative |= each[source] < 0
        values[rank] = current
        masses[rank] = mass
        value_slots[rank] = rank
        slots[source] = rank
    if not (values[0] > -np.inf and values[rank] < np.inf):
        return NOT_FINITE
    return NEGATIVE if negative else rank + 1


@core
def assign_codes(
    value_slots: np.ndarray,
    slots: np.ndarray,
    borders: np.ndarray,
    slot_codes: np.ndarray,
    out: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Write into `out` [>= n] the cluster of each of the channel's values, in their own order.

    The slots are a `Tally`'s, and `slot_codes` [slots + PADDING] is scratch. Meanwhile the n
    entries of `ahead` are fetched from memory, for the next row.
    """
    border = raw(borders)
    code_of = raw(slot_codes)
    codes = raw(out)
    slot_of = raw(value_slots)
    for cluster in range(len(borders) - 1):
        start = border[cluster]
        stop = border[cluster + 1]
        if start == stop:
            continue
        # One store covers most clusters. What it spills over, the later ones write again.
        first = np.int64(slot_of[start])
        last = np.int64(slot_of[stop - 1])
        fill(code_of, first, PADDING, cluster)
        if last - first < PADDING:
            continue
        if last - first < PADDING * (stop - start):
            for slot in range(first + PADDING, last + 1, PADDING):
                fill(code_of, slot, PADDING, cluster)
        else:
            for i in range(start, stop):
                code_of[slot_of[i]] = cluster

    whole = len(slots) & -16
    for i in range(0, whole, 16):
        prefetch(ahead, i)
        store(codes, i, take_through(code_of, raw(slots), i, 16))
    for i in range(whole, len(slots)):
        codes[i] = code_of[slots[i]]

"""Scale and rotate the rows of a compact matrix, so that one codebook fits all of them.

The rotation is a Hadamard transform on blocks of columns, as in QuIP# (Tseng et al., 2024). It
brings the values close to normal, and is its own inverse.

Then each 32 rotated weights take one of 16 scales, which serves every width. Small weights take a
small scale, and large weights a large one. Among the scales that suit them, one happens to put more
weights near centroids. Trying all 16 is one vector add a weight.
"""

import numpy as np

from ..support.compiler import inline, jit
from ..support.intrinsics import WORD, raw, select
from ..support.lanes import load, store

BLOCK = 256  # The longest block. What is left of a row takes one of 128, then one of 64.
SCALE_BLOCK = 32
CHOICES = 16
LEAST_SCALE = 13 / 16
SCALE_STEP = 1 / 16
# A table of costs has a row for each of this many magnitudes of a weight, from 0 to 8.
SIZES = 1024
SIZES_PER_UNIT = 128


@inline
def _block_size(remaining: int) -> int:
    """Return the length of a row's next block, when this many of its padded columns remain."""
    size = BLOCK
    while size > remaining:
        size >>= 1
    return size


@inline
def _butterflies(source: np.ndarray, target: np.ndarray, half: int) -> None:
    """Do one Hadamard stage in Pease's form, in which every stage is this same vector loop."""
    old = raw(source)
    new = raw(target)
    for i in range(half):
        new[i] = old[2 * i] + old[2 * i + 1]
        new[half + i] = old[2 * i] - old[2 * i + 1]


@inline
def _hadamard(block: np.ndarray, scratch: np.ndarray, size: int) -> None:
    """Transform `block[:size]` in place, which multiplies its norm by the root of `size`."""
    span = 1
    while 2 * span < size:
        _butterflies(block, scratch, size >> 1)
        _butterflies(scratch, block, size >> 1)
        span *= 4
    if span < size:  # The number of stages is odd.
        _butterflies(block, scratch, size >> 1)
        for i in range(size):
            block[i] = scratch[i]


@jit
def rotate_rows(
    rows: np.ndarray, row_factors: np.ndarray, column_factors: np.ndarray, out: np.ndarray
) -> None:
    """Multiply f32[n, columns] by the factors, pad it with zeros, and rotate it into `out`.

    `out` is f32[n, padded], with `padded` a multiple of 64.
    """
    here = np.empty(BLOCK, np.float32)
    there = np.empty(BLOCK, np.float32)
    columns = rows.shape[1]
    padded = out.shape[1]
    for row in range(len(rows)):
        start = 0
        while start < padded:
            size = _block_size(padded - start)
            values = raw(rows[row, start:])
            factors = raw(column_factors[start:])
            block = raw(here)
            filled = min(size, columns - start)
            for i in range(filled):
                block[i] = values[i] * row_factors[row] * factors[i]
            for i in range(filled, size):
                block[i] = 0
            _hadamard(here, there, size)
            result = raw(out[row, start:])
            unit = np.float32(size**-0.5)
            for i in range(size):
                result[i] = block[i] * unit
            start += size


@jit
def restore_rows(
    rows: np.ndarray, block_scales: np.ndarray, row_scales: np.ndarray, column_scales: np.ndarray
) -> None:
    """In place: scale the blocks and rows of f32[n, padded], rotate it, and scale its columns."""
    here = np.empty(BLOCK, np.float32)
    there = np.empty(BLOCK, np.float32)
    padded = rows.shape[1]
    for row in range(len(rows)):
        row_scale = row_scales[row]
        start = 0
        while start < padded:
            size = _block_size(padded - start)
            values = raw(rows[row, start:])
            block = raw(here)
            for first in range(0, size, SCALE_BLOCK):
                block_scale = block_scales[row, (start + first) // SCALE_BLOCK]
                for i in range(first, first + SCALE_BLOCK):
                    block[i] = values[i] * block_scale * row_scale
            _hadamard(here, there, size)
            factors = raw(column_scales[start:])
            unit = np.float32(size**-0.5)
            for i in range(min(size, len(column_scales) - start)):
                values[i] = block[i] * unit * factors[i]
            start += size


@jit(fastmath={"reassoc"})
def row_energies(
    rows: np.ndarray, column_factors: np.ndarray, means: np.ndarray, peaks: np.ndarray
) -> None:
    """Write each scaled, padded row's mean square to `means`, and its largest block's to `peaks`.

    Rotation changes neither. float64 holds any float32's square.
    """
    columns = rows.shape[1]
    padded = -(-columns // WORD) * WORD
    for row in range(len(rows)):
        start = 0
        total = 0.0
        peak = 0.0
        while start < padded:
            size = _block_size(padded - start)
            values = raw(rows[row, start:])
            factors = raw(column_factors[start:])
            energy = 0.0
            for i in range(min(size, columns - start)):
                value = np.float64(values[i]) * factors[i]
                energy += value * value
            total += energy
            peak = max(peak, energy / size)
            start += size
        means[row] = total / padded
        peaks[row] = peak


@jit
def add_column_energies(rows: np.ndarray, row_shares: np.ndarray, out: np.ndarray) -> None:
    """Add each row's squares, times its share, to f64[columns]."""
    sums = raw(out)
    for row in range(len(rows)):
        values = raw(rows[row])
        share = row_shares[row]
        for i in range(rows.shape[1]):
            value = np.float64(values[i])
            sums[i] += share * value * value


@jit
def add_costs(blocks: np.ndarray, table: np.ndarray, costs: np.ndarray) -> None:
    """Add what each scale would cost each of the blocks, f32[n, SCALE_BLOCK], to f32[n, CHOICES].

    `table` is f32[SIZES, CHOICES].
    """
    values = raw(blocks)
    entries = raw(table)
    totals = raw(costs)
    places = np.empty(SCALE_BLOCK, np.int32)
    place = raw(places)
    last = np.float32(SIZES - 1)
    for block in range(len(blocks)):
        for i in range(SCALE_BLOCK):
            size = abs(values[SCALE_BLOCK * block + i]) * np.float32(SIZES_PER_UNIT)
            place[i] = CHOICES * np.int32(select(size < last, size, last))
        # Two sums, so that neither waits on its own last add.
        even = load(totals, CHOICES * block, CHOICES) + load(entries, place[0], CHOICES)
        odd = load(entries, place[1], CHOICES)
        for i in range(2, SCALE_BLOCK, 2):
            even += load(entries, place[i], CHOICES)
            odd += load(entries, place[i + 1], CHOICES)
        store(totals, CHOICES * block, even + odd)


@jit
def choose_cheapest(costs: np.ndarray, choices: np.ndarray) -> None:
    """Write the place of each block's least cost, in f32[n, CHOICES], to uint8 [n].

    Floats that are not negative are ordered as their bits are. With its place in the lowest bits
    of each, one vector minimum finds the choice. Costs within two parts in a million may tie.
    """
    bits = raw(costs.view(np.int32))
    out = raw(choices)
    for block in range(len(choices)):
        least = np.int32(0x7FFFFFFF)
        for choice in range(CHOICES):
            tagged = np.int32(bits[CHOICES * block + choice] & -CHOICES | choice)
            least = min(least, tagged)
        out[block] = least & (CHOICES - 1)

"""Scale and rotate rows, so that their values are close to normal.

The rotation is a Hadamard transform on blocks of columns, as in QuIP# (Tseng et al., 2024). It is
its own inverse.
"""

import numpy as np

from ..support.compiler import inline, jit
from ..support.intrinsics import WORD, raw

BLOCK = 256  # The longest block. What is left of a row takes one of 128, then one of 64.


@inline
def _butterflies(source: np.ndarray, target: np.ndarray, half: int) -> None:
    """One stage in Pease's form, whose every stage is this same loop, and fills vector lanes."""
    old = raw(source)
    new = raw(target)
    for i in range(half):
        new[i] = old[2 * i] + old[2 * i + 1]
        new[half + i] = old[2 * i] - old[2 * i + 1]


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
        size = BLOCK
        while start < padded:
            while start + size > padded:
                size >>= 1
            values = raw(rows[row, start:])
            factors = raw(column_factors[start:])
            block = raw(here)
            filled = min(size, columns - start)
            for i in range(filled):
                block[i] = values[i] * row_factors[row] * factors[i]
            for i in range(filled, size):
                block[i] = 0
            span = 1
            while span < size:
                _butterflies(here, there, size >> 1)
                here, there = there, here
                span *= 2
            block = raw(here)
            result = raw(out[row, start:])
            unit = np.float32(size**-0.5)
            for i in range(size):
                result[i] = block[i] * unit
            start += size


@jit(fastmath={"reassoc"})
def row_energies(
    rows: np.ndarray, column_factors: np.ndarray, means: np.ndarray, peaks: np.ndarray
) -> None:
    """Each row's mean square once it is scaled and padded, and the largest of any of its blocks.

    Rotation changes neither. float64 holds any float32's square.
    """
    columns = rows.shape[1]
    padded = -(-columns // WORD) * WORD
    for row in range(len(rows)):
        start = 0
        size = BLOCK
        total = 0.0
        peak = 0.0
        while start < padded:
            while start + size > padded:
                size >>= 1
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

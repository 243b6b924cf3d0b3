"""Convert rows to and from the rotated form in which a compact checkpoint quantizes them.

``row = row_scale * rotate(standard)[:columns] * column_scales + mean``, where `standard` has a mean
square of at most one, and is padded to a multiple of 64 columns. Each block of `standard` then has
a scale of its own. A *choice* is that scale's index, stored in half a byte.
"""

from typing import NamedTuple

import numpy as np

from anyprec_quant.kernels.encoding.hadamard import (
    CHOICES,
    LEAST_SCALE,
    SCALE_BLOCK,
    SCALE_STEP,
    SIZES,
    SIZES_PER_UNIT,
    add_column_energies,
    add_costs,
    choose_cheapest,
    restore_rows,
    rotate_rows,
    row_energies,
)
from anyprec_quant.kernels.support.intrinsics import WORD
from anyprec_quant.kmeans.inputs import for_kernel

SCALES = (LEAST_SCALE + SCALE_STEP * np.arange(CHOICES)).astype(np.float32)
UNSCALED = round((1 - LEAST_SCALE) / SCALE_STEP)  # The choice whose scale is one.
_SCALES_IN_BYTE = np.stack([np.tile(SCALES, CHOICES), SCALES.repeat(CHOICES)], axis=1)
_USUAL_SCALE = 1.15  # A first guess gives it to a block of normal values with a variance of one.


# Rotation mixes only within a block. So a block that holds much of a row's energy, as one with a
# super weight does, would reach past the outermost centroid, where more bits are no help. A row is
# scaled so that no block's mean square is above this.
LOUDEST_BLOCK = 1.5


def rotate(
    rows: np.ndarray,
    row_factors: np.ndarray | None = None,
    column_factors: np.ndarray | None = None,
) -> np.ndarray:
    """Scale, pad and rotate `rows` [n, columns], giving float32 [n, padded]."""
    count, columns = rows.shape
    out = np.empty((count, _padded(columns)), np.float32)
    rotate_rows(_floats(rows), _factors(row_factors, count), _factors(column_factors, columns), out)
    return out


def column_energies(rows: np.ndarray, row_shares: np.ndarray) -> np.ndarray:
    """Return each column's weighted sum of squares, ``row_shares @ rows**2``, in float64."""
    energies = np.zeros(rows.shape[1])
    add_column_energies(_floats(rows), for_kernel(row_shares.astype(np.float64)), energies)
    return energies


class Frame(NamedTuple):
    """A matrix's column scales and, for embeddings and heads, its mean row. Each is [columns]."""

    column_scales: np.ndarray
    mean: np.ndarray | None = None

    def row_scales(self, rows: np.ndarray) -> np.ndarray:
        """Return the scales that `standardize` must divide these rows by: float64 [n]."""
        means, peaks = np.empty((2, len(rows)))
        row_energies(_floats(self._centred(rows)), _floats(self._inverse()), means, peaks)
        return np.sqrt(np.maximum(means, peaks / LOUDEST_BLOCK))

    def standardize(self, rows: np.ndarray, row_scales: np.ndarray) -> np.ndarray:
        """Centre, scale and rotate rows to float32 [n, padded]. A zero scale gives zeros."""
        scales = row_scales.astype(np.float32)
        inverse = np.divide(1, scales, out=np.zeros_like(scales), where=scales != 0)
        return rotate(self._centred(rows), inverse, self._inverse())

    def restore(
        self, unscaled: np.ndarray, block_scales: np.ndarray, row_scales: np.ndarray
    ) -> np.ndarray:
        """Undo `standardize` on `unscaled` times `block_scales`: float32 [n, columns].

        It may overwrite `unscaled`, since fresh memory would cost more than the arithmetic.
        """
        count, padded = unscaled.shape
        columns = len(self.column_scales)
        if padded != _padded(columns) or block_scales.shape != (count, padded // SCALE_BLOCK):
            raise ValueError(f"{unscaled.shape} and {block_scales.shape} do not suit this frame")
        rows = np.require(unscaled, np.float32, ["C", "W"])
        factors = _factors(row_scales, count)
        restore_rows(rows, _floats(block_scales), factors, _floats(self.column_scales))
        rows = rows[:, :columns]
        return rows if self.mean is None else np.add(rows, self.mean.astype(np.float32), out=rows)

    def _inverse(self) -> np.ndarray:
        return 1 / self.column_scales.astype(np.float32)

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mean is None else rows.astype(np.float32) - self.mean.astype(np.float32)


def _padded(columns: int) -> int:
    return -(-columns // WORD) * WORD


def _floats(array: np.ndarray) -> np.ndarray:
    return for_kernel(array.astype(np.float32, copy=False))


def _factors(factors: np.ndarray | None, size: int) -> np.ndarray:
    if factors is not None and factors.shape != (size,):
        raise ValueError(f"{size} factors are needed, not {factors.shape}")
    return _floats(np.ones(size) if factors is None else factors)


def error_table(codebook: np.ndarray) -> np.ndarray:
    """Tabulate a weight's squared error by its magnitude and scale: float32 [SIZES, CHOICES].

    The codebook must be symmetric and ascending.
    """
    sizes = (np.arange(SIZES, dtype=np.float32)[:, None] + 0.5) / SIZES_PER_UNIT
    midpoints = (codebook[:-1] + codebook[1:]) / 2
    nearest = codebook[np.searchsorted(midpoints, sizes / SCALES)]
    return np.square(sizes - nearest * SCALES, dtype=np.float32)


def scale_costs(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Sum `table`'s errors over each block of rows [n, padded]: float32 [n, blocks, CHOICES]."""
    if table.shape != (SIZES, CHOICES):
        raise ValueError(f"a table must have the shape {(SIZES, CHOICES)}, not {table.shape}")
    blocks = for_kernel(rows.astype(np.float32, copy=False)).reshape(-1, SCALE_BLOCK)
    costs = np.zeros((len(blocks), CHOICES), np.float32)
    add_costs(blocks, for_kernel(table.astype(np.float32, copy=False)), costs)
    return costs.reshape(len(rows), rows.shape[1] // SCALE_BLOCK, CHOICES)


def best_choices(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the choice of least error for each block of rows [n, padded]: uint8 [n, blocks]."""
    costs = scale_costs(rows, table)
    choices = np.empty(costs.shape[:2], np.uint8)
    choose_cheapest(costs.reshape(-1, CHOICES), choices.reshape(-1))
    return choices


def guess_choices(rows: np.ndarray) -> np.ndarray:
    """Guess choices, uint8 [n, blocks], with no codebook: mostly from the largest weights."""
    squares = np.square(_blocks(rows))
    spreads = (np.einsum("ijk,ijk->ij", squares, squares) / (3 * SCALE_BLOCK)) ** 0.25
    steps = (_USUAL_SCALE * spreads - LEAST_SCALE) / SCALE_STEP
    return steps.round().clip(0, CHOICES - 1).astype(np.uint8)


def multiply_blocks(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply each block of `rows` [n, padded] by its entry in `factors` [n, blocks]."""
    return (_blocks(rows) * factors[..., None]).reshape(rows.shape)


def pack_choices(choices: np.ndarray) -> np.ndarray:
    """Pack uint8 [n, blocks] into [n, blocks / 2], with the earlier block in a byte's low half."""
    return choices[:, ::2] | (choices[:, 1::2] << 4)


def unpack_scales(packed: np.ndarray) -> np.ndarray:
    """Return the scales that packed choices stand for: float32 [n, blocks]."""
    return _SCALES_IN_BYTE.take(packed, axis=0).reshape(len(packed), 2 * packed.shape[1])


def _blocks(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), rows.shape[1] // SCALE_BLOCK, SCALE_BLOCK)

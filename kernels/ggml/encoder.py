"""Encode rows in one of ggml's block types: search each sub-block, and feed its errors on."""

from bisect import bisect
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from .feedback import FeedbackStep
from .lattice_search import search_lattice
from .lattices import lattice_of
from .packing import Fields, pack_block
from .search import LANES, Candidates, Choice, ErrorCosts, SubBlocks, search
from .types import BlockType

_FLOAT16 = np.finfo(np.float16)


class _Search(NamedTuple):
    """The settings of one type's search. A range is the first value, the last and their number."""

    headroom: float
    """The units are this many times those at which the widest sub-block would just fit."""
    stretches: tuple[float, float, int] = (1, 1, 0)
    opposite: tuple[float, float, int] = (1, 1, 0)
    """Stretches of the other sign. Levels that are not symmetric fit differently turned over."""
    shifts: tuple[float, float, int] = (0, 0, 1)


_SEARCHES = {
    "IQ2_XXS": _Search(1.06),
    "IQ2_XS": _Search(1),
    "IQ2_S": _Search(1),
    "IQ3_XXS": _Search(1.17),
    "IQ3_S": _Search(1.17),
    "Q2_K": _Search(1, (0.6, 1.05, 6), shifts=(-0.3, 0.3, 4)),
    "Q3_K": _Search(1.07, (0.78, 1.22, 10), (1.0, 1.36, 6)),
    "IQ4_XS": _Search(1.12, (0.86, 1.2, 11), (0.98, 1.22, 7)),
    "Q4_K": _Search(1.06, (0.88, 1.06, 8), shifts=(-0.4, 0.4, 5)),
    "Q5_K": _Search(1.07, (0.94, 1.06, 7), shifts=(-0.6, 0.6, 5)),
    "Q6_K": _Search(1.16, (0.97, 1.14, 16), (1.01, 1.14, 12)),
    "IQ4_NL": _Search(1.25, (0.86, 1.2, 16), (0.98, 1.22, 10)),
    "Q4_0": _Search(1.25, (0.86, 1.2, 16), (1.0, 1.26, 10)),
    "Q4_1": _Search(1.25, (0.88, 1.06, 8), shifts=(-0.4, 0.4, 5)),
    "Q5_0": _Search(1.25, (0.94, 1.14, 16), (1.02, 1.16, 10)),
    "Q5_1": _Search(1.25, (0.94, 1.04, 8), shifts=(-0.4, 0.4, 5)),
    "Q8_0": _Search(1.25, (0.998, 1.05, 16)),
}
# A sub-block is searched once more as widely for each of these that its most important column
# exceeds, in times the average. There, the best scale is whichever happens to fit that column.
_UNEVEN = (3, 6, 15)
_LATTICE_SCALES = 4  # of 16, are tried at the least


def encode_rows(
    rows: np.ndarray, kind: BlockType, steps: Sequence[FeedbackStep]
) -> tuple[np.ndarray, np.ndarray]:
    """Encode finite float32 [rows, columns]. Return u8[rows, bytes], and the decoded values.

    Raises OverflowError if a scale is beyond float16.
    """
    count, columns = rows.shape
    padded = -(-count // LANES) * LANES
    weights = np.zeros((kind.block, padded), np.float32)
    decoded = np.empty((columns, padded), np.float32)
    packed = np.empty((count, columns // kind.block, kind.block_bytes), np.uint8)
    sums = np.zeros((steps[0].gains.shape[1], padded), np.float32)
    for start in range(0, columns, kind.block):
        weights[:, :count] = rows[:, start : start + kind.block].copy().T  # The copy is quicker.
        encoder = BlockEncoder(weights, kind)
        for number, own in enumerate(weights.reshape(-1, kind.sub_block, padded)):
            step = steps[start // kind.sub_block + number]
            rounded = encoder.search(number, own + step.gains @ sums, step.costs)
            sums += step.directions @ (own - rounded)
        decoded[start : start + kind.block] = encoder.decoded.reshape(-1, padded)
        packed[:, start // kind.block] = encoder.pack()[:, :count].T
    return packed.reshape(count, -1), decoded[:, :count].T


class BlockEncoder:
    """The encoder of one block of many rows. Search each sub-block, in any order, and then pack.

    `weights` are f32[columns, rows], for a multiple of `LANES` rows. They decide the units, and
    it raises OverflowError if one is beyond float16.
    """

    def __init__(self, weights: np.ndarray, kind: BlockType) -> None:
        sub_blocks = weights.reshape(-1, kind.sub_block, weights.shape[1])
        self.kind = kind
        self.units = _units(sub_blocks, kind)
        self.codes = np.empty(sub_blocks.shape, np.uint8)
        self.scales, self.minimums = np.zeros((2, len(sub_blocks), weights.shape[1]), np.float32)
        self.decoded = np.empty(sub_blocks.shape, np.float32)

    def search(self, number: int, targets: np.ndarray, costs: ErrorCosts) -> np.ndarray:
        """Encode a sub-block as near as it can to `targets`, f32[columns, rows], and decode it."""
        kind = self.kind
        sub_blocks = SubBlocks(targets, *self.units)
        outputs = self.codes, self.scales, self.minimums, self.decoded
        choice = Choice(*(each[number] for each in outputs))
        breadth = 1 + bisect(_UNEVEN, costs.pivots.max() / costs.pivots.mean())
        if kind.is_lattice:
            guesses = _guess_scales(targets, kind)
            tried = _LATTICE_SCALES * breadth
            search_lattice(sub_blocks, costs, lattice_of(kind), guesses, tried, choice)
        else:
            search(sub_blocks, costs, kind.grid, _candidates(kind, breadth), choice)
        return choice.decoded

    def pack(self) -> np.ndarray:
        """Return u8[bytes of a block, rows]."""
        codes = self.codes.reshape(self.kind.block, -1)
        return pack_block(self.kind, Fields(codes, self.scales, self.minimums, *self.units))


def _guess_scales(targets: np.ndarray, kind: BlockType) -> np.ndarray:
    """Guess each row's best scale in a lattice, by a rule that was fitted to full searches."""
    of_spread, of_largest = (0.115, 0.11) if kind.name.startswith("IQ2") else (0.028, 0.052)
    squares = np.square(targets)
    return of_spread * np.sqrt(squares.mean(axis=0)) + of_largest * np.sqrt(squares.max(axis=0))


def _units(sub_blocks: np.ndarray, kind: BlockType) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's units of scale and of minimum."""
    grid = kind.grid
    least = sub_blocks.min(axis=1)
    most = sub_blocks.max(axis=1)
    largest = np.maximum(most, -least).max(axis=0)
    if kind.has_minimum:
        least = least if grid.lowest_minimum else least.clip(max=0)
        scale = (most - least).max(axis=0) / grid.highest_level
        minimum = largest if grid.lowest_minimum else -least.min(axis=0)
        needed = np.stack([scale / grid.highest_scale, minimum / grid.highest_minimum])
    else:
        needed = np.stack([largest / -grid.lowest_level / grid.highest_scale] * 2)
    needed *= _SEARCHES[kind.name].headroom
    if kind.block == kind.sub_block:  # A power of two.
        needed = np.ldexp(np.float32(1), np.frexp(needed + 1e-30)[1])
    largest_stored = needed.max() * (grid.highest_scale if kind.block == kind.sub_block else 1)
    if not largest_stored <= _FLOAT16.max:
        raise OverflowError
    units = needed.clip(min=_FLOAT16.smallest_subnormal).astype(np.float16).astype(np.float32)
    return units[0], units[1]


@cache
def _candidates(kind: BlockType, breadth: int) -> Candidates:
    def widened(first: float, last: float, count: int) -> np.ndarray:
        margin = (last - first) * (breadth - 1) / 2
        return np.linspace(first - margin, last + margin, count * breadth)

    own = _SEARCHES[kind.name]
    signed = [*widened(*own.stretches), *-widened(*own.opposite)]
    pairs = np.array(list(product(signed, np.linspace(*own.shifts))), np.float32)
    nudges = [(1, 0), (-1, 0)]
    if kind.has_minimum:
        nudges += [(0, 1), (0, -1), (1, 1), (-1, -1)]
    if kind.block == kind.sub_block:
        nudges = []
    stretches, shifts = pairs.T.copy()
    return Candidates(stretches, shifts, np.array(nudges, np.float32).reshape(-1, 2))

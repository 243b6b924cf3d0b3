"""The grids of the IQ2 and IQ3 types, laid out for the search and for packing.

Such a type stores 8 or 4 neighbouring magnitudes as one of a few hundred points, and their signs
apart. The points come from the `gguf` package. A point is a head and a tail, and each of those
halves is two quarters, so there are only 8 or 9 different quarters, and 64 or 81 different halves.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from gguf import quants

from .types import BlockType


class Lattice(NamedTuple):
    """The points of one type, in levels, of which the lowest is 1. Halves go by their numbers."""

    quarters: np.ndarray  # f32[quarters, columns]
    halves: np.ndarray  # f32[columns, halves]: each pair of quarters, in order
    tails: np.ndarray  # i64[points]: the tail of each point, in the order of their heads
    starts: np.ndarray  # i64[halves + 1]: where each head's tails start
    has_even_signs: bool


@cache
def lattice_of(kind: BlockType) -> Lattice:
    levels, points = _points(kind.name)
    width = points.shape[1] // 4
    quarters = np.array(list(product(levels, repeat=width)), np.float32)
    halves = np.array(list(product(levels, repeat=2 * width)), np.float32)
    numbers = np.sort(np.ravel_multi_index(tuple(points.T), [len(levels)] * points.shape[1]))
    heads, tails = np.divmod(numbers, len(halves))
    starts = np.searchsorted(heads, np.arange(len(halves) + 1))
    return Lattice(quarters, halves.T.copy(), tails, starts, kind.has_even_signs)


@cache
def point_indices(name: str) -> np.ndarray:
    """Return u16[levels, levels, ...]: the stored index of the point with those magnitudes."""
    levels, points = _points(name)
    indices = np.zeros([len(levels)] * points.shape[1], np.uint16)
    indices[tuple(points.T)] = np.arange(len(points))
    return indices


def _points(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a type's levels, and its points as indices into them, [points, columns]."""
    decoder = getattr(quants, name)
    decoder.init_grid()
    values, points = np.unique(decoder.grid[0, 0], return_inverse=True)
    return values / values[0], points

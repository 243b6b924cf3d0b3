"""The table of ggml's block types.

A row is cut into blocks, and those into sub-blocks. A weight is ``scale * level - minimum``, where
the level is its own, and its sub-block has the other two as small integers. Each of those counts
in a unit that the block stores as a float16.

The types of 32 columns store their scale and minimum as float16 themselves. That is the same thing,
with integers of 11 bits and a power of two for a unit.

In the IQ2 and IQ3 types, which are here called lattices, scales are odd and levels are about odd.
Neighbouring weights can take only some combinations of levels: see `lattices.py`.
"""

from typing import NamedTuple

import numpy as np

# The 16 levels of IQ4_NL and IQ4_XS, which lie closer together near zero.
UNEVEN_LEVELS = np.array(
    [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113], np.float32
)
_FLOAT16 = 2047  # The largest integer of which float16 holds every bit.
HIGHEST_ODD_SCALE = 31
NEGATIVE = 8  # A lattice's code is the number of its magnitude, plus this if it is negative.


class Grid(NamedTuple):
    """The values that one sub-block can take."""

    lowest_level: int
    highest_level: int
    lowest_scale: int
    highest_scale: int
    lowest_minimum: int = 0
    highest_minimum: int = 0
    is_uneven: bool = False


class BlockType(NamedTuple):
    """One of ggml's types."""

    name: str
    block: int
    """The number of columns that share their units."""
    sub_block: int
    """The number of columns that share a scale."""
    block_bytes: int
    grid: Grid
    is_lattice: bool = False
    has_even_signs: bool = False
    """Whether each 8 weights have an even number of negative ones, which saves a bit."""

    @property
    def bits_per_weight(self) -> float:
        return 8 * self.block_bytes / self.block

    @property
    def has_minimum(self) -> bool:
        return self.grid.highest_minimum > 0


_IQ2 = Grid(-5, 5, 1, HIGHEST_ODD_SCALE)
_IQ3 = Grid(-15, 15, 1, HIGHEST_ODD_SCALE)

BLOCK_TYPES = {
    kind.name: kind
    for kind in (
        BlockType("IQ2_XXS", 256, 32, 66, _IQ2, is_lattice=True, has_even_signs=True),
        BlockType("IQ2_XS", 256, 16, 74, _IQ2, is_lattice=True, has_even_signs=True),
        BlockType("IQ2_S", 256, 16, 82, _IQ2, is_lattice=True),
        BlockType("Q2_K", 256, 16, 84, Grid(0, 3, 0, 15, 0, 15)),
        BlockType("IQ3_XXS", 256, 32, 98, _IQ3, is_lattice=True, has_even_signs=True),
        BlockType("IQ3_S", 256, 32, 110, _IQ3, is_lattice=True),
        BlockType("Q3_K", 256, 16, 110, Grid(-4, 3, -32, 31)),
        BlockType("IQ4_XS", 256, 32, 136, Grid(-127, 113, -32, 31, is_uneven=True)),
        BlockType("Q4_K", 256, 32, 144, Grid(0, 15, 0, 63, 0, 63)),
        BlockType("Q5_K", 256, 32, 176, Grid(0, 31, 0, 63, 0, 63)),
        BlockType("Q6_K", 256, 16, 210, Grid(-32, 31, -128, 127)),
        BlockType("IQ4_NL", 32, 32, 18, Grid(-127, 113, -_FLOAT16, _FLOAT16, is_uneven=True)),
        BlockType("Q4_0", 32, 32, 18, Grid(-8, 7, -_FLOAT16, _FLOAT16)),
        BlockType("Q4_1", 32, 32, 20, Grid(0, 15, 0, _FLOAT16, -_FLOAT16, _FLOAT16)),
        BlockType("Q5_0", 32, 32, 22, Grid(-16, 15, -_FLOAT16, _FLOAT16)),
        BlockType("Q5_1", 32, 32, 24, Grid(0, 31, 0, _FLOAT16, -_FLOAT16, _FLOAT16)),
        # The byte could hold -128, but llama.cpp's dot products would get its sign wrong.
        BlockType("Q8_0", 32, 32, 34, Grid(-127, 127, -_FLOAT16, _FLOAT16)),
    )
}

"""View a stored tensor as a matrix with one row for each output channel."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `--help` comes here, and imports no NumPy.
    import numpy as np

MAX_COLUMNS = 2**24


@dataclass(frozen=True)
class Matrix:
    """A stored tensor seen as `[rows, columns]`, one row for each output channel.

    `shape` is `[out, in]`, or `[experts, out, in]`, whose experts' rows follow one another.
    `transposed` says that the file has the last two the other way round.
    """

    shape: tuple[int, ...]
    transposed: bool = False

    @property
    def groups(self) -> int:
        """The number of experts in the tensor: 1 for a plain matrix."""
        return math.prod(self.shape[:-2])

    @property
    def columns(self) -> int:
        return self.shape[-2 if self.transposed else -1]

    @property
    def group_rows(self) -> int:
        return self.shape[-1 if self.transposed else -2]

    @property
    def rows(self) -> int:
        return self.groups * self.group_rows

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def to_groups(self, stored: np.ndarray) -> np.ndarray:
        """Return a view `[groups, group_rows, columns]` of an array of the stored shape."""
        stack = stored.reshape(self.groups, *self.shape[-2:])
        return stack.swapaxes(1, 2) if self.transposed else stack

    def to_rows(self, stored: np.ndarray) -> np.ndarray:
        """Rearrange an array of the stored shape as `[rows, columns]`."""
        return self.to_groups(stored).reshape(self.rows, self.columns)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Rearrange `[rows, columns]` into the stored shape. The result may not be contiguous."""
        stack = rows.reshape(self.groups, self.group_rows, self.columns)
        return (stack.swapaxes(1, 2) if self.transposed else stack).reshape(self.shape)

    def ranges(self, weights: int) -> Iterator[tuple[int, int, int]]:
        """Yield `(group, start, stop)` for runs of a group's rows, of about `weights` weights."""
        step = max(1, weights // self.columns)
        for group in range(self.groups):
            for start in range(0, self.group_rows, step):
                yield group, start, min(start + step, self.group_rows)


def in_any_block(name: str) -> str:
    """Return the name with `*` in place of the number of its block, and of its expert."""
    return re.sub(r"(?<![^.])\d+(?=\.)", "*", name)

"""What a fused decoder keeps of one sequence: pages of keys and values, and a recurrent state."""

from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from anyprec_quant.inference.runtime.matrices.memory import aligned
from anyprec_quant.kernels.ops.attention import PAGE_TOKENS, page_bytes

from .parts import Attention, BlockWeights, DeltaNet


class CacheLayout(NamedTuple):
    """Where each block's share starts, in bytes. The last entry of each list is the whole size."""

    in_page: list[int]
    in_state: list[int]

    @classmethod
    def of(cls, blocks: list[BlockWeights]) -> Self:
        layers = [block.attention for block in blocks]
        pages = [
            page_bytes(layer.key_heads, layer.head_size)
            if isinstance(layer, Attention) and layer.shared_block is None
            else 0
            for layer in layers
        ]
        states = [layer.shape.state_bytes if isinstance(layer, DeltaNet) else 0 for layer in layers]
        return cls(list(accumulate(pages, initial=0)), list(accumulate(states, initial=0)))

    @property
    def last_writer(self) -> int:
        """The number of the last block that has a share."""
        return max(starts.index(starts[-1]) for starts in self) - 1


class KvPages:
    """The cache of one sequence, which can share pages with others of the same prefix.

    Only the sequence that made a page writes to it, and only past the tokens that others share. A
    recurrent state is never shared, and serves only the length that it has reached.
    """

    def __init__(self, layout: CacheLayout) -> None:
        self.length = 0
        """The number of tokens in the cache."""
        self._layout = layout
        self._pages: list[np.ndarray] = []
        self._addresses = np.empty(0, np.uint64)
        self._is_borrowed = False
        self._state = _filled(layout.in_state[-1], 0)
        self._is_amid_pass = False

    def can_rewind(self, length: int) -> bool:
        if not len(self._state):
            return True  # A sliding window only hides the older tokens.
        return length == self.length and not self._is_amid_pass

    def prefix(self, length: int) -> Self:
        """Return a cache of the first `length` tokens, which shares their pages."""
        other = type(self)(self._layout)
        other.length = length
        other._pages = self._pages[: -(-length // PAGE_TOKENS)]
        other._is_borrowed = True
        other._state[:] = self._state
        return other

    def allocations(self) -> dict[int, int]:
        """Return the size of each page and of the state in bytes, by its address."""
        return {each.ctypes.data: each.nbytes for each in (*self._pages, self._state) if len(each)}

    def begin_pass(self, tokens: int) -> tuple[int, int]:
        """Make room for more tokens. Return the addresses of the page table and of the state."""
        self._is_amid_pass = True
        size = self._layout.in_page[-1]
        if self._is_borrowed and self.length % PAGE_TOKENS:
            self._pages[-1] = _filled(size, self._pages[-1])
        self._is_borrowed = False
        while len(self._pages) * PAGE_TOKENS < self.length + tokens:
            self._pages.append(_filled(size, 0))
        if len(self._addresses) != len(self._pages):
            self._addresses = np.array([page.ctypes.data for page in self._pages], np.uint64)
        return self._addresses.ctypes.data, self._state.ctypes.data

    def end_pass(self, tokens: int) -> None:
        """Count the tokens that a pass has added."""
        self.length += tokens
        self._is_amid_pass = False


def _filled(nbytes: int, contents: np.ndarray | int) -> np.ndarray:
    memory = aligned(nbytes)
    memory[:] = contents
    return memory

"""A whole language model in fused blocks, with its attention and its paged KV cache.

Prefill binds its kernels anew for each chunk. Decoding binds them once for each precision and shape
of batch, and then repeats those calls.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.memory import aligned
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.kernels.ops.attention import (
    PAGE_TOKENS,
    AttentionArguments,
    attention,
    page_values,
)
from anyprec_quant.source.model.devices import threads_for

from .steps import (
    Binder,
    BlockWeights,
    GatedMlp,
    Heads,
    Projection,
    RmsNorm,
    RopeTables,
    Step,
    TorchCall,
    join,
    run_steps,
)

_NO_WINDOW = 2**31 - 1
_TYPICAL_CONTEXT = 64  # The context length assumed in choosing how many threads attend.


class DecoderWeights(NamedTuple):
    """All that a fused decoder needs of a model."""

    embed: Callable[[Tensor], Tensor]
    """Maps token ids [tokens] to embeddings [tokens, width]."""
    rope: Callable[[Tensor, Hashable], RopeTables]
    """Maps positions [tokens], and the kind of a block's rope, to the rope's tables."""
    blocks: list[BlockWeights]
    rope_kinds: list[Hashable]
    """The kind of rope that each block uses."""
    rotated: int
    """How many values of each head the rope rotates."""
    norm: RmsNorm
    head: Projection | Callable[[Tensor], Tensor]
    vocabulary: int


class KvPages:
    """The paged KV cache of one sequence, which can share pages with others of the same prefix.

    Only the sequence that made a page writes to it, and only past the tokens that others share.
    """

    def __init__(self, page_bytes: int) -> None:
        self.length = 0
        """The number of tokens in the cache."""
        self._page_bytes = page_bytes
        self._pages: list[np.ndarray] = []
        self._addresses = np.empty(0, np.uint64)
        self._is_borrowed = False

    def can_rewind(self, length: int) -> bool:
        return True  # A sliding window only hides the older tokens.

    def prefix(self, length: int) -> Self:
        """Return a cache of the first `length` tokens, which shares their pages."""
        other = type(self)(self._page_bytes)
        other.length = length
        other._pages = self._pages[: -(-length // PAGE_TOKENS)]
        other._is_borrowed = True
        return other

    def allocations(self) -> dict[int, int]:
        """Return the size of each page in bytes, by its address."""
        return {page.ctypes.data: page.nbytes for page in self._pages}

    def reserve(self, tokens: int) -> int:
        """Make room for `tokens` more tokens, and return the address of the page table."""
        if self._is_borrowed and self.length % PAGE_TOKENS:
            self._pages[-1] = self._new_page(self._pages[-1])
        self._is_borrowed = False
        while len(self._pages) * PAGE_TOKENS < self.length + tokens:
            self._pages.append(self._new_page(0))
        if len(self._addresses) != len(self._pages):
            self._addresses = np.array([page.ctypes.data for page in self._pages], np.uint64)
        return self._addresses.ctypes.data

    def _new_page(self, contents: np.ndarray | int) -> np.ndarray:
        page = aligned(self._page_bytes)
        page[:] = contents
        return page


class _Pass:
    """The buffers and steps of a forward pass over `sequences` x `tokens`. One of the two is 1."""

    def __init__(
        self, weights: DecoderWeights, sequences: int, tokens: int, is_prefill: bool
    ) -> None:
        self._weights = weights
        self._tokens = tokens
        self._is_prefill = is_prefill
        self._page_tables = np.zeros(sequences, np.uint64)
        self._positions = np.zeros(sequences, np.int64)
        self.binder = Binder(weights.blocks[0].target, sequences * tokens, is_prefill)
        self.residual = self.binder.residual(weights.blocks[0].width)
        self._rope_tables = {
            kind: self.binder.rope_tables(kind, weights.rotated) for kind in weights.rope_kinds
        }

    def load(self, caches: Sequence[KvPages], tokens: list[int], rope_length: int) -> None:
        """Set the inputs. A rope that depends on the text's length takes it to be `rope_length`."""
        self._page_tables[:] = [cache.reserve(self._tokens) for cache in caches]
        self._positions[:] = [cache.length for cache in caches]
        self.residual.copy_(self._weights.embed(torch.tensor(tokens)))
        positions = self._positions[:, None] + np.arange(self._tokens)
        with_last = torch.from_numpy(np.append(positions, rope_length - 1))
        for kind, buffers in self._rope_tables.items():
            for buffer, table in zip(buffers, self._weights.rope(with_last, kind), strict=True):
                buffer.copy_(table[:-1])

    def block(self, number: int, precision: PrecisionView, only_cache: bool = False) -> list[Step]:
        weights = self._weights.blocks[number]
        rope_tables = self._rope_tables[self._weights.rope_kinds[number]]
        steps, heads = self.binder.before_attention(weights, precision, rope_tables)
        steps.append(self._attention(number, heads))
        if only_cache:
            return steps
        return steps + self.binder.after_attention(weights, precision, heads)

    def head(self, precision: PrecisionView) -> tuple[list[Step], Tensor]:
        """Return the steps from the residual to the logits, and the logits' buffer."""
        head = self._weights.head
        normed = self.binder.buffer("work", self.residual.shape[1])
        logits = self.binder.buffer("logits", self._weights.vocabulary)
        steps = [self.binder.norm(self._weights.norm, self.residual, normed)]
        if isinstance(head, Projection):
            return steps + self.binder.project(head, precision, normed, logits), logits
        rows = self._tokens if self._is_prefill else 1  # torch's rounding depends on batch size.
        pairs = list(zip(normed.split(rows), logits.split(rows), strict=True))
        return [*steps, TorchCall(lambda: [out.copy_(head(part)) for part, out in pairs])], logits

    def _attention(self, number: int, heads: Heads) -> Step:
        own = self._weights.blocks[number].attention
        threads = threads_for(2 * _TYPICAL_CONTEXT * heads.queries.numel())
        arguments = AttentionArguments(
            queries=heads.queries.data_ptr(),
            keys=heads.keys.data_ptr(),
            values=heads.values.data_ptr(),
            out=heads.attended.data_ptr(),
            query_stride=heads.queries.stride(0),
            key_stride=heads.keys.stride(0),
            page_tables=self._page_tables.ctypes.data,
            positions=self._positions.ctypes.data,
            sequences=len(self._positions),
            tokens=self._tokens,
            block=number,
            key_heads=own.key_heads,
            group=own.lengths[0] // own.lengths[1],
            window=min(own.window or _NO_WINDOW, _NO_WINDOW),
            scale=own.scale,
            launcher=threads.launcher,
            threads=threads.number,
        )
        return attention(self.binder.target, own.head_size, arguments)


class _BoundPass(NamedTuple):
    buffers: _Pass
    steps: list[Step]
    logits: Tensor


class FusedDecoder:
    """A language model that runs in fused blocks, for one thread at a time, in inference mode.

    The weights must not move or change.
    """

    def __init__(self, weights: DecoderWeights) -> None:
        self._weights = weights
        self._bound = WeakKeyDictionary[PrecisionView, dict[tuple[int, ...], _BoundPass]]()

    def can_run(self, precision: PrecisionView) -> bool:
        views = [view for block in self._weights.blocks for view in block.views(precision)]
        if isinstance(head := self._weights.head, Projection):
            views.append(head.matrix.at(precision))
        return all(view.can_bind(torch.bfloat16) for view in views)

    def is_chunk_invariant(self, precision: PrecisionView) -> bool:
        """Tell whether `prefill` gives the same bits, however a prompt is cut into chunks."""
        blocks = self._weights.blocks
        return all(isinstance(block.mlp, GatedMlp) for block in blocks) and all(
            view.can_bind_prefill for block in blocks for view in block.views(precision)
        )

    @property
    def has_packed_head(self) -> bool:
        return isinstance(self._weights.head, Projection)

    @property
    def page_bytes(self) -> int:
        blocks = self._weights.blocks
        first = blocks[0].attention
        return 2 * page_values(len(blocks), first.key_heads, first.head_size)

    def new_cache(self) -> KvPages:
        return KvPages(self.page_bytes)

    def prefill(
        self,
        precision: PrecisionView,
        cache: KvPages,
        tokens: list[int],
        rope_length: int,
        on_logits: Callable[[Tensor], object] | None = None,
    ) -> Iterator[None]:
        """Add a chunk of up to `tiles.MOST_TOKENS` tokens to a cache, yielding after each block."""
        buffers = _Pass(self._weights, 1, len(tokens), is_prefill=True)
        buffers.load([cache], tokens, rope_length)
        last = len(self._weights.blocks) - 1
        for number in range(last + 1):
            run_steps(buffers.block(number, precision, number == last and on_logits is None))
            yield
        if on_logits is not None:
            steps, logits = buffers.head(precision)
            run_steps(steps)
            on_logits(logits)
        cache.length += len(tokens)

    def decode(
        self,
        precision: PrecisionView,
        caches: Sequence[KvPages],
        tokens: list[int],
        rope_length: int,
    ) -> Tensor:
        """Add one token to each cache. Return the logits, in a buffer that later calls reuse."""
        logits = self._run(precision, caches, tokens, rope_length)
        for cache in caches:
            cache.length += 1
        return logits

    def look_ahead(
        self, precision: PrecisionView, cache: KvPages, tokens: list[int], rope_length: int
    ) -> Tensor:
        """Return the logits that `decode` would give for a few tokens in turn, in one pass.

        Their keys and values are written past the cache's end, and its length stays as it was.
        """
        return self._run(precision, [cache], tokens, rope_length)

    def _run(
        self,
        precision: PrecisionView,
        caches: Sequence[KvPages],
        tokens: list[int],
        rope_length: int,
    ) -> Tensor:
        passes = self._bound.setdefault(precision, {})
        shape = len(caches), len(tokens) // len(caches)
        key = *shape, torch.get_num_threads()
        if key not in passes:
            passes[key] = self._bind(precision, *shape)
        bound = passes[key]
        bound.buffers.load(caches, tokens, rope_length)
        run_steps(bound.steps)
        return bound.logits

    def _bind(self, precision: PrecisionView, sequences: int, tokens: int) -> _BoundPass:
        buffers = _Pass(self._weights, sequences, tokens, is_prefill=False)
        numbers = range(len(self._weights.blocks))
        steps = [step for number in numbers for step in buffers.block(number, precision)]
        last_steps, logits = buffers.head(precision)
        return _BoundPass(buffers, join(buffers.binder.target, steps + last_steps), logits)

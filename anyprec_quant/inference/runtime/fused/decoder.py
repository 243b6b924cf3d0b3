"""A whole language model in fused blocks, with its attention and its paged KV cache.

Prefill binds its kernels anew for each chunk. Decoding binds them once for each precision and shape
of batch, and then repeats those calls.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView

from .binder import Step, join, run_steps
from .cache import CacheLayout, KvPages
from .model_pass import ModelPass
from .parts import DecoderWeights, Experts, GatedMlp, Projection


class _BoundPass(NamedTuple):
    buffers: ModelPass
    steps: list[Step]
    logits: Tensor


class FusedDecoder:
    """A language model that runs in fused blocks, for one thread at a time, in inference mode.

    The weights must not move or change.
    """

    def __init__(self, weights: DecoderWeights) -> None:
        self._weights = weights
        self._layout = CacheLayout.of(weights.blocks)
        self._bound = WeakKeyDictionary[PrecisionView, dict[tuple[int, ...], _BoundPass]]()

    def can_run(self, precision: PrecisionView) -> bool:
        views = [view for block in self._weights.blocks for view in block.views(precision)]
        if isinstance(head := self._weights.head, Projection):
            views.append(head.matrix.at(precision))
        return all(view.can_bind(torch.bfloat16) for view in views)

    def is_chunk_invariant(self, precision: PrecisionView) -> bool:
        """Tell whether `prefill` gives the same bits, however a prompt is cut into chunks."""
        blocks = self._weights.blocks
        return all(isinstance(block.mlp, GatedMlp | Experts) for block in blocks) and all(
            view.can_bind_prefill for block in blocks for view in block.views(precision)
        )

    @property
    def has_packed_head(self) -> bool:
        return isinstance(self._weights.head, Projection)

    @property
    def suits_drafting(self) -> bool:
        """Whether two tokens cost little more than one, and the second can be taken back."""
        is_dense = all(isinstance(block.mlp, GatedMlp) for block in self._weights.blocks)
        return is_dense and not self._layout.in_state[-1]

    @property
    def page_bytes(self) -> int:
        return self._layout.in_page[-1]

    def new_cache(self) -> KvPages:
        return KvPages(self._layout)

    def prefill(
        self,
        precision: PrecisionView,
        cache: KvPages,
        tokens: list[int],
        rope_length: int,
        on_logits: Callable[[Tensor], object] | None = None,
    ) -> Iterator[None]:
        """Add a chunk of up to `tiles.MOST_TOKENS` tokens to a cache, yielding after each block."""
        buffers = ModelPass(self._weights, 1, len(tokens), is_prefill=True)
        buffers.load([cache], tokens, rope_length)
        run_steps(buffers.before_blocks())
        # Without logits, nothing is needed past the last block that writes to the cache.
        last = self._layout.last_writer if on_logits is None else len(self._weights.blocks) - 1
        for number in range(last + 1):
            run_steps(buffers.block(number, precision, number == last and on_logits is None))
            yield
        if on_logits is not None:
            steps, logits = buffers.head(precision)
            run_steps(steps)
            on_logits(logits)
        cache.end_pass(len(tokens))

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
            cache.end_pass(1)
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
        buffers = ModelPass(self._weights, sequences, tokens, is_prefill=False)
        numbers = range(len(self._weights.blocks))
        steps = buffers.before_blocks()
        steps += [step for number in numbers for step in buffers.block(number, precision)]
        last_steps, logits = buffers.head(precision)
        return _BoundPass(buffers, join(buffers.binder.target, steps + last_steps), logits)

"""Run a model whole in fused blocks."""

from collections.abc import Iterator, Sequence
from typing import Any, Self
from weakref import WeakKeyDictionary

from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.inference.runtime.fused.cache import KvPages
from anyprec_quant.inference.runtime.fused.decoder import FusedDecoder
from anyprec_quant.inference.runtime.hf.fused_reading import read_decoder
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.kernels.ops.attention import PAGE_TOKENS
from anyprec_quant.precision import Precision

from .drafting import DRAFT_PRECISION, MIN_TARGET_BPW, Drafter
from .runner import SCORED_CHUNK_TOKENS, Mode, OnLogits, Runner, chunks, long_rope_start

CHUNK_TOKENS = 256
# A draft reads the KV cache too, so drafting ends when that is this share of the weights' size.
_MAX_CACHE_SHARE = 0.25


class FusedRunner(Runner[KvPages]):
    """The runner of a `FusedDecoder`, which decodes a batch with one reading of the weights."""

    max_num_seqs = 8

    def __init__(self, model: Any, decoder: FusedDecoder) -> None:
        super().__init__(model)
        self._decoder = decoder
        self._long_rope_start = long_rope_start(model.config)
        self._weights = model.hf_quantizer.placement.weights
        self._sizes = WeakKeyDictionary[PrecisionView, int]()
        self._is_chunk_invariant = decoder.is_chunk_invariant(self._view(Precision()))
        self.chunk_alignment = 1 if self._is_chunk_invariant else CHUNK_TOKENS
        self.is_thread_invariant = self._is_chunk_invariant and decoder.has_packed_head

    @classmethod
    def of(cls, model: Any) -> Self | None:
        """Return a runner for the model, or None if the fused kernels cannot run it."""
        if (weights := read_decoder(model)) is None:
            return None
        decoder = FusedDecoder(weights)
        runner = cls(model, decoder)
        return runner if decoder.can_run(runner._view(Precision())) else None

    def mode(self, precision: Precision, length: int) -> Mode:
        start = self._long_rope_start
        return Mode(precision, 1 if start is None or length <= start else start + 1)

    def new_cache(self) -> KvPages:
        return self._decoder.new_cache()

    def prefill(
        self, mode: Mode, cache: KvPages, tokens: list[int], on_logits: OnLogits | None
    ) -> Iterator[None]:
        size = CHUNK_TOKENS if on_logits is None else SCORED_CHUNK_TOKENS
        start = cache.length
        # If the cuts do not affect the result, chunks are counted from the end of the cache.
        shift = start if self._is_chunk_invariant else 0
        for chunk in chunks(start - shift, len(tokens) - shift, size):
            own = tokens[chunk.start + shift : chunk.stop + shift]
            view = self._view(mode.precision)
            for _ in self._decoder.prefill(view, cache, own, mode.rope_length, on_logits):
                yield
                self.select(mode.precision)

    def decode(self, mode: Mode, caches: Sequence[KvPages], texts: Sequence[list[int]]) -> Tensor:
        tokens = [text[-1] for text in texts]
        return self._decoder.decode(self._view(mode.precision), caches, tokens, mode.rope_length)

    def new_drafter(self, mode: Mode) -> Drafter | None:
        allocator = self._weights.allocator
        if not (self._is_chunk_invariant and self._decoder.suits_drafting and allocator.can_mix):
            return None
        target = self._view(mode.precision)
        if target not in self._sizes:
            self._sizes[target] = allocator.quantized_bytes(allocator.choose(mode.precision))
        size = self._sizes[target]
        if 8 * size < MIN_TARGET_BPW * allocator.weights:
            return None
        try:
            draft = self._weights.view(DRAFT_PRECISION)
        except AnyprecError:  # Its narrowest width is wider.
            return None
        max_length = int(_MAX_CACHE_SHARE * size / self._decoder.page_bytes * PAGE_TOKENS)
        if self._long_rope_start is not None and mode.rope_length == 1:
            max_length = min(max_length, self._long_rope_start)
        return Drafter(self._decoder, target, draft, mode.rope_length, max_length)

    def _view(self, precision: Precision) -> PrecisionView:
        self.select(precision)
        return self._weights.selector.view

"""Run a model whole in fused blocks."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from torch import Tensor

from anyprec_quant.checkpoints.formats import Precision
from anyprec_quant.runtime.fused.decoder import FusedDecoder
from anyprec_quant.runtime.fused.kv_pages import KvPages
from anyprec_quant.runtime.hf.families import read_decoder
from anyprec_quant.runtime.matrices.precision_view import PrecisionView

from .runner import SCORED_PIECE_TOKENS, Mode, OnLogits, Runner, long_rope_start, pieces

PIECE_TOKENS = 256


class FusedRunner(Runner[KvPages]):
    most_together = 8

    def __init__(self, model: Any, decoder: FusedDecoder) -> None:
        super().__init__(model)
        self._decoder = decoder
        self._long_rope_start = long_rope_start(model.config)
        self._is_invariant = decoder.reads_invariantly(self._view(Precision()))
        self.grain = 1 if self._is_invariant else PIECE_TOKENS

    @classmethod
    def of(cls, model: Any) -> Self | None:
        """None for a model that the kernels cannot take."""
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

    def read(
        self, mode: Mode, cache: KvPages, tokens: list[int], on_logits: OnLogits | None
    ) -> Iterator[None]:
        size = PIECE_TOKENS if on_logits is None else SCORED_PIECE_TOKENS
        start = cache.length
        # Where the cuts do not matter, the first piece is a whole one.
        shift = start if self._is_invariant else 0
        for piece in pieces(start - shift, len(tokens) - shift, size):
            own = tokens[piece.start + shift : piece.stop + shift]
            view = self._view(mode.precision)
            for _ in self._decoder.read(view, cache, own, mode.rope_length, on_logits):
                yield
                self.select(mode.precision)

    def decode(self, mode: Mode, caches: Sequence[KvPages], texts: Sequence[list[int]]) -> Tensor:
        tokens = [text[-1] for text in texts]
        return self._decoder.decode(self._view(mode.precision), caches, tokens, mode.rope_length)

    def _view(self, precision: Precision) -> PrecisionView:
        self.select(precision)
        return self.model.hf_quantizer.placement.weights.selector.view

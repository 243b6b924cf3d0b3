"""Guess a token with a narrow view of the weights, so that one wide pass can yield two.

This is speculative decoding (Leviathan et al., 2023) with no second model. The guess is drawn with
the sequence's own next random numbers, and it only decides which logits are computed early. So the
answer is the same to the last bit.
"""

from typing import NamedTuple

from torch import Tensor

from anyprec_quant.inference.runtime.fused.cache import KvPages
from anyprec_quant.inference.runtime.fused.decoder import FusedDecoder
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.precision import Precision

from .sequence import Sequence

DRAFT_PRECISION = Precision(bpw=4.25)
MIN_TARGET_BPW = 7  # Below this, the draft costs what it saves.
# A right guess earns one credit and a wrong one costs this, and drafting ends when none is left.
_MISS_COST = 3
_MAX_CREDIT = 24


class _Lookahead(NamedTuple):
    """The logits that follow a text of `length` tokens, if its last one is `token`."""

    length: int
    token: int
    logits: Tensor


class Drafter:
    """The drafting state of one sequence. It drafts only below a length of `max_length`.

    `draft` is the view that guesses, and `target` the one that the sequence asked for.
    """

    def __init__(
        self,
        decoder: FusedDecoder,
        target: PrecisionView,
        draft: PrecisionView,
        rope_length: int,
        max_length: int,
    ) -> None:
        self._decoder = decoder
        self._target = target
        self._draft = draft
        self._rope_length = rope_length
        self._max_length = max_length
        self._credit = _MAX_CREDIT
        self._lookahead: _Lookahead | None = None

    def decode(self, cache: KvPages, sequence: Sequence) -> Tensor | None:
        """Return the next token's logits, [1, vocabulary], or None if drafting would not pay."""
        tokens = sequence.tokens
        lookahead = self._lookahead
        self._lookahead = None
        if lookahead is not None and lookahead.length == len(tokens):
            if lookahead.token == tokens[-1]:
                self._credit = min(self._credit + 1, _MAX_CREDIT)
                cache.end_pass(1)  # Its keys and values are there already.
                return lookahead.logits
            self._credit -= _MISS_COST
        is_last = len(sequence.new_tokens) + 1 >= sequence.max_new_tokens
        if is_last or self._credit <= 0 or len(tokens) >= self._max_length:
            return None
        [rough] = self._decoder.look_ahead(self._draft, cache, tokens[-1:], self._rope_length)
        guess = sequence.guess(rough)
        both = [tokens[-1], guess]
        logits = self._decoder.look_ahead(self._target, cache, both, self._rope_length)
        cache.end_pass(1)
        self._lookahead = _Lookahead(len(tokens) + 1, guess, logits[1:].clone())
        return logits[:1]

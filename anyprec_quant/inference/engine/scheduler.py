"""Pick what each step runs: a token for every running sequence, or a chunk of one prefill."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from anyprec_quant.source.model.devices import explain_out_of_memory

from .drafting import Drafter
from .prompt_cache import Prefix, PromptCache
from .runner import Mode, Runner
from .sequence import Sequence

# A prompt this short is prefilled at once. A longer one shares time evenly with decoding.
_SHORT_PROMPT_TOKENS = 64
# About the most tokens that one step of prefill works on.
_STEP_TOKENS = 256


@dataclass(eq=False)
class _Slot:
    """A sequence, with its KV cache and its state in the scheduler."""

    sequence: Sequence
    mode: Mode
    prefix: Prefix | None = None
    prefill_steps: Iterator[None] | None = None
    """The steps of its prefill that are left."""
    drafter: Drafter | None = None
    is_prefilled: bool = False
    """Whether prefill is done. It leaves out the last token, which is always decoded."""
    is_paused: bool = False

    @property
    def num_uncached_tokens(self) -> int:
        return len(self.sequence.tokens) - (self.prefix.cache.length if self.prefix else 0)

    @property
    def is_short(self) -> bool:
        return self.num_uncached_tokens <= _SHORT_PROMPT_TOKENS


class Scheduler:
    """The scheduler of one model's sequences. A failure ends only those in the failed pass."""

    def __init__(self, runner: Runner[Any], prompt_cache: PromptCache) -> None:
        self.runner = runner
        self.prompt_cache = prompt_cache
        self._slots: dict[Sequence, _Slot] = {}
        # The time that decoding has had beyond prefill's, while both had work.
        self._prefill_seconds_owed = 0.0
        # The tokens that shorter prompts have had beyond the oldest one's.
        self._oldest_tokens_owed = 0

    def add(self, sequence: Sequence) -> None:
        """Start a sequence, or go on with one that was paused."""
        slot = self._slots.setdefault(sequence, _Slot(sequence, self._mode(sequence)))
        slot.is_paused = False

    def pause(self, sequence: Sequence) -> None:
        """Leave a sequence out of the steps. It keeps its KV cache, so no result changes."""
        self._slots[sequence].is_paused = True

    def remove(self, sequence: Sequence) -> None:
        """Drop a sequence, finished or not, and give its KV cache to the prompt cache."""
        slot = self._slots.pop(sequence)
        if slot.prefix is not None and sequence.error is None:
            self.prompt_cache.insert(slot.mode, sequence.tokens, slot.prefix)

    @property
    def needs_fixed_threads(self) -> bool:
        """Whether fewer threads could change a repeatable answer, or a prompt that it reuses."""
        return not self.runner.is_thread_invariant and any(
            sequence.is_repeatable or not slot.is_prefilled
            for sequence, slot in self._slots.items()
        )

    def step(self) -> list[Sequence]:
        """Run one step of prefill or decoding. Return the sequences that got a token or failed."""
        running: list[_Slot] = []
        waiting: list[_Slot] = []
        for sequence, slot in self._slots.items():
            if sequence.finish_reason is None and not slot.is_paused:
                if slot.mode != (mode := self._mode(sequence)):
                    slot = self._slots[sequence] = _Slot(sequence, mode)
                (running if slot.is_prefilled else waiting).append(slot)
        chosen = self._pick_prefill(waiting) if waiting else None
        if not (running and waiting):
            self._prefill_seconds_owed = 0.0
        start = time.perf_counter()
        if chosen and (self._prefill_seconds_owed >= 0 or chosen.is_short):
            self._charge(chosen, waiting)
            changed = self._prefill(chosen)
            if not chosen.is_short:
                self._prefill_seconds_owed -= time.perf_counter() - start
        else:
            changed = self._decode(running)
            self._prefill_seconds_owed += time.perf_counter() - start
        return changed

    def _pick_prefill(self, waiting: list[_Slot]) -> _Slot:
        """Pick the prompt to prefill. The shortest and the oldest get half each: none starves."""
        shortest = min(waiting, key=lambda slot: slot.num_uncached_tokens)
        if shortest is waiting[0]:
            self._oldest_tokens_owed = 0
        return waiting[0] if self._oldest_tokens_owed >= _STEP_TOKENS else shortest

    def _charge(self, chosen: _Slot, waiting: list[_Slot]) -> None:
        tokens = min(chosen.num_uncached_tokens, _STEP_TOKENS)
        self._oldest_tokens_owed += -tokens if chosen is waiting[0] else tokens

    def _mode(self, sequence: Sequence) -> Mode:
        return self.runner.mode(sequence.precision, len(sequence.tokens))

    def _prefill(self, slot: _Slot) -> list[Sequence]:
        try:
            with explain_out_of_memory():
                slot.prefill_steps = slot.prefill_steps or self._prefill_steps(slot)
                next(slot.prefill_steps, None)
        except Exception as error:
            slot.sequence.fail(error)
            return [slot.sequence]
        return []

    def _prefill_steps(self, slot: _Slot) -> Iterator[None]:
        """Prefill a slot in steps. It asks the prompt cache late, to reuse the latest prompt."""
        sequence = slot.sequence
        tokens = sequence.tokens[:-1]
        is_scored = sequence.lacks_prompt_logprobs
        found = None
        if not is_scored:
            found = self.prompt_cache.find_prefix(slot.mode, tokens, sequence.is_repeatable)
        # A scored prompt is cut into other chunks, so none of its cache is repeatable.
        slot.prefix = found or Prefix(self.runner.new_cache(), 0 if is_scored else len(tokens))
        if not sequence.new_tokens:
            sequence.cached_tokens = slot.prefix.cache.length
        on_logits = sequence.score_prompt if is_scored else None
        yield from self.runner.prefill(slot.mode, slot.prefix.cache, tokens, on_logits)
        self.prompt_cache.insert(slot.mode, tokens, slot.prefix)
        slot.drafter = self.runner.new_drafter(slot.mode)
        slot.is_prefilled = True

    def _decode(self, slots: list[_Slot]) -> list[Sequence]:
        by_mode = defaultdict(list)
        for slot in slots:
            by_mode[slot.mode].append(slot)
        size = self.runner.max_num_seqs
        for mode, group in by_mode.items():
            for first in range(0, len(group), size):
                self._decode_batch(mode, group[first : first + size])
        return [slot.sequence for slot in slots]

    def _decode_batch(self, mode: Mode, slots: list[_Slot]) -> None:
        sequences = [slot.sequence for slot in slots]
        try:
            with explain_out_of_memory():
                logits = self._next_logits(mode, slots)
        except Exception as error:
            for sequence in sequences:
                sequence.fail(error)
            return
        for sequence, own in zip(sequences, logits, strict=True):
            try:
                sequence.advance(own)
            except Exception as error:
                sequence.fail(error)

    def _next_logits(self, mode: Mode, slots: list[_Slot]) -> Tensor:
        """Return logits, [slots, vocabulary]. Only a lone sequence drafts."""
        caches: list[Any] = [slot.prefix.cache for slot in slots if slot.prefix]
        first = slots[0]
        # There is no draft for the first token, which should come soon.
        if len(slots) == 1 and first.drafter and first.sequence.new_tokens:
            self.runner.select(mode.precision)
            if (logits := first.drafter.decode(caches[0], first.sequence)) is not None:
                return logits
        return self.runner.decode(mode, caches, [slot.sequence.tokens for slot in slots])

"""A chat that keeps its cache, and can change its precision between two turns."""

import math
from collections.abc import Callable
from dataclasses import replace

from anyprec_quant.chats.prompts import ChatOptions, Prompt, encode_chat, warn_if_no_template
from anyprec_quant.formats.opening import Runnable, check_whole_bits
from anyprec_quant.formats.summary import DEFAULT_CONTEXT
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify, show_status
from anyprec_quant.workers.pool import without_collections

from .generation_options import RANDOM_STATES, Generation, LoadOptions, Offer, Sampling, offer_of


class Conversation:
    """A chat with a loaded model, as `chat` returns it."""

    messages: list[dict[str, str]]
    """The turns so far, each with its `role`, `content` and any `reasoning_content`.

    They may be edited.
    """
    bits: float
    """The width in use, as an int, or the bits per weight of a mix."""
    reasoning: bool | None
    """Whether the model reasons before its next answer. None leaves it to the chat template."""

    def __init__(
        self,
        opened: Runnable,
        precision: Precision,
        load_options: LoadOptions,
        sampling: Sampling,
        system: str | None,
        reasoning: bool | None = None,
    ) -> None:
        opened.label(precision)  # A size that it lacks is refused before the long work.
        with show_status("Loading the model"), without_collections():
            from .model_loading import fit_to_memory

        precision = fit_to_memory(opened, precision, load_options, DEFAULT_CONTEXT)
        self.bits = opened.label(precision)
        self._precision = precision
        self._sampling = sampling
        self.reasoning = reasoning
        self._system_turns = [{"role": "system", "content": system}] if system else []
        self._load(opened, precision, load_options)
        self.clear()
        warn_if_no_template(self._engine.tokenizer)
        if system:  # Refuse a template that takes no system prompt now, not at each turn.
            self._engine.room(self._encode([*self.messages, {"role": "user", "content": "."}]), 1)

    @property
    def offer(self) -> Offer:
        """The widths and mixes that `set_precision` takes."""
        return offer_of(self._engine.opened, Precision())

    def say(
        self,
        text: str,
        *,
        on_text: Callable[[str], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
        on_reasoning: Callable[[str], object] | None = None,
    ) -> Generation:
        """Add a user's turn and the model's answer. After an error, neither is added.

        `on_text` gets the answer as it comes, and `on_reasoning` what the model thinks before it.
        It ends early once `cancelled()` is true.
        """
        from .generation import Callbacks, generate_one

        turn = {"role": "user", "content": text}
        prompt, dropped = self._truncate([*self.messages, turn])
        # Each answer gets its own random state, yet the whole conversation is reproducible.
        state = (int(self._sampling.random_state) + len(self.messages) // 2) % RANDOM_STATES
        sampling = replace(self._sampling, random_state=state)
        self._engine.warm_up(self._precision)
        callbacks = Callbacks(on_text, on_reasoning, cancelled)
        answer = generate_one(self._engine, prompt, sampling, self._precision, callbacks)
        thought = {"reasoning_content": answer.reasoning} if answer.reasoning else {}
        self.messages += [turn, {"role": "assistant", "content": answer.text, **thought}]
        self._dropped = dropped
        return answer

    def set_precision(
        self, bits: int | None = None, *, bpw: float | None = None, size: int | str | None = None
    ) -> None:
        """Switch to another width or mix, or with no argument to all that the checkpoint holds.

        The next answer reads the conversation again at that precision. Planes that were not yet
        needed are loaded.
        """
        engine = self._engine
        precision = Precision.of(check_whole_bits(bits), bpw, size)
        label = engine.opened.label(precision)
        needed = engine.opened.covering([engine.loaded, precision])
        if needed != engine.loaded:
            self._load(engine.opened, needed, engine.load_options)
        self.bits = label
        self._precision = precision

    def clear(self) -> None:
        """Start again, with the same system prompt."""
        self.messages = [dict(turn) for turn in self._system_turns]
        self._dropped = 0

    def _load(self, opened: Runnable, precision: Precision, load_options: LoadOptions) -> None:
        with show_status("Loading the model"), without_collections():
            from .engine import Engine

            self._engine = Engine(
                opened, precision, load_options, cache_bytes=math.inf, cache_entries=1
            )

    def _encode(self, messages: list[dict[str, str]]) -> Prompt:
        hint = "Leave out --system" if self._system_turns else "Use `anyprec generate --no-chat`"
        options = ChatOptions(reasoning=self.reasoning)
        return encode_chat(self._engine.tokenizer, messages, hint, options)

    def _truncate(self, messages: list[dict[str, str]]) -> tuple[Prompt, int]:
        """Return the prompt, cut to fit the context, and the number of early turns dropped."""
        opening = messages[:1] if messages[0]["role"] == "system" else []
        turns = messages[len(opening) :]
        context = self._engine.context
        dropped = self._dropped if self._dropped < len(turns) else 0
        prompt = self._encode(opening + turns[dropped:])
        if not context:
            return prompt, dropped
        reserved = min(self._sampling.max_new_tokens, context // 4)
        if len(prompt.tokens) + reserved <= context:
            return prompt, dropped
        # Dropping turns means reading the prompt again, so make room for many turns at once.
        while len(prompt.tokens) > context // 2 and dropped + 2 < len(turns):
            dropped += 2
            prompt = self._encode(opening + turns[dropped:])
        self._engine.room(prompt, 1)
        if dropped > self._dropped:
            notify(f"The context is full, so the model no longer sees the first {dropped} turns.")
        return prompt, dropped

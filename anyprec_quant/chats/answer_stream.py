"""Turn a model's tokens into its answer, while they are generated.

`AnswerStream` passes each token through four stages. Each holds back what later tokens could
change, so nothing that was shown is ever taken back.

1. `IncrementalDetokenizer` decodes it to symbolic text.
2. A `StopFilter` ends the whole answer at any of the prompt's `ends`.
3. `AnswerParser` splits the text into reasoning, content and calls.
4. Another `StopFilter` ends the answer at any of the prompt's `stops`, but only in the content.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .answer_parser import AnswerParser, Delta
from .control_tokens import ControlTokens, symbol_of
from .prompts import Prompt
from .templates import template_of

_REPLACEMENT = "\N{REPLACEMENT CHARACTER}"
_CONTEXT_TOKENS = 8


class IncrementalDetokenizer:
    """A detokenizer that holds back half a character. `before` are the tokens that it continues."""

    def __init__(self, tokenizer: Any, controls: ControlTokens, before: Sequence[int] = ()) -> None:
        self._tokenizer = tokenizer
        self._controls = controls
        self._pending: list[int] = []
        # A token's text can depend on the one before it, as SentencePiece's spaces do.
        tails = (list(before[-n:]) for n in range(1, min(len(before), _CONTEXT_TOKENS) + 1))
        self._before = next((tail for tail in tails if _is_complete(self._decode(tail))), [])

    def add(self, token: int) -> str:
        """Return the text that this token completes, which may be none."""
        if token in self._controls.texts:
            return self.flush() + symbol_of(token)
        self._pending.append(token)
        piece = self._piece()
        if not piece or piece.endswith(_REPLACEMENT):
            return ""
        self._before = self._pending
        self._pending = []
        return piece

    def flush(self) -> str:
        piece = self._piece() if self._pending else ""
        self._pending = []
        return piece

    def _piece(self) -> str:
        known = self._decode(self._before)
        text = self._decode(self._before + self._pending)
        # A broken byte can spoil the whole run of bytes that it ends.
        return text[len(known) :] if text.startswith(known) else self._decode(self._pending)

    def _decode(self, tokens: list[int]) -> str:
        return self._tokenizer.decode(
            tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )


class StopFilter:
    """A filter that passes text up to the first stop string, and holds back what may begin one."""

    def __init__(self, stops: Iterable[str]) -> None:
        self.stopped = False
        self._stops = set(stops)
        self._held = ""

    def add(self, piece: str) -> str:
        if self.stopped:
            return ""
        text = self._held + piece
        stops = self._stops
        if found := [(text.index(s) + len(s), text.index(s)) for s in stops if s in text]:
            self.stopped = True
            self._held = ""
            return text[: min(found)[1]]
        starts = (i for i in range(len(text)) if any(s.startswith(text[i:]) for s in stops))
        end = next(starts, len(text))
        self._held = text[end:]
        return text[:end]

    def flush(self) -> str:
        held = self._held
        self._held = ""
        return held


@dataclass
class ToolCall:
    """A call of a function that the model has made."""

    name: str
    arguments: str = ""
    """The arguments as JSON, which may be invalid if the answer was cut off or had no grammar."""


class AnswerStream:
    """One answer as it grows. Its parts are the joined deltas that `add` and `close` return."""

    def __init__(self, tokenizer: Any, prompt: Prompt) -> None:
        self.reasoning = ""
        self.content = ""
        self.calls: list[ToolCall] = []
        controls = template_of(tokenizer).controls
        self._detokenizer = IncrementalDetokenizer(
            tokenizer, controls, prompt.tokens if prompt.continues else ()
        )
        # A stop that spells a control token applies anywhere, and must be found before parsing.
        with_tokens = [
            symbolic for stop in prompt.stops if (symbolic := controls.symbolize(stop)) != stop
        ]
        self._ends = StopFilter([*prompt.ends, *map(controls.symbolize, prompt.ends), *with_tokens])
        self._stops = StopFilter(prompt.stops)
        self._parser = AnswerParser(prompt.plan, controls, self._on_delta, prompt.lstrip_chars)
        self._deltas: list[Delta] = []

    @property
    def stopped(self) -> bool:
        """Whether the answer is over: at a stop string, or after the only call that it may make."""
        return self._ends.stopped or self._stops.stopped or self._parser.is_done

    def add(self, token: int) -> list[Delta]:
        """Take the next token, and return the deltas that are now certain."""
        self._parser.add(self._ends.add(self._detokenizer.add(token)))
        return self._drain()

    def close(self) -> list[Delta]:
        """End the answer, and return the deltas that the stages were holding back."""
        self._parser.add(self._ends.add(self._detokenizer.flush()) + self._ends.flush())
        self._parser.close()
        self._record(Delta("content", self._stops.flush()))
        return self._drain()

    def _on_delta(self, delta: Delta) -> None:
        """Record a delta from the parser, unless it comes after a stop string in the content."""
        if delta.kind == "content":
            self._record(Delta("content", self._stops.add(delta.text)))
        elif not self._stops.stopped:
            # The content is interrupted, so what looked like the start of a stop was none.
            self._record(Delta("content", self._stops.flush()))
            self._record(delta)

    def _record(self, delta: Delta) -> None:
        if not delta.text:
            return
        self._deltas.append(delta)
        if delta.kind == "reasoning":
            self.reasoning += delta.text
        elif delta.kind == "content":
            self.content += delta.text
        elif delta.kind == "call":
            self.calls.append(ToolCall(delta.text))
        else:
            self.calls[-1].arguments += delta.text

    def _drain(self) -> list[Delta]:
        deltas = self._deltas
        self._deltas = []
        return deltas


def _is_complete(text: str) -> bool:
    return bool(text) and _REPLACEMENT not in text

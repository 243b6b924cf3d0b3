"""Turn tokens into text as they come, in pieces that never have to be taken back."""

from collections.abc import Callable
from typing import Any

from .prompts import Prompt

_UNFINISHED = "\N{REPLACEMENT CHARACTER}"
_CONTEXT_TOKENS = 8


class TextStream:
    """Holds back half a character, and whatever may be the start of a stop text."""

    def __init__(
        self, tokenizer: Any, prompt: Prompt, on_text: Callable[[str], object] | None
    ) -> None:
        self.text = ""
        self.stopped = False
        self._tokenizer = tokenizer
        self._prompt = prompt
        self._on_text = on_text
        self._held = ""
        # A token's text can depend on the one before it, as SentencePiece's spaces do.
        self._before: list[int] = []
        self._fresh: list[int] = []
        if not prompt.is_chat:
            tails = (prompt.tokens[-n:] for n in range(1, _CONTEXT_TOKENS + 1))
            self._before = next((t for t in tails if _is_whole(self._decode(t))), [])

    def add(self, token: int) -> None:
        self._fresh.append(token)
        if (piece := self._piece()) and not piece.endswith(_UNFINISHED):
            self._before = self._fresh
            self._fresh = []
            self._release(piece, last=False)

    def close(self) -> None:
        if not self.stopped:
            self._release(self._piece(), last=True)

    def _piece(self) -> str:
        known = self._decode(self._before)
        text = self._decode(self._before + self._fresh)
        # A broken byte can spoil the whole run of bytes that it ends.
        return text[len(known) :] if text.startswith(known) else self._decode(self._fresh)

    def _decode(self, tokens: list[int]) -> str:
        return self._tokenizer.decode(
            tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )

    def _release(self, piece: str, last: bool) -> None:
        text = self._held + piece
        stops = self._prompt.stops
        if not self.text:
            text = text.lstrip(self._prompt.blanks)
        if found := [text.index(stop) for stop in stops if stop in text]:
            end = min(found)
            self.stopped = True
        else:
            starts = (i for i in range(len(text)) if any(s.startswith(text[i:]) for s in stops))
            end = len(text) if last else next(starts, len(text))
        ready = text[:end]
        self._held = text[end:]
        self.text += ready
        if ready and self._on_text:
            self._on_text(ready)


def _is_whole(text: str) -> bool:
    return bool(text) and _UNFINISHED not in text

"""From a model's tokens to its answer."""

from dataclasses import dataclass
from typing import Any

from .answer_parser import AnswerParser, Delta
from .prompts import Prompt
from .templates import template_of
from .text_stream import StopFilter, TextStream


@dataclass
class ToolCall:
    name: str
    arguments: str = ""
    """JSON, unless the answer was cut off or no grammar held it."""


class AnswerStream:
    """The whole answer is the sum of the deltas that `add` and `close` give."""

    def __init__(self, tokenizer: Any, prompt: Prompt) -> None:
        self.reasoning = ""
        self.content = ""
        self.calls: list[ToolCall] = []
        controls = template_of(tokenizer).controls
        self._text = TextStream(tokenizer, controls, prompt.tokens if prompt.continues else ())
        with_tokens = [marked for stop in prompt.stops if (marked := controls.mark(stop)) != stop]
        self._ends = StopFilter([*prompt.ends, *map(controls.mark, prompt.ends), *with_tokens])
        self._stops = StopFilter(prompt.stops)
        self._parser = AnswerParser(prompt.plan, controls, self._take, prompt.blanks)
        self._deltas: list[Delta] = []

    @property
    def stopped(self) -> bool:
        return self._ends.stopped or self._stops.stopped or self._parser.is_done

    def add(self, token: int) -> list[Delta]:
        self._parser.add(self._ends.add(self._text.add(token)))
        return self._drain()

    def close(self) -> list[Delta]:
        self._parser.add(self._ends.add(self._text.flush()) + self._ends.flush())
        self._parser.close()
        self._record(Delta("content", self._stops.flush()))
        return self._drain()

    def _take(self, delta: Delta) -> None:
        if delta.kind == "content":
            self._record(Delta("content", self._stops.add(delta.text)))
        elif not self._stops.stopped:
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

"""Join a sequence to the answer that its tokens make, and generate one from start to end.

`generate` and `chat` call `generate_one`. The server advances many `Completion`s by itself.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from anyprec_quant.chats.answer_parser import Delta
from anyprec_quant.chats.answer_stream import AnswerStream
from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.precision import Precision
from anyprec_quant.progress import show_status

from .engine import Engine
from .generation_options import DEFAULT_TOP_K, Generation, Sampling
from .sequence import Sequence


class Completion:
    """A sequence, with the answer that has been parsed from its tokens so far."""

    def __init__(self, engine: Engine, prompt: Prompt, sequence: Sequence) -> None:
        self.sequence = sequence
        demands = prompt.plan.demands
        has_grammar = demands.schema is not None or demands.must_call  # Then its grammar ends it.
        ends = () if has_grammar else prompt.ends + engine.settings.stops
        self.answer = AnswerStream(engine.tokenizer, replace(prompt, ends=ends))
        self.finish_reason: str | None = None
        """Why it ended: "stop", "length", "tool_calls", or the reason given to `finish`."""

    def advance(self) -> list[Delta]:
        """Parse the sequence's newest token and return the new deltas, or raise its error."""
        sequence = self.sequence
        if sequence.error is not None:
            raise sequence.error
        is_end = sequence.finish_reason == "stop"
        deltas = [] if is_end else self.answer.add(sequence.new_tokens[-1])
        if sequence.finish_reason or self.answer.stopped:
            deltas += self.finish(sequence.finish_reason or "stop")
        return deltas

    def finish(self, reason: str) -> list[Delta]:
        """End the answer, set `finish_reason`, and return the deltas that were held back."""
        was_stopped = self.answer.stopped
        deltas = self.answer.close()
        # Closing also stops the parser after a truncated call, which does not count as a stop.
        if was_stopped or (self.answer.stopped and not self.answer.calls):
            reason = "stop"
        self.finish_reason = "tool_calls" if reason == "stop" and self.answer.calls else reason
        return deltas


@dataclass(frozen=True)
class Callbacks:
    """The caller's functions that follow an answer, and that can cancel it."""

    on_text: Callable[[str], object] | None = None
    on_reasoning: Callable[[str], object] | None = None
    cancelled: Callable[[], bool] | None = None

    def notify(self, deltas: list[Delta]) -> None:
        """Pass each delta's text to `on_reasoning` or to `on_text`."""
        for kind, text in deltas:
            if listener := self.on_reasoning if kind == "reasoning" else self.on_text:
                listener(text)


def generate_one(
    engine: Engine, prompt: Prompt, sampling: Sampling, precision: Precision, callbacks: Callbacks
) -> Generation:
    """Generate the answer to a prompt, on an engine that runs nothing else."""
    sampling = engine.settings.with_defaults(sampling, DEFAULT_TOP_K)
    sequence = engine.sequence(prompt, sampling, precision, engine.grammars.compile(prompt))
    completion = Completion(engine, prompt, sequence)
    start = time.perf_counter()
    with engine.running(), ExitStack() as cleanup, ExitStack() as status:
        engine.scheduler.add(sequence)
        cleanup.callback(engine.scheduler.remove, sequence)
        status.enter_context(show_status(f"Reading {len(prompt.tokens):,} tokens"))
        while not completion.finish_reason:
            if callbacks.cancelled and callbacks.cancelled():
                callbacks.notify(completion.finish("cancelled"))
            elif engine.step():
                status.close()
                callbacks.notify(completion.advance())
    times = sequence.times
    return Generation(
        bits=engine.opened.label(precision),
        text=completion.answer.content,
        prompt_tokens=len(prompt.tokens),
        new_tokens=len(times),
        prompt_seconds=(times or [time.perf_counter()])[0] - start,
        tokens_per_second=(len(times) - 1) / (times[-1] - times[0]) if times[1:] else None,
        finish_reason=completion.finish_reason,
        reasoning=completion.answer.reasoning,
    )

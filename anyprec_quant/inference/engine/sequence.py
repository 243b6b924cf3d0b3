"""One text that is being generated."""

import time
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.precision import Precision

from .sampler import Sampler


class Logprobs(NamedTuple):
    """The log probabilities at one position, before any penalty, temperature or constraint."""

    chosen: float
    top: list[tuple[int, float]]
    """The likeliest tokens with their log probabilities, likeliest first."""


@dataclass(eq=False)
class Sequence:
    """One text being generated. `Engine.sequence` makes it, and `Engine.step` extends it."""

    prompt: list[int]
    precision: Precision
    sampler: Sampler
    max_new_tokens: int
    end_tokens: Container[int]
    is_repeatable: bool = False
    """Whether to use only the cached prefixes that are bit-identical to a fresh prefill."""
    top_logprobs: int | None = None
    """How many of the likeliest tokens go in each of `logprobs`. With None, that stays empty."""
    scores_prompt: bool = False
    """Whether `prompt_logprobs` is filled too. That bypasses the prompt cache."""
    prompt_logprobs: list[Logprobs] = field(default_factory=list)
    """An entry for each prompt token but the first. Sequences that share the list fill it once."""

    new_tokens: list[int] = field(default_factory=list, init=False)
    """The generated tokens, including the end token if one came."""
    logprobs: list[Logprobs] = field(default_factory=list, init=False)
    times: list[float] = field(default_factory=list, init=False)
    """When each new token came, by `time.perf_counter`."""
    cached_tokens: int = field(default=0, init=False)
    """How many of the prompt's tokens came from the prompt cache."""
    finish_reason: str | None = field(default=None, init=False)
    """Why it ended: "stop" at an end token, "length" at `max_new_tokens`, or "error"."""
    error: Exception | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.tokens = list(self.prompt)
        """The prompt and the new tokens together."""
        self._scored = 0

    @property
    def lacks_prompt_logprobs(self) -> bool:
        return self.scores_prompt and len(self.prompt_logprobs) < len(self.prompt) - 1

    def advance(self, logits: Tensor) -> None:
        """Sample the next token from its logits, [vocabulary], and append it."""
        scores = _finite_floats(logits)
        token = self.sampler.sample(scores.numpy(), self.tokens)
        if self.top_logprobs is not None:
            self.logprobs += _logprobs(scores[None], [token], self.top_logprobs)
        self.tokens.append(token)
        self.new_tokens.append(token)
        self.times.append(time.perf_counter())
        if token in self.end_tokens:
            self.finish_reason = "stop"
        elif len(self.new_tokens) >= self.max_new_tokens:
            self.finish_reason = "length"

    def guess(self, logits: Tensor) -> int:
        """Return the token that `advance` will probably choose, given approximate logits."""
        return self.sampler.guess(_finite_floats(logits).numpy())

    def score_prompt(self, logits: Tensor) -> None:
        """Extend `prompt_logprobs` from the next few logits of the prompt, [tokens, vocabulary]."""
        for some in logits.split(16):
            start, stop = self._scored, self._scored + len(some)
            targets = self.prompt[start + 1 : stop + 1]
            scores = _logprobs(_finite_floats(some), targets, self.top_logprobs or 0)
            self.prompt_logprobs[start:stop] = scores
            self._scored = stop

    def fail(self, error: Exception) -> None:
        self.error = error
        self.finish_reason = "error"


def _finite_floats(logits: Tensor) -> Tensor:
    scores = logits.to("cpu", torch.float32)
    if not np.isfinite(scores.numpy().max(axis=-1)).all():  # Some models forbid a token by -inf.
        hint = (
            "Its activations overflow float16: pass --dtype bfloat16."
            if logits.dtype == torch.float16
            else "Its weights may hold NaN: see whether the original model runs."
        )
        raise AnyprecError(f"The model's logits are NaN or infinite. {hint}")
    return scores


def _logprobs(scores: Tensor, tokens: list[int], top: int) -> list[Logprobs]:
    logprobs = scores.log_softmax(dim=1)
    chosen = logprobs[range(len(tokens)), tokens].tolist()
    values, likeliest = logprobs.topk(min(top, scores.shape[1]))
    rows = zip(chosen, likeliest.tolist(), values.tolist(), strict=True)
    return [Logprobs(own, list(zip(others, theirs, strict=True))) for own, others, theirs in rows]

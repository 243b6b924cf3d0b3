"""What a user can ask of generation, and its result.

This imports no torch, so bad options fail at once.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

from anyprec_quant.errors import BadArgument, check_integer
from anyprec_quant.formats.checkpoint import BitAllocator, Checkpoint
from anyprec_quant.formats.opening import Runnable
from anyprec_quant.precision import Precision

RANDOM_STATES = 2**64
# The top-k of `generate` and `chat` if the model sets none. It is transformers' default.
DEFAULT_TOP_K = 50
# Below this temperature, decoding is greedy: dividing would overflow, and choose the same token.
_MIN_TEMPERATURE = 1e-5


@dataclass(frozen=True)
class LoadOptions:
    """Where and how a model runs."""

    dtype: str | None = None
    device: str | None = None
    threads: int | None = None
    trust_remote_code: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_integer("threads", self.threads, 1, 4096)


@dataclass(frozen=True)
class Sampling:
    """How many tokens to generate, and how to choose them. None leaves a choice to the model."""

    max_new_tokens: int
    temperature: float | None
    random_state: int
    top_p: float | None = None
    top_k: int | None = None
    repetition_penalty: float | None = None
    min_p: float | None = None
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    logit_bias: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_integer("max_new_tokens", self.max_new_tokens, 1)
        check_integer("random_state", self.random_state, 0, RANDOM_STATES - 1)
        if self.temperature is not None:
            _check_number("temperature", self.temperature, 0, float("inf"))
        for name, share in (("top_p", self.top_p), ("min_p", self.min_p)):
            if share is not None:
                _check_number(name, share, 0, 1)
        if self.top_k is not None:
            check_integer("top_k", self.top_k, 0)
        if self.repetition_penalty is not None:
            _check_number("repetition_penalty", self.repetition_penalty, 0.01, 100)

    @property
    def is_random(self) -> bool:
        return self.temperature is None or self.temperature >= _MIN_TEMPERATURE

    def warn_of_unused(self) -> None:
        if not self.is_random and (self.top_p is not None or self.top_k is not None):
            warnings.warn(
                "--top-p and --top-k do nothing at a temperature of 0. Raise --temperature.",
                stacklevel=3,
            )


@dataclass(frozen=True)
class Generation:
    """The text that a model generated at one precision, with its token counts and timings."""

    bits: float
    """The width, as an int, or the bits per weight of a mix."""
    text: str
    prompt_tokens: int
    new_tokens: int
    prompt_seconds: float
    """The time to the first new token."""
    tokens_per_second: float | None
    """The rate of the tokens after the first, or None if there were none."""
    finish_reason: str = "stop"
    """Why it ended: "stop" if the model ended it, "length" at a limit, or "cancelled"."""
    reasoning: str = ""
    """What the model thought first, which is no part of `text`."""


class Offer(NamedTuple):
    """The widths and mixes at which a model can run. A file that was cut to a size has few."""

    widths: range = range(0)
    mixes: tuple[float, ...] = ()
    """The bits per weight of the suggested mixes, one at every half bit."""
    allocator: BitAllocator | None = None
    """The allocator that makes the mixes, or None if the checkpoint cannot mix widths."""


def offer_of(opened: Runnable, largest: Precision) -> Offer:
    """Return the widths and mixes that a model offers, up to the precision `largest`."""
    if not isinstance(opened, Checkpoint):
        return Offer()
    allocator = opened.allocator.up_to(opened.choose(largest))
    widths = allocator.widths
    if not allocator.can_mix:
        return Offer(widths)
    smallest = allocator.bits_per_weight(allocator.choose(Precision(widths[0])))
    halves = range(int(2 * smallest) + 1, math.ceil(2 * opened.label(largest)))
    return Offer(widths, tuple(half / 2 for half in halves), allocator)


def _check_number(name: str, value: object, lowest: float, highest: float) -> None:
    if not isinstance(value, Real) or not lowest <= float(value) <= min(highest, 1e30):
        span = f"from {lowest} to {highest}" if highest < 1e30 else f"{lowest} or more"
        raise BadArgument(name, f"must be {span}, not {value!r}.")

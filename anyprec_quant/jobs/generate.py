"""Continue a prompt at one width or several, and time it."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from transformers import AutoTokenizer, PreTrainedModel, TextStreamer

from anyprec_quant.checkpoints.format import open_checkpoint
from anyprec_quant.errors import AnyprecError, check_integer, first_line
from anyprec_quant.model.runtime.loading import load, set_precision
from anyprec_quant.model.streaming import resolve_device


@dataclass(frozen=True)
class Generation:
    """What one width made of the prompt."""

    bits: int
    text: str
    prompt_tokens: int
    new_tokens: int
    prompt_seconds: float
    """The time to the first new token."""
    tokens_per_second: float | None
    """The rate of the tokens after the first, or None if there were none."""


def generate(
    checkpoint: str | os.PathLike[str],
    prompt: str,
    *,
    bits: int | Sequence[int] | None = None,
    max_new_tokens: int = 128,
    temperature: float = 0.0,
    random_state: int = 0,
    chat: bool = True,
    dtype: str | None = None,
    device: str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    on_start: Callable[[int], object] | None = None,
    on_text: Callable[[str], object] | None = None,
    on_finish: Callable[[Generation], object] | None = None,
) -> list[Generation]:
    """Continue `prompt` at each width in `bits`, by default the widest. The model is loaded once.

    With `chat`, the prompt is a user's message if the tokenizer has a chat template. A temperature
    of 0 takes the likeliest token; above that, every width samples from the same `random_state`.
    For each width, `on_start` gets its bits, `on_text` the text as it comes, and `on_finish` the
    result. Generation stops at the end of the model's context.
    """
    max_new_tokens = check_integer("max_new_tokens", max_new_tokens, 1)
    random_state = check_integer("random_state", random_state, 0, 2**64 - 1)
    if not 0 <= temperature < math.inf:
        raise AnyprecError(f"temperature must be 0 or more, not {temperature}.")
    place = resolve_device(device or "cpu")
    opened = open_checkpoint(checkpoint, revision)
    asked: Sequence[Any] = bits if isinstance(bits, Sequence) else [bits]
    widths = [opened.check_bits(width) for width in asked or [None]]
    try:
        tokenizer = AutoTokenizer.from_pretrained(
            opened.folder, trust_remote_code=trust_remote_code
        )
    except (OSError, ValueError) as error:
        raise AnyprecError(
            f"{checkpoint} has no usable tokenizer ({first_line(error)}). Copy the source model's "
            "tokenizer files into it."
        ) from None
    tokens = _encode(tokenizer, prompt, chat)
    model = load(opened.folder, max(widths), dtype, trust_remote_code=trust_remote_code).to(place)
    inputs = torch.tensor([tokens], device=model.device)
    settings: dict[str, Any] = {
        "attention_mask": torch.ones_like(inputs),
        "max_new_tokens": min(max_new_tokens, _room(model, len(tokens))),
        "pad_token_id": tokenizer.pad_token_id or tokenizer.eos_token_id,
        "num_beams": 1,
        "do_sample": temperature > 0,
    }
    if temperature:
        settings["temperature"] = temperature

    results = []
    for width in widths:
        set_precision(model, width)
        if on_start:
            on_start(width)
        with torch.inference_mode(), torch.random.fork_rng(enabled=temperature > 0):
            model(inputs[:, :1])  # Compiles this width's kernel, which would skew the rate.
            if temperature:
                torch.manual_seed(random_state)
            streamer = _TimedStreamer(tokenizer, on_text)
            model.generate(inputs, streamer=streamer, **settings)
        results.append(streamer.result(width, len(tokens)))
        if on_finish:
            on_finish(results[-1])
    return results


def _encode(tokenizer: Any, prompt: str, chat: bool) -> list[int]:
    if chat and tokenizer.chat_template:
        message = {"role": "user", "content": prompt}
        return tokenizer.apply_chat_template([message], add_generation_prompt=True)["input_ids"]
    if tokens := tokenizer(prompt)["input_ids"]:
        return tokens
    if prompt or tokenizer.bos_token_id is None:
        raise AnyprecError(
            "The prompt gives no tokens. Give some text, and check that the checkpoint has the "
            "source model's tokenizer files."
        )
    return [tokenizer.bos_token_id]


def _room(model: PreTrainedModel, prompt_tokens: int) -> float:
    """The number of new tokens that fit in the model's context."""
    context = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    if not isinstance(context, int) or context < 1:
        return math.inf
    if prompt_tokens >= context:
        raise AnyprecError(
            f"The prompt has {prompt_tokens:,} tokens, and the model's context holds {context:,}. "
            "Shorten it."
        )
    return context - prompt_tokens


class _TimedStreamer(TextStreamer):
    def __init__(self, tokenizer: Any, on_text: Callable[[str], object] | None) -> None:
        super().__init__(tokenizer, skip_prompt=True, skip_special_tokens=True)
        self.on_text = on_text
        self.pieces: list[str] = []
        self.times: list[float] = []  # When the prompt went in, then when each token came out.

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())
        super().put(value)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        self.pieces.append(text)
        if text and self.on_text:
            self.on_text(text)

    def result(self, bits: int, prompt_tokens: int) -> Generation:
        start, first, *later = self.times
        rate = len(later) / (later[-1] - first) if later else None
        text = "".join(self.pieces)
        return Generation(bits, text, prompt_tokens, 1 + len(later), first - start, rate)

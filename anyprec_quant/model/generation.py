"""Continue a prompt with a loaded model, and note when each token comes."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, TextStreamer

from anyprec_quant.errors import AnyprecError

from .windows import context_length


class Sampling(NamedTuple):
    """How many tokens to write, and how to choose them. A temperature of 0 takes the likeliest."""

    max_new_tokens: int
    temperature: float
    random_state: int


def encode_prompt(tokenizer: Any, prompt: str, chat: bool) -> list[int]:
    if chat and tokenizer.chat_template:
        message = {"role": "user", "content": prompt}
        return tokenizer.apply_chat_template([message], add_generation_prompt=True)["input_ids"]
    if tokens := tokenizer(prompt)["input_ids"]:
        return tokens
    if prompt or tokenizer.bos_token_id is None:
        raise AnyprecError("The prompt gives no tokens. Give some text.")
    return [tokenizer.bos_token_id]


def room(model: PreTrainedModel, prompt_tokens: int, wanted: int) -> int:
    """How many of the `wanted` new tokens fit in the model's context."""
    context = context_length(model.config)
    if context is None:
        return wanted
    if prompt_tokens >= context:
        raise AnyprecError(
            f"The prompt has {prompt_tokens:,} tokens, and the model's context holds {context:,}. "
            "Shorten it."
        )
    return min(wanted, context - prompt_tokens)


def write_text(
    model: PreTrainedModel,
    tokenizer: Any,
    prompt: list[int],
    sampling: Sampling,
    on_text: Callable[[str], object] | None,
) -> tuple[str, list[float]]:
    """The new text, and the times at which the prompt went in and each token came out."""
    inputs, samples = torch.tensor([prompt], device=model.device), sampling.temperature > 0
    streamer = _TimedStreamer(tokenizer, on_text)
    with torch.inference_mode(), torch.random.fork_rng(enabled=samples):
        model(inputs[:, :1])  # Compiles this width's kernel, which would skew the rate.
        if samples:
            torch.manual_seed(sampling.random_state)
        model.generate(
            inputs,
            attention_mask=torch.ones_like(inputs),
            max_new_tokens=sampling.max_new_tokens,
            pad_token_id=tokenizer.pad_token_id or tokenizer.eos_token_id,
            num_beams=1,
            do_sample=samples,
            streamer=streamer,
            **({"temperature": sampling.temperature} if samples else {}),
        )
    return "".join(streamer.pieces), streamer.times


class _TimedStreamer(TextStreamer):
    def __init__(self, tokenizer: Any, on_text: Callable[[str], object] | None) -> None:
        super().__init__(tokenizer, skip_prompt=True, skip_special_tokens=True)
        self.on_text = on_text
        self.pieces: list[str] = []
        self.times: list[float] = []

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())
        super().put(value)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        self.pieces.append(text)
        if text and self.on_text:
            self.on_text(text)

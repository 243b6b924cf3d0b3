"""Continue a prompt with a loaded model, and note when each token comes."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, TextStreamer

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.model.tokenizer import context_length

from .pacing import Clock, paced


class Sampling(NamedTuple):
    """How many tokens to write, and how to choose them. A temperature of 0 takes the likeliest."""

    max_new_tokens: int
    temperature: float
    random_state: int
    threads: int | None = None


def encode_prompt(tokenizer: Any, prompt: str, chat: bool) -> list[int]:
    if chat and tokenizer.chat_template:
        message = {"role": "user", "content": prompt}
        try:
            return tokenizer.apply_chat_template([message], add_generation_prompt=True)["input_ids"]
        except Exception as error:  # a template can raise anything
            raise AnyprecError(
                f"The model's chat template rejects the prompt ({first_line(error)}). "
                "Pass --no-chat."
            ) from error
    if tokens := tokenizer(prompt)["input_ids"]:
        bare, start = (
            tokenizer(prompt, add_special_tokens=False)["input_ids"],
            tokenizer.bos_token_id,
        )
        # A prompt that a template has rendered brings its own start token.
        return bare if bare[:1] == tokens[:1] == [start] else tokens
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


def end_tokens(model: PreTrainedModel, tokenizer: Any) -> list[int]:
    """Every token that one of the model's files says ends a text. Fine-tunes often update one."""
    tokens: set[object] = set()
    config = model.config
    for settings in (model.generation_config, config, config.get_text_config(), tokenizer):
        named = getattr(settings, "eos_token_id", None)
        tokens.update(named if isinstance(named, list | tuple) else [named])
    return sorted(token for token in tokens if isinstance(token, int) and token >= 0)


def write_text(
    model: PreTrainedModel,
    tokenizer: Any,
    prompt: list[int],
    sampling: Sampling,
    on_text: Callable[[str], object] | None,
) -> tuple[str, list[float]]:
    """The new text, and the times at which the prompt went in and each token came out."""
    inputs, samples = torch.tensor([prompt], device=model.device), sampling.temperature > 0
    devices = [] if model.device.type == "cpu" else [model.device]
    own_random = torch.random.fork_rng(devices, enabled=samples, device_type=model.device.type)
    with torch.inference_mode(), own_random, paced(sampling.threads, model.device) as clock:
        streamer = _TimedStreamer(tokenizer, on_text, clock)
        model(inputs[:, :1])  # Compiles this width's kernel, which would skew the rate.
        if samples:
            torch.manual_seed(sampling.random_state)
        model.generate(
            inputs,
            attention_mask=torch.ones_like(inputs),
            max_new_tokens=sampling.max_new_tokens,
            eos_token_id=end_tokens(model, tokenizer) or None,
            pad_token_id=tokenizer.pad_token_id or tokenizer.eos_token_id,
            num_beams=1,
            do_sample=samples,
            streamer=streamer,
            **({"temperature": sampling.temperature} if samples else {}),
        )
    return "".join(streamer.pieces), streamer.times


class _TimedStreamer(TextStreamer):
    def __init__(
        self, tokenizer: Any, on_text: Callable[[str], object] | None, clock: Clock
    ) -> None:
        super().__init__(tokenizer, skip_prompt=True, skip_special_tokens=True)
        self.on_text, self.clock = on_text, clock
        self.pieces: list[str] = []
        self.times: list[float] = []

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())
        self.clock()
        super().put(value)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        self.pieces.append(text)
        if text and self.on_text:
            self.on_text(text)

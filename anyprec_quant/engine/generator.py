"""Go on from a prompt with a loaded model, at any of its precisions."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import nn

from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.chats.text_stream import TextStream
from anyprec_quant.checkpoints.formats import Precision
from anyprec_quant.checkpoints.runnable import Runnable, Unquantized
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.devices import explain_out_of_memory
from anyprec_quant.model.tokenizer import context_length, load_tokenizer
from anyprec_quant.progress import doing
from anyprec_quant.runtime.hf.loading import set_precision

from .model_loading import load_model
from .options import Generation, LoadOptions, Sampling
from .pacing import Clock, paced
from .prompt_cache import PromptCache

# From this many tokens on, reading a prompt can be given up between blocks.
LONG_PROMPT = 64


class TextGenerator:
    """One copy of a model's weights, up to the precision `loaded`. One thread at a time."""

    def __init__(self, opened: Runnable, loaded: Precision, how: LoadOptions) -> None:
        self.opened = opened
        self.loaded = loaded
        self.how = how
        self.model = load_model(opened, loaded, how)
        self.tokenizer = load_tokenizer(opened.folder, self.model.config, how.trust_remote_code)
        self.context = context_length(self.model.config)
        self._warm: list[Precision] = []

    def warm_up(self, precision: Precision) -> None:
        """Compile its kernels, which would else stall a text and skew its rate."""
        if precision in self._warm:
            return
        device = self.model.device
        with doing("Preparing the kernels"), explain_out_of_memory():
            self._select(precision)
            with torch.inference_mode(), paced(self.how.threads, device):
                self.model(torch.zeros((1, 1), dtype=torch.long, device=device))
        self._warm.append(precision)

    def room(self, prompt: Prompt, wanted: int) -> int:
        """How many of the `wanted` new tokens fit in the model's context."""
        if self.context is None:
            return wanted
        if len(prompt.tokens) >= self.context:
            raise AnyprecError(
                f"The prompt has {len(prompt.tokens):,} tokens, and the model's context holds "
                f"{self.context:,}. Shorten it."
            )
        return min(wanted, self.context - len(prompt.tokens))

    def generate(
        self,
        prompt: Prompt,
        sampling: Sampling,
        precision: Precision,
        bits: float,
        on_text: Callable[[str], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
        prompt_cache: PromptCache | None = None,
    ) -> Generation:
        """Go on at `precision`, which the result calls `bits`, until `cancelled()`."""
        self._select(precision)
        model = self.model
        tokenizer = self.tokenizer
        ends = self._end_tokens()
        wanted = self.room(prompt, int(sampling.max_new_tokens))
        self._check_vocabulary(prompt)
        known, resumed = prompt_cache.take(precision, prompt.tokens) if prompt_cache else (0, {})
        inputs = torch.tensor([prompt.tokens], device=model.device)
        with (
            explain_out_of_memory(),
            torch.inference_mode(),
            _own_randomness(sampling, model.device),
            paced(self.how.threads, model.device) as clock,
            ExitStack() as reading,
        ):
            text = TextStream(tokenizer, prompt, on_text)
            start = time.perf_counter()
            receiver = _TokenReceiver(
                text, ends, wanted, clock, cancelled or (lambda: False), reading.close
            )
            unread = len(prompt.tokens) - known
            reading.enter_context(doing(f"Reading {unread:,} tokens"))  # Even a few may compile.
            if unread >= LONG_PROMPT:
                for block in _blocks(model):
                    reading.enter_context(block.register_forward_pre_hook(receiver.give_up))
            with suppress(_GivenUp):
                output = model.generate(
                    inputs,
                    attention_mask=torch.ones_like(inputs),
                    max_new_tokens=wanted,
                    eos_token_id=ends or None,
                    pad_token_id=tokenizer.pad_token_id or tokenizer.eos_token_id,
                    num_beams=1,
                    num_return_sequences=1,
                    use_cache=True,  # Fine-tunes often leave it off in their config.
                    return_dict_in_generate=True,
                    stopping_criteria=[receiver],
                    **sampling.to_options(),
                    **resumed,
                )
                if prompt_cache:
                    prompt_cache.keep(precision, output)
        text.close()
        times = receiver.times
        rate = (len(times) - 1) / (times[-1] - times[0]) if times[1:] else None
        seconds = (times or [time.perf_counter()])[0] - start
        reason = "stop" if text.stopped else receiver.reason or "length"
        return Generation(bits, text.text, len(prompt.tokens), len(times), seconds, rate, reason)

    def _select(self, precision: Precision) -> None:
        if not isinstance(self.opened, Unquantized):
            set_precision(self.model, **asdict(precision))

    def _end_tokens(self) -> list[int]:
        """What any of the model's files says ends a text. Fine-tunes often update only one."""
        tokens: set[object] = set()
        config = self.model.config
        files = self.model.generation_config, config, config.get_text_config(), self.tokenizer
        for settings in files:
            named = getattr(settings, "eos_token_id", None)
            tokens.update(named if isinstance(named, list | tuple) else [named])
        return sorted(token for token in tokens if isinstance(token, int) and token >= 0)

    def _check_vocabulary(self, prompt: Prompt) -> None:
        size = getattr(self.model.get_input_embeddings(), "num_embeddings", None)
        if size and max(prompt.tokens) >= size:
            raise AnyprecError(
                f"The tokenizer gives token {max(prompt.tokens)} but the model has only {size}. "
                "Put the model's own tokenizer in its folder."
            )


class _GivenUp(Exception):
    """Ends a forward pass that nobody waits for."""


@dataclass
class _TokenReceiver:
    """Takes each token, and notes when it came. As a streamer, it could stop only a step late."""

    text: TextStream
    ends: list[int]
    wanted: int
    clock: Clock
    cancelled: Callable[[], bool]
    on_read: Callable[[], object]
    times: list[float] = field(default_factory=list)
    reason: str | None = None

    def __call__(self, tokens: torch.Tensor, *_: object, **__: object) -> torch.Tensor:
        """A stopping criterion. An accelerator may call it once more after it has said so."""
        self.reason = self.reason or self._take(int(tokens[0, -1]))
        return torch.full((1,), self.reason is not None, device=tokens.device)

    def _take(self, token: int) -> str | None:
        self.times.append(time.perf_counter())
        self.clock()
        self.on_read()
        if token in self.ends:
            return "stop"
        self.text.add(token)
        if self.text.stopped:
            return "stop"
        if len(self.times) == self.wanted:
            return "length"
        return "cancelled" if self.cancelled() else None

    def give_up(self, *_: object) -> None:
        if self.cancelled():
            self.reason = "cancelled"
            raise _GivenUp


def _blocks(model: Any) -> list[nn.Module]:
    return [block for part in model.modules() if isinstance(part, nn.ModuleList) for block in part]


@contextmanager
def _own_randomness(sampling: Sampling, device: torch.device) -> Iterator[None]:
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, enabled=sampling.is_random, device_type=device.type):
        if sampling.is_random:
            torch.manual_seed(sampling.random_state)
        yield

"""A loaded model, and the sequences that it is generating."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from transformers import GenerationConfig

from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.opening import Runnable
from anyprec_quant.precision import Precision
from anyprec_quant.progress import show_status
from anyprec_quant.source.model.pretrained import context_length, load_tokenizer
from anyprec_quant.source.model.thread_control import ThreadController

from .constraints import GrammarCompiler
from .fused_runner import FusedRunner
from .generation_options import LoadOptions, Sampling
from .model_loading import ModelSettings, load_model
from .prompt_cache import MAX_ENTRIES, PromptCache
from .runner import Runner
from .sampler import Constraint, Sampler
from .scheduler import Scheduler
from .sequence import Sequence
from .transformers_runner import TransformersRunner


class Engine:
    """A model loaded up to the precision `loaded`, with its tokenizer and its scheduler.

    Any thread may make a `sequence`. One thread does all the rest, inside `running`.
    """

    def __init__(
        self,
        opened: Runnable,
        loaded: Precision,
        load_options: LoadOptions,
        cache_bytes: float = 0,
        cache_entries: int = MAX_ENTRIES,
    ) -> None:
        self.opened = opened
        self.loaded = loaded
        self.load_options = load_options
        # It is made first, to measure the other programs while the model loads.
        self._thread_controller = ThreadController(load_options.threads)
        self.model = load_model(opened, loaded, load_options)
        self.tokenizer = load_tokenizer(
            opened.folder, self.model.config, load_options.trust_remote_code
        )
        self.context = context_length(self.model.config)
        self.vocabulary = _vocabulary(self.model)
        self.settings = ModelSettings(self.model, self.tokenizer)
        self.grammars = GrammarCompiler(self.tokenizer, self.vocabulary, self.settings.end_tokens)
        self.model.generation_config = GenerationConfig()  # So that transformers acts on none.
        runner: Runner[Any] = FusedRunner.of(self.model) or TransformersRunner(self.model)
        self.scheduler = Scheduler(
            runner, PromptCache(cache_bytes, runner.chunk_alignment, cache_entries)
        )
        self._warm: list[Precision] = []

    def room(self, prompt: Prompt, wanted: int) -> int:
        """Return how many of the `wanted` new tokens fit in the context. Refuse if none does."""
        if self.context is None:
            return wanted
        if len(prompt.tokens) >= self.context:
            raise AnyprecError(
                f"The prompt has {len(prompt.tokens):,} tokens, and the model's context holds "
                f"{self.context:,}. Shorten it."
            )
        return min(wanted, self.context - len(prompt.tokens))

    def sequence(
        self,
        prompt: Prompt,
        sampling: Sampling,
        precision: Precision,
        constraint: Constraint | None = None,
        **options: Any,
    ) -> Sequence:
        """Make a sequence for the scheduler to `add`. The `options` go to `Sequence`."""
        self._check_vocabulary(prompt, sampling)
        processors = self.settings.processors(len(prompt.tokens))
        return Sequence(
            prompt=prompt.tokens,
            precision=precision,
            sampler=Sampler(self.settings.with_defaults(sampling), processors, constraint),
            max_new_tokens=self.room(prompt, int(sampling.max_new_tokens)),
            end_tokens=self.settings.end_tokens | prompt.end_tokens,
            **options,
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set torch's inference mode and threads for `step`, and restore them afterwards."""
        with torch.inference_mode(), self._thread_controller.active():
            yield

    def step(self) -> list[Sequence]:
        """Run one step of the scheduler. Return the sequences that got a token or failed."""
        self._thread_controller.adjust(self.scheduler.needs_fixed_threads)
        return self.scheduler.step()

    def warm_up(self, precision: Precision) -> None:
        """Prepare the decoding kernels now, so that they do not stall a text and skew its rate."""
        if precision not in self._warm:
            runner = self.scheduler.runner
            with show_status("Preparing the kernels"), self.running():
                runner.decode(runner.mode(precision, 1), [runner.new_cache()], [[0]])
            self._warm.append(precision)

    def _check_vocabulary(self, prompt: Prompt, sampling: Sampling) -> None:
        size = getattr(self.model.get_input_embeddings(), "num_embeddings", None)
        if size and max(prompt.tokens) >= size:
            raise AnyprecError(
                f"The tokenizer gives token {max(prompt.tokens)} but the model has only {size}. "
                "Put the model's own tokenizer in its folder."
            )
        for token in sampling.logit_bias:
            if not 0 <= token < self.vocabulary:
                raise AnyprecError(
                    f"logit_bias must name tokens from 0 to {self.vocabulary - 1}, not {token}."
                )


def _vocabulary(model: Any) -> int:
    """Return the number of logits that the model gives for each token."""
    head = model.get_output_embeddings()
    return getattr(head, "out_features", None) or model.config.get_text_config().vocab_size

"""Run any model through transformers' forward pass, one sequence at a time."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

from anyprec_quant.inference.runtime.hf.fused_forward import without_cudnn_attention
from anyprec_quant.precision import Precision
from anyprec_quant.source.model.devices import explain_out_of_memory

from .runner import SCORED_CHUNK_TOKENS, Mode, OnLogits, Runner, chunks, long_rope_start

CHUNK_TOKENS = 128
# A recurrent layer cannot rewind, and in some models cannot resume with several tokens at once.
_RESUMABLE = (DynamicLayer, DynamicSlidingWindowLayer)
_CACHE_NAMES = ("cache", "past_key_values")  # transformers has had two.


class ModelState:
    """The arguments of a sequence's next forward pass, among which is transformers' cache."""

    def __init__(self, is_resumable: bool) -> None:
        self.length = 0
        self.is_resumable = is_resumable
        self.arguments: dict[str, Any] = {}
        self.is_prepared = False
        """Whether `arguments` are ready for one more token. If not, they hold at most the cache."""

    @property
    def caches(self) -> dict[str, Any]:
        return {key: self.arguments[key] for key in _CACHE_NAMES if key in self.arguments}

    def can_rewind(self, length: int) -> bool:
        if not self.is_resumable:
            return False
        windows = (getattr(layer, "sliding_window", None) for layer in self._layers())
        # The earlier tokens may already have left a sliding window.
        return length == self.length or all(not size or self.length < size for size in windows)

    def prefix(self, length: int) -> Self:
        other = type(self)(self.is_resumable)
        other.length = length
        for name, cache in self.caches.items():
            # These layers replace their tensors, and never write to them.
            clone = copy.copy(cache)
            clone.layers = [copy.copy(layer) for layer in cache.layers]
            if length < self.length:
                clone.crop(length - self.length)
            other.arguments[name] = clone
        return other

    def allocations(self) -> dict[int, int]:
        tensors = [each for layer in self._layers() for each in (layer.keys, layer.values)]
        storages = [tensor.untyped_storage() for tensor in tensors if tensor is not None]
        return {storage.data_ptr(): storage.nbytes() for storage in storages}

    def _layers(self) -> list[Any]:
        return [layer for cache in self.caches.values() for layer in cache.layers]


class _Prepared(Exception):
    """An exception that escapes from `generate` with the arguments for a model's first pass."""


class TransformersRunner(Runner[ModelState]):
    """The runner of any model that transformers can generate with."""

    max_num_seqs = 1
    chunk_alignment = CHUNK_TOKENS

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        first = ModelState(is_resumable=False)
        with torch.inference_mode(), explain_out_of_memory():
            self._forward(Mode(Precision()), first, [0], all_logits=False)
        caches = first.caches.values()
        self._is_resumable = (
            bool(caches)
            and all(map(_can_resume, caches))
            and long_rope_start(model.config) is None  # It must see the whole prompt's length.
        )

    def new_cache(self) -> ModelState:
        return ModelState(self._is_resumable)

    def prefill(
        self, mode: Mode, cache: ModelState, tokens: list[int], on_logits: OnLogits | None
    ) -> Iterator[None]:
        """Prefill in chunks. A model that cannot resume takes it all in its first `decode`."""
        size = CHUNK_TOKENS if on_logits is None else SCORED_CHUNK_TOKENS
        if not self._is_resumable:
            if on_logits is None:
                return
            cache = self.new_cache()
            size = len(tokens)
        for chunk in chunks(cache.length, len(tokens), size):
            logits = self._forward(mode, cache, tokens[: chunk.stop], on_logits is not None)
            if on_logits is not None:
                on_logits(logits[chunk.start - chunk.stop :])
            yield

    def decode(
        self, mode: Mode, caches: Sequence[ModelState], texts: Sequence[list[int]]
    ) -> Tensor:
        return self._forward(mode, caches[0], texts[0], all_logits=False)[-1:]

    def _forward(
        self, mode: Mode, state: ModelState, tokens: list[int], all_logits: bool
    ) -> Tensor:
        self.select(mode.precision)
        model = self.model
        uncached = len(tokens) - state.length
        is_first = uncached > 1 or not state.is_prepared
        arguments = self._prepare(tokens, state.caches) if is_first else state.arguments
        more = {"logits_to_keep": 0} if all_logits and "logits_to_keep" in arguments else {}
        inputs = model.prepare_inputs_for_generation(
            torch.tensor([tokens], device=model.device),
            next_sequence_length=uncached if state.length and arguments["use_cache"] else None,
            is_first_iteration=is_first,
            **(arguments | more),
        )
        with without_cudnn_attention():
            outputs = model(**inputs, return_dict=True)
        state.arguments = model._update_model_kwargs_for_generation(outputs, arguments)
        state.is_prepared = True
        state.length = len(tokens)
        return outputs.logits[0]

    def _prepare(self, tokens: list[int], caches: dict[str, Any]) -> dict[str, Any]:
        """Get the positions, mask and cache from `generate`, which alone knows what is needed."""
        inputs = torch.tensor([tokens], device=self.model.device)
        try:
            self.model.generate(
                inputs,
                attention_mask=torch.ones_like(inputs),
                max_new_tokens=1,
                pad_token_id=0,
                use_cache=True,  # Fine-tunes often leave it off in their config.
                custom_generate=_raise_prepared,
                **caches,
            )
        except _Prepared as prepared:
            return prepared.args[0]
        raise TypeError(f"{type(self.model).__name__}.generate does not take custom_generate.")


def _raise_prepared(
    model: Any,
    input_ids: Tensor,
    logits_processor: Any,
    stopping_criteria: Any,
    generation_config: Any,
    **model_kwargs: Any,
) -> NoReturn:
    raise _Prepared(model_kwargs)


def _can_resume(cache: Any) -> bool:
    """Tell whether a cache of one token can be resumed. Some models never fill their cache."""
    return (
        type(cache) is DynamicCache
        and all(type(layer) in _RESUMABLE for layer in cache.layers)
        and cache.get_seq_length() == 1
    )

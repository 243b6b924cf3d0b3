"""Load a model for generation: a checkpoint, or one that was never quantized.

`fit_to_memory` chooses the size if the user has named none, `load_model` loads the weights, and
`ModelSettings` has what the model's own files say about generating.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import psutil
import torch
import transformers
from transformers import generation

from anyprec_quant.errors import AnyprecError, check_choice, first_line
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES
from anyprec_quant.formats.checkpoint import BitAllocator, Checkpoint
from anyprec_quant.formats.opening import Runnable, Unquantized
from anyprec_quant.formats.summary import running_bytes
from anyprec_quant.inference.runtime.hf.fused_families import has_fused_blocks
from anyprec_quant.inference.runtime.hf.loading import load, without_progress_bar
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify
from anyprec_quant.source.model.devices import (
    check_dtype,
    explain_out_of_memory,
    free_memory,
    resolve_device,
)
from anyprec_quant.source.model.lazy import read_tensor
from anyprec_quant.source.model.skeleton import BUILD_LOCK, build_skeleton, require_next_token
from anyprec_quant.source.model.streaming import missing_tensor
from anyprec_quant.source.source import Source

from .generation_options import LoadOptions, Sampling
from .sampler import LogitsProcessor

_SAMPLING = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty")
# For each key, a processor from its value, the prompt's length and the end tokens.
_PROCESSORS: dict[str, Callable[[Any, int, list[int]], LogitsProcessor]] = {
    "sequence_bias": lambda value, *_: generation.SequenceBiasLogitsProcessor(value),
    "no_repeat_ngram_size": lambda value, *_: generation.NoRepeatNGramLogitsProcessor(value),
    "bad_words_ids": lambda value, _, ends: generation.NoBadWordsLogitsProcessor(value, ends),
    "min_length": lambda value, _, ends: generation.MinLengthLogitsProcessor(value, ends),
    "min_new_tokens": lambda value, start, ends: generation.MinNewTokensLengthLogitsProcessor(
        start, value, ends
    ),
    "suppress_tokens": lambda value, *_: generation.SuppressTokensLogitsProcessor(value),
    "begin_suppress_tokens": lambda value, start, _: (
        generation.SuppressTokensAtBeginLogitsProcessor(value, start)
    ),
}
# Unsupported settings that would change the text, each with the value at which it has no effect.
_UNSUPPORTED = {
    "dola_layers": None,
    "encoder_no_repeat_ngram_size": 0,
    "encoder_repetition_penalty": 1,
    "epsilon_cutoff": 0,
    "eta_cutoff": 0,
    "exponential_decay_length_penalty": None,
    "force_words_ids": None,
    "forced_bos_token_id": None,
    "forced_eos_token_id": None,
    "guidance_scale": 1,
    "max_time": None,
    "num_beams": 1,
    "penalty_alpha": 0,
    "token_healing": False,
    "top_h": None,
    "typical_p": 1,
    "watermarking_config": None,
}


def fit_to_memory(
    opened: Runnable, asked: Precision, load_options: LoadOptions, context: int
) -> Precision:
    """Return `asked` or, if it names no size, the most that fits with `context` tokens."""
    if asked != Precision() or not isinstance(opened, Checkpoint) or not _is_on_cpu(load_options):
        return asked
    allocator = opened.allocator
    dtype = _running_dtype(opened, load_options)
    config = opened.config | ({"dtype": dtype} if dtype not in (None, "auto") else {})

    def needs(precision: Precision) -> int:
        return running_bytes(allocator, precision, config, context)

    # The program's own share is partly in memory already.
    free = (free_memory(torch.device("cpu")) or 0) + psutil.Process().memory_info().rss
    whole = needs(asked)
    if whole <= free:
        return asked
    sizes = _smaller_sizes(allocator, allocator.stored_bytes() - (whole - free))
    chosen = next((size for size in sizes if needs(size) <= free), sizes[-1])
    outcome = "the most that fits" if needs(chosen) <= free else "its smallest, which may not fit"
    notify(
        f"The whole checkpoint needs {whole / 1e9:.1f} GB of memory with its context, and "
        f"{free / 1e9:.1f} GB is free. Loading it {allocator.describe(chosen, False)}, {outcome}."
    )
    return chosen


def _is_on_cpu(load_options: LoadOptions) -> bool:
    return load_options.device in (None, "cpu")


def _running_dtype(checkpoint: Checkpoint, load_options: LoadOptions) -> str | None:
    """Return the dtype that was asked for, or else bfloat16 if the fused blocks need that."""
    is_fused = _is_on_cpu(load_options) and has_fused_blocks(checkpoint.config.get("model_type"))
    return load_options.dtype or ("bfloat16" if is_fused else None)


def _smaller_sizes(allocator: BitAllocator, weight_bytes: int) -> list[Precision]:
    """Return the precisions to try, largest first: a mix of `weight_bytes`, or else each width."""
    widths = [Precision(bits) for bits in reversed(allocator.widths)]
    if allocator.can_mix and weight_bytes > allocator.model_bytes(allocator.choose(widths[-1])):
        return [Precision(size=weight_bytes)]
    return widths


def load_model(opened: Runnable, precision: Precision, load_options: LoadOptions) -> Any:
    """Return the transformers model on its device. Refuse one that cannot generate."""
    device = resolve_device(load_options.device or "cpu")
    with explain_out_of_memory():
        if isinstance(opened, Unquantized):
            model = _load_unquantized(opened, load_options)
        else:
            trust = load_options.trust_remote_code
            model = load(
                opened.folder,
                dtype=_running_dtype(opened, load_options),
                **asdict(precision),
                trust_remote_code=trust,
            )
        require_next_token(model, "Generating")
        check_dtype(model.dtype, device)
        return model.to(device)


def _load_unquantized(source: Source, load_options: LoadOptions) -> transformers.PreTrainedModel:
    """Build the model from the checked tensors: given a folder, transformers might unpickle."""
    dtype = str(load_options.dtype or "auto").removeprefix("torch.")
    check_choice("dtype", dtype, ["auto", *WEIGHT_DTYPES])
    skeleton = build_skeleton(source, load_options.trust_remote_code)
    require_next_token(skeleton.model, "Generating")
    if skeleton.missing:  # transformers would fill it with random values.
        raise missing_tensor(skeleton.missing[0])
    config = skeleton.candidate.config
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)  # FP8 is decoded as it is read.
    state = {name: read_tensor(source.tensors[name]).clone() for name in skeleton.used}
    with BUILD_LOCK, without_progress_bar():
        model = type(skeleton.model).from_pretrained(
            None,
            config=config,
            state_dict=state,
            dtype=dtype,
            use_kernels=False,
            **skeleton.candidate.options,
        )
    with suppress(OSError):  # Many models have none.
        model.generation_config = transformers.GenerationConfig.from_pretrained(source.folder)
    return model


class ModelSettings:
    """A model's generation settings. Those that cannot be used are left out, with one warning."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        settings = vars(model.generation_config)
        config = model.config
        files = model.generation_config, config, config.get_text_config(), tokenizer
        self.end_tokens = frozenset(
            token
            for file in files  # Fine-tunes often update only one.
            for token in _listed(getattr(file, "eos_token_id", None))
            if isinstance(token, int) and token >= 0
        )
        self.stops = tuple(
            text for text in _listed(settings.get("stop_strings")) if isinstance(text, str) and text
        )
        given = {key: value for key, value in settings.items() if value is not None}
        unused = [
            key for key, neutral in _UNSUPPORTED.items() if given.get(key, neutral) != neutral
        ]
        self._sampling = {key: given[key] for key in _SAMPLING if key in given}
        self._processors = {key: given[key] for key in _PROCESSORS if given.get(key)}
        unused += self._drop_invalid()
        if unused:
            warnings.warn(
                f"The model's generation_config.json sets {', '.join(unused)}, which anyprec "
                "cannot use. It generates without that.",
                stacklevel=2,
            )

    def with_defaults(self, sampling: Sampling, top_k: int = 0) -> Sampling:
        """Fill the unset fields of `sampling` from the model, or else with defaults and `top_k`."""
        defaults: dict[str, Any] = {"temperature": 1.0, "top_k": top_k} | self._sampling
        unset = {key: value for key, value in defaults.items() if getattr(sampling, key) is None}
        return replace(sampling, **unset)

    def processors(self, prompt_length: int) -> list[LogitsProcessor]:
        return [self._processor(key, prompt_length) for key in self._processors]

    def _processor(self, key: str, prompt_length: int) -> LogitsProcessor:
        return _PROCESSORS[key](self._processors[key], prompt_length, sorted(self.end_tokens))

    def _drop_invalid(self) -> list[str]:
        """Remove the settings whose values are invalid, and return each one's key and problem."""
        problems = []
        for settings in (self._sampling, self._processors):
            for key in list(settings):
                try:
                    if key in _PROCESSORS:
                        self._processor(key, 1)
                    else:
                        replace(Sampling(1, None, 0), **{key: settings[key]})
                except (AnyprecError, ValueError, TypeError, RuntimeError) as error:
                    del settings[key]
                    problems.append(f"{key} ({first_line(error).rstrip('.')})")
        return problems


def _listed(value: object) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]

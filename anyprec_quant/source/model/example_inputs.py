"""Build the inputs that each kind of model takes for one window of token ids.

Every job works on windows of text. A model of two parts has its decoder read the window, so its
logits line up with the tokens as a causal model's do, and its encoder gets something made from it.
"""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoFeatureExtractor

from anyprec_quant.errors import UnknownArchitecture, first_line
from anyprec_quant.source.kinds import Kind

from .pretrained import WITHOUT_MODEL, load_tokenizer
from .voice import speak

# From a window's token ids, [tokens], to the arguments of `forward`, as a batch of one.
MakeInputs = Callable[[torch.Tensor], dict[str, torch.Tensor]]

# Of each run of this many tokens, the encoder does not see the last few. So the decoder must both
# copy from it and write on its own, as in translating or summarizing.
_RUN_TOKENS = 12
_HIDDEN_TOKENS = 4
_MOST_SECONDS = 30
_START_KEYS = ("decoder_start_token_id", "bos_token_id", "pad_token_id")


def has_decoder(model: Any) -> bool:
    """Tell whether the model is an encoder and a decoder, each with inputs of its own."""
    takes_ids = "decoder_input_ids" in inspect.signature(model.forward).parameters
    return takes_ids and model.config.is_encoder_decoder


def input_maker(kind: Kind, model: Any, folder: Path) -> MakeInputs:
    if kind is Kind.SPEECH_TO_TEXT:
        return partial(_speech, model, *_load_processors(folder, model.config))
    if kind is Kind.TEXT_TO_TEXT:
        return partial(_gapped_text, model.config)
    if has_decoder(model):
        return partial(_text_for_both, model.config)
    if type(model).__name__.endswith("ForMultipleChoice"):
        return lambda window: {"input_ids": window[None, None]}
    return lambda window: {"input_ids": window[None]}


def _gapped_text(config: Any, window: torch.Tensor) -> dict[str, torch.Tensor]:
    is_shown = torch.arange(len(window)) % _RUN_TOKENS < _RUN_TOKENS - _HIDDEN_TOKENS
    is_shown[-1] = True  # the end token
    return {"input_ids": window[is_shown][None], "decoder_input_ids": _started(config, window)}


def _text_for_both(config: Any, window: torch.Tensor) -> dict[str, torch.Tensor]:
    """Build inputs as for BART's classifier: the decoder a step behind, and an end token."""
    end = getattr(config, "eos_token_id", None)
    if isinstance(end, int) and end not in window:
        window = torch.cat([window[:-1], window.new_tensor([end])])
    return {"input_ids": window[None], "decoder_input_ids": _started(config, window.roll(1))}


def _speech(
    model: Any, extractor: Any, tokenizer: Any, window: torch.Tensor
) -> dict[str, torch.Tensor]:
    """Build a speech model's inputs by reading the window aloud. Its tokens seed the speaker."""
    text = tokenizer.decode(window, skip_special_tokens=True)
    rate = extractor.sampling_rate
    samples = speak(text, rate, np.random.default_rng(window.tolist()))[: _MOST_SECONDS * rate]
    features = extractor(samples, sampling_rate=rate, return_tensors="pt")
    # No embedding comes before the encoder's blocks, so a backward pass must start from here.
    sound = features[model.main_input_name].float().requires_grad_(torch.is_grad_enabled())
    return {model.main_input_name: sound, "decoder_input_ids": _started(model.config, window)}


def _started(config: Any, window: torch.Tensor) -> torch.Tensor:
    """Return the window as [1, tokens], with the decoder's start token in place of its first."""
    parts = (config, config.get_text_config(decoder=True))
    starts = (getattr(part, key, None) for key in _START_KEYS for part in parts)
    start = next((token for token in starts if isinstance(token, int)), int(window[0]))
    tokens = torch.cat([window.new_tensor([start]), window[1:]])
    # A translator's decoder may have a smaller vocabulary of its own.
    return tokens[None] % parts[1].vocab_size


def _load_processors(folder: Path, config: Any) -> tuple[Any, Any]:
    """Return a speech model's feature extractor and its tokenizer."""
    try:
        extractor = AutoFeatureExtractor.from_pretrained(folder, trust_remote_code=False)
        return extractor, load_tokenizer(folder, config)
    except Exception as error:  # a feature extractor's class can raise anything
        raise UnknownArchitecture(
            f"Cannot load a feature extractor and a tokenizer from {folder} "
            f"({first_line(error.__cause__ or error)}).",
            "Copy the model's preprocessor_config.json and tokenizer files there",
            WITHOUT_MODEL,
        ) from error

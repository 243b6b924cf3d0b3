"""Load a checkpoint as a transformers model, and change its width."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import transformers
from transformers import PreTrainedModel

from anyprec_quant.checkpoints.format import Checkpoint, open_checkpoint
from anyprec_quant.checkpoints.source import Source
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, check_choice, first_line
from anyprec_quant.model.runtime.placement import source_tensors
from anyprec_quant.model.runtime.quantizer import AnyprecQuantizer
from anyprec_quant.model.skeleton import AUTO_CLASSES, BUILD_LOCK, build_skeleton, load_config

_DTYPES = ("auto", "bfloat16", "float16", "float32", "float64")


def load(
    path: str | os.PathLike[str],
    bits: int | None = None,
    dtype: torch.dtype | str | None = None,
    *,
    revision: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> PreTrainedModel:
    """Load a checkpoint as an ordinary transformers model, whose linear layers stay packed.

    Args:
        path: A folder or a Hub id that `quantize` wrote.
        bits: The width to run at, by default the widest. Wider planes and codebooks are not read;
            the narrower ones are, for `set_precision`.
        dtype: The dtype of the activations and of the other weights, by default the source's.
        revision: A branch, tag or commit, for a Hub id.
        trust_remote_code: Whether to run model code that comes with the checkpoint.
        **options: Passed on to `from_pretrained`: `device_map`, `attn_implementation` and so on.
    """
    checkpoint = open_checkpoint(path, revision)
    bits = checkpoint.check_bits(bits)
    dtype = check_choice("dtype", str(dtype or "auto").removeprefix("torch."), _DTYPES)
    try:
        config = load_config(checkpoint.folder, trust_remote_code)
        auto_class = _choose_auto_class(checkpoint, config, trust_remote_code)
    except UnknownArchitecture as error:
        raise _cannot_build(checkpoint, trust_remote_code, error.__cause__) from error
    config.quantization_config = {**checkpoint.config["quantization_config"], "bits": bits}
    with BUILD_LOCK, _without_bar():
        return auto_class.from_pretrained(
            checkpoint.folder,
            config=config,
            dtype=dtype,
            use_safetensors=True,
            trust_remote_code=trust_remote_code,
            **options,
        )


def set_precision(model: torch.nn.Module, bits: int) -> None:
    """Run `model` at another of the widths that were loaded.

    Packed layers switch at once, with nothing read or copied. Tensors that had to be dequantized
    on loading, such as fused experts, are rewritten in place.
    """
    # The model may be inside a wrapper, such as PEFT's or torch.compile's.
    for module in model.modules() if isinstance(model, torch.nn.Module) else ():
        if isinstance(quantizer := vars(module).get("hf_quantizer"), AnyprecQuantizer):
            quantizer.placement.set_bits(module, bits)
            return
    raise AnyprecError("This is not an anyprec model. Give one that anyprec_quant.load returned.")


@contextmanager
def _without_bar() -> Iterator[None]:
    """transformers' bar would count only the tensors that are not quantized."""
    hook = transformers.utils.logging.set_tqdm_hook(
        lambda make, args, options: make(*args, **(options | {"disable": True}))
    )
    try:
        yield
    finally:
        transformers.utils.logging.set_tqdm_hook(hook)


def _choose_auto_class(checkpoint: Checkpoint, config: Any, trust_remote_code: bool) -> Any:
    """`AutoModelForCausalLM`, unless only a multimodal class fits the checkpoint."""
    own = getattr(config, "auto_map", None) or {}
    choices: dict[object, Any] = {}
    for name in AUTO_CLASSES:
        auto_class = getattr(transformers, name)
        if trust_remote_code and name in own:
            return auto_class
        if type(config) in auto_class._model_mapping:
            choices.setdefault(auto_class._model_mapping[type(config)], auto_class)
    if not choices:
        raise UnknownArchitecture
    if len(choices) == 1:
        return choices.popitem()[1]
    source = Source(checkpoint.folder, checkpoint.config, source_tensors(checkpoint))
    return choices[type(build_skeleton(source, trust_remote_code).model)]


def _cannot_build(
    checkpoint: Checkpoint, trust_remote_code: bool, cause: BaseException | None
) -> UnknownArchitecture:
    if checkpoint.config.get("auto_map") and not trust_remote_code:
        return UnknownArchitecture(
            "This model needs its own code to run. Read that code, then pass --trust-remote-code "
            "(in Python, trust_remote_code=True)."
        )
    reason = f" ({first_line(cause)})" if cause else ""
    return UnknownArchitecture(
        f"transformers {transformers.__version__} cannot build a causal language model of type "
        f"{checkpoint.config.get('model_type')!r}{reason}. Check config.json, or upgrade "
        "transformers."
    )

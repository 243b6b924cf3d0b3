"""Load a checkpoint, or a model that was never quantized, for writing text."""

from dataclasses import asdict
from typing import Any

import transformers

from anyprec_quant.checkpoints.formats import Precision
from anyprec_quant.checkpoints.runnable import Runnable, Unquantized
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.checkpoints.tensorfile import WEIGHT_DTYPES
from anyprec_quant.errors import AnyprecError, check_choice
from anyprec_quant.model.classes import require_next_token
from anyprec_quant.model.devices import check_dtype, explain_out_of_memory, resolve_device
from anyprec_quant.model.runtime.loading import load, without_bar
from anyprec_quant.model.skeleton import BUILD_LOCK, build_skeleton
from anyprec_quant.model.streaming import missing_tensor

from .settings import Loading


def load_model(opened: Runnable, precision: Precision, how: Loading) -> Any:
    device = resolve_device(how.device or "cpu")
    with explain_out_of_memory():
        if isinstance(opened, Unquantized):
            model = _load_unquantized(opened, how)
        else:
            trust = how.trust_remote_code
            model = load(
                opened.folder, dtype=how.dtype, **asdict(precision), trust_remote_code=trust
            )
        require_next_token(model, "Generating")
        check_dtype(model.dtype, device)
        return model.to(device)


def _load_unquantized(source: Source, how: Loading) -> transformers.PreTrainedModel:
    dtype = str(how.dtype or "auto").removeprefix("torch.")
    check_choice("dtype", dtype, ["auto", *WEIGHT_DTYPES])
    # transformers would apply it unasked, even from a pickle.
    if (source.folder / "adapter_config.json").exists():
        raise AnyprecError(
            f"{source.folder} has a LoRA adapter beside its weights. Merge it with peft's "
            "merge_and_unload, or move adapter_config.json out."
        )
    skeleton = build_skeleton(source, how.trust_remote_code)
    require_next_token(skeleton.model, "Generating")
    if skeleton.missing:  # transformers would fill it with random values.
        raise missing_tensor(skeleton.missing[0])
    chosen = skeleton.candidate
    with BUILD_LOCK, without_bar():
        return chosen.maker.from_pretrained(
            source.folder,
            config=chosen.config,
            dtype=dtype,
            use_safetensors=True,
            trust_remote_code=how.trust_remote_code,
            **chosen.options,
        )

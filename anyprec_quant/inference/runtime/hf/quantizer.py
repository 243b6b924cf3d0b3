"""The transformers plug-in, through which `from_pretrained` and `save_pretrained` work.

Importing this module registers the quantizer, and wraps `save_pretrained`.
"""

import functools
import inspect
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.core_model_loading import WeightRenaming, WeightTransform
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.checksums import checksums_in_memory
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.files.tensorfile import DTYPES
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.formats.opening import (
    QUANT_METHOD,
    WEIGHTS_KEY,
    checksum_settings,
    finishing,
    open_checkpoint,
    quantization_config,
    read_records,
)
from anyprec_quant.precision import Precision
from anyprec_quant.source.config import validate, versioned_file

from .edits import GuardedPlacement
from .fused_forward import fuse_blocks
from .placement import mismatch_error
from .stacks import asks_for_dense_experts

_SKIPPED = "anyprec.skipped"
_PRECISION_KEYS = ("bits", "bpw", "size")


def validate_configs() -> None:
    """Wrap transformers' reader of config files. Other models' configs pass through unchanged.

    `from_pretrained` then validates our config as `load` does. A quantizer's hooks come too late
    for that: by then, a setting in the file cannot be told from the caller's.
    """
    read = PreTrainedConfig._get_config_dict.__func__
    if getattr(read, "validates_anyprec", False):
        return

    @functools.wraps(read)
    def read_validated(cls: type, path: Any, **options: Any) -> tuple[Any, dict[str, Any]]:
        config, unused = read(cls, path, **options)
        ours = config.get("quantization_config") if isinstance(config, dict) else None
        if not isinstance(ours, dict) or ours.get("quant_method") != QUANT_METHOD:
            return config, unused
        where = f"{path}/{CONFIG}"
        if (name := versioned_file(config, where)) is not None:
            config, unused = read(cls, path, **(options | {"_configuration_file": name}))
            config = (config or {}) | {"quantization_config": ours}
            where = f"{path}/{name}"
        return validate(config, where), unused

    vars(read_validated)["validates_anyprec"] = True
    PreTrainedConfig._get_config_dict = classmethod(read_validated)


@register_quantization_config(QUANT_METHOD)
class AnyprecConfig(QuantizationConfigMixin):
    """The `quantization_config` of config.json. `load` adds how much of it to read."""

    def __init__(self, /, **settings: Any) -> None:
        for key in ("quant_method", "format_version", "recipe", "tensors"):
            setattr(self, key, settings.get(key))
        for key in _PRECISION_KEYS:
            if settings.get(key) is not None:
                setattr(self, key, settings[key])
        read_records(vars(self), "This model")

    def __repr__(self) -> str:
        return f"AnyprecConfig({len(vars(self)['tensors'])} tensors)"


class _SkipTensors(WeightRenaming):
    """A renaming of the given tensors to a name that no model has, so that they are never read."""

    def __init__(self, names: set[str]) -> None:
        super().__init__(_SKIPPED, _SKIPPED)
        self.names = names

    def rename_source_key(self, source_key: str) -> tuple[str, None]:
        return _SKIPPED if source_key in self.names else source_key, None


@register_quantizer(QUANT_METHOD)
class AnyprecQuantizer(HfQuantizer):
    """The quantizer that reads the quantized tensors itself, and leaves the rest to transformers.

    transformers would read every plane and every codebook, and could not fuse packed experts.
    """

    requires_calibration = True  # It loads checkpoints; it does not make them.
    is_trainable = True  # through adapters: Trainer refuses a quantized model that has none
    placement: GuardedPlacement
    quantization_config: AnyprecConfig
    _checkpoint: Checkpoint | None = None
    _device: Any = "cpu"
    _checked = False
    _dense_experts = False

    def validate_environment(self, *args: Any, device_map: Any = None, **kwargs: Any) -> None:
        # A name such as "auto" comes here again, once it has been worked out.
        if isinstance(device_map, dict):
            self._device, *others = set(device_map.values())
            if others or self._device == "disk":
                raise AnyprecError(
                    "An anyprec model runs on one device, without offloading. Give one device as "
                    "device_map, or load the model that `anyprec export --format dense` writes."
                )

    def update_attn_implementation(self, config: PreTrainedConfig) -> PreTrainedConfig:
        vars(config).pop(WEIGHTS_KEY, None)  # It is there to stop stock transformers.
        self._dense_experts = asks_for_dense_experts(config)  # The model will fill in a default.
        # The only hook before the dtype is guessed from the first tensor, maybe a codebook.
        if config.dtype is None:
            records = read_records(vars(self.quantization_config), "This model")
            [(dtype, _)] = Counter(record.dtype for record in records.values()).most_common(1)
            config.dtype = getattr(torch, DTYPES[dtype].name)
        return config

    def _process_model_before_weight_loading(
        self, model: PreTrainedModel, checkpoint_files: list[str] | None = None, **kwargs: Any
    ) -> None:
        parents = Path(checkpoint_files[0]).absolute().parents if checkpoint_files else ()
        folder = next((parent for parent in parents if (parent / CONFIG).exists()), None)
        if not checkpoint_files or folder is None:
            raise AnyprecError(f"An anyprec model loads from a folder with a {CONFIG}. Give one.")
        self._checkpoint = open_checkpoint(folder)
        # transformers prefers a stray model.safetensors to the index. Read what was checked.
        shards = {tensor.path for tensor in self._checkpoint.tensors.values()}
        if not {path.name for path in shards} <= {Path(file).name for file in checkpoint_files}:
            checkpoint_files[:] = sorted(map(str, shards))

    def update_weight_conversions(
        self, weight_conversions: list[WeightTransform], model: PreTrainedModel
    ) -> list[WeightTransform]:
        """Load the quantized tensors, and have transformers skip them.

        This is the last hook before loading, and the first in which new tensors have storage.
        """
        checkpoint = self._checkpoint
        self._checkpoint = None
        if checkpoint is None:  # Asked again later, to load an adapter.
            return weight_conversions
        precision = Precision.of(*map(vars(self.quantization_config).get, _PRECISION_KEYS))
        self.placement = GuardedPlacement(model, checkpoint, precision, self._dense_experts)
        self.quantization_config = AnyprecConfig(
            **quantization_config(checkpoint.recipe, self.placement.records)
        )
        self._hook_loader(model, checkpoint)
        ours = checkpoint.tensors.keys() - checkpoint.copied.keys()
        return [_SkipTensors(ours.union(self.placement.unquantized_parts)), *weight_conversions]

    def _hook_loader(self, model: PreTrainedModel, checkpoint: Checkpoint) -> None:
        """Hide the filled tensors from the loader, and refuse gaps and damage in the others."""

        def hide(module: object, state: dict[str, Any], prefix: str, metadata: object) -> None:
            for key in self.placement.filled:
                state.pop(prefix + key, None)

        hiding = model.register_state_dict_post_hook(hide)

        def check(report: Any) -> None:
            hiding.remove()
            del model._adjust_missing_and_unexpected_keys
            model._adjust_missing_and_unexpected_keys(report)
            report.unexpected_keys = {key for key in report.unexpected_keys if _SKIPPED not in key}
            _refuse_missing_keys(model, report)
            checkpoint.verify_read(dict.fromkeys(checkpoint.copied))
            self._checked = True

        # A quantizer is never shown the loader's report, but this method of the model is.
        model._adjust_missing_and_unexpected_keys = check

    def _process_model_after_weight_loading(self, model: PreTrainedModel, **kwargs: Any) -> None:
        if not self._checked:
            raise AnyprecError(
                "This way of loading skips the check for missing tensors. Use anyprec_quant.load, "
                "and upgrade anyprec-quant if transformers is newer than it."
            )
        model.to(self._device)
        self.placement.copy_mapped(model)
        fuse_blocks(model)
        selector = self.placement.weights.selector
        model.register_forward_pre_hook(selector.begin_pass)
        model.register_forward_hook(selector.end_pass, always_call=True)
        self._conversions = model._weight_conversions

    def is_serializable(self) -> bool:
        return True

    def get_state_dict_and_metadata(
        self, model: PreTrainedModel
    ) -> tuple[dict[str, torch.Tensor], dict[str, str]]:
        if model._hf_peft_config_loaded:  # transformers then saves the adapter alone.
            return model.state_dict(), {}
        model._weight_conversions = self._conversions
        tensors = self.placement.file_tensors(model)
        model._weight_conversions = []  # The names are final: save_pretrained must not undo more.
        # config.json is written after this.
        checksums = checksums_in_memory({name: _as_bytes(value) for name, value in tensors.items()})
        settings = checksum_settings(checksums, self.placement.records)
        vars(model.config.quantization_config).update(settings)
        return tensors, {}


def _wrap_save_pretrained() -> None:
    """Wrap `save_pretrained`, which calls no hook once it has written. Other models pass through.

    A wrapper on the model itself would be a cycle, and only the garbage collector could free it.
    """
    save = PreTrainedModel.save_pretrained

    @functools.wraps(save)
    def save_pretrained(
        self: PreTrainedModel, save_directory: str | os.PathLike[str], *args: Any, **options: Any
    ) -> Any:
        if not isinstance(getattr(self, "hf_quantizer", None), AnyprecQuantizer):
            return save(self, save_directory, *args, **options)
        given = inspect.signature(save).bind(self, save_directory, *args, **options).arguments
        _refuse_other_values(self, given.get("state_dict") or {})
        with finishing(Path(save_directory)):
            return save(self, save_directory, *args, **options)

    PreTrainedModel.save_pretrained = save_pretrained


_wrap_save_pretrained()


def _refuse_other_values(model: PreTrainedModel, state: dict[str, torch.Tensor]) -> None:
    """Refuse a caller's `state_dict` that differs from the model's: transformers would drop it."""
    own = model.state_dict() if state else {}
    for key, value in state.items():
        if key not in own or not torch.equal(value.to(own[key]), own[key]):
            raise AnyprecError(
                f"An anyprec model saves its own tensors, and {key} in state_dict is not one. "
                "Put the values in the model with load_state_dict, and then save it."
            )


def _as_bytes(tensor: torch.Tensor) -> np.ndarray:
    """Return a tensor's stored bytes. Planes, which are bytes already, keep their shape."""
    return torch.atleast_1d(tensor.detach().cpu().contiguous()).view(torch.uint8).numpy()


def _refuse_missing_keys(model: PreTrainedModel, report: Any) -> None:
    def is_new_head(key: str) -> bool:
        """Tell whether a key is of a new head, such as a classifier, which may start random."""
        wraps_base = model.base_model is not model and not model.can_generate()
        if key.startswith("pooler."):  # Embedding models are often saved without BERT's.
            return True
        return wraps_base and not key.startswith(f"{model.base_model_prefix}.")

    if missing := sorted(key for key in report.missing_keys if not is_new_head(key)):
        others = f", with {len(missing) - 1} more" if missing[1:] else ""
        raise mismatch_error(f"{missing[0]} is missing{others}")

"""A PEFT adapter's files and settings: whether it is a LoRA that can be merged, and into what.

`lora/` does the merging.
"""

import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json, stays_inside, user_path
from anyprec_quant.files.folder import CONFIG

from .origin import Origin, is_hub_id, list_snapshot

ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_WEIGHTS = "adapter_model.safetensors"
_PICKLED_WEIGHTS = "adapter_model.bin"
_MODEL_WEIGHTS = re.compile(r"model(-.*)?\.safetensors.*|pytorch_model(-.*)?\.bin.*")
# These may have any value. Any other option must be switched off, since it may change the result.
_FREE_OPTIONS = (
    "alpha_pattern auto_mapping base_model_name_or_path bias corda_config ensure_weight_tying "
    "eva_config exclude_modules fan_in_fan_out inference_mode layers_pattern layers_to_transform "
    "loftq_config lora_alpha lora_dropout megatron_core modules_to_save peft_version "
    "qalora_group_size r rank_pattern revision target_modules target_parameters task_type "
    "trainable_token_indices use_dora use_rslora"
)
# Other ways to start an adapter, such as PiSSA, change the base weights again on loading.
_KNOWN_VALUES = {
    "peft_type": ("LORA",),
    "init_lora_weights": (True, "gaussian", "eva", "orthogonal"),
}
_DEFAULT_ALPHA = 8
_BITSANDBYTES_ENDING = re.compile(r"(-unsloth)?-bnb-[48]bit$")


class Base(NamedTuple):
    """The model that an adapter names: a folder, or else a Hub id at a revision."""

    place: Path | str
    revision: str | None = None


@dataclass(frozen=True)
class Adapter:
    """A LoRA adapter whose settings have been checked. Its weights need not be downloaded."""

    name: str
    """What the user called it."""
    folder: Path
    options: dict[str, Any]

    def find_base(self) -> Base:
        """Return the model that `base_model_name_or_path` names.

        An adapter from the Hub is a stranger's, so it never leads to a folder of this machine.
        """
        named = self.options.get("base_model_name_or_path")
        revision = self.options.get("revision") or None
        if not isinstance(named, str) or not named or not named.isprintable():
            raise self.needs_base(f"The adapter {self.name} does not name its base model.")
        if revision is not None and not (isinstance(revision, str) and stays_inside(revision)):
            raise self.needs_base(f"The adapter {self.name} names a bad revision of its base.")
        is_local = Origin.of_snapshot(self.folder) is None
        if is_local and not (revision and is_hub_id(named)):
            # A relative path starts where the trainer ran, which is usually above the adapter.
            for start in (Path.cwd(), self.folder, *self.folder.parents):
                if _holds_model(folder := start / user_path(named)):
                    return Base(folder.resolve())
        if origin := Origin.of_snapshot(Path(named)):  # A path into the trainer's Hub cache.
            return Base(*origin)
        if is_hub_id(named):
            return Base(named, revision)
        raise self.needs_base(
            f"The adapter {self.name} was trained on {named[:200]}, a folder of its trainer's."
        )

    def needs_base(self, problem: str) -> AnyprecError:
        """Return an error that says how to give another base than the one that is named."""
        named = str(self.options.get("base_model_name_or_path"))
        if is_hub_id(named) and _BITSANDBYTES_ENDING.search(named):
            example = f"{_BITSANDBYTES_ENDING.sub('', named)}+{self.name}"
        else:
            example = f"BASE+{self.name}"
        return AnyprecError(
            f"{problem} Put the base's folder or Hub id before the adapter, as in {example}."
        )

    def cannot_merge(self, problem: str) -> AnyprecError:
        return AnyprecError(
            f"The adapter {self.name} {problem}.",
            "Merge it with PEFT's merge_and_unload, and save that to a new folder",
        )

    def scale(self, target: str, rank: int) -> float:
        """Return the factor on ``B @ A`` for a module, or for one of `target_parameters`."""
        try:
            patterns = (self.options.get("alpha_pattern") or {}).items()
            own = (alpha for key, alpha in patterns if re.fullmatch(rf"(.*\.)?({key})", target))
            alpha = float(next(own, self.options.get("lora_alpha", _DEFAULT_ALPHA)))
        except (AttributeError, TypeError, ValueError, re.error):
            raise AnyprecError(
                f"The {ADAPTER_CONFIG} of {self.name} has a bad lora_alpha or alpha_pattern. "
                "Correct it."
            ) from None
        return alpha / (math.sqrt(rank) if self.options.get("use_rslora") else rank)

    def lists(self, option: str, name: str) -> bool:
        """Tell whether an option such as `modules_to_save` holds an ending of this name."""
        endings = self.options.get(option)
        return isinstance(endings, list) and any(name.endswith(str(end)) for end in endings)


def read_adapter(name: str, folder: Path) -> Adapter:
    """Read an adapter's settings, and refuse it if it is anything but a LoRA in safetensors."""
    if not (folder / ADAPTER_CONFIG).exists():
        raise AnyprecError(f"{name} has no {ADAPTER_CONFIG}. Only an adapter can follow a +.")
    adapter = Adapter(name, folder, read_json(folder / ADAPTER_CONFIG))
    files = _list_files(folder)
    if ADAPTER_WEIGHTS not in files:
        if _PICKLED_WEIGHTS in files:
            raise AnyprecError(
                f"The adapter {name} has pickled weights, which are never opened. If you trust "
                "them, load it in PEFT and save it again with save_pretrained."
            )
        raise AnyprecError(
            f"{name} has {ADAPTER_CONFIG} but no {ADAPTER_WEIGHTS}. Put that back, or remove "
            f"{ADAPTER_CONFIG} to go without the adapter."
        )
    for key, value in adapter.options.items():
        if value and key not in _FREE_OPTIONS.split() and value not in _KNOWN_VALUES.get(key, ()):
            raise adapter.cannot_merge(f"is no plain LoRA, as its {key!a} is {value!a:.100}")
    return adapter


def split_base(model: str | os.PathLike[str]) -> tuple[str | None, str | os.PathLike[str]]:
    """Split "BASE+ADAPTER" in two. Any other model, and any path that exists, has no base."""
    if not isinstance(model, str) or os.path.lexists(user_path(model)):
        return None, model
    splits = [(model[: plus.start()], model[plus.end() :]) for plus in re.finditer(r"\+", model)]
    splits = [(base, adapter) for base, adapter in splits if base and adapter]
    # A folder's own name may hold a plus, and a Hub id cannot.
    at_folders = (split for split in splits if _holds_model(user_path(split[1])))
    return next(at_folders, splits[-1] if splits else (None, model))


def is_adapter(folder: Path) -> bool:
    """Tell whether a folder, or the Hub repository of a snapshot, has an adapter and no model."""
    files = _list_files(folder)
    return ADAPTER_CONFIG in files and not any(map(_MODEL_WEIGHTS.fullmatch, files))


def adapter_files(names: Collection[str]) -> set[str]:
    """Return the adapter's files among these names, if both its config and weights are there."""
    weights = {name for name in (ADAPTER_WEIGHTS, _PICKLED_WEIGHTS) if name in names}
    return {ADAPTER_CONFIG, *weights} if weights and ADAPTER_CONFIG in names else set()


def _list_files(folder: Path) -> set[str]:
    return {*(list_snapshot(folder) or ()), *(path.name for path in folder.glob("*"))}


def _holds_model(folder: Path) -> bool:
    # Unlike Path.is_file, this takes a forbidden folder or an overlong name for a missing one.
    return any(os.path.isfile(folder / name) for name in (CONFIG, ADAPTER_CONFIG))  # noqa: PTH113

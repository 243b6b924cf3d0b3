"""Build a checkpoint's model without its weights, on the meta device."""

import copy
import threading
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import transformers
from torch.overrides import TorchFunctionMode
from transformers import initialization

from anyprec_quant.checkpoints.documents import write_json
from anyprec_quant.checkpoints.folder import CONFIG
from anyprec_quant.checkpoints.source import Source, read_config
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, first_line

from .conversions import Conversion, plan_conversions

AUTO_CLASSES = ("AutoModelForCausalLM", "AutoModelForImageTextToText", "AutoModelForMultimodalLM")
WITHOUT_MODEL = "quantize with --calibration none"
# While it builds or loads a model, transformers changes the default dtype and torch.nn.init for
# the whole process. Two threads doing so at once would leave them changed.
BUILD_LOCK = threading.RLock()


@dataclass(frozen=True)
class Skeleton:
    """A float32 model with no weights, and where in the files each of them is."""

    model: Any
    conversions: dict[str, Conversion]


def load_config(folder: Path, trust_remote_code: bool = False) -> Any:
    """The folder's transformers config. Its own code runs only with `trust_remote_code`."""
    settings = read_config(folder)
    model_type = settings.get("model_type")
    own_code = "AutoConfig" in (settings.get("auto_map") or {})
    known = isinstance(model_type, str) and model_type in transformers.CONFIG_MAPPING
    if own_code and not known and not trust_remote_code:
        raise _needs_own_code()
    if not own_code and not known:
        raise UnknownArchitecture(
            f"transformers {transformers.__version__} does not know the model type "
            f"{model_type!r}. Upgrade transformers, or {WITHOUT_MODEL}."
        )
    trust = own_code and trust_remote_code
    try:
        if trust or (folder / CONFIG).read_bytes().lstrip().startswith(b"{"):
            return transformers.AutoConfig.from_pretrained(folder, trust_remote_code=trust)
        with TemporaryDirectory() as clean:  # transformers' reader stops at a byte-order mark.
            write_json(Path(clean, CONFIG), settings)
            config = transformers.AutoConfig.from_pretrained(clean, trust_remote_code=False)
        config.name_or_path = str(folder)
        return config
    except Exception as error:  # a config class can raise anything
        raise UnknownArchitecture(
            f"transformers cannot read config.json ({first_line(error)}). "
            f"Correct it, or {WITHOUT_MODEL}."
        ) from error


def _needs_own_code() -> UnknownArchitecture:
    return UnknownArchitecture(
        "This model needs its own code to run. Read that code and pass --trust-remote-code, "
        f"or {WITHOUT_MODEL}."
    )


def build_skeleton(source: Source, trust_remote_code: bool = False) -> Skeleton:
    """Build the language model that the checkpoint's tensors fit best."""
    config = load_config(source.folder, trust_remote_code)
    if config.is_encoder_decoder:
        raise UnknownArchitecture(
            f"{config.model_type} is an encoder-decoder model, and only causal language models "
            f"can be calibrated. Use --calibration none."
        )
    own_classes = getattr(config, "auto_map", None) or {}
    skeletons, errors = [], []
    for name in AUTO_CLASSES:
        auto_class = getattr(transformers, name)
        own_code = trust_remote_code and name in own_classes
        if own_code or type(config) in auto_class._model_mapping:
            try:
                model = _build(auto_class, config, own_code)
                skeleton = Skeleton(model, plan_conversions(model, source.tensors))
            except AnyprecError as error:
                errors.append(error)
                continue
            if _share_found(skeleton) == 1:
                return skeleton
            skeletons.append(skeleton)
    if skeletons:
        return max(skeletons, key=_share_found)
    if errors:
        raise errors[0]
    if own_classes and not trust_remote_code:
        raise _needs_own_code()
    raise UnknownArchitecture(
        f"transformers has no causal language model of type {config.model_type!r}. "
        "Use --calibration none."
    )


class _EmptyOnMeta(TorchFunctionMode):
    """Keeps weights, which start out empty, on the meta device, and lets the rest be computed."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        device = {"device": "meta"} if func is torch.empty else {}
        return func(*args, **((kwargs or {}) | device))


def _build(auto_class: Any, config: Any, own_code: bool) -> Any:
    # transformers' own models can compute their buffers later; a checkpoint's code often cannot.
    weightless = _EmptyOnMeta() if own_code else torch.device("meta")
    try:
        with BUILD_LOCK, weightless, initialization.meta_device_safe_creation_ops():
            model = auto_class.from_config(
                copy.deepcopy(config),
                dtype=torch.float32,
                trust_remote_code=own_code,
                # One plain product per expert, so that each expert's inputs can be watched.
                experts_implementation="eager",
            )
    except Exception as error:  # a model class can raise anything
        raise UnknownArchitecture(
            f"transformers cannot build this {config.model_type} model ({first_line(error)}). "
            f"Correct config.json, or {WITHOUT_MODEL}."
        ) from error
    return model.eval()


def _share_found(skeleton: Skeleton) -> float:
    """The share of distinct parameters that the files hold, under any of their tied names."""
    named = dict(skeleton.model.named_parameters(remove_duplicate=False))
    found = {id(value) for name, value in named.items() if name in skeleton.conversions}
    return len(found) / max(1, len({id(value) for value in named.values()}))

"""Read and validate a model's config.json, giving the settings that transformers would use."""

import re
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.files.folder import CONFIG, INDEX, SINGLE_SHARD

from .origin import without_private

# transformers builds one module for each, so an absurd count would hang it.
MAX_LAYERS_OR_EXPERTS = 10_000
MAX_LABELS = 2_000_000  # transformers makes up a name for each.
_COUNT_KEY = re.compile(r"(.*_)?(n|num|decoder|encoder)_(.*_)?(layers?|blocks|experts)|num_labels")
# These name code to run, which may need a GPU or come from the Hub.
_CALLERS_KEY = re.compile(r"_?(attn|experts)_implementation(_internal)?")
_VERSIONED = re.compile(r"config\.v?(\d{1,9}(?:\.\d{1,9})*)[\w.+-]{0,40}\.json")
_NUMBER = re.compile(r"\s*([-+]?(\d[\d_,]*\.?\d*|\.\d+)(e[-+]?\d+)?|true|false|null)\s*", re.I)
# These keys are meant to hold text, even if it looks like a number.
_TEXT_KEY = re.compile(
    r"architectures|auto_map|id2label|label2id|quantization_config|(torch_)?dtype|type"
    r"|.*(_version|_types?|name|_path|_class|_act|_activation|_implementation)"
)


def read_config(folder: Path) -> dict[str, Any]:
    """Return the settings in a folder's config.json, or in the file that it points to.

    They point nowhere further, choose no attention or experts implementation, and hold no
    credential.
    """
    path = folder / CONFIG
    config = read_json(path)
    if (name := versioned_file(config, path)) is not None:
        ours = {key: config[key] for key in config.keys() & {"quantization_config"}}
        path = folder / name
        config = read_json(path) | ours
    try:
        return validate(config, path)
    except RecursionError:
        raise AnyprecError(f"{path} is nested past the limit of Python. Flatten it.") from None


def versioned_file(config: dict[str, Any], where: object) -> str | None:
    """Return the entry of `configuration_files` that the installed transformers reads, if any."""
    names = config.get("configuration_files") or []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise AnyprecError(f"configuration_files in {where} is not a list of names. Remove it.")
    if not names:
        return None
    installed = _release(version("transformers"))
    chosen = None
    # As transformers does: by the versions' spelling, up to the first that is too new.
    for name in sorted(names, key=lambda name: name.removesuffix(".json")):
        if name != CONFIG and name.startswith("config.") and name.endswith(".json"):
            if not (match := _VERSIONED.fullmatch(name)):
                raise AnyprecError(
                    f"configuration_files in {where} lists {name[:100]!r}, which is not of the "
                    "form config.VERSION.json. Remove it."
                )
            if _release(match[1]) > installed:
                break
            chosen = name
    return chosen


def _release(text: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", text)), 0, 0][:3]


def validate(config: dict[str, Any], where: object) -> dict[str, Any]:
    """Check a config's limits, and return it without the keys that a model file may not set."""
    for key, value in settings(config):
        limit = MAX_LABELS if key == "num_labels" else MAX_LAYERS_OR_EXPERTS
        if isinstance(value, int) and value > limit and _COUNT_KEY.fullmatch(key):
            raise AnyprecError(f"{key} in {where} is past the limit of {limit:,}.")
        # transformers itself ignores the spellings with an underscore.
        if value and _CALLERS_KEY.fullmatch(key) and not key.startswith("_"):
            warnings.warn(
                f"{key} in {where} is ignored. To choose one, pass {key}= when you load the model.",
                stacklevel=1,  # The config is read many times; from one place, this is said once.
            )
    valid = _without_choices(without_private(config))
    valid.pop("configuration_files", None)
    weights = valid.pop("transformers_weights", None)
    scheme = config.get("quantization_config")
    is_ours = isinstance(scheme, dict) and scheme.get("quant_method") == "anyprec"
    if weights not in (None, SINGLE_SHARD, INDEX) and not is_ours:
        raise AnyprecError(
            f"transformers_weights in {where} names {str(weights)[:100]!r}, and only "
            f"{SINGLE_SHARD} or {INDEX} is read. Rename that file, and remove the key."
        )
    return valid


def _without_choices(value: Any) -> Any:
    if isinstance(value, dict):
        return {k: _without_choices(v) for k, v in value.items() if not _CALLERS_KEY.fullmatch(k)}
    return list(map(_without_choices, value)) if isinstance(value, list) else value


def settings(config: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield every key and value, with those of nested configs such as a multimodal model's."""
    for key, value in config.items():
        yield key[:100], value
        if isinstance(value, dict):
            yield from settings(value)


def stray_texts(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield each string in a config with its path of keys, unless its key is meant for text."""
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, list):
        for item in value:
            yield from stray_texts(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            if not _TEXT_KEY.fullmatch(key[-100:]):
                yield from stray_texts(item, f"{path}.{key[:100]}".lstrip("."))


def _is_about_text(error: Exception) -> bool:
    return isinstance(error, TypeError) or re.search(r"\bstr\b", str(error)) is not None


def blame_text(config: dict[str, Any], folder: Path, error: Exception) -> None:
    """Raise a clearer error if a quoted number in the config may have caused `error`."""
    numbers = [(k, t) for k, t in stray_texts(config) if len(t) < 40 and _NUMBER.fullmatch(t)]
    named = [(key, text) for key, text in numbers if key.rpartition(".")[2] in str(error)]
    if suspects := named or (numbers if _is_about_text(error) else []):
        key, text = suspects[0]
        raise AnyprecError(
            f"{key} in {folder / CONFIG} is the text {text!r}, where transformers expects a "
            "number or a truth value. Write it without the quotes."
        ) from error

"""Describe a source model in GGUF's terms, or refuse it, from its config and its headers.

Its family gives the architecture's metadata and the tensors. This adds what all families share:
the size, the origin, the licence, and the sampling settings in generation_config.json.
"""

import math
from pathlib import Path
from typing import Any

from gguf import GGUFValue, GGUFValueType, Keys, size_label

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.formats.card import PUBLIC_LINK
from anyprec_quant.formats.gguf.contents import (
    Contents,
    Metadata,
    float32,
    int32s,
    string,
    uint32,
)
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.readme import read_card
from anyprec_quant.source.selection import REBUILT_BUFFER
from anyprec_quant.source.source import Source

from .config_values import Settings, is_positive
from .families import MULTIMODAL, require_family
from .mapping import Shape, TensorMapping
from .purpose import Pooling, check_task, describe_embedder, describe_reranker, read_task

_LICENCE = {
    "license": Keys.General.LICENSE,
    "license_name": Keys.General.LICENSE_NAME,
    "license_link": Keys.General.LICENSE_LINK,
}
_SUPPRESSED = "tokenizer.ggml.suppress_tokens"
# Some of these names are llama.cpp's own, which a generation_config.json may also use.
_REALS = {
    "temperature": Keys.General.SAMPLING_TEMP,
    "top_p": Keys.General.SAMPLING_TOP_P,
    "min_p": Keys.General.SAMPLING_MIN_P,
    "repetition_penalty": Keys.General.SAMPLING_PENALTY_REPEAT,
    "penalty_repeat": Keys.General.SAMPLING_PENALTY_REPEAT,
    "xtc_probability": Keys.General.SAMPLING_XTC_PROBABILITY,
    "xtc_threshold": Keys.General.SAMPLING_XTC_THRESHOLD,
    "mirostat_tau": Keys.General.SAMPLING_MIROSTAT_TAU,
    "mirostat_eta": Keys.General.SAMPLING_MIROSTAT_ETA,
}
_COUNTS = {
    "top_k": Keys.General.SAMPLING_TOP_K,
    "penalty_last_n": Keys.General.SAMPLING_PENALTY_LAST_N,
    "mirostat": Keys.General.SAMPLING_MIROSTAT,
}
# A model that sets one of these, or just `do_sample`, was tested with these defaults for the rest.
_TRANSFORMERS_DEFAULTS = {"temperature": 1.0, "top_k": 50, "top_p": 1.0, "min_p": 0.0}
# transformers applies the temperature before it cuts the list of tokens, and llama.cpp after.
_TRANSFORMERS_ORDER = "penalties;dry;temperature;top_n_sigma;top_k;top_p;min_p;typ_p;xtc"
# transformers' penalty looks back over the whole text, and llama.cpp's over 64 tokens.
_WHOLE_TEXT = 2**17


def describe_model(source: Source, config: dict[str, Any]) -> Contents:
    """Return the metadata and tensors of a model's GGUF file, apart from its tokenizer.

    `config` is transformers' reading of config.json, as a dict, so it has every default. The
    weights need not be on disk. Where they are, two copies of a tied table are compared.
    """
    family = require_family(config)
    architecture = family.architecture
    whole = MULTIMODAL.get(config["model_type"])
    if whole is not None:  # The head belongs to the whole model, which so decides on tying it.
        tying = {"tie_word_embeddings": config.get("tie_word_embeddings")}
        config = config["text_config"] | dict.fromkeys(whole.ignored) | tying
    settings = Settings(config, family.aliases)
    task = read_task(source)
    check_task(task, architecture, settings)
    model = family(source, settings, task)
    model.convert()
    tensors = model.tensors
    towers = _left_out(tensors, whole.towers if whole else (), architecture)
    if model.scoring_head is not None:
        pooling = describe_reranker(task, settings, model.scoring_head)
    elif task.pooling is not None:
        pooling = describe_embedder(task, architecture, settings)
    else:
        pooling = Pooling({})
    shapes = [each.shape for each in tensors.matrices]
    shapes += [each.shape for each in tensors.verbatim]
    shapes += [each.shape for each in tensors.floats if each.source is not None]
    metadata = _general_metadata(source.folder, shapes)
    for key, value in (model.metadata | pooling.metadata).items():
        metadata[key.format(arch=architecture)] = value
    return Contents(
        architecture,
        metadata,
        tensors.matrices,
        [*tensors.floats, *pooling.floats],
        towers,
        task.writes_text,
        tensors.verbatim,
        family.can_fold,
    )


def _left_out(tensors: TensorMapping, towers: tuple[str, ...], architecture: str) -> list[str]:
    """Return those of `towers` that the source has. Refuse any other tensor that has no place."""
    unused = [name for name in tensors.source.tensors if name not in tensors.used]
    parts = {name: name.removeprefix("model.").partition(".")[0] for name in unused}
    for name, part in parts.items():
        if part not in towers and not REBUILT_BUFFER.search(name):
            raise AnyprecError(
                f"llama.cpp's {architecture} has no place for the tensor {name:.200}. If the model "
                "does not use it, load the model in transformers and save it again. Otherwise "
                "quantize it to a folder instead."
            )
    return [part for part in dict.fromkeys(parts.values()) if part in towers]


def _general_metadata(folder: Path, shapes: list[Shape]) -> Metadata:
    """Return what programs show of a model, and how llama.cpp samples from it by default."""
    metadata = {
        Keys.General.TYPE: string("model"),
        Keys.General.SIZE_LABEL: string(_size_label(shapes)),
    }
    if (origin := Origin.of_snapshot(folder)) is not None:
        url = f"https://huggingface.co/{origin.repo}"
        metadata[Keys.General.BASE_MODEL_COUNT] = uint32(1)
        metadata[Keys.General.BASE_MODEL_REPO_URL.format(id=0)] = string(url)
        metadata[Keys.General.BASE_MODEL_VERSION.format(id=0)] = string(origin.commit)
    return metadata | _licence(folder) | sampling_metadata(folder)


def _size_label(shapes: list[Shape]) -> str:
    """Return a label such as 135M, or 8x7B for a mixture."""
    stacks = [shape for shape in shapes if len(shape) == 3]
    total = sum(map(math.prod, shapes))
    shared = total - sum(map(math.prod, stacks))
    one_expert = sum(math.prod(shape[1:]) for shape in stacks)
    return size_label(total, shared, one_expert, stacks[0][0] if stacks else 0)


def _licence(folder: Path) -> Metadata:
    """A GGUF file travels without its model card, so it names the licence itself."""
    labels = read_card(folder).labels()
    if not PUBLIC_LINK.fullmatch(labels.get("license_link", "")):
        labels.pop("license_link", None)
    return {key: string(labels[name]) for name, key in _LICENCE.items() if labels.get(name)}


def sampling_metadata(folder: Path) -> Metadata:
    """Return defaults that make llama.cpp sample as transformers does, omitting invalid ones."""
    settings = _generation_config(folder)
    chosen = {name: value for name, value in settings.items() if _is_valid(name, value)}
    metadata = {}
    if settings.get("do_sample") is True or chosen.keys() & _TRANSFORMERS_DEFAULTS:
        chosen = _TRANSFORMERS_DEFAULTS | chosen
        metadata[Keys.General.SAMPLING_SEQUENCE] = string(_TRANSFORMERS_ORDER)
    if settings.get("do_sample") is False:
        chosen["temperature"] = 0.0
    if chosen.get("repetition_penalty", 1) != 1:
        chosen.setdefault("penalty_last_n", _WHOLE_TEXT)
    if isinstance(order := settings.get("sequence"), str):
        metadata[Keys.General.SAMPLING_SEQUENCE] = string(order)
    for name, value in chosen.items():
        if name in _REALS:
            metadata[_REALS[name]] = float32(value)
        else:
            metadata[_COUNTS[name]] = GGUFValue(value, GGUFValueType.INT32)
    if suppressed := list(filter(_is_count, _listed(settings.get("suppress_tokens")))):
        metadata[_SUPPRESSED] = int32s(suppressed)
    return metadata


def stop_strings(folder: Path) -> list[str]:
    """Return the strings that end an answer. GGUF has no key for them."""
    stops = _listed(_generation_config(folder).get("stop_strings"))
    return [stop for stop in stops if isinstance(stop, str) and stop]


def _generation_config(folder: Path) -> dict[str, Any]:
    path = folder / "generation_config.json"
    return read_json(path) if path.is_file() else {}


def _is_valid(name: str, value: Any) -> bool:
    if name in _COUNTS:
        return _is_count(value)
    if name not in _REALS:
        return False
    is_divisor = _REALS[name] == Keys.General.SAMPLING_PENALTY_REPEAT
    return is_positive(value) or (type(value) in (int, float) and value == 0 and not is_divisor)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**31


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]

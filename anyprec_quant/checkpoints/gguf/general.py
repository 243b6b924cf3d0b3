"""The `general.*` metadata that comes from the source: its size, origin and sampling defaults."""

import math
from pathlib import Path

from gguf import GGUFValue, GGUFValueType, Keys, size_label

from anyprec_quant.checkpoints.documents import read_json
from anyprec_quant.checkpoints.origin import Origin

from .contents import GgufFloats, GgufMatrix, Metadata
from .settings import float32, is_positive, string, uint32

_SAMPLING = {
    "temperature": Keys.General.SAMPLING_TEMP,
    "top_p": Keys.General.SAMPLING_TOP_P,
    "min_p": Keys.General.SAMPLING_MIN_P,
}


def general_metadata(folder: Path, tensors: list[GgufMatrix | GgufFloats]) -> Metadata:
    """What programs show of a model, and how llama.cpp samples from it unless told otherwise."""
    metadata = {
        Keys.General.TYPE: string("model"),
        Keys.General.SIZE_LABEL: string(_size_label(tensors)),
    }
    if (origin := Origin.of_snapshot(folder)) is not None:
        url = f"https://huggingface.co/{origin.repo}"
        metadata[Keys.General.BASE_MODEL_COUNT] = uint32(1)
        metadata[Keys.General.BASE_MODEL_REPO_URL.format(id=0)] = string(url)
    return metadata | _sampling(folder / "generation_config.json")


def _size_label(tensors: list[GgufMatrix | GgufFloats]) -> str:
    """Such as 135M, or 8x7B for a mixture."""
    stacks = [tensor.shape for tensor in tensors if len(tensor.shape) == 3]
    total = sum(math.prod(tensor.shape) for tensor in tensors)
    shared = total - sum(map(math.prod, stacks))
    one_expert = sum(math.prod(shape[1:]) for shape in stacks)
    return size_label(total, shared, one_expert, stacks[0][0] if stacks else 0)


def _sampling(path: Path) -> Metadata:
    settings = read_json(path) if path.is_file() else {}
    metadata = {
        key: float32(settings[name])
        for name, key in _SAMPLING.items()
        if is_positive(settings.get(name))
    }
    top_k = settings.get("top_k")
    if type(top_k) is int and 0 <= top_k < 2**31:
        metadata[Keys.General.SAMPLING_TOP_K] = GGUFValue(top_k, GGUFValueType.INT32)
    return metadata

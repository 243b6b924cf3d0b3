"""What a GGUF file holds, written or planned."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gguf import Keys, LlamaFileType, PoolingType

from anyprec_quant.files.matrix import in_any_block

from .folding import FOLDED
from .reading import GgufFile
from .writing import TensorInfo


@dataclass(frozen=True)
class KindSummary:
    """The tensors that have the same place in each block."""

    name: str
    """Such as blk.*.attn_q.weight."""
    parameters: int
    tensor_bytes: int
    bits_per_weight: float
    types: dict[str, int]
    """How many of them have each type, the commonest first."""


@dataclass(frozen=True)
class GgufSummary:
    """A GGUF file's contents."""

    architecture: str
    tensors: dict[str, dict[str, Any]]
    """Each tensor's `type` and `shape`, which is in NumPy's order."""
    parameters: int
    """The values of all the tensors."""
    bits_per_weight: float
    """Of all the tensors, without the header, as llama.cpp counts it."""
    file_bytes: int
    """With the header, which holds the tokenizer. For a split file, of all its parts."""
    kinds: list[KindSummary]
    name: str | None = field(default=None, kw_only=True)
    """This and the rest are what the file says of itself, if it does."""
    quantized_by: str | None = field(default=None, kw_only=True)
    file_type: str | None = field(default=None, kw_only=True)
    """llama.cpp's name for the mix of types, such as Q4_K_M."""
    base_model: str | None = field(default=None, kw_only=True)
    """A Hub id."""
    folded: bool = field(default=False, kw_only=True)
    """Whether it was made with `--fold`, so that LoRA adapters for the original do not fit."""
    pooling: str | None = field(default=None, kw_only=True)
    """How an embedder pools its tokens, such as "mean", or "rank" for a reranker."""


def bits_per_weight(infos: Collection[TensorInfo]) -> float:
    return 8 * sum(info.nbytes for info in infos) / sum(math.prod(info.shape) for info in infos)


def summarize_gguf(
    architecture: str, infos: Mapping[str, TensorInfo], file_bytes: int
) -> GgufSummary:
    """Describe a file from its tensors' entries alone."""
    by_kind = defaultdict(list)
    for name, info in infos.items():
        by_kind[in_any_block(name)].append(info)
    kinds = [_summarize_kind(name, members) for name, members in by_kind.items()]
    parameters = sum(kind.parameters for kind in kinds)
    return GgufSummary(
        architecture=architecture,
        tensors={name: {"type": i.type, "shape": list(i.shape)} for name, i in infos.items()},
        parameters=parameters,
        bits_per_weight=bits_per_weight(infos.values()),
        file_bytes=file_bytes,
        kinds=kinds,
    )


def summarize_gguf_file(file: GgufFile) -> GgufSummary:
    file_types: dict[object, str] = {
        kind.value: kind.name.removeprefix("MOSTLY_").removeprefix("ALL_") for kind in LlamaFileType
    }
    poolings: dict[object, str] = {kind.value: kind.name.lower() for kind in PoolingType if kind}
    return replace(
        summarize_gguf(file.architecture, file.infos, file.nbytes),
        name=file.text(Keys.General.NAME),
        quantized_by=file.text(Keys.General.QUANTIZED_BY),
        file_type=file_types.get(file.metadata.get(Keys.General.FILE_TYPE)),
        base_model=file.base_model,
        folded=file.metadata.get(FOLDED) is True,
        pooling=poolings.get(file.pooling),
    )


def llama_cpp_command(summary: GgufSummary, path: str, projector: str | None) -> str:
    """Return the command that runs a file, or that serves an embedder or a reranker."""
    files = f"-m {path} --mmproj {projector}" if projector else f"-m {path}"
    if summary.pooling is None:
        return f"llama-cli {files}"
    return f"llama-server {files} {'--reranking' if summary.pooling == 'rank' else '--embeddings'}"


def _summarize_kind(name: str, infos: list[TensorInfo]) -> KindSummary:
    parameters = sum(math.prod(info.shape) for info in infos)
    nbytes = sum(info.nbytes for info in infos)
    types = Counter(info.type for info in infos)
    return KindSummary(name, parameters, nbytes, bits_per_weight(infos), dict(types.most_common()))

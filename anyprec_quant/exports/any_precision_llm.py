"""Write the layout that the CUDA kernels of Any-Precision LLM (Park et al., 2024) read."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json, write_json
from anyprec_quant.files.folder import CONFIG, split_shards, write_index
from anyprec_quant.files.tensorfile import Spec, StoredTensor, cast, create_file
from anyprec_quant.formats.exporting import Request
from anyprec_quant.formats.plain.checkpoint import PlainCheckpoint
from anyprec_quant.precision import Precision
from anyprec_quant.progress import progress_bar

from .transformers_4_39 import FAMILIES, legacy_config, rewrite_tokenizer

_NARROWEST = 3
_SPAN = 128  # The bytes that one warp reads: four for each of its 32 threads.
_BLOCK_ROWS = 16  # The kernels leave the rows of a last, partial block unwritten.
_CHUNK = 2**24  # Values converted at a time.
_NAME = re.compile(
    r"(?P<model>[^.]+(?:\.\D[^.]*)*)\.(?P<layers>\w+)\.(\d+)\.(?P<module>.+)\.weight"
)
_REVERSED_BITS = np.packbits(
    np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"), bitorder="big"
)


def write(request: Request) -> None:
    checkpoint = request.checkpoint
    staging = request.staging
    if not isinstance(checkpoint, PlainCheckpoint):
        raise AnyprecError(
            "Any-Precision LLM's layout cannot hold a compact checkpoint, whose rows are rotated. "
            "Quantize the original without --compact, --bpw or --size, and export that."
        )
    staging.require_space(sum(tensor.nbytes for tensor in checkpoint.tensors.values()))
    _write_weights(checkpoint, staging.path, checkpoint.allocator.label(request.precision))


def to_qweight(planes: np.ndarray, columns: int) -> np.ndarray:
    """Our planes, uint8 [..., bytes], as int32 [..., columns / 32] in the kernels' order."""
    size = columns // 8
    source = np.empty(size, np.intp)
    for start in range(0, size, _SPAN):
        span = np.arange(start, min(start + _SPAN, size))
        # A thread's word takes one byte from each quarter of the span, the first as its highest.
        source[span] = span.reshape(4, -1)[::-1].T.ravel()
    return _REVERSED_BITS[planes.take(source, axis=-1)].view("<i4")


def _specs(checkpoint: PlainCheckpoint, bits: int) -> dict[str, Spec]:
    specs = {}
    for name, record in checkpoint.records.items():
        module = name.removesuffix("weight")
        matrix = record.matrix
        specs[f"{module}qweight"] = Spec("I32", (bits, matrix.rows, matrix.columns // 32))
        for width in _widths(checkpoint, bits):
            specs[f"{module}lut{width}"] = Spec("F16", (matrix.rows, 2**width))
    for name, tensor in checkpoint.copied.items():
        is_float = tensor.dtype.startswith(("F", "BF"))
        specs[name] = Spec("F16" if is_float else tensor.dtype, tensor.shape)
    return specs


def _write_weights(checkpoint: PlainCheckpoint, folder: Path, bits: int | None = None) -> None:
    """Write the shards, the index and config.json into `folder`, with the widths up to `bits`.

    The tokenizer's files, which must be there already, are rewritten for that project's loader.
    """
    bits = checkpoint.allocator.label(Precision(bits))
    description = _describe(checkpoint, bits)
    generation = folder / "generation_config.json"
    end_tokens = read_json(generation).get("eos_token_id") if generation.is_file() else None
    config = legacy_config(checkpoint.source_config, end_tokens) | {"anyprec": description}
    rewrite_tokenizer(folder)
    specs = list(_specs(checkpoint, bits).items())
    written: dict[str, StoredTensor] = {}
    for shard, positions in split_shards([spec.nbytes for _, spec in specs]).items():
        written |= create_file(folder / shard, dict(specs[positions.start : positions.stop]))

    for name, tensor in checkpoint.copied.items():
        _copy(tensor, written[name])
    for name, record in progress_bar("Exporting", checkpoint.records.items(), unit="tensor"):
        module = name.removesuffix("weight")
        matrix = record.matrix
        for index, plane in enumerate(checkpoint.planes(name, bits)):
            words = to_qweight(plane, matrix.columns)
            written[f"{module}qweight"].write(words, index * words.size)
        for width in _widths(checkpoint, bits):
            codebook = checkpoint.codebook(name, width)
            if codebook.dtype != np.float16:
                raise _refusal(f"{name}, whose scale is beyond float16")
            written[f"{module}lut{width}"].write(codebook)

    write_index(folder, written)
    write_json(folder / CONFIG, config)


def _widths(checkpoint: PlainCheckpoint, bits: int) -> range:
    return range(max(checkpoint.widths[0], _NARROWEST), bits + 1)


def _describe(checkpoint: PlainCheckpoint, bits: int) -> dict[str, Any]:
    """Return config.json's `anyprec` key, which names one list of modules for every block."""
    if bits < _NARROWEST:
        raise _refusal(f"a width of {bits} bits, as it starts at {_NARROWEST}")
    family = FAMILIES.get(str(checkpoint.config.get("model_type")))
    found: dict[str, re.Match[str]] = {}
    for name, record in checkpoint.records.items():
        matrix = record.matrix
        if len(matrix.shape) != 2 or matrix.transposed:
            raise _refusal(f"{name}, which is not the weight of a plain linear layer")
        if matrix.columns % 32:
            raise _refusal(f"{name}, whose {matrix.columns} columns are not a multiple of 32")
        if matrix.rows % _BLOCK_ROWS:
            raise _refusal(f"{name}, whose {matrix.rows} rows are not a multiple of {_BLOCK_ROWS}")
        if not (match := _NAME.fullmatch(name)):
            raise _refusal(f"{name}, which is not named like model.layers.0.mlp.up_proj.weight")
        # Its loader, unlike transformers', takes each name as it stands.
        if family and not name.startswith(f"{family.prefix}."):
            raise _refusal(f"{name}, which lacks the prefix `{family.prefix}.`")
        found[name] = match

    model, layers = next(iter(found.values())).group("model", "layers")
    prefix = f"{model}.{layers}."
    modules = list(dict.fromkeys(match["module"] for match in found.values()))
    inside = [name.removeprefix(prefix) for name in checkpoint.tensors if name.startswith(prefix)]
    blocks = {name.partition(".")[0] for name in inside}
    expected = {f"{prefix}{block}.{module}.weight" for block in blocks for module in modules}
    if odd := expected ^ found.keys():
        raise _refusal(f"blocks that differ in what is quantized, as at {min(odd)}")
    return {
        "seed_precision": _widths(checkpoint, bits)[0],
        "parent_precision": bits,
        "group_count": 1,
        "arch_config": {"model_name": model, "layers_name": layers, "module_names": modules},
    }


def _copy(source: StoredTensor, target: StoredTensor) -> None:
    values = source.read().reshape(-1)
    for start in range(0, values.size, _CHUNK):
        try:
            target.write(cast(values[start : start + _CHUNK], target.dtype), start)
        except OverflowError:
            raise _refusal(f"{source.name}, which has values beyond float16") from None


def _refusal(what: str) -> AnyprecError:
    return AnyprecError(
        f"Any-Precision LLM's layout cannot hold {what}. Use --format anyprec or dense."
    )

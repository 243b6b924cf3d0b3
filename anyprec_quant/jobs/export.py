"""Write a checkpoint again: narrower, dense, or in Any-Precision LLM's layout."""

import os
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import user_path, write_json
from anyprec_quant.checkpoints.folder import CONFIG, copy_companions, with_dtype
from anyprec_quant.checkpoints.format import (
    Checkpoint,
    codebook_name,
    describe_mismatches,
    open_checkpoint,
    stored_specs,
    write_config,
)
from anyprec_quant.checkpoints.staging import Staging, staged_folder
from anyprec_quant.checkpoints.tensorfile import WEIGHT_DTYPES, Spec, StoredTensor
from anyprec_quant.errors import AnyprecError, check_choice

from .parts import Copied, Dequantized, Part
from .pool import open_executor
from .shards import missing_bytes, write_shards

FORMATS = ("anyprec", "dense", "any-precision-llm")


def export(
    checkpoint: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str = "anyprec",
    bits: int | None = None,
    dtype: Any = None,
    revision: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one width of a checkpoint to a new folder, with no requantizing.

    Args:
        checkpoint: A folder or a Hub id that `quantize` wrote.
        output: The folder to write. It appears only when complete.
        format: "anyprec" keeps the widths up to `bits`, and drops the other planes and
            codebooks. "dense" is a plain checkpoint that stock transformers loads.
            "any-precision-llm" is the layout of that project's CUDA kernels.
        bits: The width. By default, the widest.
        dtype: For "dense" only: "bfloat16", "float16", "float32" or the torch dtype.
            By default each tensor has the dtype that it had in the source.
        revision: A branch, tag or commit, for a Hub id.
        overwrite: Replace `output` if this package wrote it.

    Returns:
        The output's path.
    """
    check_choice("format", format, FORMATS)
    if dtype is not None:
        dtype = check_choice("dtype", str(dtype).removeprefix("torch."), WEIGHT_DTYPES)
        if format != "dense":
            raise AnyprecError("--dtype is only for --format dense. Add that, or leave it out.")
    opened = open_checkpoint(checkpoint, revision)
    bits = opened.check_bits(bits)
    opened.check_codebooks([bits] if format == "dense" else range(bits + 1))
    job = ["export", version("anyprec-quant"), format, bits, dtype]
    with staged_folder(output, inputs=[opened.folder], job=job, overwrite=overwrite) as staging:
        # Not refused, since the change may be the user's own.
        if changed := opened.mismatches():
            warnings.warn(
                f"The checkpoint is damaged or was edited, and so is the export: "
                f"{describe_mismatches(changed)}.",
                stacklevel=2,
            )
        copy_companions(opened.folder, staging.path)
        if format == "dense":
            _write_dense(opened, staging, bits, dtype)
        elif format == "anyprec":
            _write_narrower(opened, staging, bits, changed)
        else:
            from anyprec_quant.checkpoints.any_precision_llm import write_any_precision_llm

            staging.require_space(sum(tensor.nbytes for tensor in opened.tensors.values()))
            write_any_precision_llm(opened, staging.path, bits)
    return user_path(output)


def _write_dense(checkpoint: Checkpoint, staging: Staging, bits: int, dtype: str | None) -> None:
    wanted = WEIGHT_DTYPES.get(dtype or "")
    copied = checkpoint.copied
    parts: list[Part] = []
    for name, tensor in checkpoint.tensors.items():
        if record := checkpoint.records.get(name):
            codebook = checkpoint.tensors[codebook_name(name, bits)]
            parts.append(Dequantized(tensor, codebook, bits, record.matrix, wanted or record.dtype))
        elif name in copied:
            parts.append(Copied(tensor, Spec(_dense_dtype(tensor, wanted), tensor.shape)))
    _write_parts(parts, staging)
    config = checkpoint.source_config
    if dtype is not None:
        config = with_dtype(config, dtype) | {"dtype": dtype}
    write_json(staging.path / CONFIG, config)


def _dense_dtype(tensor: StoredTensor, wanted: str | None) -> str:
    return wanted if wanted and tensor.dtype in WEIGHT_DTYPES.values() else tensor.dtype


def _write_narrower(
    checkpoint: Checkpoint, staging: Staging, bits: int, changed: list[str]
) -> None:
    records = {
        name: replace(
            record, parent_bits=bits, errors={b: e for b, e in record.errors.items() if b <= bits}
        )
        for name, record in checkpoint.records.items()
    }
    shapes = {name: tensor.shape for name, tensor in checkpoint.copied.items()}
    shapes |= {name: spec.shape for name, spec in stored_specs(records).items()}
    # The planes come most significant first, so a narrower tensor is a prefix of the wider.
    parts: list[Part] = [
        Copied(tensor, Spec(tensor.dtype, shapes[name]))
        for name, tensor in checkpoint.tensors.items()
        if name in shapes
    ]
    checksums = _write_parts(parts, staging)
    # A new checksum must not vouch for a tensor that failed its old one.
    checksums |= {name: checkpoint.checksums.get(name, "") for name in changed if name in shapes}
    write_config(staging.path, checkpoint.config, checkpoint.recipe, records, checksums)


def _write_parts(parts: list[Part], staging: Staging) -> dict[str, str]:
    staging.require_space(missing_bytes(parts, staging))
    with open_executor(workers=1) as executor:
        return write_shards(parts, staging, executor, "Exporting").checksums

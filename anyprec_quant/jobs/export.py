"""Write a checkpoint again: smaller, dense, or in Any-Precision LLM's layout."""

import os
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError, check_choice
from anyprec_quant.exports import any_precision_llm, dense
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES
from anyprec_quant.formats.card import write_card
from anyprec_quant.formats.exporting import Request, write_cut
from anyprec_quant.formats.opening import check_whole_bits, open_checkpoint
from anyprec_quant.precision import Precision
from anyprec_quant.source.adapter import ADAPTER_CONFIG, adapter_files
from anyprec_quant.source.auxiliary_files import copy_auxiliary_files
from anyprec_quant.workers.staging import staged_folder

from .recipes import refuse_gguf

FORMATS = {
    "anyprec": write_cut,
    "dense": dense.write,
    "any-precision-llm": any_precision_llm.write,
}


def export(
    checkpoint: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    bpw: float | None = None,
    size: int | str | None = None,
    bits: int | None = None,
    format: str = "anyprec",
    dtype: Any = None,
    revision: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one size of a checkpoint to a new folder, with no requantizing.

    Args:
        checkpoint: A folder or a Hub id that `quantize` wrote.
        output: The folder to write. It appears only when complete.
        bpw: For a compact checkpoint: the best mix of widths within this many bits a weight.
        size: Or within this size of the weight files, in bytes or as "4GB". For "dense", it is
            the size that the mix would have in the format "anyprec".
        bits: Or the width of every row. With none of the three, all that the checkpoint holds.
        format: "anyprec" keeps that size and the smaller ones, and drops the other planes and
            codebooks. "dense" is ordinary floats, which stock transformers loads.
            "any-precision-llm" is the layout of that project's CUDA kernels.
        dtype: For "dense" only: "bfloat16", "float16", "float32" or the torch dtype.
            By default each tensor has the dtype that it had in the source.
        revision: A branch, tag or commit, for a Hub id.
        overwrite: Replace `output` if this package wrote it.

    Returns:
        The output's path.
    """
    refuse_gguf(output, format)
    check_choice("format", format, FORMATS)
    if dtype is not None:
        dtype = check_choice("dtype", str(dtype).removeprefix("torch."), WEIGHT_DTYPES)
        if format != "dense":
            raise AnyprecError("--dtype is only for --format dense. Add that, or leave it out.")
    opened = open_checkpoint(checkpoint, revision)
    if adapter_files([path.name for path in opened.folder.iterdir()]):
        raise AnyprecError(
            f"{checkpoint} holds an adapter, which the export would lose. Move {ADAPTER_CONFIG} "
            "and the adapter's weights to a folder of their own, and load them on the export."
        )
    precision = Precision.of(check_whole_bits(bits), bpw, size)
    opened.choose(precision)
    widest = opened.widths[-1] if bits is None else bits
    opened.check_codebooks([widest] if format == "dense" else range(widest + 1))
    job = ["export", version("anyprec-quant"), format, astuple(precision), dtype]
    with staged_folder(output, inputs=[opened.folder], job=job, overwrite=overwrite) as staging:
        opened.verify()
        copy_auxiliary_files(opened.folder, staging.path)
        FORMATS[format](Request(opened, staging, precision, dtype))
        write_card(staging.path, opened, precision, format)
    return user_path(output)

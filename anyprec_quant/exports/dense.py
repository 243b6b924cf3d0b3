"""`--format dense`: an ordinary checkpoint, which stock transformers loads."""

from anyprec_quant.checkpoints.documents import write_json
from anyprec_quant.checkpoints.folder import CONFIG, with_dtype
from anyprec_quant.checkpoints.formats import (
    AnyCheckpoint,
    CompactCheckpoint,
    Precision,
    codebook_name,
)
from anyprec_quant.checkpoints.tensorfile import WEIGHT_DTYPES, Spec, StoredTensor
from anyprec_quant.pipeline.compact import Restored
from anyprec_quant.pipeline.parts import Copied, Part
from anyprec_quant.pipeline.plain import Dequantized

from .request import Request


def write(request: Request) -> None:
    checkpoint, dtype = request.checkpoint, request.dtype
    wanted = WEIGHT_DTYPES.get(dtype or "")
    restored = _restored(checkpoint, request.precision, wanted)
    copied = checkpoint.copied
    # What a compact checkpoint copied from a float32 model, it may have narrowed.
    if isinstance(checkpoint, CompactCheckpoint) and all(
        r.dtype == "F32" for r in checkpoint.records.values()
    ):
        wanted = wanted or "F32"
    parts = [
        restored.get(name) or Copied(tensor, Spec(_dense_dtype(tensor, wanted), tensor.shape))
        for name, tensor in checkpoint.tensors.items()
        if name in restored or name in copied
    ]
    request.write_parts(parts)
    config = checkpoint.source_config
    if dtype is not None:
        config = with_dtype(config, dtype) | {"dtype": dtype}
    write_json(request.staging.path / CONFIG, config)


def _restored(
    checkpoint: AnyCheckpoint, precision: Precision, dtype: str | None
) -> dict[str, Part]:
    tensors = checkpoint.tensors
    if isinstance(checkpoint, CompactCheckpoint):
        mix = checkpoint.choose(precision)
        return {
            name: Restored(tensors[name], r, checkpoint.stored(name), mix[name], dtype or r.dtype)
            for name, r in checkpoint.records.items()
        }
    bits = checkpoint.choose(precision)
    return {
        name: Dequantized(
            tensors[name], tensors[codebook_name(name, bits)], bits, r.matrix, dtype or r.dtype
        )
        for name, r in checkpoint.records.items()
    }


def _dense_dtype(tensor: StoredTensor, wanted: str | None) -> str:
    return wanted if wanted and tensor.dtype in WEIGHT_DTYPES.values() else tensor.dtype

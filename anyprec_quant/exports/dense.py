"""`--format dense`: an ordinary checkpoint, which stock transformers loads."""

from anyprec_quant.checkpoints.documents import write_json
from anyprec_quant.checkpoints.folder import CONFIG, with_dtype
from anyprec_quant.checkpoints.formats import (
    codebook_name,
)
from anyprec_quant.checkpoints.tensorfile import WEIGHT_DTYPES, Spec, StoredTensor
from anyprec_quant.pipeline.parts import Copied, Part
from anyprec_quant.pipeline.plain import Dequantized

from .request import Request


def write(request: Request) -> None:
    checkpoint, bits, dtype = request.checkpoint, request.bits, request.dtype
    wanted = WEIGHT_DTYPES.get(dtype or "")
    copied = checkpoint.copied
    parts: list[Part] = []
    for name, tensor in checkpoint.tensors.items():
        if record := checkpoint.records.get(name):
            codebook = checkpoint.tensors[codebook_name(name, bits)]
            parts.append(Dequantized(tensor, codebook, bits, record.matrix, wanted or record.dtype))
        elif name in copied:
            parts.append(Copied(tensor, Spec(_dense_dtype(tensor, wanted), tensor.shape)))
    request.write_parts(parts)
    config = checkpoint.source_config
    if dtype is not None:
        config = with_dtype(config, dtype) | {"dtype": dtype}
    write_json(request.staging.path / CONFIG, config)


def _dense_dtype(tensor: StoredTensor, wanted: str | None) -> str:
    return wanted if wanted and tensor.dtype in WEIGHT_DTYPES.values() else tensor.dtype

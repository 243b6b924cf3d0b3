"""`--format dense`: an ordinary checkpoint, which stock transformers loads."""

from anyprec_quant.files.documents import write_json
from anyprec_quant.files.folder import CONFIG, with_dtype
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES, Spec, StoredTensor
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.formats.exporting import Dequantized, Request
from anyprec_quant.workers.tasks import Copied, OutputTensor


def write(request: Request) -> None:
    checkpoint = request.checkpoint
    allocation = checkpoint.choose(request.precision)
    wanted = WEIGHT_DTYPES[request.dtype] if request.dtype else _widened_dtype(checkpoint)
    copied = checkpoint.copied
    outputs: list[OutputTensor] = []
    for name, tensor in checkpoint.tensors.items():
        if record := checkpoint.records.get(name):
            spec = Spec(wanted or record.dtype, record.matrix.shape)
            outputs.append(Dequantized(tensor, checkpoint, allocation[name], {name: spec}))
        elif name in copied:
            outputs.append(Copied(tensor, Spec(_dense_dtype(tensor, wanted), tensor.shape)))
    request.write_tensors(outputs)
    config = checkpoint.source_config
    if request.dtype is not None:
        config = with_dtype(config, request.dtype) | {"dtype": request.dtype}
    write_json(request.staging.path / CONFIG, config)


def _widened_dtype(checkpoint: Checkpoint) -> str | None:
    """Return "F32" for a float32 model whose copied tensors may have been narrowed, else None."""
    was_float32 = all(record.dtype == "F32" for record in checkpoint.records.values())
    return "F32" if checkpoint.narrows_copies and was_float32 else None


def _dense_dtype(tensor: StoredTensor, wanted: str | None) -> str:
    return wanted if wanted and tensor.dtype in WEIGHT_DTYPES.values() else tensor.dtype

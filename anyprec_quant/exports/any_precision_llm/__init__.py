"""The layout of Any-Precision LLM's CUDA kernels, and the transformers that its loader pins."""

from anyprec_quant.exports.request import Request

from .weights import write_any_precision_llm


def write(request: Request) -> None:
    checkpoint, staging = request.checkpoint, request.staging
    staging.require_space(sum(tensor.nbytes for tensor in checkpoint.tensors.values()))
    write_any_precision_llm(checkpoint, staging.path, request.bits)

"""Multiply torch's float tensors in int8, with 1 to 3% of noise, for calibration."""

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.kernels.codegen.ir import pack
from anyprec_quant.kernels.codegen.targets import TARGETS, host_features
from anyprec_quant.kernels.matmul.dense_int8 import (
    ITEM_SIZES,
    DenseArguments,
    dense_kernel,
    scratch_bytes,
)
from anyprec_quant.kernels.matmul.tiles import GROUP, MOST_CHANNELS, MOST_TOKENS

from .devices import default_target, threads_for


def int8_target(device: torch.device) -> str | None:
    """Return the int8 kernels' target, or None where torch is faster, as with Intel's AMX."""
    target = default_target()
    pays = device.type == "cpu" and TARGETS[target].dot and "amx-bf16" not in host_features()
    return target if pays else None


def matmul_int8(inputs: Tensor, matrix: Tensor, target: str) -> Tensor | None:
    """Multiply float32 [tokens, columns] by [columns, channels]. Return None if no kernel fits."""
    dtype = str(matrix.dtype).removeprefix("torch.")
    tokens = len(inputs)
    columns, channels = (
        n - n % step for n, step in zip(matrix.shape, (GROUP, MOST_CHANNELS), strict=True)
    )
    if not (
        tokens
        and columns
        and channels
        and dtype in ITEM_SIZES
        and 1 in matrix.stride()
        and inputs.dtype == torch.float32
        and inputs.shape[1] == len(matrix)
    ):
        return None
    inputs = inputs.contiguous()
    outputs = inputs.new_empty(tokens, matrix.shape[1])
    transposed = matrix.stride(1) == 1
    kernel = dense_kernel(target, dtype, transposed)
    step = -(-tokens // -(-tokens // MOST_TOKENS))
    scratch = np.empty(scratch_bytes(columns, step), np.uint8)
    threads = threads_for(columns * channels)
    for first in range(0, tokens, step):
        arguments = DenseArguments(
            inputs=inputs[first].data_ptr(),
            weights=matrix.data_ptr(),
            outputs=outputs[first].data_ptr(),
            scratch=scratch.ctypes.data,
            launcher=threads.launcher,
            threads=threads.number,
            input_stride=inputs.shape[1],
            weight_stride=matrix.stride(0 if transposed else 1),
            output_stride=outputs.shape[1],
            tokens=min(step, tokens - first),
            channels=channels,
            columns=columns,
        )
        kernel(pack(arguments))
    # The columns and channels past the last whole tile are multiplied in floats.
    if columns < len(matrix):
        outputs[:, :channels].addmm_(inputs[:, columns:], matrix[columns:, :channels].float())
    if channels < matrix.shape[1]:
        outputs[:, channels:] = inputs @ matrix[:, channels:].float()
    return outputs

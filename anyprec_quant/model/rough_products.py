"""Products of dense matrices in bytes, for calibration, where a few percent of noise do no harm."""

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.kernels.matmul.dense_products import ITEM_SIZES, dense_kernel, pack_job
from anyprec_quant.kernels.matmul.ir import host_features
from anyprec_quant.kernels.matmul.targets import TARGETS
from anyprec_quant.kernels.matmul.tiles import GROUP, MOST_CHANNELS, MOST_TOKENS, records_bytes

from .devices import default_target
from .threads import team

# A column is an outlier if its inputs are so many times the usual size.
OUTLIER_SIZE, MOST_OUTLIERS = 3, 32


def rough_target(device: torch.device) -> str | None:
    """The kernels' target, if they beat torch's products here. They do not beat Intel's AMX."""
    target = default_target()
    pays = device.type == "cpu" and TARGETS[target].dot and "amx-bf16" not in host_features()
    return target if pays else None


def multiply_roughly(inputs: Tensor, matrix: Tensor, target: str) -> Tensor | None:
    """float32 [tokens, columns] times [columns, channels]. None if no kernel takes them."""
    dtype, (tokens, _) = str(matrix.dtype).removeprefix("torch."), inputs.shape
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
    outliers = _outliers(inputs)
    large = inputs[:, outliers]
    inputs = inputs.index_fill(1, outliers, 0) if len(outliers) else inputs
    inputs, outputs = inputs.contiguous(), inputs.new_empty(tokens, matrix.shape[1])
    transposed = matrix.stride(1) == 1
    kernel, step = dense_kernel(target, dtype, transposed), -(-tokens // -(-tokens // MOST_TOKENS))
    scratch = np.empty(records_bytes(columns, step), np.uint8)
    strides = inputs.shape[1], matrix.stride(0 if transposed else 1), outputs.shape[1]
    for some, out in zip(inputs.split(step), outputs.split(step), strict=True):
        addresses = some.data_ptr(), matrix.data_ptr(), out.data_ptr(), scratch.ctypes.data
        kernel(
            pack_job(*addresses, *team(columns * channels), *strides, len(some), channels, columns)
        )
    # The ragged edges.
    if columns < len(matrix):
        outputs[:, :channels].addmm_(inputs[:, columns:], matrix[columns:, :channels].float())
    if channels < matrix.shape[1]:
        outputs[:, channels:] = inputs @ matrix[:, channels:].float()
    return outputs.addmm_(large, matrix[outliers].float()) if len(outliers) else outputs


def _outliers(inputs: Tensor) -> Tensor:
    """The columns to multiply in floats, as LLM.int8() does (Dettmers et al., 2022).

    Trained models have a few that would set the unit of all their neighbours, and that magnify
    their own weights' rounding.
    """
    energies = inputs.square().sum(dim=0)
    largest, columns = energies.topk(min(MOST_OUTLIERS, len(energies)))
    return columns[largest > OUTLIER_SIZE**2 * energies.median()]

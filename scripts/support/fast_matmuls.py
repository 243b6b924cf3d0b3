"""Faster float32 forward passes, for the benchmarks of quality."""

from typing import Any

import torch
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode


class FastMatmuls(TorchFunctionMode):
    """Gives the layers' float32 matmuls to oneDNN, which is twice as fast as MKL on AMD's CPUs."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_matmul = func in (torch.addmm, linear) and len(args) == 3 and not kwargs
        if not (is_matmul and torch.backends.mkldnn.is_available()):
            return func(*args, **(kwargs or {}))
        inputs, weight, bias = args if func is linear else (args[1], args[2].T, args[0])
        outputs = linear(inputs.to_mkldnn(), weight.contiguous()).to_dense()
        return outputs if bias is None else outputs.add_(bias)

"""Multiply rows of one width in floats: from the planes for few tokens, by dense tiles for many."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from anyprec_quant.kernels.codegen.ir import Kernel, pack
from anyprec_quant.kernels.codegen.jit import KernelCall, Threads, program
from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.kernels.matmul.plain_float import (
    MAX_INVARIANT_TOKENS,
    MAX_TOKENS,
    PlainArguments,
    float_kernel,
)
from anyprec_quant.kernels.matmul.plain_int16 import int16_kernel, takes_int16
from anyprec_quant.source.model.devices import has_fast_bfloat16, linear, threads_for

from .memory import check_features, thread_scratch
from .packed_matrix import Addresses, MatrixView, PackedMatrix, is_traced, kernels_can_read

# Weights dequantized at a time: enough for torch's matmul to run at full speed.
TILE_WEIGHTS = 1 << 22

# Up to this many tokens, multiplying from the planes beats dequantizing for torch's matmul.
_FEW_TOKENS = {name: MAX_TOKENS * (4 if "avx512" in name else 1) for name in TARGETS}
_KERNEL_DTYPES = (torch.float32, torch.bfloat16)
# Emulated matmuls of 16-bit floats are several times slower than those of float32.
_SLOW_HALVES = not has_fast_bfloat16(torch.device("cpu"))


class RowLocation(NamedTuple):
    """The addresses of one row's planes, codebook and block scales, with strides to the next."""

    planes: list[int]
    codebook: int
    codebook_stride: int
    is_float16: bool
    block_scales: int = 0
    block_scale_stride: int = 0


class UniformRows(MatrixView):
    """A view whose rows have one width. A subclass gives the storage: `locate` and `look_up`.

    Its `look_up` must use only torch operations that any device has.
    """

    def __init__(self, matrix: PackedMatrix, bits: int, rows: int, columns: int) -> None:
        self.matrix = matrix
        self.bits = bits
        self.rows = rows
        self.columns = columns
        self.padded = -(-columns // 64) * 64

    @abstractmethod
    def locate(self, row: int) -> RowLocation:
        """Return a row's addresses, after checking the buffers, which anyone can replace."""

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        return self._dequantize_rows(dtype, range(self.rows), _new_tensor)

    def multiply(self, inputs: Tensor) -> Tensor:
        check_features(inputs, self.columns)
        tokens = inputs.numel() // self.columns
        if 0 < tokens <= _FEW_TOKENS[self.matrix.target] and kernels_can_read(inputs):
            if inputs.dtype in _KERNEL_DTYPES:
                return self._multiply_from_planes(inputs.contiguous(), tokens)
            if inputs.dtype == torch.float16:
                return self.multiply(inputs.float()).half()
        if inputs.is_cpu and inputs.itemsize == 2 and _SLOW_HALVES:
            return self._multiply_by_tiles(inputs.float()).to(inputs.dtype)
        return self._multiply_by_tiles(inputs)

    def can_bind(self, dtype: torch.dtype) -> bool:
        return dtype in _KERNEL_DTYPES and self.matrix.planes.is_cpu

    def scratch_bytes(self, tokens: int = 1) -> int:
        return 4 * self.padded * min(tokens, MAX_TOKENS)

    def bind(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int = 1
    ) -> KernelCall:
        calls = self._calls(addresses, dtype, threads, tokens, MAX_INVARIANT_TOKENS)
        return program(self.matrix.target, calls) if calls[1:] else calls[0]

    def _calls(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int, step: int
    ) -> list[KernelCall]:
        """Return the kernel calls of a matmul, each for up to `step` tokens."""
        calls = []
        for first in range(0, tokens, step):
            own = Addresses(
                inputs=addresses.inputs + first * self.columns * dtype.itemsize,
                outputs=addresses.outputs + first * self.rows * dtype.itemsize,
                scratch=addresses.scratch,
            )
            count = min(step, tokens - first)
            calls.append(self._call(own, dtype, threads, range(self.rows), count))
        return calls

    def _multiply_from_planes(self, inputs: Tensor, tokens: int) -> Tensor:
        outputs = inputs.new_empty((*inputs.shape[:-1], self.rows))
        addresses = Addresses(
            inputs=inputs.data_ptr(),
            outputs=outputs.data_ptr(),
            scratch=thread_scratch.reserve(self.scratch_bytes(tokens)),
        )
        threads = threads_for(self.rows * self.columns)
        for call in self._calls(addresses, inputs.dtype, threads, tokens, MAX_TOKENS):
            call.run()
        return outputs

    def _multiply_by_tiles(self, inputs: Tensor) -> Tensor:
        step = max(TILE_WEIGHTS // self.padded // 64, 1) * 64
        multiply = linear if kernels_can_read(inputs) else nn.functional.linear
        parts = []
        for start in range(0, self.rows, step):
            rows = range(start, min(start + step, self.rows))
            tile = self._dequantize_rows(inputs.dtype, rows, thread_scratch.tensor)
            parts.append(multiply(inputs, tile))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def _dequantize_rows(
        self, dtype: torch.dtype, rows: range, allocate: Callable[[int, torch.dtype], Tensor]
    ) -> Tensor:
        planes = self.matrix.planes
        if not planes.is_cpu or is_traced():
            return self.look_up(torch.arange(rows.start, rows.stop, device=planes.device), dtype)
        written = dtype if dtype in _KERNEL_DTYPES else torch.float32
        weights = allocate(len(rows) * self.padded, written)
        addresses = Addresses(inputs=0, outputs=weights.data_ptr(), scratch=0)
        self._call(addresses, written, threads_for(len(rows) * self.columns), rows, tokens=0).run()
        return weights.view(len(rows), self.padded)[:, : self.columns].to(dtype)

    def _call(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, rows: range, tokens: int
    ) -> KernelCall:
        """Return the call that multiplies `rows` by the tokens, or dequantizes if there are 0."""
        location = self.locate(rows.start)
        arguments = PlainArguments(
            codebook=location.codebook,
            inputs=addresses.inputs,
            scratch=addresses.scratch,
            outputs=addresses.outputs,
            launcher=threads.launcher,
            threads=threads.number,
            codebook_stride=location.codebook_stride,
            block_scales=location.block_scales,
            block_scale_stride=location.block_scale_stride,
            rows=len(rows),
            columns=self.columns,
            planes=location.planes,
        )
        kernel = self._kernel(location, dtype == torch.bfloat16, tokens)
        return KernelCall(kernel, pack(arguments))

    def _kernel(self, location: RowLocation, bfloat16: bool, tokens: int) -> Kernel:
        target = self.matrix.target
        half = location.is_float16
        scaled = bool(location.block_scales)
        suits_int16 = half and bfloat16 and tokens and not scaled
        if suits_int16 and takes_int16(TARGETS[target], self.padded):
            return int16_kernel(target, self.bits, tokens)
        return float_kernel(target, self.bits, half, bfloat16, tokens, scaled)


def _new_tensor(count: int, dtype: torch.dtype) -> Tensor:
    return torch.empty(count, dtype=dtype, device="cpu")

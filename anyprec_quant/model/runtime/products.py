"""How packed rows multiply: from the planes for a few tokens, or by dense tiles for many."""

import threading
from collections.abc import Callable
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels.matmul.products import MAX_TOKENS, kernel, pack_job
from anyprec_quant.kernels.matmul.programs import Step
from anyprec_quant.kernels.matmul.targets import TARGETS
from anyprec_quant.kernels.matmul.word_products import takes_words, word_kernel
from anyprec_quant.model.devices import has_fast_bfloat16
from anyprec_quant.model.threads import team

# Weights dequantized at a time: enough for torch's matmul to run at full speed.
TILE_WEIGHTS = 1 << 22

# Up to this many tokens, multiplying from the planes beats dequantizing for torch's matmul.
_FEW_TOKENS = {name: MAX_TOKENS * (4 if "avx512" in name else 1) for name in TARGETS}
KERNEL_DTYPES = (torch.float32, torch.bfloat16)
# Emulated products of 16-bit floats are several times slower than those of float32.
_SLOW_HALVES = not has_fast_bfloat16(torch.device("cpu"))
_is_jit_tracing = getattr(torch._C, "_is_tracing", bool)  # torch is removing TorchScript.
_dispatch_modes = torch._C._len_torch_dispatch_stack


def aligned(size: int) -> np.ndarray:
    """Bytes that start on a cache line. NumPy makes them, since it asks for huge pages."""
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size]


class _Workspace(threading.local):
    """Memory that a thread uses again and again: fresh pages cost more than filling them does."""

    memory = np.empty(0, np.uint8)
    address = 0

    def reserve(self, size: int) -> tuple[np.ndarray, int]:
        """At least `size` bytes that start on a cache line, and their address."""
        if size > len(self.memory):
            self.memory = aligned(size)
            self.address = self.memory.ctypes.data
        return self.memory, self.address

    def tensor(self, count: int, dtype: torch.dtype) -> Tensor:
        memory, _ = self.reserve(count * dtype.itemsize)
        return torch.frombuffer(memory, dtype=dtype, count=count)


workspace = _Workspace()


def _new_tensor(count: int, dtype: torch.dtype) -> Tensor:
    return torch.empty(count, dtype=dtype, device="cpu")


class PackedRows:
    """Rows at one width. A subclass says how they are stored, by the first two methods."""

    planes: Tensor
    bits: int
    rows: int
    columns: int
    padded: int
    target: str

    def _locate(self, start: int) -> tuple[list[int], int, int, bool]:
        """For the rows from `start` on: eight planes' addresses, the codebook's, its stride from
        row to row, and whether it is float16.

        The kernel trusts its sizes, and anyone can replace a buffer, so they are checked here.
        """
        raise NotImplementedError

    def dequantize_with_torch(self, dtype: torch.dtype, start: int, stop: int) -> Tensor:
        """Rows of the matrix, in plain operations that any device has."""
        raise NotImplementedError

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        """The matrix at the width in use: [rows, columns], not always contiguous."""
        return self._dequantize_rows(dtype, 0, self.rows, _new_tensor)

    def _dequantize_rows(
        self, dtype: torch.dtype, start: int, rows: int, allocate: Callable[..., Tensor]
    ) -> Tensor:
        if not self.planes.is_cpu or is_traced():
            return self.dequantize_with_torch(dtype, start, start + rows)
        weights = allocate(rows * self.padded, dtype if dtype in KERNEL_DTYPES else torch.float32)
        self._run((0, 0, weights.data_ptr()), weights.dtype, start, rows, 0)
        return weights.view(rows, self.padded)[:, : self.columns].to(dtype)

    def multiply(self, inputs: Tensor) -> Tensor:
        """`inputs @ matrix.T`, from [..., columns] to [..., rows], outside autograd."""
        check_features(inputs, self.columns)
        tokens, dtype = inputs.numel() // self.columns, inputs.dtype
        few = 0 < tokens <= _FEW_TOKENS[self.target]
        # A subclass of Tensor may have no memory to read.
        if few and type(inputs) is Tensor and inputs.is_cpu and not is_traced():
            if dtype in KERNEL_DTYPES:
                return self._multiply_from_planes(inputs.contiguous(), tokens)
            if dtype == torch.float16:
                return self.multiply(inputs.float()).half()
        if inputs.is_cpu and inputs.itemsize == 2 and _SLOW_HALVES:
            return self._multiply_by_tiles(inputs.float()).to(dtype)
        return self._multiply_by_tiles(inputs)

    def _multiply_from_planes(self, inputs: Tensor, tokens: int) -> Tensor:
        outputs = inputs.new_empty((*inputs.shape[:-1], self.rows))
        source, target, size = inputs.data_ptr(), outputs.data_ptr(), inputs.itemsize
        _, scratch = workspace.reserve(MAX_TOKENS * self.padded * 4)
        for first in range(0, tokens, MAX_TOKENS):
            addresses = (
                source + first * self.columns * size,
                scratch,
                target + first * self.rows * size,
            )
            self._run(addresses, inputs.dtype, 0, self.rows, min(MAX_TOKENS, tokens - first))
        return outputs

    def _multiply_by_tiles(self, inputs: Tensor) -> Tensor:
        step = max(TILE_WEIGHTS // self.padded // 64, 1) * 64
        parts = []
        for start in range(0, self.rows, step):
            rows = min(step, self.rows - start)
            tile = self._dequantize_rows(inputs.dtype, start, rows, workspace.tensor)
            parts.append(nn.functional.linear(inputs, tile))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def _run(
        self,
        addresses: tuple[int, int, int],
        dtype: torch.dtype,
        start: int,
        rows: int,
        tokens: int,
    ) -> None:
        """Call a kernel on `rows` rows from `start`, given its inputs, scratch and outputs."""
        run, job = self._bind(addresses, dtype, start, rows, tokens, team(rows * self.columns))
        run(job)

    def _bind(
        self,
        addresses: tuple[int, int, int],
        dtype: torch.dtype,
        start: int,
        rows: int,
        tokens: int,
        crew: tuple[int, int],
    ) -> Step:
        planes, codebook, stride, half = self._locate(start)
        job = pack_job(codebook, *addresses, *crew, stride, rows, self.columns, *planes)
        return self._kernel(half, dtype == torch.bfloat16, tokens), job

    def _kernel(self, half: bool, bfloat16: bool, tokens: int) -> Callable[[bytes], None]:
        if half and bfloat16 and tokens and takes_words(TARGETS[self.target], self.padded):
            return word_kernel(self.target, self.bits, tokens)
        return kernel(self.target, self.bits, half, bfloat16, tokens)


def check_features(inputs: Tensor, columns: int) -> None:
    if inputs.shape[-1] != columns:
        raise AnyprecError(
            f"This layer takes {columns} features, but its input has {inputs.shape[-1]}."
        )


def is_plain(tensor: Tensor | None, shape: tuple[int, ...]) -> TypeGuard[Tensor]:
    return tensor is not None and tensor.is_cpu and tensor.shape == shape and tensor.is_contiguous()


def misplaced() -> AnyprecError:
    return AnyprecError(
        "A packed layer's planes or codebook have the wrong shape or are not on its input's "
        "device. Move the whole model with .to(), or load it again."
    )


def width_changed() -> AnyprecError:
    return AnyprecError("The width changed since the forward pass. Run that again.")


def is_traced() -> bool:
    """Whether torch is recording a graph, in which a call to a kernel would leave no trace."""
    # make_fx and its like record through a dispatch mode.
    return torch.compiler.is_compiling() or _is_jit_tracing() or _dispatch_modes() > 0

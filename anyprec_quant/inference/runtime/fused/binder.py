"""Bind kernels to buffers for a number of tokens. A *step* is such a call, ready to repeat."""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.packed_matrix import Addresses, PrecisionView
from anyprec_quant.kernels.codegen.jit import ONE_THREAD, KernelCall, Threads, program
from anyprec_quant.kernels.ops.block_ops import LANES, BlockOpArguments, block_op
from anyprec_quant.kernels.ops.dense import DenseArguments, dense_matmul
from anyprec_quant.source.model.devices import threads_for

from .parts import Projection, RmsNorm, RopeTables

# The cost of a block op on one value, as the number of matmul weights that take as long.
_OP_COST = 8


class TorchCall(NamedTuple):
    """A step that runs in torch, because no kernel takes it."""

    run: Callable[[], object]


Step = KernelCall | TorchCall


def join(target: str, steps: Iterable[Step]) -> list[Step]:
    """Merge each run of consecutive kernel calls into one call."""
    joined: list[Step] = []
    for are_kernels, run in groupby(steps, lambda step: isinstance(step, KernelCall)):
        calls: list[Any] = list(run)
        joined += [program(target, calls)] if are_kernels else calls
    return joined


def run_steps(steps: Iterable[Step]) -> None:
    for step in steps:
        step.run()


class Binder:
    """A builder of steps, which run in turn on the same buffers.

    The steps hold addresses: they are valid while this object lives and the weights do not move.
    With `is_prefill` the tokens are one prompt's. Otherwise each gets what it would get alone.
    """

    def __init__(self, target: str, tokens: int, is_prefill: bool) -> None:
        self.target = target
        self.tokens = tokens
        self.is_prefill = is_prefill
        self._buffers: dict[tuple[object, int], Tensor] = {}
        self._scratches: list[Tensor] = []

    def buffer(self, name: object, length: int, dtype: torch.dtype = torch.bfloat16) -> Tensor:
        """Return a [tokens, length] buffer, the same one for the same name and length."""
        if (name, length) not in self._buffers:
            size = self.tokens * length
            padded = _empty(size + LANES, dtype)  # An op works on whole vectors.
            self._buffers[name, length] = padded[:size].view(self.tokens, length)
        return self._buffers[name, length]

    def residual(self, width: int) -> Tensor:
        """Return the buffer of a block's input, which the block overwrites with its output."""
        return self.buffer("residual", width)

    def rope_tables(self, name: object, rotated: int) -> RopeTables:
        return RopeTables(*(self.buffer((table, name), rotated) for table in RopeTables._fields))

    def scratch(self, nbytes: int) -> int:
        """Return the address of scratch memory. Smaller, older buffers stay for their steps."""
        if not self._scratches or len(self._scratches[-1]) < nbytes:
            self._scratches.append(_empty(nbytes, torch.uint8))
        return self._scratches[-1].data_ptr()

    def threads_by_token(self, values: Tensor) -> Threads:
        """Return the threads for light work on `values`, which is shared out by tokens."""
        return threads_for(_OP_COST * values.numel()) if self.tokens > 2 else ONE_THREAD

    def project(
        self, projection: Projection, precision: PrecisionView, inputs: Tensor, out: Tensor
    ) -> list[Step]:
        view = projection.matrix.at(precision)
        steps: list[Step]
        if self.is_prefill and not view.can_bind_prefill:
            steps = [TorchCall(lambda: out.copy_(view.multiply(inputs)))]
        else:
            addresses = Addresses(
                inputs=inputs.data_ptr(),
                outputs=out.data_ptr(),
                scratch=self.scratch(view.scratch_bytes(self.tokens)),
            )
            bind = view.bind_prefill if self.is_prefill else view.bind
            threads = threads_for(view.rows * view.columns)
            steps = [bind(addresses, torch.bfloat16, threads, self.tokens)]
        if projection.bias is not None:
            steps.append(self.op("add", out, projection.bias, out))
        return steps

    def project_dense(self, weight: Tensor, inputs: Tensor, out: Tensor) -> Step:
        """Multiply by a small bfloat16 matrix, [rows, columns], that was not quantized."""
        threads = threads_for(4 * self.tokens * weight.numel())  # It has four times the bytes.
        arguments = DenseArguments(
            inputs=inputs.data_ptr(),
            weights=weight.data_ptr(),
            outputs=out.data_ptr(),
            tokens=self.tokens,
            rows=weight.shape[0],
            columns=weight.shape[1],
            launcher=threads.launcher,
            threads=threads.number,
        )
        return dense_matmul(self.target, arguments)

    def norm(self, norm: RmsNorm, values: Tensor, out: Tensor, scale: float = 1.0) -> Step:
        """Normalize each segment of the values that is as long as the norm's weights."""
        settings = {"epsilon": norm.epsilon, "offset": norm.offset, "scale": scale}
        return self.op("norm", values, norm.weight, out, **settings)

    def rope(self, heads: Tensor, head_size: int, tables: RopeTables) -> Step:
        """Rotate `heads`, [tokens, heads * head_size], in place."""
        by_head = heads.unflatten(1, (-1, head_size))
        settings = {"sines": tables.sines.data_ptr(), "rotated": tables.sines.shape[1]}
        return self.op("rope", by_head, tables.cosines, by_head, **settings)

    def op(self, name: str, values: Tensor, operand: Tensor, out: Tensor, **more: Any) -> Step:
        """Bind a block op to `values` and `out`, which are [tokens, segments, length].

        If they are 2D, the length is the operand's. That is [length], [tokens, length], or 3D too.
        """
        length = values.shape[2] if values.ndim == 3 else operand.shape[-1]
        values, out = (each.view(len(each), -1, length) for each in (values, out))
        threads = self.threads_by_token(values)
        arguments = BlockOpArguments(
            values=values.data_ptr(),
            out=out.data_ptr(),
            operand=operand.data_ptr(),
            length=length,
            segments=values.shape[1],
            tokens=len(values),
            values_stride=values.stride(0),
            out_stride=out.stride(0),
            operand_stride=operand.stride(0) if operand.ndim > 1 else 0,
            values_gap=values.stride(1) - length,
            operand_step=operand.stride(1) if operand.ndim == 3 else 0,
            launcher=threads.launcher,
            threads=threads.number,
            **more,
        )
        return block_op(self.target, name, arguments)


def _empty(size: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # Calls outside that mode write to it too.
        return torch.empty(size, dtype=dtype, device="cpu")

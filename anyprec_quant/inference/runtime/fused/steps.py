"""The steps of a fused block: norm, attention with rope, add, norm, MLP, add.

`BlockWeights` describes a block, and `Binder` turns it into kernel calls on buffers for a number of
tokens. The caller adds the attention itself, between `before_attention` and `after_attention`.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.memory import is_array
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    Addresses,
    MatrixView,
    PackedMatrix,
    PrecisionView,
)
from anyprec_quant.kernels.codegen.jit import ONE_THREAD, KernelCall, program
from anyprec_quant.kernels.ops.block_ops import LANES, BlockOpArguments, block_op
from anyprec_quant.source.model.devices import threads_for

# The cost of a block op on one value, as the number of matmul weights that take as long.
_OP_COST = 8

# A mixture of experts, which runs in torch. It maps [1, tokens, width] to the same shape.
Mixture = Callable[[Tensor], Tensor]


class Projection(NamedTuple):
    matrix: PackedMatrix
    bias: Tensor | None


class RmsNorm(NamedTuple):
    weight: Tensor
    epsilon: float
    offset: float
    """A constant that is added to the weights. Gemma stores each weight minus one."""


class Attention(NamedTuple):
    inputs: list[Projection]
    """The query, key and value projections, or one projection with the rows of all three."""
    output: Projection
    query_norm: RmsNorm | None
    key_norm: RmsNorm | None
    head_size: int
    scale: float
    window: int | None

    @property
    def lengths(self) -> list[int]:
        """The lengths of one token's queries, keys and values, over all heads."""
        queries = self.output.matrix.columns
        keys = (sum(each.matrix.rows for each in self.inputs) - queries) // 2
        return [queries, keys, keys]

    @property
    def key_heads(self) -> int:
        return self.lengths[1] // self.head_size


class GatedMlp(NamedTuple):
    inputs: list[Projection]
    """The gate and the up projection, or one with the rows of both."""
    output: Projection
    gate: str
    """The name of the block op that applies the gate: "silu_gate" or "gelu_gate"."""


class BlockWeights(NamedTuple):
    """The weights of one transformer block. Only Gemma has the two output norms."""

    attention_norm: RmsNorm
    attention: Attention
    attention_output_norm: RmsNorm | None
    mlp_norm: RmsNorm
    mlp: GatedMlp | Mixture
    mlp_output_norm: RmsNorm | None

    @property
    def width(self) -> int:
        return self.attention.output.matrix.rows

    @property
    def target(self) -> str:
        return self.attention.output.matrix.target

    @property
    def projections(self) -> list[Projection]:
        parts = [
            part for part in (self.attention, self.mlp) if isinstance(part, Attention | GatedMlp)
        ]
        return [each for part in parts for each in (*part.inputs, part.output)]

    def views(self, precision: PrecisionView) -> list[MatrixView]:
        return [each.matrix.at(precision) for each in self.projections]

    def fits_kernels(self) -> bool:
        """Tell whether the block's sizes, norms and biases are ones that the kernels take."""
        attention = self.attention
        whole = self.attention_norm, self.attention_output_norm, self.mlp_norm, self.mlp_output_norm
        by_head = attention.query_norm, attention.key_norm
        vectors = [(each.bias, each.matrix.rows) for each in self.projections]
        vectors += [(norm.weight, self.width) for norm in whole if norm]
        vectors += [(norm.weight, attention.head_size) for norm in by_head if norm]
        lengths = [attention.head_size, *(each.matrix.columns for each in self.projections)]
        return not any(length % LANES for length in lengths) and all(
            vector is None or is_bfloat16(vector, (length,)) for vector, length in vectors
        )


def can_rotate(rotated: int, head_size: int) -> bool:
    """Tell whether the rope kernel can rotate the first `rotated` values of each head."""
    return 0 < rotated <= head_size and rotated % (2 * LANES) == 0


def is_bfloat16(tensor: Tensor | None, shape: tuple[int, ...]) -> bool:
    return is_array(tensor, shape) and tensor.dtype is torch.bfloat16


class TorchCall(NamedTuple):
    """A step that runs in torch, because no kernel takes it."""

    run: Callable[[], object]


Step = KernelCall | TorchCall


class RopeTables(NamedTuple):
    """Rope's tables, each [tokens, rotated values of a head]."""

    cosines: Tensor
    sines: Tensor


class Heads(NamedTuple):
    """The buffers that the attention reads and writes, each [tokens, heads * head_size]."""

    queries: Tensor
    keys: Tensor
    values: Tensor
    attended: Tensor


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
    """A builder of the steps of any number of blocks, which run in turn on the same buffers.

    The steps hold addresses: they are valid while this object lives and the weights do not move.
    With `is_prefill` the tokens are one prompt's. Otherwise each gets what it would get alone.
    """

    def __init__(self, target: str, tokens: int, is_prefill: bool) -> None:
        self.target = target
        self.tokens = tokens
        self._is_prefill = is_prefill
        self._buffers: dict[tuple[object, int], Tensor] = {}
        self._scratches: list[Tensor] = []

    def buffer(self, name: object, length: int) -> Tensor:
        """Return a bfloat16 [tokens, length] buffer, the same one for the same arguments."""
        if (name, length) not in self._buffers:
            self._buffers[name, length] = _empty((self.tokens, length), torch.bfloat16)
        return self._buffers[name, length]

    def residual(self, width: int) -> Tensor:
        """Return the buffer of a block's input, which the block overwrites with its output."""
        return self.buffer("residual", width)

    def rope_tables(self, name: object, rotated: int) -> RopeTables:
        return RopeTables(*(self.buffer((table, name), rotated) for table in RopeTables._fields))

    def before_attention(
        self, weights: BlockWeights, precision: PrecisionView, rope_tables: RopeTables
    ) -> tuple[list[Step], Heads]:
        attention = weights.attention
        work = self.buffer("work", weights.width)
        steps = [self.norm(weights.attention_norm, self.residual(weights.width), work)]
        projecting, parts = self._project_all(attention.inputs, precision, work, attention.lengths)
        steps += projecting
        queries, keys, values = parts
        heads = Heads(queries, keys, values, self.buffer("attended", attention.lengths[0]))
        for norm, part in ((attention.query_norm, heads.queries), (attention.key_norm, heads.keys)):
            if norm is not None:
                steps.append(self.norm(norm, part, part))
            steps.append(self._rope(part, attention.head_size, rope_tables))
        return steps, heads

    def after_attention(
        self, weights: BlockWeights, precision: PrecisionView, heads: Heads
    ) -> list[Step]:
        work = self.buffer("work", weights.width)
        residual = self.residual(weights.width)
        steps = self.project(weights.attention.output, precision, heads.attended, work)
        steps += self._add(weights.attention_output_norm, work, residual)
        steps.append(self.norm(weights.mlp_norm, residual, work))
        if isinstance(weights.mlp, GatedMlp):
            steps += self._gated_mlp(weights.mlp, precision, work)
        else:
            steps.append(self._mixture(weights.mlp, work))
        return steps + self._add(weights.mlp_output_norm, work, residual)

    def norm(self, norm: RmsNorm, values: Tensor, out: Tensor) -> Step:
        return self._op("norm", values, norm.weight, out, epsilon=norm.epsilon, offset=norm.offset)

    def project(
        self, projection: Projection, precision: PrecisionView, inputs: Tensor, out: Tensor
    ) -> list[Step]:
        view = projection.matrix.at(precision)
        steps: list[Step]
        if self._is_prefill and not view.can_bind_prefill:
            steps = [TorchCall(lambda: out.copy_(view.multiply(inputs)))]
        else:
            addresses = Addresses(
                inputs=inputs.data_ptr(),
                outputs=out.data_ptr(),
                scratch=self._scratch(view.scratch_bytes(self.tokens)),
            )
            bind = view.bind_prefill if self._is_prefill else view.bind
            threads = threads_for(view.rows * view.columns)
            steps = [bind(addresses, torch.bfloat16, threads, self.tokens)]
        if projection.bias is not None:
            steps.append(self._op("add", out, projection.bias, out))
        return steps

    def _project_all(
        self,
        projections: Sequence[Projection],
        precision: PrecisionView,
        inputs: Tensor,
        lengths: list[int],
    ) -> tuple[list[Step], Sequence[Tensor]]:
        """Return the steps and outputs of these `lengths`, from a matrix each or a fused one."""
        outs = [self.buffer(("part", n), each.matrix.rows) for n, each in enumerate(projections)]
        steps = []
        for projection, out in zip(projections, outs, strict=True):
            steps += self.project(projection, precision, inputs, out)
        return steps, outs if outs[1:] else outs[0].split(lengths, dim=1)

    def _gated_mlp(self, mlp: GatedMlp, precision: PrecisionView, work: Tensor) -> list[Step]:
        inner = mlp.output.matrix.columns
        steps, (gates, ups) = self._project_all(mlp.inputs, precision, work, [inner, inner])
        gated = gates if gates.is_contiguous() else self.buffer("gated", inner)
        steps.append(self._op(mlp.gate, gates, ups, gated))
        return steps + self.project(mlp.output, precision, gated, work)

    def _mixture(self, mixture: Mixture, work: Tensor) -> Step:
        parts = [work] if self._is_prefill else work.split(1)  # torch's rounding varies by batch.
        return TorchCall(lambda: [part.copy_(mixture(part[None].clone())[0]) for part in parts])

    def _add(self, norm: RmsNorm | None, work: Tensor, residual: Tensor) -> list[Step]:
        norming = [] if norm is None else [self.norm(norm, work, work)]
        return [*norming, self._op("add", residual, work, residual)]

    def _rope(self, heads: Tensor, head_size: int, rope_tables: RopeTables) -> Step:
        return self._op(
            "rope",
            heads,
            rope_tables.cosines,
            heads,
            length=head_size,
            sines=rope_tables.sines.data_ptr(),
            rotated=rope_tables.sines.shape[1],
        )

    def _op(
        self, name: str, values: Tensor, operand: Tensor, out: Tensor, length: int = 0, **more: Any
    ) -> Step:
        """Bind a block op. `operand` is [tokens, length], or [length] for all tokens alike."""
        length = length or operand.shape[-1]
        threads = threads_for(_OP_COST * values.numel()) if self.tokens > 2 else ONE_THREAD
        arguments = BlockOpArguments(
            values=values.data_ptr(),
            out=out.data_ptr(),
            operand=operand.data_ptr(),
            length=length,
            segments=values.shape[1] // length,
            tokens=self.tokens,
            values_stride=values.stride(0),
            out_stride=out.stride(0),
            operand_stride=operand.stride(0) if operand.ndim == 2 else 0,
            launcher=threads.launcher,
            threads=threads.number,
            **more,
        )
        return block_op(self.target, name, arguments)

    def _scratch(self, nbytes: int) -> int:
        """Return the address of scratch memory. Smaller, older buffers stay for their steps."""
        if not self._scratches or len(self._scratches[-1]) < nbytes:
            self._scratches.append(_empty((nbytes,), torch.uint8))
        return self._scratches[-1].data_ptr()


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # Calls outside that mode write to it too.
        return torch.empty(shape, dtype=dtype, device="cpu")

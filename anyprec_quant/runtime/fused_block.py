"""A fused block: one token in bfloat16 through a block of the Llama kind, in a few kernel calls.

Such a block is: norm, attention with rope, add, norm, gated SiLU, add. This file knows nothing of
transformers. Its caller brings the attention itself, with the KV cache.
"""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from anyprec_quant.kernels.codegen.programs import KernelCall, program
from anyprec_quant.kernels.ops.block_ops import LANES, BlockOpArguments, block_op
from anyprec_quant.model.threads import threads_for

from .matrices.interface import Addresses, MatrixView, PackedMatrix
from .matrices.memory import is_cpu_array
from .matrices.precision_view import PrecisionView

# Takes queries [1, key heads, queries for each, size], and the new keys and values
# [1, key heads, 1, size]. Gives the queries' results, in their shape.
Attend = Callable[[Tensor, Tensor, Tensor], Tensor]


class Projection(NamedTuple):
    matrix: PackedMatrix
    bias: Tensor | None


class RmsNorm(NamedTuple):
    weight: Tensor
    epsilon: float


class GatedMlp(NamedTuple):
    gate: Projection
    up: Projection
    down: Projection


class BlockWeights(NamedTuple):
    head_size: int
    attention_norm: RmsNorm
    query: Projection
    key: Projection
    value: Projection
    output: Projection
    query_norm: RmsNorm | None
    key_norm: RmsNorm | None
    mlp_norm: RmsNorm
    mlp: GatedMlp | None
    """None for a mixture of experts, which the caller runs."""

    @property
    def projections(self) -> list[Projection]:
        return [self.query, self.key, self.value, self.output, *(self.mlp or ())]

    def fit_the_kernels(self) -> bool:
        width = self.query.matrix.columns
        vectors = [(each.bias, each.matrix.rows) for each in self.projections]
        vectors += [(norm.weight, width) for norm in (self.attention_norm, self.mlp_norm)]
        vectors += [
            (norm.weight, self.head_size) for norm in (self.query_norm, self.key_norm) if norm
        ]
        lengths = [self.head_size // 2, *(each.matrix.rows for each in self.projections)]
        return not any(length % LANES for length in lengths) and all(
            vector is None or is_bfloat16(vector, (length,)) for vector, length in vectors
        )


def is_bfloat16(tensor: Tensor | None, shape: tuple[int, ...]) -> bool:
    return is_cpu_array(tensor, shape) and tensor.dtype is torch.bfloat16


class _BoundBlock(NamedTuple):
    """A block's kernels at one precision, and what they were bound for."""

    before_attention: KernelCall
    after_attention: KernelCall
    scratch: Tensor
    views: list[MatrixView]
    fingerprint: object


def _fingerprint(views: list[MatrixView]) -> object:
    return torch.get_num_threads(), [view.fingerprint() for view in views]


class FusedBlock:
    """A block's buffers, for one thread at a time. Its norms and biases must not move."""

    def __init__(self, weights: BlockWeights) -> None:
        self._weights = weights
        self._bound = WeakKeyDictionary[PrecisionView, _BoundBlock]()
        size = weights.head_size
        width = weights.output.matrix.rows
        inner = weights.mlp.gate.matrix.rows if weights.mlp else 0
        lengths = [each.matrix.rows for each in (weights.query, weights.key, weights.value)]
        lengths += [width, width, inner, inner]
        with torch.inference_mode(False):  # Calls outside that mode write to them too.
            memory = torch.zeros(sum(lengths), dtype=torch.bfloat16, device="cpu")
            queries, keys, values, work, residual, self._gates, self._ups = memory.split(lengths)
            self._keys = keys.view(1, -1, 1, size)
            self._values = values.view(1, -1, 1, size)
            # The queries that share a key head go as one sequence.
            self._queries = queries.view(1, self._keys.shape[1], -1, size)
            self._work = work.view(1, 1, -1)
            self._residual = residual.view(1, 1, -1)
        self._rotated_heads = (len(queries) + len(keys)) // size

    def run(
        self,
        precision: PrecisionView,
        hidden: Tensor,
        angles: tuple[Tensor, Tensor],
        attend: Attend,
        mixture: Callable[[Tensor], Tensor] | None,
    ) -> Tensor | None:
        """[1, 1, width] from the same. None, with nothing done, if no kernel takes the matrices."""
        bound = self._bound.get(precision)
        if bound is None or bound.fingerprint != _fingerprint(bound.views):
            views = [each.matrix.at(precision) for each in self._weights.projections]
            if not all(view.can_bind(torch.bfloat16) for view in views):
                return None
            bound = self._bind(precision, views)
            self._bound[precision] = bound
        self._residual.copy_(hidden)
        bound.before_attention.run()
        self._rope(*angles)
        self._queries.copy_(attend(self._queries, self._keys.clone(), self._values.clone()))
        bound.after_attention.run()
        if mixture is not None:
            return self._residual + mixture(self._work.clone())
        return self._residual.clone()

    def _rope(self, cosines: Tensor, sines: Tensor) -> None:
        heads = self._queries.data_ptr()  # The keys lie right after the queries.
        arguments = BlockOpArguments(
            values=heads,
            out=heads,
            operand=cosines.data_ptr(),
            sines=sines.data_ptr(),
            length=self._weights.head_size,
            segments=self._rotated_heads,
        )
        block_op(self._weights.query.matrix.target, "rope", arguments).run()

    def _bind(self, precision: PrecisionView, views: list[MatrixView]) -> _BoundBlock:
        weights = self._weights
        target = weights.query.matrix.target
        room = max(view.scratch_bytes() for view in views)
        scratch = torch.empty(room, dtype=torch.uint8, device="cpu")

        def op(
            name: str, values: Tensor, operand: Tensor, out: Tensor, epsilon: float = 0
        ) -> KernelCall:
            arguments = BlockOpArguments(
                values=values.data_ptr(),
                out=out.data_ptr(),
                operand=operand.data_ptr(),
                length=operand.numel(),
                segments=values.numel() // operand.numel(),
                epsilon=epsilon,
            )
            return block_op(target, name, arguments)

        def norm(norm: RmsNorm, values: Tensor, out: Tensor) -> KernelCall:
            return op("norm", values, norm.weight, out, norm.epsilon)

        def project(projection: Projection, inputs: Tensor, out: Tensor) -> list[KernelCall]:
            view = projection.matrix.at(precision)
            addresses = Addresses(
                inputs=inputs.data_ptr(), outputs=out.data_ptr(), scratch=scratch.data_ptr()
            )
            calls = [view.bind(addresses, torch.bfloat16, threads_for(view.rows * view.columns))]
            if projection.bias is not None:
                calls.append(op("add", out, projection.bias, out))
            return calls

        work = self._work
        residual = self._residual
        before = [
            norm(weights.attention_norm, residual, work),
            *project(weights.query, work, self._queries),
            *project(weights.key, work, self._keys),
            *project(weights.value, work, self._values),
        ]
        if weights.query_norm is not None:
            before.append(norm(weights.query_norm, self._queries, self._queries))
        if weights.key_norm is not None:
            before.append(norm(weights.key_norm, self._keys, self._keys))
        after = [
            *project(weights.output, self._queries, work),
            op("add", residual, work, residual),
            norm(weights.mlp_norm, residual, work),
        ]
        if weights.mlp is not None:
            after += [
                *project(weights.mlp.gate, work, self._gates),
                *project(weights.mlp.up, work, self._ups),
                op("gate", self._gates, self._ups, self._gates),
                *project(weights.mlp.down, self._gates, work),
                op("add", residual, work, residual),
            ]
        return _BoundBlock(
            program(target, before), program(target, after), scratch, views, _fingerprint(views)
        )

"""Run one token through one fused block. The caller supplies the attention and its KV cache."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.packed_matrix import MatrixView, PrecisionView

from .binder import Binder, Step, join, run_steps
from .parts import BlockWeights, can_rotate, is_bfloat16
from .steps import BlockSteps, Heads

# Takes queries [1, key heads, queries for each, size], and the new keys and values
# [1, key heads, 1, size]. Gives the queries' results, in their shape.
Attend = Callable[[Tensor, Tensor, Tensor], Tensor]


class _BoundBlock(NamedTuple):
    """A block's kernel calls at one precision, with the memory that they were bound to."""

    before_attention: list[Step]
    heads: Heads  # in the shapes of `Attend`
    after_attention: list[Step]
    views: list[MatrixView]
    fingerprint: object


def _fingerprint(views: list[MatrixView]) -> object:
    return torch.get_num_threads(), [view.fingerprint() for view in views]


class FusedBlock:
    """One block with its buffers, for one thread at a time. Its norms and biases must not move."""

    def __init__(self, weights: BlockWeights, rotated: int) -> None:
        self._weights = weights
        self._binder = Binder(weights.target, tokens=1, is_prefill=False)
        self._rope_tables = self._binder.rope_tables("", rotated)
        self._residual = self._binder.residual(weights.width)
        self._bound = WeakKeyDictionary[PrecisionView, _BoundBlock]()

    @staticmethod
    def takes(weights: BlockWeights, hidden: Tensor, rotated: int) -> bool:
        """Tell whether the kernels can run this token, in a block that fits them."""
        is_readable = is_bfloat16(hidden, (1, 1, weights.width))
        return is_readable and can_rotate(rotated, weights.softmax_attention.head_size)

    def run(
        self,
        precision: PrecisionView,
        hidden: Tensor,
        rope_tables: tuple[Tensor, Tensor],
        attend: Attend,
    ) -> Tensor | None:
        """Run the block on `hidden`, bfloat16 [1, 1, width], and return the same shape.

        Returns None, having done nothing, if no kernel takes the matrices.
        """
        bound = self._bound.get(precision)
        if bound is None or bound.fingerprint != _fingerprint(bound.views):
            views = self._weights.views(precision)
            if not all(view.can_bind(torch.bfloat16) for view in views):
                return None
            with torch.inference_mode(False):
                bound = self._bind(precision, views)
            self._bound[precision] = bound
        for buffer, values in zip(
            (self._residual, *self._rope_tables), (hidden, *rope_tables), strict=True
        ):
            buffer.copy_(values[0])
        run_steps(bound.before_attention)
        heads = bound.heads
        heads.attended.copy_(attend(heads.queries, heads.keys.clone(), heads.values.clone()))
        run_steps(bound.after_attention)
        return self._residual[None].clone()

    def _bind(self, precision: PrecisionView, views: list[MatrixView]) -> _BoundBlock:
        weights = self._weights
        attention = weights.softmax_attention
        block = BlockSteps(self._binder, weights, precision)
        heads = block.before_attention(attention, self._rope_tables)
        before = block.take()
        block.after_attention(attention, heads.attended)
        block.mlps()
        after = block.take()
        # The queries that share a key head go as one sequence.
        shape = 1, attention.key_heads, -1, attention.head_size
        return _BoundBlock(
            before_attention=join(weights.target, before),
            heads=Heads(*(part.view(shape) for part in heads)),
            after_attention=join(weights.target, after),
            views=views,
            fingerprint=_fingerprint(views),
        )

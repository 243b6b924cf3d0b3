"""Run one token through one block on a GPU, as two CUDA graphs with the attention between them.

A token's kernels take less time to run than Python takes to launch them, and a graph launches many
at once. The attention stays outside, so any of transformers' caches works, and grows as usual.
Until there are graphs, the same steps run one by one, and give the same bits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from anyprec_quant.inference.runtime.matrices.gpu_trials import is_capturing
from anyprec_quant.inference.runtime.matrices.gpu_view import KERNEL_DTYPES, GpuView
from anyprec_quant.inference.runtime.matrices.packed_matrix import PackedMatrix, PrecisionView

from . import cuda_graphs
from .parts import BlockWeights, GatedMlp, Projection, RmsNorm, TorchMixture
from .single_token import Attend

# For each matrix, what multiplies by it: its view, or that view's plan.
Multipliers = dict[PackedMatrix, Any]

_GATES: dict[str, Callable[[Tensor], Tensor]] = {
    "silu_gate": nn.functional.silu,
    "gelu_gate": lambda gates: nn.functional.gelu(gates, approximate="tanh"),
}


class _Graphs(NamedTuple):
    """A block's graphs at one precision, with the tensors that they read and write."""

    plans: Multipliers
    inputs: list[Tensor]
    """The hidden state, the cosines and the sines."""
    before_attention: torch.cuda.CUDAGraph
    heads: list[Tensor]
    """The queries, keys and values. The attention's result then replaces the queries."""
    after_attention: torch.cuda.CUDAGraph
    result: Tensor

    def replay(self, inputs: list[Tensor], attend: Attend) -> Tensor:
        torch._foreach_copy_(self.inputs, inputs)
        self.before_attention.replay()
        queries, keys, values = self.heads
        queries.copy_(attend(queries, keys.clone(), values.clone()))
        self.after_attention.replay()
        return self.result.clone()


class GraphedBlock:
    """One block with its graphs, for one stream. Its norms and biases must not move."""

    def __init__(self, weights: BlockWeights, rotated: int) -> None:
        self._weights = weights
        self._matrices = [each.matrix for each in weights.projections]
        self._graphs = WeakKeyDictionary[PrecisionView, _Graphs]()
        # A first run compiles the kernels and tries them, which cannot be done in a graph.
        self._has_run = WeakSet[PrecisionView]()

    @staticmethod
    def takes(weights: BlockWeights, hidden: Tensor, rotated: int) -> bool:
        """Tell whether these steps can run this token."""
        like = weights.attention_norm.weight
        return (
            (hidden.device, hidden.dtype) == (like.device, like.dtype)
            and hidden.dtype in KERNEL_DTYPES
            and 0 < rotated <= weights.softmax_attention.head_size
        )

    def run(
        self,
        precision: PrecisionView,
        hidden: Tensor,
        rope_tables: tuple[Tensor, Tensor],
        attend: Attend,
    ) -> Tensor:
        """Run the block on `hidden` [1, 1, width], and return the same shape."""
        weights = self._weights
        views = {matrix: matrix.at(precision) for matrix in self._matrices}
        inputs = [hidden, *rope_tables]
        if graphs := self._find_graphs(precision, views, inputs):
            hidden = graphs.replay(inputs, attend)
        else:
            hidden = _run_steps(weights, views, inputs, attend)
            self._has_run.add(precision)
        # A mixture's own code may wait for the GPU, so it is in neither graph.
        return hidden if isinstance(weights.mlp, GatedMlp) else _add_mlp(weights, views, hidden)

    def _find_graphs(
        self, precision: PrecisionView, views: Multipliers, inputs: list[Tensor]
    ) -> _Graphs | None:
        """Return graphs that are up to date. None can run inside a graph of the user's own."""
        is_ready = precision in self._has_run and all(type(v) is GpuView for v in views.values())
        if not is_ready or is_capturing(inputs[0].device):
            return None
        plans = {matrix: view.kernels.plan() for matrix, view in views.items()}
        graphs = self._graphs.get(precision)
        if graphs is not None and graphs.plans == plans:
            return graphs
        if not all(plans.values()):
            return None
        if graphs := cuda_graphs.try_capturing(lambda: self._capture(plans, inputs)):
            self._graphs[precision] = graphs
        return graphs

    def _capture(self, plans: Multipliers, inputs: list[Tensor]) -> _Graphs:
        """Capture both graphs, and check them once against the steps themselves."""
        weights = self._weights
        own = [torch.zeros_like(each) for each in inputs]
        others = list(self._graphs.values())  # They run in turn, so they can share their memory.
        pool = others[0].before_attention.pool() if others else None
        with torch.cuda.device_of(own[0]):
            before, heads = cuda_graphs.capture(
                lambda: _before_attention(weights, plans, *own), pool
            )
            after, result = cuda_graphs.capture(
                lambda: _after_attention(weights, plans, own[0], heads[0]), before.pool()
            )
        graphs = _Graphs(plans, own, before, heads, after, result)

        def mix(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            return values + (queries + keys).tanh()

        expected = _run_steps(weights, plans, inputs, mix)
        if not graphs.replay(inputs, mix).allclose(expected, rtol=0, atol=0, equal_nan=True):
            raise RuntimeError("a graph does not give the result of its steps")
        return graphs


def _run_steps(
    weights: BlockWeights, multipliers: Multipliers, inputs: list[Tensor], attend: Attend
) -> Tensor:
    attended = attend(*_before_attention(weights, multipliers, *inputs))
    return _after_attention(weights, multipliers, inputs[0], attended)


def _before_attention(
    weights: BlockWeights, multipliers: Multipliers, hidden: Tensor, cosines: Tensor, sines: Tensor
) -> list[Tensor]:
    """Return the queries, keys and values, in the shapes that `Attend` takes."""
    attention = weights.softmax_attention
    normed = _norm(weights.attention_norm, hidden)
    parts = _project_all(attention.inputs, multipliers, normed, attention.lengths)
    shape = 1, attention.key_heads, -1, attention.head_size
    queries, keys, values = (part.view(shape) for part in parts)
    queries = _rope(_norm(attention.query_norm, queries), cosines, sines)
    keys = _rope(_norm(attention.key_norm, keys), cosines, sines)
    return [queries, keys, values]


def _after_attention(
    weights: BlockWeights, multipliers: Multipliers, hidden: Tensor, attended: Tensor
) -> Tensor:
    """Add the attention's output to `hidden`, and then the MLP's, unless that is a mixture."""
    outputs = _project(weights.attention.output, multipliers, attended.reshape(1, 1, -1))
    hidden = hidden.add(_norm(weights.attention_output_norm, outputs), alpha=weights.branch_scale)
    return _add_mlp(weights, multipliers, hidden) if isinstance(weights.mlp, GatedMlp) else hidden


def _add_mlp(weights: BlockWeights, multipliers: Multipliers, hidden: Tensor) -> Tensor:
    mlp = weights.mlp
    normed = _norm(weights.mlp_norm, hidden)
    if isinstance(mlp, GatedMlp):
        gates, ups = _project_all(mlp.inputs, multipliers, normed, [mlp.output.matrix.columns] * 2)
        outputs = _project(mlp.output, multipliers, _GATES[mlp.gate](gates) * ups)
    else:
        outputs = cast(TorchMixture, mlp)(normed)
    return hidden.add(_norm(weights.mlp_output_norm, outputs), alpha=weights.branch_scale)


def _project(projection: Projection, multipliers: Multipliers, inputs: Tensor) -> Tensor:
    outputs = multipliers[projection.matrix].multiply(inputs)
    return outputs if projection.bias is None else outputs.add_(projection.bias)


def _project_all(
    projections: list[Projection], multipliers: Multipliers, inputs: Tensor, lengths: list[int]
) -> list[Tensor]:
    """Return outputs of these `lengths`, from a matrix each or from a fused one."""
    parts = [_project(projection, multipliers, inputs) for projection in projections]
    return parts if parts[1:] else list(parts[0].split(lengths, dim=-1))


def _norm(norm: RmsNorm | None, values: Tensor) -> Tensor:
    if norm is None:
        return values
    if not norm.offset:
        weight = norm.weight.to(values.dtype)
        return nn.functional.rms_norm(values, weight.shape, weight, norm.epsilon)
    weight = norm.weight.float() + norm.offset
    return nn.functional.rms_norm(values.float(), weight.shape, weight, norm.epsilon).to(values)


def _rope(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    rotated = sines.shape[-1]
    half = rotated // 2
    turned = torch.cat([-heads[..., half:rotated], heads[..., :half]], dim=-1)
    result = torch.addcmul(heads[..., :rotated] * cosines, turned, sines)
    return result if rotated == heads.shape[-1] else torch.cat([result, heads[..., rotated:]], -1)

"""The steps of a fused block: norm, attention or DeltaNet, add, norm, MLP or experts, add.

The caller adds the attention itself, between `before_attention` and `after_attention`, since it
owns the KV cache.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView

from .binder import Binder, Step, TorchCall
from .expert_steps import expert_steps
from .parts import (
    Attention,
    BlockWeights,
    DeltaNet,
    Experts,
    GatedMlp,
    Projection,
    RmsNorm,
    RopeTables,
    TorchMixture,
)


class Heads(NamedTuple):
    """The buffers that the attention reads and writes, each [tokens, heads * head_size]."""

    queries: Tensor
    keys: Tensor
    values: Tensor
    attended: Tensor


# Takes a DeltaNet's inputs, steps and rates, and the buffer for its result.
BindDeltaRule = Callable[[Tensor, Tensor, Tensor, Tensor], Step]


class BlockSteps:
    """The steps of one block at one precision. Each method adds some to `steps`, in order."""

    def __init__(self, binder: Binder, weights: BlockWeights, precision: PrecisionView) -> None:
        self.steps: list[Step] = []
        self._binder = binder
        self._weights = weights
        self._precision = precision
        self._residual = binder.residual(weights.width)
        self._work = binder.buffer("work", weights.width)

    def take(self) -> list[Step]:
        """Return the steps so far, and start anew."""
        steps = self.steps
        self.steps = []
        return steps

    def before_attention(self, attention: Attention, rope_tables: RopeTables) -> Heads:
        binder = self._binder
        self._norm(self._weights.attention_norm, self._residual, self._work)
        parts = self._project_all(attention.inputs)
        attended = binder.buffer("attended", attention.lengths[0])
        if attention.shared_block is None and not parts[1:]:
            parts = parts[0].split(attention.lengths, dim=1)
        queries = binder.buffer("queries", attended.shape[1]) if attention.is_gated else parts[0]
        projected = self._gated_queries(attention)[0] if attention.is_gated else parts[0]
        self._norm(attention.query_norm, projected, queries)
        self.steps.append(binder.rope(queries, attention.head_size, rope_tables))
        if attention.shared_block is not None:
            return Heads(queries, queries[:, :0], queries[:, :0], attended)
        keys = parts[1]
        values = parts[2] if parts[2:] else binder.buffer("values", keys.shape[1])
        self._norm(attention.value_norm, parts[-1], values)
        self._norm(attention.key_norm, keys, keys)
        self.steps.append(binder.rope(keys, attention.head_size, rope_tables))
        return Heads(queries, keys, values, attended)

    def after_attention(self, attention: Attention, attended: Tensor) -> None:
        if attention.is_gated:
            by_head = attended.unflatten(1, (-1, attention.head_size))
            self._op("sigmoid_gate", self._gated_queries(attention)[1], by_head, by_head)
        self._project(attention.output, attended, self._work)
        self._add(self._weights.attention_output_norm)

    def delta_net(self, layer: DeltaNet, bind_rule: BindDeltaRule) -> None:
        self._norm(self._weights.attention_norm, self._residual, self._work)
        inputs, gates, steps, rates = self._project_all(layer.inputs)
        attended = self._binder.buffer("attended", gates.shape[1])
        self.steps.append(bind_rule(inputs, steps, rates, attended))
        self._norm(layer.norm, attended, attended)
        self._op("silu_gate", gates, attended, attended)
        self._project(layer.output, attended, self._work)
        self._add(self._weights.attention_output_norm)

    def mlps(self, per_layer_input: Tensor | None = None) -> None:
        """Add all that follows the attention's branch."""
        weights = self._weights
        self._norm(weights.mlp_norm, self._residual, self._work)
        if isinstance(weights.mlp, GatedMlp):
            self._gated_mlp(weights.mlp, self._work)
        elif isinstance(weights.mlp, Experts):
            self._experts(weights.mlp)
        else:
            self._torch_mixture(weights.mlp)
        if (last := weights.per_layer_mlp) is None or per_layer_input is None:
            self._add(weights.mlp_output_norm, weights.output_scale)
            return
        self._add(weights.mlp_output_norm)
        gates = self._part(0, last.inputs[0])
        self._project(last.inputs[0], self._residual, gates)
        self._op(last.gate, gates, per_layer_input, gates)
        self._project(last.output, gates, self._work)
        self._add(weights.per_layer_norm, weights.output_scale)

    def _gated_queries(self, attention: Attention) -> Sequence[Tensor]:
        """Return views of the projected queries and of their gates, [tokens, heads, head_size]."""
        both = self._part(0, attention.inputs[0])
        return both.unflatten(1, (-1, 2, attention.head_size)).unbind(2)

    def _gated_mlp(self, mlp: GatedMlp, out: Tensor) -> None:
        inner = mlp.output.matrix.columns
        parts = self._project_all(mlp.inputs)
        gates, ups = parts if parts[1:] else parts[0].split(inner, dim=1)
        gated = gates if gates.is_contiguous() else self._binder.buffer("gated", inner)
        self._op(mlp.gate, gates, ups, gated)
        self._project(mlp.output, gated, out)

    def _experts(self, experts: Experts) -> None:
        shared = None
        if experts.shared is not None:
            shared = self._binder.buffer("shared", self._weights.width)
            self._gated_mlp(experts.shared, shared)
        self.steps += expert_steps(self._binder, experts, self._precision, self._work, shared)

    def _torch_mixture(self, mixture: TorchMixture) -> None:
        work = self._work
        # torch's rounding varies by batch.
        parts = [work] if self._binder.is_prefill else work.split(1)
        self.steps.append(
            TorchCall(lambda: [part.copy_(mixture(part[None].clone())[0]) for part in parts])
        )

    def _add(self, norm: RmsNorm | None, scale: float = 1.0) -> None:
        """Add a branch's result to the residual, and multiply the sum by `scale`."""
        self._norm(norm, self._work, self._work)
        scales = {"operand_scale": self._weights.branch_scale, "scale": scale}
        self._op("add", self._residual, self._work, self._residual, **scales)

    def _project_all(self, projections: Sequence[Projection]) -> Sequence[Tensor]:
        """Multiply the normed residual by each projection, and return their outputs."""
        outs = [self._part(number, each) for number, each in enumerate(projections)]
        for projection, out in zip(projections, outs, strict=True):
            self._project(projection, self._work, out)
        return outs

    def _part(self, number: int, projection: Projection) -> Tensor:
        return self._binder.buffer(("part", number), projection.matrix.rows)

    def _project(self, projection: Projection, inputs: Tensor, out: Tensor) -> None:
        self.steps += self._binder.project(projection, self._precision, inputs, out)

    def _norm(self, norm: RmsNorm | None, values: Tensor, out: Tensor) -> None:
        if norm is not None:
            self.steps.append(self._binder.norm(norm, values, out))

    def _op(self, name: str, values: Tensor, operand: Tensor, out: Tensor, **more: float) -> None:
        self.steps.append(self._binder.op(name, values, operand, out, **more))

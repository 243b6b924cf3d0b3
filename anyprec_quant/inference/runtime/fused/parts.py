"""The parts of which a fused model is described. They hold weights, and run nothing.

A block is a norm and a mixer of tokens, then a norm and an MLP, each added to the residual. Every
family is some choice of these parts: `hf/fused_families.py` has the choices.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix
from anyprec_quant.inference.runtime.matrices.memory import is_array
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    MatrixView,
    PackedMatrix,
    PrecisionView,
)
from anyprec_quant.kernels.ops.block_ops import LANES
from anyprec_quant.kernels.ops.delta_rule import DeltaShape


class Projection(NamedTuple):
    matrix: PackedMatrix
    bias: Tensor | None


class RmsNorm(NamedTuple):
    weight: Tensor
    epsilon: float
    offset: float
    """A constant that is added to the weights. Gemma stores each weight minus one."""


class Attention(NamedTuple):
    """Softmax attention over a KV cache."""

    inputs: list[Projection]
    """The query, key and value projections, or one projection with the rows of all three.

    With only two, the keys' also gives the values. With `shared_block`, there is only the first.
    """
    output: Projection
    query_norm: RmsNorm | None
    key_norm: RmsNorm | None
    value_norm: RmsNorm | None
    head_size: int
    key_heads: int
    scale: float
    window: int | None
    rope_kind: Hashable
    is_gated: bool
    """Whether each query is followed by gates, whose sigmoids multiply that head's result."""
    shared_block: int | None
    """The earlier block whose keys and values it reads, if it has none of its own."""

    @property
    def lengths(self) -> list[int]:
        """The lengths of one token's queries, keys and values, over all heads."""
        keys = self.key_heads * self.head_size
        return [self.output.matrix.columns, keys, keys]


class DeltaNet(NamedTuple):
    """Linear attention over a state of fixed size: see `kernels/ops/delta_rule.py`."""

    inputs: list[Projection]
    """The projections of the queries, keys and values together, the gates, steps and rates."""
    output: Projection
    norm: RmsNorm
    shape: DeltaShape
    filters: Tensor
    slopes: Tensor
    biases: Tensor


class GatedMlp(NamedTuple):
    inputs: list[Projection]
    """The gate and the up projection, or one with the rows of both."""
    output: Projection
    gate: str
    """The name of the block op that applies the gate: "silu_gate" or "gelu_gate"."""


class Experts(NamedTuple):
    """A mixture of compact, SiLU-gated experts."""

    router: Tensor
    up: CompositeMatrix
    down: CompositeMatrix
    active: int
    normalizes: bool
    """Whether the chosen experts' shares add up to one."""
    shared: GatedMlp | None
    """An expert for every token. Its share is the sigmoid of `shared_gate`'s one output."""
    shared_gate: Tensor | None


# Any other mixture runs in torch. It maps [1, tokens, width] to the same shape.
TorchMixture = Callable[[Tensor], Tensor]


class BlockWeights(NamedTuple):
    """The weights of one block."""

    attention_norm: RmsNorm
    attention: Attention | DeltaNet
    attention_output_norm: RmsNorm | None
    mlp_norm: RmsNorm
    mlp: GatedMlp | Experts | TorchMixture
    mlp_output_norm: RmsNorm | None
    branch_scale: float
    """The factor of what the attention and the MLP add to the residual."""
    per_layer_mlp: GatedMlp | None
    """A third branch, with only a gate. `PerLayerInputs` gives what the gate multiplies."""
    per_layer_norm: RmsNorm | None
    output_scale: float

    @property
    def width(self) -> int:
        return self.attention.output.matrix.rows

    @property
    def target(self) -> str:
        return self.attention.output.matrix.target

    @property
    def softmax_attention(self) -> Attention:
        """The attention, in a family whose blocks have no other kind."""
        assert isinstance(self.attention, Attention)
        return self.attention

    @property
    def projections(self) -> list[Projection]:
        mlp = self.mlp.shared if isinstance(self.mlp, Experts) else self.mlp
        mlps = [part for part in (mlp, self.per_layer_mlp) if isinstance(part, GatedMlp)]
        parts: list[Attention | DeltaNet | GatedMlp] = [self.attention, *mlps]
        return [each for part in parts for each in (*part.inputs, part.output)]

    def views(self, precision: PrecisionView) -> list[MatrixView]:
        return [each.matrix.at(precision) for each in self.projections]

    def fits_kernels(self) -> bool:
        """Tell whether the block's sizes, norms and biases are ones that the kernels take."""
        own = self.attention
        if isinstance(own, Attention):
            head_sizes = [own.head_size]
            by_head = [own.query_norm, own.key_norm, own.value_norm]
        else:
            head_sizes = [own.shape.value_size, own.shape.key_size]
            by_head = [own.norm]
        whole = [part for part in self if isinstance(part, RmsNorm)]
        vectors = [(each.bias, each.matrix.rows) for each in self.projections]
        vectors += [(norm.weight, self.width) for norm in whole]
        vectors += [(norm.weight, head_sizes[0]) for norm in by_head if norm]
        lengths = [*head_sizes, *(each.matrix.columns for each in self.projections)]
        return not any(length % LANES for length in lengths) and all(
            vector is None or is_bfloat16(vector, (length,)) for vector, length in vectors
        )


class RopeTables(NamedTuple):
    """Rope's tables, each [tokens, rotated values of a head]."""

    cosines: Tensor
    sines: Tensor


class PerLayerInputs(NamedTuple):
    """Gemma 4's short vector for each token and block: `(table + norm(projected)) * scale`."""

    embed: Callable[[Tensor], Tensor]
    """Maps token ids [tokens] to the table's rows, [tokens, blocks * length]."""
    projection: Tensor
    """It multiplies the ordinary embeddings."""
    norm: RmsNorm
    scale: float


class DecoderWeights(NamedTuple):
    """All that a fused decoder needs of a model."""

    embed: Callable[[Tensor], Tensor]
    """Maps token ids [tokens] to embeddings [tokens, width]."""
    per_layer_inputs: PerLayerInputs | None
    rope: Callable[[Tensor, Hashable], RopeTables]
    """Maps positions [tokens], and the kind of a block's rope, to the rope's tables."""
    rotated: dict[Hashable, int]
    """How many values of each head each kind of rope rotates."""
    blocks: list[BlockWeights]
    norm: RmsNorm
    head: Projection | Callable[[Tensor], Tensor]
    vocabulary: int
    logit_scale: float
    logit_cap: float | None


def can_rotate(rotated: int, head_size: int) -> bool:
    """Tell whether the rope kernel can rotate the first `rotated` values of each head."""
    return 0 < rotated <= head_size and rotated % (2 * LANES) == 0


def is_bfloat16(tensor: Tensor | None, shape: tuple[int, ...]) -> bool:
    return is_array(tensor, shape) and tensor.dtype is torch.bfloat16

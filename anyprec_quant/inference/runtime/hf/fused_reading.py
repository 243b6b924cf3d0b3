"""Find a fused block's weights in a transformers block, or a fused decoder's in a model."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from anyprec_quant.inference.runtime.fused.parts import (
    Attention,
    BlockWeights,
    DecoderWeights,
    DeltaNet,
    Experts,
    GatedMlp,
    PerLayerInputs,
    Projection,
    RmsNorm,
    RopeTables,
    can_rotate,
    is_bfloat16,
)
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactMatrix
from anyprec_quant.inference.runtime.matrices.packed_matrix import PackedMatrix
from anyprec_quant.kernels.ops.block_ops import LANES
from anyprec_quant.kernels.ops.delta_rule import DeltaShape

from .fused_families import family_of
from .layers import PackedLinear
from .stacks import PackedStacks, is_gated_silu

# The block op for each of torch's and transformers' activations.
_GATES = {"SiLU": "silu_gate", "SiLUActivation": "silu_gate", "GELUTanh": "gelu_gate"}


class _NotStock(Exception):
    """Raised when a module is not exactly as transformers and `load` made it."""


def read_block(block: Any) -> BlockWeights | None:
    """Return a block's weights, or None if it is not just as transformers and `load` made it.

    A mixture of experts is left to its own code, which hooks can watch.
    """
    try:
        return _Reader(block).block(block)
    except _NotStock:
        return None


def read_decoder(model: Any) -> DecoderWeights | None:
    """Return a language model's weights, or None if it cannot run whole in fused blocks."""
    layers = list(getattr(model.get_decoder(), "layers", ()))
    try:
        _require(bool(layers))
        return _Reader(layers[0]).decoder(model, layers)
    except _NotStock:
        return None


class _Reader:
    """A reader of the modules of one family, which is that of `block`."""

    def __init__(self, block: nn.Module) -> None:
        if (family := family_of(block)) is None:
            raise _NotStock
        self._family = family
        self._home = type(block).__module__

    def decoder(self, model: Any, layers: list[Any]) -> DecoderWeights:
        family = self._family
        decoder = model.get_decoder()
        config = decoder.config
        blocks = [self._with_experts(self.block(layer)) for layer in layers]
        cap = getattr(config, "final_logit_softcapping", None)
        self._require_stock(model, "ForCausalLM", "ForConditionalGeneration")
        _require(all(block.fits_kernels() for block in blocks))
        _require(getattr(config, "is_causal", True) and (family.caps_logits or not cap))
        _require(all(each.self_attn.is_causal for each in layers if hasattr(each, "self_attn")))
        _require(is_bfloat16(decoder.norm.weight, (blocks[0].width,)))

        def embed(tokens: Tensor) -> Tensor:
            embeddings = decoder.embed_tokens(tokens)
            return (
                embeddings * config.embedding_multiplier if family.has_multipliers else embeddings
            )

        def rope(positions: Tensor, layer_type: Hashable) -> RopeTables:
            more = [layer_type] if family.rope_by_layer_type else []
            cosines, sines = decoder.rotary_emb(decoder.norm.weight, positions[None], *more)
            return RopeTables(cosines[0], sines[0])

        attentions = [each.attention for each in blocks if isinstance(each.attention, Attention)]
        kinds = {each.rope_kind for each in attentions}
        rotated = {kind: rope(torch.tensor([0]), kind).sines.shape[1] for kind in kinds}
        _require(all(can_rotate(rotated[each.rope_kind], each.head_size) for each in attentions))
        head = model.get_output_embeddings()
        return DecoderWeights(
            embed=embed,
            per_layer_inputs=self._per_layer_inputs(decoder) if blocks[0].per_layer_mlp else None,
            rope=rope,
            rotated=rotated,
            blocks=blocks,
            norm=self._norm(decoder.norm),
            head=_projection(head) if _is_whole_matrix(head) and head.bias is None else head,
            vocabulary=head.out_features,
            logit_scale=1 / config.logits_scaling if family.has_multipliers else 1.0,
            logit_cap=cap,
        )

    def block(self, block: Any) -> BlockWeights:
        family = self._family
        self._require_stock(block, "DecoderLayer")
        _require(not getattr(block, "enable_moe_block", False))  # Gemma 4's, beside its MLP.
        names = ("post_attention", "pre_feedforward", "post_feedforward")
        if family.has_output_norms:
            norms = [self._child_norm(block, f"{name}_layernorm") for name in names]
        else:
            norms = [None, self._norm(block.post_attention_layernorm), None]
        attention_output_norm, mlp_norm, mlp_output_norm = norms
        if mlp_norm is None:
            raise _NotStock
        is_linear = hasattr(block, "linear_attn")
        mlp = getattr(block, family.mlp)
        return BlockWeights(
            attention_norm=self._norm(block.input_layernorm),
            attention=self._delta_net(block) if is_linear else self._attention(block.self_attn),
            attention_output_norm=attention_output_norm,
            mlp_norm=mlp_norm,
            mlp=mlp if hasattr(mlp, "experts") else self._mlp(mlp),
            mlp_output_norm=mlp_output_norm,
            branch_scale=block.residual_multiplier if family.has_multipliers else 1.0,
            per_layer_mlp=_per_layer_mlp(block),
            per_layer_norm=self._child_norm(block, "post_per_layer_input_norm"),
            output_scale=float(getattr(block, "layer_scalar", 1)),
        )

    def _attention(self, module: Any) -> Attention:
        family = self._family
        self._require_stock(module, "Attention")
        _require(not getattr(module, "attn_logit_softcapping", None))
        layers = (getattr(module, key, None) for key in family.attention_inputs)
        output = _projection(module.o_proj)
        owner = module.config if family.window_in_config else module
        value_norm = None
        if hasattr(module, "v_norm"):  # It has no weights.
            ones = torch.ones(module.head_dim, dtype=torch.bfloat16)
            value_norm = RmsNorm(ones, _epsilon(module.v_norm), offset=0.0)
        return Attention(
            inputs=[_projection(layer) for layer in layers if layer is not None],
            output=output,
            query_norm=self._child_norm(module, "q_norm"),
            key_norm=self._child_norm(module, "k_norm"),
            value_norm=value_norm,
            head_size=module.head_dim,
            key_heads=output.matrix.columns // module.head_dim // module.num_key_value_groups,
            scale=module.scaling,
            window=getattr(owner, "sliding_window", None),
            rope_kind=module.layer_type if family.rope_by_layer_type else None,
            is_gated=family.gates_attention,
            shared_block=_shared_block(module),
        )

    def _delta_net(self, block: Any) -> DeltaNet:
        module = block.linear_attn
        self._require_stock(module, "GatedDeltaNet")
        self._require_stock(module.norm, "RMSNormGated")
        _require(module.activation == module.norm.activation == "silu")
        names = ("in_proj_qkv", "in_proj_z", "in_proj_a", "in_proj_b")
        return DeltaNet(
            inputs=[_projection(getattr(module, name)) for name in names],
            output=_projection(module.out_proj),
            norm=RmsNorm(module.norm.weight, _epsilon(module.norm), offset=0.0),
            shape=DeltaShape(
                key_heads=module.num_k_heads,
                value_heads=module.num_v_heads,
                key_size=module.head_k_dim,
                value_size=module.head_v_dim,
                taps=module.conv_kernel_size,
            ),
            filters=module.conv1d.weight.detach()[:, 0].T.float().contiguous(),
            slopes=-module.A_log.detach().float().exp(),
            biases=module.dt_bias.detach().float(),
        )

    def _mlp(self, module: Any) -> GatedMlp:
        family = self._family
        self._require_stock(module, "MLP")
        return GatedMlp(
            inputs=[_projection(getattr(module, key)) for key in family.mlp_inputs],
            output=_projection(module.down_proj),
            gate=_gate(getattr(module, family.activation)),
        )

    def _with_experts(self, block: BlockWeights) -> BlockWeights:
        """Give a block's mixture to the kernels, if they take it."""
        try:
            return block._replace(mlp=self._experts(block.mlp, block.width))
        except _NotStock:
            return block

    def _experts(self, module: Any, width: int) -> Experts:
        self._require_stock(module, "SparseMoeBlock", "MoE")
        router = getattr(module, self._family.router)
        self._require_stock(router, "TopKRouter")
        _require(isinstance(module.experts, PackedStacks) and is_gated_silu(module.experts))
        up, down = map(module.experts.stack, ("gate_up_proj", "down_proj"))
        matrices = [*up.matrices, *down.matrices]
        _require(all(isinstance(each, CompactMatrix) and each.takes_int8 for each in matrices))
        _require(up.order is None and down.order is None and down.columns % LANES == 0)
        rows = [len(each.rows) for each in (*up.slices[0], *down.slices[0])]
        _require(rows in ([2 * down.columns, width], [down.columns, down.columns, width]))
        has_shared = hasattr(module, "shared_expert")
        return Experts(
            router=_dense(router.weight, up.groups, width),
            up=up,
            down=down,
            active=router.top_k,
            normalizes=getattr(router, "norm_topk_prob", True),
            shared=self._mlp(module.shared_expert) if has_shared else None,
            shared_gate=_dense(module.shared_expert_gate.weight, 1, width) if has_shared else None,
        )

    def _per_layer_inputs(self, decoder: Any) -> PerLayerInputs:
        layer = decoder.per_layer_model_projection
        norm = self._norm(decoder.per_layer_projection_norm)
        _require(is_bfloat16(norm.weight, (decoder.hidden_size_per_layer_input,)))
        # The norm undoes the projection's scale, except beside its epsilon.
        epsilon = norm.epsilon / decoder.per_layer_model_projection_scale**2
        return PerLayerInputs(
            embed=decoder.embed_tokens_per_layer,
            projection=_dense(layer.weight, layer.out_features, layer.in_features),
            norm=norm._replace(epsilon=epsilon),
            scale=decoder.per_layer_input_scale,
        )

    def _child_norm(self, module: Any, name: str) -> RmsNorm | None:
        return self._norm(getattr(module, name)) if hasattr(module, name) else None

    def _norm(self, module: Any) -> RmsNorm:
        self._require_stock(module, "RMSNorm")
        return RmsNorm(module.weight, _epsilon(module), self._family.norm_offset)

    def _require_stock(self, module: object, *kinds: str) -> None:
        """Require that a module's class is transformers' own, not a subclass or other code."""
        _require(type(module).__module__ == self._home and type(module).__name__.endswith(kinds))


def _shared_block(attention: Any) -> int | None:
    """Return the block whose keys an attention reads: the last of its kind that has its own."""
    if not getattr(attention, "is_kv_shared_layer", False):
        return None
    config = attention.config
    owners = config.layer_types[: config.num_hidden_layers - config.num_kv_shared_layers]
    _require(attention.layer_type in owners)
    return max(number for number, kind in enumerate(owners) if kind == attention.layer_type)


def _per_layer_mlp(block: Any) -> GatedMlp | None:
    if not hasattr(block, "per_layer_input_gate"):
        return None
    gate = _projection(block.per_layer_input_gate)
    return GatedMlp([gate], _projection(block.per_layer_projection), _gate(block.act_fn))


def _epsilon(norm: Any) -> float:
    return norm.variance_epsilon if hasattr(norm, "variance_epsilon") else norm.eps


def _gate(activation: nn.Module) -> str:
    kind = type(activation)
    _require(kind.__name__ in _GATES)
    _require(kind.__module__ in ("transformers.activations", nn.SiLU.__module__))
    return _GATES[kind.__name__]


def _projection(layer: Any) -> Projection:
    _require(_is_whole_matrix(layer))
    return Projection(layer.packed, layer.bias)


def _dense(weight: Tensor, rows: int, columns: int) -> Tensor:
    _require(type(weight) is nn.Parameter and is_bfloat16(weight, (rows, columns)))
    return weight


def _require(condition: bool) -> None:
    if not condition:
        raise _NotStock


def _is_whole_matrix(layer: Any) -> bool:
    return (
        type(layer) is PackedLinear and isinstance(layer.packed, PackedMatrix) and layer.gain == 1
    )

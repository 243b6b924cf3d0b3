"""Find a fused block's weights in a transformers block, or a fused decoder's in a model."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from anyprec_quant.inference.runtime.fused.decoder import DecoderWeights
from anyprec_quant.inference.runtime.fused.steps import (
    Attention,
    BlockWeights,
    GatedMlp,
    Projection,
    RmsNorm,
    RopeTables,
    can_rotate,
    is_bfloat16,
)
from anyprec_quant.inference.runtime.matrices.packed_matrix import PackedMatrix

from .layers import PackedLinear


class Family(NamedTuple):
    """The ways in which a family's blocks differ from Llama's."""

    has_experts: bool = False
    """Whether its `mlp` is a mixture of experts, which then runs its own code."""
    window_in_config: bool = False
    """Whether the config's `sliding_window` holds for all blocks, or each attention has its own."""
    is_gemma: bool = False
    """True for Gemma: norm weights stored minus one, output norms, and a rope by layer type."""
    attention_inputs: tuple[str, ...] = ("q_proj", "k_proj", "v_proj")
    mlp_inputs: tuple[str, ...] = ("gate_proj", "up_proj")
    activation: str = "act_fn"


# Keyed by the prefix of the class names. A test compares each with its own forward pass.
FAMILIES = {
    "Llama": Family(),
    "Mistral": Family(window_in_config=True),
    "Qwen2": Family(),
    "Qwen3": Family(),
    "Gemma3": Family(is_gemma=True),
    "Phi3": Family(
        window_in_config=True,
        attention_inputs=("qkv_proj",),
        mlp_inputs=("gate_up_proj",),
        activation="activation_fn",
    ),
    "Mixtral": Family(has_experts=True, window_in_config=True),
    "Qwen2Moe": Family(has_experts=True),
    "Qwen3Moe": Family(has_experts=True, window_in_config=True),
}
# The block op for each of torch's and transformers' activations.
_GATES = {"SiLU": "silu_gate", "SiLUActivation": "silu_gate", "GELUTanh": "gelu_gate"}


class _NotStock(Exception):
    """Raised when a module is not exactly as transformers and `load` made it."""


def family_of(block: nn.Module) -> str | None:
    """Return a block's key in `FAMILIES`, or None if it is not one of transformers' own classes."""
    name = type(block).__name__.removesuffix("DecoderLayer")
    return name if name in FAMILIES and _is_stock(block, name, "DecoderLayer") else None


def read_block(block: Any) -> BlockWeights | None:
    """Return a block's weights, or None if it is not just as transformers and `load` made it."""
    if (name := family_of(block)) is None:
        return None
    try:
        return _read_block(block, name)
    except _NotStock:
        return None


def read_decoder(model: Any) -> DecoderWeights | None:
    """Return a language model's weights, or None if it cannot run whole in fused blocks."""
    decoder = model.get_decoder()
    layers = list(getattr(decoder, "layers", ()))
    if not layers or (name := family_of(layers[0])) is None:
        return None
    blocks = [block for block in map(read_block, layers) if block and block.fits_kernels()]
    heads = "ForCausalLM", "ForConditionalGeneration"
    if not (
        len(blocks) == len(layers)
        and any(_is_stock(model, name, kind) for kind in heads)
        and getattr(decoder.config, "is_causal", True)
        and all(layer.self_attn.is_causal for layer in layers)
        and not getattr(decoder.config, "final_logit_softcapping", None)
        and is_bfloat16(decoder.norm.weight, (blocks[0].width,))
    ):
        return None
    is_gemma = FAMILIES[name].is_gemma

    def rope(positions: Tensor, layer_type: Hashable) -> RopeTables:
        more = [layer_type] if is_gemma else []
        cosines, sines = decoder.rotary_emb(decoder.norm.weight, positions[None], *more)
        return RopeTables(cosines[0], sines[0])

    kinds = [layer.self_attn.layer_type if is_gemma else None for layer in layers]
    lengths = {rope(torch.zeros(1, dtype=torch.long), kind).sines.shape[1] for kind in set(kinds)}
    rotated = lengths.pop()
    if lengths or not can_rotate(rotated, blocks[0].attention.head_size):
        return None
    head = model.get_output_embeddings()
    return DecoderWeights(
        embed=decoder.embed_tokens,
        rope=rope,
        blocks=blocks,
        rope_kinds=kinds,
        rotated=rotated,
        norm=_norm(decoder.norm, name),
        head=_projection(head) if _is_whole_matrix(head) and head.bias is None else head,
        vocabulary=head.out_features,
    )


def _read_block(block: Any, name: str) -> BlockWeights:
    family = FAMILIES[name]
    after_attention = _norm(block.post_attention_layernorm, name)
    is_gemma = family.is_gemma
    return BlockWeights(
        attention_norm=_norm(block.input_layernorm, name),
        attention=_attention(block.self_attn, name),
        attention_output_norm=after_attention if is_gemma else None,
        mlp_norm=_norm(block.pre_feedforward_layernorm, name) if is_gemma else after_attention,
        mlp=block.mlp if family.has_experts else _mlp(block.mlp, name),
        mlp_output_norm=_norm(block.post_feedforward_layernorm, name) if is_gemma else None,
    )


def _attention(module: Any, name: str) -> Attention:
    family = FAMILIES[name]
    _require(_is_stock(module, name, "Attention"))
    _require(not getattr(module, "attn_logit_softcapping", None))
    has_norms = "q_norm" in module._modules
    owner = module.config if family.window_in_config else module
    return Attention(
        inputs=[_projection(getattr(module, key)) for key in family.attention_inputs],
        output=_projection(module.o_proj),
        query_norm=_norm(module.q_norm, name) if has_norms else None,
        key_norm=_norm(module.k_norm, name) if has_norms else None,
        head_size=module.head_dim,
        scale=module.scaling,
        window=getattr(owner, "sliding_window", None),
    )


def _mlp(module: Any, name: str) -> GatedMlp:
    family = FAMILIES[name]
    _require(_is_stock(module, name, "MLP"))
    activation = type(getattr(module, family.activation))
    _require(activation.__name__ in _GATES)
    _require(activation.__module__ in ("transformers.activations", nn.SiLU.__module__))
    return GatedMlp(
        inputs=[_projection(getattr(module, key)) for key in family.mlp_inputs],
        output=_projection(module.down_proj),
        gate=_GATES[activation.__name__],
    )


def _norm(module: Any, name: str) -> RmsNorm:
    _require(_is_stock(module, name, "RMSNorm"))
    if FAMILIES[name].is_gemma:
        return RmsNorm(module.weight, module.eps, offset=1.0)
    return RmsNorm(module.weight, module.variance_epsilon, offset=0.0)


def _projection(layer: Any) -> Projection:
    _require(_is_whole_matrix(layer))
    return Projection(layer.packed, layer.bias)


def _require(condition: bool) -> None:
    if not condition:
        raise _NotStock


def _is_stock(module: nn.Module, family: str, kind: str) -> bool:
    """Tell whether a module's class is transformers' own, not a subclass or a checkpoint's code."""
    model_type = family.replace("Moe", "_moe").lower()
    home = f"transformers.models.{model_type}.modeling_{model_type}"
    return type(module).__name__ == family + kind and type(module).__module__ == home


def _is_whole_matrix(layer: Any) -> bool:
    return (
        type(layer) is PackedLinear and isinstance(layer.packed, PackedMatrix) and layer.gain == 1
    )

"""The families that run in fused blocks, each described by how it differs from Llama.

`fused_reading.py` finds the rest in a block itself: norms of queries, keys or values, experts,
linear attention, shared keys and per-layer inputs.
"""

from typing import NamedTuple

from torch import nn


class Family(NamedTuple):
    """The ways in which a family's blocks differ from Llama's."""

    attention_inputs: tuple[str, ...] = ("q_proj", "k_proj", "v_proj")
    mlp: str = "mlp"
    mlp_inputs: tuple[str, ...] = ("gate_proj", "up_proj")
    activation: str = "act_fn"
    router: str = "gate"
    norm_offset: float = 0.0
    """What is added to its norms' weights."""
    has_output_norms: bool = False
    window_in_config: bool = False
    """Whether the config's `sliding_window` holds for all blocks, or each attention has its own."""
    rope_by_layer_type: bool = False
    gates_attention: bool = False
    has_multipliers: bool = False
    """Whether its config scales the embeddings, each branch and the logits."""
    caps_logits: bool = False
    in_forward_pass: bool = True
    """Whether a model from `load` fuses single tokens too. That needs ordinary attention."""


_GEMMA = Family(has_output_norms=True, rope_by_layer_type=True)
_QWEN3_5 = Family(norm_offset=1.0, gates_attention=True, in_forward_pass=False)

# Keyed by transformers' name for the family. A test compares each with its own forward pass.
FAMILIES = {
    "gemma3": _GEMMA._replace(norm_offset=1.0),
    "gemma4": _GEMMA._replace(caps_logits=True, in_forward_pass=False),
    "gemma4_unified": _GEMMA._replace(caps_logits=True, in_forward_pass=False),
    "granite": Family(has_multipliers=True),
    "granitemoe": Family(has_multipliers=True, mlp="block_sparse_moe", router="router"),
    "llama": Family(),
    "mistral": Family(window_in_config=True),
    "mixtral": Family(window_in_config=True),
    "phi3": Family(
        attention_inputs=("qkv_proj",),
        mlp_inputs=("gate_up_proj",),
        activation="activation_fn",
        window_in_config=True,
    ),
    "qwen2": Family(),
    "qwen2_moe": Family(),
    "qwen3": Family(),
    "qwen3_5": _QWEN3_5,
    "qwen3_5_moe": _QWEN3_5,
    "qwen3_moe": Family(window_in_config=True),
}
_BY_HOME = {f"transformers.models.{name}.modeling_{name}": FAMILIES[name] for name in FAMILIES}


def family_of(block: nn.Module) -> Family | None:
    """Return a block's family, or None if it is not one of transformers' own classes."""
    kind = type(block)
    return _BY_HOME.get(kind.__module__) if kind.__name__.endswith("DecoderLayer") else None


def has_fused_blocks(model_type: object) -> bool:
    """Tell whether a config's `model_type` is of one of the families."""
    return str(model_type).removesuffix("_text") in FAMILIES

"""The families that can be written as GGUF, and what llama.cpp honours of each one's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from anyprec_quant.errors import AnyprecError

from . import layouts
from .settings import OWN_FORMAT

Choices = Mapping[str, tuple[Any, ...]]

_SILU: Choices = {"hidden_act": ("silu", "swish")}
_TANH_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast", "gelu_python_tanh", "gelu_accurate")
# Every architecture with rope takes these. The others need a tensor of factors.
_SCALED_ROPE = ("default", "dynamic", "linear", "yarn")


@dataclass(frozen=True)
class Family:
    """One `model_type` of transformers, as one architecture of llama.cpp."""

    architecture: str
    classes: tuple[str, ...]
    """What `architectures` in config.json may name."""
    layout: layouts.Layout
    fixed: Choices = field(default_factory=lambda: _SILU)
    """Settings that GGUF cannot say, with the values that mean what llama.cpp does anyway."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """For a setting's usual name, this family's."""
    rope_types: tuple[str, ...] = _SCALED_ROPE
    partial_rotary: bool = False
    free_head_dim: bool = True
    """Whether the heads together may be wider or narrower than the hidden state."""
    own_head: bool = True
    """Whether llama.cpp reads a head that differs from the embeddings."""
    has_window: bool = True
    """Whether transformers heeds `sliding_window`."""
    window_period: int | None = None
    """If llama.cpp heeds it too: by default, one layer in so many has full attention."""
    needs_window: bool = False
    """Whether some layers slide even where the file gives no window."""
    scaled_by_width_at: int | None = None
    """Gemma's. With so many layers, llama.cpp scales attention by hidden size over heads."""
    softcaps: tuple[str, ...] = ()
    """The settings for soft-capping that llama.cpp reads."""
    needs_softcaps: bool = False
    """Whether it caps even where the file gives no value."""
    towers: tuple[str, ...] = ()
    """A multimodal model's other parts. Its text model's settings are under `text_config`."""


_LLAMA = Family(
    "llama", ("LlamaForCausalLM",), layouts.LLAMA, rope_types=(*_SCALED_ROPE, "llama3", "longrope")
)
_MISTRAL = replace(
    _LLAMA, classes=("MistralForCausalLM", "MinistralForCausalLM"), layout=layouts.MISTRAL
)
_QWEN3: Choices = {**_SILU, "attention_bias": (False,)}
_GEMMA: Choices = {
    "hidden_activation": _TANH_GELU,
    "attention_bias": (False,),
    "use_bidirectional_attention": (False, None),
}
_GEMMA3 = Family(
    "gemma3",
    ("Gemma3ForCausalLM",),
    layouts.GEMMA3,
    fixed={**_GEMMA, "attn_logit_softcapping": (None,)},
    window_period=6,
    scaled_by_width_at=62,
    softcaps=("final_logit_softcapping",),
)

FAMILIES = {
    "gemma2": Family(
        "gemma2",
        ("Gemma2ForCausalLM",),
        layouts.GEMMA2,
        fixed=_GEMMA,
        own_head=False,
        window_period=2,
        needs_window=True,
        scaled_by_width_at=46,
        softcaps=("attn_logit_softcapping", "final_logit_softcapping"),
        needs_softcaps=True,
    ),
    "gemma3": replace(
        _GEMMA3,
        classes=("Gemma3ForConditionalGeneration",),
        softcaps=(),  # This class of transformers caps nothing, whatever the config says.
        towers=("vision_tower", "multi_modal_projector"),
    ),
    "gemma3_text": _GEMMA3,
    "gpt2": Family(
        "gpt2",
        ("GPT2LMHeadModel",),
        layouts.GPT2,
        fixed={
            "activation_function": _TANH_GELU,
            "scale_attn_weights": (True,),
            "scale_attn_by_inverse_layer_idx": (False,),
            "add_cross_attention": (False,),
        },
        aliases={
            "hidden_size": "n_embd",
            "intermediate_size": "n_inner",
            "max_position_embeddings": "n_positions",
            "num_attention_heads": "n_head",
            "num_key_value_heads": "n_head",
            "num_hidden_layers": "n_layer",
        },
        rope_types=(),
        free_head_dim=False,
        has_window=False,
    ),
    "llama": replace(_LLAMA, has_window=False),
    "ministral": _MISTRAL,  # What transformers makes of a Mistral that lists `layer_types`.
    "mistral": _MISTRAL,
    "mixtral": replace(_LLAMA, classes=("MixtralForCausalLM",), layout=layouts.MIXTRAL),
    "phi3": Family(
        "phi3",
        ("Phi3ForCausalLM",),
        layouts.PHI3,
        rope_types=("default", "longrope"),
        partial_rotary=True,
        free_head_dim=False,
    ),
    "qwen2": Family("qwen2", ("Qwen2ForCausalLM",), layouts.QWEN2, free_head_dim=False),
    "qwen3": Family("qwen3", ("Qwen3ForCausalLM",), layouts.QWEN3, fixed=_QWEN3),
    "qwen3_moe": Family(
        "qwen3moe",
        ("Qwen3MoeForCausalLM",),
        layouts.QWEN3_MOE,
        fixed={
            **_QWEN3,
            "norm_topk_prob": (True,),
            "decoder_sparse_step": (1,),
            "mlp_only_layers": ([], None),
        },
        aliases={"num_local_experts": "num_experts"},
    ),
}


def require_family(config: Mapping[str, Any]) -> Family:
    """The family of a config.json, which transformers need not have read."""
    model_type = config.get("model_type")
    if not isinstance(model_type, str) or model_type not in FAMILIES:
        raise AnyprecError(
            f"GGUF cannot be written for the model type {model_type!r:.100}, only for "
            f"{', '.join(FAMILIES)}. {OWN_FORMAT}"
        )
    family = FAMILIES[model_type]
    named = config.get("architectures") or []
    known = {name.lower() for name in family.classes}  # The first Llamas said LLaMA.
    for name in named if isinstance(named, list) else [named]:
        if str(name).lower() not in known:
            raise AnyprecError(
                f"This model is a {name!s:.100}, and GGUF is written only for the causal language "
                f"model {family.classes[0]}. {OWN_FORMAT}"
            )
    return family

"""The families that can be written as GGUF, and what llama.cpp honours of each one's settings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from anyprec_quant.errors import AnyprecError

from . import layouts
from .config_values import OWN_FORMAT

Choices = Mapping[str, tuple[Any, ...]]

CLASSIFIER = "ForSequenceClassification"
# How the name of a class may go on after its family's. "Model" is the one with no head.
_CLASS_ENDINGS = ("ForCausalLM", "LMHeadModel", "ForConditionalGeneration", "Model", CLASSIFIER)

_SILU: Choices = {"hidden_act": ("silu", "swish")}
_TANH_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast", "gelu_python_tanh", "gelu_accurate")
# Every architecture with rope takes these. The others need a tensor of factors.
_SCALED_ROPE = ("default", "dynamic", "linear", "yarn")


@dataclass(frozen=True)
class Family:
    """One `model_type` of transformers, as one architecture of llama.cpp."""

    architecture: str
    stems: tuple[str, ...]
    """The beginnings of its class names in transformers."""
    layout: layouts.Layout
    fixed: Choices = field(default_factory=lambda: _SILU)
    """Settings that GGUF has no key for, each with the values that match llama.cpp's behaviour."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Maps a setting's usual name to this family's name for it."""
    rope_types: tuple[str, ...] = _SCALED_ROPE
    partial_rotary: bool = False
    free_head_dim: bool = True
    """Whether the heads together may be wider or narrower than the hidden state."""
    own_head: bool = True
    """Whether llama.cpp reads a head that differs from the embeddings."""
    has_window: bool = True
    """Whether transformers heeds `sliding_window`."""
    window_period: int | None = None
    """If llama.cpp heeds the window too, the default period of the layers with full attention."""
    needs_window: bool = False
    """Whether some layers slide even where the file gives no window."""
    scaled_by_width_at: int | None = None
    """The layer count at which llama.cpp scales Gemma's attention by hidden size over heads."""
    softcaps: tuple[str, ...] = ()
    """The settings for soft-capping that llama.cpp reads."""
    needs_softcaps: bool = False
    """Whether llama.cpp soft-caps even where the file gives no value."""
    towers: tuple[str, ...] = ()
    """A multimodal model's other parts. Its text model's settings are under `text_config`."""
    ranks: bool = False
    """Whether llama.cpp reads a head that scores a whole text."""
    has_dense: bool = False
    """Whether llama.cpp reads the two matrices that follow an embedder's pooling."""


_LLAMA = Family(
    "llama", ("Llama",), layouts.LLAMA, rope_types=(*_SCALED_ROPE, "llama3", "longrope")
)
_MISTRAL = replace(_LLAMA, stems=("Mistral", "Ministral"), layout=layouts.MISTRAL)
_QWEN3: Choices = {**_SILU, "attention_bias": (False,)}
_GEMMA: Choices = {
    "hidden_activation": _TANH_GELU,
    "attention_bias": (False,),
    "use_bidirectional_attention": (False, None),
    "is_causal": (True,),
}
_GEMMA3 = Family(
    "gemma3",
    ("Gemma3", "Gemma3Text"),
    layouts.GEMMA3,
    fixed={**_GEMMA, "attn_logit_softcapping": (None,)},
    window_period=6,
    scaled_by_width_at=62,
    softcaps=("final_logit_softcapping",),
)
# Gemma 3 with bidirectional attention, which is an architecture of its own in llama.cpp.
_EMBEDDING_GEMMA = replace(
    _GEMMA3,
    architecture="gemma-embedding",
    fixed={**_GEMMA3.fixed, "use_bidirectional_attention": (True,), "is_causal": (True, False)},
    scaled_by_width_at=0,
    softcaps=(),
    has_dense=True,
)

FAMILIES = {
    "gemma2": Family(
        "gemma2",
        ("Gemma2",),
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
        softcaps=(),  # This class of transformers caps nothing, whatever the config says.
        towers=("vision_tower", "multi_modal_projector"),
    ),
    "gemma3_text": _GEMMA3,
    "gpt2": Family(
        "gpt2",
        ("GPT2",),
        layouts.GPT2,
        fixed={
            "activation_function": _TANH_GELU,
            "scale_attn_weights": (True,),
            "scale_attn_by_inverse_layer_idx": (False,),
            "add_cross_attention": (False,),
            "is_causal": (True,),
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
    "granite": Family("granite", ("Granite",), layouts.LLAMA, has_window=False),
    "granitemoe": Family("granitemoe", ("GraniteMoe",), layouts.GRANITE_MOE, has_window=False),
    "llama": replace(_LLAMA, has_window=False),
    "ministral": _MISTRAL,  # What transformers makes of a Mistral that lists `layer_types`.
    "mistral": _MISTRAL,
    "mixtral": replace(_LLAMA, stems=("Mixtral",), layout=layouts.MIXTRAL),
    "phi3": Family(
        "phi3",
        ("Phi3",),
        layouts.PHI3,
        rope_types=("default", "longrope"),
        partial_rotary=True,
        free_head_dim=False,
    ),
    "qwen2": Family("qwen2", ("Qwen2",), layouts.QWEN2, free_head_dim=False),
    "qwen3": Family("qwen3", ("Qwen3",), layouts.QWEN3, fixed=_QWEN3, ranks=True),
    "qwen3_moe": Family(
        "qwen3moe",
        ("Qwen3Moe",),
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
ARCHITECTURES = sorted({family.architecture for family in (*FAMILIES.values(), _EMBEDDING_GEMMA)})


def require_family(config: Mapping[str, Any]) -> Family:
    """Return the family of a config.json, raw or as transformers reads it, or raise an error."""
    model_type = config.get("model_type")
    if not isinstance(model_type, str) or model_type not in FAMILIES:
        raise AnyprecError(
            f"GGUF cannot be written for the model type {model_type!r:.100}, only for "
            f"{', '.join(FAMILIES)}.",
            OWN_FORMAT,
        )
    family = FAMILIES[model_type]
    for name in class_names(config):
        if not _is_of_family(name, family, config):
            raise AnyprecError(
                f"This model is a {name:.100}, and GGUF is written only for transformers' own "
                "language models, embedders and rerankers.",
                OWN_FORMAT,
            )
    is_bidirectional = family is _GEMMA3 and config.get("use_bidirectional_attention")
    return _EMBEDDING_GEMMA if is_bidirectional else family


def class_names(config: Mapping[str, Any]) -> list[str]:
    """Return the classes that a config.json says its model was saved from."""
    named = config.get("architectures") or []
    return list(map(str, named if isinstance(named, list) else [named]))


def _is_of_family(name: str, family: Family, config: Mapping[str, Any]) -> bool:
    """Tell whether a class is the family's, allowing a prefix as in FSDPLlamaForCausalLM."""
    pattern = f"(.*?)({'|'.join(family.stems)})({'|'.join(_CLASS_ENDINGS)})"
    match = re.fullmatch(pattern, name[:200], re.IGNORECASE)  # The first Llamas said LLaMA.
    is_own_code = name in str(config.get("auto_map"))
    return match is not None and not (match[1] and is_own_code)

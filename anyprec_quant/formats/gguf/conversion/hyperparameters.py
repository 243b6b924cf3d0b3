"""Build an architecture's metadata, except rope's, and check settings that GGUF cannot hold.

A model's dimensions, from its config.
"""

import warnings
from dataclasses import dataclass

from gguf import Keys

from anyprec_quant.formats.gguf.contents import Metadata, float32, uint32

from .config_values import Settings, as_json
from .families import Choices, Family

# llama.cpp aborts past these.
_MAX_LAYERS = 512
_MAX_EXPERTS = 512


@dataclass(frozen=True)
class Sizes:
    """The dimensions of a model, which the shapes in a `Layout` refer to by name."""

    layers: int
    vocabulary: int
    positions: int
    hidden: int
    feed_forward: int
    heads: int
    kv_heads: int
    head_dim: int
    experts: int
    """0 in a dense model, as is `experts_used`."""
    experts_used: int
    expert_feed_forward: int

    @property
    def queries(self) -> int:
        return self.heads * self.head_dim

    @property
    def keys(self) -> int:
        return self.kv_heads * self.head_dim

    @property
    def qkv(self) -> int:
        return self.queries + 2 * self.keys

    @property
    def gate_and_up(self) -> int:
        return 2 * self.feed_forward


def read_sizes(family: Family, settings: Settings) -> Sizes:
    """Read a model's dimensions from its settings, and refuse any that llama.cpp cannot run."""
    hidden = settings.count("hidden_size")
    heads = settings.count("num_attention_heads")
    feed_forward = settings.count("intermediate_size", 4 * hidden)
    is_mixture = family.layout.experts is not None
    sizes = Sizes(
        layers=settings.count("num_hidden_layers"),
        vocabulary=settings.count("vocab_size"),
        positions=settings.count("max_position_embeddings"),
        hidden=hidden,
        feed_forward=feed_forward,
        heads=heads,
        kv_heads=settings.count("num_key_value_heads", heads),
        head_dim=settings.count("head_dim", hidden // heads),
        experts=settings.count("num_local_experts") if is_mixture else 0,
        experts_used=settings.count("num_experts_per_tok") if is_mixture else 0,
        expert_feed_forward=settings.count("moe_intermediate_size", feed_forward),
    )
    if sizes.layers > _MAX_LAYERS:
        raise settings.unsupported("num_hidden_layers", f"llama.cpp's limit is {_MAX_LAYERS}")
    if sizes.experts > _MAX_EXPERTS:
        raise settings.unsupported("num_local_experts", f"llama.cpp's limit is {_MAX_EXPERTS}")
    if sizes.experts_used > sizes.experts:
        raise settings.unsupported("num_experts_per_tok", f"there are {sizes.experts} experts")
    if sizes.heads % sizes.kv_heads:
        raise settings.unsupported("num_key_value_heads", f"it must divide the {heads} heads")
    if sizes.queries != hidden and not family.free_head_dim:
        key = "head_dim" if settings.get("head_dim") else "num_attention_heads"
        raise settings.unsupported(
            key, f"in llama.cpp's {family.architecture} the heads add up to the hidden size"
        )
    return sizes


SLIDING = "sliding_attention"
FULL = "full_attention"

_FIXED_IN_ALL: Choices = {"per_layer_config": (None, {})}
_MULTIPLIERS = {
    Keys.Attention.SCALE: "attention_multiplier",
    Keys.LLM.EMBEDDING_SCALE: "embedding_multiplier",
    Keys.LLM.RESIDUAL_SCALE: "residual_multiplier",
    Keys.LLM.LOGIT_SCALE: "logits_scaling",
}
_SOFTCAPS = {
    "attn_logit_softcapping": Keys.LLM.ATTN_LOGIT_SOFTCAPPING,
    "final_logit_softcapping": Keys.LLM.FINAL_LOGIT_SOFTCAPPING,
}


def check_settings(family: Family, settings: Settings, sizes: Sizes) -> None:
    """Refuse a setting that GGUF has no key for, unless llama.cpp does the same unasked."""
    for key, choices in {**_FIXED_IN_ALL, **family.fixed}.items():
        if key in settings.values and settings.get(key) not in choices:
            raise settings.unsupported(
                key, f"llama.cpp's {family.architecture} always runs as with {as_json(choices[0])}"
            )
    if family.scaled_by_width_at is not None:
        by_width = sizes.layers == family.scaled_by_width_at
        scalar = sizes.hidden // sizes.heads if by_width else sizes.head_dim
        if settings.number("query_pre_attn_scalar") != scalar:
            raise settings.unsupported(
                "query_pre_attn_scalar", f"llama.cpp takes {scalar} for a model of this shape"
            )


def hyperparameters(family: Family, settings: Settings, sizes: Sizes, context: int) -> Metadata:
    """Return the architecture's metadata. Its keys still have `{arch}` in them.

    `context` is the most tokens that the original model reads.
    """
    metadata = {
        Keys.LLM.BLOCK_COUNT: uint32(sizes.layers),
        Keys.LLM.VOCAB_SIZE: uint32(sizes.vocabulary),
        Keys.LLM.EMBEDDING_LENGTH: uint32(sizes.hidden),
        Keys.LLM.FEED_FORWARD_LENGTH: uint32(sizes.feed_forward),
        Keys.Attention.HEAD_COUNT: uint32(sizes.heads),
        Keys.Attention.HEAD_COUNT_KV: uint32(sizes.kv_heads),
        Keys.Attention.KEY_LENGTH: uint32(sizes.head_dim),
        Keys.Attention.VALUE_LENGTH: uint32(sizes.head_dim),
    }
    if family.layout.final_norm.bias:  # LayerNorm has a bias, and RMSNorm has none.
        metadata[Keys.Attention.LAYERNORM_EPS] = float32(settings.number("layer_norm_epsilon"))
    else:
        metadata[Keys.Attention.LAYERNORM_RMS_EPS] = float32(settings.number("rms_norm_eps"))
    if sizes.experts:
        metadata[Keys.LLM.EXPERT_COUNT] = uint32(sizes.experts)
        metadata[Keys.LLM.EXPERT_USED_COUNT] = uint32(sizes.experts_used)
        metadata[Keys.LLM.EXPERT_FEED_FORWARD_LENGTH] = uint32(sizes.expert_feed_forward)
    if family.architecture.startswith("granite"):
        metadata |= {key: float32(settings.number(name)) for key, name in _MULTIPLIERS.items()}
    metadata |= _softcaps(family, settings)
    if family.window_period is None:
        return metadata | _context_without_window(family, settings, context)
    return metadata | _context_with_window(family, settings, sizes, context)


def _softcaps(family: Family, settings: Settings) -> Metadata:
    metadata = {}
    for key in family.softcaps:
        if settings.get(key) is not None:
            metadata[_SOFTCAPS[key]] = float32(settings.number(key))
        elif family.needs_softcaps:
            raise settings.unsupported(key, f"llama.cpp's {family.architecture} always caps them")
    return metadata


def _context_with_window(
    family: Family, settings: Settings, sizes: Sizes, context: int
) -> Metadata:
    metadata = {Keys.LLM.CONTEXT_LENGTH: uint32(context)}
    layer_types = settings.get("layer_types", [])
    if SLIDING not in layer_types and not family.needs_window:
        return metadata
    period = layer_types.index(FULL) + 1 if FULL in layer_types else 0
    # With layers of only one type, llama.cpp aborts.
    if period < 2 or layer_types != _layer_types(sizes.layers, period):
        raise settings.unsupported(
            "layer_types", "llama.cpp repeats a run of sliding layers and then one full layer"
        )
    metadata[Keys.Attention.SLIDING_WINDOW] = uint32(settings.count("sliding_window"))
    if period != family.window_period:
        metadata[Keys.Attention.SLIDING_WINDOW_PATTERN] = uint32(period)
    return metadata


def _layer_types(layers: int, period: int) -> list[str]:
    return [FULL if (layer + 1) % period == 0 else SLIDING for layer in range(layers)]


def _context_without_window(family: Family, settings: Settings, whole: int) -> Metadata:
    """End the context at the sliding window, which llama.cpp ignores: up to there, both agree."""
    slides = family.has_window and SLIDING in settings.get("layer_types", [SLIDING])
    window = settings.count("sliding_window") if slides and settings.get("sliding_window") else 0
    context = min(window or whole, whole)
    if context < whole:
        warnings.warn(
            f"llama.cpp ignores this model's sliding window, so the file gives a context of "
            f"{context:,} tokens, not {whole:,}. Past that its answers would differ "
            "from the original's. For longer texts, quantize to a folder instead.",
            stacklevel=1,
        )
    metadata = {Keys.LLM.CONTEXT_LENGTH: uint32(context)}
    if family.architecture == "phi3":  # llama.cpp's converter always writes it, with 0 for none.
        metadata[Keys.Attention.SLIDING_WINDOW] = uint32(window)
    return metadata

"""Gemma 2, Gemma 3, EmbeddingGemma and Gemma 4."""

# ruff: noqa: RUF012  # `Decoder` declares the class variables.

from functools import cached_property

from gguf import GGUFValue, GGUFValueType, Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import (
    LAYER_EMBEDDINGS,
    PLUS_ONE,
    UNCHANGED,
    SourceRows,
    float32,
    uint32,
)

from .config_values import FULL, OWN_FORMAT, SLIDING, Settings
from .decoder import TANH_GELU, Attention, Decoder, for_each_layer, is_same_table
from .mapping import TensorMapping
from .rope import rope_parameters

_SOFTCAPS = {
    "attn_logit_softcapping": Keys.LLM.ATTN_LOGIT_SOFTCAPPING,
    "final_logit_softcapping": Keys.LLM.FINAL_LOGIT_SOFTCAPPING,
}
_MAY_DIFFER_BY_LAYER = {"head_dim", "num_key_value_heads"}
_MIXTURE_NORMS = {
    "post_ffw_norm_1": "post_feedforward_layernorm_1",
    "pre_ffw_norm_2": "pre_feedforward_layernorm_2",
    "post_ffw_norm_2": "post_feedforward_layernorm_2",
}


class _Gemma(Decoder):
    """What all Gemmas share: GELU, and a norm before and after each half of a block."""

    fixed = {
        "hidden_activation": TANH_GELU,
        "attention_bias": (False,),
        "use_bidirectional_attention": (False, None),
        "is_causal": (True,),
        "per_layer_config": (None, {}),
    }
    norms = {
        "attn_norm": "input_layernorm",
        "post_attention_norm": "post_attention_layernorm",
        "ffn_norm": "pre_feedforward_layernorm",
        "post_ffw_norm": "post_feedforward_layernorm",
    }
    norm_values = PLUS_ONE
    can_fold = True

    def require_query_scale(self, layers_of_27b: int | None) -> None:
        """Refuse another scale than llama.cpp's, which knows the one odd model by its depth."""
        is_27b = self.layers == layers_of_27b
        scalar = self.hidden // self.attention.heads if is_27b else self.attention.head_dim
        if self.settings.number("query_pre_attn_scalar") != scalar:
            raise self.settings.unsupported(
                "query_pre_attn_scalar", f"llama.cpp takes {scalar} for a model of this shape"
            )

    def add_sliding_rope(self) -> None:
        """Describe the rope that the sliding layers have to themselves."""
        rope = rope_parameters(self.settings, SLIDING)
        if rope.get("rope_type") != "default":
            raise rope.unsupported("rope_type", "llama.cpp never scales the sliding layers' rope")
        rope.require(Decoder.fixed_rope, self.architecture)
        self.metadata[Keys.Rope.FREQ_BASE_SWA] = float32(rope.number("rope_theta"))
        if Keys.Rope.SCALING_ATTN_FACTOR in self.metadata:
            raise rope_parameters(self.settings).unsupported(
                "attention_factor", "llama.cpp would apply it to the sliding layers too"
            )


class Gemma2(_Gemma):
    """Gemma 2, which caps its scores and its logits."""

    architecture = "gemma2"
    stems = ("Gemma2",)

    def add_metadata(self) -> None:
        self.require_query_scale(46)
        super().add_metadata()
        self.add_window(usual_period=2)
        for setting, key in _SOFTCAPS.items():
            if self.settings.get(setting) is None:
                raise self.settings.unsupported(setting, "llama.cpp's gemma2 always caps them")
            self.add_number(key, setting)

    def add_head(self, head: SourceRows, embeddings: SourceRows) -> None:
        if not is_same_table(head, embeddings):
            raise AnyprecError(
                f"{head.values.tensor.name} differs from the embeddings, and llama.cpp's gemma2 "
                "has no head of its own.",
                OWN_FORMAT,
            )


class Gemma3(_Gemma):
    """Gemma 3, with a norm on each head's queries and keys, and a rope for each type of layer."""

    architecture = "gemma3"
    stems = ("Gemma3", "Gemma3Text")
    fixed = _Gemma.fixed | {"attn_logit_softcapping": (None,)}

    def add_metadata(self) -> None:
        self.require_query_scale(62)
        super().add_metadata()
        self.add_sliding_rope()
        if SLIDING in self.layer_types:
            self.add_window(usual_period=6)
        if self.settings.get("final_logit_softcapping") is not None:
            self.add_number(Keys.LLM.FINAL_LOGIT_SOFTCAPPING, "final_logit_softcapping")

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        self.add_head_norms(block)
        self.add_projections(block)


class EmbeddingGemma(Gemma3):
    """Gemma 3 with bidirectional attention, which is an architecture of its own in llama.cpp."""

    architecture = "gemma-embedding"
    fixed = Gemma3.fixed | {"use_bidirectional_attention": (True,), "is_causal": (True, False)}

    def require_query_scale(self, layers_of_27b: int | None) -> None:
        super().require_query_scale(None)

    def add_window(self, usual_period: int) -> None:
        """Give the window's whole width: transformers has kept only its reach to one side."""
        super().add_window(usual_period)
        stored = Settings(self.tensors.source.config)
        width = stored.count("sliding_window", self.settings.count("sliding_window"))
        self.metadata[Keys.Attention.SLIDING_WINDOW] = uint32(width)


class Gemma4(_Gemma):
    """Gemma 4, whose full layers have larger heads than its sliding ones.

    Its kinds differ in whether the last layers reuse earlier keys and values, whether the keys
    serve as values too, whether each layer has embeddings, and whether experts run beside the MLP.
    """

    architecture = "gemma4"
    stems = ("Gemma4", "Gemma4Text", "Gemma4Unified", "Gemma4UnifiedText")
    aliases = {"num_local_experts": "num_experts", "num_experts_per_tok": "top_k_experts"}
    fixed = {
        "hidden_activation": TANH_GELU,
        "attention_bias": (False,),
        "use_bidirectional_attention": (None, "vision"),
        "is_causal": (True,),
    }
    fixed_rope = {"rope_type": ("proportional",)}
    norm_values = UNCHANGED
    can_fold = False

    @cached_property
    def attentions(self) -> list[Attention]:
        """The sizes of each layer's attention."""
        settings = self.settings
        overrides = {int(layer): own for layer, own in settings.get("per_layer_config", {}).items()}
        if any(own.keys() - _MAY_DIFFER_BY_LAYER for own in overrides.values()):
            raise settings.unsupported("per_layer_config", "in llama.cpp only the heads may differ")
        layers = ({**settings.values, **overrides.get(layer, {})} for layer in range(self.layers))
        return [Attention.read(Settings(layer)) for layer in layers]

    def head_dim(self, layer_type: str) -> int:
        layers = zip(self.layer_types, self.attentions, strict=True)
        sizes = {attention.head_dim for kind, attention in layers if kind == layer_type}
        if len(sizes) != 1:
            raise self.settings.unsupported(
                "layer_types", f"llama.cpp needs layers of {layer_type}, with heads of one size"
            )
        return sizes.pop()

    @property
    def first_sharing(self) -> int:
        """The first of the layers that have no keys and values of their own."""
        return self.layers - self.settings.count("num_kv_shared_layers", 0, least=0)

    @property
    def layer_embedding(self) -> int:
        """The size of a token's embedding in each layer, or 0."""
        return self.settings.count("hidden_size_per_layer_input", 0, least=0)

    def mlp_width(self, layer: int) -> int:
        is_double = self.settings.get("use_double_wide_mlp") and layer >= self.first_sharing
        return self.feed_forward * (2 if is_double else 1)

    def add_rope(self) -> None:
        self.attention = self.attentions[-1]  # transformers makes the last layer a full one.
        super().add_rope()
        self.add_sliding_rope()

    def add_metadata(self) -> None:
        settings = self.settings
        sharing = self.first_sharing
        if sharing < self.layers and self.layer_types[: max(sharing, 0)][-2:] != [SLIDING, FULL]:
            raise settings.unsupported(
                "num_kv_shared_layers",
                "llama.cpp reuses the two layers before those, a sliding one and then a full one",
            )
        super().add_metadata()
        self.add_count(Keys.Attention.SLIDING_WINDOW, "sliding_window")
        slides = [kind == SLIDING for kind in self.layer_types]
        # Without this key, llama.cpp would cap the logits at 30.
        cap = settings.get("final_logit_softcapping") and settings.number("final_logit_softcapping")
        self.metadata |= {
            Keys.LLM.FEED_FORWARD_LENGTH: for_each_layer(
                [*map(self.mlp_width, range(self.layers))]
            ),
            Keys.LLM.EMBD_LENGTH_PER_LAYER_INP: uint32(self.layer_embedding),
            Keys.LLM.FINAL_LOGIT_SOFTCAPPING: float32(cap or 0.0),
            Keys.Attention.HEAD_COUNT_KV: for_each_layer([a.kv_heads for a in self.attentions]),
            Keys.Attention.KEY_LENGTH: uint32(self.head_dim(FULL)),
            Keys.Attention.KEY_LENGTH_SWA: uint32(self.head_dim(SLIDING)),
            Keys.Attention.VALUE_LENGTH_SWA: uint32(self.head_dim(SLIDING)),
            Keys.Rope.DIMENSION_COUNT_SWA: uint32(self.head_dim(SLIDING)),
            Keys.Attention.SHARED_KV_LAYERS: uint32(self.layers - sharing),
            Keys.Attention.SLIDING_WINDOW_PATTERN: GGUFValue(
                slides, GGUFValueType.ARRAY, GGUFValueType.BOOL
            ),
        }
        if settings.get("enable_moe_block"):
            self.add_expert_counts()

    def add_tables(self, model: TensorMapping) -> None:
        super().add_tables(model)
        if not self.layer_embedding:
            return
        if self.settings.count("vocab_size_per_layer_input") != self.vocabulary:
            reason = f"llama.cpp needs a row for each of the {self.vocabulary:,} tokens"
            raise self.settings.unsupported("vocab_size_per_layer_input", reason)
        width = self.layers * self.layer_embedding
        shape = (self.vocabulary, width)
        model.add_matrix(
            LAYER_EMBEDDINGS, shape, model.rows("embed_tokens_per_layer.weight", shape)
        )
        model.add_linear("per_layer_model_proj", "per_layer_model_projection", (width, self.hidden))
        self.add_norm(
            model, "per_layer_proj_norm", "per_layer_projection_norm", self.layer_embedding
        )

    def add_block(self, block: TensorMapping, layer: int) -> None:
        super().add_block(block, layer)
        block.add_floats("layer_output_scale.weight", "layer_scalar", (1,))
        if size := self.layer_embedding:
            block.add_linear("inp_gate", "per_layer_input_gate", (size, self.hidden))
            block.add_linear("proj", "per_layer_projection", (self.hidden, size))
            self.add_norm(block, "post_norm", "post_per_layer_input_norm")

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        sizes = self.attentions[layer]
        attention = block.within("self_attn.")
        attention.add_linear("attn_q", "q_proj", (sizes.queries, self.hidden))
        attention.add_linear("attn_output", "o_proj", (self.hidden, sizes.queries))
        self.add_norm(attention, "attn_q_norm", "q_norm", sizes.head_dim)
        if layer >= self.first_sharing:
            attention.leave_out("k_proj.weight", "v_proj.weight", "k_norm.weight")
            return
        attention.add_linear("attn_k", "k_proj", (sizes.keys, self.hidden))
        self.add_norm(attention, "attn_k_norm", "k_norm", sizes.head_dim)
        if self.layer_types[layer] == SLIDING or not self.settings.get("attention_k_eq_v"):
            attention.add_linear("attn_v", "v_proj", (sizes.keys, self.hidden))

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        self.add_mlp(block.within("mlp."), self.mlp_width(layer))
        if not self.settings.get("enable_moe_block"):
            return
        experts, width, hidden = self.expert_shape
        self.add_norms(block, _MIXTURE_NORMS)
        self.add_router(block, "router.proj")
        block.add_floats("ffn_gate_inp.scale", "router.scale", (hidden,))
        block.add_floats("ffn_down_exps.scale", "router.per_expert_scale", (experts,))
        stacks = block.within("experts.")
        stacks.add_stack("ffn_gate_up_exps.weight", "gate_up_proj", (experts, 2 * width, hidden))
        stacks.add_stack("ffn_down_exps.weight", "down_proj", (experts, hidden, width))

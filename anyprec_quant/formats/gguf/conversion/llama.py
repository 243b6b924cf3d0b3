"""Llama and the families that are built like it: Mistral, SmolLM3, Granite and Phi-3."""

# ruff: noqa: RUF012  # `Decoder` declares the class variables.

from typing import ClassVar

import numpy as np
from gguf import Keys

from anyprec_quant.formats.gguf.contents import float32, uint32

from .decoder import NUMBERED_PARTS, Decoder
from .mapping import TensorMapping
from .rope import rope_parameters

_SMOLLM3_PERIOD = 4  # Of the layers without rope.


class _LlamaLike(Decoder):
    """The plain decoder, with a rope that llama.cpp applies to neighbouring rows."""

    architecture = "llama"
    fixed_rope = Decoder.fixed_rope | {
        "rope_type": (*Decoder.fixed_rope["rope_type"], "llama3", "longrope")
    }
    can_fold = True

    def rope_order(self, heads: int) -> np.ndarray:
        """Make neighbours of a head's rows i and i + head_dim / 2, which transformers pairs."""
        rows = np.arange(heads * self.attention.head_dim)
        return rows.reshape(heads, 2, -1).swapaxes(1, 2).ravel()


class Llama(_LlamaLike):
    """Llama, which may have biases."""

    stems = ("Llama",)

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        bias = self.settings.get("attention_bias", False)
        self.add_projections(block, bias, bias)

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        bias = self.settings.get("mlp_bias", False)
        self.add_mlp(block.within("mlp."), self.feed_forward, bias=bias)


class Mistral(_LlamaLike):
    """Mistral, which may have a sliding window."""

    stems: ClassVar[tuple[str, ...]] = ("Mistral", "Ministral")

    def add_metadata(self) -> None:
        super().add_metadata()
        self.end_context_at_window()


class Mixtral(Mistral):
    """Mistral with experts."""

    stems = ("Mixtral",)

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_expert_counts()

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        module = "mlp." if block.has("mlp.gate.weight") else "block_sparse_moe."
        self.add_mixture(block.within(module), NUMBERED_PARTS)


class Ministral3(Mistral):
    """Mistral whose attention grows sharper with each multiple of its original context."""

    architecture = "mistral3"
    stems = ("Ministral3",)
    fixed_rope = {key: Mistral.fixed_rope[key] for key in Mistral.fixed_rope if "beta" not in key}

    def add_rope(self) -> None:
        super().add_rope()
        rope = rope_parameters(self.settings)
        original = rope.count("original_max_position_embeddings")
        self.metadata[Keys.Rope.SCALING_ORIG_CTX_LEN] = uint32(original)
        growth = rope.number("llama_4_scaling_beta") if rope.get("llama_4_scaling_beta") else 0.0
        # Ollama's own engine reads the second key of each.
        for key, ollama_key, value in (
            (Keys.Attention.TEMPERATURE_SCALE, "scaling_beta", growth),
            (Keys.Rope.SCALING_YARN_BETA_FAST, "scaling.beta_fast", rope.number("beta_fast", 32)),
            (Keys.Rope.SCALING_YARN_BETA_SLOW, "scaling.beta_slow", rope.number("beta_slow", 1)),
        ):
            self.metadata[key] = self.metadata["{arch}.rope." + ollama_key] = float32(value)
        if rope.get("mscale") and rope.get("mscale") == rope.get("mscale_all_dim"):
            for name in ("mscale", "mscale_all_dim"):  # These tell Ollama not to scale attention.
                self.metadata["{arch}.rope.scaling." + name] = float32(rope.number(name))


class SmolLM3(_LlamaLike):
    """Llama in which every fourth layer has no rope."""

    architecture = "smollm3"
    stems = ("SmolLM3",)
    fixed = Decoder.fixed | {"attention_bias": (False,), "mlp_bias": (False,)}
    fixed_rope = Decoder.fixed_rope

    def add_metadata(self) -> None:
        has_rope = [(layer + 1) % _SMOLLM3_PERIOD != 0 for layer in range(self.layers)]
        if self.settings.get("no_rope_layers")[: self.layers] != has_rope:
            raise self.settings.unsupported(
                "no_rope_layers", "llama.cpp leaves out the rope of every fourth layer"
            )
        super().add_metadata()
        self.end_context_at_window()


class Granite(Llama):
    """Llama with four constant multipliers."""

    architecture = "granite"
    stems = ("Granite",)

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_number(Keys.Attention.SCALE, "attention_multiplier")
        self.add_number(Keys.LLM.EMBEDDING_SCALE, "embedding_multiplier")
        self.add_number(Keys.LLM.RESIDUAL_SCALE, "residual_multiplier")
        self.add_number(Keys.LLM.LOGIT_SCALE, "logits_scaling")


class GraniteMoe(Granite):
    """Granite with experts, which transformers may save under its own names or IBM's."""

    architecture = "granitemoe"
    stems = ("GraniteMoe",)

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_expert_counts()

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        mixture = block.within("block_sparse_moe.")
        if mixture.has("router.weight"):
            self.add_router(mixture, "router")
            self.add_stacked_experts(mixture, "experts.gate_up_proj", "experts.down_proj")
        else:
            self.add_router(mixture, "router.layer")
            self.add_stacked_experts(mixture, "input_linear.weight", "output_linear.weight")


class Phi3(Decoder):
    """Phi-3, which joins the queries, keys and values in one matrix, and the gate with `up`."""

    architecture = "phi3"
    stems = ("Phi3",)
    fixed_rope = {"rope_type": ("default", "longrope")}
    can_fold = True

    def add_metadata(self) -> None:
        self.require_heads_as_wide_as_hidden()
        super().add_metadata()
        # llama.cpp's converter always writes it, with 0 for none.
        self.metadata[Keys.Attention.SLIDING_WINDOW] = uint32(self.end_context_at_window())

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        joined = self.attention.queries + 2 * self.attention.keys
        block.add_linear("attn_qkv", "self_attn.qkv_proj", (joined, self.hidden))
        block.add_linear("attn_output", "self_attn.o_proj", (self.hidden, self.hidden))

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        block.add_linear("ffn_up", "mlp.gate_up_proj", (2 * self.feed_forward, self.hidden))
        block.add_linear("ffn_down", "mlp.down_proj", (self.hidden, self.feed_forward))

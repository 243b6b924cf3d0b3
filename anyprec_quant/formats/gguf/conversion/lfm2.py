"""LFM2, dense and with experts."""

# ruff: noqa: RUF012  # `Decoder` declares the class variables.

import numpy as np
from gguf import ExpertGatingFuncType, Keys

from anyprec_quant.formats.gguf.contents import uint32

from .config_values import FULL
from .decoder import NUMBERED_PARTS, Decoder, for_each_layer
from .mapping import TensorMapping

_CONVOLUTION = "conv"


class Lfm2(Decoder):
    """A decoder in which most layers have a short gated convolution in place of attention."""

    architecture = "lfm2"
    stems = ("Lfm2",)
    aliases = {"rms_norm_eps": "norm_eps", "num_local_experts": "num_experts"}
    fixed = Decoder.fixed | {"conv_bias": (False,), "is_causal": (True,)}
    final_norm = ("token_embd_norm", "embedding_norm")
    norms = {"attn_norm": "operator_norm", "ffn_norm": "ffn_norm"}

    @property
    def feed_forward(self) -> int:
        """The MLP's width, which the config may give as that of one with no gate."""
        width = super().feed_forward
        if not self.settings.get("block_auto_adjust_ff_dim"):
            return width
        width = 2 * width // 3
        if self.settings.get("block_ffn_dim_multiplier") is None:
            return width
        width = int(width * self.settings.number("block_ffn_dim_multiplier"))
        return width + -width % self.settings.count("block_multiple_of")

    def add_metadata(self) -> None:
        self.require_heads_as_wide_as_hidden()
        if set(self.layer_types) != {_CONVOLUTION, FULL}:
            raise self.settings.unsupported("layer_types", "llama.cpp needs layers of both types")
        super().add_metadata()
        heads = [
            0 if kind == _CONVOLUTION else self.attention.kv_heads for kind in self.layer_types
        ]
        self.metadata[Keys.Attention.HEAD_COUNT_KV] = for_each_layer(heads)
        self.metadata[Keys.ShortConv.L_CACHE] = uint32(self.settings.count("conv_L_cache", least=2))

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        if self.layer_types[layer] != _CONVOLUTION:
            self.add_head_norms(block, ending="layernorm")
            self.add_projections(block, output="out_proj")
            return
        module = block.within("conv.", "shortconv.")
        module.add_linear("in_proj", "in_proj", (3 * self.hidden, self.hidden))
        module.add_linear("out_proj", "out_proj", (self.hidden, self.hidden))
        width = self.settings.count("conv_L_cache")
        module.add_convolution("conv", "conv", np.arange(self.hidden), width)

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        self.add_mlp(block.within("feed_forward."), self.feed_forward, NUMBERED_PARTS)


class Lfm2Moe(Lfm2):
    """LFM2 with experts in all but its first layers."""

    architecture = "lfm2moe"
    stems = ("Lfm2Moe",)
    fixed = Lfm2.fixed | {
        "use_expert_bias": (True,),
        "norm_topk_prob": (True,),
        "routed_scaling_factor": (1,),
    }

    @property
    def feed_forward(self) -> int:
        return self.settings.count("intermediate_size")

    @property
    def dense_layers(self) -> int:
        return self.settings.count("num_dense_layers", least=0)

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_expert_counts()
        self.metadata[Keys.LLM.LEADING_DENSE_BLOCK_COUNT] = uint32(self.dense_layers)
        self.metadata[Keys.LLM.EXPERT_GATING_FUNC] = uint32(ExpertGatingFuncType.SIGMOID)

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        if layer < self.dense_layers:
            super().add_feed_forward(block, layer)
            return
        mixture = block.within("feed_forward.")
        self.add_mixture(mixture, NUMBERED_PARTS)
        mixture.add_floats("exp_probs_b.bias", "expert_bias", self.expert_shape[:1])

"""Qwen2, Qwen3 and Qwen3.5, the last two also with experts."""

# ruff: noqa: RUF012  # `Decoder` declares the class variables.

from dataclasses import replace
from typing import ClassVar

import numpy as np
from gguf import Keys

from anyprec_quant.formats.gguf.contents import PLUS_ONE, ValueMap, int32s, uint32

from .decoder import Decoder
from .mapping import TensorMapping
from .rope import rope_parameters

_LINEAR = "linear_attention"
_AXES = 3  # A token of a picture or a film has a position in time, in height and in width.
_EXPERT_COUNT = {"num_local_experts": "num_experts"}


def _rate_of_log(values: np.ndarray) -> np.ndarray:
    return -np.exp(values)


def _log_of_rate(values: np.ndarray) -> np.ndarray:
    return np.log(-values)


class Qwen2(Decoder):
    """The plain decoder with biases on its queries, keys and values."""

    architecture = "qwen2"
    stems = ("Qwen2",)
    can_fold = True

    def add_metadata(self) -> None:
        self.require_heads_as_wide_as_hidden()
        super().add_metadata()
        self.end_context_at_window()

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        self.add_projections(block, qkv_bias=True)


class Qwen3(Decoder):
    """The plain decoder with a norm on each head's queries and keys."""

    architecture = "qwen3"
    stems: ClassVar[tuple[str, ...]] = ("Qwen3",)
    fixed = Decoder.fixed | {"attention_bias": (False,)}
    can_fold = True

    def add_metadata(self) -> None:
        super().add_metadata()
        self.end_context_at_window()

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        self.add_head_norms(block)
        self.add_projections(block)


class Qwen3Moe(Qwen3):
    """Qwen3 with experts."""

    architecture = "qwen3moe"
    stems = ("Qwen3Moe",)
    aliases = _EXPERT_COUNT
    fixed = Qwen3.fixed | {
        "norm_topk_prob": (True,),
        "decoder_sparse_step": (1,),
        "mlp_only_layers": ([], None),
    }

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_expert_counts()

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        self.add_mixture(block.within("mlp."))


class Qwen35(Qwen3):
    """Qwen3 with gated attention in some layers, and linear attention in the rest.

    That is Yang et al., "Gated Delta Networks: Improving Mamba2 with Delta Rule".
    """

    architecture = "qwen35"
    stems = ("Qwen3_5", "Qwen3_5Text")
    fixed = Qwen3.fixed | {"is_causal": (True,), "output_gate_type": ("swish", "silu")}
    fixed_rope = {key: Qwen3.fixed_rope[key] for key in Qwen3.fixed_rope if "partial" not in key}
    norms = {"attn_norm": "input_layernorm", "post_attention_norm": "post_attention_layernorm"}
    norm_values = PLUS_ONE
    can_fold = False

    def add_rope(self) -> None:
        """Also deal the rotated pairs to the axes in turn, as the config must for text to work."""
        super().add_rope()
        pairs = self.metadata[Keys.Rope.DIMENSION_COUNT].value // 2
        sections = [len(range(axis, pairs, _AXES)) for axis in range(_AXES)]
        rope = rope_parameters(self.settings)
        given = rope.counts("mrope_section", _AXES, [11, 11, 10])
        if given[1] < sections[1] or given[2] < sections[2]:
            raise rope.unsupported("mrope_section", f"llama.cpp needs {sections}")
        self.metadata[Keys.Rope.DIMENSION_SECTIONS] = int32s([*sections, 0])

    def add_metadata(self) -> None:
        settings = self.settings
        key_heads, value_heads, size = self.linear_sizes
        if settings.count("linear_value_head_dim") != size:
            raise settings.unsupported("linear_value_head_dim", f"llama.cpp takes the keys' {size}")
        if value_heads % key_heads:
            reason = f"it must divide the {value_heads} heads of values"
            raise settings.unsupported("linear_num_key_heads", reason)
        super().add_metadata()
        self.add_count(Keys.SSM.CONV_KERNEL, "linear_conv_kernel_dim")
        self.metadata |= {
            Keys.LLM.FULL_ATTENTION_INTERVAL: uint32(self.period(_LINEAR)),
            Keys.SSM.STATE_SIZE: uint32(size),
            Keys.SSM.GROUP_COUNT: uint32(key_heads),
            Keys.SSM.TIME_STEP_RANK: uint32(value_heads),
            Keys.SSM.INNER_SIZE: uint32(value_heads * size),
        }

    @property
    def linear_sizes(self) -> tuple[int, ...]:
        """Linear attention's heads of keys, its heads of values, and the size of each."""
        keys = ("linear_num_key_heads", "linear_num_value_heads", "linear_key_head_dim")
        return tuple(map(self.settings.count, keys))

    @property
    def query_rows(self) -> int:
        return 2 * self.attention.queries  # Each head's gate follows its queries.

    def add_model(self, model: TensorMapping) -> None:
        super().add_model(model)
        # The config still names this block after transformers has saved the model without it.
        if self.tensors.has("mtp.fc.weight") and self.task.writes_text:
            self.add_prediction_block()
        stored = self.tensors.source.tensors
        self.tensors.leave_out(*(name for name in stored if name.startswith("mtp.")))

    def add_prediction_block(self) -> None:
        """Add the block with which llama.cpp can draft further tokens. It runs only one."""
        self.metadata[Keys.LLM.BLOCK_COUNT] = uint32(self.layers + 1)
        self.metadata[Keys.LLM.NEXTN_PREDICT_LAYERS] = uint32(1)
        module = replace(self.tensors.within("mtp.", f"blk.{self.layers}."), is_calibrated=False)
        module.add_linear("nextn.eh_proj", "fc", (self.hidden, 2 * self.hidden))
        self.add_norm(module, "nextn.enorm", "pre_fc_norm_embedding")
        self.add_norm(module, "nextn.hnorm", "pre_fc_norm_hidden")
        self.add_norm(module, "nextn.shared_head_norm", "norm")
        self.add_block(module.within("layers.0."), self.layers)

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        if layer < self.layers and self.layer_types[layer] == _LINEAR:
            self.add_linear_attention(block.within("linear_attn."))
        else:
            super().add_attention(block, layer)

    def add_linear_attention(self, module: TensorMapping) -> None:
        """Add a gated delta network, with its heads of values in llama.cpp's order.

        transformers has those that share a key side by side, and llama.cpp cycles through the keys.
        """
        key_heads, value_heads, size = self.linear_sizes
        heads = np.arange(value_heads).reshape(key_heads, -1).T.ravel()
        values = np.add.outer(heads * size, np.arange(size)).ravel()
        unmoved = 2 * key_heads * size  # The queries and the keys.
        joined = np.concatenate([np.arange(unmoved), unmoved + values])
        hidden = self.hidden
        module.add_linear("attn_qkv", "in_proj_qkv", (len(joined), hidden), order=joined)
        module.add_linear("attn_gate", "in_proj_z", (len(values), hidden), order=values)
        module.add_linear("ssm_alpha", "in_proj_a", (value_heads, hidden), order=heads)
        module.add_linear("ssm_beta", "in_proj_b", (value_heads, hidden), order=heads)
        columns = values if 1 < key_heads < value_heads else None
        module.add_linear("ssm_out", "out_proj", (hidden, len(values)), column_order=columns)
        width = self.settings.count("linear_conv_kernel_dim")
        module.add_convolution("ssm_conv1d", "conv1d", joined, width)
        rates = ValueMap(_rate_of_log, _log_of_rate)
        module.add_floats("ssm_a", "A_log", (value_heads,), heads, rates)
        module.add_floats("ssm_dt.bias", "dt_bias", (value_heads,), heads)
        module.add_floats("ssm_norm.weight", "norm.weight", (size,))  # This one adds nothing.


class Qwen35Moe(Qwen35):
    """Qwen3.5 with experts, of which one more is shared and has a gate of its own."""

    architecture = "qwen35moe"
    stems = ("Qwen3_5Moe", "Qwen3_5MoeText")
    aliases = _EXPERT_COUNT

    def add_metadata(self) -> None:
        super().add_metadata()
        del self.metadata[Keys.LLM.FEED_FORWARD_LENGTH]
        self.add_expert_counts()
        shared = "shared_expert_intermediate_size"
        self.add_count(Keys.LLM.EXPERT_SHARED_FEED_FORWARD_LENGTH, shared)

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        mixture = block.within("mlp.")
        self.add_mixture(mixture)
        width = self.settings.count("shared_expert_intermediate_size")
        self.add_mlp(mixture.within("shared_expert."), width, suffix="_shexp")
        gate = "shared_expert_gate.weight"
        flat = np.arange(self.hidden)
        mixture.add_floats("ffn_gate_inp_shexp.weight", gate, (1, self.hidden), flat)

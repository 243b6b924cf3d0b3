"""GPT-2 and gpt-oss."""

# ruff: noqa: RUF012  # `Decoder` declares the class variables.

from functools import cached_property

import numpy as np
from gguf import Keys

from .decoder import TANH_GELU, Decoder
from .mapping import TensorMapping


class Gpt2(Decoder):
    """GPT-2: learned positions, LayerNorm, an MLP with no gate, and transposed matrices."""

    architecture = "gpt2"
    stems = ("GPT2",)
    aliases = {
        "hidden_size": "n_embd",
        "intermediate_size": "n_inner",
        "max_position_embeddings": "n_positions",
        "num_attention_heads": "n_head",
        "num_key_value_heads": "n_head",
        "num_hidden_layers": "n_layer",
    }
    fixed = {
        "activation_function": TANH_GELU,
        "scale_attn_weights": (True,),
        "scale_attn_by_inverse_layer_idx": (False,),
        "add_cross_attention": (False,),
        "is_causal": (True,),
        "per_layer_config": (None, {}),
    }
    prefixes = ("transformer.", "")
    embeddings = "wte"
    blocks = "h"
    final_norm = ("output_norm", "ln_f")
    norms = {"attn_norm": "ln_1", "ffn_norm": "ln_2"}
    can_fold = True

    def add_rope(self) -> None:
        """Add nothing: the positions are a table."""

    def add_metadata(self) -> None:
        self.require_heads_as_wide_as_hidden()
        super().add_metadata()

    def add_epsilon(self) -> None:
        self.add_number(Keys.Attention.LAYERNORM_EPS, "layer_norm_epsilon")

    def add_tables(self, model: TensorMapping) -> None:
        super().add_tables(model)
        model.add_floats("position_embd.weight", "wpe.weight", (self.context, self.hidden))

    def add_norm(self, block: TensorMapping, name: str, source: str, size: int = 0) -> None:
        super().add_norm(block, name, source)
        block.add_floats(f"{name}.bias", f"{source}.bias", (self.hidden,))

    def add_block(self, block: TensorMapping, layer: int) -> None:
        self.add_norms(block, self.norms)
        for name, source, shape in (
            ("attn_qkv", "attn.c_attn", (3 * self.hidden, self.hidden)),
            ("attn_output", "attn.c_proj", (self.hidden, self.hidden)),
            ("ffn_up", "mlp.c_fc", (self.feed_forward, self.hidden)),
            ("ffn_down", "mlp.c_proj", (self.hidden, self.feed_forward)),
        ):
            block.add_linear(name, source, shape, bias=True, transposed=True)


class GptOss(Decoder):
    """gpt-oss: a sink for each head, and experts with biases whose gates alternate with `up`."""

    architecture = "gpt-oss"
    stems = ("GptOss",)
    fixed = Decoder.fixed | {
        "attention_bias": (True,),
        "is_causal": (True,),
        "swiglu_alpha": (1.702,),
        "swiglu_limit": (7,),
        "tie_word_embeddings": (False,),
    }
    # llama.cpp always rounds the ends of YaRN's ramp, and the published models do not. No file
    # can mend that, so it is the one difference that we let pass.
    fixed_rope = Decoder.fixed_rope | {"truncate": (True, False, None)}
    norms = {"attn_norm": "input_layernorm", "post_attention_norm": "post_attention_layernorm"}

    def add_metadata(self) -> None:
        super().add_metadata()
        self.add_expert_counts()
        self.add_window(usual_period=2)

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        self.add_projections(block, qkv_bias=True, output_bias=True)
        block.add_floats("attn_sinks.weight", "self_attn.sinks", (self.attention.heads,))

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        experts, width, hidden = self.expert_shape
        self.add_router(block, "mlp.router")
        block.add_floats("ffn_gate_inp.bias", "mlp.router.bias", (experts,))
        stacks = block.within("mlp.experts.")
        both = (experts, 2 * width, hidden)
        for name, order in zip(("ffn_gate_exps", "ffn_up_exps"), self.alternation, strict=True):
            stacks.add_stack(f"{name}.weight", "gate_up_proj", both, order[0], transposed=True)
            stacks.add_floats(f"{name}.bias", "gate_up_proj_bias", both[:2], order)
        outward = (experts, hidden, width)
        stacks.add_stack("ffn_down_exps.weight", "down_proj", outward, transposed=True)
        stacks.add_floats("ffn_down_exps.bias", "down_proj_bias", outward[:2])

    @cached_property
    def alternation(self) -> list[np.ndarray]:
        """The places of the gates and of `up` among all experts' rows, each [experts, width]."""
        experts, width, _ = self.expert_shape
        places = np.arange(experts * width * 2).reshape(experts, width, 2)
        return [places[..., 0], places[..., 1]]

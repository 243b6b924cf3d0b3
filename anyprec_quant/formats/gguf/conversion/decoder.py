"""The plain decoder from which every family derives, overriding only what differs.

Its blocks have two RMS norms, attention with rope, and a gated MLP or a mixture of them.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from gguf import GGUFValue, Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import (
    EMBEDDINGS,
    HEAD,
    UNCHANGED,
    Metadata,
    SourceRows,
    ValueMap,
    float32,
    int32s,
    uint32,
)
from anyprec_quant.source.source import Source
from anyprec_quant.source.values import same_values

from .config_values import FULL, SLIDING, Choices, Settings
from .mapping import TensorMapping
from .purpose import Task
from .rope import describe_rope, rope_parameters

# llama.cpp aborts past these.
_MAX_LAYERS = 512
_MAX_EXPERTS = 512
_HEADS = ("lm_head.weight", "language_model.lm_head.weight")
_CLASSIFIER_HEAD = "score.weight"

TANH_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast", "gelu_python_tanh", "gelu_accurate")
GATE_UP_DOWN = ("gate_proj", "up_proj", "down_proj")
NUMBERED_PARTS = ("w1", "w3", "w2")  # The same three, as Mixtral and LFM2 name them.


@dataclass(frozen=True)
class Attention:
    """The sizes of one block's attention."""

    heads: int
    kv_heads: int
    head_dim: int

    @classmethod
    def read(cls, settings: Settings) -> "Attention":
        heads = settings.count("num_attention_heads")
        kv_heads = settings.count("num_key_value_heads", heads)
        if heads % kv_heads:
            raise settings.unsupported("num_key_value_heads", f"it must divide the {heads} heads")
        head_dim = settings.count("head_dim", settings.count("hidden_size") // heads)
        return cls(heads, kv_heads, head_dim)

    @property
    def queries(self) -> int:
        return self.heads * self.head_dim

    @property
    def keys(self) -> int:
        return self.kv_heads * self.head_dim


class Decoder:
    """One model of a family, said in the terms of an architecture of llama.cpp.

    `convert` fills `metadata`, whose keys still have `{arch}` in them, and `tensors`.
    """

    architecture: ClassVar[str]
    stems: ClassVar[tuple[str, ...]]
    """The beginnings of its class names in transformers."""
    aliases: ClassVar[Mapping[str, str]] = {}
    """Maps a setting's usual name to this family's name for it."""
    fixed: ClassVar[Choices] = {"hidden_act": ("silu", "swish"), "per_layer_config": (None, {})}
    """Settings that GGUF has no key for, each with the values that match llama.cpp's behaviour."""
    fixed_rope: ClassVar[Choices] = {
        "rope_type": ("default", "dynamic", "linear", "yarn"),
        "partial_rotary_factor": (1, None),
        "beta_fast": (32, None),
        "beta_slow": (1, None),
        "truncate": (True, None),
    }
    """The same for the parameters of its rope."""
    prefixes: ClassVar[tuple[str, ...]] = (
        "model.",
        "",
        "model.language_model.",
        "language_model.model.",
        "language_model.",
        "model.text_model.",
        "text_model.",
    )
    """What the source may put before the names of all its tensors but the head."""
    embeddings: ClassVar[str] = "embed_tokens"
    blocks: ClassVar[str] = "layers"
    final_norm: ClassVar[tuple[str, str]] = ("output_norm", "norm")
    """Its names in GGUF and in the source."""
    norms: ClassVar[Mapping[str, str]] = {
        "attn_norm": "input_layernorm",
        "ffn_norm": "post_attention_layernorm",
    }
    """The source's name for each of a block's norms."""
    norm_values: ClassVar[ValueMap] = UNCHANGED
    """What the model makes of a norm's weight before it multiplies by it."""
    can_fold: ClassVar[bool] = False
    """Whether its blocks are wired as folding.py assumes."""

    def __init__(self, source: Source, settings: Settings, task: Task) -> None:
        self.settings = settings
        self.task = task
        self.layers = settings.count("num_hidden_layers")
        self.vocabulary = settings.count("vocab_size")
        self.hidden = settings.count("hidden_size")
        self.attention = Attention.read(settings)
        self.layer_types: list[str] = settings.get("layer_types", [])
        self.context = settings.count("max_position_embeddings")
        self.metadata: Metadata = {}
        self.tensors = TensorMapping(source)
        self.scoring_head: SourceRows | None = None
        """The matrix whose rows give a reranker's score."""

    def convert(self) -> None:
        """Gather the metadata and the tensors. Refuse what llama.cpp would run otherwise."""
        self.settings.require(self.fixed, self.architecture)
        if self.layers > _MAX_LAYERS:
            limit = f"llama.cpp's limit is {_MAX_LAYERS}"
            raise self.settings.unsupported("num_hidden_layers", limit)
        self.add_rope()
        self.add_metadata()
        self.metadata[Keys.LLM.CONTEXT_LENGTH] = uint32(self.context)
        norm = f"{self.final_norm[1]}.weight"
        stored = self.tensors.first_stored(*(prefix + norm for prefix in self.prefixes))
        self.add_model(self.tensors.within(stored.removesuffix(norm)))

    # The metadata.

    def add_rope(self) -> None:
        parameters = rope_parameters(self.settings)
        parameters.require(self.fixed_rope, self.architecture)
        rope = describe_rope(parameters, self.attention.head_dim)
        self.metadata |= rope.metadata
        self.tensors.floats.extend(rope.floats)
        self.context = max(self.context, rope.context)

    def add_metadata(self) -> None:
        self.metadata |= {
            Keys.LLM.BLOCK_COUNT: uint32(self.layers),
            Keys.LLM.VOCAB_SIZE: uint32(self.vocabulary),
            Keys.LLM.EMBEDDING_LENGTH: uint32(self.hidden),
            Keys.LLM.FEED_FORWARD_LENGTH: uint32(self.feed_forward),
            Keys.Attention.HEAD_COUNT: uint32(self.attention.heads),
            Keys.Attention.HEAD_COUNT_KV: uint32(self.attention.kv_heads),
            Keys.Attention.KEY_LENGTH: uint32(self.attention.head_dim),
            Keys.Attention.VALUE_LENGTH: uint32(self.attention.head_dim),
        }
        self.add_epsilon()

    def add_epsilon(self) -> None:
        self.add_number(Keys.Attention.LAYERNORM_RMS_EPS, "rms_norm_eps")

    def add_count(self, key: str, setting: str) -> None:
        self.metadata[key] = uint32(self.settings.count(setting))

    def add_number(self, key: str, setting: str) -> None:
        self.metadata[key] = float32(self.settings.number(setting))

    def add_expert_counts(self) -> None:
        experts, width, _ = self.expert_shape
        if experts > _MAX_EXPERTS:
            limit = f"llama.cpp's limit is {_MAX_EXPERTS}"
            raise self.settings.unsupported("num_local_experts", limit)
        if self.settings.count("num_experts_per_tok") > experts:
            raise self.settings.unsupported("num_experts_per_tok", f"there are {experts} experts")
        self.metadata[Keys.LLM.EXPERT_COUNT] = uint32(experts)
        self.metadata[Keys.LLM.EXPERT_FEED_FORWARD_LENGTH] = uint32(width)
        self.add_count(Keys.LLM.EXPERT_USED_COUNT, "num_experts_per_tok")

    def add_window(self, usual_period: int) -> None:
        """Describe a sliding window that llama.cpp heeds."""
        self.add_count(Keys.Attention.SLIDING_WINDOW, "sliding_window")
        if (period := self.period(SLIDING)) != usual_period:
            self.metadata[Keys.Attention.SLIDING_WINDOW_PATTERN] = uint32(period)

    def end_context_at_window(self) -> int:
        """Return a window that llama.cpp ignores, or 0. Up to there, both agree."""
        settings = self.settings
        if not (SLIDING in (self.layer_types or [SLIDING]) and settings.get("sliding_window")):
            return 0
        window = settings.count("sliding_window")
        if window < self.context:
            warnings.warn(
                f"llama.cpp ignores this model's sliding window, so the file gives a context of "
                f"{window:,} tokens, not {self.context:,}. Past that its answers would differ "
                "from the original's. For longer texts, quantize to a folder instead.",
                stacklevel=1,
            )
            self.context = window
        return window

    def period(self, other_type: str) -> int:
        """Return how often a layer of full attention comes, among layers of another type."""
        period = self.layer_types.index(FULL) + 1 if FULL in self.layer_types else 0
        # With layers of only one type, llama.cpp aborts.
        if period < 2 or self.layer_types != [
            other_type if (layer + 1) % period else FULL for layer in range(self.layers)
        ]:
            raise self.settings.unsupported(
                "layer_types", f"llama.cpp repeats a run of {other_type} and then one {FULL}"
            )
        return period

    def require_heads_as_wide_as_hidden(self) -> None:
        if self.attention.queries != self.hidden:
            key = "head_dim" if self.settings.get("head_dim") else "num_attention_heads"
            raise self.settings.unsupported(
                key, f"in llama.cpp's {self.architecture} the heads add up to the hidden size"
            )

    @property
    def feed_forward(self) -> int:
        return self.settings.count("intermediate_size", 4 * self.hidden)

    @property
    def expert_shape(self) -> tuple[int, int, int]:
        """The shape of the stack of gates: [experts, width, hidden]."""
        width = self.settings.count("moe_intermediate_size", self.feed_forward)
        return self.settings.count("num_local_experts"), width, self.hidden

    # The tensors.

    def add_model(self, model: TensorMapping) -> None:
        self.add_tables(model)
        for layer in range(self.layers):
            self.add_block(model.within(f"{self.blocks}.{layer}.", f"blk.{layer}."), layer)
        self.add_norm(model, *self.final_norm)

    def add_block(self, block: TensorMapping, layer: int) -> None:
        self.add_norms(block, self.norms)
        self.add_attention(block, layer)
        self.add_feed_forward(block, layer)

    def add_norms(self, block: TensorMapping, norms: Mapping[str, str], size: int = 0) -> None:
        for name, source in norms.items():
            self.add_norm(block, name, source, size)

    def add_norm(self, block: TensorMapping, name: str, source: str, size: int = 0) -> None:
        shape = (size or self.hidden,)
        block.add_floats(f"{name}.weight", f"{source}.weight", shape, value_map=self.norm_values)

    def add_attention(self, block: TensorMapping, layer: int) -> None:
        self.add_projections(block)

    def add_projections(
        self,
        block: TensorMapping,
        qkv_bias: bool = False,
        output_bias: bool = False,
        output: str = "o_proj",
    ) -> None:
        """Add the four matrices of attention."""
        attention = block.within("self_attn.")
        queries = (self.query_rows, self.hidden)
        keys = (self.attention.keys, self.hidden)
        query_order = self.rope_order(self.attention.heads)
        key_order = self.rope_order(self.attention.kv_heads)
        attention.add_linear("attn_q", "q_proj", queries, bias=qkv_bias, order=query_order)
        attention.add_linear("attn_k", "k_proj", keys, bias=qkv_bias, order=key_order)
        attention.add_linear("attn_v", "v_proj", keys, bias=qkv_bias)
        outward = (self.hidden, self.attention.queries)
        attention.add_linear("attn_output", output, outward, bias=output_bias)

    def add_head_norms(self, block: TensorMapping, ending: str = "norm") -> None:
        norms = {"attn_q_norm": f"self_attn.q_{ending}", "attn_k_norm": f"self_attn.k_{ending}"}
        self.add_norms(block, norms, self.attention.head_dim)

    @property
    def query_rows(self) -> int:
        return self.attention.queries

    def rope_order(self, heads: int) -> np.ndarray | None:
        """Return the order of the rows of queries or keys, if llama.cpp wants another."""
        return None

    def add_feed_forward(self, block: TensorMapping, layer: int) -> None:
        self.add_mlp(block.within("mlp."), self.feed_forward)

    def add_mlp(
        self,
        mlp: TensorMapping,
        width: int,
        parts: tuple[str, ...] = GATE_UP_DOWN,
        bias: bool = False,
        suffix: str = "",
    ) -> None:
        gate, up, down = parts
        mlp.add_linear(f"ffn_gate{suffix}", gate, (width, self.hidden), bias=bias)
        mlp.add_linear(f"ffn_up{suffix}", up, (width, self.hidden), bias=bias)
        mlp.add_linear(f"ffn_down{suffix}", down, (self.hidden, width), bias=bias)

    def add_mixture(self, mixture: TensorMapping, parts: tuple[str, ...] = GATE_UP_DOWN) -> None:
        """Add a router and its experts: stacked, or else each stored under the names `parts`."""
        self.add_router(mixture, "gate")
        if mixture.has("experts.gate_up_proj"):
            self.add_stacked_experts(mixture, "experts.gate_up_proj", "experts.down_proj")
            return
        experts, width, hidden = inward = self.expert_shape
        gate, up, down = (f"experts.{{}}.{part}.weight" for part in parts)
        mixture.add_separate_experts("ffn_gate_exps.weight", gate, inward)
        mixture.add_separate_experts("ffn_up_exps.weight", up, inward)
        mixture.add_separate_experts("ffn_down_exps.weight", down, (experts, hidden, width))

    def add_router(self, mixture: TensorMapping, source: str) -> None:
        experts, _, hidden = self.expert_shape
        mixture.add_floats("ffn_gate_inp.weight", f"{source}.weight", (experts, hidden))

    def add_stacked_experts(self, mixture: TensorMapping, gate_up: str, down: str) -> None:
        experts, width, hidden = self.expert_shape
        both = (experts, 2 * width, hidden)
        mixture.add_stack("ffn_gate_exps.weight", gate_up, both, np.arange(width))
        mixture.add_stack("ffn_up_exps.weight", gate_up, both, np.arange(width, 2 * width))
        mixture.add_stack("ffn_down_exps.weight", down, (experts, hidden, width))

    def add_tables(self, model: TensorMapping) -> None:
        """Add the embeddings and the head.

        As in transformers, tied tables may be stored under either name, or differ after all.
        """
        tensors = self.tensors
        shape = (self.vocabulary, self.hidden)
        embeddings = f"{model.source_prefix}{self.embeddings}.weight"
        head = tensors.first_stored(*_HEADS)
        if self.settings.get("tie_word_embeddings"):
            embeddings = tensors.first_stored(embeddings, head)
            head = tensors.first_stored(head, embeddings)
        table = tensors.rows(embeddings, shape)
        tensors.add_matrix(EMBEDDINGS, shape, table)
        if self.task.writes_text:
            if not tensors.has(head):
                raise AnyprecError(
                    f"The model has no tensor {head}, and config.json does not tie it to the "
                    "embeddings. If this is an embedder, save it with sentence-transformers, which "
                    "records how it pools. Otherwise save it again with its language head."
                )
            self.add_head(tensors.rows(head, shape), table)
            return
        tensors.leave_out(head, _CLASSIFIER_HEAD)
        if self.task.answers:
            self.scoring_head = tensors.rows(head, shape)
        elif self.task.ranks:
            labels = len(self.settings.get("id2label"))
            self.scoring_head = tensors.rows(_CLASSIFIER_HEAD, (labels, self.hidden))

    def add_head(self, head: SourceRows, embeddings: SourceRows) -> None:
        """Add the language head, unless llama.cpp can take the embeddings for it."""
        if not (self.settings.get("tie_word_embeddings") and is_same_table(head, embeddings)):
            self.tensors.add_matrix(HEAD, (self.vocabulary, self.hidden), head)


def is_same_table(one: SourceRows, other: SourceRows) -> bool:
    first, second = one.values.tensor, other.values.tensor
    return first.name == second.name or same_values(first, second)


def for_each_layer(counts: list[int]) -> GGUFValue:
    """Return a count for each layer as metadata: just one number, if they are all the same."""
    return uint32(counts[0]) if len(set(counts)) == 1 else int32s(counts)

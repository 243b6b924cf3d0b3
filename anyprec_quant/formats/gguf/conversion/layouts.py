"""The modules of a model: their names in GGUF and in transformers, and their shapes."""

from typing import NamedTuple


class Module(NamedTuple):
    """A weight, and perhaps its bias."""

    name: str
    """Its name in GGUF, without `blk.N.` and `.weight`."""
    source: str
    """Its name in the source, without the prefix of the model or of the block."""
    shape: tuple[str, ...]
    """The names of the attributes of `Sizes` that give its rows, and then its columns."""
    bias: bool | str = False
    """Whether it has a bias, or the name of the setting that says so."""
    rotary_heads: str | None = None
    """If llama.cpp wants the rows of each head in pairs, the attribute that counts the heads."""
    transposed: bool = False
    stays_float: bool = False
    """Whether it is a matrix that llama.cpp does not quantize. Vectors are never quantized."""


class Experts(NamedTuple):
    """A family's names for experts stored separately. Stacked experts are named alike in all."""

    module: str
    gate: str
    up: str
    down: str
    router: str = "gate"


class Layout(NamedTuple):
    """The names and shapes of all the tensors of a family, except its head."""

    block: tuple[Module, ...]
    experts: Experts | None = None
    embeddings: str = "embed_tokens"
    final_norm: Module = Module("output_norm", "norm", ("hidden",))
    positions: Module | None = None
    blocks: str = "layers"
    prefixes: tuple[str, ...] = ("model.", "")
    """The prefixes that the source may put before all those names."""
    norm_offset: float = 0.0
    """What the model adds to the weights of its norms. llama.cpp adds nothing."""


def _norm(name: str, source: str, bias: bool = False) -> Module:
    return Module(name, source, ("hidden",), bias)


def _attention(
    qkv_bias: bool | str = False, output_bias: bool | str = False, paired: bool = False
) -> tuple[Module, ...]:
    query_heads = "heads" if paired else None
    key_heads = "kv_heads" if paired else None
    return (
        Module("attn_q", "self_attn.q_proj", ("queries", "hidden"), qkv_bias, query_heads),
        Module("attn_k", "self_attn.k_proj", ("keys", "hidden"), qkv_bias, key_heads),
        Module("attn_v", "self_attn.v_proj", ("keys", "hidden"), qkv_bias),
        Module("attn_output", "self_attn.o_proj", ("hidden", "queries"), output_bias),
    )


def _gated_mlp(bias: bool | str = False) -> tuple[Module, ...]:
    return (
        Module("ffn_gate", "mlp.gate_proj", ("feed_forward", "hidden"), bias),
        Module("ffn_up", "mlp.up_proj", ("feed_forward", "hidden"), bias),
        Module("ffn_down", "mlp.down_proj", ("hidden", "feed_forward"), bias),
    )


def _conv1d(name: str, source: str, rows: str, columns: str) -> Module:
    return Module(name, source, (rows, columns), bias=True, transposed=True)


_NORMS = (_norm("attn_norm", "input_layernorm"), _norm("ffn_norm", "post_attention_layernorm"))
_GEMMA_NORMS = (
    _norm("attn_norm", "input_layernorm"),
    _norm("post_attention_norm", "post_attention_layernorm"),
    _norm("ffn_norm", "pre_feedforward_layernorm"),
    _norm("post_ffw_norm", "post_feedforward_layernorm"),
)
_HEAD_NORMS = (
    Module("attn_q_norm", "self_attn.q_norm", ("head_dim",)),
    Module("attn_k_norm", "self_attn.k_norm", ("head_dim",)),
)

LLAMA = Layout(
    _NORMS + _attention("attention_bias", "attention_bias", paired=True) + _gated_mlp("mlp_bias")
)
MISTRAL = Layout(_NORMS + _attention(paired=True) + _gated_mlp())
MIXTRAL = Layout(_NORMS + _attention(paired=True), Experts("block_sparse_moe", "w1", "w3", "w2"))
GRANITE_MOE = Layout(
    _NORMS + _attention("attention_bias", "attention_bias", paired=True),
    Experts("block_sparse_moe", "input_linear", "input_linear", "output_linear", "router.layer"),
)
QWEN2 = Layout(_NORMS + _attention(qkv_bias=True) + _gated_mlp())
QWEN3 = Layout(_NORMS + _HEAD_NORMS + _attention() + _gated_mlp())
QWEN3_MOE = Layout(
    _NORMS + _HEAD_NORMS + _attention(), Experts("mlp", "gate_proj", "up_proj", "down_proj")
)
GEMMA2 = Layout(_GEMMA_NORMS + _attention() + _gated_mlp(), norm_offset=1.0)
GEMMA3 = Layout(
    _GEMMA_NORMS + _HEAD_NORMS + _attention() + _gated_mlp(),
    prefixes=("model.", "", "language_model.model.", "model.language_model.", "language_model."),
    norm_offset=1.0,
)
PHI3 = Layout(
    (
        *_NORMS,
        Module("attn_qkv", "self_attn.qkv_proj", ("qkv", "hidden")),
        Module("attn_output", "self_attn.o_proj", ("hidden", "queries")),
        Module("ffn_up", "mlp.gate_up_proj", ("gate_and_up", "hidden")),
        Module("ffn_down", "mlp.down_proj", ("hidden", "feed_forward")),
    )
)
GPT2 = Layout(
    (
        _norm("attn_norm", "ln_1", bias=True),
        _norm("ffn_norm", "ln_2", bias=True),
        _conv1d("attn_qkv", "attn.c_attn", "qkv", "hidden"),
        _conv1d("attn_output", "attn.c_proj", "hidden", "hidden"),
        _conv1d("ffn_up", "mlp.c_fc", "feed_forward", "hidden"),
        _conv1d("ffn_down", "mlp.c_proj", "hidden", "feed_forward"),
    ),
    embeddings="wte",
    final_norm=_norm("output_norm", "ln_f", bias=True),
    positions=Module("position_embd", "wpe", ("positions", "hidden"), stays_float=True),
    blocks="h",
    prefixes=("transformer.", ""),
)

"""What a checkpoint holds, written or planned, and what each size costs on disk and to run."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from anyprec_quant.files.tensorfile import Spec
from anyprec_quant.precision import Precision
from anyprec_quant.source.kinds import Kind, recorded_kind
from anyprec_quant.source.selection import REBUILT_BUFFER
from anyprec_quant.source.source import Source

from .checkpoint import BitAllocator, Checkpoint
from .opening import stored_bytes

DEFAULT_CONTEXT = 8192
PROGRAM_BYTES = 600_000_000  # Python, torch, transformers, the tokenizer and the buffers.
_HEAD = "lm_head.weight"


@dataclass(frozen=True)
class WidthSummary:
    """One width or one mix, taken alone."""

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    error: float | None
    """The root mean square of the tensors' relative errors, by size. None in a dry run."""
    bits_per_weight: float
    """Of the quantized tensors, with this width's codebooks and the rows' padding."""
    model_bytes: int
    """All that this width needs, the copied tensors too."""
    expected_kl: float | None = None
    """The KL divergence from the original that a compact calibration predicts."""
    memory_bytes: int = 0
    """What `chat` needs at this size, with 8,192 tokens of context or the model's most."""


@dataclass(frozen=True)
class Summary:
    """A checkpoint's contents. Sizes count tensor data and, if it is compact, the headers."""

    recipe: dict[str, Any]
    tensors: dict[str, dict[str, Any]]
    """Each quantized tensor's record, as in config.json."""
    parameters: int
    """Without stored masks, or a second copy of a tied table."""
    quantized_parameters: int
    bits_per_weight: float
    """Of the quantized tensors, with the codebooks of all widths."""
    file_bytes: int
    widths: list[WidthSummary]
    mixes: list[WidthSummary] = field(default_factory=list, kw_only=True)
    """What `bpw` gives at a few sizes, in a compact checkpoint. The last is all that it holds."""
    verified_tensors: int = field(default=0, kw_only=True)
    """How many stored tensors `verify` found to match their checksums."""
    kind: Kind = field(default=Kind.CAUSAL, kw_only=True)
    """What the model takes and gives. Only a causal one can chat."""


def summarize_checkpoint(checkpoint: Checkpoint) -> Summary:
    return summarize(checkpoint.recipe, checkpoint.allocator, checkpoint.config)


def summarize(recipe: dict[str, Any], allocator: BitAllocator, config: dict[str, Any]) -> Summary:
    """Describe a checkpoint, written or planned."""
    others = _parameters_of(config, allocator.copied).values()
    return Summary(
        recipe=recipe,
        tensors={name: record.to_json() for name, record in allocator.records.items()},
        parameters=allocator.weights + sum(math.prod(spec.shape) for spec in others),
        quantized_parameters=allocator.weights,
        bits_per_weight=allocator.stored_bits_per_weight(),
        file_bytes=allocator.stored_bytes(),
        widths=[
            summarize_size(recipe, allocator, Precision(bits), config) for bits in allocator.widths
        ],
        mixes=[
            summarize_size(recipe, allocator, mix, config) for mix in allocator.sample_mixes(0.5)
        ],
        kind=recorded_kind(recipe, config),
    )


def summarize_size(
    recipe: dict[str, Any], allocator: BitAllocator, precision: Precision, config: dict[str, Any]
) -> WidthSummary:
    allocation = allocator.choose(precision)
    # Refinement lowers the KL by an amount that it does not record.
    predicts = recipe.get("sensitivities") and not recipe.get("refine")
    predicts = predicts and recorded_kind(recipe, config).predicts_tokens
    return WidthSummary(
        bits=allocator.label(precision),
        error=allocator.error(allocation),
        bits_per_weight=allocator.bits_per_weight(allocation),
        model_bytes=allocator.model_bytes(allocation),
        expected_kl=allocator.expected_kl(allocation) if predicts else None,
        memory_bytes=running_bytes(allocator, precision, config),
    )


def running_bytes(
    allocator: BitAllocator,
    precision: Precision,
    config: Mapping[str, Any],
    context: int = DEFAULT_CONTEXT,
) -> int:
    """Count the weights, the program and a KV cache of `context` tokens, or the model's limit."""
    weights = allocator.up_to(allocator.choose(precision)).stored_bytes()
    return weights + _kv_cache_bytes(config, context) + PROGRAM_BYTES


def _kv_cache_bytes(config: Mapping[str, Any], context: int) -> int:
    """Estimate the KV cache as if every block had ordinary attention. With no heads, it is 0."""
    text = config["text_config"] if isinstance(config.get("text_config"), dict) else config

    def number(*keys: str) -> int:
        return next((text[key] for key in keys if type(text.get(key)) is int and text[key] > 0), 0)

    if not (heads := number("num_attention_heads", "n_head", "n_heads")):
        return 0
    blocks = number("num_hidden_layers", "n_layer", "n_layers", "num_layers")
    head_size = number("head_dim") or number("hidden_size", "n_embd", "d_model") // heads
    key_heads = number("num_key_value_heads") or heads
    tokens = min(context, number("max_position_embeddings", "n_positions") or context)
    dtype = config.get("dtype") or config.get("torch_dtype")
    value_bytes = 2 if dtype in ("bfloat16", "float16") else 4
    return 2 * tokens * blocks * key_heads * head_size * value_bytes


def _parameters_of(config: dict[str, Any], specs: Mapping[str, Spec]) -> dict[str, Spec]:
    """Return the tensors, without the masks and the tied head that some files also hold."""

    def is_unused(name: str, spec: Spec) -> bool:
        if name.endswith(_HEAD) and config.get("tie_word_embeddings") is True:
            return any(key != name and other.shape == spec.shape for key, other in specs.items())
        is_bias = name.endswith(".bias") and len(spec.shape) == 1  # GPT-2 calls its masks so too.
        return not is_bias and REBUILT_BUFFER.search(name) is not None

    return {name: spec for name, spec in specs.items() if not is_unused(name, spec)}


def source_parameters(source: Source) -> dict[str, Spec]:
    return _parameters_of(source.config, {name: t.spec for name, t in source.tensors.items()})


def source_bytes(source: Source, left_out: Container[str] = ()) -> int:
    """Return what the parameters take in the source's files."""
    names = (name for name in source_parameters(source) if name not in left_out)
    return sum(stored_bytes(source.tensors[name]) for name in names)

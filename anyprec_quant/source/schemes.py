"""Read from a source's config.json how it was quantized, if it was."""

import re
from dataclasses import dataclass
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.folder import CONFIG

from .config import settings

FP8 = "fp8"
MXFP8 = "mxfp8"
MXFP4 = "mxfp4"
COMPRESSED_TENSORS = "compressed-tensors"
GPTQ = "gptq"
AWQ = "awq"
# transformers reads these alike.
FINE_GRAINED = (FP8, MXFP8)
# The layouts of packed integers that can be read. The first is that of a config which names none.
INTEGER_LAYOUTS = {GPTQ: ("gptq", "gptq_v2"), AWQ: ("gemm",)}
# Their layers are transformers' Conv1D, whose weight is [in, out].
CONV1D_TYPES = ("gpt2", "openai-gpt", "imagegpt")
# The families in which a layer has a bias only if config.json says so. Qwen2 has three more.
_UNBIASED_TYPES = ("llama", "mistral", "mixtral", "gemma", "gemma2", "phi3", "qwen2", "qwen2_moe")
# The keys that hold such settings, and the method of those that name none.
_KEYS = {"quantization_config": "bitsandbytes", "quantization": "MLX", "anyprec": "anyprec"}


@dataclass(frozen=True)
class Scheme:
    """A way of quantizing, by its `quant_method`."""

    method: str
    variant: str = ""
    """How it differs from the form of its method that can be read. Empty if it does not."""
    blocks: tuple[tuple[int, int], ...] = ()
    """The shapes of the blocks that share a scale."""
    lowers_zeros: bool = False
    """Whether each zero point is stored less one, as in GPTQ's first layout."""
    reorders: bool = False
    """Whether a group's columns are scattered, by act-order."""
    inputs_first: bool = False
    """Whether the matrices were [in, out] before they were packed as integers."""
    unbiased: tuple[str, ...] = ()
    """The name endings of the layers that have no bias. AutoGPTQ stores zeros for them."""

    @property
    def name(self) -> str:
        return f"{self.method}, {self.variant}" if self.variant else self.method

    @property
    def is_readable(self) -> bool:
        methods = (*FINE_GRAINED, MXFP4, COMPRESSED_TENSORS, *INTEGER_LAYOUTS)
        return self.method in methods and not self.variant


def find_scheme(model: object, config: dict[str, Any]) -> Scheme | None:
    """Return the scheme that a config or a config nested in it names, or None.

    A scheme is refused at once if the model would be wrong without it, whatever its weights' dtype.
    """
    found = [(key, value) for key, value in settings(config) if _is_scheme(key, value)]
    if not found:
        return None
    key, options = found[0]
    method = str(options.get("quant_method", _KEYS[key]))[:100]
    if method == "bitnet":  # It may keep 16-bit weights, and make them ternary as it runs.
        raise already_quantized(model, method)
    if options.get("transform_config"):
        raise already_quantized(model, f"{method}, with rotations in transform_config")
    if method == COMPRESSED_TENSORS:
        return _compressed_tensors(options)
    if method in INTEGER_LAYOUTS:
        return _integers(method, options, config)
    size = options.get("weight_block_size") if method in FINE_GRAINED else None
    return Scheme(method, blocks=() if size is None else (_block("weight_block_size", size),))


def without_scheme(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config without its quantization settings, as the original model had it."""
    return {
        key: without_scheme(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not _is_scheme(key, value)
    }


def already_quantized(model: object, method: object) -> AnyprecError:
    return AnyprecError(
        f"{model} is already quantized ({method}). Start from the full-precision model, or from "
        "one in FP8, MXFP4, GPTQ or AWQ."
    )


def _is_scheme(key: str, value: object) -> bool:
    return key in _KEYS and isinstance(value, dict) and bool(value)


def _integers(method: str, options: dict[str, Any], config: dict[str, Any]) -> Scheme:
    layouts = INTEGER_LAYOUTS[method]
    # Each packer has had its own name for the layout. AutoRound's "version" is its release.
    keys = ("version", "format") if method == AWQ else ("checkpoint_format", "format")
    layout = str(next(filter(None, map(options.get, keys)), layouts[0]))[:100].lower()
    if layout not in layouts:
        return Scheme(method, f"laid out for {layout}")
    if options.get("backend") == "llm-awq":
        return Scheme(method, "laid out for llm-awq")
    for key in ("is_marlin_format", "rotation", "adapter"):
        if options.get(key):
            return Scheme(method, f"with {key}")
    size = options.get("group_size", 128)
    return Scheme(
        method,
        blocks=() if size == -1 else (_block("group_size", [1, size]),),
        lowers_zeros=layout == "gptq",
        reorders=method == GPTQ and bool(options.get("desc_act")) and size != -1,
        inputs_first=config.get("model_type") in CONV1D_TYPES,
        unbiased=_unbiased_layers(config),
    )


def _unbiased_layers(config: dict[str, Any]) -> tuple[str, ...]:
    if (family := config.get("model_type")) not in _UNBIASED_TYPES:
        return ()
    layers = (
        [] if config.get("mlp_bias") else ["gate_proj", "up_proj", "down_proj", "w1", "w2", "w3"]
    )
    if not config.get("attention_bias"):
        layers += (
            ["o_proj"] if family.startswith("qwen2") else ["o_proj", "q_proj", "k_proj", "v_proj"]
        )
    return tuple(layers)


def _compressed_tensors(options: dict[str, Any]) -> Scheme:
    blocks = []
    for key, weights in settings(options):
        if key != "weights" or not isinstance(weights, dict):
            continue
        kind = f"{weights.get('type', 'int')}{weights.get('num_bits', 8)}"[:100].lower()
        if kind != "float8":
            return Scheme(COMPRESSED_TENSORS, kind)
        if weights.get("symmetric") is False:
            return Scheme(COMPRESSED_TENSORS, "float8 with zero points")
        if (strategy := _strategy(weights)) == "block":
            blocks.append(_block("block_structure", _as_sides(weights.get("block_structure"))))
        elif strategy == "group":
            blocks.append(_block("group_size", [1, weights.get("group_size")]))
    return Scheme(COMPRESSED_TENSORS, blocks=tuple(blocks))


def _strategy(weights: dict[str, Any]) -> str:
    """Return the strategy. If none is named, the group size implies it, where -1 means a row."""
    implied = "tensor" if weights.get("group_size") in (None, -1) else "group"
    return str(weights.get("strategy") or implied).lower()


def _as_sides(structure: object) -> object:
    """Parse a block shape such as "128x128", which older compressed-tensors releases wrote."""
    if isinstance(structure, str) and re.fullmatch(r" *\d{1,10} *x *\d{1,10} *", structure):
        return [int(side) for side in structure.split("x")]
    return structure


def _block(key: str, size: Any) -> tuple[int, int]:
    is_pair = isinstance(size, list) and len(size) == 2
    if not is_pair or not all(type(side) is int and 0 < side < 2**31 for side in size):
        raise AnyprecError(
            f"{key} in {CONFIG} gives blocks of {str(size)[:100]}, which is not two whole numbers "
            "above zero. Correct it."
        )
    return size[0], size[1]

"""What a source's config.json says of how it was quantized."""

import re
from dataclasses import dataclass
from typing import Any

from anyprec_quant.checkpoints.folder import CONFIG
from anyprec_quant.errors import AnyprecError

from .config import settings

FP8 = "fp8"
MXFP8 = "mxfp8"
MXFP4 = "mxfp4"
COMPRESSED_TENSORS = "compressed-tensors"
# transformers reads these alike.
FINE_GRAINED = (FP8, MXFP8)
# The keys that hold such settings, and the method of those that name none.
_KEYS = {"quantization_config": "bitsandbytes", "quantization": "MLX", "anyprec": "anyprec"}


@dataclass(frozen=True)
class Scheme:
    """A way of quantizing, by its `quant_method`."""

    method: str
    variant: str = ""
    """What sets it apart from the form of that method that can be read."""
    blocks: tuple[tuple[int, int], ...] = ()
    """The shapes of the blocks that share a scale."""

    @property
    def name(self) -> str:
        return f"{self.method}, {self.variant}" if self.variant else self.method

    @property
    def is_readable(self) -> bool:
        return self.method in (*FINE_GRAINED, MXFP4, COMPRESSED_TENSORS) and not self.variant


def find_scheme(model: object, config: dict[str, Any]) -> Scheme | None:
    """The scheme that a config or one of its parts names.

    One is refused at once if the model is wrong without it, whatever its weights' dtype.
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
    size = options.get("weight_block_size") if method in FINE_GRAINED else None
    return Scheme(method, blocks=() if size is None else (_block("weight_block_size", size),))


def without_scheme(config: dict[str, Any]) -> dict[str, Any]:
    """The config of the model that was quantized."""
    return {
        key: without_scheme(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not _is_scheme(key, value)
    }


def already_quantized(model: object, method: object) -> AnyprecError:
    return AnyprecError(
        f"{model} is already quantized ({method}). Start from the full-precision model, or from "
        "one in FP8 or MXFP4."
    )


def _is_scheme(key: str, value: object) -> bool:
    return key in _KEYS and isinstance(value, dict) and bool(value)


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
    """With none named, compressed-tensors goes by the group size, where -1 stands for a row."""
    implied = "tensor" if weights.get("group_size") in (None, -1) else "group"
    return str(weights.get("strategy") or implied).lower()


def _as_sides(structure: object) -> object:
    """Older releases of compressed-tensors wrote "128x128"."""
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

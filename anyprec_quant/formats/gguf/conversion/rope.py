"""Rotary positions in GGUF: some metadata, and for some types a divisor for each frequency."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import GgufFloats, Metadata, float32, string, uint32

from .config_values import FULL, OWN_FORMAT, Settings, is_positive

_MAX_CONTEXT = 2**31 - 1
_NEVER_TURNS = 1e30  # A divisor for a frequency of zero.


class Rope(NamedTuple):
    """The metadata and tensors of a model's rope. The keys still have `{arch}` in them."""

    metadata: Metadata
    floats: tuple[GgufFloats, ...] = ()
    context: int = 0
    """How many tokens the scaling reaches, if that may be more than the config's own limit."""


def describe_rope(parameters: Settings, head_dim: int) -> Rope:
    """Describe a rope, whose type must be one that llama.cpp has."""
    dimensions = _dimensions(parameters, head_dim)
    scaling = _SCALINGS[parameters.get("rope_type")](parameters, dimensions)
    metadata = {
        Keys.Rope.DIMENSION_COUNT: uint32(dimensions),
        Keys.Rope.FREQ_BASE: float32(parameters.number("rope_theta")),
    }
    return scaling._replace(metadata=metadata | scaling.metadata)


def rope_parameters(settings: Settings, layer_type: str = FULL) -> Settings:
    """Return one layer type's rope parameters, with any kept outside `rope_parameters`."""
    given = settings.get("rope_parameters", {})
    is_nested = layer_type in given
    given = given.get(layer_type, given) or {}
    positions = settings.get("max_position_embeddings")
    values = {
        "rope_type": given.get("type", "default"),
        "rope_theta": settings.get("rope_theta"),
        "partial_rotary_factor": settings.get("partial_rotary_factor"),
        "original_max_position_embeddings": positions,
        **given,
        "max_position_embeddings": positions,
    }
    # For this one alone, transformers prefers the value outside.
    if not is_nested and (original := settings.get("original_max_position_embeddings")):
        values["original_max_position_embeddings"] = original
    return Settings(values)


def _dimensions(parameters: Settings, head_dim: int) -> int:
    """Return how many of a head's dimensions the rope spans."""
    share = parameters.number("partial_rotary_factor", 1.0)
    if share > 1:
        raise parameters.unsupported("partial_rotary_factor", "that is more than a whole head")
    is_whole = parameters.get("rope_type") == "proportional"
    dimensions = head_dim if is_whole else int(head_dim * share)
    if dimensions % 2 or not dimensions:
        raise AnyprecError(
            f"This model rotates {dimensions} dimensions of each head, and llama.cpp rotates "
            "pairs.",
            OWN_FORMAT,
        )
    return dimensions


def _default(parameters: Settings, dimensions: int) -> Rope:
    return Rope({})


def _linear(parameters: Settings, dimensions: int) -> Rope:
    return Rope(
        {
            Keys.Rope.SCALING_TYPE: string("linear"),
            Keys.Rope.SCALING_FACTOR: float32(parameters.number("factor")),
        }
    )


def _yarn(parameters: Settings, dimensions: int) -> Rope:
    """Peng et al., "YaRN: Efficient Context Window Extension of Large Language Models"."""
    factor = _extension(parameters)
    if factor < 1:
        raise parameters.unsupported("factor", "llama.cpp's YaRN only lengthens the context")
    original = parameters.count("original_max_position_embeddings")
    metadata = {
        Keys.Rope.SCALING_TYPE: string("yarn"),
        Keys.Rope.SCALING_FACTOR: float32(factor),
        Keys.Rope.SCALING_ORIG_CTX_LEN: uint32(original),
    }
    usual = _yarn_scale(factor)
    implied = usual
    if parameters.get("mscale") and parameters.get("mscale_all_dim"):
        implied = _yarn_scale(factor, parameters.number("mscale"))
        implied /= _yarn_scale(factor, parameters.number("mscale_all_dim"))
    wanted = parameters.number("attention_factor", implied)
    if not math.isclose(wanted, usual, rel_tol=1e-6):  # llama.cpp applies the usual one unasked.
        metadata[Keys.Rope.SCALING_ATTN_FACTOR] = float32(wanted / usual)
    # YaRN is often switched on by hand, with max_position_embeddings left as it was.
    return Rope(metadata, context=min(int(factor * original), _MAX_CONTEXT))


def _yarn_scale(factor: float, mscale: float = 1.0) -> float:
    return 1 + 0.1 * mscale * math.log(factor)


def _llama3(parameters: Settings, dimensions: int) -> Rope:
    """Slow frequencies are divided by the factor, fast ones stay, and those between are blended."""
    low = parameters.number("low_freq_factor")
    high = parameters.number("high_freq_factor")
    if high < low:
        raise AnyprecError("high_freq_factor in config.json is below low_freq_factor. Correct it.")
    frequencies = parameters.number("rope_theta") ** (-np.arange(0, dimensions, 2) / dimensions)
    turns = parameters.count("original_max_position_embeddings") * frequencies / (2 * math.pi)
    kept = np.interp(turns, [low, high], [0.0, 1.0])
    divisors = 1 / (kept + (1 - kept) / parameters.number("factor"))
    return Rope({}, (_computed("rope_freqs.weight", divisors),))


def _proportional(parameters: Settings, dimensions: int) -> Rope:
    """The frequencies are those of a whole head, and all but the fastest are zero."""
    turning = int(parameters.number("partial_rotary_factor", 1.0) * dimensions // 2)
    divisors = np.full(dimensions // 2, _NEVER_TURNS)
    divisors[:turning] = parameters.number("factor", 1.0)
    return Rope({}, (_computed("rope_freqs.weight", divisors),))


def _longrope(parameters: Settings, dimensions: int) -> Rope:
    """Ding et al., "LongRoPE: Extending LLM Context Window Beyond 2 Million Tokens"."""
    original = parameters.count("original_max_position_embeddings")
    factor = _extension(parameters)
    implied = math.sqrt(1 + math.log(factor, original)) if min(factor, original) > 1 else 1.0
    metadata = {
        Keys.Rope.SCALING_TYPE: string("longrope"),
        Keys.Rope.SCALING_ORIG_CTX_LEN: uint32(original),
        Keys.Rope.SCALING_ATTN_FACTOR: float32(parameters.number("attention_factor", implied)),
    }
    long = _divisors(parameters, "long_factor", dimensions)
    short = _divisors(parameters, "short_factor", dimensions)
    if not np.array_equal(long, short):
        warnings.warn(
            "llama.cpp chooses this model's rope factors by the size of the context, and the "
            f"original by the length of the text. For texts of up to {original:,} tokens, run it "
            f"with -c {original}.",
            stacklevel=1,
        )
    floats = (
        _computed("rope_factors_long.weight", long),
        _computed("rope_factors_short.weight", short),
    )
    return Rope(metadata, floats)


def _extension(parameters: Settings) -> float:
    """Return how many times longer the context has become."""
    original = parameters.count("original_max_position_embeddings")
    return parameters.number("factor", parameters.count("max_position_embeddings") / original)


def _divisors(parameters: Settings, key: str, dimensions: int) -> np.ndarray:
    values = parameters.get(key)
    pairs = dimensions // 2
    if not (isinstance(values, list) and len(values) == pairs and all(map(is_positive, values))):
        raise AnyprecError(f"{key} in config.json must be a list of {pairs} positive numbers.")
    return np.array(values)


def _computed(name: str, values: np.ndarray) -> GgufFloats:
    return GgufFloats(name, values.shape, values.astype(np.float32).copy)


_SCALINGS: dict[str, Callable[[Settings, int], Rope]] = {
    "default": _default,
    "dynamic": _default,  # They differ only past the context that the file gives.
    "linear": _linear,
    "yarn": _yarn,
    "llama3": _llama3,
    "longrope": _longrope,
    "proportional": _proportional,
}

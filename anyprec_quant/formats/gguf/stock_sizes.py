"""Compute the size of the file that llama-quantize would write under a name such as Q4_K_M.

Such a name is a rule that gives each matrix a type. We choose our own types, and follow the rule
only to count its bytes. A test holds these rules to the real program, with an importance matrix.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, Keys

from .contents import EMBEDDINGS, HEAD, LAYER_EMBEDDINGS, Contents, GgufMatrix, block_number
from .writing import TensorInfo

# The names that mean only a size, from the smallest, and the type that most matrices have in them.
SIZE_MIXES = {
    "IQ2_XXS": "IQ2_XXS",
    "IQ2_XS": "IQ2_XS",
    "IQ2_S": "IQ2_XS",
    "IQ2_M": "IQ2_S",
    "Q2_K_S": "Q2_K",
    "Q2_K": "Q2_K",
    "IQ3_XXS": "IQ3_XXS",
    "IQ3_XS": "IQ3_S",
    "IQ3_S": "IQ3_S",
    "Q3_K_S": "Q3_K",
    "IQ3_M": "IQ3_S",
    "Q3_K_M": "Q3_K",
    "Q3_K_L": "Q3_K",
    "IQ4_XS": "IQ4_XS",
    "Q4_K_S": "Q4_K",
    "Q4_K_M": "Q4_K",
    "Q5_K_S": "Q5_K",
    "Q5_K_M": "Q5_K",
    "Q6_K": "Q6_K",
    "Q8_0": "Q8_0",
}
# People take these for hardware that runs just that type well, so they get llama-quantize's types.
# Q8_0 is the widest type, so any other mix of its size could only be narrower somewhere.
LITERAL_MIXES = ("Q4_0", "IQ4_NL", "Q4_1", "Q5_0", "Q5_1", "Q8_0")
FLOAT_MIXES = ("BF16", "F16", "F32")
STOCK_MIXES = SIZE_MIXES | {mix: mix for mix in (*LITERAL_MIXES, *FLOAT_MIXES)}
DEFAULT_MIX = "Q4_K_M"
_TWO_BIT_MIXES = ("IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ2_M")
# What stands in where a type's blocks do not divide the rows. For the IQ types it is IQ4_NL.
_FOR_SHORT_ROWS = {"Q2_K": "Q4_0", "Q3_K": "Q4_0", "Q4_K": "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0"}
# The ends of the names of the matrices that give attention its values.
_VALUES = ("attn_v.weight", "attn_qkv.weight", "attn_kv_b.weight")
# The architectures of which llama.cpp knows a model of 70B parameters, by this number of blocks.
_BLOCKS_AT_70B = {"llama": 80, "qwen2": 80, "deci": 80, "olmo": 80, "jais2": 68}


def stock_types(mix: str, contents: Contents) -> dict[str, str]:
    """Return the type of each matrix in llama-quantize's file."""
    if mix in FLOAT_MIXES:
        return {matrix.name: mix for matrix in contents.matrices}
    model = _Model.of(contents)
    return {
        matrix.name: fitting_type(_stock_type(mix, matrix, model), matrix.shape[-1])
        for matrix in contents.matrices
    }


def stock_bytes(mix: str, contents: Contents, matrices: Iterable[GgufMatrix]) -> int:
    """Count what `matrices` take in llama-quantize's file."""
    types = stock_types(mix, contents)
    return sum(TensorInfo(types[matrix.name], matrix.shape).padded_bytes for matrix in matrices)


def fitting_type(kind: str, columns: int) -> str:
    """Return the type that llama-quantize writes when it is asked for `kind`, for such rows."""
    if columns % GGML_QUANT_SIZES[GGMLQuantizationType[kind]][0] == 0:
        return kind
    return "F16" if columns % 32 else _FOR_SHORT_ROWS.get(kind, "IQ4_NL")


class _Place(NamedTuple):
    """A matrix's number among those of its role, and how many llama-quantize takes there to be."""

    number: int
    total: int

    @property
    def is_early(self) -> bool:
        return self.number < self.total // 8

    @property
    def is_inner(self) -> bool:
        return self.total // 8 <= self.number < 7 * self.total // 8

    @property
    def is_favoured(self) -> bool:
        """Whether it is in the first or last eighth, or is every third between."""
        return not self.is_inner or (self.number - self.total // 8) % 3 == 2


class _Model(NamedTuple):
    """The facts about a model that llama-quantize's rules depend on."""

    counted: dict[str, _Place]
    """The value and MLP matrices, by role. In a hybrid model, only some blocks have values."""
    heads: tuple[str, ...]
    """The tables that it treats as the head."""
    shares_values: bool
    """Whether four or more attention heads share each value head, in the first block."""
    experts: int
    is_70b: bool
    is_falcon: bool

    @classmethod
    def of(cls, contents: Contents) -> "_Model":
        names = [each.name for each in contents.matrices]
        names += [each.name for each in contents.verbatim if len(each.shape) > 1]
        names.sort(key=lambda name: (block_number(name), name))
        blocks = contents.setting(Keys.LLM.BLOCK_COUNT)
        experts = contents.setting(Keys.LLM.EXPERT_COUNT)
        heads = _in_first_block(contents, Keys.Attention.HEAD_COUNT, 0)
        value_heads = _in_first_block(contents, Keys.Attention.HEAD_COUNT_KV, heads)
        is_llama_65b = contents.architecture == "llama" and heads == value_heads
        counted: dict[str, _Place] = {}
        for role in ("attn_v", "ffn_gate", "ffn_up", "ffn_down"):
            own = [name for name in names if _role_of(name) == role]
            total = len(own) if role == "attn_v" else blocks
            counted |= {name: _Place(number, total) for number, name in enumerate(own)}
        return cls(
            counted=counted,
            heads=(HEAD,) if HEAD in names else (EMBEDDINGS, LAYER_EMBEDDINGS),
            shares_values=heads >= 4 * value_heads > 0,
            experts=experts,
            is_70b=_BLOCKS_AT_70B.get(contents.architecture) == blocks and not is_llama_65b,
            is_falcon=contents.architecture == "falcon",
        )

    def place_of(self, name: str) -> _Place:
        """Return an MLP matrix's place, which in a mixture of experts is its block's."""
        place = self.counted[name]
        return _Place(block_number(name), place.total) if self.experts > 1 else place


def _role_of(name: str) -> str | None:
    if name.endswith(_VALUES):
        return "attn_v"
    found = re.search(r"attn_(?:[qk]|output)(?=\.weight)|ffn_(?:gate|up|down)(?=.*\.weight)", name)
    return found[0] if found else None


def _in_first_block(contents: Contents, key: str, default: int) -> int:
    entry = contents.metadata.get(key.format(arch=contents.architecture))
    return int(np.ravel(entry.value)[0]) if entry else default


def _stock_type(mix: str, matrix: GgufMatrix, model: _Model) -> str:
    name = matrix.name
    if "per_layer_model_proj" in name:  # It leaves this one as it is.
        return matrix.groups[0].values.tensor.dtype
    if mix == "Q8_0":
        return mix
    is_tiny = mix in (*_TWO_BIT_MIXES, "IQ3_XXS")
    if name in model.heads:
        if model.is_falcon or matrix.shape[-1] % 256:
            return "Q8_0"
        return "Q5_K" if is_tiny else "Q6_K"
    if name in (EMBEDDINGS, LAYER_EMBEDDINGS) and is_tiny:
        return "Q2_K" if mix in ("IQ2_XXS", "IQ2_XS") else "IQ3_S"
    if mix in _TWO_BIT_MIXES:
        return _two_bit_type(mix, name, model)
    kind = _exceptions(name, model).get(mix, STOCK_MIXES[mix])
    is_raised = model.is_70b and _role_of(name) == "attn_v" and kind in ("Q3_K", "Q4_K")
    return "Q5_K" if is_raised else kind


def _two_bit_type(mix: str, name: str, model: _Model) -> str:
    wider = "IQ3_S" if mix in ("IQ2_S", "IQ2_M") else "Q2_K"
    match _role_of(name):
        case "attn_v":
            return "Q4_K" if model.shares_values or model.experts >= 4 else wider
        case "attn_k" if model.experts == 8:
            return "Q4_K"
        case "attn_output" if model.experts == 8:
            return "Q5_K"
        case "attn_output" if wider == "IQ3_S":
            return wider
        case "ffn_down" if model.counted[name].is_early:
            return wider
    return STOCK_MIXES[mix]


def _exceptions(name: str, model: _Model) -> dict[str, str]:
    """Return the names under which a matrix has another type than most, with that type."""
    match _role_of(name):
        case "attn_v" | "attn_k" if model.experts == 8:
            return dict.fromkeys(STOCK_MIXES, "Q8_0")
        case "attn_v":
            return _for_values(model.counted[name], model)
        case "attn_q" | "attn_k":
            return {"IQ3_XXS": "IQ2_S", "IQ3_XS": "IQ3_XXS"}
        case "attn_output":
            return _for_attention_output(model)
        case "ffn_gate" | "ffn_up" if model.place_of(name).is_inner:
            return {"IQ3_XS": "IQ3_XXS"}
        case "ffn_down":
            return _for_down_projection(model.place_of(name), model)
    return {}


def _for_values(place: _Place, model: _Model) -> dict[str, str]:
    kinds = {
        "Q2_K": "Q3_K",
        "IQ3_M": "Q4_K",
        "Q3_K_M": "Q5_K" if place.number < 2 else "Q4_K",
        "Q3_K_L": "Q5_K",
        "Q4_K_S": "Q5_K" if place.number < 4 else "Q4_K",
        "Q4_K_M": "Q6_K" if place.is_favoured else "Q4_K",
        "Q5_K_M": "Q6_K" if place.is_favoured else "Q5_K",
    }
    if model.shares_values:
        kinds |= dict.fromkeys(["Q2_K_S", "Q2_K", "IQ3_XXS", "IQ3_XS", "IQ3_S"], "Q4_K")
        kinds |= dict.fromkeys(["IQ4_XS", "IQ4_NL"], "Q5_K")
    return kinds


def _for_attention_output(model: _Model) -> dict[str, str]:
    if model.is_falcon:
        return {"Q3_K_L": "Q4_K"}
    if model.experts == 8:
        raised = "Q2_K IQ3_XXS IQ3_XS IQ3_S Q3_K_S IQ3_M Q3_K_M IQ4_XS IQ4_NL Q4_K_S Q4_K_M"
        return dict.fromkeys(raised.split(), "Q5_K")
    return {"Q2_K": "Q3_K", "IQ3_XXS": "IQ3_S", "IQ3_M": "Q4_K", "Q3_K_M": "Q4_K", "Q3_K_L": "Q5_K"}


def _for_down_projection(place: _Place, model: _Model) -> dict[str, str]:
    is_first = place.number < place.total // 16
    kinds = {
        "Q2_K": "Q3_K",
        "IQ3_M": "Q4_K" if model.experts == 8 and place.is_favoured else "IQ3_S",
        "Q3_K_M": "Q5_K" if is_first else "Q4_K",
        "Q3_K_L": "Q5_K",
        "Q4_K_M": "Q6_K" if place.is_favoured else "Q4_K",
        "Q5_K_M": "Q6_K" if place.is_favoured else "Q5_K",
    }
    if place.is_early:
        kinds |= {"Q2_K_S": "Q4_K", "IQ3_M": "Q4_K", "Q4_K_S": "Q5_K"}
        kinds |= {"Q4_0": "Q4_1", "Q5_0": "Q5_1"}
    if not model.is_falcon:
        return kinds
    return kinds | {
        "Q3_K_M": "Q5_K" if is_first else "Q4_K" if place.is_favoured else "Q3_K",
        "Q3_K_L": "Q4_K",
        "Q4_K_S": "Q4_K",
        "Q4_K_M": "Q6_K" if is_first else "Q5_K" if place.is_favoured else "Q4_K",
    }

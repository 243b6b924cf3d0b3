"""Compute the size of the file that llama-quantize would write under a name such as Q4_K_M.

Such a name is a rule that gives each matrix a type. We choose our own types, and follow the rule
only to count its bytes. A test holds these rules to the real program, with an importance matrix.
"""

import os
import re
from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError

from .contents import EMBEDDINGS, HEAD, LAYER_EMBEDDINGS, Contents, GgufMatrix
from .writing import TensorInfo

# Each name, from the smallest, and the type that most matrices have under it.
STOCK_MIXES = {
    "Q2_K": "Q2_K",
    "Q3_K_S": "Q3_K",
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
DEFAULT_MIX = "Q4_K_M"
_SHORT_NAMES = {"Q3_K": "Q3_K_M", "Q4_K": "Q4_K_M", "Q5_K": "Q5_K_M"}
_FOR_SHORT_ROWS = {
    "Q2_K": "Q4_0",
    "Q3_K": "Q4_0",
    "IQ4_XS": "IQ4_NL",
    "Q4_K": "Q5_0",
    "Q5_K": "Q5_1",
    "Q6_K": "Q8_0",
    "Q8_0": "Q8_0",
}
# The ends of the names of the matrices that give attention its values.
_VALUES = ("attn_v.weight", "attn_qkv.weight", "attn_kv_b.weight")
# The architectures of which llama.cpp knows a model of 70B parameters, by this number of blocks.
_BLOCKS_AT_70B = {"llama": 80, "qwen2": 80, "deci": 80, "olmo": 80, "jais2": 68}
_TYPE_IN_NAME = re.compile(
    r"(?<![A-Z0-9])([IT]?Q\d_(?:K_(?:XL|[SML])|XXS|XS|NL|[01KSM])|(?:B?FP?16|FP?32)$)(?![A-Z0-9])"
)


def mix_named_by(output: str | os.PathLike[str]) -> str | None:
    """Return the size that a file's name promises, as `model-Q8_0.gguf` does."""
    named = _TYPE_IN_NAME.findall(PurePath(output).stem.upper())
    if not named:
        return None
    mix = _SHORT_NAMES.get(named[-1], named[-1])
    if mix not in STOCK_MIXES:
        raise AnyprecError(
            f"The output's name says {mix}, which anyprec does not write. Take that out of the "
            f"name, or put one of {', '.join(STOCK_MIXES)} in its place."
        )
    return mix


def stock_bytes(mix: str, contents: Contents, matrices: Iterable[GgufMatrix]) -> int:
    """Count what `matrices`, whose rows are multiples of 32, take in llama-quantize's file."""
    model = _Model.of(contents)
    total = 0
    for matrix in matrices:
        kind = _stock_type(mix, matrix.name, model)
        if matrix.shape[-1] % 256:
            kind = _FOR_SHORT_ROWS[kind]
        if "per_layer_model_proj" in matrix.name:  # It leaves this one as it is.
            kind = matrix.groups[0].values.tensor.dtype
        total += TensorInfo(kind, matrix.shape).padded_bytes
    return total


class _Place(NamedTuple):
    """A matrix's number among those of its role, and how many llama-quantize takes there to be."""

    number: int
    total: int

    @property
    def is_favoured(self) -> bool:
        """Whether it is in the first or last eighth, or is every third between."""
        first = self.total // 8
        return not first <= self.number < 7 * self.total // 8 or (self.number - first) % 3 == 2


class _Model(NamedTuple):
    """The facts about a model that llama-quantize's rules depend on."""

    values: dict[str, _Place]
    """In a hybrid model, only some blocks have these."""
    down_projections: dict[str, _Place]
    heads: tuple[str, ...]
    """The tables that it treats as the head."""
    shares_values: bool
    """Whether four or more attention heads share each value head, in the first block."""
    has_eight_experts: bool
    is_70b: bool
    is_falcon: bool

    @classmethod
    def of(cls, contents: Contents) -> "_Model":
        names = [each.name for each in contents.matrices]
        names += [each.name for each in contents.verbatim if len(each.shape) > 1]
        names.sort(key=lambda name: (_block_of(name), name))
        values = [name for name in names if name.endswith(_VALUES)]
        downs = [name for name in names if "ffn_down" in name and name.endswith(".weight")]
        blocks = contents.setting(Keys.LLM.BLOCK_COUNT)
        experts = contents.setting(Keys.LLM.EXPERT_COUNT)
        heads = _in_first_block(contents, Keys.Attention.HEAD_COUNT, 0)
        value_heads = _in_first_block(contents, Keys.Attention.HEAD_COUNT_KV, heads)
        is_llama_65b = contents.architecture == "llama" and heads == value_heads
        return cls(
            values={name: _Place(number, len(values)) for number, name in enumerate(values)},
            down_projections={
                name: _Place(_block_of(name) if experts > 1 else number, blocks)
                for number, name in enumerate(downs)
            },
            heads=(HEAD,) if HEAD in names else (EMBEDDINGS, LAYER_EMBEDDINGS),
            shares_values=heads >= 4 * value_heads > 0,
            has_eight_experts=experts == 8,
            is_70b=_BLOCKS_AT_70B.get(contents.architecture) == blocks and not is_llama_65b,
            is_falcon=contents.architecture == "falcon",
        )


def _block_of(name: str) -> int:
    return int(found[1]) if (found := re.match(r"blk\.(\d+)\.", name)) else -1


def _in_first_block(contents: Contents, key: str, default: int) -> int:
    entry = contents.metadata.get(key.format(arch=contents.architecture))
    return int(np.ravel(entry.value)[0]) if entry else default


def _stock_type(mix: str, name: str, model: _Model) -> str:
    if mix == "Q8_0":
        return mix
    if name in model.heads:
        return "Q8_0" if model.is_falcon else "Q6_K"
    if model.has_eight_experts and name.endswith((*_VALUES, "attn_k.weight")):
        return "Q8_0"
    exceptions = {}
    if name in model.values:
        exceptions = _for_values(model.values[name], model)
    elif name in model.down_projections:
        exceptions = _for_down_projection(model.down_projections[name], model)
    elif name.endswith("attn_output.weight"):
        exceptions = _for_attention_output(model)
    kind = exceptions.get(mix, STOCK_MIXES[mix])
    return "Q5_K" if model.is_70b and name in model.values and kind in ("Q3_K", "Q4_K") else kind


def _for_values(place: _Place, model: _Model) -> dict[str, str]:
    return {
        "Q2_K": "Q4_K" if model.shares_values else "Q3_K",
        "Q3_K_M": "Q5_K" if place.number < 2 else "Q4_K",
        "Q3_K_L": "Q5_K",
        "IQ4_XS": "Q5_K" if model.shares_values else "IQ4_XS",
        "Q4_K_S": "Q5_K" if place.number < 4 else "Q4_K",
        "Q4_K_M": "Q6_K" if place.is_favoured else "Q4_K",
        "Q5_K_M": "Q6_K" if place.is_favoured else "Q5_K",
    }


def _for_attention_output(model: _Model) -> dict[str, str]:
    if model.is_falcon:
        return {"Q3_K_L": "Q4_K"}
    if model.has_eight_experts:
        return dict.fromkeys(["Q2_K", "Q3_K_S", "Q3_K_M", "IQ4_XS", "Q4_K_S", "Q4_K_M"], "Q5_K")
    return {"Q2_K": "Q3_K", "Q3_K_M": "Q4_K", "Q3_K_L": "Q5_K"}


def _for_down_projection(place: _Place, model: _Model) -> dict[str, str]:
    is_early = place.number < place.total // 16
    usual = {
        "Q2_K": "Q3_K",
        "Q3_K_M": "Q5_K" if is_early else "Q4_K",
        "Q3_K_L": "Q5_K",
        "Q4_K_S": "Q5_K" if place.number < place.total // 8 else "Q4_K",
        "Q4_K_M": "Q6_K" if place.is_favoured else "Q4_K",
        "Q5_K_M": "Q6_K" if place.is_favoured else "Q5_K",
    }
    if not model.is_falcon:
        return usual
    return usual | {
        "Q3_K_M": "Q5_K" if is_early else "Q4_K" if place.is_favoured else "Q3_K",
        "Q3_K_L": "Q4_K",
        "Q4_K_S": "Q4_K",
        "Q4_K_M": "Q6_K" if is_early else "Q5_K" if place.is_favoured else "Q4_K",
    }

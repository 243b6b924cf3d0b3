"""How much error each of ggml's types usually leaves, and how fast llama.cpp decodes it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gguf import Keys

from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType

from .contents import Contents

# Our file's matrices may take this many times as long as those of llama-quantize's file.
MOST_SLOWDOWN = 1.07


class TypeProfile(NamedTuple):
    """The measured habits of one type."""

    waste: float
    """Its relative squared error, times 4 ** bits, over a sample of SmolLM2-1.7B's matrices."""
    time: float
    """llama-bench's time for a token, over Q4_K's, on a Zen 3 with AVX2."""


PROFILES = {
    "IQ2_XXS": TypeProfile(1.32, 1.6),
    "IQ2_XS": TypeProfile(1.39, 1.65),
    "IQ2_S": TypeProfile(1.46, 1.5),
    "Q2_K": TypeProfile(1.74, 0.7),
    "IQ3_XXS": TypeProfile(1.50, 2.1),
    "IQ3_S": TypeProfile(1.44, 2.5),
    "Q3_K": TypeProfile(1.87, 1.0),
    "IQ4_XS": TypeProfile(1.49, 1.12),
    "Q4_K": TypeProfile(1.74, 1.0),
    "Q5_K": TypeProfile(1.68, 1.3),
    "Q6_K": TypeProfile(1.91, 1.45),
    "IQ4_NL": TypeProfile(2.05, 1.0),
    "Q4_0": TypeProfile(2.75, 1.0),
    "Q4_1": TypeProfile(3.47, 1.25),
    "Q5_0": TypeProfile(2.68, 1.6),
    "Q5_1": TypeProfile(3.21, 1.65),
    "Q8_0": TypeProfile(2.45, 1.8),
}


def usual_error(kind: str) -> float:
    """Return the relative squared error that a type leaves in a usual matrix."""
    return PROFILES[kind].waste / 4 ** BLOCK_TYPES[kind].bits_per_weight


def magnification(kind: BlockType) -> float:
    """Return the factor for a matrix's weights before they are encoded.

    Rounding to the nearest point shrinks them by their relative squared error. In the lattices that
    is a few percent, and unlike noise it adds up from layer to layer. Undoing half is best.
    """
    return 1 + usual_error(kind.name) / 2 if kind.is_lattice else 1.0


class SpeedLimit(NamedTuple):
    """A limit on the time that some matrices take to decode a token."""

    shares: Mapping[str, float]
    """The share of the limit that each would take in Q4_K."""

    @classmethod
    def near(cls, stock: Mapping[str, str], contents: Contents, growth: float) -> "SpeedLimit":
        """Return the limit for a file `growth` times as large as one with the types `stock`."""
        experts = contents.setting(Keys.LLM.EXPERT_COUNT)
        routed = contents.setting(Keys.LLM.EXPERT_USED_COUNT) / experts if experts else 1
        weights = {
            matrix.name: math.prod(matrix.shape) * (routed if "_exps" in matrix.name else 1)
            for matrix in contents.matrices
            if stock.get(matrix.name) in PROFILES and not contents.is_looked_up(matrix.name)
        }
        theirs = sum(count * PROFILES[stock[name]].time for name, count in weights.items())
        limit = MOST_SLOWDOWN * max(growth, 1) * theirs
        return cls({name: count / limit for name, count in weights.items()})

    def share(self, name: str, kind: str) -> float:
        """Return the share of the limit that a matrix takes in a type."""
        return self.shares[name] * PROFILES[kind].time if name in self.shares else 0

"""Choose a type for each tensor: the set of least cost that fits a size."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType

from .contents import EMBEDDINGS, GgufMatrix
from .writing import TensorInfo

# People expect the size that they asked for. So a set that takes this share of the budget is
# preferred to an emptier one, unless it costs more than so many times as much.
LEAST_FILL = 0.985
MOST_SURCHARGE = 1.1
_STEPS = 1 << 16  # The budget is cut into this many steps. Each tensor wastes half a step.
# llama.cpp has faster kernels for these on x86, so they are taken to cost this share of their KL.
QUICK_TYPES = {"Q4_K": 0.88}

Types = Mapping[str, str]
"""ggml's name for the type of each quantized matrix."""
Costs = Mapping[str, Mapping[str, float]]
"""For each quantized matrix, the KL divergence that it would add in each of its types."""


def allocate(matrices: Mapping[str, GgufMatrix], costs: Costs, budget: int) -> Types:
    """Return the best types for `matrices` that take at most `budget` bytes."""
    offers = {
        name: {
            kind: TypeOffer(TensorInfo(kind, matrix.shape).padded_bytes, _for_speed(kind, cost))
            for kind, cost in costs[name].items()
        }
        for name, matrix in matrices.items()
    }
    return choose_types(offers, budget)


class TypeOffer(NamedTuple):
    """The size and the cost of storing a tensor in one type."""

    nbytes: int
    cost: float


def choose_types(offers: Mapping[str, Mapping[str, TypeOffer]], budget: int) -> dict[str, str]:
    """Return each tensor's type, for the least total cost within `budget` bytes.

    This is the knapsack problem, solved by dynamic programming. The smallest offers must fit.
    """
    if sum(max(own.values()).nbytes for own in offers.values()) <= budget:
        return {name: max(own, key=own.__getitem__) for name, own in offers.items()}
    floors = {name: min(own.values()).nbytes for name, own in offers.items()}
    spare = budget - sum(floors.values())
    step = spare // _STEPS + 1
    lengths = {
        name: [-(-(offer.nbytes - floors[name]) // step) for offer in own.values()]
        for name, own in offers.items()
    }
    # The least cost of the tensors so far, if they take just so many steps beyond their floors.
    least = np.full(spare // step + 1, np.inf)
    least[0] = 0
    picks = {}
    for name, own in offers.items():
        totals = np.full((len(own), len(least)), np.inf)
        for total, length, offer in zip(totals, lengths[name], own.values(), strict=True):
            if length < len(least):
                total[length:] = least[: len(least) - length] + offer.cost
        picks[name] = totals.argmin(axis=0).astype(np.uint8)
        least = totals.min(axis=0)

    is_full = np.arange(len(least)) >= (spare - (1 - LEAST_FILL) * budget) / step
    taken = int(np.where(is_full, least, MOST_SURCHARGE * least).argmin())
    chosen = {}
    for name in reversed(picks):
        pick = picks[name][taken]
        chosen[name] = list(offers[name])[pick]
        taken -= lengths[name][pick]
    return {name: chosen[name] for name in offers}


def _for_speed(kind: str, cost: float) -> float:
    return cost * QUICK_TYPES.get(kind, 1)


def types_for(matrix: GgufMatrix) -> list[BlockType]:
    """Those whose blocks divide its rows, narrowest first."""
    columns = matrix.shape[-1]
    fitting = [kind for kind in BLOCK_TYPES.values() if columns % kind.block == 0]
    # Long blocks do better than short ones of the same size, but have no type of 8 bits. And a tied
    # head's inputs cannot be balanced, so there the short ones' finer rounding of them may pay.
    if matrix.name != EMBEDDINGS:
        longest = max((kind.block for kind in fitting), default=0)
        fitting = [kind for kind in fitting if kind.block == longest or kind.name == "Q8_0"]
    return sorted(fitting, key=lambda kind: kind.bits_per_weight)

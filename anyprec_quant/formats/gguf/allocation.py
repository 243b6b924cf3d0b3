"""Choose a type for each tensor: the set of least cost that fits a size."""

import math
from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import NamedTuple, TypeVar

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
# llama.cpp's CUDA back end runs a gate and an up matrix in one kernel, if they have the same type.
# So a pair of different types is taken to cost this many times its KL.
UNFUSED_SURCHARGE = 1.25

Types = Mapping[str, str]
"""ggml's name for the type of each quantized matrix."""
Costs = Mapping[str, Mapping[str, float]]
"""For each quantized matrix, the KL divergence that it would add in each of its types."""

_Item = TypeVar("_Item", bound=Hashable)
_Pick = TypeVar("_Pick", bound=Hashable)


class TypeOffer(NamedTuple):
    """The size and the cost of storing a tensor in one type."""

    nbytes: int
    cost: float


def allocate(
    matrices: Mapping[str, GgufMatrix],
    costs: Costs,
    budget: int,
    fixed: Types | None = None,
    least: int = 0,
) -> Types:
    """Return the best types for `matrices` that take at most `budget` bytes.

    Those in `fixed` get the type that it names, which may be any of ggml's, and count in the
    budget. The result takes under `least` bytes only if no set of types lies between the two.
    """
    fixed = fixed or {}

    def offers_for(name: str) -> dict[str, TypeOffer]:
        own = {fixed[name]: 0.0} if name in fixed else costs[name]
        shape = matrices[name].shape
        return {
            kind: TypeOffer(TensorInfo(kind, shape).padded_bytes, _for_speed(kind, cost))
            for kind, cost in own.items()
        }

    offers = {names: _joint_offers(list(map(offers_for, names))) for names in _fused(matrices)}
    types: dict[str, str] = {}
    for names, kinds in choose_types(offers, budget, least).items():
        types.update(zip(names, kinds, strict=True))
    return {name: types[name] for name in matrices}


def _fused(matrices: Mapping[str, GgufMatrix]) -> Iterator[tuple[str, ...]]:
    """Yield each gate matrix with its up matrix, and every other matrix alone."""
    gates = {name.replace(".ffn_up", ".ffn_gate"): name for name in matrices if ".ffn_up" in name}
    pairs = {gate: up for gate, up in gates.items() if gate in matrices}
    for name in matrices:
        if name in pairs:
            yield name, pairs[name]
        elif name not in pairs.values():
            yield (name,)


def _joint_offers(each: list[dict[str, TypeOffer]]) -> dict[tuple[str, ...], TypeOffer]:
    """Combine the offers of fused matrices. Of unequal types, keep those that no smaller beats."""
    joint = {}
    for kinds in product(*each):
        parts = [own[kind] for own, kind in zip(each, kinds, strict=True)]
        surcharge = UNFUSED_SURCHARGE if len(set(kinds)) > 1 else 1
        cost = surcharge * sum(part.cost for part in parts)
        joint[kinds] = TypeOffer(sum(part.nbytes for part in parts), cost)
    kept = {}
    best = math.inf
    for kinds in sorted(joint, key=joint.__getitem__):
        if joint[kinds].cost < best or len(set(kinds)) == 1:
            kept[kinds] = joint[kinds]
        best = min(best, joint[kinds].cost)
    return kept


def choose_types(
    offers: Mapping[_Item, Mapping[_Pick, TypeOffer]], budget: int, least: int = 0
) -> dict[_Item, _Pick]:
    """Return each tensor's type, for the least total cost within `least` to `budget` bytes.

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
    best = np.full(spare // step + 1, np.inf)
    best[0] = 0
    picks = {}
    for name, own in offers.items():
        totals = np.full((len(own), len(best)), np.inf)
        for total, length, offer in zip(totals, lengths[name], own.values(), strict=True):
            if length < len(best):
                total[length:] = best[: len(best) - length] + offer.cost
        picks[name] = totals.argmin(axis=0).astype(np.uint8)
        best = totals.min(axis=0)

    sizes = budget - spare + step * np.arange(len(best))
    charged = np.where(sizes >= LEAST_FILL * budget, best, MOST_SURCHARGE * best)
    is_enough = sizes - (step - 1) * len(offers) >= least  # Each length was rounded up.
    if np.isfinite(charged[is_enough]).any():
        charged[~is_enough] = np.inf
    taken = int(charged.argmin())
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

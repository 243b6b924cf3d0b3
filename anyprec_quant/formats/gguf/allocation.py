"""Choose a type for each tensor: the set of least cost that fits a size."""

import math
from collections.abc import Hashable, Iterator, Mapping
from itertools import chain, product
from typing import NamedTuple, TypeVar

import numpy as np

from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType

from .contents import GgufMatrix
from .type_profiles import SpeedLimit
from .writing import TensorInfo

# People expect the size that they asked for. So a set that takes this share of the budget is
# preferred to an emptier one, unless it costs more than so many times as much.
LEAST_FILL = 0.985
MOST_SURCHARGE = 1.1
_STEPS = 1 << 16  # The budget is cut into at most this many steps.
# To keep to a speed limit, 1% of the time is worth at most this many percent of the KL divergence.
MOST_PRICE_OF_TIME = 4
_PRICES_TRIED = 5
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
    speed: SpeedLimit | None = None,
) -> Types:
    """Return the best types for `matrices` that take at most `budget` bytes.

    Those in `fixed` get the type that it names, which may be any of ggml's, and count in the
    budget. The result takes under `least` bytes only if no set of types lies between the two. It
    keeps to `speed`, unless that would cost much.
    """
    offered = dict(costs) | {name: {kind: 0.0} for name, kind in (fixed or {}).items()}
    limit = speed or SpeedLimit({})

    def at_price(price: float) -> Types:
        """Return the best types, if all the time within the limit costs `price`."""

        def offers_for(name: str) -> dict[str, TypeOffer]:
            return {
                kind: TypeOffer(
                    TensorInfo(kind, matrices[name].shape).padded_bytes,
                    cost + price * limit.share(name, kind),
                )
                for kind, cost in offered[name].items()
            }

        offers = {names: _joint_offers(list(map(offers_for, names))) for names in _fused(matrices)}
        types: dict[str, str] = {}
        for names, kinds in choose_types(offers, budget, least).items():
            types.update(zip(names, kinds, strict=True))
        return {name: types[name] for name in matrices}

    def is_too_slow(types: Types) -> bool:
        return sum(limit.share(name, kind) for name, kind in types.items()) > 1

    best = at_price(0)
    if not is_too_slow(best):
        return best
    # Bisect the price's root, since most files need only a low one.
    highest = MOST_PRICE_OF_TIME * sum(offered[name][kind] for name, kind in best.items())
    quick = None
    low, high = 0.0, 1.0
    for _ in range(_PRICES_TRIED):
        middle = (low + high) / 2
        if is_too_slow(types := at_price(highest * middle**2)):
            low = middle
        else:
            high, quick = middle, types
    return quick or types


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
    extras = {name: [o.nbytes - floors[name] for o in own.values()] for name, own in offers.items()}
    unit = math.gcd(*chain.from_iterable(extras.values())) or 1
    step = unit * (spare // unit // _STEPS + 1)
    lengths = {name: [-(-extra // step) for extra in own] for name, own in extras.items()}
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
    is_enough = sizes - (step - unit) * len(offers) >= least  # Each length was rounded up.
    if np.isfinite(charged[is_enough]).any():
        charged[~is_enough] = np.inf
    taken = int(charged.argmin())
    chosen = {}
    for name in reversed(picks):
        pick = picks[name][taken]
        chosen[name] = list(offers[name])[pick]
        taken -= lengths[name][pick]
    return {name: chosen[name] for name in offers}


def types_for(matrix: GgufMatrix) -> list[BlockType]:
    """Return the types whose blocks divide a matrix's rows, narrowest first."""
    fitting = [kind for kind in BLOCK_TYPES.values() if matrix.shape[-1] % kind.block == 0]
    return sorted(fitting, key=lambda kind: kind.bits_per_weight)

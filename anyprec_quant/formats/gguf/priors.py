"""Guess what a matrix's error costs, where no sensitivities say so.

The encoder can then find only a relative error: that of the matrix's outputs, if the importances of
its columns are known. What that does to the model depends mostly on the matrix's role, and little
on its size. So a small matrix gets a wide type, and a stack of experts a narrow one.

The constants were fitted to the measured sensitivities of SmolLM2-1.7B and Granite 3.1 1B-A400M.
"""

import math
import statistics
from collections.abc import Collection

from gguf import Keys

from .allocation import Costs
from .contents import HEAD, Contents
from .importances import is_table
from .type_profiles import usual_error

# What a relative squared error costs in each role, summed over a model's blocks.
_ROLE_COSTS = {
    "attn_q": 1.3,
    "attn_k": 2.0,
    "attn_v": 1.0,
    "attn_qkv": 4.3,
    "attn_output": 1.4,
    "ffn_gate": 2.1,
    "ffn_up": 2.3,
    "ffn_gate_up": 4.4,
    "ffn_down": 2.8,
}
_OTHER_ROLES = 2.0
_AT_THE_ENDS = 3  # The first block's attention and the last one's MLP cost this many times more.
_HEAD_COST = 7.0
_LOOKED_UP_COST = 0.5  # A guess: in both models, the embeddings are the head.
# A matrix of which less is known than of the others costs this many times the guess: one more bit.
_CAUTION = 4


def with_priors(
    costs: Costs, contents: Contents, weighted: Collection[str], measured: Collection[str]
) -> Costs:
    """Return `costs`, with those that are only relative errors put on the scale of the others.

    `weighted` names the matrices whose columns have importances. `measured` names those that also
    have sensitivities, and whose costs are KL divergences already.
    """
    sizes = {matrix.name: math.prod(matrix.shape) for matrix in contents.matrices}
    # The encoder's costs are half of a relative squared error for each weight.
    factors = {name: 2 * prior_cost(name, contents) / sizes[name] for name in costs}
    ratios = [_at_zero_bits(costs, name) / prior_cost(name, contents) for name in measured]
    unit = statistics.median(ratios) if ratios else 1.0
    scaled = dict(costs)
    for name in costs.keys() - set(measured):
        # An imatrix leaves out the head as a rule, and a calibration only if it did not find it.
        is_expected = not is_table(name) or (name == HEAD and bool(measured))
        is_doubtful = bool(weighted) and name not in weighted and is_expected
        factor = factors[name] * (unit or 1.0) * (_CAUTION if is_doubtful else 1)
        scaled[name] = {kind: factor * cost for kind, cost in costs[name].items()}
    return scaled


def prior_cost(name: str, contents: Contents) -> float:
    """Return what a matrix's relative squared error costs, by its role."""
    if is_table(name):
        return _LOOKED_UP_COST if contents.is_looked_up(name) else _HEAD_COST
    role = name.removesuffix(".weight").rpartition(".")[2]
    role = role.removesuffix("_exps").removesuffix("_shexp")
    blocks = max(contents.setting(Keys.LLM.BLOCK_COUNT), 1)
    last = blocks - 1 - contents.setting(Keys.LLM.NEXTN_PREDICT_LAYERS)
    is_at_an_end = name.startswith(("blk.0.attn_", f"blk.{last}.ffn_"))
    return _ROLE_COSTS.get(role, _OTHER_ROLES) / blocks * (_AT_THE_ENDS if is_at_an_end else 1)


def _at_zero_bits(costs: Costs, name: str) -> float:
    """Divide a matrix's cost in its narrowest type by the usual relative error of such a type."""
    kind, cost = next(iter(costs[name].items()))
    return cost / usual_error(kind)

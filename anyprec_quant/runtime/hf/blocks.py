"""Let a transformers block take single tokens through a fused block.

Whenever that might be noticed, as by a hook, an adapter, a gradient or a graph being recorded, the
block runs transformers' own code.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules
from transformers.activations import SiLUActivation

from anyprec_quant.runtime.fused_block import (
    BlockWeights,
    FusedBlock,
    GatedMlp,
    Projection,
    RmsNorm,
    is_bfloat16,
)
from anyprec_quant.runtime.matrices.interface import PackedMatrix
from anyprec_quant.runtime.matrices.memory import Pool
from anyprec_quant.runtime.matrices.tracing import is_traced

from .layers import PackedLinear

# The families whose blocks can be fused. A test holds each to its own forward pass.
FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")
# The same up to the second norm. Their `mlp` then runs as it is.
MIXTURES = ("Mixtral", "Qwen2Moe", "Qwen3Moe")
_ATTENTION = tuple(f"self_attn.{name}_proj" for name in ("q", "k", "v", "o"))
_MLP = tuple(f"mlp.{name}_proj" for name in ("gate", "up", "down"))
_NORMS = ("input_layernorm", "post_attention_layernorm", "self_attn.q_norm", "self_attn.k_norm")
# How the names of transformers' own classes end.
_CLASSES = {"self_attn": "Attention", "mlp": "MLP"} | dict.fromkeys(_NORMS, "RMSNorm")


def fuse_blocks(model: nn.Module) -> None:
    for module in model.modules():
        family = _family(module)
        is_known = family in FAMILIES + MIXTURES and _is_stock(module, family, "DecoderLayer")
        if is_known and "forward" not in vars(module):
            module.forward = FusedForward(module)


class FusedForward:
    """Stands in for one block's `forward`. The block keeps its class."""

    def __init__(self, block: nn.Module) -> None:
        self._block = weakref.ref(block)  # Or only the garbage collector could free a model.
        self._reading: _BlockReading | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FusedForward, (self._block(),)

    def __call__(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        block: Any = self._block()
        if not (args or is_traced() or torch.is_grad_enabled()) and _is_one_token(hidden_states):
            reading = self._reading
            if reading is None or not reading.is_current(block):
                reading = _BlockReading(block)
                self._reading = reading
            if (result := reading.run(hidden_states, kwargs)) is not None:
                return result
        return type(block).forward(block, hidden_states, *args, **kwargs)


class _BlockReading:
    """A block's weights as they were found. Anyone may add a hook or an adapter at any time."""

    def __init__(self, block: Any) -> None:
        family = _family(block)
        self._attention = block.self_attn
        self._mixture = block.mlp if family in MIXTURES else None
        self._modules = {
            path: module
            for path, module in block.named_modules()
            if path and not (family in MIXTURES and path.partition(".")[0] == "mlp")
        }
        self._weights = _read_weights(self._modules, family)
        self._pool = Pool[FusedBlock]()
        self._state = self._observe(block)

    def is_current(self, block: nn.Module) -> bool:
        return self._observe(block) == self._state

    def run(self, hidden: Tensor, options: dict[str, Any]) -> Tensor | None:
        """None, with nothing done, for a call that the block's own code must take."""
        attention = self._attention
        weights = self._weights
        mask = options.get("attention_mask")
        angles: Any = options.get("position_embeddings") or (None, None)
        if (
            weights is None
            or torch_modules._global_forward_hooks
            or torch_modules._global_forward_pre_hooks
            or not all(is_bfloat16(table, (1, 1, weights.head_size)) for table in angles)
            or hidden.shape[2] != weights.query.matrix.columns
            or (mask is not None and mask.shape[:-1] != (1, 1, 1))
            or options.get("output_attentions")
            or attention.config._attn_implementation != "sdpa"
            or torch.is_autocast_enabled("cpu")
        ):
            return None

        def attend(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            # transformers has had two names for it.
            if (cache := options.get("cache", options.get("past_key_values"))) is not None:
                keys, values = cache.update(keys, values, attention.layer_idx)
            return nn.functional.scaled_dot_product_attention(
                queries, keys, values, mask, scale=attention.scaling
            )

        precision = self._modules[_ATTENTION[0]].selector.view
        with self._pool.borrow(lambda: FusedBlock(weights)) as fused:
            return fused.run(precision, hidden, angles, attend, self._mixture)

    def _observe(self, block: nn.Module) -> list[Any]:
        """All that `_read_weights` depends on, and that can change."""
        seen: list[Any] = [*block._modules.values()]
        for module in self._modules.values():
            state = module.__dict__
            seen += type(module), _is_watched(state), state.get("gain")
            seen += state["_modules"].values()
            for value in state["_parameters"].values():
                seen.append(value is not None and (value.data_ptr(), value.dtype))
        return seen


def _read_weights(modules: dict[str, Any], family: str) -> BlockWeights | None:
    """None for a block that is not just as transformers and `load` made it."""
    has_mlp = family not in MIXTURES
    paths = _ATTENTION + _MLP if has_mlp else _ATTENTION
    if not (
        all(_is_whole_matrix(modules.get(path)) for path in paths)
        and len({modules[path].selector for path in paths}) == 1
        and all(_is_stock(modules[p], family, kind) for p, kind in _CLASSES.items() if p in modules)
        and not any(_is_watched(vars(module)) for module in modules.values())
        and (not has_mlp or type(modules["mlp.act_fn"]) in (nn.SiLU, SiLUActivation))
    ):
        return None
    query, key, value, output, *mlp = (
        Projection(modules[p].packed, modules[p].bias) for p in paths
    )
    norms = {
        path: RmsNorm(modules[path].weight, modules[path].variance_epsilon)
        for path in _NORMS
        if path in modules
    }
    weights = BlockWeights(
        head_size=modules["self_attn"].head_dim,
        attention_norm=norms["input_layernorm"],
        query=query,
        key=key,
        value=value,
        output=output,
        query_norm=norms.get("self_attn.q_norm"),
        key_norm=norms.get("self_attn.k_norm"),
        mlp_norm=norms["post_attention_layernorm"],
        mlp=GatedMlp(*mlp) if has_mlp else None,
    )
    return weights if weights.fit_the_kernels() else None


def _family(block: nn.Module) -> str:
    return type(block).__name__.removesuffix("DecoderLayer")


def _is_stock(module: nn.Module, family: str, kind: str) -> bool:
    """Whether its class is transformers' own, and not a subclass or a checkpoint's."""
    model_type = family.replace("Moe", "_moe").lower()
    home = f"transformers.models.{model_type}.modeling_{model_type}"
    return type(module).__name__ == family + kind and type(module).__module__ == home


def _is_whole_matrix(layer: Any) -> bool:
    return (
        type(layer) is PackedLinear and isinstance(layer.packed, PackedMatrix) and layer.gain == 1
    )


def _is_watched(state: dict[str, Any]) -> bool:
    """Whether a module, by its attributes, expects to be called."""
    hooked = state["_forward_hooks"] or state["_forward_pre_hooks"]
    return bool(hooked or state["training"] or "forward" in state)


def _is_one_token(hidden: Any) -> bool:
    return type(hidden) is Tensor and is_bfloat16(hidden, (1, 1, hidden.shape[-1]))

"""Let a transformers block take single tokens through a fused block.

Whenever that might be noticed, as by a hook, an adapter, a gradient or a graph being recorded, the
block runs transformers' own code.
"""

import weakref
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules
from transformers import Cache

from anyprec_quant.inference.runtime.fused.single_token import FusedBlock
from anyprec_quant.inference.runtime.fused.steps import can_rotate, is_bfloat16
from anyprec_quant.inference.runtime.matrices.memory import Pool
from anyprec_quant.inference.runtime.matrices.packed_matrix import is_traced

from .fused_families import FAMILIES, family_of, read_block
from .layers import PackedLinear


def fuse_blocks(model: nn.Module) -> None:
    """Give a `FusedForward` to each block of a known family."""
    for module in model.modules():
        if family_of(module) and "forward" not in vars(module):
            module.forward = FusedForward(module)


class FusedForward:
    """A replacement for one block's `forward`. The block keeps its class."""

    def __init__(self, block: nn.Module) -> None:
        self._block = weakref.ref(block)  # Or only the garbage collector could free a model.
        self._snapshot: _BlockSnapshot | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FusedForward, (self._block(),)

    def __call__(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        block: Any = self._block()
        if not (args or is_traced() or torch.is_grad_enabled()) and _is_one_token(hidden_states):
            snapshot = self._snapshot
            if snapshot is None or not snapshot.is_current(block):
                snapshot = _BlockSnapshot(block)
                self._snapshot = snapshot
            if (result := snapshot.run(hidden_states, kwargs)) is not None:
                return result
        return type(block).forward(block, hidden_states, *args, **kwargs)


class _BlockSnapshot:
    """A snapshot of a block's weights. It goes stale when anyone adds a hook or an adapter."""

    def __init__(self, block: Any) -> None:
        has_experts = FAMILIES[family_of(block) or "Llama"].has_experts
        self._attention = block.self_attn
        self._modules = {
            path: module
            for path, module in block.named_modules()
            if path and not (has_experts and path.partition(".")[0] == "mlp")
        }
        modules = self._modules.values()
        selectors = {module.selector for module in modules if isinstance(module, PackedLinear)}
        is_plain = len(selectors) == 1 and not any(
            _must_be_called(vars(module)) for module in modules
        )
        self._weights = read_block(block) if is_plain else None
        self._pools: dict[int, Pool[FusedBlock]] = defaultdict(Pool)  # By the length of the rope.
        self._fingerprint = self._fingerprint_of(block)

    def is_current(self, block: nn.Module) -> bool:
        return self._fingerprint_of(block) == self._fingerprint

    def run(self, hidden: Tensor, options: dict[str, Any]) -> Tensor | None:
        """Run the fused block, or do nothing and return None if the block's own code must run."""
        attention = self._attention
        weights = self._weights
        mask = options.get("attention_mask")
        cache = options.get("cache", options.get("past_key_values"))  # It has had two names.
        rope_tables: Any = options.get("position_embeddings") or (None, None)
        rotated = getattr(rope_tables[0], "shape", [0])[-1]
        if (
            weights is None
            or attention.config._attn_implementation != "sdpa"
            or torch_modules._global_forward_hooks
            or torch_modules._global_forward_pre_hooks
            or not can_rotate(rotated, weights.attention.head_size)
            or not all(is_bfloat16(table, (1, 1, rotated)) for table in rope_tables)
            or hidden.shape[2] != weights.width
            or (mask is not None and mask.shape[:-1] != (1, 1, 1))
            or not isinstance(cache, Cache | None)  # Continuous batching's cache is no `Cache`.
            or options.get("output_attentions")
            or torch.is_autocast_enabled("cpu")
        ):
            return None

        def attend(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            if cache is not None:
                keys, values = cache.update(keys, values, attention.layer_idx)
            return nn.functional.scaled_dot_product_attention(
                queries, keys, values, mask, scale=attention.scaling
            )

        precision = attention.o_proj.selector.view
        with self._pools[rotated].borrow(lambda: FusedBlock(weights, rotated)) as fused:
            return fused.run(precision, hidden, rope_tables, attend)

    def _fingerprint_of(self, block: nn.Module) -> list[Any]:
        """Return everything that `read_block` depends on and that can change."""
        seen: list[Any] = [*block._modules.values()]
        for module in self._modules.values():
            state = module.__dict__
            seen += type(module), _must_be_called(state), state.get("gain")
            seen += state["_modules"].values()
            for value in state["_parameters"].values():
                seen.append(value is not None and (value.data_ptr(), value.dtype))
        return seen


def _must_be_called(state: dict[str, Any]) -> bool:
    """Tell from a module's `vars` whether it must really be called, as for a hook or training."""
    hooked = state["_forward_hooks"] or state["_forward_pre_hooks"]
    return bool(hooked or state["training"] or "forward" in state)


def _is_one_token(hidden: Any) -> bool:
    return type(hidden) is Tensor and is_bfloat16(hidden, (1, 1, hidden.shape[-1]))

"""Let a transformers block take single tokens through a fused block, or CUDA graphs on a GPU.

Whenever that might be noticed, as by a hook, an adapter, a gradient or a graph being recorded, the
block runs transformers' own code.
"""

import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules
from transformers import Cache

from anyprec_quant.inference.runtime.fused.cuda_graphs import note_use
from anyprec_quant.inference.runtime.fused.graphed_block import GraphedBlock
from anyprec_quant.inference.runtime.fused.single_token import FusedBlock
from anyprec_quant.inference.runtime.matrices.memory import Pool, is_array
from anyprec_quant.inference.runtime.matrices.packed_matrix import is_traced

from .fused_families import family_of
from .fused_reading import read_block
from .layers import PackedLinear


def fuse_blocks(model: nn.Module) -> None:
    """Give a `FusedForward` to each block of a known family."""
    for module in model.modules():
        family = family_of(module)
        if family and family.in_forward_pass and "forward" not in vars(module):
            module.forward = FusedForward(module)


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """Keep torch from cuDNN's attention, which makes a new plan for every length of the text."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        if was_enabled:  # Of threads that overlap, the first puts it back.
            torch.backends.cuda.enable_cudnn_sdp(True)


class FusedForward:
    """A replacement for one block's `forward`. The block keeps its class."""

    def __init__(self, block: nn.Module) -> None:
        self._block = weakref.ref(block)  # Or only the garbage collector could free a model.
        self._snapshot: _BlockSnapshot | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FusedForward, (self._block(),)

    def __call__(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        block: Any = self._block()
        if hidden_states.is_cuda and not is_traced():
            note_use()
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
        mixtures = [name for name, child in block.named_children() if hasattr(child, "experts")]
        self._attention = block.self_attn
        self._modules = {
            path: module
            for path, module in block.named_modules()
            if path and path.partition(".")[0] not in mixtures
        }
        modules = self._modules.values()
        selectors = {module.selector for module in modules if isinstance(module, PackedLinear)}
        is_plain = len(selectors) == 1 and not any(
            _must_be_called(vars(module)) for module in modules
        )
        self._weights = read_block(block) if is_plain else None
        is_on_gpu = self._weights and self._weights.attention_norm.weight.is_cuda
        self._kind = GraphedBlock if is_on_gpu else FusedBlock
        if self._weights and not is_on_gpu and not self._weights.fits_kernels():
            self._weights = None
        self._pools: dict[Hashable, Pool[FusedBlock | GraphedBlock]] = defaultdict(Pool)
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
            or not all(_is_like(table, (1, 1, rotated), hidden) for table in rope_tables)
            or hidden.shape[2] != weights.width
            or (mask is not None and mask.shape[:-1] != (1, 1, 1))
            or not isinstance(cache, Cache | None)  # Continuous batching's cache is no `Cache`.
            or options.get("output_attentions")
            or torch.is_autocast_enabled(hidden.device.type)
            or not self._kind.takes(weights, hidden, rotated)
        ):
            return None

        def attend(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            if cache is not None:
                keys, values = cache.update(keys, values, attention.layer_idx)
            with without_cudnn_attention():
                return nn.functional.scaled_dot_product_attention(
                    queries, keys, values, mask, scale=attention.scaling
                )

        precision = attention.o_proj.selector.view
        # Work on one stream may not yet be done when the next user of its buffers begins.
        stream = torch.cuda.current_stream(hidden.device).cuda_stream if hidden.is_cuda else None
        with self._pools[rotated, stream].borrow(lambda: self._kind(weights, rotated)) as fused:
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
    return type(hidden) is Tensor and hidden.shape[:-1] == (1, 1)


def _is_like(table: Tensor | None, shape: tuple[int, ...], hidden: Tensor) -> bool:
    """Tell whether a rope table has this shape, and the hidden state's dtype and device."""
    return is_array(table, shape, hidden.device) and table.dtype is hidden.dtype

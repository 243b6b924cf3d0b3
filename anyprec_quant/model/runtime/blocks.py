"""Take one token through a whole block of the Llama kind, with almost no Python between kernels.

This is a short cut and nothing else. Whenever it might be noticed, as by a hook, an adapter, a
gradient or a graph being recorded, the block runs transformers' own code.
"""

import importlib
import threading
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules
from transformers.activations import SiLUActivation

from anyprec_quant.kernels.matmul import between
from anyprec_quant.kernels.matmul.programs import Program, Step
from anyprec_quant.model.threads import team

from .holdings import AnyMatrix
from .layers import PackedLinear
from .products import is_plain, is_traced
from .slabs import Slab, whole_slab

# Families whose blocks are: norm, attention with rotary positions, add, norm, gated SiLU, add.
# A test holds each to its own forward pass.
FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")
# The same up to the second norm. Their `mlp` then runs as it is.
MIXTURES = ("Mixtral", "Qwen2Moe", "Qwen3Moe")
_MODEL_TYPES = {name: name.replace("Moe", "_moe").lower() for name in (*FAMILIES, *MIXTURES)}
_LINEAR = {
    "self_attn": ("q_proj", "k_proj", "v_proj", "o_proj"),
    "mlp": ("gate_proj", "up_proj", "down_proj"),
}
_NORMS = ("input_layernorm", "post_attention_layernorm", "self_attn.q_norm", "self_attn.k_norm")


class FastBlock(nn.Module):
    """Goes before a family's own block class."""

    _short_cut: "_ShortCut | None" = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_short_cut": None}  # A copy has other addresses.

    def forward(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if not (args or is_traced() or torch.is_grad_enabled()) and _is_one_token(hidden_states):
            cut = self._short_cut
            if cut is None or not cut.serves(self):
                cut = self._short_cut = _ShortCut(self)
            if (result := cut.run(hidden_states, kwargs)) is not None:
                return result
        return super().forward(hidden_states, *args, **kwargs)


def speed_up_blocks(model: nn.Module) -> None:
    for module in model.modules():
        name = type(module).__name__
        if name.removesuffix("DecoderLayer") in _MODEL_TYPES and type(module) is _own_class(name):
            module.__class__ = __getattr__(name)


@cache
def __getattr__(name: str) -> Any:
    """Each family's fast block, under its own class's name, where pickle can find it too."""
    if not name.endswith("DecoderLayer") or name.removesuffix("DecoderLayer") not in _MODEL_TYPES:
        raise AttributeError(name)
    return type(name, (FastBlock, _own_class(name)), {"__module__": __name__})


def _own_class(name: str) -> Any:
    kind = _MODEL_TYPES[max(filter(name.startswith, _MODEL_TYPES), key=len)]
    return getattr(
        importlib.import_module(f"transformers.models.{kind}.modeling_{kind}"), name, None
    )


def _is_one_token(hidden: Any) -> bool:
    return type(hidden) is Tensor and _is_bfloat16(hidden, (1, 1, hidden.shape[-1]))


def _is_bfloat16(tensor: Tensor | None, shape: tuple[int, ...]) -> bool:
    return is_plain(tensor, shape) and tensor.dtype is torch.bfloat16


class _ShortCut:
    """One block's calls, with their addresses filled in. It has none if the block is unusual."""

    def __init__(self, block: Any) -> None:
        family = type(block).__name__.removesuffix("DecoderLayer")
        self._mixture = block.mlp if family in MIXTURES else None
        parts = ["self_attn"] if family in MIXTURES else list(_LINEAR)
        self._modules = {
            path: module
            for path, module in block.named_modules()
            if path and not (family in MIXTURES and path.partition(".")[0] == "mlp")
        }
        self._attention, self._lock = block.self_attn, threading.Lock()
        self._linears = [
            self._modules.get(f"{part}.{name}") for part in parts for name in _LINEAR[part]
        ]
        self._norms = [self._modules[path] for path in _NORMS if path in self._modules]
        self._steps: list[Step] | None = None
        self._slabs: dict[Any, Slab] = {}  # By layer.
        self._kept: list[object] = []
        if self._is_usual(family):
            self._plan()
        self._seen = self._observe(block)

    def serves(self, block: nn.Module) -> bool:
        return self._observe(block) == self._seen

    def run(self, hidden: Tensor, options: dict[str, Any]) -> Tensor | None:
        """None, with nothing done, for a call that the block's own code must take."""
        attention, mask = self._attention, options.get("attention_mask")
        if (
            self._steps is None
            or torch_modules._global_forward_hooks
            or torch_modules._global_forward_pre_hooks
        ):
            return None
        angles: Any = options.get("position_embeddings") or (None, None)
        size = attention.head_dim
        if (
            not all(_is_bfloat16(table, (1, 1, size)) for table in angles)
            or hidden.shape[2] != self._width
            or (mask is not None and mask.shape[:-1] != (1, 1, 1))
            or options.get("output_attentions")
            or attention.config._attn_implementation != "sdpa"
            or torch.is_autocast_enabled("cpu")
            or not self._lock.acquire(blocking=False)  # Another thread has the buffers.
        ):
            return None
        try:
            (run, before), (_, after) = self._steps
            self._residual.copy_(hidden)
            run(before)
            self._turn(
                between.pack_job(
                    *self._turned, *(table.data_ptr() for table in angles), size, self._heads, 0
                )
            )
            keys, values = self._keys.clone(), self._values.clone()
            # transformers has had two names for it.
            if (cache := options.get("cache", options.get("past_key_values"))) is not None:
                keys, values = cache.update(keys, values, attention.layer_idx)
            # The queries that share a key head go as one sequence.
            mixed = nn.functional.scaled_dot_product_attention(
                self._queries, keys, values, mask, scale=attention.scaling
            )
            self._queries.copy_(mixed)
            run(after)
            if self._mixture is not None:
                return self._residual + self._mixture(self._normed.clone())
            return self._residual.clone()
        finally:
            self._lock.release()

    def _observe(self, block: nn.Module) -> list[Any]:
        """All that the calls depend on, and that can change."""
        seen: list[Any] = [torch.get_num_threads(), *block._modules.values()]
        for module in self._modules.values():
            state = module.__dict__
            watched = state["_forward_hooks"] or state["_forward_pre_hooks"] or state["training"]
            seen += type(module), bool(watched), "forward" in state, state.get("gain")
            seen += state["_modules"].values()
            for value in state["_parameters"].values():
                seen.append(value is not None and (value.data_ptr(), value.dtype))
        return seen + [slab.state() for slab in self._slabs.values()]

    def _is_usual(self, family: str) -> bool:
        kinds = {"self_attn": "Attention", "mlp": "MLP"} | dict.fromkeys(_NORMS, "RMSNorm")
        if not all(
            type(layer) is PackedLinear and isinstance(layer.packed, AnyMatrix)
            for layer in self._linears
        ):
            return False
        linears: list[Any] = self._linears
        lengths = [self._attention.head_dim // 2, *(layer.out_features for layer in linears)]
        sizes = [linears[0].in_features] * 2 + [self._attention.head_dim] * 2
        return (
            all(
                type(m) is _own_class(family + kinds[path])
                for path, m in self._modules.items()
                if path in kinds
            )
            and (
                family in MIXTURES or type(self._modules["mlp.act_fn"]) in (nn.SiLU, SiLUActivation)
            )
            and not any(
                m._forward_hooks or m._forward_pre_hooks or m.training or "forward" in vars(m)
                for m in self._modules.values()
            )
            and all(
                x.gain == 1
                and whole_slab(x.packed).can_bind(torch.bfloat16)
                and x.packed.planes.is_cpu
                for x in linears
            )
            and all(x.bias is None or _is_bfloat16(x.bias, (x.out_features,)) for x in linears)
            and all(
                _is_bfloat16(norm.weight, (n,)) for norm, n in zip(self._norms, sizes, strict=False)
            )
            and not any(length % between.LANES for length in lengths)
        )

    def _plan(self) -> None:
        linears: list[Any] = self._linears
        query, key, value, out, *mlp = linears
        self._slabs = {layer: whole_slab(layer.packed) for layer in linears}
        size, target, self._width = self._attention.head_dim, query.packed.target, query.in_features
        with torch.inference_mode(False):  # Calls outside that mode write to them too.
            lengths = [layer.out_features for layer in (query, key, value, out, out, *mlp[:2])]
            self._memory = torch.zeros(sum(lengths), dtype=torch.bfloat16, device="cpu")
            queries, keys, values, work, residual, *inner = self._memory.split(lengths)
            self._keys, self._values = keys.view(1, -1, 1, size), values.view(1, -1, 1, size)
            self._queries = queries.view(1, self._keys.shape[1], -1, size)
            self._residual, self._normed = residual.view(1, 1, -1), work.view(1, 1, -1)
        self._scratch = torch.empty(
            max(slab.scratch_bytes() for slab in self._slabs.values()),
            dtype=torch.uint8,
            device="cpu",
        )
        # The keys lie right after the queries, and both are turned in place.
        self._turn, self._turned = between.step_kernel(target, "turn"), [queries.data_ptr()] * 2
        self._heads = (len(queries) + len(keys)) // size

        def step(name: str, values: Tensor, other: Tensor, out: Tensor, epsilon: float = 0) -> Step:
            addresses = values.data_ptr(), out.data_ptr(), other.data_ptr(), 0
            job = between.pack_job(*addresses, len(other), len(values) // len(other), epsilon)
            return between.step_kernel(target, name), job

        def norm(module: Any, values: Tensor, out: Tensor) -> Step:
            return step("norm", values, module.weight, out, module.variance_epsilon)

        def linear(layer: Any, inputs: Tensor, out: Tensor) -> list[Step]:
            addresses = inputs.data_ptr(), self._scratch.data_ptr(), out.data_ptr()
            crew = team(layer.in_features * layer.out_features)
            product, owner = self._slabs[layer].bind(addresses, torch.bfloat16, crew)
            self._kept.append(owner)
            return [product] if layer.bias is None else [product, step("add", out, layer.bias, out)]

        first, second, *of_heads = self._norms
        before = [norm(first, residual, work)]
        before += (
            linear(query, work, queries) + linear(key, work, keys) + linear(value, work, values)
        )
        before += map(norm, of_heads, (queries, keys), (queries, keys))
        after = [
            *linear(out, queries, work),
            step("add", residual, work, residual),
            norm(second, residual, work),
        ]
        if mlp:
            (gate, up, down), (gates, ups) = mlp, inner
            after += [*linear(gate, work, gates), *linear(up, work, ups)]
            after += [step("gate", gates, ups, gates), *linear(down, gates, work)]
            after += [step("add", residual, work, residual)]
        self._programs = [Program(target, steps) for steps in (before, after)]
        self._steps = [program.step() for program in self._programs]

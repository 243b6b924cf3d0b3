"""Modules whose 3D parameters, each a stack of experts, stay packed.

A module that has transformers' interface for experts runs `_run_experts`, which is registered as
one of its implementations. Any other runs its own code, and finds each stack as a `StackWeight`.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers.activations import SiLUActivation
from transformers.integrations.moe import ALL_EXPERTS_FUNCTIONS, _default_apply_gate

from anyprec_quant.inference.runtime.experts import by_expert, multiply_routed, run_gated_experts
from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionSelector, is_traced

from .layers import Packed, ReadOnlyTensor, derive

IMPLEMENTATION = "anyprec"
_aten = torch.ops.aten


class PackedStacks(Packed):
    """A mixin for a module with packed stacks. Its own code finds them under their usual names."""

    packed: nn.ModuleList  # Numbered, or PEFT would take "down_proj" for a layer.

    def stack(self, name: str) -> CompositeMatrix:
        return self._modules["packed"][self.packed_names.index(name)]  # type: ignore[index]

    def multiply(self, name: str, inputs: Tensor, experts: Tensor) -> Tensor:
        return multiply_routed(self.stack(name), self.selector.view, inputs, experts)

    def dense(self, name: str) -> Tensor:
        stack = self.stack(name)
        precision = self.selector.view
        experts = [stack.dequantize(precision, self.like.dtype, n) for n in range(stack.groups)]
        return torch.stack([expert.T if stack.transposed else expert for expert in experts])

    def unpack(self) -> None:
        """Become the ordinary module again, with frozen parameters."""
        with torch.inference_mode(False):
            dense = {name: nn.Parameter(self.dense(name), False) for name in self.packed_names}
        del self.packed, self.like, self.packed_names, self.selector
        self.__class__ = type(self).__bases__[-1]
        self._parameters.update(dense)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("packed_names", ()):
            return super().__getattr__(name)
        if torch.compiler.is_compiling():
            return self.dense(name)
        return StackWeight(self, name, None, self.stack(name).transposed)

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Any]]:
        """List the parameters, with the stacks if not `recurse`, as PEFT asks for its targets."""
        stacks = [] if recurse else self.packed_names
        found = [(f"{prefix}.{name}" if prefix else name, getattr(self, name)) for name in stacks]
        # Not a generator: PEFT's wrapper changes this module's class in the middle of its loop.
        return iter([*found, *super().named_parameters(prefix, recurse, remove_duplicate)])


def pack_stack(
    module: Any, name: str, stack: CompositeMatrix, selector: PrecisionSelector, dtype: torch.dtype
) -> None:
    """Give a module a packed stack of the same shape, in place of one of its parameters."""
    if not isinstance(module, PackedStacks):
        kind: type = type(module)
        module.__class__ = derive(PackedStacks, kind)
        module.packed = nn.ModuleList()
        module.packed_names = ()
        module.selector = selector
        module.register_buffer("like", torch.empty(0, dtype=dtype, device="cpu"), persistent=False)
    if name not in module.packed_names:  # One module may go by two names.
        delattr(module, name)
        module.packed.append(stack)
        module.packed_names += (name,)


class StackWeight(ReadOnlyTensor):
    """A packed stack or one of its experts, as a tensor. `flipped` swaps rows and columns.

    Indexing and transposing are free, and matmuls come from the planes. Other uses dequantize.
    """

    _is_hf_initialized = True  # or transformers would fill it with random numbers
    owner: PackedStacks
    key: str
    expert: int | None
    flipped: bool

    def __new__(
        cls, owner: PackedStacks, key: str, expert: int | None, flipped: bool
    ) -> "StackWeight":
        stack = owner.stack(key)
        like = owner.like
        shape = (stack.rows, stack.columns)[:: -1 if flipped else 1]
        weight = Tensor._make_wrapper_subclass(
            cls,
            (stack.groups, *shape) if expert is None else shape,
            dtype=like.dtype,
            device=like.device,
        )
        weight.owner = owner
        weight.key = key
        weight.expert = expert
        weight.flipped = flipped
        return weight

    def dense(self) -> Tensor:
        stack = self.owner.stack(self.key)
        if self.expert is None:
            values = self.owner.dense(self.key)
            flipped = stack.transposed
        else:
            values = stack.dequantize(self.owner.selector.view, self.dtype, self.expert)
            flipped = False
        return (values if flipped == self.flipped else values.mT).contiguous()

    def is_same(self, other: object) -> bool:
        return isinstance(other, StackWeight) and other._parts() == self._parts()

    def _parts(self) -> tuple[PackedStacks, str, int | None, bool]:
        return self.owner, self.key, self.expert, self.flipped

    def _view(self, operation: Any, *arguments: Any) -> "StackWeight | None":
        owner, key, expert, flipped = self._parts()
        if operation is _aten.select.int and expert is None and arguments[0] == 0:
            if arguments[1] not in range(-len(self), len(self)):
                return None
            expert = arguments[1] % len(self)
        elif (operation is _aten.t.default and expert is not None) or (
            operation is _aten.transpose.int
            and {dim % self.ndim - self.ndim for dim in arguments} == {-2, -1}
        ):
            flipped = not flipped
        elif operation is not _aten.detach.default:
            return None
        with torch.inference_mode(self.is_inference()):
            return StackWeight(owner, key, expert, flipped)

    def _matmul(self, operation: Any, inputs: Tensor) -> Tensor | None:
        stack = self.owner.stack(self.key)
        if self.expert is not None:
            matmuls = (_aten.mm, _aten.matmul) if self.flipped else (_aten.linear,)
            if operation.overloadpacket not in matmuls:
                return None
            return stack.multiply(self.owner.selector.view, inputs, self.expert)
        if not (operation is _aten.bmm.default and self.flipped and len(inputs) == len(self)):
            return None
        # Llama 4 gives every token to every expert, as zeros where it is not routed.
        experts, tokens = inputs.any(dim=2).nonzero(as_tuple=True)
        outputs = inputs.new_zeros(*inputs.shape[:2], stack.rows)
        outputs[experts, tokens] = self.owner.multiply(self.key, inputs[experts, tokens], experts)
        return outputs

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operation: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        result: Tensor | None = None
        if args and isinstance(args[0], cls):
            result = args[0]._view(operation, *args[1:])
        elif len(args) == 2 and type(args[0]) is Tensor and not (kwargs or is_traced()):
            result = args[1]._matmul(operation, args[0].detach())
        if result is None:
            return super().__torch_dispatch__(operation, types, args, kwargs)
        return result


def uses_interface(module: nn.Module) -> bool:
    """Tell whether a module's class has transformers' `use_experts_implementation`."""
    return {"config", "has_gate", "has_bias", "is_transposed"} <= vars(module).keys()


def asks_for_dense_experts(config: Any) -> bool:
    """Tell whether the caller of `from_pretrained` chose one of transformers' implementations."""
    parts = [config, *(getattr(config, key, None) for key in config.sub_configs)]
    named = {getattr(part, "_experts_implementation", None) for part in parts}
    return not named <= {None, "auto", IMPLEMENTATION}


def _run_experts(
    module: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
) -> Tensor:
    """Return each token's weighted sum of its experts' outputs. The routing is [tokens, k]."""
    if not isinstance(module, PackedStacks):  # It shares its config with those that are.
        dense = ALL_EXPERTS_FUNCTIONS.get("auto") or ALL_EXPERTS_FUNCTIONS["grouped_mm"]
        return dense(module, hidden_states, top_k_index, top_k_weights)
    experts = top_k_index.reshape(-1)
    rows = None
    if is_gated_silu(module):
        up = module.stack("gate_up_proj")
        down = module.stack("down_proj")
        rows = run_gated_experts(up, down, module.selector.view, hidden_states, top_k_index)
    if rows is None:
        rows = hidden_states.repeat_interleave(top_k_index.shape[1], dim=0)
        if module.has_gate:
            rows = module._apply_gate(_project(module, "gate_up_proj", rows, experts))
        else:
            rows = module.act_fn(_project(module, "up_proj", rows, experts))
        rows = _project(module, "down_proj", rows, experts)
    if getattr(module, "has_post_expert_norm", False):
        rows = module._apply_post_expert_norm(rows, experts)
    rows = rows.view(*top_k_index.shape, rows.shape[1])
    return (rows * top_k_weights.unsqueeze(-1)).sum(dim=1).to(hidden_states.dtype)


def is_gated_silu(module: Any) -> bool:
    """Tell whether a module is two packed stacks around a gated SiLU, with no hooks or biases."""
    activation = module._modules.get("act_fn")
    return (
        type(activation) in (nn.SiLU, SiLUActivation)
        and not (activation._forward_hooks or activation._forward_pre_hooks or module.has_bias)
        and getattr(module._apply_gate, "__func__", None) is _default_apply_gate
        and sorted(module.packed_names) == ["down_proj", "gate_up_proj"]
    )


def _project(module: Any, name: str, rows: Tensor, experts: Tensor) -> Tensor:
    if name in module.packed_names:
        rows = module.multiply(name, rows, experts)
    else:
        stack = getattr(module, name) if module.is_transposed else getattr(module, name).mT
        rows = by_expert(lambda own, expert: own @ stack[expert], rows, experts, stack.shape[::2])
    if not module.has_bias:
        return rows
    return (rows + getattr(module, f"{name}_bias")[experts]).to(rows.dtype)


ALL_EXPERTS_FUNCTIONS.register(IMPLEMENTATION, _run_experts)

"""Linear layers and embeddings whose weight stays packed."""

from functools import cache
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from anyprec_quant.errors import AnyprecError

from .compact import CompactMatrix
from .holdings import AnyMatrix
from .read_only import ReadOnlyTensor, cannot_change, cannot_train

_aten = torch.ops.aten


class PackedModule(nn.Module):
    """A module whose weight is packed. It keeps its other tensors, its attributes and its hooks."""

    transposed: bool
    packed: AnyMatrix
    like: Tensor
    """Empty. It follows `.to()`, and so knows the dtype that the weight would have."""
    gain: float = 1.0
    """What the model's code has multiplied the weight by, as RWKV does before inference."""

    @property
    def weight(self) -> "PackedWeight":
        return PackedWeight(self)

    def look_up(self, tokens: Tensor) -> Tensor:
        """The weight's rows, for a compact matrix."""
        rows = cast(CompactMatrix, self.packed).look_up(tokens, self.like.dtype)
        return rows if self.gain == 1.0 else rows * self.gain

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif not self.weight.is_same(value):  # PEFT hands a layer its own weight as it unloads.
            raise cannot_change()

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        if requires_grad:
            raise cannot_train()
        return super().requires_grad_(False)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if f"{prefix}weight" in state_dict:  # Without `strict`, torch would pass over it.
            raise cannot_change()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class PackedLayer(PackedModule):
    """What a `Linear` or a `Conv1D` becomes."""

    bias: Tensor | None

    def forward(self, inputs: Tensor) -> Tensor:
        packed = self.packed
        if inputs.requires_grad and torch.is_grad_enabled():
            outputs = _Product.apply(inputs, packed)
        else:
            outputs = packed.multiply(inputs)
        if self.gain != 1.0:
            outputs = outputs * self.gain
        bias = self.bias
        return outputs if bias is None else (outputs + bias).to(outputs.dtype)


class PackedLinear(PackedLayer, nn.Linear):  # type: ignore[misc]
    transposed = False


class PackedConv1D(PackedLayer, Conv1D):
    transposed = True


class PackedEmbedding(PackedModule, nn.Embedding):  # type: ignore[misc]
    transposed = False

    def forward(self, tokens: Tensor) -> Tensor:
        return self.look_up(tokens)


# Exact classes: a subclass may do anything with its weight.
_PACKED_CLASSES: dict[type, Any] = {
    nn.Linear: PackedLinear,
    Conv1D: PackedConv1D,
    nn.Embedding: PackedEmbedding,
}


@cache
def _packed_embedding(kind: type) -> type:
    """One that scales its rows keeps its own `forward`: a look-up in `.weight` is cheap."""
    return type(f"Packed{kind.__name__}", (PackedModule, kind), {"transposed": False})


def can_pack(layer: nn.Module, packed: AnyMatrix, transposed: bool) -> bool:
    if isinstance(layer, nn.Embedding):
        return isinstance(packed, CompactMatrix) and layer.max_norm is None
    return type(layer) in _PACKED_CLASSES and isinstance(layer, Conv1D) == transposed


def pack_layer(layer: nn.Module, packed: AnyMatrix, dtype: torch.dtype) -> None:
    """Give a layer a packed matrix of the same shape, in place of its weight."""
    del layer.weight
    kind: Any = type(layer)
    layer.__class__ = _PACKED_CLASSES.get(kind) or _packed_embedding(kind)
    layer.packed = packed
    layer.register_buffer("like", packed.planes.new_empty(0, dtype=dtype), persistent=False)


class _Product(torch.autograd.Function):
    """Lets gradients reach the inputs, without keeping a dense weight for the way back."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, packed: AnyMatrix) -> Tensor:
        context.packed, context.precision = packed, packed.precision
        # Autograd forbids changing a view made in here, and models do change outputs in place.
        return packed.multiply(inputs).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if context.packed.precision != context.precision:
            raise AnyprecError("The width changed since the forward pass. Run that again.")
        return gradient @ context.packed.dequantize(gradient.dtype), None


class PackedWeight(ReadOnlyTensor):
    """A packed layer's `.weight`. Its shape and dtype are free; any use of it dequantizes."""

    _is_hf_initialized = True  # or transformers would fill it with random numbers
    layer: PackedModule

    def __new__(cls, layer: PackedModule) -> "PackedWeight":
        shape = (layer.packed.rows, layer.packed.columns)[:: -1 if layer.transposed else 1]
        weight = Tensor._make_wrapper_subclass(
            cls, shape, dtype=layer.like.dtype, device=layer.like.device
        )
        weight.layer = layer
        return weight

    def dense(self) -> Tensor:
        rows = self.layer.packed.dequantize(self.dtype).mul_(self.layer.gain)
        return (rows.T if self.layer.transposed else rows).contiguous()

    def is_same(self, other: object) -> bool:
        return isinstance(other, PackedWeight) and other.layer is self.layer

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operation: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        if operation is _aten.detach.default:  # also `.data`
            with torch.inference_mode(args[0].is_inference()):
                return cls(args[0].layer)
        if operation is _aten.embedding.default and isinstance(args[0], cls):
            layer = args[0].layer
            if isinstance(layer.packed, CompactMatrix) and not layer.transposed:
                return layer.look_up(args[1])
        if operation in (_aten.mul_.Tensor, _aten.div_.Tensor):
            weight, factor = args
            if isinstance(weight, cls) and isinstance(factor, int | float):
                weight.layer.gain *= factor if operation is _aten.mul_.Tensor else 1 / factor
                return weight
        return super().__torch_dispatch__(operation, types, args, kwargs)

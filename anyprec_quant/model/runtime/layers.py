"""Linear layers whose weight stays packed."""

from typing import Any, Self

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from anyprec_quant.errors import AnyprecError

from .packed import PackedMatrix
from .read_only import ReadOnlyTensor, cannot_change, cannot_train

_aten = torch.ops.aten


class PackedLayer(nn.Module):
    """What a `Linear` or a `Conv1D` becomes: it keeps its bias, attributes and hooks."""

    transposed: bool
    packed: PackedMatrix
    bias: Tensor | None
    like: Tensor
    """Empty. It follows `.to()`, and so knows the dtype that the weight would have."""
    gain: float = 1.0
    """What the model's code has multiplied the weight by, as RWKV does before inference."""

    @property
    def weight(self) -> "PackedWeight":
        return PackedWeight(self)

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


# Exact classes: a subclass may do anything with its weight.
_PACKED_CLASSES = {(nn.Linear, False): PackedLinear, (Conv1D, True): PackedConv1D}


def can_pack(layer: nn.Module, transposed: bool) -> bool:
    return (type(layer), transposed) in _PACKED_CLASSES


def pack_layer(layer: nn.Module, packed: PackedMatrix, dtype: torch.dtype) -> None:
    """Give a `Linear` or a `Conv1D` a packed matrix of the same shape, in place of its weight."""
    del layer.weight
    layer.__class__ = _PACKED_CLASSES[type(layer), isinstance(layer, Conv1D)]
    layer.packed = packed
    layer.register_buffer("like", packed.planes.new_empty(0, dtype=dtype), persistent=False)


class _Product(torch.autograd.Function):
    """Lets gradients reach the inputs, without keeping a dense weight for the way back."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, packed: PackedMatrix) -> Tensor:
        context.packed, context.bits = packed, packed.bits
        # Autograd forbids changing a view made in here, and models do change outputs in place.
        return packed.multiply(inputs).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if context.packed.bits != context.bits:
            raise AnyprecError("The width changed since the forward pass. Run that again.")
        return gradient @ context.packed.dequantize(gradient.dtype), None


class PackedWeight(ReadOnlyTensor):
    """A packed layer's `.weight`. Its shape and dtype are free; any use of it dequantizes."""

    _is_hf_initialized = True  # or transformers would fill it with random numbers
    layer: PackedLayer

    def __new__(cls, layer: PackedLayer) -> "PackedWeight":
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
        if operation in (_aten.mul_.Tensor, _aten.div_.Tensor):
            weight, factor = args
            if isinstance(weight, cls) and isinstance(factor, int | float):
                weight.layer.gain *= factor if operation is _aten.mul_.Tensor else 1 / factor
                return weight
        return super().__torch_dispatch__(operation, types, args, kwargs)

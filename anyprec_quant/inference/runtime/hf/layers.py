"""Linear layers and embeddings whose weight stays packed.

`pack_layer` changes the class of a model's own layer, so that it keeps its hooks and attributes.
Its `.weight` is then a `ReadOnlyTensor`: any use of it dequantizes a copy, and a write, which would
be lost, is refused.
"""

import copy
import itertools
from functools import cache
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from transformers.pytorch_utils import Conv1D

from anyprec_quant.errors import AnyprecError
from anyprec_quant.inference.runtime.matrices import gpu_view
from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    PackedMatrix,
    PrecisionSelector,
    PrecisionView,
    is_compiled_here,
    resolve_handle,
)

USE_DENSE = "the dense model that `anyprec export --format dense` writes"
_aten = torch.ops.aten


def _read_only_error() -> AnyprecError:
    return AnyprecError(
        "A packed weight cannot be changed in place or replaced, as merging an adapter, PiSSA, "
        "OLoRA, LoftQ and resizing the embeddings do. Use a simple LoRA adapter, unmerged, or "
        f"change {USE_DENSE}."
    )


def _frozen_error() -> AnyprecError:
    return AnyprecError(f"A packed weight cannot be trained. Train a LoRA adapter, or {USE_DENSE}.")


class ReadOnlyTensor(Tensor):
    """A tensor whose values come from `dense()`. Views of it are read-only, but copies are not."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def dense(self) -> Tensor:
        raise NotImplementedError

    def is_same(self, other: object) -> bool:
        """Tell whether assigning `other` to this tensor would change nothing."""
        return other is self

    # torch does not send the next methods to `__torch_dispatch__`, so they are overridden.

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, value: Tensor) -> None:
        if not self.is_same(value):
            raise _read_only_error()

    @property
    def requires_grad(self) -> bool:
        return False

    @requires_grad.setter
    def requires_grad(self, wanted: bool) -> None:
        if wanted:
            raise _frozen_error()

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.requires_grad = requires_grad
        return self

    def numpy(self, *, force: bool = False) -> np.ndarray:
        array = self.dense().numpy(force=force)
        array.flags.writeable = False
        return array

    def tolist(self) -> Any:
        return self.dense().tolist()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.dense())

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operation: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        schema = operation._schema
        if schema.is_mutable:
            given = dict(zip((each.name for each in schema.arguments), args, strict=False)) | kwargs
            written = [given.get(each.name) for each in schema.arguments if each.is_write]
            if any(isinstance(tensor, ReadOnlyTensor) for tensor in tree_leaves(written)):
                raise _read_only_error()
        values, options = tree_map_only(ReadOnlyTensor, lambda each: each.dense(), (args, kwargs))
        result = operation(*values, **options)
        if not (operation.is_view and isinstance(args[0], ReadOnlyTensor)):
            return result

        def protect(output: Tensor) -> Tensor:
            # `reshape` and `to` count as views even when they copy.
            shares = output.untyped_storage() is values[0].untyped_storage()
            return _View(output) if shares else output

        # A view shares its base's version counter, which only ordinary tensors have.
        with torch.inference_mode(args[0].is_inference()):
            return tree_map_only(Tensor, protect, result)


class _View(ReadOnlyTensor):
    value: Tensor

    def __new__(cls, value: Tensor) -> "_View":
        view = Tensor._make_wrapper_subclass(
            cls,
            value.shape,
            strides=value.stride(),
            storage_offset=value.storage_offset(),
            dtype=value.dtype,
            device=value.device,
        )
        view.value = value
        return view

    def dense(self) -> Tensor:
        return self.value


class Packed(nn.Module):
    """A module with packed parameters. It keeps its other tensors, its attributes and its hooks."""

    packed_names: tuple[str, ...]
    selector: PrecisionSelector
    like: Tensor
    """An empty tensor that follows `.to()`, and so has the dtype that the parameters would have."""
    gain: float = 1.0
    """The factor that the model's code has applied to the weight, as RWKV does for inference."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in getattr(self, "packed_names", ()):
            super().__setattr__(name, value)
        elif not getattr(self, name).is_same(value):  # PEFT hands a layer its own as it unloads.
            raise _read_only_error()

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        if requires_grad:
            raise _frozen_error()
        return super().requires_grad_(False)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Without `strict`, torch would pass over them.
        if any(prefix + name in state_dict for name in self.packed_names):
            raise _read_only_error()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def unpack(self) -> None:
        """Dequantize the packed parameters, and become the original class again."""
        raise NotImplementedError


class PackedModule(Packed):
    """A module whose `weight` is a packed matrix."""

    packed_names = ("weight",)
    transposed = False
    packed: PackedMatrix | CompositeMatrix
    is_tied = False
    """Whether another layer holds the same matrix, as a head that is tied to embeddings does."""

    @property
    def weight(self) -> "PackedWeight":
        return PackedWeight(self)

    def look_up(self, tokens: Tensor) -> Tensor:
        """Dequantize the weight's rows at `tokens`. The weight must be one whole matrix."""
        precision = self.selector.view
        if gpu_view.is_on_gpu(tokens) and is_compiled_here():
            rows = _look_up_op(tokens, self.packed.handle, precision.handle, self.like.dtype)
        else:
            rows = cast(PackedMatrix, self.packed).at(precision).look_up(tokens, self.like.dtype)
        return rows if self.gain == 1.0 else rows * self.gain

    def unpack(self) -> None:
        weight = self.weight.dense()
        del self.packed, self.selector, self.like
        self.__class__ = type(self).__bases__[-1]
        self.register_parameter("weight", nn.Parameter(weight))


class PackedLayer(PackedModule):
    """The packed form of a `Linear` or a `Conv1D`."""

    bias: Tensor | None

    def forward(self, inputs: Tensor) -> Tensor:
        precision = self.selector.view
        if inputs.requires_grad and torch.is_grad_enabled():
            outputs = _PackedMatmul.apply(inputs, self.packed, precision)
        elif gpu_view.is_on_gpu(inputs) and is_compiled_here():
            outputs = _multiply_op(inputs, self.packed.handle, precision.handle)
        else:
            outputs = self.packed.multiply(precision, inputs)
        if self.gain != 1.0:
            outputs = outputs * self.gain
        bias = self.bias
        return outputs if bias is None else (outputs + bias).to(outputs.dtype)


class PackedLinear(PackedLayer, nn.Linear):  # type: ignore[misc]
    pass


class PackedConv1D(PackedLayer, Conv1D):
    transposed = True


class PackedEmbedding(PackedModule, nn.Embedding):  # type: ignore[misc]
    def forward(self, tokens: Tensor) -> Tensor:
        return self.look_up(tokens)


_PACKED_CLASSES: dict[type, Any] = {
    nn.Linear: PackedLinear,
    Conv1D: PackedConv1D,
    nn.Embedding: PackedEmbedding,
}


@cache
def derive(packed: type, kind: type) -> Any:
    """Create the packed subclass of a model's own class, and tell pickle how to rebuild it."""

    def reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
        return _blank, (packed, kind), module.__getstate__()

    return type(f"Packed{kind.__name__}", (packed, kind), {"__reduce_ex__": reduce})


def _blank(packed: type, kind: type) -> nn.Module:
    return object.__new__(derive(packed, kind))


def can_pack(layer: nn.Module, packed: PackedMatrix | CompositeMatrix, transposed: bool) -> bool:
    if isinstance(layer, nn.Embedding):
        return isinstance(packed, PackedMatrix) and layer.max_norm is None
    if type(layer) in _PACKED_CLASSES:
        return isinstance(layer, Conv1D) == transposed
    return isinstance(layer, nn.Linear) and not transposed and _only_multiplies(layer)


def _only_multiplies(layer: nn.Linear) -> bool:
    """Tell whether a subclass computes just what `Linear` does, by trying small whole numbers."""
    if layer._modules or layer._buffers or layer._parameters.keys() != {"weight", "bias"}:
        return False
    clone = copy.copy(layer)
    numbers = torch.arange(46, device="cpu") * 5 % 11 - 5
    for dtype, clone.training in itertools.product((torch.bfloat16, torch.float32), (False, True)):
        weight, bias, inputs = numbers.to(dtype).split([24, 4, 18])
        weight = weight.view(4, 6)
        bias = None if layer.bias is None else bias
        # Far larger and smaller ones too, which would show a cap or a threshold.
        inputs = inputs.view(1, 3, 6) * inputs.new_tensor([[1], [2**20], [2**-20]])
        clone._parameters = {"weight": weight, "bias": bias}
        try:
            found = type(layer).forward(clone, inputs)
            torch.testing.assert_close(
                found, nn.functional.linear(inputs, weight, bias), atol=0, rtol=0
            )
        except Exception:  # a model class can raise anything
            return False
    return True


def pack_layer(
    layer: nn.Module,
    packed: PackedMatrix | CompositeMatrix,
    selector: PrecisionSelector,
    dtype: torch.dtype,
) -> None:
    """Give a layer a packed matrix of the same shape, in place of its weight."""
    del layer.weight
    kind: Any = type(layer)
    # An embedding that scales its rows keeps its own `forward`: a look-up in `.weight` is cheap.
    base = PackedModule if isinstance(layer, nn.Embedding) else PackedLayer
    layer.__class__ = _PACKED_CLASSES.get(kind) or derive(base, kind)
    layer.packed = packed
    vars(layer)["selector"] = selector
    like = next(packed.buffers()).new_empty(0, dtype=dtype)
    layer.register_buffer("like", like, persistent=False)


class _PackedMatmul(torch.autograd.Function):
    """A packed matmul that passes gradients to its inputs without saving a dense weight."""

    @staticmethod
    def forward(
        context: Any,
        inputs: Tensor,
        packed: PackedMatrix | CompositeMatrix,
        precision: PrecisionView,
    ) -> Tensor:
        context.packed = packed
        context.precision = precision
        # Autograd forbids changing a view made in here, and models do change outputs in place.
        return packed.multiply(precision, inputs).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient @ context.packed.dequantize(context.precision, gradient.dtype), None, None


@torch.library.custom_op("anyprec::multiply", mutates_args=())
def _multiply_op(inputs: Tensor, packed_handle: int, precision_handle: int) -> Tensor:
    """Multiply as one operation, so that a compiled graph calls the GPU's kernels."""
    with torch.autocast(inputs.device.type, enabled=False):  # Keep the declared dtype.
        return resolve_handle(packed_handle).multiply(resolve_handle(precision_handle), inputs)


@_multiply_op.register_fake
def _(inputs: Tensor, packed_handle: int, precision_handle: int) -> Tensor:
    return inputs.new_empty(*inputs.shape[:-1], resolve_handle(packed_handle).rows)


@torch.library.custom_op("anyprec::look_up", mutates_args=())
def _look_up_op(
    tokens: Tensor, packed_handle: int, precision_handle: int, dtype: torch.dtype
) -> Tensor:
    view = resolve_handle(packed_handle).at(resolve_handle(precision_handle))
    return view.look_up(tokens, dtype)


@_look_up_op.register_fake
def _(tokens: Tensor, packed_handle: int, precision_handle: int, dtype: torch.dtype) -> Tensor:
    return tokens.new_empty(*tokens.shape, resolve_handle(packed_handle).columns, dtype=dtype)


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
        layer = self.layer
        rows = layer.packed.dequantize(layer.selector.view, self.dtype).mul_(layer.gain)
        return (rows.T if layer.transposed else rows).contiguous()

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
            if isinstance(layer.packed, PackedMatrix) and not layer.transposed:
                return layer.look_up(args[1])
        if operation in (_aten.mul_.Tensor, _aten.div_.Tensor):
            weight, factor = args
            if isinstance(weight, cls) and isinstance(factor, int | float):
                weight.layer.gain *= factor if operation is _aten.mul_.Tensor else 1 / factor
                return weight
        return super().__torch_dispatch__(operation, types, args, kwargs)

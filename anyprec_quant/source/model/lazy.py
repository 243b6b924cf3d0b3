"""Parameters that stay in their files until an operation needs them.

A `LazyTensor` looks like a float32 parameter to the model's code. Views of it (a transpose, one
expert of a stack) read nothing. A matmul reads just the part that it uses, in the stored
dtype, and is reported to an observer. That is how nn.Linear, Conv1D and raw stacks of experts
are all watched without code for any of them. For calibration, where a few percent of noise do no
harm, they can be multiplied in int8.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from anyprec_quant.files.tensorfile import DTYPES, DecodedTensor, StoredTensor

from .device_copies import DeviceCopies
from .devices import CPU, linear
from .int8_matmul import matmul_int8

aten = torch.ops.aten

# Weights converted at a time: enough for a fast matmul, and within malloc's own heap.
CONVERTED_WEIGHTS = 1 << 22
SKIPPED_VALUE = 0.01


class Use(NamedTuple):
    """The part of a parameter that one matmul reads."""

    parameter: str
    transposed: bool  # whether the parameter's inputs run along its second-to-last axis
    group: int  # the expert, in a 3D parameter
    first_column: int


# Called before each matmul, with the part used and its inputs, float32 [tokens, columns].
Observer = Callable[[Use, torch.Tensor], None]


@dataclass
class MatmulSettings:
    """The settings that all matmuls with one model's lazy parameters share."""

    device: torch.device
    bfloat16: bool = False  # multiply 16-bit weights in bfloat16 rather than float32
    int8_target: str | None = None  # the target whose kernels multiply by `int8_weights`
    int8_weights: Collection[str] = ()
    skip: bool = False  # read no matrix and return constants, to trace the model's structure
    skipped: set[str] = field(default_factory=set)  # the weights that would have been read
    observer: Observer | None = None
    copies: DeviceCopies = field(default_factory=partial(DeviceCopies, CPU))


@dataclass(eq=False)
class Weight:
    """A parameter kept in its file. `read` gives its value on the CPU, in the stored dtype."""

    name: str
    shape: torch.Size
    read: Callable[[], torch.Tensor]
    matmuls: MatmulSettings
    # In-place changes that the model made (RWKV rescales its weights), replayed at each read.
    edits: list[Callable[[torch.Tensor], object]] = field(default_factory=list)
    exact: bool = False  # multiply in float32, whatever `matmuls` says
    decoded: DecodedTensor | None = None  # its source, if that is decoded on each reading

    def value(self) -> torch.Tensor:
        value = self.read().contiguous()
        if self.edits:
            value = value.to(torch.float32, copy=True)
            for edit in self.edits:
                edit(value)
        return value

    def pieces(self, geometry: torch.Tensor) -> list[torch.Tensor]:
        """Read the [columns, channels] view `geometry`, whole or in pieces along one axis."""
        copies = self.matmuls.copies
        if isinstance(self.read, Stack) and not self.edits:
            use = _locate(self, geometry)
            if use is not None and geometry.numel() == self.shape[-2:].numel():
                expert = copies.get(self.name, use.group, partial(self.read.expert, use.group))
                return [matrix if use.transposed else matrix.T for matrix in expert]
        [value] = copies.get(self.name, None, lambda: [self.value()])
        return [_view(value, geometry)]


@dataclass(frozen=True)
class Stack:
    """A `Weight.read` for experts that must be decoded or stacked. A matmul reads only its own."""

    whole: Callable[[], torch.Tensor]
    stored: DecodedTensor | Sequence[Sequence[StoredTensor]]
    """One 3D tensor or, for each expert, the matrices whose rows it joins."""

    def __call__(self) -> torch.Tensor:
        return self.whole()

    def expert(self, number: int) -> list[torch.Tensor]:
        """Return one expert's matrices in row order. Joining them costs as much as a matmul."""
        if isinstance(self.stored, DecodedTensor):
            return [_as_tensor(self.stored.read_group(number))]
        return [read_tensor(matrix) for matrix in self.stored[number]]


def read_tensor(stored: StoredTensor) -> torch.Tensor:
    """Return a file tensor, memory-mapped unless it must be decoded. Do not write to it."""
    return _as_tensor(np.require(stored.read(), requirements="A"))


def _as_tensor(array: np.ndarray) -> torch.Tensor:
    if array.dtype == DTYPES["BF16"]:  # which DLPack cannot take from NumPy
        return torch.from_dlpack(array.view(np.int16)).view(torch.bfloat16)
    return torch.from_dlpack(array)


class LazyTensor(torch.Tensor):
    """A view of a `Weight`. `geometry` is a meta tensor of the same shape, strides and offset."""

    weight: Weight
    geometry: torch.Tensor

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: type["LazyTensor"], weight: Weight, geometry: torch.Tensor) -> "LazyTensor":
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            geometry.shape,
            strides=geometry.stride(),
            storage_offset=geometry.storage_offset(),
            dtype=torch.float32,
            device=weight.matmuls.device,
        )
        tensor.weight = weight
        tensor.geometry = geometry
        return tensor

    def __repr__(self) -> str:  # type: ignore[override]
        return f"LazyTensor({self.weight.name}, shape={list(self.shape)})"

    def stored(self) -> torch.Tensor:
        """Return this view's values on the CPU, in the stored dtype."""
        if self.weight.matmuls.skip:
            self.weight.matmuls.skipped.add(self.weight.name)
            return torch.tensor(SKIPPED_VALUE).expand(self.shape)
        return _view(self.weight.value(), self.geometry)

    def _decoded_table(self) -> DecodedTensor | None:
        """Return the decoded tensor whose rows are exactly this view's, if there is one."""
        weight = self.weight
        is_whole = self.shape == weight.shape and self.is_contiguous()
        return weight.decoded if is_whole and not (weight.edits or weight.matmuls.skip) else None

    def dense(self) -> torch.Tensor:
        """Return this view's values as an ordinary float32 tensor, on the model's device."""
        return self.stored().to(self.device, self.dtype, copy=True)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        first = args[0]
        if isinstance(first, LazyTensor):
            if func.is_view or func is aten._unsafe_view.default:
                views = func(first.geometry, *args[1:], **kwargs)
                return tree_map_only(torch.Tensor, lambda view: cls(first.weight, view), views)
            if func is aten.embedding.default and (table := first._decoded_table()):
                # Decodes only these rows: a whole table may have billions of weights.
                tokens, places = args[1].cpu().unique(return_inverse=True)
                rows = _as_tensor(table.take_rows(tokens.tolist()))
                return rows[places].to(first.device, first.dtype)
            if func in (aten.embedding.default, aten.index_select.default):
                # Looks up a few rows without widening the whole table.
                rest = tree_map_only(torch.Tensor, torch.Tensor.cpu, args[1:])
                return func(first.stored(), *rest, **kwargs).to(first.device, first.dtype)
            if func._schema.is_mutable:
                geometry = first.geometry
                rest = tree_map_only(cls, cls.dense, args[1:])
                first.weight.edits.append(
                    lambda value: func(_view(value, geometry), *rest, **kwargs)
                )
                first.weight.matmuls.copies.clear()
                return first
        if func in (aten.mm.default, aten.bmm.default):
            return _multiply(*args)
        if func in (aten.addmm.default, aten.baddbmm.default) and not kwargs:
            return _multiply(*args[1:]).add_(first)
        # Most devices break these two up into the matmuls above, but Apple's has kernels for them.
        if func is aten.linear.default and args[1].ndim == 2:
            return _linear(*args, **kwargs)
        if func is aten.linear_backward.default and args[2].ndim == 2:
            return _linear_backward(*args)
        args, kwargs = tree_map_only(cls, cls.dense, (args, kwargs))
        return func(*args, **kwargs)


def _linear(
    inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    outputs = _multiply(inputs.reshape(-1, inputs.shape[-1]), weight.t())
    outputs = outputs.reshape(*inputs.shape[:-1], len(weight))
    return outputs if bias is None else outputs + bias


def _linear_backward(
    inputs: torch.Tensor, gradient: torch.Tensor, weight: torch.Tensor, wanted: Sequence[bool]
) -> tuple[torch.Tensor | None, ...]:
    """Return the gradients of the inputs, the weight and the bias, as far as they are wanted."""
    by_token = gradient.reshape(-1, len(weight))
    return (
        _multiply(by_token, weight).reshape(inputs.shape) if wanted[0] else None,
        by_token.t().mm(inputs.reshape(len(by_token), -1)) if wanted[1] else None,
        by_token.sum(dim=0) if wanted[2] else None,
    )


def _view(value: torch.Tensor, geometry: torch.Tensor) -> torch.Tensor:
    offset = int(value.storage_offset() + geometry.storage_offset())
    return value.as_strided(geometry.shape, geometry.stride(), offset)


def _multiply(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Return `left @ right`, both 2D or both 3D, where either may be lazy."""
    if not isinstance(right, LazyTensor):
        if isinstance(left, LazyTensor):
            swapped = LazyTensor(left.weight, left.geometry.mT)
            return _multiply(right.mT, swapped).mT.contiguous()
        return left @ right
    if isinstance(left, LazyTensor):
        left = left.dense()
    if right.ndim == 2:
        return _multiply_matrix(left, right.weight, right.geometry)
    parts = zip(left, right.geometry, strict=True)
    return torch.stack([_multiply_matrix(rows, right.weight, geometry) for rows, geometry in parts])


def _multiply_matrix(inputs: torch.Tensor, weight: Weight, geometry: torch.Tensor) -> torch.Tensor:
    """Multiply inputs [tokens, columns] by the [columns, channels] view `geometry` of a weight."""
    matmuls = weight.matmuls
    if matmuls.observer is not None and (use := _locate(weight, geometry)) is not None:
        matmuls.observer(use, inputs)
    columns, channels = geometry.shape
    if matmuls.skip:
        matmuls.skipped.add(weight.name)
        return inputs.new_full((len(inputs), channels), SKIPPED_VALUE)
    pieces = weight.pieces(geometry)
    if len(pieces[0]) < columns:
        shares = inputs.split([len(piece) for piece in pieces], dim=1)
        return reduce(torch.add, map(partial(_multiply_read, weight), shares, pieces))
    outputs = [_multiply_read(weight, inputs, piece) for piece in pieces]
    return torch.cat(outputs, dim=1) if outputs[1:] else outputs[0]


def _multiply_read(weight: Weight, inputs: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    """Multiply by `matrix` [columns, channels], which was read from `weight`."""
    matmuls = weight.matmuls
    columns, channels = matrix.shape
    target = matmuls.int8_target if weight.name in matmuls.int8_weights else None
    if target and (outputs := matmul_int8(inputs, matrix, target)) is not None:
        return outputs
    is_rounded = matmuls.bfloat16 and matrix.itemsize == 2 and not weight.exact
    dtype = torch.bfloat16 if is_rounded else torch.float32
    operand = inputs.to(dtype)
    if matrix.dtype == dtype:
        return linear(operand, matrix.to(inputs.device).T).float()
    outputs = inputs.new_empty(len(inputs), channels)
    step = max(1, CONVERTED_WEIGHTS // max(1, columns))
    for start in range(0, channels, step):
        part = slice(start, start + step)
        outputs[:, part] = linear(operand, matrix[:, part].to(inputs.device).to(dtype).T)
    return outputs


def _locate(weight: Weight, geometry: torch.Tensor) -> Use | None:
    """Return where a [columns, channels] view lies in its weight, or None if not in one matrix."""
    if len(weight.shape) not in (2, 3):
        return None
    height, width = weight.shape[-2:]
    group, rest = divmod(int(geometry.storage_offset()), height * width)
    top, left = divmod(rest, width)
    columns, channels = geometry.shape
    column_stride, channel_stride = geometry.stride()
    if column_stride == 1 and (channel_stride == width or channels == 1):
        fits = left + columns <= width and top + channels <= height
        return Use(weight.name, False, group, left) if fits else None
    if column_stride == width and channel_stride == 1:
        fits = top + columns <= height and left + channels <= width
        return Use(weight.name, True, group, top) if fits else None
    return None

"""The interface of a packed matrix, and of the precision at which it runs.

A `PackedMatrix` holds planes, and a `MatrixView` reads them at fixed widths. Each stored format
implements both. A `PrecisionView` has the widths of all of a model's matrices, and the model's
`PrecisionSelector` says which of those each thread uses.

No kernel may run while torch records a graph, so a view asks `is_traced` first.
"""

import itertools
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from anyprec_quant.formats.checkpoint import RowWidths
from anyprec_quant.kernels.codegen.jit import KernelCall, Threads
from anyprec_quant.source.model.devices import default_target

_is_jit_tracing = getattr(torch._C, "_is_tracing", bool)  # torch is removing TorchScript.
_dispatch_modes = torch._C._len_torch_dispatch_stack

_objects: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_handles = itertools.count()


def is_traced() -> bool:
    """Tell whether torch is recording a graph, which would miss any call to a kernel."""
    # make_fx and its like record through a dispatch mode.
    return torch.compiler.is_compiling() or _is_jit_tracing() or _dispatch_modes() > 0


def is_compiled_here() -> bool:
    """Tell whether torch.compile is recording a graph that will run in this process."""
    return torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()


def kernels_can_read(tensor: Tensor) -> bool:
    # A subclass of Tensor may have no memory to read.
    return type(tensor) is Tensor and tensor.is_cpu and not is_traced()


def new_handle(target: object) -> int:
    """Return a number that stands for an object in a compiled graph, whose ops take no objects."""
    handle = next(_handles)
    _objects[handle] = target
    return handle


def resolve_handle(handle: int) -> Any:
    """Return the object that `new_handle` gave this number."""
    return _objects[int(handle)]


class PrecisionView:
    """The widths of every matrix's rows at one precision. They never change.

    So nothing that is worked out for a view goes out of date when a model switches to another. It
    is kept for as long as the view is, and any number of threads can share it.
    """

    def __init__(self, allocation: Mapping[str, Any]) -> None:
        # In Python's own numbers, which torch.compile takes for constants.
        self.allocation = {name: _frozen(row_widths) for name, row_widths in allocation.items()}
        self.matrix_views: dict[object, Any] = {}  # `PackedMatrix.at` fills it.
        self.handle = new_handle(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return PrecisionView, (self.allocation,)  # A copy's matrices have other addresses.


def _frozen(row_widths: Any) -> Any:
    values = row_widths.tolist() if isinstance(row_widths, np.ndarray) else row_widths
    return tuple(map(_frozen, values)) if isinstance(values, list) else values


class _ThreadViews(threading.local):
    def __init__(self) -> None:
        self.chosen: PrecisionView | None = None  # inside `using`
        self.running: PrecisionView | None = None  # during a forward pass


class PrecisionSelector:
    """The choice of the view that a model's layers use. They all share one selector."""

    def __init__(self, default: PrecisionView) -> None:
        self._default = default
        self._thread = _ThreadViews()
        self.lock = threading.RLock()
        """Hold this to change something else, such as dense tensors, together with the view."""

    def __reduce__(self) -> tuple[Any, ...]:
        return PrecisionSelector, (self._default,)

    @property
    def view(self) -> PrecisionView:
        thread = self._thread
        if thread.running is not None:
            return thread.running
        return self._default if thread.chosen is None else thread.chosen

    def select(self, view: PrecisionView) -> None:
        """Switch every thread that has not chosen for itself, from its next forward pass on."""
        self._default = view
        self._thread.running = None

    @contextmanager
    def using(self, view: PrecisionView) -> Iterator[None]:
        """Switch only this thread to `view`, inside the `with` block."""
        before = self._thread.chosen
        self._thread.chosen = view
        self._thread.running = None
        try:
            yield
        finally:
            self._thread.chosen = before
            self._thread.running = None

    def begin_pass(self, *_: object) -> None:
        """Pin this thread's view until `end_pass`, whatever others select. A forward pre-hook."""
        if not torch.compiler.is_compiling():
            self._thread.running = None  # An interrupt skips `end_pass`.
            self._thread.running = self.view

    def end_pass(self, *_: object) -> None:
        if not torch.compiler.is_compiling():
            self._thread.running = None


class Addresses(NamedTuple):
    """The addresses of a kernel's inputs, outputs and scratch memory."""

    inputs: int
    outputs: int
    scratch: int


class Descriptor(NamedTuple):
    """The addresses of a view's parts on a GPU. `kernels/gpu/descriptor.py` explains each field."""

    planes: list[int]
    counts: list[int]
    codebooks: list[int]
    codebook_stride: int
    centroid_bytes: int
    block_scales: int = 0
    row_scales: int = 0
    column_scales: int = 0
    mean: int = 0
    positions: int = 0
    order: int = 0


class MatrixView(ABC):
    """Consecutive rows of a packed matrix, at widths that never change. It copies no planes."""

    matrix: "PackedMatrix"
    rows: int
    columns: int
    can_bind_prefill = False
    """Whether `bind_prefill` works wherever `bind` does."""

    @abstractmethod
    def multiply(self, inputs: Tensor) -> Tensor:
        """Return `inputs @ rows.T`, from [..., columns] to [..., rows], outside autograd."""

    @abstractmethod
    def dequantize(self, dtype: torch.dtype) -> Tensor:
        """Return the weights as [rows, columns], not always contiguous."""

    @abstractmethod
    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        """Dequantize only the rows that `tokens` index, as [..., columns]."""

    def can_bind(self, dtype: torch.dtype) -> bool:
        """Tell whether `bind` works: whether one CPU kernel can multiply inputs of this dtype."""
        return False

    def scratch_bytes(self, tokens: int = 1) -> int:
        """Return the bytes of scratch memory that `bind` and `bind_prefill` need."""
        return 0

    def bind(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int = 1
    ) -> KernelCall:
        """Return a call for a few tokens' matvecs, valid until the `fingerprint` changes.

        The tokens share each read of the planes, and each gets exactly the result that it would
        alone.
        """
        raise NotImplementedError

    def bind_prefill(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int
    ) -> KernelCall:
        """Prepare a matmul that is quicker than `bind`'s for many tokens, but rounds otherwise.

        Only a view with `can_bind_prefill` has it.
        """
        raise NotImplementedError

    def rows_at(self, positions: Tensor) -> Tensor:
        """Return the rows that are stored at these positions."""
        return positions

    def describe(self, device: torch.device) -> Descriptor:
        """Return the addresses for the GPU's kernels, after checking the buffers on `device`."""
        raise NotImplementedError

    @abstractmethod
    def fingerprint(self) -> object:
        """Return a value that changes when the matrix moves, as by `.to()` or `share_memory`."""


class PackedMatrix(nn.Module, ABC):
    """The loaded planes of one [rows, columns] tensor. Its views choose the width to read."""

    planes: Tensor
    moves = 0
    """How often any matrix has moved. It spares a stack of experts a look at each, at each call."""

    def __init__(self, name: str, rows: int, columns: int) -> None:
        super().__init__()
        self.name = name
        self.rows = rows
        self.columns = columns
        self.target = default_target()
        self.handle = new_handle(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.handle = new_handle(self)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        PackedMatrix.moves += isinstance(value, Tensor)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        PackedMatrix.moves += 1
        return self

    @classmethod
    @abstractmethod
    def read(cls, checkpoint: Any, name: str, row_widths: RowWidths) -> Self:
        """Copy into memory what these widths and all narrower ones need."""

    @abstractmethod
    def view(self, row_widths: RowWidths, rows: range | None = None) -> MatrixView:
        """Return a new view of all the rows, or of a range that `covering_slice` gave."""

    @abstractmethod
    def covering_slice(self, rows: range) -> range:
        """Return the smallest range that covers `rows`, of one expert, and can have a view."""

    @abstractmethod
    def file_tensors(self) -> dict[str, Tensor]:
        """Return all the loaded tensors, under their names in a checkpoint file."""

    def at(self, precision: PrecisionView, rows: range | None = None) -> MatrixView:
        """Return the view at a model's precision. It is made once, and then cached."""
        if torch.compiler.is_compiling():
            return self.view(precision.allocation[self.name], rows)
        key = self, rows, cast(Tensor, self._buffers["planes"]).is_cuda
        view = precision.matrix_views.get(key)
        if view is None:
            view = self.view(precision.allocation[self.name], rows)
            precision.matrix_views[key] = view
        return view

    def multiply(self, precision: PrecisionView, inputs: Tensor) -> Tensor:
        return self.at(precision).multiply(inputs)

    def dequantize(self, precision: PrecisionView, dtype: torch.dtype) -> Tensor:
        return self.at(precision).dequantize(dtype)


class RowSlice(NamedTuple):
    """A range of a matrix's rows that can be multiplied alone, such as one expert's."""

    matrix: PackedMatrix
    rows: range

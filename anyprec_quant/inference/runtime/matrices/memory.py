"""The memory that kernels read and write, and the checks that come before they trust it."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.source.model.devices import CPU

_Item = TypeVar("_Item")


def aligned(size: int) -> np.ndarray:
    """Allocate bytes that start on a cache line. NumPy does it, since it asks for huge pages."""
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size]


class _ThreadScratch(threading.local):
    """Scratch memory that each thread reuses, as fresh pages cost more than filling them does."""

    memory = np.empty(0, np.uint8)
    address = 0

    def reserve(self, size: int) -> int:
        """Return the address of at least `size` bytes, which start on a cache line."""
        if size > len(self.memory):
            self.memory = aligned(size)
            self.address = self.memory.ctypes.data
        return self.address

    def tensor(self, count: int, dtype: torch.dtype) -> Tensor:
        self.reserve(count * dtype.itemsize)
        return torch.frombuffer(self.memory, dtype=dtype, count=count)


thread_scratch = _ThreadScratch()


class Pool(Generic[_Item]):
    """A pool of objects with their own buffers, made as needed and lent to one thread at a time."""

    def __init__(self) -> None:
        self._idle: list[_Item] = []

    @contextmanager
    def borrow(self, make: Callable[[], _Item]) -> Iterator[_Item]:
        try:
            item = self._idle.pop()
        except IndexError:
            item = make()
        try:
            yield item
        finally:
            self._idle.append(item)


def is_array(
    tensor: Tensor | None, shape: tuple[int, ...], device: torch.device = CPU
) -> TypeGuard[Tensor]:
    """Tell whether a tensor is a contiguous array of this shape, which a kernel there can read."""
    if tensor is None:
        return False
    return tensor.device == device and tensor.shape == shape and tensor.is_contiguous()


def extents(tensors: Iterable[Tensor | None]) -> list[tuple[int, int]]:
    """Return the address and the size in bytes of each tensor that is not None."""
    return [(tensor.data_ptr(), tensor.nbytes) for tensor in tensors if tensor is not None]


def check_features(inputs: Tensor, columns: int) -> None:
    if inputs.shape[-1] != columns:
        raise AnyprecError(
            f"This layer takes {columns} features, but its input has {inputs.shape[-1]}."
        )


def bad_buffer_error() -> AnyprecError:
    return AnyprecError(
        "A packed layer's planes or codebook have the wrong shape or are not on its input's "
        "device. Move the whole model with .to(), or load it again."
    )

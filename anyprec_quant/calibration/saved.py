"""Keep small the activations that wait for a backward pass."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch

from anyprec_quant.model.lazy import LazyTensor

_HALVED_FROM = 1 << 19  # values
_TRIMMED_EVERY = 1 << 27  # bytes


@contextmanager
def saving_little() -> Iterator[None]:
    """Have autograd save large tensors in bfloat16."""
    untrimmed = 0

    def pack(tensor: torch.Tensor) -> tuple[torch.Tensor, torch.dtype]:
        nonlocal untrimmed
        large = tensor.dtype == torch.float32 and tensor.numel() >= _HALVED_FROM
        if not large or isinstance(tensor, LazyTensor):
            return tensor.detach(), tensor.dtype
        untrimmed += 2 * tensor.numel()
        if untrimmed > _TRIMMED_EVERY:
            untrimmed = 0
            _give_back_gaps()
        return tensor.detach().bfloat16(), tensor.dtype

    def unpack(saved: tuple[torch.Tensor, torch.dtype]) -> torch.Tensor:
        return saved[0] if saved[0].dtype == saved[1] else saved[0].to(saved[1])

    with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
        yield


def _give_back_gaps() -> None:
    """glibc seldom reuses the gaps between saved tensors, which come to half as much again."""
    with suppress(AttributeError, OSError, TypeError):  # Another system's C library.
        ctypes.CDLL(None).malloc_trim(0)

"""Keep a streamed model's weights on an accelerator, so that a matmul seldom waits for a copy."""

import re
from collections.abc import Callable

import torch

from .devices import free_memory

# This share of the memory that is free at the start is left for activations and Hessians.
_LEFT_FREE = 2 / 3


def block_of(parameter: str) -> str:
    """Return a parameter's name up to its first number, such as `model.layers.3`."""
    return re.split(r"(?<=\d)\.", parameter)[0]


class DeviceCopies:
    """The weights on a device: all of a model that fits there, or else those of one block."""

    def __init__(self, device: torch.device, model_bytes: int = 0) -> None:
        self._device = device
        free = 0 if device.type == "cpu" else free_memory(device) or 0
        self._least_free = _LEFT_FREE * free
        self._holds_all = model_bytes <= free - self._least_free
        self._block = ""
        self._copies: dict[tuple[str, int | None], list[torch.Tensor]] = {}

    def get(
        self, parameter: str, expert: int | None, read: Callable[[], list[torch.Tensor]]
    ) -> list[torch.Tensor]:
        """Return the tensors of `read()`: on the device, or as they are if it has no room."""
        if not self._least_free:
            return read()
        if not self._holds_all and block_of(parameter) != self._block:
            self._block = block_of(parameter)
            self.clear()
        if (parameter, expert) not in self._copies:
            tensors = read()
            nbytes = sum(tensor.nbytes for tensor in tensors)
            # Asked each time, since other models may be filling the same device.
            if (free_memory(self._device) or 0) - nbytes < self._least_free:
                return tensors
            self._copies[parameter, expert] = [tensor.to(self._device) for tensor in tensors]
        return self._copies[parameter, expert]

    def clear(self) -> None:
        """Drop the copies, as must be done whenever a weight's value changes."""
        self._copies.clear()

"""Read a streamed model's next block from the disk, while the CPU multiplies by this one."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from anyprec_quant.files.folder import natural_order
from anyprec_quant.files.page_cache import bring_in
from anyprec_quant.files.tensorfile import DecodedTensor, StoredTensor

from .device_copies import block_of
from .devices import CPU, free_memory

# With less free memory than this many blocks, the next could push out the one that is in use.
_LEAST_FREE_BLOCKS = 4


class ReadAhead:
    """A thread that keeps one block ahead of the matmuls, in a forward or a backward pass."""

    def __init__(self, tensors: Iterable[StoredTensor]) -> None:
        by_block: dict[str, list[StoredTensor]] = {}
        for tensor in sorted(filter(_is_block_matrix, tensors), key=_place_in_model):
            by_block.setdefault(block_of(tensor.name), []).append(tensor)
        self._blocks = dict(enumerate(by_block.values()))
        self._numbers = {
            tensor.name: number for number, block in self._blocks.items() for tensor in block
        }
        self._current = -1
        self._thread = ThreadPoolExecutor(1)

    def follow(self, tensor: StoredTensor) -> None:
        """Take note that a tensor is about to be read."""
        number = self._numbers.get(tensor.name, self._current)
        if number == self._current:
            return
        is_backward = number == self._current - 1
        self._current = number
        if following := self._blocks.get(number - 1 if is_backward else number + 1):
            self._thread.submit(_read_block, following)


def _is_block_matrix(tensor: StoredTensor) -> bool:
    """Vectors are read when the model is built, and a table only by the rows that are looked up."""
    is_in_block = block_of(tensor.name) != tensor.name
    return is_in_block and len(tensor.shape) > 1 and not isinstance(tensor, DecodedTensor)


def _place_in_model(tensor: StoredTensor) -> tuple[str, str]:
    return natural_order(tensor.name)


def _read_block(block: list[StoredTensor]) -> None:
    nbytes = sum(tensor.nbytes for tensor in block)
    if _LEAST_FREE_BLOCKS * nbytes <= (free_memory(CPU) or 0):
        for tensor in block:
            bring_in(tensor)

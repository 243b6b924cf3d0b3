"""The loaded weights: the part of a checkpoint that a model holds, and its precisions."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from anyprec_quant.formats.checkpoint import BitAllocator, Checkpoint, Record
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactMatrix
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    PackedMatrix,
    PrecisionSelector,
    PrecisionView,
)
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.precision import Precision

# By format version.
MATRIX_TYPES: dict[int, type[PackedMatrix]] = {1: PlainMatrix, 2: CompactMatrix, 3: CompactMatrix}
CACHED_VIEWS = 8  # Every width of a plain checkpoint fits.
_HALF_DTYPES = {"F16": torch.float16, "BF16": torch.bfloat16}


class LoadedWeights:
    """The packed matrices loaded at one precision. Their planes serve every smaller one too."""

    def __init__(self, checkpoint: Checkpoint, precision: Precision) -> None:
        self._loaded = checkpoint.choose(precision)
        self._narrows_copies = checkpoint.narrows_copies
        self.allocator = checkpoint.allocator.up_to(self._loaded)
        self.records: dict[str, Record] = {}
        self.matrices: dict[str, PackedMatrix] = {}
        self._start_cache()
        self.selector = PrecisionSelector(self.view(Precision()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached_view": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_cache()

    def _start_cache(self) -> None:
        self._cached_view = lru_cache(CACHED_VIEWS)(partial(_new_view, self.allocator))

    def read(self, checkpoint: Checkpoint, names: Sequence[str]) -> None:
        """Check tensors and copy them into memory, so that a change of precision needs no file."""

        def read_one(name: str) -> PackedMatrix:
            matrix = MATRIX_TYPES[checkpoint.version].read(checkpoint, name, self._loaded[name])
            checkpoint.verify_read(checkpoint.ranges_read(name, self._loaded[name]))
            return matrix

        # Most of the time goes on the system's supply of fresh pages, which threads can share.
        with ThreadPoolExecutor(torch.get_num_threads()) as threads:
            self.matrices.update(zip(names, threads.map(read_one, names), strict=True))
        self.records.update({name: self.allocator.records[name] for name in names})

    def view(self, precision: Precision) -> PrecisionView:
        """Return the view of a precision. The last `CACHED_VIEWS` are cached and reused."""
        if not isinstance(precision.bits, Integral | None):  # The cache would take 3.0 for 3.
            return _new_view(self.allocator, precision)
        return self._cached_view(precision)

    def dequantize(self, name: str, precision: PrecisionView, dtype: torch.dtype) -> Tensor:
        """Dequantize a whole tensor, into the shape that it had in the source model."""
        shape = self.records[name].matrix
        groups = [
            self.matrices[name].at(precision, range(start, start + shape.group_rows))
            for start in range(0, shape.rows, shape.group_rows)
        ]
        stack = torch.stack([group.dequantize(dtype) for group in groups])
        return (stack.mT if shape.transposed else stack).reshape(shape.shape)

    def file_tensors(self, copied: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return all tensors that a checkpoint stores, given those that are not quantized."""
        tensors = {name: self._as_stored(name, tensor) for name, tensor in copied.items()}
        for matrix in self.matrices.values():
            tensors |= matrix.file_tensors()
        return tensors

    def _as_stored(self, name: str, tensor: Tensor) -> Tensor:
        """Cast a tensor back to the 16-bit dtype that it was stored in, if that is exact."""
        spec = self.allocator.copied.get(name)
        if not self._narrows_copies or spec is None or spec.dtype not in _HALF_DTYPES:
            return tensor
        narrowed = tensor.to(_HALF_DTYPES[spec.dtype])
        return narrowed if torch.equal(narrowed.to(tensor.dtype), tensor) else tensor


def _new_view(allocator: BitAllocator, precision: Precision) -> PrecisionView:
    return PrecisionView(allocator.choose_loaded(precision))

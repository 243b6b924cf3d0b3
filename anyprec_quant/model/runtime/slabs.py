"""Consecutive rows of a stored matrix, such as one expert's, that multiply by themselves."""

import torch
from torch import Tensor

from anyprec_quant.kernels.matmul.integer_products import scratch_bytes
from anyprec_quant.kernels.matmul.programs import Step

from .compact import CompactMatrix
from .holdings import AnyMatrix
from .packed import PackedMatrix
from .products import KERNEL_DTYPES, PackedRows

# A launcher's address, and a number of threads.
Crew = tuple[int, int]
# A step, and what must be kept until it has run.
Bound = tuple[Step, object]


class PlainSlab(PackedRows):
    def __init__(self, matrix: PackedMatrix, first: int, rows: int) -> None:
        self.matrix, self.first, self.rows = matrix, first, rows
        self.columns, self.padded = matrix.columns, matrix.padded

    @property
    def planes(self) -> Tensor:  # type: ignore[override]
        return self.matrix.planes

    @property
    def bits(self) -> int:  # type: ignore[override]
        return self.matrix.bits

    @property
    def target(self) -> str:  # type: ignore[override]
        return self.matrix.target

    def _locate(self, start: int) -> tuple[list[int], int, int, bool]:
        return self.matrix._locate(self.first + start)

    def dequantize_with_torch(self, dtype: torch.dtype, start: int, stop: int) -> Tensor:
        return self.matrix.dequantize_with_torch(dtype, self.first + start, self.first + stop)

    def can_bind(self, dtype: torch.dtype) -> bool:
        return dtype in KERNEL_DTYPES

    def state(self) -> object:
        """What `bind` gave is good for as long as this stays equal to what it was right after."""
        matrix = self.matrix
        planes, codebook = matrix._buffers["planes"], matrix._buffers[f"codebook{matrix.bits}"]
        if planes is None or codebook is None:
            return None
        return matrix.target, planes.data_ptr(), planes.nbytes, codebook.data_ptr(), codebook.nbytes

    def scratch_bytes(self) -> int:
        return 4 * self.padded

    def bind(self, addresses: tuple[int, int, int], dtype: torch.dtype, crew: Crew) -> Bound:
        """One token's product, given the addresses of its inputs, scratch and outputs."""
        return self._bind(addresses, dtype, 0, self.rows, 1, crew), None


class CompactSlab:
    def __init__(self, matrix: CompactMatrix, group: int, rows: int) -> None:
        self.matrix, self.group, self.rows = matrix, group, rows

    def multiply(self, inputs: Tensor) -> Tensor:
        return self.matrix.multiply(inputs, self.group)

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        return self.matrix.dequantize_group(dtype, self.group)

    def can_bind(self, dtype: torch.dtype) -> bool:
        return self.matrix.multiplies_in_integers(dtype)

    def state(self) -> object:
        product = self.matrix._integers
        return product if product is not None and product.serves(self.matrix) else None

    def scratch_bytes(self) -> int:
        return scratch_bytes(self.rows, self.matrix.columns, 1)

    def bind(self, addresses: tuple[int, int, int], dtype: torch.dtype, crew: Crew) -> Bound:
        inputs, scratch, outputs = addresses
        product = self.matrix.integer_product()
        bfloat16 = dtype is torch.bfloat16
        return product.bind(inputs, outputs, scratch, 1, bfloat16, self.group, crew), product


Slab = PlainSlab | CompactSlab


def cut_slab(matrix: AnyMatrix, group: int, group_rows: int, rows: range) -> tuple[Slab, int]:
    """The least slab that holds these rows of a group, and the row at which it starts."""
    if isinstance(matrix, CompactMatrix):  # Its rows are stored in another order.
        return CompactSlab(matrix, group, group_rows), 0
    return PlainSlab(matrix, group * group_rows + rows.start, len(rows)), rows.start


def whole_slab(matrix: AnyMatrix) -> Slab:
    return cut_slab(matrix, 0, matrix.rows, range(matrix.rows))[0]

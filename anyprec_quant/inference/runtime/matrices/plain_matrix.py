"""A matrix of format 1 in torch: its planes, and each row's codebook at each width."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.formats.checkpoint import codebook_name
from anyprec_quant.formats.plain.checkpoint import PlainCheckpoint
from anyprec_quant.precision import MAX_BITS
from anyprec_quant.source.model.devices import CPU

from .gpu_view import for_device
from .memory import aligned, bad_buffer_error, extents, is_array
from .packed_matrix import Descriptor, MatrixView, PackedMatrix
from .uniform_rows import RowLocation, UniformRows

_AS_INTEGER = {torch.float16: torch.int16, torch.float32: torch.int32}


class PlainMatrix(PackedMatrix):
    """A packed matrix of a plain checkpoint. It copies the arrays that it is given.

    planes: uint8 [widest, rows, ceil(columns / 64) * 8]
    codebooks: for each width up to the widest, float16 or float32 [rows, 2**width]
    """

    def __init__(
        self, name: str, planes: np.ndarray, codebooks: Mapping[int, np.ndarray], columns: int
    ) -> None:
        super().__init__(name, planes.shape[1], columns)
        self.widths = range(min(codebooks), max(codebooks) + 1)
        own = aligned(planes.size).reshape(planes.shape)
        own[:] = planes
        self.register_buffer("planes", torch.from_numpy(own))
        for bits in self.widths:
            # Held as integers, so that casting the model to another dtype cannot round them.
            codebook = torch.from_numpy(codebooks[bits].copy())
            self.register_buffer(f"codebook{bits}", codebook.view(_AS_INTEGER[codebook.dtype]))

    @classmethod
    def read(cls, checkpoint: PlainCheckpoint, name: str, bits: int) -> Self:
        record = checkpoint.records[name].narrowed(bits)
        codebooks = {width: checkpoint.codebook(name, width) for width in record.widths}
        return cls(name, checkpoint.planes(name, bits), codebooks, record.matrix.columns)

    def view(self, bits: int, rows: range | None = None) -> MatrixView:
        return for_device(PlainView(self, bits, range(self.rows) if rows is None else rows))

    def covering_slice(self, rows: range) -> range:
        return rows

    def file_tensors(self) -> dict[str, Tensor]:
        codebooks = {codebook_name(self.name, bits): self.codebook(bits) for bits in self.widths}
        return {self.name: self.planes, **codebooks}

    def codebook(self, bits: int) -> Tensor:
        stored = self.get_buffer(f"codebook{bits}")
        return stored.view(torch.float16 if stored.dtype == torch.int16 else torch.float32)

    def extra_repr(self) -> str:
        return f"widths={self.widths[0]}..{self.widths[-1]}"


class PlainView(UniformRows):
    """A view of consecutive rows of a plain matrix, all at one width."""

    matrix: PlainMatrix

    def __init__(self, matrix: PlainMatrix, bits: int, rows: range) -> None:
        super().__init__(matrix, bits, rows.stop - rows.start, matrix.columns)
        self._first = rows.start
        self._codebook_key = f"codebook{bits}"

    def locate(self, row: int, device: torch.device = CPU) -> RowLocation:
        matrix = self.matrix
        row += self._first
        row_bytes = self.padded // 8
        # Bypass `nn.Module.__getattr__`, which alone would cost as much as the rest of this call.
        planes = matrix._buffers["planes"]
        codebook = matrix._buffers[self._codebook_key]
        if not (
            is_array(planes, (matrix.widths[-1], matrix.rows, row_bytes), device)
            and is_array(codebook, (matrix.rows, 1 << self.bits), device)
            and codebook.dtype in (torch.int16, torch.int32)
        ):
            raise bad_buffer_error()
        start = planes.data_ptr() + row * row_bytes
        plane_bytes = matrix.rows * row_bytes
        codebook_bytes = codebook.itemsize << self.bits
        return RowLocation(
            planes=[*range(start, start + 8 * plane_bytes, plane_bytes)],
            codebook=codebook.data_ptr() + row * codebook_bytes,
            codebook_stride=codebook_bytes,
            is_float16=codebook.itemsize == 2,
        )

    def describe(self, device: torch.device) -> Descriptor:
        first = self.locate(0, device)
        return Descriptor(
            planes=first.planes,
            counts=[self.rows * (plane < self.bits) for plane in range(MAX_BITS)],
            codebooks=[first.codebook] * MAX_BITS,
            codebook_stride=first.codebook_stride,
            centroid_bytes=2 if first.is_float16 else 4,
        )

    def fingerprint(self) -> object:
        buffers = self.matrix._buffers
        return self.matrix.target, extents([buffers["planes"], buffers[self._codebook_key]])

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        rows = tokens.reshape(-1) + self._first
        planes = self.matrix.planes[: self.bits].index_select(1, rows)[..., None]
        shifts = torch.arange(8, dtype=torch.uint8, device=planes.device)
        codes = (planes[0] >> shifts) & 1
        for plane in planes[1:]:
            codes = (codes << 1) | ((plane >> shifts) & 1)
        codes = codes.flatten(1)[:, : self.columns]
        codebooks = self.matrix.codebook(self.bits).index_select(0, rows).to(dtype)
        return codebooks.gather(1, codes.long()).reshape(*tokens.shape, self.columns)

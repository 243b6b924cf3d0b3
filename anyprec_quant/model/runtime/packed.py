"""A matrix of format 1 in torch: its planes and its codebooks."""

import numpy as np
import torch
from torch import Tensor, nn

from anyprec_quant.checkpoints.formats import row_bytes
from anyprec_quant.model.devices import default_target

from .products import PackedRows, aligned, is_plain, misplaced

_AS_INTEGER = {torch.float16: torch.int16, torch.float32: torch.int32}


class PackedMatrix(PackedRows, nn.Module):
    """A [rows, columns] matrix at several widths, of which `bits` is the one in use.

    planes: uint8 [widest, rows, ceil(columns / 64) * 8]
    codebooks: for each width up to the widest, float16 or float32 [rows, 2**width]
    """

    def __init__(self, planes: Tensor, codebooks: dict[int, Tensor], columns: int) -> None:
        super().__init__()
        self.widths = range(min(codebooks), max(codebooks) + 1)
        self.rows, self.columns = planes.shape[1], columns
        self.padded = 8 * row_bytes(columns)
        self.bits = self.widths[-1]
        self.target = default_target()
        self.register_buffer("planes", planes.contiguous())
        for bits in self.widths:
            # Held as integers, so that casting the model to another dtype cannot round them.
            codebook = codebooks[bits].contiguous()
            self.register_buffer(f"codebook{bits}", codebook.view(_AS_INTEGER[codebook.dtype]))

    @classmethod
    def from_arrays(
        cls, planes: np.ndarray, codebooks: dict[int, np.ndarray], columns: int
    ) -> "PackedMatrix":
        """From copies of the arrays."""
        own = aligned(planes.size).reshape(planes.shape)
        own[:] = planes
        copies = {bits: torch.from_numpy(array.copy()) for bits, array in codebooks.items()}
        return cls(torch.from_numpy(own), copies, columns)

    def extra_repr(self) -> str:
        return f"bits={self.bits}, widths={self.widths[0]}..{self.widths[-1]}"

    def codebook(self, bits: int) -> Tensor:
        stored = self.get_buffer(f"codebook{bits}")
        return stored.view(torch.float16 if stored.dtype == torch.int16 else torch.float32)

    def dequantize_with_torch(self, dtype: torch.dtype, start: int, stop: int) -> Tensor:
        """Rows of the matrix, in plain operations that any device has."""
        planes = self.planes[: self.bits, start:stop, :, None]
        shifts = torch.arange(8, dtype=torch.uint8, device=planes.device)
        codes = (planes[0] >> shifts) & 1
        for plane in planes[1:]:
            codes = (codes << 1) | ((plane >> shifts) & 1)
        codes = codes.flatten(1)[:, : self.columns]
        return self.codebook(self.bits)[start:stop].to(dtype).gather(1, codes.long())

    @property
    def precision(self) -> object:
        return self.bits

    def _locate(self, start: int) -> tuple[list[int], int, int, bool]:
        bits, stride = self.bits, self.padded // 8
        # Past `nn.Module.__getattr__`, which alone would cost as much as the rest of this call.
        planes, codebook = self._buffers["planes"], self._buffers[f"codebook{bits}"]
        if not (
            is_plain(planes, (self.widths[-1], self.rows, stride))
            and is_plain(codebook, (self.rows, 1 << bits))
            and codebook.dtype in (torch.int16, torch.int32)
        ):
            raise misplaced()
        first, step, size = (
            planes.data_ptr() + start * stride,
            self.rows * stride,
            codebook.itemsize << bits,
        )
        return (
            [*range(first, first + 8 * step, step)],
            codebook.data_ptr() + start * size,
            size,
            codebook.itemsize == 2,
        )

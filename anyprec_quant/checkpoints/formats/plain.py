"""Format 1: whole planes, and a codebook for each channel at each width."""

from collections.abc import Container

import numpy as np

from anyprec_quant.arrays.inputs import MAX_BITS

from .checkpoint import Checkpoint
from .records import codebook_name, damaged


class PlainCheckpoint(Checkpoint):
    """What the plain command writes."""

    def planes(self, name: str, bits: int) -> np.ndarray:
        """A read-only view of the first planes: uint8 `[bits, rows, bytes]`."""
        return self.tensors[name].read()[:bits]

    def codebook(self, name: str, bits: int) -> np.ndarray:
        """A read-only view of one width's codebooks: float16 or float32 `[rows, 2**bits]`."""
        codebook = self.tensors[codebook_name(name, bits)].read()
        if not np.isfinite(codebook).all():
            raise damaged(f"{codebook_name(name, bits)} holds NaN or infinity")
        return codebook

    def check_codebooks(self, widths: Container[int] = range(MAX_BITS + 1)) -> None:
        """Read the codebooks of these widths, to refuse one that is not finite."""
        for name, record in self.records.items():
            for bits in record.widths:
                if bits in widths:
                    self.codebook(name, bits)

    def dequantize(self, name: str, bits: int) -> np.ndarray:
        """The tensor at one width, float32, in its original shape."""
        # Numba is slow to import, and `inspect` needs none.
        from anyprec_quant.arrays.planes import dequantize

        matrix = self.records[name].matrix
        rows = dequantize(self.planes(name, bits), self.codebook(name, bits), matrix.columns)
        return matrix.from_rows(rows)

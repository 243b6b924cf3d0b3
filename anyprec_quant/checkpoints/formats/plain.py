"""Format 1: whole planes, and a codebook for each channel at each width."""

from collections.abc import Container

import numpy as np

from anyprec_quant.arrays.inputs import MAX_BITS
from anyprec_quant.checkpoints.tensorfile import Spec
from anyprec_quant.errors import AnyprecError

from .checkpoint import Checkpoint, RowReader
from .precision import Precision
from .records import CODEBOOK_DTYPES, codebook_name, damaged


class PlainCheckpoint(Checkpoint):
    """What the plain command writes."""

    def choose(self, precision: Precision) -> int:
        """What the tensors are read at: here, one width."""
        refuse_mix(precision)
        return self.check_bits(precision.bits)

    def covering(self, precisions: list[Precision]) -> Precision:
        """What to load, so as to run at each of these."""
        return max(precisions, key=self.choose)

    def label(self, precision: Precision) -> float:
        """The width, or for a mix its bits a weight."""
        return self.choose(precision)

    def _dtypes_for(self, spec: Spec) -> tuple[str, ...]:
        return CODEBOOK_DTYPES if spec.dtype in CODEBOOK_DTYPES else (spec.dtype,)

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

    def row_reader(self, name: str, bits: int) -> RowReader:
        # Numba is slow to import, and `inspect` needs none.
        from anyprec_quant.arrays.planes import dequantize

        matrix = self.records[name].matrix
        planes, codebook = self.planes(name, bits), self.codebook(name, bits)

        def read(group: int, start: int, stop: int) -> np.ndarray:
            rows = slice(group * matrix.group_rows + start, group * matrix.group_rows + stop)
            return dequantize(planes[:, rows], codebook[rows], matrix.columns)

        return read

    def dequantize(self, name: str, bits: int) -> np.ndarray:
        """The tensor at one width, float32, in its original shape."""
        return self._whole(name, self.row_reader(name, bits))


def refuse_mix(precision: Precision) -> None:
    if precision.is_mix:
        raise AnyprecError(
            "--bpw and --size mix the rows' widths, and a plain checkpoint does not know which "
            "rows matter. Use --bits, or quantize the original again with --compact."
        )

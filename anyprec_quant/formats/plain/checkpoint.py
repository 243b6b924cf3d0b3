"""Format 1: whole planes, a codebook for each channel at each width, and one width for all rows."""

import math
from collections.abc import Container, Iterable, Mapping
from functools import cached_property
from typing import Self

import numpy as np

from anyprec_quant.errors import AnyprecError, BadArgument, BadPrecision
from anyprec_quant.files.tensorfile import Spec
from anyprec_quant.formats.checkpoint import (
    CODEBOOK_DTYPES,
    EVERY_WIDTH,
    WHOLE_CHECKPOINT,
    Allocation,
    BitAllocator,
    Checkpoint,
    Record,
    RowReader,
    check_width,
    codebook_name,
    common_widths,
    damaged,
    stored_specs,
)
from anyprec_quant.precision import Precision


class WidthAllocator(BitAllocator):
    """The allocator of a plain checkpoint, in which a tensor's `RowWidths` are one int.

    `stored` has every tensor in the files.
    """

    can_mix = False

    def __init__(self, records: Mapping[str, Record], stored: Mapping[str, Spec]) -> None:
        ours = stored_specs(records)
        self.records = records
        self.copied = {name: spec for name, spec in stored.items() if name not in ours}
        # A record does not say whether its codebooks are float16 or float32.
        self._ours = {name: Spec(stored[name].dtype, spec.shape) for name, spec in ours.items()}

    @property
    def widths(self) -> range:
        return common_widths(self.records)

    def choose(self, precision: Precision, scope: str = WHOLE_CHECKPOINT) -> Allocation:
        return dict.fromkeys(self.records, self._width(precision, scope))

    def choose_loaded(self, precision: Precision) -> Allocation:
        try:
            return self.choose(precision)
        except AnyprecError:
            if precision.is_mix:
                raise
            raise BadArgument(
                "bits",
                f"must be from {self.widths[0]} to {self.widths[-1]}, the widths that were loaded, "
                f"not {precision.bits!r}. For a wider one, load again with a larger `bits`.",
            ) from None

    def up_to(self, allocation: Allocation) -> Self:
        records = {name: record.narrowed(allocation[name]) for name, record in self.records.items()}
        kept = {name: self._ours[name] for name in stored_specs(records)}
        return type(self)(records, {**self.copied, **kept})

    def specs(self, name: str) -> dict[str, Spec]:
        return {stored: self._ours[stored] for stored in self.records[name].specs(name)}

    def label(self, precision: Precision) -> int:
        return self._width(precision)

    def describe(self, precision: Precision, with_smaller: bool) -> str:
        bits = self._width(precision)
        if with_smaller and bits > self.widths[0]:
            return f"at every width from {self.widths[0]} to {bits} bits"
        return f"at {bits} bits"

    def quantized_bytes(self, allocation: Allocation) -> int:
        total = 0
        for name, bits in allocation.items():
            total += bits * math.prod(self._ours[name].shape[1:])
            total += self._ours[codebook_name(name, bits)].nbytes
        return total

    def model_bytes(self, allocation: Allocation) -> int:
        return self.quantized_bytes(allocation) + sum(spec.nbytes for spec in self.copied.values())

    def stored_bytes(self) -> int:
        return sum(spec.nbytes for spec in (*self._ours.values(), *self.copied.values()))

    def error(self, allocation: Allocation) -> float | None:
        if not all(record.errors for record in self.records.values()):
            return None
        squares = sum(
            record.matrix.size * record.errors[allocation[name]] ** 2
            for name, record in self.records.items()
        )
        return math.sqrt(squares / self.weights)

    def _width(self, precision: Precision, scope: str = WHOLE_CHECKPOINT) -> int:
        if precision.is_mix:
            raise BadPrecision(
                "$bpw and $size need a compact checkpoint, and this is a plain one. Use $bits, "
                "or quantize the original again with --compact."
            )
        if precision.bits is None:
            return self.widths[-1]
        return check_width(precision.bits, self.widths, scope)


class PlainCheckpoint(Checkpoint):
    """A checkpoint in format 1, as `quantize` writes it without `--compact`."""

    version = 1
    record_type = Record

    @cached_property
    def allocator(self) -> WidthAllocator:
        stored = {name: tensor.spec for name, tensor in self.tensors.items()}
        return WidthAllocator(self.records, stored)

    def _dtypes_for(self, spec: Spec) -> tuple[str, ...]:
        return CODEBOOK_DTYPES if spec.dtype in CODEBOOK_DTYPES else (spec.dtype,)

    def planes(self, name: str, bits: int) -> np.ndarray:
        """Return a read-only view of the first `bits` planes: uint8 `[bits, rows, bytes]`."""
        return self.tensors[name].read()[:bits]

    def codebook(self, name: str, bits: int) -> np.ndarray:
        """Return one width's codebooks, read-only: float16 or float32 `[rows, 2**bits]`."""
        codebook = self.tensors[codebook_name(name, bits)].read()
        if not np.isfinite(codebook).all():
            raise damaged(f"{codebook_name(name, bits)} holds NaN or infinity")
        return codebook

    def check_codebooks(self, widths: Container[int] = EVERY_WIDTH) -> None:
        for name, record in self.records.items():
            for bits in record.widths:
                if bits in widths:
                    self.codebook(name, bits)

    def row_reader(self, name: str, bits: int) -> RowReader:
        # Numba is slow to import, and `inspect` needs none.
        from anyprec_quant.kmeans.planes import dequantize

        matrix = self.records[name].matrix
        planes = self.planes(name, bits)
        codebook = self.codebook(name, bits)

        def read(group: int, start: int, stop: int) -> np.ndarray:
            rows = slice(group * matrix.group_rows + start, group * matrix.group_rows + stop)
            return dequantize(planes[:, rows], codebook[rows], matrix.columns)

        return read

    def ranges_read(self, name: str, bits: int) -> dict[str, list[range] | None]:
        specs = self.records[name].narrowed(bits).specs(name)
        return {**dict.fromkeys(specs), name: [range(specs[name].nbytes)]}

    def read_narrowed(self, name: str, bits: int) -> dict[str, Iterable[np.ndarray]]:
        widths = self.records[name].narrowed(bits).widths
        codebooks = {codebook_name(name, width): [self.codebook(name, width)] for width in widths}
        # The planes come most significant first, so a narrower tensor is a prefix of the wider.
        return {name: self.planes(name, bits), **codebooks}

"""The part of a checkpoint that a loaded model holds, and the precisions that it can switch to."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import torch
from torch import Tensor

from anyprec_quant.checkpoints.formats import (
    AnyCheckpoint,
    CompactCheckpoint,
    CompactRecord,
    PlainCheckpoint,
    Precision,
    Record,
    codebook_name,
    refuse_mix,
)
from anyprec_quant.errors import AnyprecError

from .compact import CompactMatrix
from .packed import PackedMatrix

AnyMatrix = PackedMatrix | CompactMatrix


class PlainHolding:
    """Every width up to one."""

    def __init__(self, checkpoint: PlainCheckpoint, precision: Precision) -> None:
        self.widths = range(checkpoint.widths[0], checkpoint.choose(precision) + 1)
        self.records: dict[str, Record] = {}
        self.matrices: dict[str, PackedMatrix] = {}

    def read(self, checkpoint: PlainCheckpoint, name: str) -> None:
        """Copy a tensor into memory, so that a change of width needs no file."""
        record, widths = checkpoint.records[name], self.widths
        errors = {bits: record.errors[bits] for bits in widths}
        self.records[name] = replace(
            record, seed_bits=widths[0], parent_bits=widths[-1], errors=errors
        )
        self.matrices[name] = PackedMatrix.from_arrays(
            checkpoint.planes(name, widths[-1]),
            {bits: checkpoint.codebook(name, bits) for bits in widths},
            record.matrix.columns,
        )

    def select(self, precision: Precision) -> None:
        refuse_mix(precision)
        bits = self.widths[-1] if precision.bits is None else precision.bits
        if not isinstance(bits, Integral) or bits not in self.widths:
            raise AnyprecError(
                f"bits must be from {self.widths[0]} to {self.widths[-1]}, the widths that were "
                f"loaded, not {bits!r}. For a wider one, load again with a larger `bits`."
            )
        for matrix in self.matrices.values():
            matrix.bits = int(bits)

    def file_tensors(self, copied: Mapping[str, Tensor]) -> dict[str, Tensor]:
        tensors = dict(copied)
        for name, matrix in self.matrices.items():
            tensors[name] = matrix.planes
            tensors |= {codebook_name(name, bits): matrix.codebook(bits) for bits in self.widths}
        return tensors


class CompactHolding:
    """One mix, and so every smaller one."""

    def __init__(self, checkpoint: CompactCheckpoint, precision: Precision) -> None:
        self.ladder = checkpoint.ladder.up_to(checkpoint.choose(precision))
        self.records: dict[str, CompactRecord] = {}
        self.matrices: dict[str, CompactMatrix] = {}

    def read(self, checkpoint: CompactCheckpoint, name: str) -> None:
        self.records[name], _, _, counts = self.ladder.rankings[name]
        self.matrices[name] = CompactMatrix(checkpoint.tensor(name), counts)

    def select(self, precision: Precision) -> None:
        mix = self.ladder.choose(precision, "with the planes that were loaded")
        for name, matrix in self.matrices.items():
            matrix.select(mix[name])

    def file_tensors(self, copied: Mapping[str, Tensor]) -> dict[str, Tensor]:
        tensors = {name: self._as_stored(name, tensor) for name, tensor in copied.items()}
        for name, matrix in self.matrices.items():
            tensors |= matrix.stored(name)
        return tensors

    def _as_stored(self, name: str, tensor: Tensor) -> Tensor:
        """In the 16 bits that it came in, if those still hold it."""
        spec = self.ladder.copied.get(name)
        dtype = {"F16": torch.float16, "BF16": torch.bfloat16}.get(spec.dtype if spec else "")
        fits = dtype is not None and torch.equal(tensor.to(dtype).to(tensor.dtype), tensor)
        return tensor.to(dtype) if fits else tensor


def hold(checkpoint: AnyCheckpoint, precision: Precision) -> PlainHolding | CompactHolding:
    if isinstance(checkpoint, CompactCheckpoint):
        return CompactHolding(checkpoint, precision)
    return PlainHolding(checkpoint, precision)

"""Formats 2 and 3: every row has a width of its own, and any size is a prefix of each plane."""

from collections.abc import Container, Iterable, Mapping
from functools import cached_property

import numpy as np

from anyprec_quant.checkpoints.tensorfile import StoredTensor

from .checkpoint import EVERY_WIDTH, Checkpoint, RowReader
from .compact_tensor import CompactRecord, CompactTensor, UnscaledRecord
from .mix_allocator import MixAllocator, Ranking
from .records import damaged


class CompactCheckpoint(Checkpoint):
    """What `quantize --compact` writes."""

    version = 3
    record_type = CompactRecord
    narrows_copies = True
    records: Mapping[str, CompactRecord]

    @cached_property
    def allocator(self) -> MixAllocator:
        rankings = {}
        for name, record in self.records.items():
            parts = (self.tensors[f"{name}_{part}"] for part in Ranking._fields[1:])
            rankings[name] = Ranking(record, *map(_read_small, parts))
            record.check_counts(name, rankings[name].counts)
        return MixAllocator(rankings, {name: tensor.spec for name, tensor in self.copied.items()})

    def row_reader(self, name: str, counts: np.ndarray) -> RowReader:
        tensor = self.tensor(name)
        return lambda group, start, stop: tensor.dequantize(group, np.arange(start, stop), counts)

    def read_narrowed(self, name: str, counts: np.ndarray) -> dict[str, Iterable[np.ndarray]]:
        tensor = self.tensor(name)
        small = {f"{name}_{key}": [array] for key, array in tensor.beside_planes(counts).items()}
        return {name: tensor.plane_pieces(counts), **small}

    def check_codebooks(self, widths: Container[int] = EVERY_WIDTH) -> None:
        for name in self.allocator.records:
            self.tensor(name)  # One array holds the codebooks of all widths.

    def tensor(self, name: str) -> CompactTensor:
        """Map the planes and the block scales, and read the rest."""
        record = self.records[name]
        mapped = name, f"{name}_block_scales"
        arrays = {
            key: self.tensors[key].read() if key in mapped else _read_small(self.tensors[key])
            for key in record.specs(name)
        }
        record.check_counts(name, arrays[f"{name}_counts"])
        return CompactTensor.of(name, record, arrays)


class UnscaledCheckpoint(CompactCheckpoint):
    """The same without block scales, from before release 0.4 or for the very smallest sizes."""

    version = 2
    record_type = UnscaledRecord

    def check_tensors(self) -> None:
        super().check_tensors()
        if any(f"{name}_block_scales" in self.tensors for name in self.records):
            raise damaged("it has the block scales of format 3, but its format_version is 2")


def _read_small(tensor: StoredTensor) -> np.ndarray:
    values = np.array(tensor.read())  # A copy, as a mapping holds a file open.
    if not np.isfinite(values).all():
        raise damaged(f"{tensor.name} holds NaN or infinity")
    return values

"""Formats 2 and 3: every row has a width of its own, and any size is a prefix of each plane."""

from collections.abc import Container, Iterable, Mapping
from functools import cached_property

import numpy as np

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.checkpoint import EVERY_WIDTH, Checkpoint, RowReader, damaged

from .mix_allocator import MixAllocator, Ranking
from .tensor import CompactRecord, CompactTensor, UnscaledRecord, plane_starts

_SAMPLED_TENSORS = 32
_SAMPLED_ROWS = 64
_STRETCHED_ENERGY = 1.015


class CompactCheckpoint(Checkpoint):
    """A checkpoint in format 3, as `quantize --compact` writes it."""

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
        copied = {name: tensor.spec for name, tensor in self.copied.items()}
        return MixAllocator(rankings, copied, predicts=not self.may_be_unsound)

    def row_reader(self, name: str, counts: np.ndarray) -> RowReader:
        tensor = self.tensor(name)
        return lambda group, start, stop: tensor.dequantize(group, np.arange(start, stop), counts)

    def ranges_read(self, name: str, counts: np.ndarray) -> dict[str, list[range] | None]:
        width = self.tensors[name].shape[1]
        starts = plane_starts(self.tensors[f"{name}_counts"].read()) * width
        stops = starts + counts.astype(np.int64) * width
        planes = list(map(range, starts.flat, stops.flat))
        return {**dict.fromkeys(self.records[name].specs(name)), name: planes}

    def read_narrowed(self, name: str, counts: np.ndarray) -> dict[str, Iterable[np.ndarray]]:
        tensor = self.tensor(name)
        small = {f"{name}_{key}": [array] for key, array in tensor.beside_planes(counts).items()}
        return {name: tensor.plane_pieces(counts), **small}

    def check_codebooks(self, widths: Container[int] = EVERY_WIDTH) -> None:
        for name in self.allocator.records:
            self.tensor(name)  # One array holds the codebooks of all widths.

    def tensor(self, name: str) -> CompactTensor:
        """Open one tensor: memory-map its planes and block scales, and read its other arrays."""
        record = self.records[name]
        mapped = name, f"{name}_block_scales"
        arrays = {
            key: self.tensors[key].read() if key in mapped else _read_small(self.tensors[key])
            for key in record.specs(name)
        }
        record.check_counts(name, arrays[f"{name}_counts"])
        return CompactTensor.of(name, record, arrays)


class UnscaledCheckpoint(CompactCheckpoint):
    """Format 2, which has no block scales: from before release 0.4, or for the smallest sizes."""

    version = 2
    record_type = UnscaledRecord

    def check_tensors(self) -> None:
        super().check_tensors()
        if any(f"{name}_block_scales" in self.tensors for name in self.records):
            raise damaged("it has the block scales of format 3, but its format_version is 2")

    @cached_property
    def may_be_unsound(self) -> bool:
        """Whether it may be from release 0.2.0, which did not protect massive activations.

        Only files since 0.5 name their release. But 0.2.0's centroids are their clusters' means,
        and so have less energy than the rows, whose mean square is one. Every later release
        stretches them to more: by 13% at 2 bits, and by 4% at 3. From 4 bits on, the difference is
        too small to vouch for a file.
        """
        if "release" in self.recipe:
            return False
        names = list(self.records)
        sampled = names[:: -(-len(names) // _SAMPLED_TENSORS)]
        energies = [_seed_energy(self.tensor(name)) for name in sampled]
        return bool(np.median(energies) < _STRETCHED_ENERGY)


def _seed_energy(tensor: CompactTensor) -> float:
    """Return the mean square of the centroids that sampled rows use at the narrowest width."""
    rows = tensor.record.matrix.group_rows
    positions = np.arange(0, rows, -(-rows // _SAMPLED_ROWS))
    codes = np.zeros((len(positions), 8 * tensor.planes.shape[1]), np.intp)
    for start in tensor.starts[0, : tensor.record.seed_bits]:
        codes = 2 * codes + np.unpackbits(tensor.planes[start + positions], axis=1)
    return float(np.square(tensor.codebooks[0, codes], dtype=np.float64).mean())


def _read_small(tensor: StoredTensor) -> np.ndarray:
    values = np.array(tensor.read())  # A copy, as a mapping holds a file open.
    if not np.isfinite(values).all():
        raise damaged(f"{tensor.name} holds NaN or infinity")
    return values

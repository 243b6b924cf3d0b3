"""Format 2: every row has a width of its own, and any size is a prefix of each plane."""

from collections.abc import Container
from functools import cached_property

import numpy as np

from anyprec_quant.checkpoints.tensorfile import StoredTensor

from .checkpoint import Checkpoint, RowReader
from .compact_tensor import CompactRecord, CompactTensor
from .ladder import Ladder, Mix, Ranking
from .precision import Precision
from .records import damaged


class CompactCheckpoint(Checkpoint):
    """What `quantize --compact` writes."""

    records: dict[str, CompactRecord]  # type: ignore[assignment]

    @cached_property
    def ladder(self) -> Ladder:
        rankings = {}
        for name, record in self.records.items():
            parts = (self.tensors[f"{name}_{part}"] for part in Ranking._fields[1:])
            rankings[name] = Ranking(record, *map(_read_small, parts))
            record.check_counts(name, rankings[name].counts)
        return Ladder(rankings, {name: tensor.spec for name, tensor in self.copied.items()})

    @property
    def widths(self) -> range:
        return self.ladder.widths

    def choose(self, precision: Precision) -> Mix:
        return self.ladder.choose(precision)

    def covering(self, precisions: list[Precision]) -> Precision:
        mixes = [self.choose(precision) for precision in precisions]
        for precision, mix in zip(precisions, mixes, strict=True):
            if all((mix[name] >= other[name]).all() for other in mixes for name in mix):
                return precision
        return Precision()

    def label(self, precision: Precision) -> float:
        mix = self.choose(precision)
        if precision.bits is not None:
            return int(precision.bits)
        return round(self.ladder.bits_per_weight(mix), 2)

    def stored(self, name: str) -> dict[str, StoredTensor]:
        return {part: self.tensors[part] for part in self.records[name].specs(name)}

    def tensor(self, name: str) -> CompactTensor:
        return read_compact(name, self.records[name], self.stored(name))

    def check_codebooks(self, widths: Container[int] = ()) -> None:
        """Read all but the planes, whatever the widths, to refuse what is not finite."""
        for name in self.ladder.rankings:
            self.tensor(name)

    def row_reader(self, name: str, mix: Mix) -> RowReader:
        tensor = self.tensor(name)
        return lambda group, start, stop: tensor.dequantize(
            group, np.arange(start, stop), mix[name]
        )

    def dequantize(self, name: str, mix: Mix) -> np.ndarray:
        """The tensor at one mix, float32, in its original shape."""
        return self._whole(name, self.row_reader(name, mix))


def read_compact(
    name: str, record: CompactRecord, stored: dict[str, StoredTensor]
) -> CompactTensor:
    """Map the planes, and read the rest."""
    arrays = {
        key: part.read() if key == name else _read_small(part) for key, part in stored.items()
    }
    record.check_counts(name, arrays[f"{name}_counts"])
    return CompactTensor.of(name, record, arrays)


def _read_small(tensor: StoredTensor) -> np.ndarray:
    values = np.array(tensor.read())  # A copy, as a mapping holds a file open.
    if not np.isfinite(values).all():
        raise damaged(f"{tensor.name} holds NaN or infinity")
    return values

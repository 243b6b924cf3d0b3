"""A quantized checkpoint as a source, whose matrices are dequantized when they are read."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import DTYPES, DecodedTensor
from anyprec_quant.precision import Precision
from anyprec_quant.source.source import Source

from .checkpoint import Checkpoint, RowReader

_WEIGHTS_AT_ONCE = 1 << 18  # Their working copies stay in a core's own cache.


@dataclass(frozen=True)
class RestoredTensor(DecodedTensor):
    """Stands for a matrix that was quantized. Threads dequantize it, a few rows at a time."""

    matrix: Matrix
    open_rows: Callable[[], RowReader] = field(compare=False)
    threads: int

    def read(self) -> np.ndarray:
        groups = [self.read_group(group) for group in range(self.matrix.groups)]
        return groups[0] if len(self.shape) == 2 else np.stack(groups)

    def take_rows(self, rows: list[int]) -> np.ndarray:
        if self.matrix.transposed:
            return super().take_rows(rows)
        read_rows = self.open_rows()
        taken = [read_rows(0, row, row + 1) for row in rows]
        return np.concatenate(taken).astype(DTYPES[self.dtype])

    def read_group(self, group: int) -> np.ndarray:
        matrix = self.matrix
        read_rows = self.open_rows()
        rows = np.empty((matrix.group_rows, matrix.columns), DTYPES[self.dtype])
        step = max(1, _WEIGHTS_AT_ONCE // matrix.columns)

        def fill(start: int) -> None:
            stop = min(start + step, len(rows))
            rows[start:stop] = read_rows(group, start, stop)

        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(fill, range(0, len(rows), step)))
        return rows.T if matrix.transposed else rows


class RestoredSize(NamedTuple):
    """One size of an output, as a model to be scored."""

    bits: float
    model: Source
    expected_kl: float | None
    """What calibration predicted. For a model that predicts no token, it is of its own distance."""
    name: str = ""
    """In a set of GGUF files, its type."""


class Restored(NamedTuple):
    """The sizes of an output that the check scores."""

    sizes: list[RestoredSize]
    checkpoint: Checkpoint | None = None
    """If `load` can build the output, the check scores what that gives."""


def checked_precisions(checkpoint: Checkpoint) -> list[Precision]:
    """Return the largest mix or, for a checkpoint with no mixes, each width."""
    allocator = checkpoint.allocator
    return [Precision()] if allocator.can_mix else list(map(Precision, allocator.widths))


def restore_checkpoint(checkpoint: Checkpoint, threads: int) -> Restored:
    allocator = checkpoint.allocator
    predicts = checkpoint.recipe.get("sensitivities")
    sizes = [
        RestoredSize(
            checkpoint.label(precision),
            restore(checkpoint, precision, threads),
            allocator.expected_kl(allocator.choose(precision)) if predicts else None,
        )
        for precision in checked_precisions(checkpoint)
    ]
    return Restored(sizes, checkpoint)


def restore(checkpoint: Checkpoint, precision: Precision, threads: int) -> Source:
    """What the dense export of one precision would hold, with no file written."""
    allocation = checkpoint.choose(precision)
    tensors = checkpoint.copied
    for name, record in checkpoint.records.items():
        planes = checkpoint.tensors[name]
        matrix = record.matrix
        open_rows = partial(checkpoint.row_reader, name, allocation[name])
        tensors[name] = RestoredTensor(
            planes.path, name, record.dtype, matrix.shape, planes.offset, matrix, open_rows, threads
        )
    return Source(checkpoint.folder, checkpoint.source_config, tensors)

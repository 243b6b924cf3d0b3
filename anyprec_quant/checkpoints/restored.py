"""A quantized checkpoint as a source, whose matrices are dequantized when they are read."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .formats import Checkpoint, Precision, RowReader
from .matrix import Matrix
from .sources.source import Source
from .tensorfile import DTYPES, DecodedTensor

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

"""These tasks write a plain checkpoint (format 1), which has a codebook for each channel.

`QuantizeTask.run` reads some rows, has `quantize_rows` seed and upscale each, and writes them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.files.page_cache import release
from anyprec_quant.files.tensorfile import DTYPES, Spec, StoredTensor
from anyprec_quant.formats.checkpoint import Record, codebook_name, relative_error
from anyprec_quant.formats.importance_file import rows_of
from anyprec_quant.source.values import Values
from anyprec_quant.workers import tasks
from anyprec_quant.workers.tasks import (
    OutputTensor,
    RowRange,
    Task,
    Write,
    announcing_compilation,
    non_finite,
)

# Below this, float16's fixed step of 2**-24 is no longer small beside the gaps of 256 centroids.
_FAINT = 2.0**-12
# Where a few columns hold most of the importance, k-means has many poor optima, and more starts
# lower the error by about 5%. Among thousands of equal columns they gain a tenth of that.
_FEW_COLUMNS = 256
_MORE_STARTS = 3


class RowSums(NamedTuple):
    """Sums over the rows of a `QuantizeTask`."""

    squared_error: list[float]
    energy: float
    peak: float
    live_rows: int
    faint_rows: int


@dataclass(frozen=True)
class Quantized(OutputTensor):
    """A matrix turned into planes and codebooks. Its note is its error at each width."""

    values: Values
    record: Record
    importance: StoredTensor | None
    solver: str
    random_state: int
    codebook_dtype: str = "F16"

    @property
    def specs(self) -> dict[str, Spec]:
        return self.record.specs(self.source.name, self.codebook_dtype)

    @property
    def size(self) -> int:
        return self.source.size

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        name = self.source.name
        matrix = self.record.matrix
        codebooks = {bits: targets[codebook_name(name, bits)] for bits in self.record.widths}
        # In a narrow matrix it is the codebooks, 512 values a row, that fill the memory.
        for span in matrix.ranges(tasks.TASK_VALUES * min(matrix.columns, 512) // 512):
            yield QuantizeTask(
                self.values,
                self.importance,
                RowRange(matrix, *span),
                targets[name],
                codebooks,
                self.solver,
                self.random_state,
            )

    def revised(self, outcomes: Sequence[RowSums]) -> OutputTensor:
        # Hardly any tensor needs float32, so assuming float16 saves a pass over all the others.
        overflows = max(outcome.peak for outcome in outcomes) > float(np.finfo(np.float16).max)
        mostly_faint = sum(2 * outcome.faint_rows - outcome.live_rows for outcome in outcomes) > 0
        return replace(self, codebook_dtype="F32") if overflows or mostly_faint else self

    def note(self, outcomes: Sequence[RowSums]) -> list[float]:
        energy = sum(outcome.energy for outcome in outcomes)
        by_width = zip(*(outcome.squared_error for outcome in outcomes), strict=True)
        return [relative_error(sum(errors), energy) for errors in by_width]


@dataclass(frozen=True)
class QuantizeTask(Task):
    """Quantize rows, and write their planes and codebooks."""

    values: Values
    importance: StoredTensor | None
    rows: RowRange
    planes: StoredTensor
    codebooks: dict[int, StoredTensor]
    solver: str
    random_state: int

    @property
    def size(self) -> int:
        return self.rows.size

    def run(self, write: Write) -> RowSums:
        # Imported here, since the parent process has no need of Numba.
        from anyprec_quant.kmeans.planes import to_float16
        from anyprec_quant.kmeans.quantize_matrix import quantize_rows

        rows = self.rows
        matrix = self.rows.matrix
        importance = None
        if self.importance is not None:
            importance = rows_of(self.importance, matrix, rows.group, rows.start, rows.stop)
        with self.values.rows(rows.group, rows.start, rows.stop) as weight:
            try:
                packed = quantize_rows(
                    weight,
                    importance,
                    seed_bits=min(self.codebooks),
                    parent_bits=max(self.codebooks),
                    solver=self.solver,
                    random_state=self.random_state,
                    first_row=rows.first,
                    n_init=_starts(importance),
                )
            except NonFiniteWeights:
                raise non_finite(self.values.tensor.name) from None
        for index, plane in enumerate(packed.planes):
            write(self.planes, plane, (index * matrix.rows + rows.first) * plane.shape[1])
        for bits, codebook in self.codebooks.items():
            centroids = packed.codebooks[bits]
            # If float16 overflows, `peak` reports it, and the tensor is written again.
            stored = to_float16(centroids) if codebook.dtype == "F16" else centroids
            write(codebook, stored, rows.first << bits)
        release(self.planes.path)
        # A codebook is sorted, so its ends bound it.
        peaks = np.abs(packed.codebooks[max(self.codebooks)][:, [0, -1]]).max(axis=1)
        return RowSums(
            squared_error=packed.squared_error.sum(axis=0).tolist(),
            energy=float(packed.energy.sum()),
            peak=float(peaks.max()),
            live_rows=int((peaks > 0).sum()),
            faint_rows=int(((peaks > 0) & (peaks < _FAINT)).sum()),
        )


def _starts(importance: np.ndarray | None) -> int:
    """Return how many seeds each row should try."""
    if importance is None or importance.ndim != 1:
        return 1
    each = importance.astype(np.float64)
    return _MORE_STARTS if each.sum() ** 2 < _FEW_COLUMNS * np.square(each).sum() else 1


def compile_kernels(dtypes: Iterable[str], solver: str) -> None:
    """Fill the disk cache, so that the other workers load the kernels instead of compiling too."""
    from anyprec_quant.kmeans.planes import to_float16
    from anyprec_quant.kmeans.quantize_matrix import quantize_rows

    with announcing_compilation():
        to_float16(np.ones((1, 1), np.float32))
        for dtype in dtypes:
            weight = np.ones((1, 1), DTYPES[dtype])
            quantize_rows(
                weight, None, seed_bits=2, parent_bits=2, solver=solver, random_state=0, first_row=0
            )

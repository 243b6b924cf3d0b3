"""What a worker does: read a range of one tensor, and write its share of the output.

A task names files and ranges, never data, and running it twice writes the same bytes.
"""

import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anyprec_quant.checkpoints.checksums import Piece, write_piece
from anyprec_quant.checkpoints.importance import rows_of
from anyprec_quant.checkpoints.page_cache import read_once, release
from anyprec_quant.checkpoints.plan import Matrix
from anyprec_quant.checkpoints.tensorfile import DTYPES, StoredTensor, cast
from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.progress import notify

# Below this, float16's fixed step of 2**-24 is no longer small beside the gaps of 256 centroids.
_FAINT = 2.0**-12

# Stores values in a tensor, from a flat element on.
Write = Callable[[StoredTensor, np.ndarray, int], None]


class Task:
    """A picklable unit of work."""

    @property
    def size(self) -> int:
        """The number of values that it handles, for the progress bar."""
        raise NotImplementedError

    def run(self, write: Write) -> Any:
        raise NotImplementedError

    def __call__(self) -> tuple[Any, list[Piece]]:
        """The outcome of `run`, and the checksums of what it wrote."""
        pieces: list[Piece] = []
        try:
            return self.run(lambda *arguments: pieces.append(write_piece(*arguments))), pieces
        except FileNotFoundError as error:
            raise AnyprecError(
                f"A worker on {socket.gethostname()} cannot find {error.filename}. The model and "
                "the output must stay in place, at the same paths on every worker."
            ) from None


class Outcome(NamedTuple):
    """Sums over the rows of a `QuantizeTask`."""

    squared_error: list[float]
    energy: float
    peak: float
    live_rows: int
    faint_rows: int


@dataclass(frozen=True)
class Rows:
    """A range of the rows of one group (one expert) of a matrix."""

    matrix: Matrix
    group: int
    start: int
    stop: int

    @property
    def first(self) -> int:
        """The first row's position in the whole matrix."""
        return self.group * self.matrix.group_rows + self.start

    @property
    def size(self) -> int:
        return (self.stop - self.start) * self.matrix.columns

    @contextmanager
    def read(self, tensor: StoredTensor) -> Iterator[np.ndarray]:
        """A view `[stop - start, columns]` of these rows of a tensor."""
        matrix = self.matrix
        if matrix.transposed:  # They are scattered over pages that other tasks need too.
            yield matrix.to_groups(tensor.read())[self.group, self.start : self.stop]
        else:
            start = self.first * matrix.columns
            with read_once(tensor, start, start + self.size) as values:
                yield values.reshape(-1, matrix.columns)


@dataclass(frozen=True)
class CopyTask(Task):
    """Copy flat elements, casting them if the target's dtype is another."""

    source: StoredTensor
    target: StoredTensor
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def run(self, write: Write) -> None:
        with read_once(self.source, self.start, self.stop) as values:
            write(self.target, _cast(values, self.target), self.start)
        release(self.target.path)


@dataclass(frozen=True)
class QuantizeTask(Task):
    """Quantize rows, and write their planes and codebooks."""

    source: StoredTensor
    importance: StoredTensor | None
    rows: Rows
    planes: StoredTensor
    codebooks: dict[int, StoredTensor]
    solver: str
    random_state: int

    @property
    def size(self) -> int:
        return self.rows.size

    def run(self, write: Write) -> Outcome:
        # Imported here, since the parent process has no need of Numba.
        from anyprec_quant.arrays.matrix import quantize_rows
        from anyprec_quant.arrays.planes import to_float16

        rows, matrix = self.rows, self.rows.matrix
        importance = None
        if self.importance is not None:
            importance = rows_of(self.importance, matrix, rows.group, rows.start, rows.stop)
        try:
            with rows.read(self.source) as weight:
                packed = quantize_rows(
                    weight,
                    importance,
                    seed_bits=min(self.codebooks),
                    parent_bits=max(self.codebooks),
                    solver=self.solver,
                    random_state=self.random_state,
                    first_row=rows.first,
                )
        except NonFiniteWeights:
            raise NonFiniteWeights(
                f"{self.source.name} holds NaN or infinity. Download the model again, or "
                "--exclude that tensor to copy it as it is."
            ) from None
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
        return Outcome(
            squared_error=packed.squared_error.sum(axis=0).tolist(),
            energy=float(packed.energy.sum()),
            peak=float(peaks.max()),
            live_rows=int((peaks > 0).sum()),
            faint_rows=int(((peaks > 0) & (peaks < _FAINT)).sum()),
        )


@dataclass(frozen=True)
class DequantizeTask(Task):
    """Write rows of a dense tensor. If it is stored transposed, they must be a whole group."""

    planes: StoredTensor
    codebook: StoredTensor
    bits: int
    rows: Rows
    target: StoredTensor

    @property
    def size(self) -> int:
        return self.rows.size

    def run(self, write: Write) -> None:
        from anyprec_quant.arrays.planes import dequantize

        rows, matrix = self.rows, self.rows.matrix
        span = slice(rows.first, rows.first + rows.stop - rows.start)
        planes = self.planes.read()[: self.bits, span]
        weight = dequantize(planes, self.codebook.read()[span], matrix.columns)
        weight = _cast(weight, self.target)
        write(self.target, weight.T if matrix.transposed else weight, rows.first * matrix.columns)
        release(self.target.path)


def compile_kernels(dtypes: Iterable[str], solver: str) -> None:
    """Fill the disk cache, so that the other workers load the kernels instead of compiling too."""
    from anyprec_quant.arrays.matrix import quantize_rows
    from anyprec_quant.arrays.planes import to_float16
    from anyprec_quant.kernels.compiler import on_compilation
    from anyprec_quant.kernels.rows import cluster_rows

    later = "Later runs reuse them."
    if cluster_rows.stats.cache_path is None:
        later = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder you can write to."
    with on_compilation(lambda: notify(f"Compiling the kernels for this machine. {later}")):
        to_float16(np.ones((1, 1), np.float32))
        for dtype in dtypes:
            weight = np.ones((1, 1), DTYPES[dtype])
            quantize_rows(
                weight, None, seed_bits=2, parent_bits=2, solver=solver, random_state=0, first_row=0
            )


def _cast(values: np.ndarray, target: StoredTensor) -> np.ndarray:
    try:
        return cast(values, target.dtype)
    except OverflowError:
        raise AnyprecError(
            f"{target.name} has values beyond float16's range. Use --dtype bfloat16 or float32."
        ) from None

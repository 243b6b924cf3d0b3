"""Fill a staged GGUF file on the workers, going on from the tensors that are finished."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.folder import split_shards
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import release
from anyprec_quant.files.tensorfile import StoredTensor, cast
from anyprec_quant.formats.importance_file import Importances
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType
from anyprec_quant.progress import progress_bar
from anyprec_quant.workers.staging import Staging, flush
from anyprec_quant.workers.tasks import TASK_VALUES, Task, Write, announcing_compilation, non_finite

from .contents import Contents, GgufFloats, GgufMatrix, SourceRows
from .folding import Fold
from .importances import ImportanceReader
from .writing import TensorInfo


@dataclass(frozen=True)
class EncodeTask(Task):
    """A task that encodes rows `start:stop` of a matrix or expert to `target`, from byte `at`."""

    source: SourceRows
    read_importances: ImportanceReader = field(compare=False)
    start: int
    stop: int
    kind: BlockType
    column_scales: np.ndarray = field(compare=False)
    row_scales: np.ndarray = field(compare=False)
    target: StoredTensor
    at: int

    @property
    def size(self) -> int:
        return (self.stop - self.start) * len(self.column_scales)

    def run(self, write: Write) -> None:
        from .encoder import encode, hessian_of, row_runs

        hessian = hessian_of(self.read_importances(), len(self.column_scales))
        weight = self.source.read(self.start, self.stop)
        runs = (weight[run] * self.row_scales[run, None] for run in row_runs(*weight.shape))
        at = self.at
        with named_in_errors(self.source):
            for packed in encode(runs, hessian, self.column_scales, self.kind):
                write(self.target, packed, at)
                at += packed.size
        release(self.target.path)


@dataclass(frozen=True)
class CopyRowsTask(Task):
    """A task that copies the rows `start:stop`, in `dtype`, to byte `at` of `target`."""

    source: SourceRows
    start: int
    stop: int
    target: StoredTensor
    at: int
    dtype: str

    @property
    def size(self) -> int:
        return (self.stop - self.start) * self.source.values.matrix.columns

    def run(self, write: Write) -> None:
        try:
            rows = cast(self.source.read(self.start, self.stop), self.dtype)
        except OverflowError:
            raise AnyprecError(
                f"{self.target.name} has values too large for F16. Ask for BF16."
            ) from None
        write(self.target, rows.view(np.uint8), self.at)
        release(self.target.path)


@contextmanager
def named_in_errors(rows: SourceRows) -> Iterator[None]:
    """Say which tensor it is, if the encoder cannot take the values of `rows`."""
    name = rows.values.tensor.name
    try:
        yield
    except NonFiniteWeights:
        raise non_finite(name) from None
    except OverflowError:
        raise NonFiniteWeights(
            f"{name} has values too large for GGUF's scales, which are float16. Download the "
            "model again, or --exclude that tensor to copy it as it is."
        ) from None


def compile_kernels() -> None:
    """Fill the disk cache, so that the other workers load the kernel instead of compiling too."""
    from .encoder import encode, hessian_of

    row = np.ones((1, 32), np.float32)
    with announcing_compilation():
        next(encode([row], hessian_of(Importances(), 32), row[0], BLOCK_TYPES["Q8_0"]))


@dataclass
class FoldedScales:
    """The factors that folding gives each tensor's columns and rows. Vectors have only rows."""

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    rows: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For each tensor, the indices of the scaled rows and their factors."""

    def add(self, fold: Fold, scales: np.ndarray) -> None:
        self.columns |= dict.fromkeys(fold.readers, scales)
        self.rows |= dict.fromkeys(fold.writers, (fold.outputs, 1 / scales))

    def of_columns(self, name: str, count: int) -> np.ndarray:
        return self.columns.get(name, np.ones(count, np.float32))

    def of_rows(self, name: str, count: int) -> np.ndarray:
        scales = np.ones(count, np.float32)
        if name in self.rows:
            places, factors = self.rows[name]
            scales[places] = factors
        return scales


@dataclass(frozen=True)
class GgufFill:
    """The writer of a GGUF file's tensors, with all that decides their bytes."""

    contents: Contents
    infos: Mapping[str, TensorInfo]
    importances: Mapping[str, list[ImportanceReader]]
    """Those of each expert, for each matrix that is quantized. The others are copied."""
    scales: FoldedScales
    label: str = "Quantizing"

    def write(self, targets: Mapping[str, StoredTensor], staging: Staging, pool: Executor) -> None:
        """Write the tensors, recording progress after each shard-sized run of matrices."""
        for floats in self.contents.floats:
            targets[floats.name].write(self._floats(floats).view(np.uint8))
        for verbatim in self.contents.verbatim:
            verbatim.write(targets[verbatim.name])
        matrices = self.contents.matrices
        runs = split_shards([self.infos[matrix.name].nbytes for matrix in matrices]).values()
        steps = {f"tensors-{run.start}": matrices[run.start : run.stop] for run in runs}
        waiting = {
            step: [task for matrix in run for task in self._tasks(matrix, targets[matrix.name])]
            for step, run in steps.items()
            if staging.result_of(step) is None
        }
        total = sum(math.prod(matrix.shape) for matrix in matrices)
        for step, _ in run_in_order(waiting, pool, self.label, total):
            for path in {target.path for target in targets.values()}:
                flush(path)
            staging.complete(step, True)

    def _floats(self, floats: GgufFloats) -> np.ndarray:
        values = floats.read()
        if not np.isfinite(values).all():
            raise NonFiniteWeights(
                f"{floats.name} holds NaN or infinity. Download the model again."
            )
        if values.ndim == 1:
            return values * self.scales.of_rows(floats.name, len(values))
        return np.multiply(values, self.scales.of_columns(floats.name, values.shape[-1]), order="C")

    def _tasks(self, matrix: GgufMatrix, target: StoredTensor) -> Iterator[Task]:
        name = matrix.name
        rows, columns = matrix.shape[-2:]
        row_bytes = target.nbytes // (len(matrix.groups) * rows)
        column_scales = self.scales.of_columns(name, columns)
        row_scales = self.scales.of_rows(name, rows)
        for expert, start, stop in Matrix(matrix.shape).ranges(TASK_VALUES):
            place = target, (expert * rows + start) * row_bytes
            if name in self.importances:
                kind = BLOCK_TYPES[self.infos[name].type]
                scales = column_scales, row_scales[start:stop]
                source = matrix.groups[expert], self.importances[name][expert]
                yield EncodeTask(*source, start, stop, kind, *scales, *place)
            else:
                dtype = self.infos[name].type
                yield CopyRowsTask(matrix.groups[expert], start, stop, *place, dtype)


class StagedGguf(NamedTuple):
    """A GGUF file that is filled and not yet published, as `--refine` takes it."""

    name: str
    """It tells the file from the others of its run."""
    path: Path
    contents: Contents
    importances: Mapping[str, list[ImportanceReader]]
    """Those of each expert, for each matrix that is quantized."""


def run_in_order(
    batches: Mapping[Any, Sequence[Task]], pool: Executor, label: str, total: int
) -> Iterator[tuple[Any, list[Any]]]:
    """Run tasks, and yield each batch's key and outcomes in order.

    `total` is the progress bar's, in weights, and includes the work of earlier runs.
    """
    futures = {key: [pool.submit(task) for task in tasks] for key, tasks in batches.items()}
    done = total - sum(task.size for tasks in batches.values() for task in tasks)
    with progress_bar(label, total=total, initial=done, unit=" weights", unit_scale=True) as bar:
        for key, tasks in batches.items():
            outcomes = []
            for task, future in zip(tasks, futures[key], strict=True):
                outcomes.append(future.result()[0])
                bar.update(task.size)
            yield key, outcomes

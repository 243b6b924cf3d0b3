"""The workers' tasks for a GGUF file: estimate each type's cost for matrices, or encode rows.

Fill a staged GGUF file on an executor, going on from the tensors already finished.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.files.folder import split_shards
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import release
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import Measured, rows_of
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType
from anyprec_quant.progress import progress_bar
from anyprec_quant.workers.staging import Staging, flush
from anyprec_quant.workers.tasks import TASK_VALUES, Task, Write, announcing_compilation, non_finite

from .contents import Contents, GgufFloats, GgufMatrix, SourceRows
from .folding import Fold
from .writing import TensorInfo

if TYPE_CHECKING:
    from anyprec_quant.kernels.ggml.feedback import LowRankHessian

    from .encoder import Sample

PRICED_EXPERTS = 4  # per stack. The others are assumed to have the same relative error.


class MeasuredRows(NamedTuple):
    """The rows of one matrix or expert, with their calibration data."""

    rows: SourceRows
    measured: Measured

    def importances(self) -> tuple["LowRankHessian", np.ndarray | float]:
        """Return the Hessian, and the rows' sensitivities in GGUF's order."""
        from anyprec_quant.formats.compact.encoder import Importances
        from anyprec_quant.kernels.ggml.feedback import LowRankHessian

        from .encoder import hessian_of

        matrix = self.rows.values.matrix
        found = Importances(*self.measured.of_group(matrix, self.rows.group))
        sensitivities = found.rows
        if isinstance(sensitivities, np.ndarray) and self.rows.order is not None:
            sensitivities = sensitivities[self.rows.order]
        hessian = hessian_of(found, matrix.columns)
        if (order := self.rows.column_order) is not None:
            hessian = LowRankHessian(hessian.diagonal[order], hessian.directions[order])
        return hessian, sensitivities

    def peaks(self) -> np.ndarray:
        """Return each column's largest input. Only a calibration that measured them can fold."""
        assert self.measured.peaks is not None
        return rows_of(self.measured.peaks, self.rows.values.matrix, self.rows.group, 0, 1)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        name = self.rows.values.tensor.name
        try:
            yield
        except NonFiniteWeights:
            raise non_finite(name) from None
        except OverflowError:
            raise NonFiniteWeights(
                f"{name} has values too large for GGUF's scales, which are float16. Download the "
                "model again, or --exclude that tensor to copy it as it is."
            ) from None


@dataclass(frozen=True)
class PriceTask(Task):
    """A task that estimates each type's cost for some matrices, which if folded share an input.

    Its outcome is the column scales of that input, and each matrix's cost in each of `kinds`.
    """

    matrices: dict[str, list[MeasuredRows]]
    kinds: list[BlockType]
    ties: np.ndarray | None = field(compare=False)
    """Columns with the same number here get the same scale. None if they are not folded."""
    is_multiplied: bool
    """Whether the matrices are used in matmuls. Embeddings that are only looked up are not."""

    @property
    def size(self) -> int:
        return sum(each.rows.size for stack in self.matrices.values() for each in stack)

    def run(self, write: Write) -> tuple[list[float], dict[str, dict[str, float]]]:
        samples = {name: list(_sample_stack(stack)) for name, stack in self.matrices.items()}
        scales = self._balance([sample for stack in samples.values() for sample in stack])
        costs = {name: self._price(stack, scales) for name, stack in samples.items()}
        return scales.tolist(), costs

    def _balance(self, sampled: list["_Sampled"]) -> np.ndarray:
        from .encoder import balancing_scales

        importance = np.sum([each.importance for each in sampled], axis=0)
        variances = np.sum([each.variances for each in sampled], axis=0)
        if self.ties is None:
            return np.ones(len(importance), np.float32)
        _, tied = np.unique(self.ties, return_inverse=True)
        peaks = np.zeros(tied.max() + 1)
        for each in sampled:
            np.maximum.at(peaks, tied, each.source.peaks())
        sums = np.bincount(tied, importance), np.bincount(tied, variances)
        return balancing_scales(*sums, peaks)[tied]

    def _price(self, stack: list["_Sampled"], scales: np.ndarray) -> dict[str, float]:
        from .encoder import price_input_rounding, price_types

        total = np.zeros(len(self.kinds))
        covered = 0.0
        for each in stack:
            if each.sample is not None:
                hessian, _ = each.source.importances()
                with each.source.named_in_errors():
                    total += price_types(each.sample, hessian, scales, self.kinds)
                if self.is_multiplied:
                    total += price_input_rounding(each.sample, hessian, scales, self.kinds)
                covered += each.stake
        total *= sum(each.stake for each in stack) / (covered or 1)
        return {kind.name: float(cost) for kind, cost in zip(self.kinds, total, strict=True)}


class _Sampled(NamedTuple):
    """The statistics of one matrix or expert, gathered by reading it once."""

    source: MeasuredRows
    importance: np.ndarray
    """This and `variances` are by column, in units that let them be added to another matrix's."""
    variances: np.ndarray
    stake: float
    """What it would cost to lose all of its weights."""
    sample: "Sample | None"
    """The sampled rows, or None for an expert whose cost is inferred from the others'."""


def _sample_stack(stack: list[MeasuredRows]) -> Iterator[_Sampled]:
    from .encoder import sample_rows

    step = -(-len(stack) // PRICED_EXPERTS)
    for number, source in enumerate(stack):
        hessian, sensitivities = source.importances()
        with source.named_in_errors():
            sample = sample_rows(source.rows.read, len(source.rows), hessian, sensitivities)
        yield _Sampled(
            source,
            importance=sample.sensitivity * hessian.diagonal,
            variances=sample.variances * hessian.diagonal.mean(),
            stake=float(sample.variances @ hessian.diagonal),
            sample=sample if number % step == 0 else None,
        )


@dataclass(frozen=True)
class EncodeTask(Task):
    """A task that encodes rows `start:stop` of a matrix or expert to `target`, from byte `at`."""

    source: MeasuredRows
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
        from .encoder import encode, row_runs

        hessian, _ = self.source.importances()
        weight = self.source.rows.read(self.start, self.stop)
        runs = (weight[run] * self.row_scales[run, None] for run in row_runs(*weight.shape))
        at = self.at
        with self.source.named_in_errors():
            for packed in encode(runs, hessian, self.column_scales, self.kind):
                write(self.target, packed, at)
                at += packed.size
        release(self.target.path)


@dataclass(frozen=True)
class CopyRowsTask(Task):
    """A task that copies the rows `start:stop`, in the source's dtype, to byte `at` of `target`."""

    source: SourceRows
    start: int
    stop: int
    target: StoredTensor
    at: int

    @property
    def size(self) -> int:
        return (self.stop - self.start) * self.source.values.matrix.columns

    def run(self, write: Write) -> None:
        write(self.target, self.source.read(self.start, self.stop).view(np.uint8), self.at)
        release(self.target.path)


def compile_kernels() -> None:
    """Fill the disk cache, so that the other workers load the kernel instead of compiling too."""
    from anyprec_quant.formats.compact.encoder import Importances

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
    measured: Mapping[str, list[MeasuredRows]]
    """The rows and calibration data of each matrix that is quantized. The others are copied."""
    scales: FoldedScales

    def write(self, targets: Mapping[str, StoredTensor], staging: Staging, pool: Executor) -> None:
        """Write the tensors, recording progress after each shard-sized run of matrices."""
        for floats in self.contents.floats:
            targets[floats.name].write(self._floats(floats).view(np.uint8))
        for verbatim in self.contents.verbatim:
            at = 0
            for piece in verbatim.pieces():
                targets[verbatim.name].write(piece, at)
                at += piece.size
        matrices = self.contents.matrices
        runs = split_shards([self.infos[matrix.name].nbytes for matrix in matrices]).values()
        marks = {f"tensors-{run.start}": matrices[run.start : run.stop] for run in runs}
        waiting = {
            mark: [task for matrix in run for task in self._tasks(matrix, targets[matrix.name])]
            for mark, run in marks.items()
            if staging.result_of(mark) is None
        }
        total = sum(math.prod(matrix.shape) for matrix in matrices)
        for mark, _ in run_in_order(waiting, pool, "Quantizing", total):
            flush(staging.path)
            staging.complete(mark, True)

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
            if name in self.measured:
                kind = BLOCK_TYPES[self.infos[name].type]
                scales = column_scales, row_scales[start:stop]
                yield EncodeTask(self.measured[name][expert], start, stop, kind, *scales, *place)
            else:
                yield CopyRowsTask(matrix.groups[expert], start, stop, *place)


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

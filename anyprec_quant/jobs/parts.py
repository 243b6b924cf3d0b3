"""How one tensor gets into the output: what it becomes, and the tasks that write it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anyprec_quant.checkpoints.format import Record, codebook_name, relative_error
from anyprec_quant.checkpoints.plan import Matrix
from anyprec_quant.checkpoints.tensorfile import Spec, StoredTensor

from .tasks import CopyTask, DequantizeTask, Outcome, QuantizeTask, Rows, Task

# Large enough that handing a task out costs little, small enough to keep a worker's memory low.
TASK_VALUES = 2**24


@dataclass(frozen=True)
class Part:
    """One input tensor's share of the output. It is never split between shards."""

    source: StoredTensor

    @property
    def specs(self) -> dict[str, Spec]:
        """The tensors that it becomes."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The sum of its tasks' sizes."""
        return sum(math.prod(spec.shape) for spec in self.specs.values())

    @property
    def nbytes(self) -> int:
        return sum(spec.nbytes for spec in self.specs.values())

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        raise NotImplementedError

    def revised(self, outcomes: Sequence[Any]) -> "Part":
        """Itself, or the part to write instead, now that its data has been seen."""
        return self

    def note(self, outcomes: Sequence[Any]) -> Any:
        """What the job wants to know of the finished part, as a JSON value."""
        return None


@dataclass(frozen=True)
class Copied(Part):
    """A tensor copied, cast to another dtype, or cut to its first planes."""

    spec: Spec

    @property
    def specs(self) -> dict[str, Spec]:
        return {self.source.name: self.spec}

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        target = targets[self.source.name]
        for start in range(0, target.size, TASK_VALUES):
            yield CopyTask(self.source, target, start, min(start + TASK_VALUES, target.size))


@dataclass(frozen=True)
class Quantized(Part):
    """A matrix turned into planes and codebooks. Its note is its error at each width."""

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
        name, matrix = self.source.name, self.record.matrix
        codebooks = {bits: targets[codebook_name(name, bits)] for bits in self.record.widths}
        # In a narrow matrix it is the codebooks, 512 values a row, that fill the memory.
        for span in matrix.ranges(TASK_VALUES * min(matrix.columns, 512) // 512):
            yield QuantizeTask(
                self.source,
                self.importance,
                Rows(matrix, *span),
                targets[name],
                codebooks,
                self.solver,
                self.random_state,
            )

    def revised(self, outcomes: Sequence[Outcome]) -> Part:
        # Hardly any tensor needs float32, so assuming float16 saves a pass over all the others.
        overflows = max(outcome.peak for outcome in outcomes) > float(np.finfo(np.float16).max)
        mostly_faint = sum(2 * outcome.faint_rows - outcome.live_rows for outcome in outcomes) > 0
        return replace(self, codebook_dtype="F32") if overflows or mostly_faint else self

    def note(self, outcomes: Sequence[Outcome]) -> list[float]:
        energy = sum(outcome.energy for outcome in outcomes)
        by_width = zip(*(outcome.squared_error for outcome in outcomes), strict=True)
        return [relative_error(sum(errors), energy) for errors in by_width]


@dataclass(frozen=True)
class Dequantized(Part):
    """Planes and one width's codebook turned back into a dense tensor."""

    codebook: StoredTensor
    bits: int
    matrix: Matrix
    dtype: str

    @property
    def specs(self) -> dict[str, Spec]:
        return {self.source.name: Spec(self.dtype, self.matrix.shape)}

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        matrix, target = self.matrix, targets[self.source.name]
        # A few rows of a transposed matrix are scattered all over its file.
        for span in matrix.ranges(matrix.size if matrix.transposed else TASK_VALUES):
            yield DequantizeTask(self.source, self.codebook, self.bits, Rows(matrix, *span), target)

"""The tensors of an output, and the tasks by which workers write them.

A task reads a range of one tensor, and writes its share of the output. It names files and ranges,
never data, and running it twice writes the same bytes.
"""

import math
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.checksums import Piece, write_pieces
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import read_once, release
from anyprec_quant.files.tensorfile import Spec, StoredTensor, cast
from anyprec_quant.progress import notify
from anyprec_quant.source.values import ComputedTensor

# Stores values in a tensor, from a flat element on.
Write = Callable[[StoredTensor, np.ndarray, int], None]
# Large enough that handing a task out costs little, small enough to keep a worker's memory low.
TASK_VALUES = 2**24


class Task:
    """A picklable unit of work."""

    @property
    def size(self) -> int:
        """The number of values that it handles, for the progress bar."""
        raise NotImplementedError

    def run(self, write: Write) -> Any:
        raise NotImplementedError

    def __call__(self) -> tuple[Any, list[Piece]]:
        """Return the outcome of `run`, and the checksums of what it wrote."""
        pieces: list[Piece] = []
        try:
            return self.run(lambda *arguments: pieces.extend(write_pieces(*arguments))), pieces
        except FileNotFoundError as error:
            raise AnyprecError(
                f"A worker on {socket.gethostname()} cannot find {error.filename}. The model and "
                "the output must stay in place, at the same paths on every worker."
            ) from None


@dataclass(frozen=True)
class RowRange:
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


@dataclass(frozen=True)
class _CopyTask(Task):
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
            write(self.target, cast_for(values, self.target), self.start)
        release(self.target.path)


@dataclass(frozen=True)
class _DecodeTask(Task):
    """Write rows of a decoded or merged tensor as plain floats."""

    source: ComputedTensor
    target: StoredTensor
    rows: RowRange

    @property
    def size(self) -> int:
        return self.rows.size

    def run(self, write: Write) -> None:
        rows = self.rows
        values = self.source.read_rows(rows.group, rows.start, rows.stop, transposed=False)
        write(self.target, cast_for(values, self.target), rows.first * rows.matrix.columns)
        release(self.target.path)


def cast_for(values: np.ndarray, target: StoredTensor) -> np.ndarray:
    """Return `values` in the target's dtype, if that can hold them."""
    try:
        return cast(values, target.dtype)
    except OverflowError:
        raise AnyprecError(
            f"{target.name} has values beyond float16's range. Use --dtype bfloat16 or float32."
        ) from None


def non_finite(name: str) -> NonFiniteWeights:
    return NonFiniteWeights(
        f"{name} holds NaN or infinity. Download the model again, or --exclude that tensor to copy "
        "it as it is."
    )


def announcing_compilation() -> AbstractContextManager[None]:
    """Tell the user, once, if a kernel in the block has to be compiled."""
    from anyprec_quant.kernels.quantize_channels import quantize_channels
    from anyprec_quant.kernels.support.compiler import on_compilation

    later = "Later runs reuse them."
    if quantize_channels.stats.cache_path is None:
        later = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder you can write to."
    return on_compilation(lambda: notify(f"Compiling the kernels for this machine. {later}"))


@dataclass(frozen=True)
class OutputTensor:
    """The output tensors made from one input tensor. They are never split between shards."""

    source: StoredTensor

    @property
    def specs(self) -> dict[str, Spec]:
        """The dtype and shape of each output tensor, by name."""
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

    def revised(self, outcomes: Sequence[Any]) -> "OutputTensor":
        """Return what to write instead, given its tasks' outcomes, or itself if all is well."""
        return self

    def note(self, outcomes: Sequence[Any]) -> Any:
        """Return what the job needs to know of the finished tensor, as a JSON value."""
        return None


@dataclass(frozen=True)
class Copied(OutputTensor):
    """A tensor that is not quantized, but copied, decoded, or cast to another dtype."""

    spec: Spec

    @property
    def specs(self) -> dict[str, Spec]:
        return {self.source.name: self.spec}

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        target = targets[self.source.name]
        if isinstance(self.source, ComputedTensor):
            matrix = Matrix(target.shape)
            for span in matrix.ranges(TASK_VALUES):
                yield _DecodeTask(self.source, target, RowRange(matrix, *span))
        else:
            for start in range(0, target.size, TASK_VALUES):
                yield _CopyTask(self.source, target, start, min(start + TASK_VALUES, target.size))

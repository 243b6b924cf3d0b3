"""The parts and tasks of a compact checkpoint, whose rows share their codebooks.

A task takes a whole matrix, or one expert of a stack. So no sum depends on the number of workers.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.files.page_cache import release
from anyprec_quant.files.tensorfile import Spec, StoredTensor
from anyprec_quant.formats.checkpoint import relative_error
from anyprec_quant.formats.importance_file import Importances, StoredImportances
from anyprec_quant.kmeans.inputs import Solver
from anyprec_quant.source.values import Values
from anyprec_quant.workers.tasks import (
    OutputTensor,
    Task,
    Write,
    announcing_compilation,
    non_finite,
)

from .tensor import CompactRecord


@dataclass(frozen=True)
class Compacted(OutputTensor):
    """A matrix to be written in the compact form. Its note is its relative error at each width."""

    values: Values
    record: CompactRecord
    measured: StoredImportances
    solver: str
    random_state: int

    @property
    def specs(self) -> dict[str, Spec]:
        return self.record.specs(self.source.name)

    @property
    def size(self) -> int:
        return self.source.size

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        own = {name: targets[name] for name in self.specs}
        return (CompactTask(self, group, own) for group in range(self.record.matrix.groups))

    def note(self, outcomes: Sequence[Any]) -> list[float]:
        *errors, energy = np.sum(outcomes, axis=0).tolist()
        return [relative_error(error, energy) for error in errors]


@dataclass(frozen=True)
class CompactTask(Task):
    """A task that encodes one matrix, or one expert of a stack.

    Its outcome is the squared error at each width, and then the weights' energy (sum of squares).
    """

    part: Compacted
    group: int
    targets: dict[str, StoredTensor]

    @property
    def size(self) -> int:
        return self.part.size // self.part.record.matrix.groups

    def run(self, write: Write) -> list[float]:
        from .encoder import encode, lay_out

        part = self.part
        group = self.group
        name = self.part.source.name
        record = part.record
        planes = self.targets[name]
        rows = record.matrix.group_rows
        solver = cast(Solver, part.solver)
        importances = part.measured.read(record.matrix, group)
        sums = np.zeros(len(record.widths) + 1)
        costs = np.zeros(len(record.widths))
        with part.values.rows(group, 0, rows) as weight:
            try:
                layout = lay_out(
                    weight,
                    importances,
                    record.widths,
                    record.centred,
                    solver,
                    part.random_state,
                    record.has_block_scales,
                )
            except NonFiniteWeights:
                raise non_finite(name) from None
            for run in encode(weight, layout):
                for index, plane in enumerate(run.planes):
                    row = (group * record.parent_bits + index) * rows + run.start
                    write(planes, plane, row * plane.shape[1])
                if scales := self.targets.get(f"{name}_block_scales"):
                    row = group * rows + run.start
                    write(scales, run.block_scales, row * run.block_scales.shape[1])
                sums += [*run.squared_error, run.energy]
                costs += run.costs / rows
        beside = {
            "codebooks": layout.codebooks,
            "row_scales": layout.row_scales,
            "column_scales": layout.frame.column_scales,
            "levels": layout.levels,
            "costs": costs.clip(max=float(np.finfo(np.float32).max)),
            "counts": record.uniform(record.parent_bits)[0],
            "mean": layout.frame.mean,
        }
        for key, array in beside.items():
            if array is not None:
                write(self.targets[f"{name}_{key}"], array, group * array.size)
        release(planes.path)
        return sums.tolist()


def compile_kernels(solver: Solver) -> None:
    """Fill the disk cache, so that the other workers load the kernels instead of compiling too."""
    from .encoder import encode, lay_out

    weight = np.random.default_rng(0).standard_normal((2, 64), np.float32)
    with announcing_compilation():
        next(encode(weight, lay_out(weight, Importances(), range(2, 3), False, solver, 0)))

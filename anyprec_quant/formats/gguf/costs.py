"""Estimate what each type would cost each matrix, and with `--fold` the scales of its columns."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gguf import Keys

from anyprec_quant.kernels.ggml.types import BlockType
from anyprec_quant.options import Options
from anyprec_quant.workers.staging import Staging
from anyprec_quant.workers.tasks import Task, Write

from .allocation import Costs, Types, types_for
from .contents import Contents, SourceRows, block_number
from .folding import find_folds
from .importances import ImportanceReader
from .priors import with_priors
from .tasks import FoldedScales, named_in_errors, run_in_order
from .type_profiles import usual_error

if TYPE_CHECKING:
    from .encoder import Sample

SAMPLED_EXPERTS = 4  # per stack. The others are assumed to have the same relative error.
COMPOUNDING = 8  # See `compounded`. It was chosen on C4, with SmolLM2-1.7B at 2 and 4 bits.

# The rows and the importances of each expert of a matrix.
_Stack = list[tuple[SourceRows, ImportanceReader]]


class Estimate(NamedTuple):
    """The costs of all quantized matrices, for columns that are multiplied by `scales`."""

    costs: Costs
    scales: FoldedScales
    measured: set[str]
    """The matrices whose costs are KL divergences. The others' only rank the choices."""

    def expected_kl(self, types: Types) -> float | None:
        if not self.measured:
            return None
        # A matrix that is kept in a floating-point type has no cost.
        return sum(self.costs[n].get(kind, 0) for n, kind in types.items() if n in self.measured)


def estimate_costs(
    contents: Contents,
    importances: Mapping[str, list[ImportanceReader]],
    options: Options,
    staging: Staging,
    pool: Executor,
) -> Estimate:
    """Estimate the costs of the matrices in `importances`, on the workers."""
    by_name = {matrix.name: matrix for matrix in contents.matrices}
    weighted = {name for name, own in importances.items() if own[0]().columns is not None}
    measured = {name for name in weighted if importances[name][0]().directions is not None}
    folds = find_folds(contents, by_name.keys() - measured) if options.fold else []
    folded = {reader for fold in folds for reader in fold.readers}

    def task(names: Iterable[str], ties: np.ndarray | None) -> CostTask:
        stacks = {
            name: list(zip(by_name[name].groups, importances[name], strict=True))
            for name in names
            if name in importances
        }
        kinds = types_for(by_name[next(iter(stacks))])
        is_multiplied = not any(map(contents.is_looked_up, stacks))
        return CostTask(stacks, kinds, ties, is_multiplied)

    tasks = [task(fold.readers, fold.outputs) for fold in folds]
    tasks += [task([name], None) for name in importances if name not in folded]
    if (outcomes := staging.result_of("costs")) is None:
        total = sum(task.size for task in tasks)
        [(_, outcomes)] = run_in_order({"all": tasks}, pool, "Choosing types", total)
        staging.complete("costs", outcomes)
    scales = FoldedScales()
    for fold, (column_scales, _) in zip(folds, outcomes, strict=False):
        scales.add(fold, np.array(column_scales, np.float32))
    costs = {name: own for _, found in outcomes for name, own in found.items()}
    costs = dict(with_priors(costs, contents, weighted, measured))
    costs |= {name: compounded(costs[name], _share_after(name, contents)) for name in measured}
    return Estimate(costs, scales, measured)


def compounded(costs: Mapping[str, float], share_after: float) -> dict[str, float]:
    """Return a matrix's costs, given the share of the model's blocks that come after it.

    A sensitivity holds for small errors. A large one also changes what every later block does, so
    the narrow types cost an early block several times what it predicts.
    """
    return {
        kind: cost * (1 + COMPOUNDING * share_after * usual_error(kind) ** 0.5)
        for kind, cost in costs.items()
    }


def _share_after(name: str, contents: Contents) -> float:
    if (block := block_number(name)) < 0:
        return 0
    blocks = max(contents.setting(Keys.LLM.BLOCK_COUNT), 1)
    return max(1 - (block + 1) / blocks, 0)


@dataclass(frozen=True)
class CostTask(Task):
    """A task that estimates each type's cost for some matrices, which if folded share an input.

    Its outcome is the column scales of that input, and each matrix's cost in each of `kinds`.
    """

    stacks: dict[str, _Stack]
    kinds: list[BlockType]
    ties: np.ndarray | None = field(compare=False)
    """Columns with the same number here get the same scale. None if they are not folded."""
    is_multiplied: bool
    """Whether the matrices are used in matmuls. Embeddings that are only looked up are not."""

    @property
    def size(self) -> int:
        return sum(rows.size for stack in self.stacks.values() for rows, _ in stack)

    def run(self, write: Write) -> tuple[list[float], dict[str, dict[str, float]]]:
        samples = {name: list(_sample_stack(stack)) for name, stack in self.stacks.items()}
        scales = self._balance([sample for stack in samples.values() for sample in stack])
        costs = {name: self._costs(stack, scales) for name, stack in samples.items()}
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
            own_peaks = each.read_importances().peaks
            assert own_peaks is not None
            np.maximum.at(peaks, tied, own_peaks)
        sums = np.bincount(tied, importance), np.bincount(tied, variances)
        return balancing_scales(*sums, peaks)[tied]

    def _costs(self, stack: list["_Sampled"], scales: np.ndarray) -> dict[str, float]:
        from .encoder import hessian_for_costs, input_rounding_costs, weight_rounding_costs

        total = np.zeros(len(self.kinds))
        covered = 0.0
        for each in stack:
            if each.sample is not None:
                importances = each.read_importances()
                hessian = hessian_for_costs(importances, len(scales))
                arguments = each.sample, hessian, scales, self.kinds
                with named_in_errors(each.rows):
                    total += weight_rounding_costs(each.rows.read, *arguments)
                if self.is_multiplied:
                    total += input_rounding_costs(importances.rounding, *arguments)
                covered += each.whole_cost
        total *= sum(each.whole_cost for each in stack) / (covered or 1)
        return {kind.name: float(cost) for kind, cost in zip(self.kinds, total, strict=True)}


class _Sampled(NamedTuple):
    """The statistics of one matrix or expert, gathered by reading it once."""

    rows: SourceRows
    read_importances: ImportanceReader
    importance: np.ndarray
    """This and `variances` are by column, in units that let them be added to another matrix's."""
    variances: np.ndarray
    whole_cost: float
    """What it would cost to lose all of its weights."""
    sample: "Sample | None"
    """The sampled rows, or None for an expert whose cost is inferred from the others'."""


def _sample_stack(stack: _Stack) -> Iterator[_Sampled]:
    from .encoder import hessian_for_costs, sample_rows

    step = -(-len(stack) // SAMPLED_EXPERTS)
    for number, (rows, read_importances) in enumerate(stack):
        importances = read_importances()
        hessian = hessian_for_costs(importances, rows.values.matrix.columns)
        with named_in_errors(rows):
            sample = sample_rows(rows.read, len(rows), hessian, importances.rows)
        yield _Sampled(
            rows,
            read_importances,
            importance=sample.sensitivity * hessian.diagonal,
            variances=sample.variances * hessian.diagonal.mean(),
            whole_cost=float(sample.variances @ hessian.diagonal),
            sample=sample if number % step == 0 else None,
        )

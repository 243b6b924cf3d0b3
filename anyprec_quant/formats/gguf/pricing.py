"""Find what each type would cost each matrix, and with `--fold` the scales of its columns."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from anyprec_quant.options import Options
from anyprec_quant.workers.staging import Staging

from .allocation import Costs, Types, types_for
from .contents import Contents
from .folding import find_folds
from .tasks import FoldedScales, MeasuredRows, PriceTask, run_in_order


class Prices(NamedTuple):
    """The costs of all quantized matrices, for columns that are multiplied by `scales`."""

    costs: Costs
    scales: FoldedScales
    are_kls: bool
    """Whether sensitivities were measured. Otherwise the costs only rank the choices."""

    def expected_kl(self, types: Types) -> float | None:
        if not self.are_kls:
            return None
        return sum(self.costs[name][kind] for name, kind in types.items())


def price_matrices(
    contents: Contents,
    measured: dict[str, list[MeasuredRows]],
    options: Options,
    staging: Staging,
    pool: Executor,
) -> Prices:
    by_name = {matrix.name: matrix for matrix in contents.matrices}
    folds = find_folds(contents, by_name.keys() - measured.keys()) if options.fold else []
    folded = {reader for fold in folds for reader in fold.readers}

    def task(names: Iterable[str], ties: np.ndarray | None) -> PriceTask:
        matrices = {name: measured[name] for name in names if name in measured}
        kinds = types_for(by_name[next(iter(matrices))])
        return PriceTask(matrices, kinds, ties, is_multiplied=contents.looked_up not in matrices)

    tasks = [task(fold.readers, fold.outputs) for fold in folds]
    tasks += [task([name], None) for name in measured if name not in folded]
    if (outcomes := staging.result_of("prices")) is None:
        total = sum(task.size for task in tasks)
        [(_, outcomes)] = run_in_order({"all": tasks}, pool, "Choosing types", total)
        staging.complete("prices", outcomes)
    scales = FoldedScales()
    for fold, (column_scales, _) in zip(folds, outcomes, strict=False):
        scales.add(fold, np.array(column_scales, np.float32))
    costs = {name: own for _, found in outcomes for name, own in found.items()}
    are_kls = any(stack[0].measured.directions for stack in measured.values())
    return Prices(costs, scales, are_kls)

"""Give each matrix of a GGUF file its importances, with rows and columns in the file's order."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.importance_file import Importances, StoredImportances, read_measured
from anyprec_quant.options import Options
from anyprec_quant.source.source import Source

from .contents import TABLES, Contents, GgufMatrix, SourceRows

# A function that reads the importances of one matrix or expert. It is cheap to send to a worker.
ImportanceReader = Callable[[], Importances]


def original_matrices(matrices: Iterable[GgufMatrix]) -> dict[str, Matrix]:
    """Return what calibration is to measure for `matrices`, by the names in the original."""
    runs = (rows for matrix in matrices for expert in matrix.originals for rows in expert)
    return {rows.values.tensor.name: rows.values.matrix for rows in runs}


def read_importances(
    path: Path | None,
    contents: Contents,
    quantized: Mapping[str, GgufMatrix],
    original: Source | None,
    options: Options,
) -> dict[str, list[ImportanceReader]]:
    """Return a reader for each expert of each matrix, or refuse the file."""
    matrices = original_matrices(quantized.values())
    by_name = {matrix.name: matrix for matrix in contents.matrices}
    tables = list(original_matrices(by_name[name] for name in TABLES if name in by_name))
    found = read_measured(
        path,
        matrices,
        blocks=matrices.keys() - set(tables),
        heads=tables[-1:],
        model_tensors=original.tensors if original else (),
        is_users=options.importance is not None,
    )
    if options.fold and any(each.peaks is None for each in found.values()):
        raise AnyprecError(
            "--fold needs the largest input of each column, which these importances lack. "
            "Leave it out, or make the importance file with `anyprec calibrate --compact`."
        )

    def readers(matrix: GgufMatrix) -> list[ImportanceReader]:
        if not (matrix.originals and all(matrix.originals)):
            return [Importances] * len(matrix.groups)
        return [
            partial(_read_runs, [(rows, found[rows.values.tensor.name]) for rows in runs])
            for runs in matrix.originals
        ]

    return {name: readers(matrix) for name, matrix in quantized.items()}


def _read_runs(runs: Sequence[tuple[SourceRows, StoredImportances]]) -> Importances:
    """Read the importances of a matrix or expert that is made of runs of the original's rows.

    The runs all take the same inputs, so the Hessian of the most sensitive serves for all.
    """
    found = [_in_order(stored.read(rows.values.matrix, rows.group), rows) for rows, stored in runs]
    chief = max(found, key=lambda each: np.sum(each.rows))
    if not isinstance(chief.rows, np.ndarray):
        return chief
    return chief._replace(rows=np.concatenate([each.rows for each in found]))


def _in_order(importances: Importances, rows: SourceRows) -> Importances:
    """Rearrange the importances of an original's matrix as `rows` rearranges its values."""

    def taken(values: np.ndarray | None) -> np.ndarray | None:
        if values is None or rows.column_order is None:
            return values
        return values[..., rows.column_order]

    columns, directions, sensitivities, peaks = importances
    if isinstance(sensitivities, np.ndarray) and rows.order is not None:
        sensitivities = sensitivities[rows.order]
    return Importances(taken(columns), taken(directions), sensitivities, taken(peaks))

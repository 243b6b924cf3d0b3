"""Give each matrix of a GGUF file its importances, with rows and columns in the file's order."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.formats.importance_file import (
    Importances,
    StoredImportances,
    is_imatrix,
    read_measured,
)
from anyprec_quant.options import Options
from anyprec_quant.source.source import Source

from .contents import EMBEDDINGS, LAYER_EMBEDDINGS, TABLES, Contents, GgufMatrix, SourceRows
from .imatrix import read_imatrix

# Calibration passes over a few matrices. A file that lacks more of the weights is another model's.
MOST_UNMEASURED = 0.1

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
    """Return a reader for each expert of each matrix, or refuse the file.

    `path` is one of our importance files, which needs the `original`, or llama.cpp's imatrix.
    """
    if path is None:
        found = {}
    elif is_imatrix(path):
        found = read_imatrix(path, contents)
    elif original is None:
        raise AnyprecError(
            f"{path} is not llama.cpp's imatrix, and our own importance files go by the names in "
            "the original model. Check the path, or give that model as --reference."
        )
    else:
        found = _read_own_file(path, quantized, original, options)
    if options.fold and (not found or any(own[0]().peaks is None for own in found.values())):
        raise AnyprecError(
            "--fold needs the largest input of each column, which these importances lack. "
            "Leave it out, or make the importance file with `anyprec calibrate --compact`."
        )
    if options.importance is not None:
        _warn_of_missing(options.importance, [m for n, m in quantized.items() if n not in found])
    return {
        name: found.get(name) or [Importances] * len(matrix.groups)
        for name, matrix in quantized.items()
    }


def is_table(name: str) -> bool:
    """Tell whether a matrix has a row for each token."""
    return name in (*TABLES, LAYER_EMBEDDINGS)


def _read_own_file(
    path: Path, quantized: Mapping[str, GgufMatrix], original: Source, options: Options
) -> dict[str, list[ImportanceReader]]:
    matrices = original_matrices(quantized.values())
    blocks = original_matrices(m for name, m in quantized.items() if not is_table(name))
    absent = matrices.keys() - read_header(path).keys() if path.is_file() else set()
    lacking = sum(matrix.size for name, matrix in blocks.items() if name in absent)
    if lacking <= MOST_UNMEASURED * sum(matrix.size for matrix in blocks.values()):
        matrices = {name: matrix for name, matrix in matrices.items() if name not in absent}
    tables = [original_matrices([quantized[name]]) for name in TABLES if name in quantized]
    if len(tables) == 2 and tables[0] == tables[1]:
        # The file holds a tied table twice. What was measured of it is the head's.
        quantized = {name: matrix for name, matrix in quantized.items() if name != EMBEDDINGS}
    stored = read_measured(
        path,
        matrices,
        blocks=blocks,
        heads=(),
        model_tensors=original.tensors,
        is_users=options.importance is not None,
    )
    return {
        name: [
            partial(_read_runs, [(rows, stored[rows.values.tensor.name]) for rows in runs])
            for runs in matrix.originals
        ]
        for name, matrix in quantized.items()
        if matrix.originals and original_matrices([matrix]).keys() <= stored.keys()
    }


def _warn_of_missing(path: Path, matrices: Iterable[GgufMatrix]) -> None:
    """Name the matrices of the blocks that a user's file should have held, and does not."""
    missing = [m.name for m in matrices if m.is_calibrated and m.name.startswith("blk.")]
    if missing:
        warnings.warn(
            f"{path} has no importances for {len(missing)} of the matrices, such as {missing[0]}. "
            "They get a wider type to be safe, so the result may be worse for its size.",
            stacklevel=1,
        )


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

    columns, directions, sensitivities, *others = importances
    if isinstance(sensitivities, np.ndarray) and rows.order is not None:
        sensitivities = sensitivities[rows.order]
    return Importances(taken(columns), taken(directions), sensitivities, *map(taken, others))

"""Give each matrix of a GGUF file what calibration measured of it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.importance_file import read_measured
from anyprec_quant.options import Options
from anyprec_quant.source.source import Source

from .contents import TABLES, Contents, GgufMatrix
from .tasks import MeasuredRows


def original_matrices(matrices: Iterable[GgufMatrix]) -> dict[str, Matrix]:
    """Return what calibration is to measure for `matrices`, by the names in the original."""
    runs = (rows for matrix in matrices for expert in matrix.originals for rows in expert)
    return {rows.values.tensor.name: rows.values.matrix for rows in runs}


def read_importances(
    path: Path | None,
    contents: Contents,
    quantized: Mapping[str, GgufMatrix],
    original: Source,
    options: Options,
) -> dict[str, list[MeasuredRows]]:
    """Return the rows and the importances of each matrix or expert, or refuse the file."""
    matrices = original_matrices(quantized.values())
    first_rows = {matrix.name: matrix.groups[0] for matrix in contents.matrices}
    tables = [first_rows[name].values.tensor.name for name in TABLES if name in first_rows]
    found = read_measured(
        path,
        matrices,
        blocks=matrices.keys() - set(tables),
        heads=tables[-1:],
        model_tensors=original.tensors,
        is_users=options.importance is not None,
    )
    if options.fold and any(each.peaks is None for each in found.values()):
        raise AnyprecError(
            "--fold needs the largest input of each column, which these importances lack. "
            "Leave it out, or make the importance file with `anyprec calibrate --compact`."
        )
    return {
        name: [MeasuredRows(rows, found[rows.values.tensor.name]) for rows in matrix.groups]
        for name, matrix in quantized.items()
    }

"""The importance file: safetensors, with one tensor under the name of each weight.

A tensor has the weight's stored shape, or one value for each input column: `[columns]`, or
`[experts, columns]` for a stack of experts. A compact calibration adds five more for each weight.
"""

import os
import warnings
from collections.abc import Collection, Mapping
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import Spec, StoredTensor, read_header
from anyprec_quant.source.gguf_inputs import MAGIC

DIRECTIONS = "_directions"
SENSITIVITY = "_sensitivity"
PEAKS = "_peaks"
ROUNDING = "_rounding"
UNTEMPERED = "_untempered"
_OPTIONAL = (PEAKS, ROUNDING, UNTEMPERED)  # Only GGUF uses them, so a file may lack them.
ROUNDED_BLOCKS = (32, 256)  # llama.cpp rounds inputs to 8 bits in blocks of these lengths.
# A matrix has a direction for each so many columns, within these bounds.
_COLUMNS_PER_DIRECTION = 16
LEAST_DIRECTIONS = 16
MOST_DIRECTIONS = 128
# In each expert's importances, what its whole stack has in common counts for this many tokens.
SHARED_TOKENS = 128
# With no sensitivities, a head's relative error is taken to cost this many times a block's.
_HEAD_COST = 16.0
# Plain importances are nearly zero for a column that calibration never activated, and rotation
# would rely on that. So each gains this share of the mean, much as a compact calibration's do.
_DAMPING = 0.01
FLOAT_DTYPES = ("F32", "BF16", "F16", "F64")
CHECKED_AT_ONCE = 2**22
ANOTHER_MODEL = "It may be another model's. Make one for this model with `anyprec calibrate`."


def column_shape(matrix: Matrix) -> tuple[int, ...]:
    """Return the shape that holds one importance for each input column of each expert."""
    return (*matrix.shape[:-2], matrix.columns)


def direction_count(name: str, matrix: Matrix, is_detailed: bool = True) -> int:
    """Return how many directions to measure. An expert sees too few tokens for many."""
    if not is_detailed or matrix.groups > 1 or ".experts." in name:
        return LEAST_DIRECTIONS
    return min(max(matrix.columns // _COLUMNS_PER_DIRECTION, LEAST_DIRECTIONS), MOST_DIRECTIONS)


def compact_specs(name: str, matrix: Matrix, is_detailed: bool = True) -> dict[str, Spec]:
    """Return the tensors that a compact calibration stores for one weight."""
    stack = matrix.shape[:-2]
    directions = direction_count(name, matrix, is_detailed)
    specs = {
        name: Spec("F32", column_shape(matrix)),
        name + DIRECTIONS: Spec("BF16", (*stack, directions, matrix.columns)),
        name + SENSITIVITY: Spec("F32", (*stack, matrix.group_rows)),
    }
    details = {
        name + PEAKS: Spec("F32", column_shape(matrix)),
        name + ROUNDING: Spec("BF16", (*stack, len(ROUNDED_BLOCKS), matrix.columns)),
        name + UNTEMPERED: Spec("F32", column_shape(matrix)),
    }
    return specs | details if is_detailed else specs


class Importances(NamedTuple):
    """The cost of errors in one matrix, as calibration measured it.

    An error e in row i adds ``rows[i] * e @ H @ e / 2`` to the KL divergence.
    """

    columns: np.ndarray | None = None
    """[columns]: the diagonal of H."""
    directions: np.ndarray | None = None
    """[any, columns], strongest first: ``directions.T @ directions`` is a part of H."""
    rows: np.ndarray | float = 1.0
    """[rows]: sensitivities. A single number is instead the cost per weight of relative error."""
    peaks: np.ndarray | None = None
    """[columns]: the largest magnitude that each input reached."""
    rounding: np.ndarray | None = None
    """[2, columns]: the inputs' squared errors in each of `ROUNDED_BLOCKS`, in the units of H."""
    untempered: np.ndarray | None = None
    """[columns]: the diagonal of H if the costliest tokens counted in full."""


class InputSums(NamedTuple):
    """The statistics of one weight's inputs that llama.cpp's importance matrix holds."""

    squares: np.ndarray
    """[experts, columns]: each input's squares, summed over the tokens."""
    counts: np.ndarray
    """[experts]: the number of tokens that reached each expert."""


class StoredImportances(NamedTuple):
    """The tensors that hold one weight's `Importances`. They are cheap to send to a worker."""

    columns: StoredTensor | None = None
    directions: StoredTensor | None = None
    rows: StoredTensor | float = 1.0
    peaks: StoredTensor | None = None
    rounding: StoredTensor | None = None
    untempered: StoredTensor | None = None

    def read(self, matrix: Matrix, group: int) -> Importances:
        """Read the importances of one matrix, or of one expert of a stack."""

        def own(tensor: StoredTensor, shape: tuple[int, ...]) -> np.ndarray:
            return tensor.read().reshape(matrix.groups, *shape)[group].astype(np.float32)

        columns = None
        directions = None
        if self.columns is not None:
            columns = rows_of(self.columns, matrix, group, 0, matrix.group_rows)
            columns = columns.mean(axis=0, dtype=np.float64) if columns.ndim == 2 else columns
        if self.directions is not None:
            directions = own(self.directions, (-1, matrix.columns))
        elif columns is not None:
            columns = columns + _DAMPING * columns.mean(dtype=np.float64)
        rows = own(self.rows, (-1,)) if isinstance(self.rows, StoredTensor) else self.rows
        peaks = own(self.peaks, (-1,)) if self.peaks else None
        rounding = own(self.rounding, (-1, matrix.columns)) if self.rounding else None
        untempered = own(self.untempered, (-1,)) if self.untempered else None
        return Importances(columns, directions, rows, peaks, rounding, untempered)


def read_measured(
    path: Path | None,
    matrices: Mapping[str, Matrix],
    *,
    blocks: Collection[str],
    heads: Collection[str],
    model_tensors: Collection[str],
    is_users: bool,
) -> dict[str, StoredImportances]:
    """Return what an importance file of either kind knows of `matrices`, or else defaults."""
    found = {}
    if path is not None:
        in_blocks = {name: matrix for name, matrix in matrices.items() if name in blocks}
        found = read_importance(path, in_blocks, model_tensors)
        if whole := read_sensitivities(path, matrices):
            return whole
        if is_users:
            warnings.warn(
                f"{path} has no sensitivities, which say where more bits help most, so the result "
                "will be worse for its size. Make the file with `anyprec calibrate --compact`.",
                stacklevel=1,
            )
    costs = dict.fromkeys(heads, _HEAD_COST)
    return {
        name: StoredImportances(found.get(name), None, costs.get(name, 1.0)) for name in matrices
    }


def read_sensitivities(
    path: str | os.PathLike[str], matrices: Mapping[str, Matrix]
) -> dict[str, StoredImportances] | None:
    """Return what a compact calibration saved for `matrices`, checked. A plain file gives None."""
    tensors = read_header(user_path(path))
    if not any(name.endswith(SENSITIVITY) for name in tensors):
        return None
    measured = {}
    for name, matrix in matrices.items():
        specs = compact_specs(name, matrix)
        for key, spec in specs.items():
            if key not in tensors and key.endswith(_OPTIONAL):
                continue
            shapes = [spec.shape]
            if key.endswith(DIRECTIONS):
                shapes.append((*spec.shape[:-2], LEAST_DIRECTIONS, matrix.columns))
            if key not in tensors or tensors[key].shape not in shapes:
                raise AnyprecError(
                    f"{path} has no {key} of shape {list(spec.shape)}. {ANOTHER_MODEL}"
                )
            _check_values(tensors[key], signed=key.endswith(DIRECTIONS))
        measured[name] = StoredImportances(
            tensors[name],
            tensors[name + DIRECTIONS],
            tensors[name + SENSITIVITY],
            *(tensors.get(name + suffix) for suffix in _OPTIONAL),
        )
    return measured


def read_importance(
    path: str | os.PathLike[str],
    matrices: Mapping[str, Matrix],
    model_tensors: Collection[str] | None = None,
) -> dict[str, StoredTensor]:
    """Return the importances of `matrices`, with every value checked.

    The file may hold more, as when some weights are excluded, but only names in `model_tensors`
    if those are given.
    """
    path = user_path(path)
    if not path.is_file():
        raise AnyprecError(f"{path} is not a file. Give one that `anyprec calibrate` wrote.")
    if is_imatrix(path):
        raise AnyprecError(
            f"{path} is llama.cpp's kind of file, which serves only for a .gguf output. Make one "
            "with `anyprec calibrate MODEL importance.safetensors`, or leave out --importance."
        )
    tensors = read_header(path)
    for name in matrices:
        if name not in tensors:
            raise AnyprecError(f"{path} has no importance for {name}. {ANOTHER_MODEL}")
    for name in tensors:
        owner = reduce(str.removesuffix, (DIRECTIONS, SENSITIVITY, *_OPTIONAL), name)
        if model_tensors is not None and name not in model_tensors and owner not in model_tensors:
            raise AnyprecError(f"{path} holds {name}, which the model lacks. {ANOTHER_MODEL}")
    for name, matrix in matrices.items():
        _check_shape(tensors[name], matrix)
    for name in matrices:
        _check_values(tensors[name])
    return {name: tensors[name] for name in matrices}


def rows_of(tensor: StoredTensor, matrix: Matrix, group: int, start: int, stop: int) -> np.ndarray:
    """Read the importances of one expert's rows: float32 [columns] or [stop - start, columns]."""
    values = tensor.read()
    if tensor.shape == matrix.shape:
        values = matrix.to_groups(values)[group, start:stop]
    elif values.ndim == 2:
        values = values[group]
    return np.require(values, np.float32, ["C", "A"])


def is_imatrix(path: Path) -> bool:
    """Tell whether a file is one of llama.cpp's importance matrices, in GGUF or its older form."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(32)
    # The older form starts with a count, the length of a name, and a tensor's name.
    return head.startswith(MAGIC) or head[8:].startswith((b"blk.", b"output.", b"token_embd."))


def _check_shape(tensor: StoredTensor, matrix: Matrix) -> None:
    where = f"The importance of {tensor.name} in {tensor.path}"
    shapes = list(dict.fromkeys([matrix.shape, column_shape(matrix), (matrix.columns,)]))
    if tensor.shape not in shapes:
        allowed = " or ".join(str(list(shape)) for shape in shapes)
        raise AnyprecError(
            f"{where} has shape {list(tensor.shape)}, not {allowed}. {ANOTHER_MODEL}"
        )


def _check_values(tensor: StoredTensor, signed: bool = False) -> None:
    where = f"The importance of {tensor.name} in {tensor.path}"
    if tensor.dtype not in FLOAT_DTYPES:
        raise AnyprecError(f"{where} is stored as {tensor.dtype}. Save it as float32.")
    values = tensor.read().reshape(-1)
    for start in range(0, values.size, CHECKED_AT_ONCE):
        with np.errstate(over="ignore"):
            part = values[start : start + CHECKED_AT_ONCE].astype(np.float32, copy=False)
        lowest = part.min()
        highest = part.max()
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            raise AnyprecError(f"{where} is not finite in float32. Compute it again in float32.")
        if lowest < 0 and not signed:
            raise AnyprecError(f"{where} is negative ({lowest:g}). Give values of zero or more.")

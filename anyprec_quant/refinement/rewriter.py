"""Change tensors of a staged checkpoint in place, so that an interruption leaves none half new."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from anyprec_quant.arrays.matrix import QuantizedMatrix
from anyprec_quant.arrays.planes import dequantize, pack_codes, unpack_codes
from anyprec_quant.checkpoints.checksums import read_checksums
from anyprec_quant.checkpoints.formats import (
    PlainCheckpoint,
    codebook_name,
    open_checkpoint,
    relative_error,
    stored_specs,
    write_config,
)
from anyprec_quant.checkpoints.importance import read_importance, rows_of
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.checkpoints.staging import Staging, flush
from anyprec_quant.checkpoints.tensorfile import (
    DTYPES,
    Spec,
    StoredTensor,
    create_file,
    read_header,
)

from .compact import measure_errors

_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_WEIGHTS_AT_ONCE = 1 << 18


def save_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a safetensors file that appears whole or not at all."""
    unfinished = path.with_suffix(".unfinished")
    specs = {name: Spec(_DTYPE_NAMES[array.dtype], array.shape) for name, array in arrays.items()}
    for name, tensor in create_file(unfinished, specs).items():
        tensor.write(arrays[name])
    flush(unfinished)
    unfinished.replace(path)


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    return {name: tensor.read().copy() for name, tensor in read_header(path).items()}


def read_matrix(checkpoint: PlainCheckpoint, name: str) -> QuantizedMatrix:
    """A copy of a tensor's codes, and of its codebooks in their stored dtype."""
    record = checkpoint.records[name]
    return QuantizedMatrix(
        unpack_codes(checkpoint.planes(name, record.parent_bits), record.matrix.columns),
        {bits: checkpoint.codebook(name, bits).copy() for bits in record.widths},
    )


def pack_matrix(name: str, result: QuantizedMatrix) -> dict[str, np.ndarray]:
    """The stored tensors for what `read_matrix` gave."""
    codebooks = {codebook_name(name, bits): book for bits, book in result.codebooks.items()}
    return {name: pack_codes(result.codes, max(result.codebooks)), **codebooks}


class Rewriter:
    """A staged checkpoint. A step's tensors go to a journal first, which a rerun plays again."""

    def __init__(self, staging: Staging) -> None:
        self.staging = staging
        self.checkpoint = open_checkpoint(staging.path)

    def commit(self, step: str, tensors: Mapping[str, np.ndarray], note: Any) -> None:
        """Store `tensors` as the outcome of `step`, and remember `note` for it."""
        save_arrays(self._journal(step), tensors)
        self.staging.remember(step, note)
        self.finished(step)

    def finished(self, step: str) -> bool:
        """Whether `step` was committed. If so, its tensors are in the checkpoint on return."""
        if self.staging.recall(step) is None:
            return False
        if (journal := self._journal(step)).exists():
            arrays = load_arrays(journal)
            for name, array in arrays.items():
                self.checkpoint.tensors[name].write(array)
            for path in {self.checkpoint.tensors[name].path for name in arrays}:
                flush(path)
            journal.unlink()
        return True

    def record_errors(self, source: Source, importance: Path | None) -> None:
        """Measure the checksums again, and the errors under the first clustering's importances."""
        records = self.checkpoint.records
        plain = isinstance(self.checkpoint, PlainCheckpoint)
        matrices = {name: record.matrix for name, record in records.items()}
        importances = read_importance(importance, matrices) if importance and plain else {}
        measured = {
            name: replace(record, errors=self._errors(name, source, importances.get(name)))
            for name, record in records.items()
        }
        changed = {name: self.checkpoint.tensors[name] for name in stored_specs(records)}
        checksums = self.checkpoint.checksums | read_checksums(changed)
        write_config(self.staging.path, source.config, self.checkpoint.recipe, measured, checksums)

    def _errors(
        self, name: str, source: Source, importance: StoredTensor | None
    ) -> dict[int, float]:
        record = self.checkpoint.records[name]
        original = source.values(name, record.matrix).groups()
        if not isinstance(self.checkpoint, PlainCheckpoint):
            return measure_errors(original, self.checkpoint.tensor(name))
        matrix, planes = record.matrix, self.checkpoint.planes(name, record.parent_bits)
        codebooks = {bits: self.checkpoint.codebook(name, bits) for bits in record.widths}
        squares, energy = dict.fromkeys(record.widths, 0.0), 0.0
        for group, start, stop in matrix.ranges(_WEIGHTS_AT_ONCE):
            weight = original[group, start:stop].astype(np.float64, "C")
            shares = np.ones(1)
            if importance is not None:
                shares = rows_of(importance, matrix, group, start, stop).astype(np.float64)
            shares = np.broadcast_to(shares, weight.shape)
            energy += np.einsum("ij,ij,ij->", weight, weight, shares)
            rows = slice(group * matrix.group_rows + start, group * matrix.group_rows + stop)
            for bits, codebook in codebooks.items():
                error = weight - dequantize(planes[:bits, rows], codebook[rows], matrix.columns)
                squares[bits] += np.einsum("ij,ij,ij->", error, error, shares)
        return {bits: relative_error(square, energy) for bits, square in squares.items()}

    def _journal(self, step: str) -> Path:
        return self.staging.scratch / f"{step}.safetensors"

"""Refine and distill a plain checkpoint, whose every row has codebooks of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.checkpoint import Record, codebook_name, relative_error
from anyprec_quant.formats.importance_file import read_importance, rows_of
from anyprec_quant.formats.plain.checkpoint import PlainCheckpoint
from anyprec_quant.kernels.feedback.sweep import sum_by_code
from anyprec_quant.kmeans.inputs import Solver
from anyprec_quant.kmeans.planes import dequantize, pack_codes, unpack_codes
from anyprec_quant.kmeans.quantize_matrix import QuantizedMatrix
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure
from anyprec_quant.source.source import Source

from .distill import Student
from .hessians import LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE, Hessians, link_rows
from .refine_rows import refine_rows
from .refinement_options import Refinement
from .refiner import LEAST_REFINE_TOKENS, MOST_REFINE_TOKENS, Refiner, distilled_widths

REFINE_TOKENS_PER_COLUMN = 4  # Of the widest matrix.
_MEASURED_AT_ONCE = 1 << 18


class PlainRefiner(Refiner):
    distill_tokens = 2**15

    @staticmethod
    def refine_tokens(records: Mapping[str, Record], settings: Refinement) -> int:
        columns = max(record.matrix.columns for record in records.values())
        return min(max(REFINE_TOKENS_PER_COLUMN * columns, LEAST_REFINE_TOKENS), MOST_REFINE_TOKENS)

    @staticmethod
    def centroids_per_row(records: Mapping[str, Record]) -> int:
        return sum(1 << bits for bits in distilled_widths(records))

    def __init__(self, checkpoint: PlainCheckpoint, settings: Refinement) -> None:
        self.checkpoint = checkpoint
        self.settings = settings

    def refine(
        self, name: str, weight: np.ndarray, links: Sequence[Link], hessians: Hessians
    ) -> tuple[dict[str, np.ndarray], int]:
        record = self.checkpoint.records[name]
        _, group_rows, columns = weight.shape
        codes = unpack_codes(self.checkpoint.planes(name, record.parent_bits), columns)
        codebooks = {bits: self.checkpoint.codebook(name, bits).copy() for bits in record.widths}
        solver = cast(Solver, self.settings.solver)
        step = max(LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE // columns)
        skipped = 0
        for link in links:
            curvature = hessians.curvature(link)
            if curvature is None:
                skipped += 1
                continue
            linked = link_rows(link, group_rows)
            for rows in np.array_split(linked, -(-len(linked) // step)):
                earlier = QuantizedMatrix(codes[rows], _take(codebooks, rows))
                channels = weight[link.tensor_group, rows % group_rows]
                refined = refine_rows(
                    channels, earlier, curvature, solver, self.settings.random_state
                )
                codes[rows] = refined.codes
                for bits, codebook in refined.codebooks.items():
                    codebooks[bits][rows] = codebook
        stored = {codebook_name(name, bits): codebook for bits, codebook in codebooks.items()}
        return {name: pack_codes(codes, record.parent_bits), **stored}, skipped

    def students(self, streamed: StreamedModel, structure: Structure) -> list[Student]:
        widths = distilled_widths(self.checkpoint.records)
        return [PlainStudent(streamed, structure, self.checkpoint, bits) for bits in widths]

    def measure_errors(
        self, source: Source, importance: Path | None
    ) -> dict[str, dict[int, float]]:
        """Return each tensor's errors, weighted by the importances of the first clustering."""
        matrices = {name: record.matrix for name, record in self.checkpoint.records.items()}
        importances = read_importance(importance, matrices) if importance else {}
        return {name: self._errors(name, source, importances.get(name)) for name in matrices}

    def _errors(
        self, name: str, source: Source, importance: StoredTensor | None
    ) -> dict[int, float]:
        record = self.checkpoint.records[name]
        matrix = record.matrix
        original = source.values(name, matrix).groups()
        readers = {bits: self.checkpoint.row_reader(name, bits) for bits in record.widths}
        squares = dict.fromkeys(record.widths, 0.0)
        energy = 0.0
        for group, start, stop in matrix.ranges(_MEASURED_AT_ONCE):
            weight = original[group, start:stop].astype(np.float64, "C")
            shares = np.ones(1)
            if importance is not None:
                shares = rows_of(importance, matrix, group, start, stop).astype(np.float64)
            shares = np.broadcast_to(shares, weight.shape)
            energy += np.einsum("ij,ij,ij->", weight, weight, shares)
            for bits, read in readers.items():
                error = weight - read(group, start, stop)
                squares[bits] += np.einsum("ij,ij,ij->", error, error, shares)
        return {bits: relative_error(square, energy) for bits, square in squares.items()}


def _take(codebooks: Mapping[int, np.ndarray], rows: np.ndarray) -> dict[int, np.ndarray]:
    return {bits: codebook[rows] for bits, codebook in codebooks.items()}


class PlainStudent(Student):
    """The student for one width of a plain checkpoint, with a codebook for each row."""

    def __init__(
        self, streamed: StreamedModel, structure: Structure, checkpoint: PlainCheckpoint, bits: int
    ) -> None:
        super().__init__(streamed, structure, f"{bits} bits")
        self.checkpoint = checkpoint
        self.bits = bits
        for name, record in checkpoint.records.items():
            weight = dequantize(
                checkpoint.planes(name, bits),
                checkpoint.codebook(name, bits),
                record.matrix.columns,
            )
            spread = weight.std(axis=1, keepdims=True, dtype=np.float64)
            self._enrol(
                name, checkpoint.tensors[codebook_name(name, bits)], spread * 4 / (1 << bits)
            )

    def _dequantize(self, link: Link, codebooks: np.ndarray) -> np.ndarray:
        columns = self.checkpoint.records[link.tensor].matrix.columns
        return dequantize(self._planes(link), codebooks[self._rows(link)], columns)

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        part = np.zeros((len(gradient), 1 << self.bits), np.float32)
        sum_by_code(gradient, unpack_codes(self._planes(link), gradient.shape[1]), part)
        sums[self._rows(link)] += part

    def _planes(self, link: Link) -> np.ndarray:
        return self.checkpoint.planes(link.tensor, self.bits)[:, self._rows(link)]

"""The plain command's output, which is the thesis's recipe: a codebook for each channel."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.checkpoint import stored_specs
from anyprec_quant.formats.compact.tensor import CompactRecord
from anyprec_quant.formats.folder_output import FolderOutput
from anyprec_quant.formats.importance_file import read_importance
from anyprec_quant.formats.output import OutputPath
from anyprec_quant.formats.summary import source_parameters
from anyprec_quant.options import Options
from anyprec_quant.source.config import settings
from anyprec_quant.workers.tasks import Copied, OutputTensor

from .checkpoint import WidthAllocator
from .tasks import Quantized, compile_kernels


class PlainOutput(FolderOutput):
    """A checkpoint in format 1. The blocks' matrices are quantized, and all else is copied."""

    format = "plain"
    needs_sensitivities = False

    @classmethod
    def is_asked_for(cls, path: OutputPath, options: Options) -> bool:
        return True

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.embeddings and "embeddings" in options.given:
            raise AnyprecError("Only a compact checkpoint quantizes the embeddings. Add --compact.")
        return super().settle(options)

    def _lay_out(self) -> Self:
        return replace(self, records=self._records_of(self.inventory.blocks))

    def output_tensors(self, importances: Path | None = None) -> list[OutputTensor]:
        source = self.source
        found = read_importance(importances, self.matrices, source.tensors) if importances else {}
        search = self.options.solver, self.options.random_state
        outputs: list[OutputTensor] = []
        for name, tensor in source.tensors.items():
            if record := self.records.get(name):
                values = source.values(name, record.matrix)
                outputs.append(Quantized(tensor, values, record, found.get(name), *search))
            else:
                outputs.append(Copied(tensor, tensor.spec))
        return outputs

    def allocator(self) -> WidthAllocator:
        stored = {
            name: spec for output in self.output_tensors() for name, spec in output.specs.items()
        }
        return WidthAllocator(self.records, stored)

    def compilation(self) -> tuple[Any, ...]:
        dtypes = sorted({record.dtype for record in self.records.values()})
        return compile_kernels, dtypes, self.options.solver

    def _compact_bytes(self) -> int:
        """Return about what `--compact` would write for the same widths."""
        records = self.records
        vocabularies = [size for key, size in settings(self.source.config) if key == "vocab_size"]
        narrows = all(record.dtype == "F32" for record in records.values())
        bits = max(record.parent_bits for record in records.values())
        total = 0
        for name, spec in source_parameters(self.source).items():
            if name in records or (len(spec.shape) == 2 and spec.shape[0] in vocabularies):
                matrix = records[name].matrix if name in records else Matrix(spec.shape)
                record = CompactRecord(matrix, spec.dtype, 2, bits, plane_rows=bits * matrix.rows)
                total += sum(spec.nbytes for spec in stored_specs({name: record}).values())
            else:
                total += spec.nbytes // 2 if narrows else spec.nbytes
        return total

"""The output of `--compact`, `--bpw` or `--size`: rows that share codebooks, at mixed widths."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.tensorfile import Spec
from anyprec_quant.formats.checkpoint import Record, stored_specs
from anyprec_quant.formats.exporting import Request, write_cut
from anyprec_quant.formats.folder_output import FolderOutput, reserved_name
from anyprec_quant.formats.importance_file import read_measured
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.formats.output import OutputPath
from anyprec_quant.options import Options
from anyprec_quant.precision import MIN_BITS
from anyprec_quant.source.auxiliary_files import copy_auxiliary_files
from anyprec_quant.source.selection import narrowest_dtype
from anyprec_quant.workers.staging import Staging
from anyprec_quant.workers.tasks import Copied, OutputTensor

from .mix_allocator import MixAllocator, Ranking
from .tasks import Compacted, compile_kernels
from .tensor import CompactRecord, UnscaledRecord

_NO_BLOCK_SCALES = "This size has no room for block scales, so it is written without, in format 2."


@dataclass(frozen=True)
class CompactOutput(FolderOutput):
    """A checkpoint in format 3 or, at the very smallest sizes, format 2."""

    format = "compact"
    needs_sensitivities = True
    needs_details = False

    records: Mapping[str, CompactRecord]

    @classmethod
    def is_asked_for(cls, path: OutputPath, options: Options) -> bool:
        return options.compact or options.target.is_mix

    @classmethod
    def settle(cls, options: Options) -> Options:
        if "compact" in options.given and not options.compact:
            raise AnyprecError("--bpw and --size need a compact checkpoint. Drop --no-compact.")
        # A mix gains much by giving the least sensitive rows 2 bits.
        seed_bits = options.seed_bits if "seed_bits" in options.given else MIN_BITS
        return super().settle(replace(options, compact=True, seed_bits=seed_bits))

    def _lay_out(self) -> Self:
        found = self.inventory.blocks
        if found and self.options.embeddings:
            found = self.inventory.tables | found
        records = self._records_of(found)
        output = self._stored_as(CompactRecord, records)
        target = self.options.target
        if not target.is_mix:
            return output
        if output.allocator().is_too_small(target):
            unscaled = self._stored_as(UnscaledRecord, records)
            if not unscaled.allocator().is_too_small(target):
                output = replace(unscaled, notices=(*self.notices, _NO_BLOCK_SCALES))
        output.allocator().choose(target, "for this model")  # Refuses a size out of reach.
        return output

    def _stored_as(self, layout: type[CompactRecord], plain: Mapping[str, Record]) -> Self:
        records = {
            name: layout(
                **vars(record),
                plane_rows=record.parent_bits * record.matrix.rows,
                centred=name not in self.inventory.blocks,
            )
            for name, record in plain.items()
        }
        if clashes := (stored_specs(records).keys() - records.keys()) & self.source.tensors.keys():
            raise reserved_name(min(clashes))
        return replace(self, records=records)

    @cached_property
    def _copied(self) -> dict[str, Spec]:
        # In a 16-bit model, a float32 tensor is so on purpose.
        narrows = all(record.dtype == "F32" for record in self.records.values())
        kept = self.inventory.precise if narrows else self.source.tensors
        return {
            name: tensor.spec if name in kept else Spec(narrowest_dtype(tensor), tensor.shape)
            for name, tensor in self.source.tensors.items()
            if name not in self.records and name not in self.inventory.unused
        }

    def output_tensors(self, importances: Path | None = None) -> list[OutputTensor]:
        measured = read_measured(
            importances,
            self.matrices,
            blocks=self.inventory.blocks,
            heads=self.inventory.heads,
            model_tensors=self.source.tensors,
            is_users=self.options.importance is not None,
        )
        search = self.options.solver, self.options.random_state
        outputs: list[OutputTensor] = []
        for name, tensor in self.source.tensors.items():
            if record := self.records.get(name):
                values = self.source.values(name, record.matrix)
                outputs.append(Compacted(tensor, values, record, measured[name], *search))
            elif name in self._copied:
                outputs.append(Copied(tensor, self._copied[name]))
        return outputs

    def allocator(self) -> MixAllocator:
        """Until they are measured, all rows count alike."""
        rankings = {}
        for name, record in self.records.items():
            groups = record.matrix.groups
            rows = record.matrix.group_rows
            costs = np.tile(record.matrix.columns * 0.25 ** np.array(record.widths), (groups, 1))
            counts = record.uniform(record.parent_bits)
            rankings[name] = Ranking(record, np.zeros((groups, rows), np.uint8), costs, counts)
        return MixAllocator(rankings, self._copied)

    def compilation(self) -> tuple[Any, ...]:
        return compile_kernels, self.options.solver

    def workspace(self, staging: Staging) -> Staging:
        """For one size, all widths are written out of sight, and then cut."""
        return staging.temporary_folder("all-widths") if self.options.target.is_mix else staging

    def cut_to_size(self, staging: Staging) -> None:
        if not self.options.target.is_mix:
            return
        whole = self.workspace(staging).path
        steps = staging.scratch / "cut"  # Its shards have the same names as those of `whole`.
        steps.mkdir(exist_ok=True)
        copy_auxiliary_files(whole, staging.path)
        request = Request(open_checkpoint(whole), Staging(staging.path, steps), self.options.target)
        write_cut(request)

    def _recipe_of(self, outputs: list[OutputTensor]) -> dict[str, Any]:
        known = any(
            isinstance(output, Compacted) and output.measured.directions for output in outputs
        )
        return {"sensitivities": known}

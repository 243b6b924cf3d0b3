"""What a plain and a compact output share: a Hugging Face folder with our tensors in its shards."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from anyprec_quant.errors import AnyprecError, UnknownArchitecture
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.options import Options
from anyprec_quant.precision import Precision
from anyprec_quant.progress import show_status
from anyprec_quant.quality.evaluation import Evaluation
from anyprec_quant.quality.verdict import Check
from anyprec_quant.source.auxiliary_files import copy_auxiliary_files
from anyprec_quant.source.kinds import Kind, declared_kind
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.selection import (
    Inventory,
    guess_matrices,
    inventory_by_names,
    plain_matrices,
    select_matrices,
)
from anyprec_quant.source.source import Source
from anyprec_quant.workers.shards import missing_bytes, write_shards
from anyprec_quant.workers.staging import Staging
from anyprec_quant.workers.task_queue import TaskQueue
from anyprec_quant.workers.tasks import OutputTensor

from .card import write_card
from .checkpoint import BitAllocator, Record, stray_codebook
from .opening import open_checkpoint, write_config
from .output import Output, OutputPath, Report
from .restored import Restored, restore_checkpoint
from .summary import Summary, source_bytes, summarize, summarize_checkpoint

# A row of MXFP4 has a few dozen distinct values: 4 bits miss it by 7 to 10%, and 5 by about 1%.
_MXFP4_BITS = 5


@dataclass(frozen=True, kw_only=True)
class QuantizeReport(Report, Summary):
    """The new checkpoint's summary, and how it was made."""

    left_out: list[str]
    """The source's tensors that a compact checkpoint does without, as the model rebuilds them."""
    compact_bytes: int | None
    """After a plain run, about what `compact` would write for the same widths."""
    writes_text: bool
    """Whether `chat`, `generate` and `serve` run it, as they do any causal language model."""


@dataclass(frozen=True)
class FolderOutput(Output):
    """A checkpoint in the making. A subclass says what becomes of each tensor."""

    is_folder = True

    source: Source
    options: Options
    records: Mapping[str, Record]
    kind: Kind
    inventory: Inventory
    notices: tuple[str, ...] = ()

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.seed_bits > options.parent_bits:
            raise AnyprecError(
                f"--seed-bits is {options.seed_bits}, above --parent-bits {options.parent_bits}. "
                "Lower the one or raise the other."
            )
        return options

    @classmethod
    def plan(cls, source: Source, options: Options, path: OutputPath) -> Self:
        options, notices = _fit_widths(source, options)
        with show_status("Finding the model's weights"):
            inventory, kind = _take_inventory(source, options)
            return cls(source, options, {}, kind, inventory, notices)._lay_out()

    @abstractmethod
    def _lay_out(self) -> Self:
        """Return this output with a record for each tensor to quantize."""

    @abstractmethod
    def output_tensors(self, importances: Path | None = None) -> list[OutputTensor]:
        """Return what each of the source's tensors becomes."""

    @abstractmethod
    def allocator(self) -> BitAllocator:
        """Return the sizes that the output will be able to run at."""

    def with_weights(self, source: Source) -> Self:
        return self.plan(source, self.options, None)

    @property
    def matrices(self) -> dict[str, Matrix]:
        return {name: record.matrix for name, record in self.records.items()}

    def check_importances(self, path: Path) -> None:
        self.output_tensors(path)

    def preview(self) -> QuantizeReport:
        whole = self.allocator()
        kept = whole.up_to(whole.choose(self.options.target))
        return self._report(summarize(self._recipe(), kept, self.source.config))

    def workspace(self, staging: Staging) -> Staging:
        """Return the folder that the workers fill, and that refinement then edits."""
        return staging

    def missing_bytes(self, staging: Staging | None) -> int:
        if staging is None:
            return sum(output.nbytes for output in self.output_tensors())
        return missing_bytes(self.output_tensors(), self.workspace(staging))

    def write(self, staging: Staging, queue: TaskQueue, importances: Path | None) -> None:
        workspace = self.workspace(staging)
        outputs = self.output_tensors(importances)
        errors, checksums = write_shards(outputs, workspace, queue, "Quantizing")
        queue.finish()
        copy_auxiliary_files(self.source.folder, workspace.path)
        records = {
            name: replace(record, errors=dict(zip(record.widths, errors[name], strict=True)))
            for name, record in self.records.items()
        }
        recipe = self._recipe() | self._recipe_of(outputs)
        if origin := Origin.of_snapshot(self.source.folder):  # For `evaluate` and the model card.
            recipe |= origin.to_recipe()
        recipe["release"] = version("anyprec-quant")
        write_config(workspace.path, self.source.config, recipe, records, checksums)

    def restore(self, staging: Staging, threads: int, exact: bool) -> Restored:
        return restore_checkpoint(open_checkpoint(staging.path), threads)

    def finish(
        self, staging: Staging, check: Check | None, evaluation: Evaluation | None
    ) -> QuantizeReport:
        written = open_checkpoint(staging.path)
        write_card(staging.path, written, Precision(), measured=check.describe() if check else None)
        return self._report(summarize_checkpoint(written))

    def _records_of(self, found: Mapping[str, Matrix]) -> dict[str, Record]:
        """Return format 1's record for each matrix that `--include` and `--exclude` leave."""
        tensors = self.source.tensors
        options = self.options
        globs = options.include, options.exclude
        matrices = select_matrices(self.source, found, *globs, self.inventory.tied_copies)
        if clash := stray_codebook(tensors, tensors):
            raise reserved_name(clash)
        return {
            name: Record(matrix, tensors[name].dtype, options.seed_bits, options.parent_bits)
            for name, matrix in matrices.items()
        }

    def _recipe(self) -> dict[str, Any]:
        return self.options.to_recipe() | self.kind.to_recipe()

    def _recipe_of(self, outputs: list[OutputTensor]) -> dict[str, Any]:
        """Return what the recipe says of the importances that the tensors were given."""
        return {}

    def _compact_bytes(self) -> int | None:
        return None

    def _report(self, summary: Summary) -> QuantizeReport:
        left_out = [name for name in self.source.tensors if name in self.inventory.unused]
        return QuantizeReport(
            **vars(summary),
            left_out=left_out,
            source_bytes=source_bytes(self.source, left_out),
            compact_bytes=self._compact_bytes(),
            writes_text=summary.kind is Kind.CAUSAL,
        )


def reserved_name(name: str) -> AnyprecError:
    return AnyprecError(f"{name} has a name that the format keeps for codebooks. Rename it.")


def _fit_widths(source: Source, options: Options) -> tuple[Options, tuple[str, ...]]:
    """End the default range where the source has no more to give, and return a notice of that."""
    if not source.is_mxfp4 or options.target.is_mix or options.parent_bits <= _MXFP4_BITS:
        return options, ()
    fact = (
        "This model's experts are MXFP4, of 4.25 bits a weight. More bits gain nothing over the "
        f"source, and {_MXFP4_BITS} bits already hold it closely."
    )
    if "parent_bits" in options.given:
        warnings.warn(f"{fact} Consider --parent-bits {_MXFP4_BITS}.", stacklevel=1)
        return options, ()
    parent_bits = max(_MXFP4_BITS, options.seed_bits)
    notice = f"{fact} Storing up to {parent_bits} bits; --parent-bits changes that."
    return replace(options, parent_bits=parent_bits), (notice,)


def _take_inventory(source: Source, options: Options) -> tuple[Inventory, Kind]:
    # A compact calibration must agree with the plan on the tables, so then the model is asked.
    by_headers = not options.trust_remote_code and not (options.compact and options.calibrates)
    if by_headers and (blocks := plain_matrices(source)):
        kind = declared_kind(source.config, source.folder)
    else:
        from anyprec_quant.source.model.structure import (
            find_structure,
            stream_to_plan,
            take_inventory,
        )

        try:
            streamed = stream_to_plan(source, options.trust_remote_code)
            blocks = find_structure(streamed).matrices
            inventory = take_inventory(streamed, blocks) if options.compact else Inventory(blocks)
            return inventory, streamed.kind
        except UnknownArchitecture:
            if options.calibrates or options.improves:
                raise
        warnings.warn(
            "This model could not be run, so its linear weights were guessed from their names, and "
            "taken to be stored [out, in]; 3D tensors are copied. Check with --dry-run.",
            stacklevel=1,
        )
        blocks = guess_matrices(source)
        kind = Kind.UNKNOWN
    return inventory_by_names(source, blocks) if options.compact else Inventory(blocks), kind

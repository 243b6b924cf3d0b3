"""Choose the way to a GGUF file, and plan the two that start from a 16-bit one.

A built-in family, a 16-bit file and the user's converter all end in one `GgufPlan`.
"""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.allocation import types_for
from anyprec_quant.formats.gguf.contents import Contents
from anyprec_quant.formats.gguf.destination import Destination
from anyprec_quant.formats.gguf.output import GgufOutput, GgufRunReport
from anyprec_quant.formats.gguf.plan import plan_contents, require_foldable
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.restoring import restore_found
from anyprec_quant.formats.gguf.set_card import SetFile
from anyprec_quant.formats.gguf.stock_sizes import FLOAT_MIXES
from anyprec_quant.formats.importance_file import is_imatrix
from anyprec_quant.formats.output import (
    Draft,
    ModelName,
    OutputPath,
    download_bytes,
    open_headers,
)
from anyprec_quant.formats.summary import source_bytes
from anyprec_quant.options import Options
from anyprec_quant.progress import show_status
from anyprec_quant.source.gguf_inputs import OnlyGguf
from anyprec_quant.source.source import Source, open_source
from anyprec_quant.workers.pool import without_collections
from anyprec_quant.workers.staging import Staging

from .converter import Converter
from .describing import as_source, describe_file
from .locating import LocatedGguf, locate_gguf
from .matching import find_rows, groups_of, measurable_matrices

_FOR_QUANTIZING = ("tensor_type", "include", "exclude", "importance", "refine", "fold")


def draft_gguf(model: ModelName, options: Options, path: OutputPath) -> Draft:
    """Plan the file or the set `path` from the headers of whatever `model` is."""
    destination = Destination.of(path, options)
    # So a run goes on from an interrupted one, whether or not the default is typed.
    options = replace(options, split_max_size=destination.part_bytes)
    if set(destination.mixes) <= set(FLOAT_MIXES):  # Nothing is rounded, so nothing is measured.
        if idle := [f"--{name}" for name in _FOR_QUANTIZING if getattr(options, name)]:
            flags = ", ".join(idle).replace("_", "-")
            warnings.warn(f"Nothing is quantized, so this has no effect: {flags}.", stacklevel=1)
        options = replace(options, calibration="none", importance=None, fold=False, refine=False)
    with suppress(OnlyGguf):
        return _from_model(model, options, path)
    if options.converter is not None:
        raise AnyprecError(f"{model} is GGUF already, so it needs no --converter. Leave that out.")
    located = locate_gguf(model, options.revision)
    require_foldable(describe_file(located.file).can_fold, options)
    if not options.reference:
        _require_no_original(options)
    destination = destination.for_file(located.file, located.snapshot)
    original = None
    if options.reference and (_runs_original(options) or destination.is_set):
        original = open_source(options.reference, headers_only=True)
        destination = destination.for_model(original.folder)
    output = FileOutput.of(located, original, options, destination)
    output.warn()
    return output


def find_in_original(contents: Contents, original: Source, trust_remote_code: bool) -> Contents:
    """Return a 16-bit file's contents, with each matrix's rows found in the original."""
    originals = groups_of(original, _measurable(original, trust_remote_code))
    # A block that drafts may hold copies of the tables, which must not stand for the real ones.
    wanted = [matrix for matrix in contents.without_drafting().matrices if types_for(matrix)]
    found = {matrix.name: matrix for matrix in find_rows(wanted, originals)} if wanted else {}
    matrices = [found.get(m.name) or replace(m, is_calibrated=False) for m in contents.matrices]
    return replace(contents, matrices=matrices)


def _from_model(model: ModelName, options: Options, path: OutputPath) -> Draft:
    source = open_headers(model, options)
    if options.reference is not None:
        raise AnyprecError(
            "--reference is for a source that is a 16-bit GGUF file, and this one is the original "
            "itself. Leave it out."
        )
    if options.converter is None:
        return GgufOutput.plan(source, options, path)
    require_foldable(False, options)
    converter = Converter.of(options.converter, source, options.trust_remote_code)
    if _runs_original(options):
        _measurable(source, options.trust_remote_code)  # It refuses what transformers cannot run.
    destination = Destination.of(path, options).for_model(source.folder)
    return ConverterDraft(source, options, os.fspath(model), converter, destination)


def _measurable(original: Source, trust_remote_code: bool) -> dict[str, Matrix]:
    with show_status("Importing torch and transformers"), without_collections():
        return measurable_matrices(original, trust_remote_code)


def _runs_original(options: Options) -> bool:
    """Tell whether calibration, the check or importances by its names need the original."""
    if options.refine:
        return True
    if options.importance is None:
        return options.calibrates or bool(options.check)
    return options.check is not False or not is_imatrix(options.importance)


def _require_no_original(options: Options) -> None:
    if options.calibrates:
        raise AnyprecError(
            "A GGUF file cannot be run here, so calibration needs more.",
            "Give the model that it was converted from with --reference",
            "llama.cpp's importance matrix with --importance",
            "accept a worse result with --calibration none",
        )
    if options.check or options.refine:
        flag = "--refine" if options.refine else "--check"
        raise AnyprecError(f"{flag} needs the original. Give that with --reference, or drop it.")


@dataclass(frozen=True)
class FileOutput(GgufOutput):
    """A GGUF file in the making, from a 16-bit one. `source` is the original, if there is one."""

    located: LocatedGguf = field(kw_only=True)

    @classmethod
    def of(
        cls,
        located: LocatedGguf,
        original: Source | None,
        options: Options,
        destination: Destination,
    ) -> Self:
        """Plan from the headers. If all the weights are here, look for the rows too."""
        contents = describe_file(located.file)
        weights = as_source(located.file)
        original = original if _runs_original(options) else None
        layout = plan_contents(weights, contents, options)
        output = cls(original or weights, options, layout, destination, None, located=located)
        if original is None or not output.is_downloaded:
            return output
        contents = find_in_original(contents, original, options.trust_remote_code)
        return replace(output, layout=plan_contents(weights, contents, options))

    @property
    def original(self) -> Source | None:
        return None if self.source is self.layout.source else self.source

    @property
    def is_downloaded(self) -> bool:
        return not self.located.missing and self.source.is_downloaded

    def check_importances(self, path: Path) -> None:
        if self.original is None or self.is_downloaded:  # Until then, no row has been found.
            super().check_importances(path)

    def download_bytes(self) -> int:
        return self.located.download_bytes() + (download_bytes(self.source) if self.original else 0)

    def download(self, model: ModelName) -> Self:
        located = self.located.download()
        original = self.original and open_source(str(self.options.reference))
        return self.of(located, original, self.options, self.destination)

    @property
    def inputs(self) -> list[Path]:
        folders = self.source.inputs if self.original else []
        return [*self.located.file.parts, *folders, *self.options.files]

    def _restored_model(self, path: Path, threads: int, dtype: str) -> Source:
        return restore_found(open_gguf(path), self.source, self.layout.contents, threads, dtype)

    def _chat_commands(self) -> list[str]:
        from anyprec_quant.formats.gguf.ollama.modelfile import commands_from_metadata

        return commands_from_metadata(self.layout.contents.metadata)

    def _report(self, files: list[SetFile]) -> GgufRunReport:
        return replace(
            super()._report(files),
            source_bytes=self.located.file.nbytes,
            reference=self.options.reference,
            from_gguf=True,
        )


@dataclass(frozen=True)
class ConverterDraft(Draft):
    """A GGUF file whose tensors are not known until the user's converter has run."""

    format = GgufOutput.format
    needs_sensitivities = GgufOutput.needs_sensitivities

    source: Source
    options: Options
    model: str
    converter: Converter
    destination: Destination

    @property
    def is_folder(self) -> bool:
        return self.destination.is_set

    def check_importances(self, path: Path) -> None:
        """Pass, since only the converter's file says which tensors there are."""

    def preview(self) -> GgufRunReport:
        raise AnyprecError(
            "A dry run writes nothing, and the sizes are known only from the converter's file.",
            "Leave out --dry-run",
            "run the converter yourself, and give its file",
        )

    def missing_bytes(self, staging: Staging | None) -> int:
        converted = self.converter.most_bytes(self.source)
        each = self.options.size or source_bytes(self.source) // 2
        return converted + len(self.destination.mixes) * each

    def with_weights(self, source: Source) -> Self:
        return replace(self, source=source)

    @property
    def inputs(self) -> list[Path]:
        return [*super().inputs, *self.converter.source_files]

    @property
    def side_files(self) -> list[Path]:
        paths = self.converter.projector_paths(self.source, self.destination.path)
        return [] if self.is_folder else paths

    def start(self, staging: Staging) -> FileOutput:
        if not self.converter.has_run(staging):
            staging.require_space(self.missing_bytes(staging))
        file, projector = self.converter.run(self.source, staging, self.destination.file())
        options = replace(self.options, reference=self.model)
        output = FileOutput.of(LocatedGguf(file), self.source, options, self.destination)
        output.warn()
        return replace(output, projector=projector)

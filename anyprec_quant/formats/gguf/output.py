"""One GGUF file, or a set of several sizes: price each matrix's types, choose them, and encode."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.conversion.describe import stop_strings
from anyprec_quant.formats.gguf.conversion.families import require_family
from anyprec_quant.formats.output import Output, OutputPath, Report
from anyprec_quant.formats.restored import Restored, RestoredSize
from anyprec_quant.formats.summary import source_bytes
from anyprec_quant.options import Options
from anyprec_quant.progress import show_status
from anyprec_quant.quality.evaluation import Evaluation, WidthQuality
from anyprec_quant.quality.verdict import Check
from anyprec_quant.source.gguf_inputs import names_gguf
from anyprec_quant.source.source import Source
from anyprec_quant.workers.pool import without_collections
from anyprec_quant.workers.staging import Staging, check_output, flush
from anyprec_quant.workers.task_queue import TaskQueue

from .allocation import Types
from .costs import Estimate, estimate_costs
from .destination import Destination
from .importances import ImportanceReader, read_importances
from .plan import GgufPlan, plan_family
from .projector import plan_projector
from .reading import open_gguf
from .restoring import restore_gguf
from .set_card import SetCard, SetFile
from .stock_sizes import STOCK_MIXES
from .summary import GgufSummary, bits_per_weight, summarize_gguf, summarize_gguf_file
from .tasks import FoldedScales, GgufFill, StagedGguf, compile_kernels
from .type_names import read_rules
from .writing import TensorInfo, create_parts, split_gguf

_NOTHING_TO_PRICE = Estimate({}, FoldedScales(), set())
_ONLY_IN_SETS = ("paths", "quality")


@dataclass(frozen=True, kw_only=True)
class GgufRunReport(Report):
    """How one GGUF file or a set was made. In a dry run, the types are a guess."""

    left_out_towers: list[str]
    """The source's parts, such as one for images, which the file does without."""
    projector: str | None = None
    """The path of the file for pictures or sound. No size here counts it."""
    not_calibrated: list[str]
    """The matrices that the original does not run, or that were not found in it."""
    reference: str | None = None
    """For a file made from a 16-bit one, the original that its rows were found in."""
    from_gguf: bool = False
    """Whether it was made from a 16-bit file, which may have been the converter's."""


@dataclass(frozen=True, kw_only=True)
class GgufReport(GgufRunReport, GgufSummary):
    """The new file's summary, and how it was made."""

    expected_kl: float | None = None
    """The KL divergence from the original that calibration predicts."""
    modelfile: str | None = None
    """The path of the Modelfile for Ollama. A dry run writes none, nor does a reranker."""


@dataclass(frozen=True, kw_only=True)
class GgufSetReport(GgufRunReport):
    """The new set's files, and how they were made."""

    files: list[SetFile]
    """The smallest comes first."""


class Projector(Protocol):
    """A multimodal model's second file: a built-in family's, or the converter's."""

    @property
    def path(self) -> Path: ...

    @property
    def nbytes(self) -> int: ...

    @property
    def towers(self) -> Sequence[str]: ...

    def write(self, path: Path) -> None: ...


@dataclass(frozen=True)
class GgufOutput(Output):
    """GGUF files in the making, from a model of a built-in family.

    They share the calibration and the costs. Each has its own steps, so a rerun keeps the finished.
    """

    format = "gguf"
    needs_sensitivities = True

    source: Source
    options: Options
    layout: GgufPlan
    """What all the files have in common."""
    destination: Destination
    projector: Projector | None

    @classmethod
    def is_asked_for(cls, path: OutputPath, options: Options) -> bool:
        return bool(options.type) or (path is not None and names_gguf(path))

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.fold and not options.has_importances:
            raise AnyprecError("--fold needs a calibration, and --calibration is none. Drop one.")
        if options.fold and options.refine:
            raise AnyprecError(
                "--refine keeps the original's basis, and --fold changes it. Drop one."
            )
        read_rules(options.tensor_type)
        return options

    @classmethod
    def plan(cls, source: Source, options: Options, path: OutputPath) -> Self:
        require_family(source.config)
        destination = Destination.of(path, options).for_model(source.folder)
        with show_status("Reading the model's settings and tokenizer"), without_collections():
            layout = plan_family(source, options)
            projector = plan_projector(source, destination.file())
            output = cls(layout.source, options, layout, destination, projector)
        output.warn()
        return output

    def __post_init__(self) -> None:
        _ = self.layouts  # It refuses a size out of reach.

    @cached_property
    def layouts(self) -> list[GgufPlan]:
        """The plan of each file."""
        return [self.layout.named(mix) for mix in self.destination.mixes]

    def warn(self) -> None:
        """Warn of what the user may not expect of the plan."""
        self.layout.warn_of_ragged()
        for layout in self.layouts:
            layout.warn_of_narrowing()

    @property
    def is_folder(self) -> bool:
        return self.destination.is_set

    def check_importances(self, path: Path) -> None:
        self._read_importances(path)

    def preview(self) -> GgufRunReport:
        files = []
        for layout in self.layouts:
            types = layout.guess()
            infos = layout.infos(types)
            summary = summarize_gguf(layout.contents.architecture, infos, layout.file_bytes(types))
            paths = list(map(str, self._parts(layout, types)))
            files.append(
                SetFile(**vars(replace(summary, file_type=layout.label(types))), paths=paths)
            )
        return self._report(files)

    def missing_bytes(self, staging: Staging | None) -> int:
        waiting = [each for each in self.layouts if not (staging and _started(each, staging))]
        projector = self.projector.nbytes if self.projector and waiting else 0
        return sum(layout.most_bytes() for layout in waiting) + projector

    def with_weights(self, source: Source) -> Self:
        layout = plan_family(source, self.options, self.layout.tokenizer)
        projector = self.projector and plan_projector(source, self.destination.file())
        return replace(self, source=layout.source, layout=layout, projector=projector)

    @property
    def side_files(self) -> list[Path]:
        return [self.projector.path] if self.projector and not self.is_folder else []

    @property
    def matrices(self) -> dict[str, Matrix]:
        return self.layout.matrices

    def compilation(self) -> tuple[Any, ...]:
        return (compile_kernels,)

    def write(self, staging: Staging, queue: TaskQueue, importances: Path | None) -> None:
        readers = self._read_importances(importances)
        self._stage_projector(staging)  # A damaged tower should show before the long work.
        estimate = _NOTHING_TO_PRICE
        if any(layout.quantized for layout in self.layouts):
            contents = self.layout.contents
            estimate = estimate_costs(contents, readers, self.options, staging, queue.executor)
        for layout in self.layouts:
            if _started(layout, staging) is None:
                self._start_file(layout, estimate, staging)
            if staging.result_of(f"filled-{layout.name}") is None:
                self._fill_file(layout, readers, estimate, staging, queue.executor)

    def to_refine(self, staging: Staging, importances: Path | None) -> list[StagedGguf]:
        """Return the files that `write` has filled, but for those with nothing quantized."""
        readers = self._read_importances(importances)
        return [
            StagedGguf(layout.name, self._staged(layout, staging)[0], layout.contents, readers)
            for layout in self.layouts
            if layout.quantized
        ]

    def restore(self, staging: Staging, threads: int, exact: bool) -> Restored:
        dtype = "F32" if exact else "BF16"  # A large model's embeddings alone take gigabytes.
        sizes = []
        for layout in self.layouts:
            note = _started(layout, staging)
            model = self._restored_model(self._staged(layout, staging)[0], threads, dtype)
            name = layout.name if self.is_folder else ""
            sizes.append(RestoredSize(round(note["bits"], 2), model, note["expected_kl"], name))
        return Restored(sizes)

    def files_to_score(self, staging: Staging) -> list[Path]:
        return [self._staged(each, staging)[0] for each in self.layouts if self.is_folder]

    def finish(
        self, staging: Staging, check: Check | None, evaluation: Evaluation | None
    ) -> GgufRunReport:
        projector = self._place_projector(staging)
        with show_status("Writing the Modelfile"):
            commands = self._chat_commands() if self.layout.contents.writes_text else []
        rows = {row.name: row for row in evaluation.widths} if evaluation else {}
        files = [
            self._finish_file(layout, staging, commands, projector, rows) for layout in self.layouts
        ]
        files.sort(key=lambda file: file.file_bytes)
        if self.is_folder:
            _drop_other_files(staging, files, projector)
            metadata = self.layout.contents.metadata
            card = SetCard(self.destination, files, projector, evaluation, metadata, self.options)
            card.write(staging.path)
        return self._report(files)

    def _read_importances(self, path: Path | None) -> dict[str, list[ImportanceReader]]:
        layout = self.layout
        return read_importances(
            path, layout.contents, layout.quantized, self.original, self.options
        )

    def _parts(self, layout: GgufPlan, types: Types) -> dict[Path, dict[str, TensorInfo]]:
        """Return the final path and the tensors of each part of a file."""
        path = self.destination.file(layout.named_mix)
        infos = layout.infos(types)
        return split_gguf(path, infos, layout.header_bytes, self.destination.part_bytes)

    def _staged(self, layout: GgufPlan, staging: Staging) -> list[Path]:
        """Return where the parts of a file are, once it is started."""
        final = map(self.destination.file().with_name, _started(layout, staging)["parts"])
        return [self.destination.staged(path, staging) for path in final]

    def _start_file(self, layout: GgufPlan, estimate: Estimate, staging: Staging) -> None:
        """Choose a file's types, and write its header."""
        if self.is_folder:
            staging.forget_steps_of(layout.name)  # A run that dropped the file left these.
        types = layout.choose(estimate.costs)
        parts = self._parts(layout, types)
        staged = {self.destination.staged(path, staging): own for path, own in parts.items()}
        create_parts(staged, layout.contents.architecture, layout.header(types))
        for path in staged:
            flush(path)
        note = {
            "parts": [path.name for path in parts],
            "bits": bits_per_weight(layout.infos(types).values()),
            "expected_kl": estimate.expected_kl(types),
        }
        staging.complete(f"started-{layout.name}", note)

    def _fill_file(
        self,
        layout: GgufPlan,
        readers: dict[str, list[ImportanceReader]],
        estimate: Estimate,
        staging: Staging,
        pool: Executor,
    ) -> None:
        file = open_gguf(self._staged(layout, staging)[0])
        own_readers = {name: readers[name] for name in layout.quantized}
        scales = estimate.scales if layout.quantized else FoldedScales()
        label = f"Quantizing {layout.name}" if self.is_folder else "Quantizing"
        fill = GgufFill(layout.contents, file.infos, own_readers, scales, label)
        places = {name: tensor.blocks for name, tensor in file.tensors.items()}
        fill.write(places, staging.with_own_steps(layout.name), pool)
        staging.complete(f"filled-{layout.name}", True)

    def _finish_file(
        self,
        layout: GgufPlan,
        staging: Staging,
        commands: list[str],
        projector: Path | None,
        rows: dict[str, WidthQuality],
    ) -> SetFile:
        """Write a file's Modelfile, and describe both. A reranker has none: Ollama runs none."""
        from anyprec_quant.formats.gguf.ollama.modelfile import write_modelfile

        note = _started(layout, staging)
        first = self._staged(layout, staging)[0]
        summary = summarize_gguf_file(open_gguf(first))
        whole = self.destination.file(layout.named_mix)
        modelfile = None
        if summary.pooling != "rank":
            beside = staging.path / whole.name if self.is_folder else whole
            modelfile = str(whole.with_name(write_modelfile(beside, commands, projector).name))
        return SetFile(
            **vars(summary),
            paths=[str(whole.with_name(name)) for name in note["parts"]],
            modelfile=modelfile,
            expected_kl=note["expected_kl"] if layout.contents.writes_text else None,
            quality=rows.get(first.name),
        )

    def _stage_projector(self, staging: Staging) -> Path | None:
        """Write it to the scratch folder, unless it is there, and return that path."""
        if self.projector is None:
            return None
        path = staging.scratch / "projector.gguf"
        if staging.result_of("projector") is None or not path.exists():
            self.projector.write(path)
            flush(path)
            staging.complete("projector", True)
        return path

    def _place_projector(self, staging: Staging) -> Path | None:
        """Move it beside the other files, and return that path."""
        if not (self.projector and (staged := self._stage_projector(staging))):
            return None
        path = self.destination.staged(self.projector.path, staging)
        staged.replace(check_output(path, self.inputs, self.options.overwrite or self.is_folder))
        return path

    def _restored_model(self, path: Path, threads: int, dtype: str) -> Source:
        return restore_gguf(path, self.source, self.layout.contents, threads, dtype)

    def _chat_commands(self) -> list[str]:
        from anyprec_quant.formats.gguf.ollama.modelfile import modelfile_commands
        from anyprec_quant.source.model.pretrained import load_config, load_tokenizer

        folder = self.source.folder
        trust = self.options.trust_remote_code
        tokenizer = load_tokenizer(folder, load_config(folder, trust), trust)
        metadata = self.layout.contents.metadata | self.layout.tokenizer
        return modelfile_commands(metadata, tokenizer, stop_strings(folder))

    def _report(self, files: list[SetFile]) -> GgufRunReport:
        projector = self.projector
        held = projector.towers if projector else ()
        run: dict[str, Any] = {
            "source_bytes": source_bytes(self.layout.source),
            "left_out_towers": [each for each in self.layout.contents.towers if each not in held],
            "projector": str(projector.path) if projector else None,
            "not_calibrated": self.layout.not_calibrated if self.options.has_importances else [],
        }
        if self.is_folder:
            return GgufSetReport(**run, files=files)
        own = {key: value for key, value in vars(files[0]).items() if key not in _ONLY_IN_SETS}
        return GgufReport(**run, **own)


def _started(layout: GgufPlan, staging: Staging) -> Any:
    """Return what `_start_file` noted of a file, or None."""
    return staging.result_of(f"started-{layout.name}")


def _drop_other_files(staging: Staging, files: list[SetFile], projector: Path | None) -> None:
    """Delete what an interrupted run made for types that are no longer asked for."""
    for mix in STOCK_MIXES.keys() - {file.file_type for file in files}:
        staging.forget(f"started-{mix}")
    paths = [projector, *(path for file in files for path in (*file.paths, file.modelfile))]
    kept = {Path(path).name for path in paths if path}
    for path in [*staging.path.glob("*.gguf"), *staging.path.glob("*.Modelfile")]:
        if path.name not in kept:
            path.unlink()

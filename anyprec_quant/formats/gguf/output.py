"""The output whose name ends in .gguf: price each matrix's types, choose them, and encode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.conversion.describe import stop_strings
from anyprec_quant.formats.gguf.conversion.families import require_family
from anyprec_quant.formats.output import Output, OutputPath, Report
from anyprec_quant.formats.restored import Restored, RestoredSize
from anyprec_quant.formats.summary import source_bytes
from anyprec_quant.options import Options
from anyprec_quant.progress import show_status
from anyprec_quant.quality.verdict import Check
from anyprec_quant.source.gguf_inputs import names_gguf
from anyprec_quant.source.source import Source
from anyprec_quant.workers.pool import without_collections
from anyprec_quant.workers.staging import Staging, check_output, flush
from anyprec_quant.workers.task_queue import TaskQueue

from .costs import estimate_costs
from .importances import ImportanceReader, read_importances
from .plan import GgufPlan, plan_family
from .projector import plan_projector
from .reading import open_gguf
from .restoring import restore_gguf
from .stock_sizes import mix_named_by
from .summary import GgufSummary, bits_per_weight, summarize_gguf, summarize_gguf_file
from .tasks import GgufFill, compile_kernels
from .writing import create_gguf, place_tensors

GGUF_TOKENS = 2048  # of the built-in text. More would take most of the command's time.


@dataclass(frozen=True, kw_only=True)
class GgufReport(Report, GgufSummary):
    """The new file's summary, and how it was made. In a dry run, the types are a guess."""

    left_out_towers: list[str]
    """The source's parts, such as one for images, which the file does without."""
    expected_kl: float | None = None
    """The KL divergence from the original that calibration predicts."""
    modelfile: str | None = None
    """The path of the Modelfile for Ollama. A dry run writes none, nor does a reranker."""
    projector: str | None = None
    """The path of the file for pictures or sound. No size here counts it."""
    not_calibrated: list[str]
    """The matrices that the original does not run, or that were not found in it."""
    reference: str | None = None
    """For a file made from a 16-bit one, the original that its rows were found in."""
    from_gguf: bool = False
    """Whether it was made from a 16-bit file, which may have been the converter's."""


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
    """A GGUF file in the making, from a model of a built-in family."""

    format = "gguf"
    is_folder = False
    needs_sensitivities = True
    most_builtin_tokens = GGUF_TOKENS

    source: Source
    options: Options
    layout: GgufPlan
    path: Path
    projector: Projector | None

    @classmethod
    def is_asked_for(cls, path: OutputPath, options: Options) -> bool:
        return path is not None and names_gguf(path)

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.fold and not options.has_importances:
            raise AnyprecError("--fold needs a calibration, and --calibration is none. Drop one.")
        return options

    @classmethod
    def plan(cls, source: Source, options: Options, path: OutputPath) -> Self:
        assert path is not None
        require_family(source.config)
        named_mix = mix_named_by(path)
        with show_status("Reading the model's settings and tokenizer"), without_collections():
            layout = plan_family(source, options, named_mix)
            layout.most_bytes()  # Refuses a size out of reach.
            projector = plan_projector(source, user_path(path))
        layout.warn_of_ragged()
        return cls(layout.source, options, layout, user_path(path), projector)

    def check_importances(self, path: Path) -> None:
        self._read_importances(path)

    def preview(self) -> GgufReport:
        layout = self.layout
        types = layout.guess()
        architecture = layout.contents.architecture
        summary = summarize_gguf(architecture, layout.infos(types), layout.file_bytes(types))
        return self._report(summary)

    def missing_bytes(self, staging: Staging | None) -> int:
        if staging is not None and staging.result_of("header") is not None:
            return 0
        return self.layout.most_bytes() + (self.projector.nbytes if self.projector else 0)

    def with_weights(self, source: Source) -> Self:
        layout = plan_family(source, self.options, self.layout.named_mix, self.layout.tokenizer)
        projector = self.projector and plan_projector(source, self.path)
        return replace(self, source=layout.source, layout=layout, projector=projector)

    @property
    def side_files(self) -> list[Path]:
        return [self.projector.path] if self.projector else []

    @property
    def matrices(self) -> dict[str, Matrix]:
        return self.layout.matrices

    def compilation(self) -> tuple[Any, ...]:
        return (compile_kernels,)

    def write(self, staging: Staging, queue: TaskQueue, importances: Path | None) -> None:
        layout = self.layout
        readers = self._read_importances(importances)
        self._stage_projector(staging)  # A damaged tower should show before the long work.
        estimate = estimate_costs(layout.contents, readers, self.options, staging, queue.executor)
        types = layout.choose(estimate.costs)
        infos = layout.infos(types)
        if staging.result_of("header") is None:
            create_gguf(staging.path, layout.contents.architecture, layout.header(types), infos)
            flush(staging.path)
            staging.complete("header", {"bits_per_weight": bits_per_weight(infos.values())})
        fill = GgufFill(layout.contents, infos, readers, estimate.scales)
        fill.write(place_tensors(staging.path, infos), staging, queue.executor)
        staging.complete("expected-kl", estimate.expected_kl(types))

    def restore(self, staging: Staging, threads: int, exact: bool) -> Restored:
        dtype = "F32" if exact else "BF16"  # A large model's embeddings alone take gigabytes.
        model = self._restored_model(staging.path, threads, dtype)
        bits = staging.result_of("header")["bits_per_weight"]
        return Restored([RestoredSize(round(bits, 2), model, staging.result_of("expected-kl"))])

    def finish(self, staging: Staging, check: Check | None) -> GgufReport:
        summary = summarize_gguf_file(open_gguf(staging.path))
        if self.projector and (staged := self._stage_projector(staging)):
            staged.replace(check_output(self.projector.path, self.inputs, self.options.overwrite))
        with show_status("Writing the Modelfile"):  # It reads the projector's header.
            modelfile = self._write_modelfile(summary)
        expected_kl = staging.result_of("expected-kl") if self.layout.contents.writes_text else None
        return replace(self._report(summary), expected_kl=expected_kl, modelfile=modelfile)

    def _read_importances(self, path: Path | None) -> dict[str, list[ImportanceReader]]:
        layout = self.layout
        return read_importances(
            path, layout.contents, layout.quantized, self.original, self.options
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

    def _restored_model(self, path: Path, threads: int, dtype: str) -> Source:
        return restore_gguf(path, self.source, self.layout.contents, threads, dtype)

    def _write_modelfile(self, summary: GgufSummary) -> str | None:
        """Write it beside the file, and return its path. A reranker has none: Ollama runs none."""
        from anyprec_quant.formats.gguf.ollama.modelfile import write_modelfile

        if summary.pooling == "rank":
            return None
        commands = self._chat_commands() if self.layout.contents.writes_text else []
        projector = self.projector.path if self.projector else None
        return str(write_modelfile(self.path, commands, projector))

    def _chat_commands(self) -> list[str]:
        from anyprec_quant.formats.gguf.ollama.modelfile import modelfile_commands
        from anyprec_quant.source.model.pretrained import load_config, load_tokenizer

        folder = self.source.folder
        trust = self.options.trust_remote_code
        tokenizer = load_tokenizer(folder, load_config(folder, trust), trust)
        metadata = self.layout.contents.metadata | self.layout.tokenizer
        return modelfile_commands(metadata, tokenizer, stop_strings(folder))

    def _report(self, summary: GgufSummary) -> GgufReport:
        projector = self.projector
        held = projector.towers if projector else ()
        return GgufReport(
            **vars(summary),
            source_bytes=source_bytes(self.layout.source),
            left_out_towers=[tower for tower in self.layout.contents.towers if tower not in held],
            projector=str(projector.path) if projector else None,
            not_calibrated=self.layout.not_calibrated if self.options.has_importances else [],
        )

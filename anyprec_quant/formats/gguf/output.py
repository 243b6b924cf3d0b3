"""The output whose name ends in .gguf: price each matrix's types, choose them, and encode."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gguf import Keys, PoolingType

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
from anyprec_quant.workers.staging import Staging, flush
from anyprec_quant.workers.task_queue import TaskQueue

from .importances import read_importances
from .plan import GgufPlan, make_gguf_plan
from .pricing import price_matrices
from .reading import open_gguf
from .restoring import restore_gguf
from .stock_sizes import mix_named_by
from .summary import GgufSummary, summarize_gguf, summarize_gguf_file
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


@dataclass(frozen=True)
class GgufOutput(Output):
    """A GGUF file in the making."""

    format = "gguf"
    is_folder = False
    needs_sensitivities = True
    most_builtin_tokens = GGUF_TOKENS

    source: Source
    options: Options
    layout: GgufPlan
    path: Path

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
            layout = make_gguf_plan(source, options, named_mix)
            layout.most_bytes()  # Refuses a size out of reach.
        return cls(layout.source, options, layout, user_path(path))

    def with_weights(self, source: Source) -> Self:
        layout = make_gguf_plan(source, self.options, self.layout.named_mix, self.layout.tokenizer)
        return replace(self, source=layout.source, layout=layout)

    @property
    def matrices(self) -> dict[str, Matrix]:
        return self.layout.matrices

    def check_importances(self, path: Path) -> None:
        read_importances(
            path, self.layout.contents, self.layout.quantized, self.source, self.options
        )

    def preview(self) -> GgufReport:
        layout = self.layout
        types = layout.guess()
        architecture = layout.contents.architecture
        summary = summarize_gguf(architecture, layout.infos(types), layout.file_bytes(types))
        return self._report(summary)

    def missing_bytes(self, staging: Staging | None) -> int:
        is_started = staging is not None and staging.result_of("header") is not None
        return 0 if is_started else self.layout.most_bytes()

    def compilation(self) -> tuple[Any, ...]:
        return (compile_kernels,)

    def write(self, staging: Staging, queue: TaskQueue, importances: Path | None) -> None:
        layout = self.layout
        measured = read_importances(
            importances, layout.contents, layout.quantized, self.source, self.options
        )
        prices = price_matrices(layout.contents, measured, self.options, staging, queue.executor)
        types = layout.choose(prices.costs)
        infos = layout.infos(types)
        if staging.result_of("header") is None:
            create_gguf(staging.path, layout.contents.architecture, layout.header(types), infos)
            flush(staging.path)
            staging.complete("header", True)
        fill = GgufFill(layout.contents, infos, measured, prices.scales)
        fill.write(place_tensors(staging.path, infos), staging, queue.executor)
        staging.complete("expected-kl", prices.expected_kl(types))

    def restore(self, staging: Staging, threads: int, exact: bool) -> Restored:
        dtype = "F32" if exact else "BF16"  # A large model's embeddings alone take gigabytes.
        model = restore_gguf(staging.path, self.source, self.layout.contents, threads, dtype)
        bits = summarize_gguf_file(open_gguf(staging.path)).bits_per_weight
        return Restored([RestoredSize(round(bits, 2), model, staging.result_of("expected-kl"))])

    def finish(self, staging: Staging, check: Check | None) -> GgufReport:
        with show_status("Writing the Modelfile"):
            modelfile = self._write_modelfile()
        report = self._report(summarize_gguf_file(open_gguf(staging.path)))
        expected_kl = staging.result_of("expected-kl") if self.layout.contents.writes_text else None
        return replace(report, expected_kl=expected_kl, modelfile=modelfile)

    def _write_modelfile(self) -> str | None:
        """Write it beside the file, and return its path. A reranker has none: Ollama runs none."""
        from anyprec_quant.formats.gguf.ollama.modelfile import modelfile_commands, write_modelfile
        from anyprec_quant.source.model.pretrained import load_config, load_tokenizer

        contents = self.layout.contents
        metadata = contents.metadata | self.layout.tokenizer
        pooling = metadata.get(Keys.LLM.POOLING_TYPE.format(arch=contents.architecture))
        if pooling is not None:
            is_reranker = pooling.value == PoolingType.RANK
            return None if is_reranker else str(write_modelfile(self.path, []))
        folder = self.source.folder
        trust = self.options.trust_remote_code
        tokenizer = load_tokenizer(folder, load_config(folder, trust), trust)
        commands = modelfile_commands(metadata, tokenizer, stop_strings(folder))
        return str(write_modelfile(self.path, commands))

    def _report(self, summary: GgufSummary) -> GgufReport:
        return GgufReport(
            **vars(summary),
            source_bytes=source_bytes(self.source),
            left_out_towers=self.layout.contents.towers,
        )

"""Write the model card of a set of GGUF files, with its chart and the original's licence.

The folder gets uploaded. So the original's card, which a trainer may have filled with local paths,
gives only some of its metadata and none of its text.
"""

import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from gguf import Keys

from anyprec_quant.formats.card import update_fields
from anyprec_quant.options import Options
from anyprec_quant.precision import describe_size
from anyprec_quant.progress import notify
from anyprec_quant.quality.evaluation import Estimate, Evaluation, WidthQuality
from anyprec_quant.quality.plot import draw_plot
from anyprec_quant.quality.verdict import explain_measure
from anyprec_quant.source.auxiliary_files import is_licence, list_auxiliary_files
from anyprec_quant.source.readme import OUR_MARK, README, read_card

from .contents import Metadata
from .destination import Destination
from .stock_sizes import DEFAULT_MIX, FLOAT_MIXES, LITERAL_MIXES
from .summary import GgufSummary, llama_cpp_command

CHART = "quality.png"
_LICENCE = {
    "license": Keys.General.LICENSE,
    "license_name": Keys.General.LICENSE_NAME,
    "license_link": Keys.General.LICENSE_LINK,
}
_KEPT_FIELDS = (*_LICENCE, "language", "pipeline_tag", "tags", "base_model", "extra_gated_")
# Tags for the original's files, and those that name a repository, which may be a local path.
_DROPPED_TAG = re.compile(r"safetensors|pytorch|(sentence-)?transformers|.*[/\\].*")


@dataclass(frozen=True, kw_only=True)
class SetFile(GgufSummary):
    """One size of a set."""

    paths: list[str]
    """Its file, or the parts of a split one."""
    modelfile: str | None = None
    expected_kl: float | None = None
    quality: WidthQuality | None = None
    """What `evaluate` gives for it, if that was measured."""


def table_of(files: Sequence[SetFile]) -> list[list[str]]:
    """Return a row for each file under a header, without the columns that would be empty."""
    header = ["type", "size", "bits/weight", "KL divergence", "cosine", "score error, %"]
    rows = [[*header, "top-1, %", "verdict"], *map(_row, files)]
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return list(map(list, zip(*filled, strict=True)))


def usual_file(files: Sequence[SetFile]) -> SetFile:
    """Return the file that examples use: the usual size, or else the middle one."""
    return next((file for file in files if file.file_type == DEFAULT_MIX), files[len(files) // 2])


def _row(file: SetFile) -> list[str]:
    size = describe_size(float(f"{file.file_bytes:.3g}"))
    row = [file.file_type or "", size, f"{file.bits_per_weight:.2f}"]
    if (quality := file.quality) is None:
        return [*row, "", "", "", "", ""]
    figures = [_figure(quality.kl, 4), _figure(quality.cosine, 4)]
    figures += [_figure(quality.score_error, 1, 100), _figure(quality.top1_agreement, 1, 100)]
    return [*row, *figures, quality.verdict or ""]


def _figure(estimate: Estimate | None, decimals: int, scale: int = 1) -> str:
    parts = (estimate.value, estimate.standard_error) if estimate else ()
    return " +/- ".join(f"{scale * part:z.{decimals}f}" for part in parts if part is not None)


def _without_perplexity(evaluation: Evaluation) -> Evaluation:
    """On so short a text, its errors are far larger than the differences between files."""
    widths = [replace(width, perplexity=None) for width in evaluation.widths]
    return replace(evaluation, widths=widths, reference_perplexity=None)


@dataclass(frozen=True)
class SetCard:
    """All that the card says."""

    destination: Destination
    files: Sequence[SetFile]
    projector: Path | None
    evaluation: Evaluation | None
    metadata: Metadata
    """That of the files, which names the licence where there is no card."""
    options: Options

    def write(self, folder: Path) -> None:
        if (original := self.destination.model_folder) is not None:
            for name in filter(is_licence, list_auxiliary_files(original)):
                (folder / name).parent.mkdir(exist_ok=True)
                shutil.copyfile(original / name, folder / name)
        (folder / CHART).unlink(missing_ok=True)  # An interrupted run may have drawn it.
        if self.evaluation is not None:
            draw_plot(folder / CHART, _without_perplexity(self.evaluation))
        fields = self._fields()
        if missing := [key for key in ("license", "base_model") if key not in fields]:
            notify(f"The model's {' and '.join(missing)} could not be found. Fill in {README}.")
        head = f"---\n{yaml.safe_dump(fields, allow_unicode=True, sort_keys=False)}---"
        parts = [
            head,
            OUR_MARK,
            *self._opening(),
            *self._table(),
            *self._running(),
            *self._method(),
        ]
        (folder / README).write_bytes(("\n\n".join(parts) + "\n").encode())

    def _fields(self) -> dict[str, Any]:
        folder = self.destination.model_folder
        own = (read_card(folder).fields() if folder else None) or {}
        stated = {name: self.metadata.get(key) for name, key in _LICENCE.items()}
        licence = {name: entry.value for name, entry in stated.items() if entry}
        fields = update_fields(licence | own, self.destination.origin)
        fields = {key: value for key, value in fields.items() if str(key).startswith(_KEPT_FIELDS)}
        tags = [tag for tag in fields["tags"] if not _DROPPED_TAG.fullmatch(str(tag))]
        return fields | {"library_name": "gguf", "tags": ["gguf", *tags]}

    def _opening(self) -> Iterator[str]:
        name = self.destination.name
        origin = self.destination.origin
        named = f"[{origin.repo}](https://huggingface.co/{origin.repo})" if origin else name
        yield f"# {name} in GGUF"
        yield (
            f"These are GGUF files of {named}, for llama.cpp and the programs that are built on "
            "it. The original's licence applies."
        )

    def _table(self) -> Iterator[str]:
        header, *rows = table_of(self.files)
        for row, file in zip(rows, self.files, strict=True):
            first, *others = (Path(path).name for path in file.paths)
            links = [f"[part {number}]({name})" for number, name in enumerate(others, 2)]
            row[0] = ", ".join([f"[{row[0]}]({first})", *links])
        yield "## Files"
        yield "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
        if (evaluation := self.evaluation) is None:
            yield "Their quality was not measured."
            return
        yield f"![Quality against size]({CHART})"
        yield " ".join(explain_measure(evaluation.kind).split())
        has_top1 = "top-1, %" in header
        yield (
            ("Top-1 is how often a file makes the same choice as the original. " * has_top1)
            + f"The figures are those of `anyprec evaluate`, on {evaluation.tokens:,} tokens of a "
            "text that calibration never saw, and +/- is the standard error. They are computed in "
            "float32, so llama.cpp's own rounding adds a little."
        )

    def _running(self) -> Iterator[str]:
        file = usual_file(self.files)
        first = Path(file.paths[0]).name
        projector = self.projector.name if self.projector else None
        commands = [llama_cpp_command(file, first, projector)]
        if file.modelfile:
            commands += self._merging(file)
            commands.append(f"ollama create my-model -f {Path(file.modelfile).name}")
            commands += [] if file.pooling else ["ollama run my-model"]
        yield "## How to run them"
        needs = f"Pictures or sound also need [{projector}]({projector}). " if projector else ""
        for_ollama = ", and for Ollama the Modelfile of the same name" if file.modelfile else ""
        yield f"Download one size{for_ollama}. {needs}Then, for example:"
        yield "\n".join(["```sh", *commands, "```"])
        if split := [each for each in self.files if each.paths[1:]]:
            yield (
                "A size that has parts needs them all, in one folder. Give llama.cpp the first. "
                f"Ollama 0.24 needs them joined, as by `{self._merging(split[0])[0]}`."
            )

    def _merging(self, file: SetFile) -> list[str]:
        whole = self.destination.file(file.file_type).name
        command = f"llama-gguf-split --merge {Path(file.paths[0]).name} {whole}"
        return [command] if file.paths[1:] else []

    def _method(self) -> Iterator[str]:
        sentences = [f"They were made by anyprec-quant {version('anyprec-quant')}."]
        mixes = [file.file_type or "" for file in self.files]
        if floats := [mix for mix in mixes if mix in FLOAT_MIXES]:
            sentences.append(f"In {', '.join(floats)}, the weights are only cast to that type.")
        if quantized := [mix for mix in mixes if mix not in FLOAT_MIXES]:
            sentences += self._quantizing(quantized)
        yield "## How they were made"
        yield " ".join(sentences)

    def _quantizing(self, mixes: list[str]) -> Iterator[str]:
        options = self.options
        if options.importance is not None:
            calibration = "with importances that were measured beforehand"
        elif options.calibrates:
            calibration = f"calibrated on {'a custom' if options.has_text else 'its built-in'} text"
        else:
            calibration = "without calibration"
        yield f"In {', '.join(mixes)}, the weights are quantized, {calibration}."
        yield "Each quantized file has about the size of llama-quantize's of the same name."
        if chosen := [mix for mix in mixes if mix not in LITERAL_MIXES]:
            yield (
                f"In {', '.join(chosen)}, the type of each tensor may differ from that file's, as "
                "it was chosen for this model."
            )
        if options.refine:
            yield "The quantized files were then refined, so that their errors cancel further."
        for sentence, values in {
            "these types were fixed": options.tensor_type,
            "only these tensors are quantized": options.include,
            "these tensors are left unquantized": options.exclude,
        }.items():
            if values:
                listed = ", ".join(f"`{value}`" for value in values)
                yield f"In the quantized files, {sentence}: {listed}."
        if not options.embeddings:
            yield "The embeddings and the head are left unquantized."
        if options.fold:
            yield "The quantized files' columns are rescaled, so **no LoRA adapter fits them**."

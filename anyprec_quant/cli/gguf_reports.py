"""Reports on GGUF files and their sets, as text for people."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from anyprec_quant.quality.verdict import explain_measure

from .formatting import (
    as_argument,
    format_bytes,
    format_table,
    printable,
)
from .report_parts import (
    DRY_RUN,
    WITHOUT_DRY_RUN,
    describe_quality,
    how_to_evaluate,
    paragraphs,
    tensor_kind,
    wrap,
    wrote,
)

if TYPE_CHECKING:
    from anyprec_quant.formats.gguf.output import GgufReport, GgufRunReport, GgufSetReport
    from anyprec_quant.formats.gguf.summary import GgufSummary, KindSummary


def inspected_gguf(summary: GgufSummary) -> str:
    return "\n\n".join([_labels(summary), types_table(summary), totals(summary)])


def types_table(summary: GgufSummary) -> str:
    rows = [
        [
            printable(kind.name.removesuffix(".weight")),
            _types(kind),
            f"{kind.bits_per_weight:.2f}",
            format_bytes(kind.tensor_bytes),
        ]
        for kind in summary.kinds
    ]
    return format_table([["tensors", "count and type", "bits/weight", "size"], *rows], left=2)


def totals(summary: GgufSummary) -> str:
    return (
        f"{len(summary.tensors):,} tensors hold {summary.parameters:,} parameters, at "
        f"{summary.bits_per_weight:.2f} bits a weight. "
        f"The file takes {format_bytes(summary.file_bytes)}."
    )


def _labels(summary: GgufSummary) -> str:
    labels = {
        "Name": summary.name,
        "Architecture": summary.architecture,
        "Base model": summary.base_model,
        "Quantized by": summary.quantized_by or "not stated",
        "File type": summary.file_type,
        "Folded": "yes, so no LoRA adapter for the original fits" if summary.folded else None,
    }
    rows = [[f"{label}:", printable(value[:200])] for label, value in labels.items() if value]
    return format_table(rows, left=2)


def _types(kind: KindSummary) -> str:
    return ", ".join(f"{count} {name}" for name, count in kind.types.items())


def quantized_gguf(report: GgufReport, model: str, output: str) -> str:
    sizes = wrap(f"{totals(report)} The original takes {format_bytes(report.source_bytes)}.")
    sizes = "\n".join([sizes, *_gguf_notes(report)])
    if report.dry_run:
        head = f"{DRY_RUN}\nIt would be a GGUF file of about this size:"
        return paragraphs(head, sizes, f"{WITHOUT_DRY_RUN}.")
    path = str(Path(output))
    steps = [_how_to_evaluate_gguf(report, model, path)]
    steps += _how_to_run(report, path, report.modelfile, report.projector)
    quality = describe_quality(report.check, can_grow=True)
    return paragraphs(wrote(report, output), types_table(report), sizes, quality, "\n".join(steps))


def quantized_set(report: GgufSetReport, model: str, output: str | None) -> str:
    from anyprec_quant.formats.gguf.set_card import table_of, usual_file

    files = report.files
    header, *rows = table_of(files)
    for row, file in zip(rows, files, strict=True):
        row[0] = printable(Path(file.paths[0]).name)
    shown = len(header) - (header[-1] == "verdict")  # The line would be too long.
    table = format_table([row[:shown] for row in [["file", *header[1:]], *rows]], left=1)
    notes = [f"The original takes {format_bytes(report.source_bytes)}.", *_gguf_notes(report)]
    if report.dry_run or output is None:
        head = f"{DRY_RUN}\nIt would be a set of GGUF files of about these sizes:"
        ending = f"{WITHOUT_DRY_RUN}{'' if output else ', and with a folder as OUT'}."
        return paragraphs(head, table, "\n".join(notes), ending)
    quality = "Their quality was not measured."
    if report.check and files[0].quality:
        verdicts = (f"- {f.file_type} is {f.quality.verdict}." for f in files if f.quality)
        quality = paragraphs("\n".join(verdicts), explain_measure(report.check.kind))
    steps = [
        f"Its model card is {printable(Path(output) / 'README.md')}.",
        f"To publish it: hf upload YOUR_NAME/MODEL_NAME-GGUF {as_argument(output)}",
        _how_to_evaluate_gguf(report, model, output),
    ]
    usual = usual_file(files)
    modelfile = None if usual.paths[1:] else usual.modelfile  # The card says how to join parts.
    steps += _how_to_run(usual, usual.paths[0], modelfile, report.projector)
    return paragraphs(wrote(report, output), table, "\n".join(notes), quality, "\n".join(steps))


def _gguf_notes(report: GgufRunReport) -> Iterator[str]:
    if report.projector:
        yield f"Pictures or sound need a second file: {printable(report.projector)}"
    if report.left_out_towers:
        yield f"Left out: {printable(', '.join(report.left_out_towers))}."
    if report.not_calibrated:
        kinds = ", ".join(dict.fromkeys(map(tensor_kind, report.not_calibrated)))
        cautious = f"Calibration could not measure {kinds}, which got a cautious type."
        yield wrap(f"{cautious} The check leaves that out." if report.check else cautious)


def _how_to_evaluate_gguf(report: GgufRunReport, model: str, path: str) -> str:
    original = (report.reference or "MODEL") if report.from_gguf else None
    return how_to_evaluate(model, path, original)


def _how_to_run(
    summary: GgufSummary, path: str, modelfile: str | None, projector: str | None
) -> Iterator[str]:
    from anyprec_quant.formats.gguf.summary import llama_cpp_command

    if modelfile:
        yield f"For Ollama: ollama create my-model -f {as_argument(modelfile)}"
    command = llama_cpp_command(summary, as_argument(path), projector and as_argument(projector))
    yield f"Next: {command}"

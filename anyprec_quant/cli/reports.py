"""The jobs' results as text for people, or as JSON."""

from __future__ import annotations

import json
import shlex
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anyprec_quant.files.documents import user_path
from anyprec_quant.files.matrix import in_any_block
from anyprec_quant.quality.verdict import KL_MEANING, Check, explain_measure
from anyprec_quant.source.kinds import Kind

from .formatting import (
    as_argument,
    format_bytes,
    format_count,
    format_legend,
    format_table,
    printable,
)

if TYPE_CHECKING:
    from anyprec_quant.formats.folder_output import QuantizeReport
    from anyprec_quant.formats.gguf.output import GgufReport, GgufRunReport, GgufSetReport
    from anyprec_quant.formats.gguf.summary import GgufSummary, KindSummary
    from anyprec_quant.formats.output import Report
    from anyprec_quant.formats.summary import Summary
    from anyprec_quant.inference.engine.generation_options import Generation
    from anyprec_quant.jobs.calibrate import CalibrationReport

_LINE_WIDTH = 80
_COLUMNS = {
    "bits/weight": "what a quantized weight takes on average, overheads included",
    "memory to run": "what `anyprec chat` needs, with up to 8,192 tokens of context",
    "error": "how far the weights have moved (not how much the answers change)",
    "expected KL": "a rough estimate of the KL divergence that `evaluate` measures",
}
_DRY_RUN = "Dry run: nothing was written."
_WITHOUT_DRY_RUN = "To write it, run this again without --dry-run"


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


def as_json(result: Any) -> str:
    """JSON has no NaN or infinity, so those become null."""
    plain = json.loads(json.dumps(result, default=asdict), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2)


def quantized(
    report: QuantizeReport | GgufReport | GgufSetReport, model: str, output: str | None
) -> str:
    # These are too slow to import for --help.
    from anyprec_quant.formats.gguf.output import GgufReport, GgufSetReport

    if isinstance(report, GgufSetReport):
        return _quantized_set(report, model, output)
    if isinstance(report, GgufReport):
        return _quantized_gguf(report, model, output or "")
    sizes = [_left_out(report), _sizes(report), _beside_source(report)]
    if output is None or report.widths[0].error is None:
        head = f"{_DRY_RUN}\nIt would be {_holds(report)}."
        ending = f"{_WITHOUT_DRY_RUN}{'' if output else ', and with a folder as OUT'}."
        return _paragraphs(head, _plan(report), *sizes, ending)
    head = f"{_wrote(report, output)}\nIt is {_holds(report)}."
    folder = as_argument(output)
    steps = [f"To publish it: hf upload YOUR_NAME/MODEL_NAME {folder}"]
    if report.kind.measure:
        steps.insert(0, _how_to_evaluate(model, output))
    steps.append(_next_step(report.kind, output))
    has_target = bool(report.recipe.get("bpw") or report.recipe.get("size"))
    quality = _quality(report.check, can_grow=has_target)
    scale = "" if report.check else _kl_meaning(report)  # The check has its own.
    return _paragraphs(head, *sizes, scale, quality, "\n".join(steps))


def _quantized_gguf(report: GgufReport, model: str, output: str) -> str:
    sizes = _wrap(f"{totals(report)} The original takes {format_bytes(report.source_bytes)}.")
    sizes = "\n".join([sizes, *_gguf_notes(report)])
    if report.dry_run:
        head = f"{_DRY_RUN}\nIt would be a GGUF file of about this size:"
        return _paragraphs(head, sizes, f"{_WITHOUT_DRY_RUN}.")
    path = str(Path(output))
    steps = [_how_to_evaluate_gguf(report, model, path)]
    steps += _how_to_run(report, path, report.modelfile, report.projector)
    quality = _quality(report.check, can_grow=True)
    return _paragraphs(
        _wrote(report, output), types_table(report), sizes, quality, "\n".join(steps)
    )


def _quantized_set(report: GgufSetReport, model: str, output: str | None) -> str:
    from anyprec_quant.formats.gguf.set_card import table_of, usual_file

    files = report.files
    header, *rows = table_of(files)
    for row, file in zip(rows, files, strict=True):
        row[0] = printable(Path(file.paths[0]).name)
    shown = len(header) - (header[-1] == "verdict")  # The line would be too long.
    table = format_table([row[:shown] for row in [["file", *header[1:]], *rows]], left=1)
    notes = [f"The original takes {format_bytes(report.source_bytes)}.", *_gguf_notes(report)]
    if report.dry_run or output is None:
        head = f"{_DRY_RUN}\nIt would be a set of GGUF files of about these sizes:"
        ending = f"{_WITHOUT_DRY_RUN}{'' if output else ', and with a folder as OUT'}."
        return _paragraphs(head, table, "\n".join(notes), ending)
    quality = "Their quality was not measured."
    if report.check and files[0].quality:
        verdicts = (f"- {f.file_type} is {f.quality.verdict}." for f in files if f.quality)
        quality = _paragraphs("\n".join(verdicts), explain_measure(report.check.kind))
    steps = [
        f"Its model card is {printable(Path(output) / 'README.md')}.",
        f"To publish it: hf upload YOUR_NAME/MODEL_NAME-GGUF {as_argument(output)}",
        _how_to_evaluate_gguf(report, model, output),
    ]
    usual = usual_file(files)
    modelfile = None if usual.paths[1:] else usual.modelfile  # The card says how to join parts.
    steps += _how_to_run(usual, usual.paths[0], modelfile, report.projector)
    return _paragraphs(_wrote(report, output), table, "\n".join(notes), quality, "\n".join(steps))


def _gguf_notes(report: GgufRunReport) -> Iterator[str]:
    if report.projector:
        yield f"Pictures or sound need a second file: {printable(report.projector)}"
    if report.left_out_towers:
        yield f"Left out: {printable(', '.join(report.left_out_towers))}."
    if report.not_calibrated:
        kinds = ", ".join(dict.fromkeys(map(_kind, report.not_calibrated)))
        cautious = f"Calibration could not measure {kinds}, which got a cautious type."
        yield _wrap(f"{cautious} The check leaves that out." if report.check else cautious)


def _how_to_evaluate_gguf(report: GgufRunReport, model: str, path: str) -> str:
    original = (report.reference or "MODEL") if report.from_gguf else None
    return _how_to_evaluate(model, path, original)


def _how_to_run(
    summary: GgufSummary, path: str, modelfile: str | None, projector: str | None
) -> Iterator[str]:
    from anyprec_quant.formats.gguf.summary import llama_cpp_command

    if modelfile:
        yield f"For Ollama: ollama create my-model -f {as_argument(modelfile)}"
    command = llama_cpp_command(summary, as_argument(path), projector and as_argument(projector))
    yield f"Next: {command}"


def calibrated(report: CalibrationReport, output: str) -> str:
    tensors = format_count(report.tensors, "tensor")
    lines = [
        f"Wrote {printable(output)}, with the {report.method} importances of {tensors}.",
        _calibration(report.tokens, report.unreached),
        f"Next: add --importance {as_argument(output)} to `anyprec quantize`.",
    ]
    if output.lower().endswith(".gguf"):
        lines.append("llama-quantize takes it too, as --imatrix.")
    return "\n".join(lines)


def inspected(summary: Summary | GgufSummary) -> str:
    from anyprec_quant.formats.summary import Summary  # Too slow an import for --help.

    if not isinstance(summary, Summary):
        return inspected_gguf(summary)
    used = (
        f"{key}={value}" for key, value in summary.recipe.items() if value or type(value) is int
    )
    recipe = _wrap(printable(f"Quantized with: {', '.join(used)}"))
    sections = [f"This is {_holds(summary)}.", recipe, _plan(summary), _sizes(summary)]
    sections.append(_kl_meaning(summary))
    if not summary.mixes and summary.bits_per_weight > 12:
        sections.append(
            "A plain checkpoint of a small model is large, since every row stores its own\n"
            "values to round to. For a smaller one, run `anyprec quantize --bpw 5` on the\n"
            "original, or keep only the sizes up to 4 bits with `anyprec export --bits 4`."
        )
    if summary.verified_tensors:
        sections.append(f"All {summary.verified_tensors:,} stored tensors match their checksums.")
    return _paragraphs(*sections)


def serving(address: str, names: list[str]) -> str:
    name, *others = map(printable, names)
    head = f"Serving the model {name} at {address}. Ctrl-C stops it."
    if not others:
        return head
    endings = " ".join(other.removeprefix(name) for other in others)
    return f"{head}\nFor another size, add one of these to the model's name: {endings}"


def precision(bits: float) -> str:
    return f"{bits} bits{'' if isinstance(bits, int) else ' a weight'}"


def written(generation: Generation) -> str:
    rate = generation.tokens_per_second
    count = generation.new_tokens
    speed = "" if rate is None else f", {rate:.1f} tokens a second"
    ending = {"length": ", cut off at the token limit", "cancelled": ", stopped"}
    return (
        f"{count} token{'' if count == 1 else 's'}{speed}{ending.get(generation.finish_reason, '')}"
    )


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def _wrap(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def _wrote(report: Report, output: str) -> str:
    head = f"Wrote {printable(output)} in {report.seconds:.1f} s."
    if not report.calibration_tokens:
        return head
    return f"{head} {_calibration(report.calibration_tokens, report.unreached)}"


def _holds(summary: Summary) -> str:
    """The kind of checkpoint, and its sizes."""
    if summary.mixes:
        return f"a compact checkpoint of {summary.mixes[-1].bits_per_weight:.2f} bits a weight"
    fewest = summary.widths[0].bits
    most = summary.widths[-1].bits
    span = f"{fewest} to {most}" if fewest < most else most
    return f"a plain checkpoint that runs at {span} bits"


def _kl_meaning(summary: Summary) -> str:
    return KL_MEANING if any(mix.expected_kl is not None for mix in summary.mixes) else ""


def _quality(check: Check | None, can_grow: bool) -> str:
    if check is None:
        return "Its quality was not measured."
    if can_grow and not any(size.has_small_loss for size in check.sizes):
        return f"{check.describe()}\nTo lose less, quantize again with a larger --bpw or --size."
    return check.describe()


def _next_step(kind: Kind, output: str) -> str:
    if kind is Kind.CAUSAL:
        return f"Next: {_program()} chat {as_argument(output)}"
    if kind is Kind.UNKNOWN:
        return f"Next: {_program()} inspect {as_argument(output)}"
    return f"Next, in Python: model = anyprec_quant.load({printable(repr(output))})"


def _how_to_evaluate(model: str, output: str, original: str | None = None) -> str:
    """An output remembers its original only if that was its source, and came from the Hub."""
    original = original or (model if user_path(model).is_dir() else None)
    reference = f" --reference {as_argument(original)}" if original else ""
    return f"To measure its quality: {_program()} evaluate {as_argument(output)}{reference}"


def _program() -> str:
    """What to type: in an environment that is not activated, `anyprec` alone is not found."""
    is_hidden = Path(sys.argv[0]).stem == "anyprec" and not shutil.which("anyprec")
    return printable(shlex.quote(sys.argv[0])) if is_hidden else "anyprec"


def _beside_source(report: QuantizeReport) -> str:
    """Both sizes, in bits for each true parameter too."""
    ratio = report.source_bytes / report.file_bytes
    factor = max(ratio, 1 / ratio)
    verdict = f"{factor:.1f} times {'smaller' if ratio > 1 else 'larger'}"
    if factor < 1.05:
        verdict = "about the same"
    sizes = {"original": report.source_bytes, "result": report.file_bytes}
    lines = (
        format_table(
            [
                [name, format_bytes(size), f"{8 * size / report.parameters:.1f} bits a parameter"]
                for name, size in sizes.items()
            ]
        )
        + f", {verdict}"
    )
    if report.compact_bytes and report.compact_bytes < report.file_bytes:
        lines += (
            "\nWith --compact, the same sizes would take about "
            f"{format_bytes(report.compact_bytes)}, "
            f"{1 - report.compact_bytes / report.file_bytes:.0%} less."
            "\nFor a smaller result still, name a size: start with --bpw 5."
        )
    return lines


def _calibration(tokens: int, unreached: int) -> str:
    what = "matrix or expert" if unreached == 1 else "matrices or experts"
    missed = (
        f"\nThe text never reached {unreached:,} {what}, which may lose more quality. "
        "A longer or more varied text may help."
    )
    return f"Calibration used {tokens:,} tokens.{missed if unreached else ''}"


def _kind(name: str) -> str:
    return printable(in_any_block(name))


def _left_out(report: QuantizeReport) -> str:
    kinds = ", ".join(dict.fromkeys(map(_kind, report.left_out)))
    return f"Not stored, since the model rebuilds them: {kinds}." if kinds else ""


def _plan(summary: Summary) -> str:
    kinds = Counter(
        (
            _kind(name),
            " x ".join(map(str, record["shape"])) + (" transposed" if record["transposed"] else ""),
            record["dtype"],
        )
        for name, record in summary.tensors.items()
    )
    rows = [[name, str(count), shape, dtype] for (name, shape, dtype), count in kinds.items()]
    return format_table([["quantized tensors", "count", "shape", "dtype"], *rows], left=1)


def _sizes(summary: Summary) -> str:
    share = summary.quantized_parameters / summary.parameters
    tensors = format_count(len(summary.tensors), "tensor")
    head = f"{share:.1%} of its {summary.parameters:,} parameters are quantized, in {tensors}."
    can_chat = summary.kind is Kind.CAUSAL
    commands = "`anyprec chat`, `serve` or `export`"
    if not can_chat:
        commands = "`anyprec export`, or give it to `load` in Python"
    if summary.mixes:
        table = _mixes(summary)
        hint = "The last row is the whole checkpoint. To run or export a smaller size, add\n"
        hint += f"--bpw or --size to {commands}."
    else:
        table = _widths(summary)
        hint = "The row `all` is the whole checkpoint. To run or export one size, add --bits\n"
        hint += f"to {commands}."
    if not can_chat:
        column = table[0].index("memory to run")
        table = [row[:column] + row[column + 1 :] for row in table]
    has_choice = len(summary.mixes or summary.widths) > 1
    legend = format_legend(table[0], _COLUMNS)
    return _paragraphs(head, format_table(table), legend, hint if has_choice else "")


def _mixes(summary: Summary) -> list[list[str]]:
    header = ["bits/weight", "model size", "memory to run", "error", "expected KL"]
    rows = [
        [
            f"{mix.bits_per_weight:.2f}",
            format_bytes(mix.model_bytes),
            format_bytes(mix.memory_bytes),
            *([] if mix.error is None else [f"{mix.error:.2%}"]),
            *([] if mix.expected_kl is None else [f"{mix.expected_kl:#.2g}"]),
        ]
        for mix in summary.mixes
    ]
    return [header[: len(rows[0])], *rows]


def _widths(summary: Summary) -> list[list[str]]:
    rows = [
        [
            str(width.bits),
            "" if width.error is None else f"{width.error:.2%}",
            f"{width.bits_per_weight:.2f}",
            format_bytes(width.model_bytes),
            format_bytes(width.memory_bytes),
        ]
        for width in summary.widths
    ]
    rows.append(["all", "", f"{summary.bits_per_weight:.2f}", format_bytes(summary.file_bytes), ""])
    rows.insert(0, ["bits", "error", "bits/weight", "model size", "memory to run"])
    if summary.widths[0].error is None:
        return [[row[0], *row[2:]] for row in rows]
    return rows

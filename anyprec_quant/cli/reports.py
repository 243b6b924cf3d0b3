"""The jobs' results as text for people, or as JSON. `gguf_reports` has those on GGUF files."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from anyprec_quant.quality.verdict import KL_MEANING
from anyprec_quant.source.kinds import Kind

from .formatting import (
    as_argument,
    format_bytes,
    format_count,
    format_legend,
    format_table,
    printable,
)
from .gguf_reports import inspected_gguf, quantized_gguf, quantized_set
from .report_parts import (
    DRY_RUN,
    WITHOUT_DRY_RUN,
    describe_calibration,
    describe_quality,
    how_to_evaluate,
    paragraphs,
    program,
    tensor_kind,
    wrap,
    wrote,
)

if TYPE_CHECKING:
    from anyprec_quant.formats.folder_output import QuantizeReport
    from anyprec_quant.formats.gguf.output import GgufReport, GgufSetReport
    from anyprec_quant.formats.gguf.summary import GgufSummary
    from anyprec_quant.formats.summary import Summary
    from anyprec_quant.inference.engine.generation_options import Generation
    from anyprec_quant.jobs.calibrate import CalibrationReport

_COLUMNS = {
    "bits/weight": "what a quantized weight takes on average, overheads included",
    "memory to run": "what `anyprec chat` needs, with up to 8,192 tokens of context",
    "error": "how far the weights have moved (not how much the answers change)",
    "expected KL": "a rough estimate of the KL divergence that `evaluate` measures",
}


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
        return quantized_set(report, model, output)
    if isinstance(report, GgufReport):
        return quantized_gguf(report, model, output or "")
    sizes = [_left_out(report), _sizes(report), _beside_source(report)]
    if output is None or report.widths[0].error is None:
        head = f"{DRY_RUN}\nIt would be {_holds(report)}."
        ending = f"{WITHOUT_DRY_RUN}{'' if output else ', and with a folder as OUT'}."
        return paragraphs(head, _plan(report), *sizes, ending)
    head = f"{wrote(report, output)}\nIt is {_holds(report)}."
    folder = as_argument(output)
    steps = [f"To publish it: hf upload YOUR_NAME/MODEL_NAME {folder}"]
    if report.kind.measure:
        steps.insert(0, how_to_evaluate(model, output))
    steps.append(_next_step(report.kind, output))
    has_target = bool(report.recipe.get("bpw") or report.recipe.get("size"))
    quality = describe_quality(report.check, can_grow=has_target)
    scale = "" if report.check else _kl_meaning(report)  # The check has its own.
    return paragraphs(head, *sizes, scale, quality, "\n".join(steps))


def calibrated(report: CalibrationReport, output: str) -> str:
    tensors = format_count(report.tensors, "tensor")
    lines = [
        f"Wrote {printable(output)}, with the {report.method} importances of {tensors}.",
        describe_calibration(report.tokens, report.unreached),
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
    recipe = wrap(printable(f"Quantized with: {', '.join(used)}"))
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
    return paragraphs(*sections)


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


def _next_step(kind: Kind, output: str) -> str:
    if kind is Kind.CAUSAL:
        return f"Next: {program()} chat {as_argument(output)}"
    if kind is Kind.UNKNOWN:
        return f"Next: {program()} inspect {as_argument(output)}"
    return f"Next, in Python: model = anyprec_quant.load({printable(repr(output))})"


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


def _left_out(report: QuantizeReport) -> str:
    kinds = ", ".join(dict.fromkeys(map(tensor_kind, report.left_out)))
    return f"Not stored, since the model rebuilds them: {kinds}." if kinds else ""


def _plan(summary: Summary) -> str:
    kinds = Counter(
        (
            tensor_kind(name),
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
    return paragraphs(head, format_table(table), legend, hint if has_choice else "")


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

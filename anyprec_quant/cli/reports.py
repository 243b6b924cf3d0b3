"""The jobs' results as text for people, or as JSON."""

from __future__ import annotations

import json
import shlex
import shutil
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anyprec_quant.checkpoints.names import in_any_block

from .formatting import format_bytes, format_count, format_table, printable
from .gguf_reports import inspected_gguf, totals, types_table

if TYPE_CHECKING:
    from anyprec_quant.engine.options import Generation
    from anyprec_quant.jobs.calibrate import CalibrationReport
    from anyprec_quant.jobs.evaluate import Estimate, Evaluation
    from anyprec_quant.jobs.gguf_summary import GgufSummary
    from anyprec_quant.jobs.inspect import Summary
    from anyprec_quant.jobs.quantize import QuantizeReport
    from anyprec_quant.jobs.quantize_gguf import GgufReport


def as_json(result: Any) -> str:
    return json.dumps(result, indent=2, default=asdict)


def quantized(report: QuantizeReport | GgufReport, output: str | None) -> str:
    from anyprec_quant.jobs.quantize import QuantizeReport  # Too slow an import for --help.

    if not isinstance(report, QuantizeReport):
        return _quantized_gguf(report, output or "")
    sizes = [*_left_out(report), _sizes(report), "", _beside_source(report)]
    if output is None or report.widths[0].error is None:
        return "\n".join(["Dry run: nothing was written.", "", _plan(report), "", *sizes])
    lines = [f"Wrote {printable(output)} in {report.seconds:.1f} s."]
    if report.calibration_tokens:
        lines.append(_calibration(report.calibration_tokens, report.unreached))
    command = "chat" if report.writes_text else "inspect"
    scores = ["", report.check.describe()] if report.check else []
    return "\n".join(
        [*lines, *sizes, *scores, "", f"Next: {_program()} {command} {_as_argument(output)}"]
    )


def _quantized_gguf(report: GgufReport, output: str) -> str:
    sizes = f"{totals(report)} The source takes {format_bytes(report.source_bytes)}."
    if report.left_out:
        towers = printable(", ".join(report.left_out))
        sizes += f"\nIt holds only the text model. Left out: {towers}."
    if report.dry_run:
        return f"Dry run: nothing was written. The real run chooses the types.\n{sizes}"
    head = f"Wrote {printable(output)} in {report.seconds:.1f} s."
    if report.calibration_tokens:
        head += "\n" + _calibration(report.calibration_tokens, report.unreached)
    scores = [report.check.describe()] if report.check else []
    following = f"Next: llama-cli -m {_as_argument(str(Path(output)))}"
    return "\n\n".join([head, types_table(report), sizes, *scores, following])


def calibrated(report: CalibrationReport, output: str) -> str:
    tensors = format_count(report.tensors, "tensor")
    calibration = _calibration(report.tokens, report.unreached)
    return f"Wrote the {report.method} importances of {tensors} to {output}.\n{calibration}"


def inspected(summary: Summary | GgufSummary) -> str:
    from anyprec_quant.jobs.inspect import Summary  # Too slow an import for --help.

    if not isinstance(summary, Summary):
        return inspected_gguf(summary)
    used = (
        f"{key}={value}" for key, value in summary.recipe.items() if value or type(value) is int
    )
    recipe = printable(f"First quantized with: {', '.join(used)}")
    sections = [recipe, _plan(summary), _sizes(summary)]
    if not summary.mixes and summary.bits_per_weight > 12:
        sections.append(
            "On rows this short, the wide widths' codebooks are large. For a smaller file, use\n"
            "`quantize --compact`, or keep fewer widths: `--parent-bits 4`, or `export --bits 4`."
        )
    if summary.verified_tensors:
        sections.append(f"All {summary.verified_tensors:,} stored tensors match their checksums.")
    return "\n\n".join(sections)


def evaluated(evaluation: Evaluation) -> str:
    header = [
        "bits",
        "bits/weight",
        "model size",
        "perplexity",
        "KL divergence",
        "top-1 agreement, %",
    ]
    rows = [
        [
            str(width.bits) if isinstance(width.bits, int) else "mix",
            f"{width.bits_per_weight:.2f}",
            format_bytes(width.model_bytes),
            _estimate(width.perplexity, ".2f"),
            _estimate(width.kl, ".6f"),
            _estimate(width.top1_agreement, ".1f", scale=100),
        ]
        for width in evaluation.widths
    ]
    if evaluation.reference_perplexity is None:
        header = header[:4]
        rows = [row[:4] for row in rows]
    else:
        rows.append(
            ["reference", "", "", _estimate(evaluation.reference_perplexity, ".2f"), "", ""]
        )
    tokens = format_count(evaluation.tokens, "token")
    windows = format_count(evaluation.windows, "window")
    errors = "Each value has its standard error."
    if evaluation.windows == 1:
        errors = "Standard errors need two windows or more."
    return f"Predicted {tokens} in {windows}. {errors}\n\n{format_table([header, *rows])}"


def serving(address: str, names: list[str]) -> str:
    name, *others = map(printable, names)
    more = f"\nFor another precision, add to that name: {' '.join(o[len(name) :] for o in others)}"
    return f"Serving the model {name} at {address}. Ctrl-C stops it.{more if others else ''}"


def precision(bits: float) -> str:
    return f"{bits} bits{'' if isinstance(bits, int) else ' a weight'}"


def written(generation: Generation) -> str:
    rate = generation.tokens_per_second
    count = generation.new_tokens
    speed = "" if rate is None else f", {rate:.1f} tokens a second"
    ending = {"length": ", cut off at the limit", "cancelled": ", stopped"}
    return (
        f"{count} token{'' if count == 1 else 's'}{speed}{ending.get(generation.finish_reason, '')}"
    )


def _as_argument(path: str) -> str:
    return printable(shlex.quote(f"./{path}" if path.startswith("-") else path))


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
    sizes = {"source": report.source_bytes, "result": report.file_bytes}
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
            "\nWith --compact, the same widths would take about "
            f"{format_bytes(report.compact_bytes)}, "
            f"{1 - report.compact_bytes / report.file_bytes:.0%} less. --bpw or --size goes lower."
        )
    return lines


def _calibration(tokens: int, unreached: int) -> str:
    what = "matrix or expert" if unreached == 1 else "matrices or experts"
    missed = f" It never reached {unreached:,} {what}, which got equal importances."
    return f"Calibration used {tokens:,} tokens.{missed if unreached else ''}"


def _kind(name: str) -> str:
    return printable(in_any_block(name))


def _left_out(report: QuantizeReport) -> list[str]:
    kinds = ", ".join(dict.fromkeys(map(_kind, report.left_out)))
    return [f"Left out, as the model rebuilds them: {kinds}."] if kinds else []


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
    tensors = format_count(len(summary.tensors), "quantized tensor")
    verb = "holds" if len(summary.tensors) == 1 else "hold"
    return (
        f"{tensors} {verb} {share:.1%} of {summary.parameters:,} "
        f"parameters.\n\n{_mixes(summary) if summary.mixes else _widths(summary)}"
    )


def _mixes(summary: Summary) -> str:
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
    hint = "\n\nThe last row is the whole file. --bpw or --size picks a smaller size from it."
    return format_table([header[: len(rows[0])], *rows]) + (hint if rows[1:] else "")


def _widths(summary: Summary) -> str:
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
        rows = [[row[0], *row[2:]] for row in rows]
    return format_table(rows)


def _estimate(estimate: Estimate | None, form: str, scale: float = 1) -> str:
    if estimate is None:
        return ""
    parts = (estimate.value, estimate.standard_error)
    return " +/- ".join(format(scale * part, form) for part in parts if part is not None)

"""The result of `evaluate` as text for people: one table, and a verdict for each row."""

import os
from collections import Counter
from pathlib import Path

from anyprec_quant.precision import MAX_BITS
from anyprec_quant.quality.evaluation import Estimate, Evaluation, WidthQuality
from anyprec_quant.quality.verdict import explain_measure

from .formatting import format_bytes, format_count, format_legend, format_table, printable
from .reports import precision

_COLUMNS = {
    "bits/weight": "the average over the quantized weights, or over all of a GGUF file's",
    "perplexity": "how badly the model predicts the text; lower is better",
    "top-1, %": "how often it picks the same next token as the original",
    "same label, %": "how often it picks the same label as the original",
}


def evaluated(evaluation: Evaluation) -> str:
    tokens = format_count(evaluation.tokens, "token")
    pieces = format_count(evaluation.windows, "piece")
    errors = "+/- is the standard error."
    if evaluation.windows == 1:
        errors = "Standard errors need two pieces or more."
    verb = "Predicted" if evaluation.kind.predicts_tokens else "Read"
    names = _short_names(evaluation)
    table = _scores(evaluation, names)
    paragraphs = [
        f"{verb} {tokens} in {pieces} of text. {errors}",
        format_table(table, left=int(evaluation.has_several_models)),
        format_legend(table[0], _COLUMNS),
    ]
    if evaluation.widths[0].verdict is None:
        paragraphs.append("To see how much was lost, name the original model with --reference.")
    else:
        rows = Counter(names)
        verdicts = (
            f"- {_subject(width, name, rows[name] > 1)} is {width.verdict}."
            for width, name in zip(evaluation.widths, names, strict=True)
        )
        paragraphs += [explain_measure(evaluation.kind), "\n".join(verdicts)]
    return "\n\n".join(paragraphs)


def _short_names(evaluation: Evaluation) -> list[str]:
    """Return each row's model without the folders that all share. A lone model needs no name."""
    if not evaluation.has_several_models:
        return [""] * len(evaluation.widths)
    paths = [Path(width.name).parts for width in evaluation.widths]
    shared = len(os.path.commonprefix([parts[:-1] for parts in paths]))  # noqa: RUF071 - of parts
    return [printable(Path(*parts[shared:])) for parts in paths]


def _scores(evaluation: Evaluation, names: list[str]) -> list[list[str]]:
    """Return the table, without the columns that would be empty."""
    header = ["model", "bits", "bits/weight", "model size", "perplexity", "KL divergence", "cosine"]
    header += ["score error, %", "top-1, %" if evaluation.kind.predicts_tokens else "same label, %"]
    rows = [
        [
            name,
            str(width.bits) if isinstance(width.bits, int) and width.bits <= MAX_BITS else "",
            f"{width.bits_per_weight:.2f}",
            format_bytes(width.model_bytes),
            _estimate(width.perplexity, ".2f"),
            _estimate(width.kl, ".6f"),
            _estimate(width.cosine, ".5f"),
            _estimate(width.score_error, ".2f", scale=100),
            _estimate(width.top1_agreement, ".1f", scale=100),
        ]
        for width, name in zip(evaluation.widths, names, strict=True)
    ]
    if baseline := evaluation.reference_perplexity:
        label = "model" if evaluation.has_several_models else "bits/weight"
        cells = {label: "original", "perplexity": _estimate(baseline, ".2f")}
        rows.append([cells.get(column, "") for column in header])
    filled = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return [[row[column] for column in filled] for row in [header, *rows]]


def _subject(width: WidthQuality, name: str, has_other_sizes: bool) -> str:
    if name and not has_other_sizes:
        return name
    size = precision(width.bits if isinstance(width.bits, int) else round(width.bits, 2))
    return f"At {size}, {name or 'it'}"


def _estimate(estimate: Estimate | None, form: str, scale: float = 1) -> str:
    if estimate is None:
        return ""
    parts = (estimate.value, estimate.standard_error)
    return " +/- ".join(format(scale * part, form) for part in parts if part is not None)

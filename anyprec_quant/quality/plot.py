"""The picture of quality against size that `evaluate` draws."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError

from .evaluation import Evaluation, WidthQuality

_FORMATS = (".png", ".svg", ".pdf")
_PANELS = {
    "perplexity": "Perplexity",
    "kl": "KL divergence from the reference",
    "cosine": "Cosine with the reference's vectors",
    "score_error": "Relative error of the labels' scores",
}
_LEAST_SHOWN = 1e-5  # on a logarithmic axis
_SEPARATOR = re.compile(r"[-/\\]|\.(?!\d)")
_ENDING = re.compile(r"(-\d{5}-of-\d{5})?\.gguf$", re.IGNORECASE)


def check_plot(path: Path) -> None:
    """Refuse before the long work what `draw_plot` would fail on after it."""
    if path.suffix.lower() not in _FORMATS:
        raise AnyprecError(f"--plot {path} must end in one of {', '.join(_FORMATS)}.")
    if not path.parent.is_dir() or path.is_dir():
        raise AnyprecError(f"--plot {path} must name a file in a folder that exists.")


def draw_plot(path: Path, evaluation: Evaluation) -> None:
    """Save a plot with a panel for each measure, and a line for each series of rows."""
    from matplotlib.figure import Figure  # Slow to import. Not pyplot, which has global state.

    widths = evaluation.widths
    panels = {key: label for key, label in _PANELS.items() if getattr(widths[0], key)}
    labels = _point_labels(evaluation)
    figure = Figure(figsize=(5 * len(panels), 3.8), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    all_series = list(dict.fromkeys(width.series for width in widths))
    sizes = [width.model_bytes / 1e6 for width in widths]
    margin = 0.18 * max(max(sizes) - min(sizes), max(sizes) / 10)  # Files may be bytes apart.
    for axes, (key, label) in zip(row, panels.items(), strict=True):
        for series in all_series:
            own = [width for width in widths if width.series == series]
            _draw_series(axes, own, key, labels, _as_text(series) if all_series[1:] else None)
        axes.set(xlabel="Size of the whole model, MB", ylabel=label)
        axes.margins(y=0.2)
        axes.set_xlim(min(sizes) - margin, max(sizes) + margin)
        values = [getattr(width, key).value for width in widths]
        if min(values) < _LEAST_SHOWN < max(values):  # A 16-bit file, which is drawn at the foot.
            axes.set_yscale("symlog", linthresh=10 * _LEAST_SHOWN, linscale=0.3)
            axes.set_ylim(-3 * _LEAST_SHOWN, 4 * max(values))
        elif max(values) > 10 * min(values) > 0:
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    if baseline := evaluation.reference_perplexity:
        row[0].axhline(baseline.value, color="gray", linestyle="--", label="reference")
    if baseline or all_series[1:]:
        row[0].legend(fontsize="small")
    figure.savefig(path, dpi=130)


def _draw_series(
    axes: Any, own: list[WidthQuality], key: str, labels: dict[WidthQuality, str], name: str | None
) -> None:
    sizes = [width.model_bytes / 1e6 for width in own]
    values = [getattr(width, key).value for width in own]
    errors = [getattr(width, key).standard_error or 0 for width in own]
    color = axes.errorbar(sizes, values, errors, marker="o", capsize=3, label=name)[0].get_color()
    for width, point in zip(own, zip(sizes, values, strict=True), strict=True):
        axes.annotate(
            _as_text(labels[width]),
            point,
            xytext=(3, 5),
            textcoords="offset points",
            fontsize="small",
            color=color,
            rotation=40,  # Level labels collide where the curve is flat.
        )


def _point_labels(evaluation: Evaluation) -> dict[WidthQuality, str]:
    """Label a checkpoint's points by their bits, and a file's by what is special in its name."""
    labels = {
        width: f"{width.bits} {'bits' if isinstance(width.bits, int) else 'bpw'}"
        for width in evaluation.widths
    }
    by_series: dict[str, dict[WidthQuality, str]] = defaultdict(dict)
    for width in evaluation.widths:
        if width.name != width.series and evaluation.has_several_models:
            by_series[width.series][width] = _ENDING.sub("", width.name)
    for stems in by_series.values():
        shared = os.path.commonprefix(list(stems.values()))  # noqa: RUF071 - not of paths
        start = max((found.end() for found in _SEPARATOR.finditer(shared)), default=0)
        labels |= {width: stem[start:] for width, stem in stems.items()}
    return labels


def _as_text(name: str) -> str:
    """Escape a name, since matplotlib reads what is between two dollar signs as a formula."""
    return name.replace("$", r"\$")

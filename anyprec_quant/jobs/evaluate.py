"""Measure each size's distance from the original model on a text, and its perplexity."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from anyprec_quant.calibration.text import TextInput, find_text
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, check_integer
from anyprec_quant.files.documents import user_path
from anyprec_quant.formats.opening import check_whole_bits
from anyprec_quant.formats.summary import WidthSummary
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify, progress_bar, show_status
from anyprec_quant.quality.plot import check_plot, draw_plot
from anyprec_quant.quality.verdict import judge
from anyprec_quant.source.kinds import Kind, Measure
from anyprec_quant.source.source import Source

from .evaluated_models import open_evaluated

if TYPE_CHECKING:
    from anyprec_quant.quality.metrics import RunningMean, Scores
    from anyprec_quant.source.model.harness import Harness

_SAME = "Give the model that the checkpoint was made from."
_PANELS = {
    "perplexity": "Perplexity",
    "kl": "KL divergence from the reference",
    "cosine": "Cosine with the reference's vectors",
    "score_error": "Relative error of the labels' scores",
}


@dataclass(frozen=True)
class Estimate:
    """A measured value. Its standard error is over windows, and None if there was only one."""

    value: float
    standard_error: float | None


@dataclass(frozen=True)
class WidthQuality:
    """One width's or mix's results.

    A figure is None if it does not suit the kind of model, and all but `perplexity` are None
    without a reference.
    """

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    bits_per_weight: float
    perplexity: Estimate | None
    """Only a causal language model has one."""
    kl: Estimate | None
    """KL(reference || this width), in nats a token."""
    top1_agreement: Estimate | None
    """How often both models find the same next token, or the same label, likeliest."""
    model_bytes: int = 0
    """The size of the whole model."""
    cosine: Estimate | None = None
    """The mean cosine between an embedder's vectors and the reference's."""
    score_error: Estimate | None = None
    """The root mean square of the change in a classifier's scores, over that of the scores."""
    verdict: str | None = None


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured."""

    windows: int
    tokens: int
    """The tokens predicted: all but the first of each window. Or those read, if none are."""
    reference_perplexity: Estimate | None
    widths: list[WidthQuality]
    kind: Kind = field(default=Kind.CAUSAL, kw_only=True)


def evaluate(
    checkpoint: str | os.PathLike[str],
    *,
    reference: str | os.PathLike[str] | None = None,
    text: TextInput | None = None,
    text_column: str | None = None,
    bits: int | Sequence[int] | None = None,
    bpw: float | Sequence[float] | None = None,
    size: int | str | Sequence[int | str] | None = None,
    samples: int | None = None,
    seq_len: int | None = None,
    plot: str | os.PathLike[str] | None = None,
    revision: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
) -> Evaluation:
    """Score a checkpoint's widths on non-overlapping windows of a text, in float32.

    A language model or an encoder-decoder is scored by the KL divergence, an embedder by the
    cosine of its vectors, and a classifier by its labels.

    Args:
        checkpoint: A folder or a Hub id that `quantize` wrote; anyone's GGUF file; or, as a
            baseline, any other model.
        reference: The original model, to compare with. By default the Hub id that the checkpoint
            was made from, if it was. With "none", a causal language model gets its perplexity
            alone. A GGUF file needs it, for its config and its tokenizer.
        text: A file of plain text, JSON Lines, JSON, CSV, TSV or Parquet; or a list or data set
            of strings, chats or records. An endless one needs `samples`. By default, a short
            built-in text that calibration never sees.
        text_column: The column or field of the text's records to read.
        bits: One width or several. By default all, or for a compact checkpoint the mixes at
            whole numbers of bits a weight, and all that it holds.
        bpw, size: One mix or several, of a compact checkpoint, as `export` takes them.
        samples: The most windows to use. By default, the whole text.
        seq_len: Tokens in a window. By default 512, or the model's context if that is shorter.
            The built-in text is cut shorter for other kinds than causal language models.
        plot: A .png, .svg or .pdf file for a picture of quality against size.
        revision: A branch, tag or commit of the checkpoint, for a Hub id.
        device: By default the accelerator, if there is one.
        trust_remote_code: Whether to run model code that comes with the checkpoint.
    """
    if text is None and text_column is not None:
        raise AnyprecError("--text-column needs a text with columns. Give --text, or drop it.")
    found = find_text([builtin_text()] if text is None else text, text_column, keep=False)
    asked = Precision.several(check_whole_bits(bits), bpw, size)
    evaluated = open_evaluated(checkpoint, revision)
    widths = evaluated.sizes(asked)
    for name, count, lowest in (("seq_len", seq_len, 2), ("samples", samples, 1)):
        if count is not None:
            check_integer(name, count, lowest)
    if plot is not None:
        check_plot(user_path(plot))
    source = evaluated.open_reference(reference)

    with show_status("Loading the model"):
        # These import torch, which takes seconds that a refusal should not wait for.
        from anyprec_quant.calibration.windows import text_windows
        from anyprec_quant.quality.metrics import compare
        from anyprec_quant.source.model.devices import (
            explain_out_of_memory,
            resolve_device,
            without_spinning,
        )
        from anyprec_quant.source.model.streaming import StreamedModel

        target = resolve_device(device)
        ours = evaluated.as_source(source, trust_remote_code)
        kind = _find_kind(ours, source, trust_remote_code)
    trust: dict[str, Any] = {"trust_remote_code": trust_remote_code}
    amount: dict[str, Any] = {"seq_len": seq_len, "samples": samples, "restart": True, "kind": kind}
    if text is None and kind.test_window:
        amount["default_seq_len"] = kind.test_window
    # A first pass gives the bar its total, and shows a fault in the text before the long work.
    total = None
    if found.countable:  # A pipe or a generator can be read only once.
        with show_status("Reading the text"):
            total = sum(1 for _ in text_windows(ours.folder, found, **amount, **trust))
    elif samples is None and not found.files:
        notify(
            "The text has no length, and all of it will be read. If it is endless, give samples."
        )
    with explain_out_of_memory(), without_spinning():
        with show_status("Loading the model"):
            original = StreamedModel(source, device=target, exact=True, **trust) if source else None
            models = evaluated.load(ours, list(widths), target, trust_remote_code)
        if original is not None:
            _check_shapes(models[0], original)
        amount["context"] = models[0].usable_positions()
        with (
            closing(text_windows(ours.folder, found, **amount, **trust)) as windows,
            progress_bar("Evaluating", windows, total=total, unit="window") as progress,
        ):
            comparison = compare(models, original, progress)

    _require_finite("The reference", comparison.reference)
    for scores in comparison.models:
        _require_finite(os.fspath(checkpoint), scores)
    evaluation = Evaluation(
        windows=comparison.windows,
        tokens=comparison.tokens,
        reference_perplexity=_perplexity(comparison.reference, kind),
        widths=[
            _quality(width, scores, kind, is_compared=source is not None)
            for width, scores in zip(widths.values(), comparison.models, strict=True)
        ],
        kind=kind,
    )
    if plot is not None:
        _draw(user_path(plot), evaluation)
    return evaluation


def builtin_text() -> str:
    return (resources.files("anyprec_quant.quality") / "evaluation.txt").read_text(encoding="utf-8")


def _find_kind(ours: Source, reference: Source | None, trust: bool) -> Kind:
    """Return the model's kind, and refuse what cannot be scored before any text is read."""
    from anyprec_quant.source.model.harness import find_kind
    from anyprec_quant.source.model.skeleton import build_skeleton

    def kind_of(source: Source) -> Kind:
        try:
            return find_kind(build_skeleton(source, trust).model, source.folder)
        except UnknownArchitecture:  # Loading it gives the better advice.
            return Kind.CAUSAL

    kind = kind_of(ours)
    if kind.measure is None:
        raise AnyprecError(f"evaluate has no measure for {kind.noun}. Try it on your own data.")
    if reference is None and kind is not Kind.CAUSAL:
        raise AnyprecError(
            f"This is {kind.noun}, which has no perplexity, and is scored only against its "
            "original. Give that with --reference."
        )
    if reference is not None and (theirs := kind_of(reference)) is not kind:
        raise AnyprecError(
            f"The reference is {theirs.noun} and the checkpoint {kind.noun}. {_SAME}"
        )
    return kind


def _check_shapes(model: "Harness", original: "Harness") -> None:
    counted = {
        Measure.KL: ("vocab_size", "tokens"),
        Measure.COSINE: ("hidden_size", "dimensions"),
        Measure.LABELS: ("num_labels", "labels"),
    }
    key, unit = counted[cast(Measure, model.kind.measure)]
    ours, theirs = (getattr(m.model.config.get_text_config(), key, 0) for m in (model, original))
    if ours != theirs:
        raise AnyprecError(
            f"The reference has {theirs:,} {unit} and the checkpoint {ours:,}. {_SAME}"
        )


def _require_finite(name: str, scores: "Scores") -> None:
    if not scores.is_finite:
        raise AnyprecError(
            f"{name} is damaged: it gives NaN or infinity on this text. Download or make it again."
        )


def _quality(width: WidthSummary, scores: "Scores", kind: Kind, is_compared: bool) -> WidthQuality:
    return WidthQuality(
        width.bits,
        width.bits_per_weight,
        _perplexity(scores, kind),
        _mean(scores.kl),
        _mean(scores.agreement),
        width.model_bytes,
        cosine=_mean(scores.cosine),
        score_error=_root(_mean(scores.squared_error)),
        verdict=judge(scores.distance, kind) if is_compared else None,
    )


def _mean(running: "RunningMean") -> Estimate | None:
    return Estimate(running.mean, running.standard_error) if running.windows else None


def _root(square: Estimate | None) -> Estimate | None:
    if square is None:
        return None
    value = math.sqrt(square.value)
    error = square.standard_error
    return Estimate(value, error and error / (2 * value))


def _perplexity(scores: "Scores", kind: Kind) -> Estimate | None:
    """An encoder-decoder has none, since its decoder reads a text that is no true answer."""
    if kind is not Kind.CAUSAL or not scores.loss.windows:
        return None
    value = math.exp(min(scores.loss.mean, 700))
    error = scores.loss.standard_error
    return Estimate(value, None if error is None else value * error)


def _draw(path: Path, evaluation: Evaluation) -> None:
    panels: dict[str, Any] = {
        label: [
            (width.bits, width.model_bytes / 1e6, *vars(getattr(width, key)).values())
            for width in evaluation.widths
        ]
        for key, label in _PANELS.items()
        if getattr(evaluation.widths[0], key)
    }
    baseline = evaluation.reference_perplexity
    draw_plot(path, panels, baseline.value if baseline else None)

"""Measure each width's perplexity on a text, and its distance from the original model."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anyprec_quant.calibration.text import TextInput, find_text
from anyprec_quant.checkpoints.documents import user_path
from anyprec_quant.checkpoints.formats import Precision
from anyprec_quant.checkpoints.runnable import check_whole_bits
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, check_integer
from anyprec_quant.progress import doing, notify, progress_bar
from anyprec_quant.quality.plot import check_plot, draw_plot

from .evaluated_models import open_evaluated

if TYPE_CHECKING:
    import torch

    from anyprec_quant.model.logits import LanguageHead
    from anyprec_quant.quality.metrics import RunningMean, Scores


@dataclass(frozen=True)
class Estimate:
    """A measured value. Its standard error is over windows, and None if there was only one."""

    value: float
    standard_error: float | None


@dataclass(frozen=True)
class WidthQuality:
    """One width's or mix's results. `kl` and `top1_agreement` are None without a reference."""

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    bits_per_weight: float
    perplexity: Estimate
    kl: Estimate | None
    """KL(reference || this width), in nats a token."""
    top1_agreement: Estimate | None
    model_bytes: int = 0
    """The size of the whole model."""


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured."""

    windows: int
    tokens: int
    """The tokens predicted: all but the first of each window."""
    reference_perplexity: Estimate | None
    widths: list[WidthQuality]


def evaluate(
    checkpoint: str | os.PathLike[str],
    *,
    text: TextInput | None = None,
    reference: str | os.PathLike[str] | None = None,
    bits: int | Sequence[int] | None = None,
    seq_len: int | None = None,
    samples: int | None = None,
    plot: str | os.PathLike[str] | None = None,
    revision: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
    text_column: str | None = None,
    bpw: float | Sequence[float] | None = None,
    size: int | str | Sequence[int | str] | None = None,
) -> Evaluation:
    """Score a checkpoint's widths on non-overlapping windows of a text, in float32.

    Args:
        checkpoint: A folder or a Hub id that `quantize` wrote; anyone's GGUF file; or, as a
            baseline, any other model.
        text: A file of plain text, JSON Lines, JSON, CSV, TSV or Parquet; or a list or data set
            of strings, chats or records. An endless one needs `samples`. By default, a short
            built-in text that calibration never sees.
        reference: The original model, for KL divergence and top-1 agreement. By default the Hub
            id that the checkpoint was made from, if it was; "none" does without. A GGUF file
            needs it, for its config and its tokenizer.
        bits: One width or several. By default all, or for a compact checkpoint the mixes at
            whole numbers of bits a weight, and all that it holds.
        seq_len: Tokens in a window. By default 512, or the model's context if that is shorter.
        samples: The most windows to use. By default, the whole text.
        plot: A .png, .svg or .pdf file for a picture of quality against size.
        revision: A branch, tag or commit of the checkpoint, for a Hub id.
        device: By default the accelerator, if there is one.
        trust_remote_code: Whether to run model code that comes with the checkpoint.
        text_column: The column or field of the text's records to read.
        bpw, size: One mix or several, of a compact checkpoint, as `export` takes them.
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

    with doing("Loading the model"):
        # These import torch, which takes seconds that a refusal should not wait for.
        from anyprec_quant.calibration.windows import text_windows
        from anyprec_quant.model.devices import explain_out_of_memory, resolve_device
        from anyprec_quant.model.streaming import StreamedModel
        from anyprec_quant.model.threads import without_spinning

        target = resolve_device(device)
        ours = evaluated.as_source(source, trust_remote_code)
        _require_language_heads(ours, source, trust_remote_code)
    trust: dict[str, Any] = {"trust_remote_code": trust_remote_code}
    amount: dict[str, Any] = {"seq_len": seq_len, "samples": samples, "restart": True}
    # A first pass gives the bar its total, and shows a fault in the text before the long work.
    total = None
    if found.countable:  # A pipe or a generator can be read only once.
        with doing("Reading the text"):
            total = sum(1 for _ in text_windows(ours.folder, found, **amount, **trust))
    elif samples is None and not found.files:
        notify(
            "The text has no length, and all of it will be read. If it is endless, give samples."
        )
    with explain_out_of_memory(), without_spinning():
        with doing("Loading the model"):
            original = StreamedModel(source, device=target, exact=True, **trust) if source else None
            model, heads = evaluated.load(ours, list(widths), target, trust_remote_code)
        if original is not None:
            _check_vocabulary(model, original.model)
        with (
            closing(text_windows(ours.folder, found, **amount, **trust)) as windows,
            progress_bar("Evaluating", windows, total=total, unit="window") as progress,
        ):
            scores, baseline = _score(heads, original, progress)

    loss = scores[0].loss
    evaluation = Evaluation(
        windows=loss.windows,
        tokens=loss.tokens,
        reference_perplexity=_perplexity(baseline.loss) if source else None,
        widths=[
            WidthQuality(
                w.bits,
                w.bits_per_weight,
                _perplexity(s.loss),
                _mean(s.kl),
                _mean(s.agreement),
                w.model_bytes,
            )
            for w, s in zip(widths.values(), scores, strict=True)
        ],
    )
    if plot is not None:
        _draw(user_path(plot), evaluation)
    return evaluation


def builtin_text() -> str:
    return (resources.files("anyprec_quant.quality") / "evaluation.txt").read_text(encoding="utf-8")


def _require_language_heads(ours: Source, reference: Source | None, trust: bool) -> None:
    """Refuse a classifier or an embedding model before any text or weight is read."""
    from anyprec_quant.model.classes import require_next_token
    from anyprec_quant.model.skeleton import build_skeleton

    for what, source in (("evaluate", ours), ("--reference", reference)):
        if source is not None:
            with suppress(UnknownArchitecture):  # Loading it gives the better advice.
                require_next_token(build_skeleton(source, trust).model, what)


def _score(
    heads: list["LanguageHead"], original: Any, windows: Iterable["torch.Tensor"]
) -> tuple[list["Scores"], "Scores"]:
    """Each size's scores, and the original's, from one pass over the windows."""
    import torch

    from anyprec_quant.model.logits import LanguageHead
    from anyprec_quant.quality.metrics import Scores, score_window

    baseline = Scores()
    reference = None if original is None else LanguageHead.of(original)
    scores = {reference: baseline} if reference else {}
    scores |= {head: Scores() for head in heads}
    with torch.no_grad():
        for window in windows:
            score_window(window, scores, reference)
    return [scores[head] for head in heads], baseline


def _check_vocabulary(model: Any, original: Any) -> None:
    ours, theirs = (m.config.get_text_config().vocab_size for m in (model, original))
    if ours != theirs:
        raise AnyprecError(
            f"The reference has {theirs:,} tokens and the checkpoint {ours:,}. "
            "Give the model that the checkpoint was made from."
        )


def _mean(running: "RunningMean") -> Estimate | None:
    return Estimate(running.mean, running.standard_error) if running.windows else None


def _perplexity(loss: "RunningMean") -> Estimate:
    value = math.exp(min(loss.mean, 700))
    error = loss.standard_error
    return Estimate(value, None if error is None else value * error)


def _draw(path: Path, evaluation: Evaluation) -> None:
    measures = {"Perplexity": "perplexity"}
    if baseline := evaluation.reference_perplexity:
        measures["KL divergence from the reference"] = "kl"
    panels: dict[str, Any] = {
        label: [
            (width.bits, width.model_bytes / 1e6, *vars(getattr(width, key)).values())
            for width in evaluation.widths
        ]
        for label, key in measures.items()
    }
    draw_plot(path, panels, baseline.value if baseline else None)

"""Measure how far files and checkpoints are from their original on a text, and their perplexity."""

import math
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from anyprec_quant.calibration.text import Text, TextInput, find_text
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, check_integer
from anyprec_quant.files.documents import user_path
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.opening import check_whole_bits
from anyprec_quant.formats.summary import WidthSummary
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify, progress_bar, show_status
from anyprec_quant.quality.evaluation import Estimate, Evaluation, WidthQuality
from anyprec_quant.quality.plot import check_plot, draw_plot
from anyprec_quant.quality.verdict import judge
from anyprec_quant.source.kinds import Kind, Measure
from anyprec_quant.source.source import Source

from .evaluated_models import (
    EvaluatedCheckpoint,
    EvaluatedGguf,
    EvaluatedModel,
    Reference,
    open_evaluated,
)
from .same_original import APART, check_vocabularies, file_vocabulary, folder_vocabulary

if TYPE_CHECKING:
    from anyprec_quant.quality.metrics import Comparison, RunningMean, Scores

Sizes = dict[Precision, WidthSummary]

_SAME = "Give the model that it was made from"


class _Entry(NamedTuple):
    """A model that is ready to be loaded, and the sizes to score it at."""

    model: EvaluatedModel
    source: Source
    sizes: Sizes


def evaluate(
    checkpoint: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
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
    """Score files and checkpoints on non-overlapping windows of a text, in float32.

    A language model or an encoder-decoder is scored by the KL divergence, an embedder by the
    cosine of its vectors, and a classifier by its labels.

    Args:
        checkpoint: A folder or a Hub id that `quantize` wrote; anyone's GGUF file, or a folder
            of them; or, as a baseline, any other model. Or a list of those, all of one original.
        reference: The original model, to compare with. By default the Hub id that one of them
            was made from, if any. With "none", a causal language model gets its perplexity
            alone. A GGUF file needs it, for its config and its tokenizer.
        text: A file of plain text, JSON Lines, JSON, CSV, TSV or Parquet; or a list or data set
            of strings, chats or records. An endless one needs `samples`. By default, a short
            built-in text that calibration never sees.
        text_column: The column or field of the text's records to read.
        bits: One width or several. By default all, or for a compact checkpoint the mixes at
            whole numbers of bits a weight, and all that it holds.
        bpw, size: One mix or several, of a compact checkpoint, as `export` takes them.
            These three are for the checkpoints in a list, and pass over the rest.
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
    found = None if text is None else find_text(text, text_column, keep=False)
    asked = Precision.several(check_whole_bits(bits), bpw, size)
    given = [checkpoint] if isinstance(checkpoint, str | os.PathLike) else checkpoint
    models = open_evaluated(given, revision)
    # With no checkpoint among them, asking for a size is a mistake, which each model reports.
    sized = [model.name for model in models if isinstance(model, EvaluatedCheckpoint)]
    sizes = [model.sizes(asked if model.name in sized or not sized else []) for model in models]
    for name, count, lowest in (("seq_len", seq_len, 2), ("samples", samples, 1)):
        if count is not None:
            check_integer(name, count, lowest)
    if plot is not None:
        check_plot(user_path(plot))
    original = _open_original(models, reference)
    entries, kind = _prepare(models, sizes, original, device, trust_remote_code)
    if len(entries) > 1:
        with show_status("Checking that the models have one original"):
            _check_alike(entries, original, trust_remote_code)
    amount = {"seq_len": seq_len, "samples": samples}
    evaluation = _score(entries, original, kind, found, amount, device, trust_remote_code)
    if plot is not None:
        draw_plot(user_path(plot), evaluation)
    return evaluation


def score_files(
    paths: Sequence[Path],
    original: Source,
    *,
    samples: int | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
) -> Evaluation:
    """Score GGUF files that were just made from `original`, on the built-in text."""
    models = [EvaluatedGguf(path.name, open_gguf(path)) for path in paths]
    sizes = [model.sizes([]) for model in models]
    entries, kind = _prepare(models, sizes, original, device, trust_remote_code)
    return _score(entries, original, kind, None, {"samples": samples}, device, trust_remote_code)


def builtin_text() -> str:
    return (resources.files("anyprec_quant.quality") / "evaluation.txt").read_text(encoding="utf-8")


def _open_original(models: Sequence[EvaluatedModel], reference: Reference) -> Source | None:
    """Open the reference that was given, or else the one that the models name."""
    named = [(model, model.origin.repo) for model in models if model.origin]
    first, repo = named[0] if named else (models[0], "")
    for model, other in named:
        if other.lower() != repo.lower() and reference != "none":
            problem = f"{first.name} was made from {repo}, and {model.name} from {other}."
            raise AnyprecError(problem, APART)
    return first.open_reference(reference)


def _prepare(
    models: Sequence[EvaluatedModel],
    sizes: Sequence[Sizes],
    original: Source | None,
    device: str | None,
    trust: bool,
) -> tuple[list[_Entry], Kind]:
    """Find each model's tensors and their kind, and refuse what does not suit the original."""
    with show_status("Reading the headers"):
        # This imports torch, which takes seconds that a refusal should not wait for.
        from anyprec_quant.source.model.devices import resolve_device

        resolve_device(device)
        entries = [
            _Entry(model, model.as_source(original, trust), own)
            for model, own in zip(models, sizes, strict=True)
        ]
        kind = _find_kind(entries, original, trust)
        if original is not None:
            _check_shapes(entries, original, kind, trust)
    return entries, kind


def _check_alike(entries: list[_Entry], original: Source | None, trust: bool) -> None:
    """Refuse models whose figures, side by side, would not compare their quantization."""
    files = (model for model, _, _ in entries if isinstance(model, EvaluatedGguf))
    check_vocabularies((model.name, file_vocabulary(model.file)) for model in files)
    folders = {source.folder: model.name for model, source, _ in entries}
    check_vocabularies((name, folder_vocabulary(path, trust)) for path, name in folders.items())
    for model, source, _ in entries:
        if original is not None and not model.is_made_from(original, source):
            raise AnyprecError(
                f"{model.name} has other weights than the reference: it is of another model or "
                "fine-tune, or was trained further.",
                "Check --reference",
                "score that one alone",
            )


def _score(
    entries: list[_Entry],
    original: Source | None,
    kind: Kind,
    text: Text | None,
    amount: dict[str, Any],
    device: str | None,
    trust: bool,
) -> Evaluation:
    """Score the models on the text, or on the built-in one. `amount` is for `text_windows`."""
    from anyprec_quant.calibration.windows import text_windows
    from anyprec_quant.source.model.devices import (
        explain_out_of_memory,
        releasing_memory,
        without_spinning,
    )

    if text is None and kind.test_window:
        amount = amount | {"default_seq_len": kind.test_window}
    text = text or find_text([builtin_text()], keep=False)
    folder = entries[0].source.folder
    cut = partial(
        text_windows, folder, text, **amount, restart=True, kind=kind, trust_remote_code=trust
    )
    # A first pass gives the bar its total, and shows a fault in the text before the long work.
    total = None
    if text.countable:  # A pipe or a generator can be read only once.
        with show_status("Reading the text"):
            total = len(entries) * sum(1 for _ in cut())
    elif amount["samples"] is None and not text.files:
        notify(
            "The text has no length, and all of it will be read. If it is endless, give samples."
        )
    with releasing_memory(), explain_out_of_memory(), without_spinning():
        comparison = _run(entries, original, cut, total, device, trust)
    return _results(entries, comparison, kind, is_compared=original is not None)


def _run(
    entries: list[_Entry],
    original: Source | None,
    cut: Callable[..., Generator[Any, None, None]],
    total: int | None,
    device: str | None,
    trust: bool,
) -> "Comparison":
    """Load the models, and compare them on the windows that `cut` gives."""
    from anyprec_quant.quality.metrics import compare_in_turn
    from anyprec_quant.source.model.devices import resolve_device
    from anyprec_quant.source.model.streaming import StreamedModel

    target = resolve_device(device)
    loaders: list[Any] = [
        partial(model.load, source, list(sizes), target, trust) for model, source, sizes in entries
    ]
    if len(loaders) == 1:  # Several take turns in memory, and are loaded again for each.
        loaders = [cache(loaders[0])]
    with show_status("Loading the model"):
        for entry in entries:
            entry.model.check_values()
        streamed = None
        if original is not None:
            streamed = StreamedModel(original, device=target, exact=True, trust_remote_code=trust)
        context = loaders[0]()[0].usable_positions()
    with (
        closing(cut(context=context)) as windows,
        progress_bar("Evaluating", total=total, unit="window") as progress,
    ):
        return compare_in_turn(loaders, streamed, windows, progress.update)


def _find_kind(entries: list[_Entry], reference: Source | None, trust: bool) -> Kind:
    """Return the models' kind, and refuse what cannot be scored before any text is read."""
    from anyprec_quant.source.model.harness import find_kind
    from anyprec_quant.source.model.skeleton import build_skeleton

    def kind_of(source: Source) -> Kind:
        try:
            return find_kind(build_skeleton(source, trust).model, source.folder)
        except UnknownArchitecture:  # Loading it gives the better advice.
            return Kind.CAUSAL

    expected = Kind.CAUSAL if reference is None else kind_of(reference)
    for model, source, _ in entries:
        kind = kind_of(source)
        if kind.measure is None:
            raise AnyprecError(f"evaluate has no measure for {kind.noun}. Try it on your own data.")
        if reference is None and kind is not expected:
            raise AnyprecError(
                f"{model.name} is {kind.noun}, which has no perplexity, and is scored only "
                "against its original. Give that with --reference."
            )
        if kind is not expected:
            problem = f"The reference is {expected.noun} and {model.name} {kind.noun}."
            raise AnyprecError(problem, _SAME)
    return expected


def _check_shapes(entries: list[_Entry], original: Source, kind: Kind, trust: bool) -> None:
    from anyprec_quant.source.model.pretrained import load_config

    counted = {
        Measure.KL: ("vocab_size", "tokens"),
        Measure.COSINE: ("hidden_size", "dimensions"),
        Measure.LABELS: ("num_labels", "labels"),
    }
    key, unit = counted[cast(Measure, kind.measure)]

    def count_of(source: Source) -> int:
        return getattr(load_config(source.folder, trust).get_text_config(), key, 0)

    theirs = count_of(original)
    for model, source, _ in entries:
        if (ours := count_of(source)) != theirs:
            problem = f"The reference has {theirs:,} {unit} and {model.name} {ours:,}."
            raise AnyprecError(problem, _SAME)


def _results(
    entries: list[_Entry], comparison: "Comparison", kind: Kind, is_compared: bool
) -> Evaluation:
    _require_finite("The reference", comparison.reference)
    scored = [(model, width) for model, _, sizes in entries for width in sizes.values()]
    rows = []
    for (model, width), scores in zip(scored, comparison.models, strict=True):
        _require_finite(model.name, scores)
        rows.append(
            WidthQuality(
                width.bits,
                width.bits_per_weight,
                _perplexity(scores, kind),
                _mean(scores.kl),
                _mean(scores.agreement),
                width.model_bytes,
                cosine=_mean(scores.cosine),
                score_error=_root(_mean(scores.squared_error)),
                verdict=judge(scores.distance, kind) if is_compared else None,
                name=model.name,
                series=model.series,
            )
        )
    rows.sort(key=lambda row: row.model_bytes)
    baseline = _perplexity(comparison.reference, kind)
    return Evaluation(comparison.windows, comparison.tokens, baseline, rows, kind=kind)


def _require_finite(name: str, scores: "Scores") -> None:
    if not scores.is_finite:
        raise AnyprecError(
            f"{name} is damaged: it gives NaN or infinity on this text. Download or make it again."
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

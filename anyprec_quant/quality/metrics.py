"""Score models against their original, in constant memory and by the measure that suits their kind.

A model that predicts tokens is also scored against the text. `output_errors` finds the matrices
that are most to blame for a poor score.
"""

import gc
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from anyprec_quant.source.kinds import Measure, read_pooling
from anyprec_quant.source.model.harness import LOGITS_AT_ONCE, Harness, LanguageHead, SpanLogits
from anyprec_quant.source.model.lazy import Use
from anyprec_quant.source.model.streaming import StreamedModel

# Tokens scored at once: a large vocabulary makes every temporary large.
_TOKENS_AT_ONCE = 64
# From a text's states, [tokens, features], to its vector. A factor would not change a cosine.
_POOLINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "cls": lambda states: states[0],
    "max": lambda states: states.amax(dim=0),
    "mean": lambda states: states.mean(dim=0),
    "mean_sqrt_len_tokens": lambda states: states.sum(dim=0) / len(states) ** 0.5,
    "weightedmean": lambda states: _by_position(len(states)).to(states) @ states,
    "lasttoken": lambda states: states[-1],
}
_LEAST_SQUARES = 1e-30
_VALUES_IN_A_ROUND = 3 * LOGITS_AT_ONCE  # With the window that passes it, under 512 MiB.
_WIDE_STATE = 4096  # What a token is taken to cost in a model that gives no logits.


@dataclass
class RunningMean:
    """A mean over tokens, with a standard error that treats each window as one draw.

    Tokens of one window are far from independent, so an error over tokens would be too small.
    """

    windows: int = 0
    tokens: float = 0
    total: float = 0.0
    _total_squares: float = 0.0
    _total_by_tokens: float = 0.0
    _token_squares: float = 0

    def add(self, total: float, tokens: float) -> None:
        """Count one window, whose `tokens` values sum to `total`."""
        self.windows += 1
        self.tokens += tokens
        self.total += total
        self._total_squares += total * total
        self._total_by_tokens += total * tokens
        self._token_squares += tokens * tokens

    @property
    def mean(self) -> float:
        return self.total / self.tokens

    @property
    def standard_error(self) -> float | None:
        """The standard error, or None for one window.

        It is that of a ratio of sums, so windows may differ in length.
        """
        if self.windows < 2 or not math.isfinite(self.total):
            return None
        mean = self.mean
        scatter = self._total_squares - mean * (
            2 * self._total_by_tokens - mean * self._token_squares
        )
        return math.sqrt(max(scatter, 0.0) * self.windows / (self.windows - 1)) / self.tokens


class Sums(NamedTuple):
    """The scores summed over part of a window. Without a reference, the last two are None."""

    tokens: int
    loss: float
    kl: float | None = None
    agreements: int | None = None


@dataclass
class Scores:
    """One model's running figures. Some need a reference, and some suit only one kind."""

    loss: RunningMean = field(default_factory=RunningMean)
    kl: RunningMean = field(default_factory=RunningMean)
    agreement: RunningMean = field(default_factory=RunningMean)
    cosine: RunningMean = field(default_factory=RunningMean)
    squared_error: RunningMean = field(default_factory=RunningMean)
    """The squared error of a classifier's scores, over the reference's squares, not over tokens."""

    @property
    def distance(self) -> float:
        """How far the model is from the reference, as `verdict.SCALES` takes it."""
        if self.cosine.windows:
            return 1 - self.cosine.mean
        return self.squared_error.mean / 2 if self.squared_error.windows else max(self.kl.mean, 0.0)

    @property
    def is_finite(self) -> bool:
        """Whether its outputs were numbers. Only the loss may be infinite, by a banned token."""
        compared = (self.kl, self.cosine, self.squared_error)
        return not math.isnan(self.loss.total) and all(math.isfinite(m.total) for m in compared)

    def add(
        self, predicted: torch.Tensor, window: torch.Tensor, reference: torch.Tensor | None = None
    ) -> None:
        """Count one window. `predicted` and `reference` are its `log_probabilities`."""
        self.add_spans([_compare(predicted, window[1:], reference)])

    def add_spans(self, spans: Sequence[Sums]) -> None:
        """Count one window, given the sums of each of its spans."""
        counts, *columns = zip(*spans, strict=True)
        for mean, column in zip((self.loss, self.kl, self.agreement), columns, strict=True):
            if None not in column:
                mean.add(sum(column), sum(counts))


def score_window(
    window: torch.Tensor, scores: Mapping[LanguageHead, Scores], reference: LanguageHead | None
) -> None:
    """Add a window to each model's scores. The reference, if there is one, is the first of them.

    Logits are held for one span, and never for all the models at once.
    """
    spans = min((head.spans(window) for head in scores), key=len)
    predictions: Iterable[SpanLogits] = (head.predict(window) for head in scores)
    if spans[1:]:  # Then these hold hidden states, and otherwise all the logits.
        predictions = list(predictions)
    sums: dict[LanguageHead, list[Sums]] = {head: [] for head in scores}
    for span in spans:
        targets = window[1:][span]
        expected = None
        for head, logits in zip(scores, predictions, strict=True):
            predicted = logits(span)[: len(targets)].log_softmax(dim=-1, dtype=torch.float32)
            sums[head].append(_compare(predicted, targets, expected))
            if head is reference:
                expected = predicted
    for head, score in scores.items():
        score.add_spans(sums[head])


def _compare(
    predicted: torch.Tensor, targets: torch.Tensor, reference: torch.Tensor | None
) -> Sums:
    loss = -_total(predicted.gather(1, targets[:, None].to(predicted.device)))
    if reference is None:
        return Sums(len(targets), loss)
    kl = 0.0
    pieces = zip(reference.split(_TOKENS_AT_ONCE), predicted.split(_TOKENS_AT_ONCE), strict=True)
    for theirs, ours in pieces:
        # A token that both rule out gives 0 * (inf - inf), and adds nothing.
        gaps = (theirs - ours).masked_fill_(theirs.isneginf(), 0.0)
        kl += _total(gaps.mul_(theirs.exp()).sum(dim=1))
    agreements = int((predicted.argmax(1) == reference.argmax(1)).sum())
    return Sums(len(targets), loss, kl, agreements)


def _total(values: torch.Tensor) -> float:
    """Return the sum in float64, taken on the CPU: Apple's GPUs have no such dtype."""
    return values.cpu().double().sum().item()


def log_probabilities(logits: torch.Tensor) -> torch.Tensor:
    """Turn a window's logits, less the last, into log probabilities: f32[tokens - 1, vocab]."""
    return logits[:-1].log_softmax(dim=-1, dtype=torch.float32)


class Comparison(NamedTuple):
    """The scores from one pass over a text."""

    windows: int
    tokens: int
    """How many tokens were predicted or, for a model that predicts none, read."""
    reference: Scores
    """The original's own scores, which are empty if no original was given."""
    models: list[Scores]


class _Scored(NamedTuple):
    """A model in a comparison. Its head gives its outputs, whatever its kind."""

    model: Harness
    head: LanguageHead
    scores: Scores

    def outputs(self, window: Tensor) -> Tensor:
        return self.head.predict(window)(slice(None)).cpu().double()


class _RememberingHead(LanguageHead):
    """A head that runs its model once for each window, and keeps the result."""

    @cached_property
    def _kept(self) -> dict[Tensor, SpanLogits]:
        return {}

    def predict(self, window: Tensor) -> SpanLogits:
        if window not in self._kept:  # Tensors are hashed by their identity.
            self._kept[window] = super().predict(window)
        return self._kept[window]


def compare(
    models: Sequence[Harness], reference: Harness | None, windows: Iterable[Tensor]
) -> Comparison:
    """Score every model on each window. Only models that predict tokens may lack a reference."""
    return compare_in_turn([lambda: models], reference, windows)


@torch.no_grad()
def compare_in_turn(
    loaders: Sequence[Callable[[], Sequence[Harness]]],
    reference: Harness | None,
    windows: Iterable[Tensor],
    on_window: Callable[[], object] = lambda: None,
) -> Comparison:
    """Score the models that each loader gives, with only one loader's in memory at a time.

    The text is taken in rounds of a few windows. The reference runs once on a round, and its
    outputs are kept while the loaders take their turns. So memory grows with neither the text nor
    the number of loaders. `on_window` is called whenever one loader's models finish a window.
    """
    takes_turns = len(loaders) > 1
    head_type = _RememberingHead if takes_turns else LanguageHead
    baseline = Scores()
    scores: dict[tuple[int, int], Scores] = defaultdict(Scores)
    count = 0
    tokens = 0
    for batch in _rounds(windows, reference) if takes_turns else [windows]:
        original = [_Scored(reference, head_type.of(reference), baseline)] if reference else []
        for turn, load in enumerate(loaders):
            if takes_turns:
                gc.collect()  # The last turn's models are in reference cycles.
            scored = original + [
                _Scored(model, LanguageHead.of(model), scores[turn, size])
                for size, model in enumerate(load())
            ]
            for window in batch:
                _add_window(window, scored, has_reference=bool(original))
                on_window()
                if turn == 0:
                    count += 1
                    tokens += len(window) - scored[0].model.kind.predicts_tokens
            del scored
            original = [each._replace(scores=Scores()) for each in original]  # It counts once.
    return Comparison(count, tokens, baseline, list(scores.values()))


def _rounds(windows: Iterable[Tensor], reference: Harness | None) -> Iterator[list[Tensor]]:
    """Group the windows, so that the reference's outputs for a group are few enough to keep."""
    per_token = max(LanguageHead.of(reference).vocabulary if reference else 0, _WIDE_STATE)
    batch = []
    kept = 0
    for window in windows:
        batch.append(window)
        kept += min(len(window) * per_token, LOGITS_AT_ONCE)  # Past that, it keeps hidden states.
        if kept >= _VALUES_IN_A_ROUND:
            yield batch
            batch = []
            kept = 0
    if batch:
        yield batch


def _add_window(window: Tensor, scored: list[_Scored], has_reference: bool) -> None:
    """Add a window to each model's scores. The reference, if there is one, is the first."""
    first = scored[0]
    if first.model.kind.predicts_tokens:
        heads = {each.head: each.scores for each in scored}
        score_window(window, heads, first.head if has_reference else None)
    elif first.model.kind.measure is Measure.COSINE:
        _add_vectors(window, scored)
    else:
        _add_labels(window, scored)


def _add_vectors(window: Tensor, scored: list[_Scored]) -> None:
    """Add one text's cosines. The first model is the original."""
    vectors = [_embed(each, window) for each in scored]
    for each, vector in zip(scored, vectors, strict=True):
        each.scores.cosine.add(float(torch.cosine_similarity(vector, vectors[0], dim=0)), 1)


def _embed(scored: _Scored, window: Tensor) -> Tensor:
    states = scored.outputs(window)
    modes = read_pooling(scored.model.source.folder) or ["mean"]
    return torch.cat([_POOLINGS[mode](states) for mode in modes])


def _by_position(tokens: int) -> Tensor:
    weights = torch.arange(1, tokens + 1)
    return weights / weights.sum()


def _add_labels(window: Tensor, scored: list[_Scored]) -> None:
    """Add one text's errors and agreements. The first model is the original."""
    expected = None
    for each in scored:
        own = each.scores
        found = each.outputs(window)
        expected = found if expected is None else expected
        size = max(float(expected.square().sum()), _LEAST_SQUARES)
        own.squared_error.add(float((found - expected).square().sum()), size)
        if found.shape[1] > 1:  # A reranker's or a reward model's lone score is no label.
            own.agreement.add(int((found.argmax(1) == expected.argmax(1)).sum()), len(found))


@torch.no_grad()
def output_errors(
    original: StreamedModel, quantized: StreamedModel, window: torch.Tensor
) -> dict[str, float]:
    """Return each matrix's relative output error on the original's own inputs, worst first.

    Every token counts alike, so that one with massive activations hides no other.
    """
    found: dict[str, list[torch.Tensor]] = {}

    def compare(use: Use, inputs: torch.Tensor) -> None:
        matrices = [_matrix(model, use) for model in (original, quantized)]
        if inputs.shape[1] != len(matrices[0]):
            return
        with original.observed_by(None):
            expected, outputs = (inputs @ matrix for matrix in matrices)
        sizes = expected.square().sum(dim=1)
        errors = ((outputs - expected).square().sum(dim=1) / sizes).nan_to_num(math.inf, math.inf)
        found.setdefault(use.parameter, []).append(errors[sizes > 0])

    with original.observed_by(compare):
        original.forward(window)
    joined = {name: torch.cat(parts) for name, parts in found.items()}
    means = {name: float(errors.mean().sqrt()) for name, errors in joined.items() if len(errors)}
    return dict(sorted(means.items(), key=lambda item: -item[1]))


def _matrix(streamed: StreamedModel, use: Use) -> torch.Tensor:
    """Return the matrix that a matmul reads, as [columns, channels]."""
    parameter = streamed.model.get_parameter(use.parameter)
    matrix = parameter[use.group] if parameter.ndim == 3 else parameter
    return matrix if use.transposed else matrix.T

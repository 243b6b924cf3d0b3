"""Choose a token from its logits. The order of the steps and the random draws are transformers'."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError

from .generation_options import Sampling

# As transformers has it: from tokens [1, length] and scores [1, vocabulary] to new scores.
LogitsProcessor = Callable[[Tensor, Tensor], Tensor]


class Constraint(Protocol):
    """A rule for which tokens may come next, such as a grammar."""

    def restrict(self, scores: np.ndarray) -> None:
        """Set the scores of forbidden tokens to -inf, in place. They are float32 [vocabulary]."""

    def accept(self, token: int) -> None:
        """Advance past the token that was chosen."""


class Sampler:
    """The sampler of one sequence. It has its own random generator, so no other affects it."""

    def __init__(
        self,
        sampling: Sampling,
        processors: Sequence[LogitsProcessor] = (),
        constraint: Constraint | None = None,
    ) -> None:
        self._sampling = sampling
        self._processors = processors
        self._constraint = constraint
        self._counts = Counter[int]()  # How often it has chosen each token.
        self._random = torch.Generator().manual_seed(int(sampling.random_state))

    def sample(self, logits: np.ndarray, tokens: list[int]) -> int:
        """Choose the token after `tokens` from `logits`, float32 [vocabulary], left intact."""
        scores = logits.copy()
        self._penalize(scores, tokens)
        for processor in self._processors:
            scores = processor(torch.tensor([tokens]), torch.from_numpy(scores)[None])[0].numpy()
        if self._constraint is not None:
            self._constraint.restrict(scores)
        token = int(scores.argmax())
        if scores[token] == -np.inf:
            raise AnyprecError(
                "No token is allowed here: the model's generation_config.json forbids all that "
                "the request permits. Change either of them."
            )
        if self._sampling.is_random:
            token = self._draw(scores, scores[token])
        if self._constraint is not None:
            self._constraint.accept(token)
        self._counts[token] += 1
        return token

    def guess(self, logits: np.ndarray) -> int:
        """Return the token that `sample` would choose next with no penalties or constraint."""
        if not self._sampling.is_random:
            return int(logits.argmax())
        state = self._random.get_state()
        token = self._draw(logits, logits.max())
        self._random.set_state(state)
        return token

    def _penalize(self, scores: np.ndarray, tokens: list[int]) -> None:
        sampling = self._sampling
        if (penalty := sampling.repetition_penalty) not in (None, 1):
            seen = np.array(tokens)
            seen = seen[seen < len(scores)]
            before = scores[seen]
            scores[seen] = np.where(before < 0, before * penalty, before / penalty)
        if self._counts and (sampling.presence_penalty or sampling.frequency_penalty):
            counts = np.array(list(self._counts.values()))
            penalties = sampling.presence_penalty + sampling.frequency_penalty * counts
            scores[list(self._counts)] -= penalties
        if sampling.logit_bias:
            scores[list(sampling.logit_bias)] += list(sampling.logit_bias.values())

    def _draw(self, scores: np.ndarray, peak: float) -> int:
        sampling = self._sampling
        tokens = np.arange(len(scores))
        if sampling.top_k and sampling.top_k < len(scores):
            threshold = np.partition(scores, -sampling.top_k)[-sampling.top_k]
            tokens = np.flatnonzero(scores >= threshold)
        weights = np.exp((scores[tokens] - peak) / np.float32(sampling.temperature))
        if sampling.top_p is not None and sampling.top_p < 1:
            kept = _top_p(weights, sampling.top_p)
            tokens = tokens[kept]
            weights = weights[kept]
        if sampling.min_p:
            weights = np.where(weights < sampling.min_p, 0, weights)  # The largest is 1.
        # An exponential race (Gumbel-max): a small change of weights seldom changes the winner.
        return int(tokens[(weights / self._exponential_noise(len(scores), tokens)).argmax()])

    def _exponential_noise(self, vocabulary: int, tokens: np.ndarray) -> np.ndarray:
        """Return what `exponential_` would draw for these tokens, in a third of its time."""
        uniform = torch.rand(vocabulary, dtype=torch.float64, generator=self._random).numpy()
        wanted = torch.from_numpy(uniform[tokens].astype(np.float32))
        return wanted.neg_().log1p_().neg_().clamp_(min=1e-30).numpy()


def _top_p(weights: np.ndarray, share: float) -> np.ndarray:
    """Return the indices of the fewest weights that hold this share of their sum (top-p)."""
    total = weights.sum(dtype=np.float64)
    # Weights under this bound sum to less than 1 - share of the total, so they need no sorting.
    places = np.flatnonzero(weights >= min((1 - share) * total / len(weights), 1))
    places = places[np.argsort(-weights[places], kind="stable")]
    sums = weights[places].cumsum(dtype=np.float64)
    return places[: np.searchsorted(sums, share * total) + 1]

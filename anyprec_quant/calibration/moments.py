"""Estimate a layer's Hessian from running sums: its diagonal, main directions, and rows' shares."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch

from anyprec_quant.formats.importance_file import LEAST_DIRECTIONS, ROUNDED_BLOCKS, SHARED_TOKENS

from .backward import token_shares

_POWER_STEPS = 4
_ROW_STEP = 61  # One row in so many shows how far the estimates have settled.
_FOLDED_AT_ONCE = 384  # tokens. The work grows with the square of this.
# An estimate from n tokens is shrunk by n / (n + this), because a few tokens would be overfitted.
_PRIOR_TOKENS_IN_COLUMNS = 4
_PRIOR_TOKENS_IN_DIRECTIONS = 64
_PRIOR_TOKENS_PER_RANK = 16  # more, for each place past `LEAST_DIRECTIONS`: those are more chance
# The share of an error along the directions that error feedback is expected to leave.
_UNCANCELLED = 0.05
# Scales and mixes are fitted to the calibration text, so other text loses about this much more.
_ON_UNSEEN_TEXT = 1.4


class InputDetails(NamedTuple):
    """What choosing among GGUF's types needs to know of a layer's inputs."""

    peaks: torch.Tensor  # each column's largest input, by magnitude
    rounding: torch.Tensor  # as `Importances.rounding`
    untempered: torch.Tensor  # as `Importances.untempered`

    @classmethod
    def zeros(cls, columns: int) -> "InputDetails":
        return cls(
            torch.zeros(columns), torch.zeros(len(ROUNDED_BLOCKS), columns), torch.zeros(columns)
        )

    def with_tokens(self, input_squares: torch.Tensor, weights: torch.Tensor) -> "InputDetails":
        """Return these sums with more tokens in them, each of which counts by its weight."""
        return InputDetails(
            self.peaks.maximum(input_squares.amax(dim=0).sqrt().cpu()),
            self.rounding + _rounding_errors(input_squares, weights).cpu(),
            self.untempered + (weights @ input_squares).cpu(),
        )


class HessianEstimate(NamedTuple):
    """A layer's Hessian H. An error e in row i costs ``level * rows[i] * e @ H @ e / 2``."""

    columns: torch.Tensor  # the diagonal of H, with a mean of one
    directions: torch.Tensor  # [any, columns], strongest first
    rows: torch.Tensor  # each row's relative sensitivity, with a mean of one
    level: float
    details: InputDetails  # zeros, if they were not measured
    tokens: int  # how many reached the layer

    @classmethod
    def flat(cls, rows: int, columns: int) -> "HessianEstimate":
        """Return the estimate for a layer of which nothing is known: all weights count alike."""
        directions = torch.zeros(LEAST_DIRECTIONS, columns)
        alike = torch.ones(rows, dtype=torch.float64)
        return cls(torch.ones(columns), directions, alike, 0.0, InputDetails.zeros(columns), 0)


class Moments:
    """The running sums from which one layer's Hessian is estimated.

    Their memory does not grow with the text: each window is folded into the directions so far.
    """

    def __init__(
        self, dtype: torch.dtype, directions: int = LEAST_DIRECTIONS, is_detailed: bool = True
    ) -> None:
        self._dtype = dtype
        self._rank = directions
        self._is_detailed = is_detailed
        self._tokens = 0
        self._mass = 0.0
        self._columns = torch.zeros((), dtype=torch.float64)
        self._rows = torch.zeros((), dtype=torch.float64)
        self._row_squares = torch.zeros((), dtype=torch.float64)
        self._details: InputDetails | None = None
        self._directions: torch.Tensor | None = None

    @property
    def variance(self) -> float:
        """The relative variance of a row's sensitivity, on average, if tokens are independent."""
        sums = self._rows[::_ROW_STEP] if self._rows.ndim else self._rows
        return float((self._row_squares / sums.square()).nan_to_num(0).mean())

    @torch.no_grad()
    def add(self, inputs: torch.Tensor, squares: torch.Tensor) -> bool:
        """Add inputs [tokens, columns] and their outputs' squared gradients [tokens, rows].

        Returns False if a sum is no longer finite.
        """
        if not len(inputs):
            return True
        input_squares = inputs.to(torch.float32, copy=True).square_()
        gradients = squares.sum(dim=1)
        shares = token_shares(input_squares.sum(dim=1), gradients)
        columns = self._columns + (shares @ input_squares).cpu()
        if not columns.isfinite().all():
            return False
        if not columns.any():
            return True
        self._columns = columns
        self._tokens = self._tokens + int(shares.count_nonzero())
        if self._is_detailed:
            details = self._details or InputDetails.zeros(len(columns))
            self._details = details.with_tokens(input_squares, gradients / squares.shape[1])
        metric = _metric(columns).to(input_squares)
        pieces = -(-len(inputs) // _FOLDED_AT_ONCE)
        fold = partial(self._fold, metric=metric / float(columns.mean()))
        parts = map(fold, inputs.tensor_split(pieces), shares.tensor_split(pieces))
        explained = torch.cat(list(parts)).to(metric)
        # Rows are charged for the error that feedback cannot cancel.
        sizes = (input_squares @ metric) * (1 - (1 - _UNCANCELLED) * explained)
        self._rows = self._rows + (sizes @ squares).cpu()
        terms = sizes.cpu().double()[:, None] * squares[:, ::_ROW_STEP].cpu()
        self._row_squares = self._row_squares + terms.square().sum(dim=0)
        self._mass += float(sizes @ shares)
        return bool(self._rows.isfinite().all())

    def _fold(
        self, inputs: torch.Tensor, shares: torch.Tensor, metric: torch.Tensor
    ) -> torch.Tensor:
        """Update the directions. Returns the share of each token's size along the strongest."""
        stack = inputs.to(self._dtype) * shares.sqrt()[:, None].to(self._dtype)
        if self._directions is not None:
            stack = torch.cat([self._directions.to(stack), stack])
        explained = torch.zeros(len(stack))
        if len(stack) > LEAST_DIRECTIONS:
            scaled = stack * metric.sqrt().to(stack)
            gram = (scaled @ scaled.T).float().cpu()
            basis = _leading(gram.matmul, len(gram), self._rank)
            # The others fit this text far better than another.
            strong = basis[:, :LEAST_DIRECTIONS]
            along = (strong @ (strong.T @ gram @ strong) * strong).sum(dim=1)
            explained = (along / gram.diagonal()).nan_to_num().clamp(0, 1)
            stack = basis.T.to(stack) @ stack
        self._directions = stack.bfloat16().cpu()
        return explained[len(explained) - len(inputs) :]

    def estimate(self, tokens: float) -> HessianEstimate | None:
        """Return the estimate for a text of `tokens` in all, or None if none reached the layer."""
        if self._directions is None or not self._rows.any():
            return None
        unit = float(self._columns.mean())
        seen = self._tokens
        shrinkage = seen / (seen + _PRIOR_TOKENS_IN_COLUMNS)
        directions = torch.zeros(self._rank, len(self._columns))
        directions[: len(self._directions)] = self._directions
        places = (torch.arange(self._rank) + 1 - LEAST_DIRECTIONS).clamp(min=0)
        priors = _PRIOR_TOKENS_IN_DIRECTIONS + _PRIOR_TOKENS_PER_RANK * places
        directions *= (seen / (seen + priors[:, None])).sqrt() / unit**0.5
        rows = self._rows.double()
        weight = float(rows.mean()) * unit / self._mass
        level = _ON_UNSEEN_TEXT * weight / tokens
        columns = shrinkage * self._columns / unit + 1 - shrinkage
        peaks, rounding, untempered = self._details or InputDetails.zeros(len(columns))
        details = InputDetails(
            peaks, rounding.double() / weight, shrinkage * untempered.double() / weight
        )
        return HessianEstimate(columns, directions, rows / rows.mean(), level, details, seen)


def share_among_experts(stack: Sequence[HessianEstimate | None]) -> list[HessianEstimate]:
    """Shrink each expert's estimate toward its stack's. None is an expert that no token reached.

    It is as if each had seen `SHARED_TOKENS` more tokens, drawn from all that the stack saw. So
    an expert that the text seldom reaches gets mostly what the experts have in common.
    """
    reached = [each for each in stack if each]
    shared = _blend(reached, [each.tokens for each in reached])
    level_of_token = sum(each.level for each in reached) / shared.tokens
    dilution = shared.tokens / (shared.tokens + SHARED_TOKENS * len(stack))  # It keeps the total.
    estimates = []
    for own in stack:
        estimate = _blend([own, shared], [own.tokens, SHARED_TOKENS]) if own else shared
        level = (own.level if own else 0) + SHARED_TOKENS * level_of_token
        estimates.append(estimate._replace(level=dilution * level))
    return estimates


def _blend(estimates: Sequence[HessianEstimate], tokens: Sequence[int]) -> HessianEstimate:
    """Return the mean of some estimates, each weighted by its `tokens`. It has no level."""
    shares = torch.tensor(tokens, dtype=torch.float64) / sum(tokens)
    columns = shares @ torch.stack([each.columns for each in estimates]).double()
    rows = shares @ torch.stack([each.rows for each in estimates])
    directions = torch.stack([each.directions for each in estimates])
    directions = (directions * shares.sqrt().float()[:, None, None]).flatten(0, 1)
    scaled = directions * _metric(columns).sqrt().float()
    basis = _leading(lambda vectors: scaled @ (scaled.T @ vectors), len(scaled), LEAST_DIRECTIONS)
    details = [each.details for each in estimates]
    blended = InputDetails(
        peaks=torch.stack([each.peaks for each in details]).amax(dim=0),
        rounding=torch.stack([each.rounding for each in details], dim=-1) @ shares,
        untempered=shares @ torch.stack([each.untempered for each in details]),
    )
    return HessianEstimate(columns, basis.T @ directions, rows, 0.0, blended, sum(tokens))


def _rounding_errors(input_squares: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Sum the squared errors of inputs that are rounded to 8 bits, in each of `ROUNDED_BLOCKS`.

    A block's largest input sets the step, and so is exact. One far below a step loses only itself.
    """
    tokens, columns = input_squares.shape
    if missing := -columns % max(ROUNDED_BLOCKS):
        input_squares = torch.nn.functional.pad(input_squares, (0, missing))
    sums = []
    for block in ROUNDED_BLOCKS:
        blocks = input_squares.reshape(tokens, -1, block)
        peaks = blocks.amax(dim=2, keepdim=True)
        errors = blocks.minimum(peaks / (12 * 127**2)).minimum(peaks - blocks)
        sums.append(weights @ errors.flatten(1))
    return torch.stack(sums)[:, :columns]


def _metric(columns: torch.Tensor) -> torch.Tensor:
    """Return each column's weight in a size. The encoders scale it by about the root of this."""
    return (columns / columns.mean()).clamp(min=1e-4).rsqrt()


def _leading(
    multiply: Callable[[torch.Tensor], torch.Tensor], size: int, count: int
) -> torch.Tensor:
    """Return an orthonormal basis close to a matrix's leading eigenvectors, by power steps."""
    basis = torch.randn(size, count, generator=torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(multiply(basis)).Q
    return basis

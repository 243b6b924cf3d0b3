"""Estimate a layer's Hessian from running sums: its diagonal, main directions, and rows' shares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from anyprec_quant.formats.importance_file import LEAST_DIRECTIONS, ROUNDED_BLOCKS, SHARED_TOKENS

from .backward import token_shares

_POWER_STEPS = 4
# An estimate from n tokens is shrunk by n / (n + this), because a few tokens would be overfitted.
_PRIOR_TOKENS_IN_COLUMNS = 4
_PRIOR_TOKENS_IN_DIRECTIONS = 64
_PRIOR_TOKENS_PER_RANK = 16  # more, for each place past `LEAST_DIRECTIONS`: those are more chance
# The share of an error along the directions that error feedback is expected to leave.
_UNCANCELLED = 0.05
# Scales and mixes are fitted to the calibration text, so other text loses about this much more.
_ON_UNSEEN_TEXT = 1.4


class HessianEstimate(NamedTuple):
    """A layer's Hessian H. An error e in row i costs ``level * rows[i] * e @ H @ e / 2``."""

    columns: torch.Tensor  # the diagonal of H, with a mean of one
    directions: torch.Tensor  # [any, columns], strongest first
    rows: torch.Tensor  # each row's relative sensitivity, with a mean of one
    level: float
    peaks: torch.Tensor  # each column's largest input, by magnitude
    rounding: torch.Tensor  # as `Importances.rounding`
    untempered: torch.Tensor  # as `Importances.untempered`
    tokens: int  # how many reached the layer

    @classmethod
    def flat(cls, rows: int, columns: int) -> "HessianEstimate":
        """Return the estimate for a layer of which nothing is known: all weights count alike."""
        zeros = torch.zeros(columns)
        directions = zeros.expand(LEAST_DIRECTIONS, -1)
        rounding = zeros.expand(len(ROUNDED_BLOCKS), -1)
        alike = torch.ones(rows, dtype=torch.float64)
        return cls(torch.ones(columns), directions, alike, 0.0, zeros, rounding, zeros, 0)


class Moments:
    """The running sums from which one layer's Hessian is estimated.

    Their memory does not grow with the text: each window is folded into the directions so far.
    """

    def __init__(self, dtype: torch.dtype, directions: int = LEAST_DIRECTIONS) -> None:
        self._dtype = dtype
        self._rank = directions
        self._tokens = 0
        self._mass = 0.0
        self._columns = torch.zeros((), dtype=torch.float64)
        self._rows = torch.zeros((), dtype=torch.float64)
        self._peak_squares = torch.zeros(())
        self._rounding = torch.zeros(())
        self._untempered = torch.zeros(())
        self._directions: torch.Tensor | None = None

    @torch.no_grad()
    def add(self, inputs: torch.Tensor, squares: torch.Tensor) -> bool:
        """Add inputs [tokens, columns] and their outputs' squared gradients [tokens, rows].

        Returns False if a sum is no longer finite.
        """
        if not len(inputs):
            return True
        input_squares = inputs.float().square()
        shares = token_shares(input_squares.sum(dim=1), squares.sum(dim=1))
        columns = self._columns + (shares @ input_squares).cpu()
        if not columns.isfinite().all():
            return False
        if not columns.any():
            return True
        self._columns = columns
        self._peak_squares = self._peak_squares.maximum(input_squares.amax(dim=0).cpu())
        self._tokens = self._tokens + int(shares.count_nonzero())
        whole_shares = squares.mean(dim=1)
        self._rounding = self._rounding + _rounding_errors(input_squares, whole_shares)
        self._untempered = self._untempered + whole_shares @ input_squares
        metric = _metric(columns).to(input_squares)
        weighted = inputs.to(self._dtype) * shares.sqrt()[:, None].to(self._dtype)
        explained = self._fold(weighted, metric / float(columns.mean())).to(metric)
        # Rows are charged for the error that feedback cannot cancel.
        sizes = (input_squares @ metric) * (1 - (1 - _UNCANCELLED) * explained)
        self._rows = self._rows + (sizes @ squares).cpu()
        self._mass += float(sizes @ shares)
        return bool(self._rows.isfinite().all())

    def _fold(self, weighted: torch.Tensor, metric: torch.Tensor) -> torch.Tensor:
        """Update the directions. Returns the share of each token's size along the strongest."""
        stack = weighted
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
        return explained[len(explained) - len(weighted) :]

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
        peaks = self._peak_squares.sqrt()
        rounding = self._rounding.cpu().double() / weight
        untempered = shrinkage * self._untempered.cpu().double() / weight
        return HessianEstimate(
            columns, directions, rows / rows.mean(), level, peaks, rounding, untempered, seen
        )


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
    peaks = torch.stack([each.peaks for each in estimates]).amax(dim=0)
    rounding = torch.stack([each.rounding for each in estimates], dim=-1) @ shares
    untempered = shares @ torch.stack([each.untempered for each in estimates])
    return HessianEstimate(
        columns, basis.T @ directions, rows, 0.0, peaks, rounding, untempered, sum(tokens)
    )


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

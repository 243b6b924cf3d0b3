"""A running summary of a layer's Hessian: its diagonal, main directions, and each row's share."""

from typing import NamedTuple

import torch

from anyprec_quant.checkpoints.importance import DIRECTION_COUNT

from .backward import TEMPERING

_POWER_STEPS = 4
# From n tokens, an estimate counts for n / (n + this). A few tokens would explain themselves fully.
_DOUBT_IN_COLUMNS, _DOUBT_IN_DIRECTIONS = 4, 64


class Estimate(NamedTuple):
    """An error e in row i costs ``level * rows[i] * e @ H @ e / 2``."""

    columns: torch.Tensor  # the diagonal of H, with a mean of one
    directions: torch.Tensor  # [DIRECTION_COUNT, columns]
    rows: torch.Tensor  # with a mean of one
    level: float

    @classmethod
    def flat(cls, rows: int, columns: int) -> "Estimate":
        """For a layer of which nothing is known."""
        directions = torch.zeros(DIRECTION_COUNT, columns)
        return cls(torch.ones(columns), directions, torch.ones(rows, dtype=torch.float64), 0.0)


class Moments:
    """Its memory does not grow with the text: each window is folded into the directions so far."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype, self._tokens, self._mass = dtype, 0, 0.0
        self._columns = self._rows = torch.zeros((), dtype=torch.float64)
        self._directions: torch.Tensor | None = None

    @torch.no_grad()
    def add(self, inputs: torch.Tensor, squares: torch.Tensor) -> bool:
        """Take [tokens, columns], and the squared gradients [tokens, rows]. False if not finite."""
        shares = squares.sum(dim=1) ** TEMPERING
        input_squares = inputs.float().square()
        columns = self._columns + (shares @ input_squares).cpu()
        if not columns.isfinite().all():
            return False
        if not columns.any():
            return True
        # The columns will be scaled by about the root of this, so sizes are measured that way.
        metric = (columns / columns.mean()).clamp(min=1e-4).rsqrt().to(input_squares)
        sizes = input_squares @ metric
        self._columns, self._tokens = columns, self._tokens + int(shares.count_nonzero())
        self._rows = self._rows + (sizes @ squares).cpu()
        self._mass += float(sizes @ shares)

        stack = inputs.to(self._dtype) * shares.sqrt()[:, None].to(self._dtype)
        if self._directions is not None:
            stack = torch.cat([self._directions.to(stack), stack])
        if len(stack) > DIRECTION_COUNT:
            scaled = stack * (metric / float(columns.mean())).sqrt().to(stack)
            stack = _leading((scaled @ scaled.T).float().cpu()).T.to(stack) @ stack
        self._directions = stack.bfloat16().cpu()
        return bool(self._rows.isfinite().all())

    def estimate(self, tokens: int) -> Estimate | None:
        """For a text of this many tokens in all. None if none reached the layer."""
        if self._directions is None or not self._rows.any():
            return None
        unit, seen = float(self._columns.mean()), self._tokens
        trust = seen / (seen + _DOUBT_IN_COLUMNS)
        directions = torch.zeros(DIRECTION_COUNT, len(self._columns))
        directions[: len(self._directions)] = self._directions
        directions *= (seen / (seen + _DOUBT_IN_DIRECTIONS) / unit) ** 0.5
        rows = self._rows.double()
        level = float(rows.mean()) * unit / self._mass / tokens
        return Estimate(
            trust * self._columns / unit + 1 - trust, directions, rows / rows.mean(), level
        )


def _leading(gram: torch.Tensor) -> torch.Tensor:
    """An orthonormal basis that is close to the leading eigenvectors, by subspace iteration."""
    basis = torch.randn(len(gram), DIRECTION_COUNT, generator=torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(gram @ basis).Q
    return basis

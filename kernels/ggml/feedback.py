"""Error feedback from one sub-block to the next, under a Hessian ``diag(D) + U @ U.T``.

This is GPTQ (Frantar et al., 2023) by blocks. With few directions, a row need not remember its
errors: their sums along U give the next sub-block its correction, so that the rest can cancel them.
"""

from typing import NamedTuple

import numpy as np

from .search import ErrorCosts

# Feedback inside a sub-block makes its search three times as slow. It is used where it would save
# more than this share, which is in a row's last few: there, no later columns are left to help.
WORTH_COUPLING = 0.05


class LowRankHessian(NamedTuple):
    """A Hessian under which a row's errors e cost ``diagonal @ e**2 + |e @ directions|**2``."""

    diagonal: np.ndarray  # [columns], above zero
    directions: np.ndarray  # [columns, rank]

    def costs(self, errors: np.ndarray) -> np.ndarray:
        """Return the cost of each row, [rows], given errors [rows, columns]."""
        return np.square(errors) @ self.diagonal + np.square(errors @ self.directions).sum(axis=1)


class FeedbackStep(NamedTuple):
    """The error feedback into and out of one sub-block, and the costs of its own errors."""

    gains: np.ndarray  # f32[columns, rank]: it should aim at its weights plus gains @ sums
    directions: np.ndarray  # f32[rank, columns]: its errors e add directions @ e to the sums
    costs: ErrorCosts


def plan_feedback(hessian: LowRankHessian, sub_block: int) -> list[FeedbackStep]:
    """Return a step for each sub-block, from the first column to the last."""
    columns, rank = hessian.directions.shape
    remaining = np.eye(rank)  # The cost of the sums, once later columns have done their part.
    steps = []
    for start in range(columns - sub_block, -1, -sub_block):
        part = slice(start, start + sub_block)
        directions = hessian.directions[part].astype(np.float64)
        correction = directions @ remaining
        own = np.diag(hessian.diagonal[part]) + correction @ directions.T
        gains = np.linalg.inv(own) @ correction
        remaining -= correction.T @ gains
        along = np.ascontiguousarray(directions.T, np.float32)
        steps.append(FeedbackStep(gains.astype(np.float32), along, error_costs(own)))
    return steps[::-1]


def error_costs(hessian: np.ndarray) -> ErrorCosts:
    """Factor a sub-block's own Hessian, so that each column can make up for those before it."""
    factor = np.linalg.cholesky(hessian[::-1, ::-1])[::-1, ::-1].T
    roots = factor.diagonal()
    alone = hessian.diagonal()
    if (roots**2).sum() > (1 - WORTH_COUPLING) * alone.sum():
        return ErrorCosts((alone / alone.mean()).astype(np.float32), np.empty((0, 0), np.float32))
    coupling = np.ascontiguousarray(factor / roots[:, None], np.float32)
    return ErrorCosts((roots**2 / alone.mean()).astype(np.float32), coupling)

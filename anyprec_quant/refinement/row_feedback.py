"""Error feedback from row to row of a matrix, as in YAQA (Tseng et al., 2025)."""

import numpy as np
import torch

# Added to the outputs' diagonal: a share of itself, one times rows / tokens, and one of its mean.
ROW_SHRINKAGE = 1.0
ROW_SHRINKAGE_BY_CHANCE = 2.0
DAMPING = 0.01


def damp(hessian: torch.Tensor, tokens: int) -> torch.Tensor:
    """Weaken the correlations, because other text has other ones."""
    damped = hessian / hessian.diagonal().mean()
    shrinkage = ROW_SHRINKAGE + ROW_SHRINKAGE_BY_CHANCE * len(hessian) / tokens
    damped.diagonal().mul_(1 + shrinkage).add_(DAMPING)
    return damped


class RowFeedback:
    """Error feedback between batches of rows, as in YAQA (Tseng et al., 2025).

    The loss is taken to be ``trace(G @ error @ H @ error.T)``, where H is the Hessian of the
    layer's inputs and G that of its outputs. Feedback along a row uses H. This uses G, so that the
    rows which are rounded later make up for the errors of those before them. For each batch in
    turn, call `aim` and then `record`.
    """

    def __init__(self, factor: torch.Tensor, columns: int, dtype: torch.dtype) -> None:
        """Take the lower triangle L of ``G = L.T @ L`` as `factor`. Matmuls run in `dtype`."""
        self._factor = factor
        self._errors = factor.new_empty((len(factor), columns), dtype=dtype)
        self._done = 0

    @classmethod
    def under(cls, hessian: torch.Tensor, columns: int, dtype: torch.dtype) -> "RowFeedback | None":
        """Return the feedback for a Hessian, or None unless it is finite and positive definite."""
        factor, failure = torch.linalg.cholesky_ex(hessian.flip(0, 1))
        if failure or not factor.isfinite().all():
            return None
        return cls(factor.flip(0, 1).T, columns, dtype)

    def aim(self, weight: np.ndarray) -> np.ndarray:
        """Return the values to round the next rows towards, given the errors so far."""
        batch = slice(self._done, self._done + len(weight))
        earlier = slice(self._done)
        mix = torch.linalg.solve_triangular(
            self._factor[batch, batch], self._factor[batch, earlier], upper=False
        )
        shift = mix.to(self._errors) @ self._errors[earlier]
        return weight + shift.float().cpu().numpy()

    def record(self, errors: np.ndarray) -> None:
        """Record the batch's errors, [rows, columns]: its weights minus their rounded values."""
        self._errors[self._done : self._done + len(errors)] = torch.from_numpy(errors)
        self._done += len(errors)

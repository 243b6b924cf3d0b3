"""Choose a layer's nested codes and codebooks again, under the Hessian of its inputs.

Each row minimises ``sum over widths of emphasis * error @ hessian @ error``. The steps are GPTQ's
error feedback (Frantar et al., 2023) and, as in GuidedQuant (Kim et al., 2025), coordinate descent
on the codes in turn with a least-squares fit of the codebooks. Here one code serves every width.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from anyprec_quant.kernels.feedback.sweep import (
    LANES,
    gather_by_code,
    sum_by_code,
    sweep_columns,
    upscale_codes,
)
from anyprec_quant.kmeans.inputs import Solver
from anyprec_quant.kmeans.quantize_matrix import QuantizedMatrix, quantize_matrix

# What each width's error counts for, from the seed up. A bit divides the squared error by about 4,
# so powers of 4 would count all widths alike. These favour the two narrowest, which lose the most.
EMPHASIS = (1, 2, 3, 5, 10, 24, 64)
# Added to the Hessian's diagonal, as shares of its mean and of each entry itself.
DAMPING = 0.04
SHRINKAGE = 0.05
# Feedback puts some weights far from their cluster. Wider widths reach them by splitting anew.
WIDTHS_WITH_FEEDBACK = 3
FIT_STEPS = 3
COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class FactoredHessian:
    """A damped Hessian and what follows from it, with the columns in the order of their rounding.

    The matrices are [columns, columns], on the device and in the dtype of the products.
    """

    order: np.ndarray
    hessian: torch.Tensor
    diagonal: np.ndarray
    feedback: torch.Tensor
    """The unit lower triangle L of ``hessian = L.T @ diag(pivots) @ L``."""
    pivots: np.ndarray
    """What an error in each column costs after the later columns have made up for it."""

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Return ``rows @ hessian``, for float32 [rows, columns]."""
        return _to_numpy(torch.from_numpy(rows).to(self.hessian) @ self.hessian)


def factorize(
    hessian: torch.Tensor, tokens: int, dtype: torch.dtype, together: int = 1
) -> FactoredHessian | None:
    """Damp and factorize a Hessian summed over `tokens`. Return None if it is zero or not finite.

    The most important columns are rounded first, but each run of `together` stays whole.
    """
    level = hessian.diagonal().mean()
    if not (level > 0 and level.isfinite() and hessian.isfinite().all()):
        return None
    order = rounding_order(hessian, together)
    damped = hessian[order][:, order].div_(level)
    # With few tokens to a column, most of the correlations are chance.
    shrinkage = max(SHRINKAGE, len(hessian) / (2 * tokens))
    damped.diagonal().mul_(1 + shrinkage).add_(DAMPING)
    return factorize_damped(damped, order, dtype)


def rounding_order(hessian: torch.Tensor, together: int) -> torch.Tensor:
    """Return the columns, the most important first, with each run of `together` kept whole."""
    runs = hessian.diagonal().reshape(-1, together).sum(dim=1).argsort(descending=True, stable=True)
    return torch.arange(len(hessian), device=runs.device).view(-1, together)[runs].flatten()


def factorize_damped(
    damped: torch.Tensor, order: torch.Tensor, dtype: torch.dtype
) -> FactoredHessian | None:
    """Factorize a Hessian that is already in `order`. Return None unless it is positive."""
    factor, failure = torch.linalg.cholesky_ex(damped.flip(0, 1))
    if failure:
        return None
    factor = factor.flip(0, 1)
    return FactoredHessian(
        order=order.cpu().numpy(),
        hessian=damped.to(dtype),
        diagonal=_to_numpy(damped.diagonal()).copy(),
        feedback=(factor / factor.diagonal()).T.contiguous().to(dtype),
        pivots=_to_numpy(factor.diagonal().square()),
    )


def refine_rows(
    weight: np.ndarray,
    earlier: QuantizedMatrix,
    curvature: FactoredHessian,
    solver: Solver,
    random_state: int,
) -> QuantizedMatrix:
    """Improve on `earlier` for `weight`, [rows, columns]; a row that gains nothing is kept.

    The codebooks come back in `earlier`'s dtype, and are judged after that rounding.
    """
    order = curvature.order
    widths = sorted(earlier.codebooks)
    weight = weight.take(order, axis=1)
    start = quantize_matrix(weight, curvature.pivots, widths[0], widths[-1], solver, random_state)
    # Rows are scaled to about one, so that no square leaves float32's range.
    weight = weight.astype(np.float32)
    scale = np.abs(weight).max(axis=1, keepdims=True)
    scale[scale == 0] = 1
    weight /= scale

    def scaled(codebooks: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {bits: codebooks[bits].astype(np.float32) / scale for bits in widths}

    def fitted(codes: np.ndarray, codebooks: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {
            bits: fit_codebook(weight, codes >> (widths[-1] - bits), codebook, curvature)
            for bits, codebook in codebooks.items()
        }

    codes = choose_codes(weight, scaled(start.codebooks), curvature)
    codebooks = fitted(codes, scaled(start.codebooks))
    codes = choose_codes(weight, codebooks, curvature, codes)
    if wide := widths[WIDTHS_WITH_FEEDBACK:]:
        codebooks |= split_again(weight, codes, wide, curvature.pivots)
    codebooks = fitted(codes, codebooks)
    with np.errstate(over="ignore", invalid="ignore"):  # An overflow loses the comparison.
        stored = {b: (codebooks[b] * scale).astype(earlier.codebooks[b].dtype) for b in widths}
        new = objective(weight, codes, scaled(stored), curvature)
    old = objective(weight, earlier.codes.take(order, axis=1), scaled(earlier.codebooks), curvature)
    finite = np.all([np.isfinite(codebook).all(axis=1) for codebook in stored.values()], axis=0)
    better = (finite & (new < old))[:, None]
    return QuantizedMatrix(
        np.where(better, codes.take(np.argsort(order), axis=1), earlier.codes),
        {bits: np.where(better, stored[bits], earlier.codebooks[bits]) for bits in widths},
    )


def objective(
    weight: np.ndarray,
    codes: np.ndarray,
    codebooks: dict[int, np.ndarray],
    curvature: FactoredHessian,
    emphases: np.ndarray | None = None,
    scales: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return each row's objective, [rows]. Here and below, columns are in the curvature's order.

    `emphases`, [rows, widths], gives each row its own in place of `EMPHASIS`. `scales`,
    [rows, columns], multiply the centroids.
    """
    total = np.zeros(len(weight))
    for emphasis, bits in zip(
        EMPHASIS if emphases is None else emphases.T, sorted(codebooks), strict=False
    ):
        if not np.any(emphasis):
            continue
        error = weight - scales * _look_up(codebooks[bits], codes >> (max(codebooks) - bits))
        total += emphasis * _dot(error, curvature.times(error))[:, 0]
    return total


def choose_codes(
    weight: np.ndarray,
    codebooks: dict[int, np.ndarray],
    curvature: FactoredHessian,
    codes: np.ndarray | None = None,
    emphases: np.ndarray | None = None,
    scales: np.ndarray | None = None,
    rescale: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Choose codes, uint8 [rows, columns], in one pass over the columns.

    The pass is error feedback or, if `codes` are given, coordinate descent from them. Both round a
    column towards its weight plus a weighted sum of other columns' errors, with different factors.

    `scales`, [rows, columns], multiply the centroids. `rescale` overwrites them as the pass goes:
    it maps a few columns' aims, [widths, rows, n], to their scales.
    """
    rows, columns = weight.shape
    widths = sorted(codebooks)
    tiles = -(-rows // LANES)
    scales = np.ones_like(weight) if scales is None else scales

    def tiled(values: np.ndarray, padding: float = 0.0) -> torch.Tensor:
        """Transpose [rows, n] and pad it to [n, tiles * LANES]."""
        padded = torch.full((values.shape[1], tiles * LANES), padding)
        padded[:, :rows] = torch.from_numpy(values).T
        return padded

    nodes = [np.zeros((rows, 1 << widths[0]), np.float32), *(codebooks[bits] for bits in widths)]
    if emphases is None:
        emphases = np.tile(np.array(EMPHASIS[: len(widths)], np.float32), (rows, 1))
    trees, emphasis = (
        tiled(values).view(-1, tiles, LANES).transpose(0, 1).contiguous().numpy()
        for values in (np.hstack(nodes), emphases)
    )
    weights = tiled(weight)[:, None].expand(-1, len(widths), -1)
    if codes is None:
        values = weights
        mix = curvature.feedback
    else:
        current = (_look_up(codebooks[b], codes >> (widths[-1] - b)) for b in widths)
        values = torch.stack([tiled(scales * centroids) for centroids in current], dim=1)
        mix = curvature.hessian / curvature.hessian.diagonal()[:, None]
        mix.fill_diagonal_(0)
    errors = (weights - values).flatten(1).to(mix)
    chosen = np.empty((columns, tiles, LANES), np.uint8)
    shape = (-1, len(widths), tiles, LANES)
    for start in range(0, columns, COLUMNS_AT_ONCE):
        block = slice(start, start + COLUMNS_AT_ONCE)
        erring = slice(start if codes is None else columns)
        shifts = (mix[block, erring] @ errors[erring]).float().cpu()
        targets = shifts.view(weights[block].shape).add_(weights[block])
        if rescale:
            scales[:, block] = rescale(targets[..., :rows].permute(1, 2, 0).numpy())
        changes = values[block].clone(memory_format=torch.contiguous_format)
        sweep_columns(
            targets.view(shape).numpy(),
            changes.view(shape).numpy(),
            tiled(scales[:, block], 1.0).view(-1, tiles, LANES).numpy(),
            trees,
            np.ascontiguousarray(_to_numpy(mix[block, block])),
            emphasis,
            chosen[block],
        )
        errors[block] = (weights[block] - values[block]).add_(changes).flatten(1)
    return np.ascontiguousarray(chosen.reshape(columns, -1)[:, :rows].T)


def split_again(
    weight: np.ndarray, codes: np.ndarray, widths: list[int], importance: np.ndarray
) -> dict[int, np.ndarray]:
    """Replace the bits of `codes` that the widest `widths` add, and return those codebooks."""
    spacing = 1 + 2 * float(np.abs(weight).max())  # Keeps the clusters apart in one sort.
    order = np.argsort(spacing * (codes >> len(widths)) + weight, axis=1)
    trees = np.zeros((len(weight), 2 << widths[-1]), np.float32)
    upscale_codes(weight, importance, order, len(widths), codes, trees)
    return {bits: trees[:, 1 << bits : 2 << bits].copy() for bits in widths}


def fit_codebook(
    weight: np.ndarray, codes: np.ndarray, codebook: np.ndarray, curvature: FactoredHessian
) -> np.ndarray:
    """Move one width's codebooks towards the least-squares fit for its `codes`.

    These are preconditioned conjugate gradients, on all rows at once. A direct solution would
    cost a 256 by 256 system for each row, and gains next to nothing more.
    """

    def by_code(values: np.ndarray) -> np.ndarray:
        sums = np.zeros_like(codebook)
        sum_by_code(values, codes, sums)
        return sums

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

    mass = by_code(np.tile(curvature.diagonal, (len(weight), 1)))
    residual = by_code(curvature.times(weight - _look_up(codebook, codes)))
    direction = ratio(residual, mass)
    size = _dot(residual, direction)
    for _ in range(FIT_STEPS):
        bent = by_code(curvature.times(_look_up(direction, codes)))
        step = ratio(size, _dot(direction, bent))
        codebook = codebook + step * direction
        residual -= step * bent
        eased = ratio(residual, mass)
        previous = size
        size = _dot(residual, eased)
        direction = eased + ratio(size, previous) * direction
    return codebook


def _look_up(codebook: np.ndarray, codes: np.ndarray) -> np.ndarray:
    values = np.empty(codes.shape, np.float32)
    gather_by_code(codebook, codes, values)
    return values


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)[:, None]


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.float().cpu().numpy()

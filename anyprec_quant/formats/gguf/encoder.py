"""The GGUF recipe for one matrix: estimate the cost of each type, and encode in one of them.

docs/gguf.md gives the reasons. The constants were chosen on SmolLM2-1.7B, with C4 and code.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.formats.compact.encoder import floored_importance
from anyprec_quant.formats.importance_file import ROUNDED_BLOCKS, Importances
from anyprec_quant.kernels.ggml.encoder import encode_rows
from anyprec_quant.kernels.ggml.feedback import LowRankHessian, plan_feedback
from anyprec_quant.kernels.ggml.search import LANES
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, BlockType

from .type_profiles import magnification, usual_error

WEIGHTS_AT_ONCE = 1 << 21
SAMPLED_ROWS = 2 * LANES
# The directions get this share of what they seem to explain. The rest stays on the diagonal, which
# bounds what feedback can add to a weight's own error, whatever the directions are.
SHRINKAGE = 0.95
# Every column also gains this share of the median's importance, as a short text overfits.
DAMPING = 0.25
# Where only relative errors are known, no column counts for more than this many times the median.
LOUDEST_COLUMN = 300
# Calibration tempers costly tokens. A column that lost more than this factor holds massive inputs.
MOST_TEMPERING = 2
# Past this many times the median, how one column's weights fit a type's grid decides its cost.
DECISIVE_COLUMN = 1000
# A column is multiplied by (importance / variance) to this power, within these bounds.
BALANCE_POWER = 0.25
BALANCE_BOUNDS = (1 / 8, 32)
# Folding raises no input past this. llama.cpp holds the sum of 32 inputs in a float16, whose limit
# is 65,504, and another text may have peaks twice as high.
MOST_FOLDED_INPUT = 1000
# The largest of so many normal values has about this square, on average.
_PEAK_SQUARES = {32: 5.5, 256: 9.3}


class Sample(NamedTuple):
    """The sampled rows and the statistics that one pass over a matrix gathers."""

    drawn: np.ndarray
    """[SAMPLED_ROWS]: the indices of rows, drawn by what their errors are likely to cost."""
    row_factors: np.ndarray
    """[SAMPLED_ROWS]: factors that make the drawn rows' costs add up to the matrix's, roughly."""
    variances: np.ndarray
    """[columns]: sums of squares, in which each row counts by its sensitivity."""
    sensitivity: float
    """The sum of all rows' sensitivities."""


def hessian_of(importances: Importances, columns: int) -> LowRankHessian:
    """Build the Hessian for error feedback, with shrunk directions and a damped diagonal."""
    whole = floored_importance(importances.columns, columns)
    if importances.directions is None:
        return LowRankHessian(whole, np.zeros((columns, 0)))
    directions = importances.directions.T.astype(np.float64)
    if importances.untempered is not None:
        massive = _massive_direction(importances.untempered, whole, directions)
        whole = whole + massive**2
        directions = np.column_stack([directions, massive])
    explained = np.square(directions).sum(axis=1)
    shares = SHRINKAGE * whole / np.maximum(explained, whole)
    diagonal = whole - shares * explained + DAMPING * np.median(whole)
    return LowRankHessian(diagonal, directions * np.sqrt(shares)[:, None])


def _massive_direction(
    untempered: np.ndarray, tempered: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return what tempering took from the tokens with massive inputs, which are nearly parallel.

    Every text has such a token, as a rule its first, so they deserve their whole cost. The signs
    are those of each column's correlation with the most massive.
    """
    lost = (untempered - MOST_TEMPERING * tempered).clip(min=0)
    return np.copysign(np.sqrt(lost), directions @ directions[lost.argmax()])


def hessian_for_costs(importances: Importances, columns: int) -> LowRankHessian:
    """Build the Hessian by which the types' costs are estimated.

    In an imatrix, the first token's massive input can be a million times the median. It would be
    all of the matrix's output, and without sensitivities every type would seem to lose nothing.
    """
    diagonal, directions = hessian_of(importances, columns)
    if importances.directions is None:
        diagonal = diagonal.clip(max=LOUDEST_COLUMN * np.median(diagonal))
    return LowRankHessian(diagonal, directions)


def sample_rows(
    read: Callable[[int, int], np.ndarray],
    rows: int,
    hessian: LowRankHessian,
    sensitivities: np.ndarray | float,
) -> Sample:
    """Sample a matrix's rows by their likely cost. `read(start, stop)` returns a run of rows.

    Every row is read, since a few may hold super weights. `sensitivities` is as `Importances.rows`:
    [rows], or one number that is the cost of the matrix's relative error.
    """
    columns = len(hessian.diagonal)
    shares = np.ones(rows) * sensitivities
    energies = np.empty(rows)
    variances = np.zeros(columns)
    for run in row_runs(rows, columns):
        with np.errstate(invalid="ignore"):
            squares = np.square(read(run.start, run.stop), dtype=np.float64)
            energies[run] = squares @ hessian.diagonal
            variances += shares[run] @ squares
    if not np.isfinite(energies).all():
        raise NonFiniteWeights
    if not isinstance(sensitivities, np.ndarray) and energies.any():
        mean_square = energies.mean() / columns
        shares /= mean_square
        variances /= mean_square

    cumulative = np.cumsum(shares * energies)
    cost_of_draw = cumulative[-1] / SAMPLED_ROWS
    drawn = np.searchsorted(cumulative, (np.arange(SAMPLED_ROWS) + 0.5) * cost_of_draw)
    factors = cost_of_draw / np.where(energies[drawn] > 0, energies[drawn], np.inf)
    return Sample(drawn, factors, variances, float(shares.sum()))


def balancing_scales(
    importance: np.ndarray, variances: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """Return float32 [columns]: scales to multiply the columns by, and divide their inputs by.

    A sub-block's weights share one step. So a column that is made larger gets a finer one, at the
    cost of its neighbours, as in AWQ (Lin et al., 2023). Its input gets smaller too, which lowers
    `input_rounding_costs`, as in SmoothQuant (Xiao et al., 2023). `peaks` are the largest inputs
    that were measured, and limit how far an input may grow.
    """
    if not (importance.any() and variances.any()):
        return np.ones(len(importance), np.float32)
    scales = (importance / (variances + 1e-3 * variances.mean())) ** BALANCE_POWER
    scales = (scales / np.median(scales)).clip(*BALANCE_BOUNDS)
    least = np.minimum(peaks / MOST_FOLDED_INPUT, 1)
    return np.maximum(scales, least).astype(np.float32)


def weight_rounding_costs(
    read: Callable[[int, int], np.ndarray],
    sample: Sample,
    hessian: LowRankHessian,
    scales: np.ndarray,
    kinds: Sequence[BlockType],
) -> np.ndarray:
    """Estimate the KL divergence that the matrix would add in each type: [len(kinds)].

    As a rule two types are tried, as each other's cost is a nearly constant multiple of theirs.
    """
    rows = np.concatenate([read(row, row + 1) for row in sample.drawn], dtype=np.float32) * scales
    hessian = _for_scaled_columns(hessian, scales)
    steps = cache(partial(plan_feedback, hessian))
    is_usual = hessian.diagonal.max() < DECISIVE_COLUMN * np.median(hessian.diagonal)
    is_long = rows.shape[1] % 256 == 0

    @cache
    def relative_cost(tried: str) -> float:
        kind = BLOCK_TYPES[tried]
        _, decoded = encode_rows(rows, kind, steps(kind.sub_block))
        return sample.row_factors @ hessian.costs(rows - decoded) / 2 / usual_error(tried)

    def stand_in(kind: BlockType) -> str:
        if not is_usual:
            return kind.name
        if kind.has_minimum or kind.is_lattice:
            return "Q4_K" if is_long else "Q4_1"
        return "IQ4_XS" if is_long else "IQ4_NL"

    return np.array([relative_cost(stand_in(kind)) * usual_error(kind.name) for kind in kinds])


def input_rounding_costs(
    measured: np.ndarray | None,
    sample: Sample,
    hessian: LowRankHessian,
    scales: np.ndarray,
    kinds: Sequence[BlockType],
) -> np.ndarray:
    """Estimate the KL divergence that llama.cpp's CPU matmuls add, in each type.

    They round the inputs to 8 bits, in blocks as long as the type's. So one outlier among them
    coarsens 255 others under a K type, and 31 under Q8_0. `measured` is `Importances.rounding`.
    Without it, or if folding changes the inputs, the errors are guessed from their mean squares.
    """
    squares = (hessian.diagonal + np.square(hessian.directions).sum(axis=1)) / scales**2

    def errors(block: int) -> np.ndarray:
        if measured is not None and measured.any() and (scales == 1).all():
            return measured[ROUNDED_BLOCKS.index(block)]
        blocks = squares.reshape(-1, block)
        peaks = blocks.max(axis=1) + _PEAK_SQUARES[block] * np.median(blocks, axis=1)
        return peaks.repeat(block) / 127**2 / 12

    variances = sample.variances * scales**2
    costs = {block: errors(block) @ variances / 2 for block in {kind.block for kind in kinds}}
    return np.array([costs[kind.block] for kind in kinds])


def encode(
    runs: Iterable[np.ndarray], hessian: LowRankHessian, scales: np.ndarray, kind: BlockType
) -> Iterator[np.ndarray]:
    """Yield the encoded bytes of each run of rows, after multiplying its columns by `scales`."""
    steps = plan_feedback(_for_scaled_columns(hessian, scales), kind.sub_block)
    for rows in runs:
        scaled = np.multiply(rows, scales * magnification(kind), dtype=np.float32)
        if not np.isfinite(scaled).all():
            raise NonFiniteWeights
        yield encode_rows(scaled, kind, steps)[0]


def row_runs(rows: int, columns: int) -> Iterator[slice]:
    step = max(16, WEIGHTS_AT_ONCE // columns // LANES) * LANES
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _for_scaled_columns(hessian: LowRankHessian, scales: np.ndarray) -> LowRankHessian:
    return LowRankHessian(hessian.diagonal / scales**2, hessian.directions / scales[:, None])

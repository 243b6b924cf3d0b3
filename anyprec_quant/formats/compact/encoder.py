"""The compact recipe for one matrix: scale, rotate, share a codebook, and feed errors back.

docs/compact.md gives the reasons. The constants were chosen on SmolLM2-1.7B and GPT-2, with
C4, code and chats.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.formats.importance_file import Importances
from anyprec_quant.kernels.channel import split
from anyprec_quant.kernels.encoding.hadamard import CHOICES, SIZES
from anyprec_quant.kernels.feedback import low_rank
from anyprec_quant.kernels.feedback.low_rank import BATCH, LANES, RANK, Feedback, Tree
from anyprec_quant.kernels.support.intrinsics import WORD
from anyprec_quant.kmeans.clustering import kmeans_1d
from anyprec_quant.kmeans.codebooks import upscale
from anyprec_quant.kmeans.inputs import BFLOAT16, LEVELS_PER_OCTAVE, Solver, for_kernel
from anyprec_quant.kmeans.planes import pack_codes, to_float16
from anyprec_quant.kmeans.prepare import prepare
from anyprec_quant.precision import MAX_BITS

from .rotation import (
    SCALES,
    UNSCALED,
    Frame,
    best_choices,
    column_energies,
    error_table,
    guess_choices,
    multiply_blocks,
    pack_choices,
    rotate,
)

WEIGHTS_AT_ONCE = 1 << 19
SAMPLED_WEIGHTS = 1 << 20  # For the codebooks, and for the mean row.
LEAST_SAMPLED_ROWS = 256
# Splits of a 2-bit seed put too few centroids in the tails. So k-means runs at this width, and the
# narrower codebooks join its clusters: that costs them little, and saves the wider ones 5%.
CLUSTERED_BITS = 4
LLOYD_STEPS = 3000  # On so smooth a sample, the last steps are small and many.
# What each width's relative error counts for in error feedback. The narrow ones lose the most, but
# what cancels their errors adds to those of the wide ones.
FEEDBACK_SHARES = {2: 1.5, 3: 2.0, 4: 1.0, 5: 0.5, 6: 0.25, 7: 0.15, 8: 0.1}
# What each width counts for when a block's scale is chosen. A scale that is lucky at one width is
# not at the next, so this goes by how common each width is at the usual sizes.
SCALE_SHARES = {2: 0.1, 3: 0.7, 4: 1.15, 5: 0.9, 6: 0.45, 7: 0.13, 8: 0.04}
SCALE_ROUNDS = 4  # of choosing scales for a sample, and then codebooks. More gain nothing.
WEIGHTS_A_ROUND = 1 << 17
# A narrow width can seldom move a code that the wider ones share, so it plans on cancelling less.
DAMPING_RATIO = 1.2
# A column that meets massive activations would be scaled up until it filled its block of the
# rotation, and then the whole row would be scaled down. So its energy stops at this times the mean.
LOUDEST_COLUMN = 24
# Floors on a column's importance and spread, and on the Hessian's level, as shares of their means.
LEAST_IMPORTANCE = 1e-4
LEAST_SPREAD = 0.05
LEAST_LEVEL = 0.02
DAMPING = 0.05  # Every column gains this share of the median's importance: other text may use it.
_ROW_SCALES = (1e-36, 1e38)  # Both they and their inverses fit float32.


@dataclass(frozen=True)
class Layout:
    """A matrix's scales and codebooks, fixed before its codes. Rows are in the source's order."""

    frame: Frame
    row_scales: np.ndarray  # bfloat16 [rows]
    levels: np.ndarray  # uint8 [rows]: the higher a row's level, the less its error costs
    unit_cost: float  # of an error in a row of level 0
    tree: Tree
    scale_table: np.ndarray  # what each block scale costs a weight: see `arrays.block_scales`
    feedback: Feedback
    level: float  # the rest of the rotated Hessian, beside the feedback's directions

    @property
    def order(self) -> np.ndarray:
        """The rows' indices as they are stored, most sensitive first."""
        return np.argsort(self.levels, kind="stable")

    @property
    def codebooks(self) -> np.ndarray:
        """Every width's centroids, narrowest first."""
        return self.tree.centroids[1 << self.tree.seed_bits :]


class Encoded(NamedTuple):
    """A run of encoded rows, from the position `start` in `Layout.order`. Sums are by width."""

    start: int
    planes: np.ndarray  # uint8 [parent_bits, rows, bytes]
    block_scales: np.ndarray  # uint8 [rows, blocks / 2]
    squared_error: np.ndarray
    energy: float
    costs: np.ndarray  # the sum of the rows' costs, if each had level 0


def lay_out(
    weight: np.ndarray,
    importances: Importances,
    widths: range,
    centred: bool,
    solver: Solver,
    random_state: int,
    scales_blocks: bool = True,
) -> Layout:
    """Choose the scales, the rows' order and the codebooks of `weight`, [rows, columns]."""
    rows, columns = weight.shape
    step = max(1, rows // max(LEAST_SAMPLED_ROWS, SAMPLED_WEIGHTS // columns))
    with np.errstate(invalid="ignore"):
        mean = weight[::step].mean(axis=0, dtype=np.float64).astype(BFLOAT16) if centred else None
        spreads = _column_spreads(weight, mean, importances.rows)
    if not np.isfinite(spreads).all():
        raise NonFiniteWeights
    diagonal = floored_importance(importances.columns, columns)
    frame = Frame(_column_scales(spreads, diagonal, random_state), mean)
    scales = np.concatenate([frame.row_scales(weight[run]) for run in _runs(rows, columns)])
    scales = np.where(scales < _ROW_SCALES[0], 0, scales.clip(max=_ROW_SCALES[1]))
    scales = scales.astype(BFLOAT16)

    live = scales[::step] != 0
    standard = frame.standardize(weight[::step][live], scales[::step][live])
    fit = _fit_with_block_scales if scales_blocks else _fit_without_block_scales
    tree, table = fit(standard, widths, solver, random_state)
    directions, level, unit = _rotated_hessian(diagonal, importances.directions, frame)
    costs = scales.astype(np.float64) ** 2
    if isinstance(importances.rows, np.ndarray):
        costs *= importances.rows.astype(np.float64) * unit
    elif costs.any():
        costs *= importances.rows / costs.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.nan_to_num(LEVELS_PER_OCTAVE * np.log2(costs.max() / costs), nan=np.inf)
    levels = levels.clip(max=255).round().astype(np.uint8)
    feedback = _feedback(directions, level, widths)
    return Layout(frame, scales, levels, float(costs.max()), tree, table, feedback, level)


def encode(weight: np.ndarray, layout: Layout) -> Iterator[Encoded]:
    """Encode `weight` [rows, columns] in runs of rows, with its most sensitive rows first."""
    order = layout.order
    tree = layout.tree
    widths = slice(tree.seed_bits, tree.parent_bits + 1)
    for run in _runs(*weight.shape):
        scales = layout.row_scales[order[run]]
        standard = layout.frame.standardize(weight[order[run]], scales)
        choices = best_choices(standard, layout.scale_table)
        codes, errors = low_rank.encode_rows(standard, SCALES[choices], tree, layout.feedback)
        squares, along = errors[:, widths].mT.astype(np.float64)
        energies = scales.astype(np.float64)[:, None] ** 2
        yield Encoded(
            run.start,
            pack_codes(codes, tree.parent_bits),
            pack_choices(choices),
            (energies * squares).sum(axis=0),
            float(energies[:, 0] @ np.einsum("ij,ij->i", standard, standard)),
            layout.unit_cost / 2 * (layout.level * squares + along).sum(axis=0),
        )


def _runs(rows: int, columns: int) -> Iterator[slice]:
    step = max(1, WEIGHTS_AT_ONCE // columns // LANES) * LANES
    return (slice(start, start + step) for start in range(0, rows, step))


def floored_importance(importance: np.ndarray | None, columns: int) -> np.ndarray:
    """Return the importances, float64 [columns], floored and damped; ones if there are none."""
    if importance is None or not importance.any():
        return np.ones(columns)
    values = importance.astype(np.float64)
    return values.clip(min=LEAST_IMPORTANCE * values.mean()) + DAMPING * np.median(values)


def _column_spreads(
    weight: np.ndarray, mean: np.ndarray | None, sensitivities: np.ndarray | float
) -> np.ndarray:
    """Return each column's relative root mean square, [columns], weighting rows by sensitivity.

    Every row is read, since a sample would miss the few that hold super weights.
    """
    shares = np.broadcast_to(sensitivities, len(weight))
    energies = np.zeros(weight.shape[1])
    for run in _runs(*weight.shape):
        rows = weight[run] if mean is None else weight[run].astype(np.float32) - mean
        energies += column_energies(rows, shares[run])
    return np.sqrt(energies / (energies.mean() or 1))


def _column_scales(spreads: np.ndarray, diagonal: np.ndarray, random_state: int) -> np.ndarray:
    """Return the scales that divide the columns before rotation: bfloat16, with random signs.

    Rotation spreads the error evenly, so it costs mean(importance * scale**2) times
    mean(spread**2 / scale**2). These scales make that product least, up to `LOUDEST_COLUMN`.
    """
    spreads = spreads.clip(min=LEAST_SPREAD)
    energies = spreads * np.sqrt(diagonal)  # Each column's mean square, once it is scaled.
    scales = spreads / np.sqrt(energies.clip(max=LOUDEST_COLUMN * energies.mean()))
    signs = np.random.default_rng(random_state).choice([-1, 1], len(scales))
    return (signs * scales / np.exp(np.log(scales).mean())).astype(BFLOAT16)


def _fit_with_block_scales(
    standard: np.ndarray, widths: range, solver: Solver, random_state: int
) -> tuple[Tree, np.ndarray]:
    """Fit codebooks to a sample of rows, and return them with the table that chooses scales."""
    words = standard.reshape(-1, WORD)
    sample = words[:: standard.size // WEIGHTS_A_ROUND | 1]  # An odd step meets every column.
    choices = guess_choices(sample)
    for _ in range(SCALE_ROUNDS):
        unscaled = multiply_blocks(sample, 1 / SCALES[choices])
        tree = _shared_tree(unscaled, widths, solver, random_state)
        table = np.zeros((SIZES, CHOICES), np.float32)
        for bits in widths:
            codebook = tree.centroids[1 << bits : 2 << bits]
            table += SCALE_SHARES[bits] * 4**bits * error_table(codebook)
        choices = best_choices(sample, table)
    return tree, table


def _fit_without_block_scales(
    standard: np.ndarray, widths: range, solver: Solver, random_state: int
) -> tuple[Tree, np.ndarray]:
    """Fit codebooks, and return them with a table that always chooses the scale of one."""
    table = np.ones((SIZES, CHOICES), np.float32)
    table[:, UNSCALED] = 0
    return _shared_tree(standard, widths, solver, random_state), table


def _shared_tree(standard: np.ndarray, widths: range, solver: Solver, random_state: int) -> Tree:
    """Fit one seed and upscale it, on the prefix sums of all the sampled rows together.

    Rotated rows are symmetric. So only their magnitudes are clustered, with one bit less, and the
    codebooks are mirrored: the kernels then need half the look-ups.
    """
    seed = widths[0]
    parent = widths[-1]
    # float16 needs no sort, and is far finer than the gaps of 256 centroids.
    sizes = to_float16(np.abs(standard)).reshape(-1) if standard.size else np.zeros(1, np.float16)
    channel = prepare(sizes)
    clustered = max(seed, min(CLUSTERED_BITS, parent))
    base = kmeans_1d(
        channel, 1 << (clustered - 1), None, solver, random_state, max_iter=LLOYD_STEPS
    )
    borders = upscale(channel, base, parent - 1, solver).borders
    energy = float(np.square(sizes, dtype=np.float32).sum()) or 1.0
    centroids = np.zeros(2 << parent, np.float32)
    gaps = np.zeros(MAX_BITS + 1, np.float32)
    for bits in widths:
        edges = for_kernel(borders[:: 1 << (parent - bits)])
        means, _, error = split(channel.sums, edges, 0, False)
        # Clusters' means make every weight a little too small, which adds up from layer to layer.
        shrinkage = 1 - error / energy
        upper = (means / shrinkage).astype(np.float16)
        codebook = np.concatenate([-upper[::-1], upper])
        centroids[1 << bits : 2 << bits] = codebook
        gaps[bits] = np.median(np.diff(codebook.astype(np.float32)))
    # The threshold between two children is the midpoint of their two adjacent leaves.
    leaves = centroids[1 << parent :] * np.float32(shrinkage)
    between = (leaves[:-1] + leaves[1:]) / 2
    steps = [1 << depth for depth in range(parent, 0, -1)]
    thresholds = np.concatenate([between[:1], *(between[step // 2 - 1 :: step] for step in steps)])
    return Tree(seed, parent, centroids, thresholds, gaps)


def _rotated_hessian(
    diagonal: np.ndarray, directions: np.ndarray | None, frame: Frame
) -> tuple[np.ndarray, float, float]:
    """Return U [padded, RANK], level and unit: H is about ``unit * (level * I + U @ U.T)``."""
    scales = frame.column_scales.astype(np.float64)
    known = np.zeros((RANK, len(scales)))
    if directions is not None:
        known[: len(directions)] = directions[:RANK]
    total = float((diagonal * scales**2).sum())
    rotated = rotate(known * scales * (len(scales) / total) ** 0.5)
    padded = rotated.shape[1]
    share = len(scales) / padded
    level = max(
        share - float(np.square(rotated, dtype=np.float64).sum()) / padded, LEAST_LEVEL * share
    )
    return np.ascontiguousarray(rotated.T), level, total / len(scales)


def _feedback(directions: np.ndarray, level: float, widths: range) -> Feedback:
    gains = np.zeros((MAX_BITS + 1, len(directions), RANK + BATCH), np.float32)
    emphasis = np.zeros(MAX_BITS + 1, np.float32)
    for bits in widths:
        emphasis[bits] = FEEDBACK_SHARES[bits] * 4**bits  # A bit divides the squared error by 4.
        low_rank.feedback_gains(
            directions, level * DAMPING_RATIO ** (widths[-1] - bits), gains[bits]
        )
    return Feedback(directions, gains, emphasis)

"""Refine a compact tensor: choose its codes again under the whole Hessian of its rotated inputs.

The codebooks, the scales and the order of the rows stay, and so does each size's mix. That is what
lets a row favour the widths that it will have at the sizes which matter.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from anyprec_quant.arrays.planes import pack_codes
from anyprec_quant.arrays.rotation import rotate
from anyprec_quant.checkpoints.formats import CompactTensor, Ladder, Mix, Precision, relative_error
from anyprec_quant.model.conversions import Link

from .refine import LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE, InputFiles, link_rows
from .refine_rows import Curvature, choose_codes, objective

# What each size counts for, in bits a weight, if its relative gain is the measure. Feedback moves a
# weight out of its cluster, which the wider widths pay for, so no choice is best for all sizes.
FAVOURED_SIZES = (3.5, 4.5)
NARROWER_SHARE, SHARE_A_BIT_WIDER = 0.06, 0.17
_SIZES = np.arange(2.5, 8, 0.25)
# A width that a row has at none of those sizes counts for this share of its neighbour.
_UNUSED_NARROWER, _UNUSED_WIDER = 0.025, 0.5
# Added to the diagonal before the rotation, as a share of itself: other text fires other columns.
# The second number is for each column to a token, as few tokens leave correlations to chance.
SHRINKAGE, SHRINKAGE_BY_CHANCE = 0.1, 1.5
DESCENTS = 1  # Passes of coordinate descent, after the one of error feedback. A second gains 1%.


class Emphases:
    """How much each width of each row counts."""

    def __init__(self, ladder: Ladder, target: Precision) -> None:
        self._kept = ladder.choose(target)
        self._mixes: list[tuple[float, Mix]] = [(1.0, self._kept)]
        if not target.is_mix:
            low, high = FAVOURED_SIZES
            shares = np.where(
                low > _SIZES, NARROWER_SHARE, SHARE_A_BIT_WIDER ** (_SIZES - high).clip(0)
            )
            self._mixes = list(zip(shares * 4**_SIZES, map(ladder.within, _SIZES), strict=True))

    def widest(self, name: str, group: int, positions: np.ndarray) -> np.ndarray:
        """[rows]: the widths that the output will hold. Further planes are to be cut off."""
        return _row_widths(self._kept[name][group], positions)

    def of_rows(self, name: str, group: int, positions: np.ndarray, widths: range) -> np.ndarray:
        """float32 [rows, widths]."""
        emphases = np.zeros((len(positions), len(widths)))
        for share, mix in self._mixes:
            bits = _row_widths(mix[name][group], positions)
            emphases[np.arange(len(positions)), bits - widths[0]] += share
        for wider in range(1, len(widths)):
            emphases[:, wider] = emphases[:, wider].clip(min=_UNUSED_WIDER * emphases[:, wider - 1])
        for narrower in reversed(range(len(widths) - 1)):
            unused = emphases[:, narrower] == 0
            emphases[unused, narrower] = _UNUSED_NARROWER * emphases[unused, narrower + 1]
        return (emphases / emphases.max(axis=1, keepdims=True)).astype(np.float32)


def _row_widths(counts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (positions[:, None] < counts).sum(axis=1)


def refine_compact(
    weight: np.ndarray,
    tensor: CompactTensor,
    links: Sequence[Link],
    inputs: InputFiles,
    emphases: Emphases,
) -> tuple[np.ndarray, int]:
    """New planes for [groups, channels, columns], and how many layers had no Hessian."""
    record, planes, skipped = tensor.record, tensor.planes.copy(), 0
    _, group_rows, columns = weight.shape
    step, parent = max(LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE // columns), record.parent_bits
    for link in links:
        group = link.tensor_group
        transform = partial(_rotate_hessian, tensor.column_scales[group])
        curvature = inputs.curvature((link.parameter, link.parameter_group), transform)
        if curvature is None:
            skipped += 1
            continue
        linked = link_rows(link, group_rows) % group_rows
        widest = emphases.widest(link.tensor, group, tensor.positions[group, linked])
        for bits in np.unique(widest).tolist():
            alike, widths = linked[widest == bits], range(record.seed_bits, bits + 1)
            codebooks = {width: _codebooks(tensor, group)[width] for width in widths}
            for rows in np.array_split(alike, -(-len(alike) // step)):
                positions = tensor.positions[group, rows]
                shares = emphases.of_rows(link.tensor, group, positions, widths)
                standard, earlier = _read_rows(weight, tensor, group, rows)
                cut = parent - bits
                codes = _choose(standard, earlier >> cut, codebooks, curvature, shares) << cut
                # The planes that will be cut off stay as near to their old codes as they can.
                codes = earlier.clip(codes, codes | ((1 << cut) - 1))
                planes[tensor.starts[group, :parent, None] + positions] = pack_codes(codes, parent)
    return planes, skipped


def _choose(
    standard: np.ndarray,
    earlier: np.ndarray,
    shared: dict[int, np.ndarray],
    curvature: Curvature,
    shares: np.ndarray,
) -> np.ndarray:
    """Codes of the widest of the `shared` codebooks. A row that gains nothing keeps `earlier`."""
    standard, earlier = (array.take(curvature.order, axis=1) for array in (standard, earlier))
    codebooks = {bits: np.tile(codebook, (len(standard), 1)) for bits, codebook in shared.items()}
    codes = choose_codes(standard, codebooks, curvature, None, shares)
    for _ in range(DESCENTS):
        codes = choose_codes(standard, codebooks, curvature, codes, shares)
    new, old = (objective(standard, c, codebooks, curvature, shares) for c in (codes, earlier))
    return np.where((new < old)[:, None], codes, earlier).take(np.argsort(curvature.order), axis=1)


def measure_errors(weight: np.ndarray, tensor: CompactTensor) -> dict[int, float]:
    """What the record of a tensor with all its planes says."""
    record = tensor.record
    squares, energy = dict.fromkeys(record.widths, 0.0), 0.0
    for group, start, stop in record.matrix.ranges(WEIGHTS_AT_ONCE):
        standard, codes = _read_rows(weight, tensor, group, np.arange(start, stop))
        energies = tensor.row_scales[group, start:stop].astype(np.float64) ** 2
        energy += energies @ np.einsum("ij,ij->i", standard, standard)
        for bits, codebook in _codebooks(tensor, group).items():
            error = standard - codebook.take(codes >> (record.parent_bits - bits))
            squares[bits] += energies @ np.einsum("ij,ij->i", error, error)
    return {bits: relative_error(square, energy) for bits, square in squares.items()}


def _read_rows(
    weight: np.ndarray, tensor: CompactTensor, group: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows as they are quantized, and their parent codes."""
    standard = tensor.frame(group).standardize(weight[group, rows], tensor.row_scales[group, rows])
    first = tensor.record.codebook_span(tensor.record.parent_bits).start
    return standard, (tensor.entries(group, rows, tensor.counts) - first).astype(np.uint8)


def _codebooks(tensor: CompactTensor, group: int) -> dict[int, np.ndarray]:
    record, centroids = tensor.record, tensor.codebooks[group].astype(np.float32)
    return {bits: centroids[record.codebook_span(bits)] for bits in record.widths}


def _rotate_hessian(column_scales: np.ndarray, hessian: torch.Tensor, tokens: int) -> torch.Tensor:
    hessian.diagonal().mul_(1 + SHRINKAGE + SHRINKAGE_BY_CHANCE * len(hessian) / tokens)
    once = rotate(hessian.cpu().numpy(), None, column_scales)
    return torch.from_numpy(rotate(once.T, None, column_scales)).to(hessian.device)

"""Refine and distill a compact checkpoint.

Refining chooses a tensor's codes and block scales again, under the whole Hessian of its rotated
inputs. The codebooks, the other scales and the order of the rows stay, and so does each size's mix.
That is what lets a row favour the widths that it will have at the sizes which matter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from anyprec_quant.formats.checkpoint import Record, relative_error
from anyprec_quant.formats.compact.checkpoint import CompactCheckpoint
from anyprec_quant.formats.compact.mix_allocator import Mix, MixAllocator
from anyprec_quant.formats.compact.rotation import (
    SCALES,
    error_table,
    multiply_blocks,
    pack_choices,
    rotate,
    scale_costs,
)
from anyprec_quant.formats.compact.tensor import CompactTensor, widths_at
from anyprec_quant.kernels.encoding.hadamard import SCALE_BLOCK
from anyprec_quant.kernels.feedback.sweep import sum_by_code
from anyprec_quant.kernels.matmul.compact_matvec import MIRRORED_BITS
from anyprec_quant.kmeans.planes import pack_codes
from anyprec_quant.precision import MAX_BITS, Precision
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure
from anyprec_quant.source.source import Source

from .distill import Student
from .hessians import LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE, Gathering, Hessians, link_rows
from .refine_rows import FactoredHessian, choose_codes, objective
from .refinement_options import Refinement
from .refiner import LEAST_REFINE_TOKENS, MOST_REFINE_TOKENS, Refiner, distilled_widths
from .row_feedback import RowFeedback, damp

# No codes are best for all sizes: feedback moves a weight out of its cluster, which costs the wider
# widths. The relative gain counts fully between these sizes, in bits a weight, and less outside.
FAVOURED_SIZES = (3.5, 4.5)
NARROWER_SHARE = 0.06
SHARE_A_BIT_WIDER = 0.17
_SIZES = np.arange(2.5, 8, 0.25)
# A width that a row has at none of those sizes counts for this share of its neighbour.
_UNUSED_NARROWER = 0.025
_UNUSED_WIDER = 0.5
# Added to the diagonal before the rotation, as a share of itself: other text fires other columns.
# The second is multiplied by columns / tokens, as few tokens leave correlations to chance.
SHRINKAGE = 0.4
SHRINKAGE_BY_CHANCE = 2.0
TEMPERING = 0.4  # Lower than calibration's, as a whole Hessian needs more tokens than its diagonal.
FEEDBACK_BATCHES = 8  # The least number. A row cannot make up for errors in its own batch.
# Scales the learning rate: a shared centroid's gradient is far less noisy, and it gets fewer steps.
SHARED_PACE = 2


class CompactRefiner(Refiner):
    distill_tokens = 2**13  # It has a few centroids for each matrix, not for each row.

    @staticmethod
    def refine_tokens(records: Mapping[str, Record], settings: Refinement) -> int:
        # Codes are all that a compact run changes, so the Hessian is everything. But generating a
        # token takes longer than all the rest of its work, and the built-in text is added anyway.
        return MOST_REFINE_TOKENS if settings.calibration.text else LEAST_REFINE_TOKENS

    @staticmethod
    def gathering(settings: Refinement) -> Gathering:
        # A row's error depends on its width, so other rows can make up for it at one size only.
        return Gathering(TEMPERING, outputs=settings.target.is_mix)

    @staticmethod
    def centroids_per_row(records: Mapping[str, Record]) -> int:
        return 0

    def __init__(self, checkpoint: CompactCheckpoint, settings: Refinement) -> None:
        self.checkpoint = checkpoint
        self.target = settings.target

    @cached_property
    def _emphases(self) -> "Emphases":
        return Emphases(self.checkpoint.allocator, self.target)

    def refine(
        self, name: str, weight: np.ndarray, links: Sequence[Link], hessians: Hessians
    ) -> tuple[dict[str, np.ndarray], int]:
        tensor = self.checkpoint.tensor(name)
        refined, skipped = refine_compact(weight, tensor, links, hessians, self._emphases)
        arrays = {name: refined.planes}
        if refined.block_scales is not None:
            arrays[f"{name}_block_scales"] = refined.block_scales
        return arrays, skipped

    def students(self, streamed: StreamedModel, structure: Structure) -> list[Student]:
        if self.target.is_mix:
            mix = self.checkpoint.choose(self.target)
            widest = MAX_BITS
        else:
            mix = self.checkpoint.allocator.within(FAVOURED_SIZES[0])
            widest = distilled_widths(self.checkpoint.records)[-1]
        return [CompactStudent(streamed, structure, self.checkpoint, mix, widest)]

    def measure_errors(
        self, source: Source, importance: Path | None
    ) -> dict[str, dict[int, float]]:
        return {
            name: tensor_errors(
                source.values(name, record.matrix).groups(), self.checkpoint.tensor(name)
            )
            for name, record in self.checkpoint.records.items()
        }


class Emphases:
    """The emphasis of each width of each row: how much its error counts in the objective."""

    def __init__(self, allocator: MixAllocator, target: Precision) -> None:
        self._kept = allocator.choose(target)
        self._is_one_size = target.is_mix
        self._mixes: list[tuple[float, Mix]] = [(1.0, self._kept)]
        if not target.is_mix:
            low, high = FAVOURED_SIZES
            shares = np.where(
                low > _SIZES, NARROWER_SHARE, SHARE_A_BIT_WIDER ** (_SIZES - high).clip(0)
            )
            self._mixes = list(zip(shares * 4**_SIZES, map(allocator.within, _SIZES), strict=True))

    def widest(self, name: str, group: int, positions: np.ndarray) -> np.ndarray:
        """Return each row's width in the output, [rows]. Further planes will be cut off."""
        return widths_at(self._kept[name][group], positions)

    def widths(self, seed_bits: int, widest: int) -> range:
        """Return the widths that count for a row. The time taken grows with their number."""
        return range(widest if self._is_one_size else seed_bits, widest + 1)

    def of_rows(self, name: str, group: int, positions: np.ndarray, widths: range) -> np.ndarray:
        """Return the emphases, float32 [rows, widths], scaled so that each row's largest is 1."""
        emphases = np.zeros((len(positions), len(widths)))
        for share, mix in self._mixes:
            bits = widths_at(mix[name][group], positions)
            emphases[np.arange(len(positions)), bits - widths[0]] += share
        for wider in range(1, len(widths)):
            emphases[:, wider] = emphases[:, wider].clip(min=_UNUSED_WIDER * emphases[:, wider - 1])
        for narrower in reversed(range(len(widths) - 1)):
            unused = emphases[:, narrower] == 0
            emphases[unused, narrower] = _UNUSED_NARROWER * emphases[unused, narrower + 1]
        return (emphases / emphases.max(axis=1, keepdims=True)).astype(np.float32)


def refine_compact(
    weight: np.ndarray,
    tensor: CompactTensor,
    links: Sequence[Link],
    hessians: Hessians,
    emphases: Emphases,
) -> tuple[CompactTensor, int]:
    """Refine `tensor` for `weight`, [groups, channels, columns]. Also count the layers skipped."""
    record = tensor.record
    planes = tensor.planes.copy()
    block_scales = None if tensor.block_scales is None else tensor.block_scales.copy()
    skipped = 0
    _, group_rows, columns = weight.shape
    parent = record.parent_bits
    for link in links:
        group = link.tensor_group
        transform = partial(_rotate_hessian, tensor.column_scales[group])
        curvature = hessians.curvature(link, transform, SCALE_BLOCK)
        if curvature is None:
            skipped += 1
            continue
        linked = link_rows(link, group_rows) % group_rows
        widest = emphases.widest(link.tensor, group, tensor.positions[group, linked])
        step = max(LEAST_ROWS_AT_ONCE, WEIGHTS_AT_ONCE // columns)
        if outputs := hessians.of_outputs(link):
            batches = _batches(widest, min(step, -(-len(linked) // FEEDBACK_BATCHES)))
            hessian = _order_outputs(*outputs, tensor.row_scales[group, linked], batches)
            feedback = RowFeedback.under(hessian, len(curvature.order), hessians.dtype)
        else:
            batches = _batches(widest, step)
            feedback = None
        for batch in batches:
            rows = linked[batch]
            positions = tensor.positions[group, rows]
            bits = int(widest[batch[0]])
            widths = emphases.widths(record.seed_bits, bits)
            codebooks = {width: _codebooks(tensor, group)[width] for width in widths}
            shares = emphases.of_rows(link.tensor, group, positions, widths)
            standard, earlier = _read_rows(weight, tensor, group, rows)
            cut = parent - bits
            old = _Encoding(earlier >> cut, _weight_scales(tensor, group, rows))
            aims = feedback.aim(standard) if feedback else standard
            new = _choose(aims, old, codebooks, curvature, shares, record.has_block_scales)
            if feedback:
                feedback.record(standard - new.scales * codebooks[bits].take(new.codes))
            codes = new.codes << cut
            # The planes that will be cut off stay as near to their old codes as they can.
            codes = earlier.clip(codes, codes | ((1 << cut) - 1))
            planes[tensor.starts[group, :parent, None] + positions] = pack_codes(codes, parent)
            if block_scales is not None:
                choices = np.searchsorted(SCALES, new.scales[:, ::SCALE_BLOCK])
                block_scales[group, positions] = pack_choices(choices.astype(np.uint8))
    return replace(tensor, planes=planes, block_scales=block_scales), skipped


def _batches(widths: np.ndarray, most: int) -> list[np.ndarray]:
    """Split the rows' indices into batches of one width, narrowest first: those err the most.

    Neighbours, such as the rows of one head, can best make up for each other, so they are put in
    different batches.
    """
    batches = []
    for bits in np.unique(widths):
        alike = np.flatnonzero(widths == bits)
        count = -(-len(alike) // most)
        batches += [alike[first::count] for first in range(count)]
    return batches


def _order_outputs(
    hessian: torch.Tensor, tokens: int, row_scales: np.ndarray, batches: list[np.ndarray]
) -> torch.Tensor:
    """Scale the outputs' Hessian by the row scales, damp it, and put it in the batches' order."""
    scales = torch.from_numpy(row_scales.astype(np.float32)).to(hessian.device)
    order = torch.from_numpy(np.concatenate(batches))
    return damp(hessian * scales * scales[:, None], tokens)[order][:, order]


class _Encoding(NamedTuple):
    """Some rows' codes, and the block scale of each weight. Both are [rows, padded columns]."""

    codes: np.ndarray
    scales: np.ndarray


def _choose(
    standard: np.ndarray,
    earlier: _Encoding,
    shared: dict[int, np.ndarray],
    curvature: FactoredHessian,
    shares: np.ndarray,
    rescales: bool,
) -> _Encoding:
    """Choose block scales, and codes into the widest of the `shared` codebooks.

    A row that gains nothing keeps `earlier`. This is one pass of error feedback: coordinate descent
    after it would double the time, for a gain of 1%.
    """
    standard = standard.take(curvature.order, axis=1)
    old = _Encoding(*(array.take(curvature.order, axis=1) for array in earlier))
    codebooks = {bits: np.tile(codebook, (len(standard), 1)) for bits, codebook in shared.items()}
    scales = old.scales.copy()
    tables = [error_table(codebook) for codebook in shared.values()]
    rescale = partial(_best_scales, tables, shares) if rescales else None
    codes = choose_codes(standard, codebooks, curvature, None, shares, scales, rescale)
    new = _Encoding(codes, scales)
    counted = np.where(shares > _UNUSED_NARROWER, shares, 0)
    after, before = (
        objective(standard, each.codes, codebooks, curvature, counted, each.scales)
        for each in (new, old)
    )
    best = (np.where((after < before)[:, None], *pair) for pair in zip(new, old, strict=True))
    return _Encoding(*(array.take(np.argsort(curvature.order), axis=1) for array in best))


def _best_scales(tables: Sequence[np.ndarray], shares: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """Choose each block's scale for targets `aims`, [widths, rows, n]. Returns [rows, n]."""
    costs = np.stack(list(map(scale_costs, aims, tables)))
    choices = np.einsum("wrbc,rw->rbc", costs, shares).argmin(axis=2)
    return SCALES[choices].repeat(SCALE_BLOCK, axis=1)


def tensor_errors(weight: np.ndarray, tensor: CompactTensor) -> dict[int, float]:
    """Return the relative error at each width, for the record of a tensor with all its planes."""
    record = tensor.record
    squares = dict.fromkeys(record.widths, 0.0)
    energy = 0.0
    for group, start, stop in record.matrix.ranges(WEIGHTS_AT_ONCE):
        standard, codes = _read_rows(weight, tensor, group, np.arange(start, stop))
        energies = tensor.row_scales[group, start:stop].astype(np.float64) ** 2
        scales = _weight_scales(tensor, group, np.arange(start, stop))
        energy += energies @ np.einsum("ij,ij->i", standard, standard)
        for bits, codebook in _codebooks(tensor, group).items():
            error = standard - scales * codebook.take(codes >> (record.parent_bits - bits))
            squares[bits] += energies @ np.einsum("ij,ij->i", error, error)
    return {bits: relative_error(square, energy) for bits, square in squares.items()}


def _read_rows(
    weight: np.ndarray, tensor: CompactTensor, group: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some original rows, scaled and rotated as for quantizing, and their parent codes."""
    standard = tensor.frame(group).standardize(weight[group, rows], tensor.row_scales[group, rows])
    first = tensor.record.codebook_span(tensor.record.parent_bits).start
    return standard, (tensor.entries(group, rows, tensor.counts) - first).astype(np.uint8)


def _weight_scales(tensor: CompactTensor, group: int, rows: np.ndarray) -> np.ndarray:
    """Return the scale of each weight's block, float32 [len(rows), padded columns]."""
    return tensor.scales_of_blocks(group, rows).repeat(SCALE_BLOCK, axis=1)


def _codebooks(tensor: CompactTensor, group: int) -> dict[int, np.ndarray]:
    record = tensor.record
    centroids = tensor.codebooks[group].astype(np.float32)
    return {bits: centroids[record.codebook_span(bits)] for bits in record.widths}


def _rotate_hessian(column_scales: np.ndarray, hessian: torch.Tensor, tokens: int) -> torch.Tensor:
    """Raise the Hessian's diagonal, and then scale and rotate it to match the stored columns."""
    hessian.diagonal().mul_(1 + SHRINKAGE + SHRINKAGE_BY_CHANCE * len(hessian) / tokens)
    once = torch.from_numpy(rotate(hessian.cpu().numpy(), None, column_scales))
    turned = once.T.contiguous().numpy()  # NumPy's transposing copy is several times slower.
    return torch.from_numpy(rotate(turned, None, column_scales)).to(hessian.device)


class CompactStudent(Student):
    """The student for one mix. It trains the blocks' shared codebooks up to the width `widest`."""

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        checkpoint: CompactCheckpoint,
        mix: Mix,
        widest: int,
    ) -> None:
        bpw = checkpoint.allocator.bits_per_weight(mix)
        super().__init__(streamed, structure, f"{bpw:.2f} bits a weight")
        self.checkpoint = checkpoint
        self.mix = mix
        for name, record in checkpoint.records.items():
            if name in structure.matrices:
                gaps = [np.full(1 << b, (b <= widest) * 4 / (1 << b)) for b in record.widths]
                self._enrol(
                    name,
                    checkpoint.tensors[f"{name}_codebooks"],
                    SHARED_PACE * np.concatenate(gaps),
                )

    def _dequantize(self, link: Link, codebooks: np.ndarray) -> np.ndarray:
        tensor, rows = self._place(link)
        return tensor.dequantize(link.tensor_group, rows, self.mix[link.tensor], codebooks)

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        tensor, rows = self._place(link)
        group = link.tensor_group
        rotated = rotate(gradient, tensor.row_scales[group, rows], tensor.column_scales[group])
        rotated = multiply_blocks(rotated, tensor.scales_of_blocks(group, rows))
        entries = tensor.entries(group, rows, self.mix[link.tensor])
        found = np.zeros_like(sums[group])
        sum_by_code(rotated.reshape(1, -1), entries.reshape(1, -1), found[None])
        for bits in (bits for bits in tensor.record.widths if bits >= MIRRORED_BITS):
            span = tensor.record.codebook_span(bits)  # It must stay symmetric, for the kernels.
            found[span] = (found[span] - found[span][::-1]) / 2
        sums[group] += found

    def _place(self, link: Link) -> tuple[CompactTensor, np.ndarray]:
        tensor = self.checkpoint.tensor(link.tensor)
        return tensor, self._rows(link) % tensor.record.matrix.group_rows

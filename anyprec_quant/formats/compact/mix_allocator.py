"""Choose each row's width, so that a compact checkpoint loses least at a given size.

Giving a row one more plane is a step, which lowers the expected KL divergence by a known amount for
a known number of bytes. Every size takes the steps in the same order, best first.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from anyprec_quant.errors import AnyprecError, BadArgument, BadPrecision
from anyprec_quant.files.folder import natural_order, shard_bytes
from anyprec_quant.files.tensorfile import Spec
from anyprec_quant.formats.checkpoint import WHOLE_CHECKPOINT, BitAllocator, check_width, row_bytes
from anyprec_quant.kmeans.inputs import LEVELS_PER_OCTAVE
from anyprec_quant.precision import MAX_BITS, Precision, describe_size

from .tensor import CompactRecord

# For each tensor, int32 [groups, 8]: how many rows have each plane.
Mix = dict[str, np.ndarray]

TOLERANCE = 0.01  # How far under a request the result may be.
_CLOSE_ENOUGH = 0.001
_LEVELS = np.arange(256)


class Ranking(NamedTuple):
    """The data that decides how many bits one tensor gets.

    A row's cost at a width is that width's entry in `costs`, scaled down by the row's level.
    """

    record: CompactRecord
    levels: np.ndarray
    costs: np.ndarray
    counts: np.ndarray

    def rows_by_level(self, counts: np.ndarray) -> np.ndarray:
        """Count the rows of each level that have each plane: [groups, 8, 256]."""
        ends = np.stack([np.bincount(group, minlength=256) for group in self.levels]).cumsum(axis=1)
        return np.diff(np.minimum(ends[:, None], counts[:, :, None]), prepend=0)


class _Steps(NamedTuple):
    """Runs of steps that are equally good, best first."""

    tensor: np.ndarray
    group: np.ndarray  # counted through all tensors
    plane: np.ndarray
    rows: np.ndarray
    row_bytes: np.ndarray
    codebook_bytes: np.ndarray  # paid once by a tensor, for the first row of this width
    total: np.ndarray  # the bytes of all runs up to and including this one


class MixAllocator(BitAllocator):
    """The allocator of a compact checkpoint, in which a tensor's `RowWidths` are its counts."""

    can_mix = True
    records: Mapping[str, CompactRecord]

    def __init__(
        self, rankings: Mapping[str, Ranking], copied: Mapping[str, Spec], predicts: bool = True
    ) -> None:
        """`predicts` is False if the costs may be far below the truth."""
        self._predicts = predicts
        self.rankings = rankings
        self.records = {name: ranking.record for name, ranking in rankings.items()}
        self.copied = copied
        self._last_fit: tuple[object, Mix] = None, {}

    @property
    def widths(self) -> range:
        rankings = self.rankings.values()
        whole = [(r.counts == r.record.matrix.group_rows).all(axis=0).sum() for r in rankings]
        return range(max(r.record.seed_bits for r in rankings), int(min(whole)) + 1)

    @property
    def whole(self) -> Mix:
        return {name: ranking.counts for name, ranking in self.rankings.items()}

    def uniform(self, bits: int) -> Mix:
        return {name: ranking.record.uniform(bits) for name, ranking in self.rankings.items()}

    def up_to(self, mix: Mix) -> Self:
        rankings = {}
        for name, ranking in self.rankings.items():
            record = ranking.record.narrowed(mix[name])
            costs = np.array(ranking.costs[:, : len(record.widths)])
            rankings[name] = Ranking(record, np.array(ranking.levels), costs, np.array(mix[name]))
        return type(self)(rankings, self.copied, self._predicts)

    def specs(self, name: str) -> dict[str, Spec]:
        return self.records[name].specs(name)

    def label(self, precision: Precision) -> float:
        mix = self.choose(precision)
        if precision.bits is not None:
            return int(precision.bits)
        return round(self.bits_per_weight(mix), 2)

    def describe(self, precision: Precision, with_smaller: bool) -> str:
        bpw = self.bits_per_weight(self.choose(precision))
        return f"at {bpw:.2f} bits a weight{' or any smaller size' if with_smaller else ''}"

    def sample_mixes(self, step: float) -> list[Precision]:
        low = self.bits_per_weight(self.uniform(self.widths[0]))
        high = self.bits_per_weight(self.whole)
        step *= max(1, round((high - low) / 6))  # On very short rows, padding stretches the range.
        multiples = range(int(low / step) + 1, math.ceil(high / step - 0.2))
        return [*(Precision(bpw=step * n) for n in multiples), Precision()]

    def quantized_bytes(self, mix: Mix) -> int:
        return sum(spec.nbytes for specs in self._specs_at(mix).values() for spec in specs.values())

    def model_bytes(self, mix: Mix) -> int:
        """Return the bytes of the shards that `export` would write, with their headers."""
        specs = {name: {name: spec} for name, spec in self.copied.items()} | self._specs_at(mix)
        return shard_bytes([specs[name] for name in sorted(specs, key=natural_order)])

    def stored_bytes(self) -> int:
        return self.model_bytes(self.whole)

    def _specs_at(self, mix: Mix) -> dict[str, dict[str, Spec]]:
        records = self.records.items()
        return {name: record.narrowed(mix[name]).specs(name) for name, record in records}

    def error(self, mix: Mix) -> float | None:
        """Estimate the error, taking each row to have its tensor's relative error at its width."""
        squares = 0.0
        for name, record in self.records.items():
            if not record.errors:
                return None
            ending = -np.diff(mix[name].sum(axis=0), append=0)
            squares += record.matrix.columns * sum(
                ending[bits - 1] * error**2 for bits, error in record.errors.items()
            )
        return math.sqrt(squares / self.weights)

    def expected_kl(self, mix: Mix) -> float | None:
        if not self._predicts:
            return None
        total = 0.0
        for name, ranking in self.rankings.items():
            reaching = ranking.rows_by_level(mix[name]) @ 2.0 ** (-_LEVELS / LEVELS_PER_OCTAVE)
            ending = -np.diff(reaching, append=0)[:, ranking.record.seed_bits - 1 :]
            total += float((ending[:, : ranking.costs.shape[1]] * ranking.costs).sum())
        return total

    def choose(self, precision: Precision, scope: str = WHOLE_CHECKPOINT) -> Mix:
        if precision.bpw is not None:
            most = math.floor(min(precision.bpw * self.weights / 8, 2**63))
            if (mix := self._fit(most, self.quantized_bytes)) is None:
                low, high = self._reach(self.bits_per_weight, 0.01)
                raise BadArgument(
                    "bpw", f"must be from {low:.2f} to {high:.2f} {scope}, not {precision.bpw:g}."
                )
            return mix
        if precision.size is not None:
            if (mix := self._fit(precision.size, self.model_bytes)) is None:
                unit = 10 ** (len(str(self.model_bytes(self._floor))) - 4)
                least, greatest = map(describe_size, self._reach(self.model_bytes, unit))
                raise BadArgument(
                    "size",
                    f"must be from {least} to {greatest} {scope}, "
                    f"not {describe_size(precision.size)}.",
                )
            return mix
        if precision.bits is None:
            return self.whole
        try:
            return self.uniform(check_width(precision.bits, self.widths, scope))
        except AnyprecError:
            widest = max(ranking.record.parent_bits for ranking in self.rankings.values())
            if precision.bits not in range(self.widths.stop, widest + 1):
                raise
            nearest = min(precision.bits, round(self.bits_per_weight(self.whole), 2))
            raise BadPrecision(
                f"Only some rows have {precision.bits} bits {scope}, and the rest have fewer. "
                f"Ask for an average instead, with $bpw {nearest:g}."
            ) from None

    def is_too_small(self, precision: Precision) -> bool:
        """Tell whether even the smallest mix is larger than a `bpw` or a `size`."""
        if precision.bpw is not None:
            return precision.bpw < self.bits_per_weight(self._floor)
        return precision.size is not None and precision.size < self.model_bytes(self._floor)

    def within(self, bpw: float) -> Mix:
        """Return the best mix of at most `bpw`, or else the smallest."""
        return self._take_steps(int(bpw * self.weights / 8) - self.quantized_bytes(self._floor))

    @property
    def _floor(self) -> Mix:
        return {name: r.record.uniform(r.record.seed_bits) for name, r in self.rankings.items()}

    def _reach(self, measure: Callable[[Mix], float], unit: float) -> tuple[float, float]:
        """Return the least and greatest requests that can be met, rounded up to stay valid."""
        low, high = (math.ceil(measure(mix) / unit) * unit for mix in (self._floor, self.whole))
        return low, high

    def _fit(self, most: int, measure: Callable[[Mix], int]) -> Mix | None:
        # A summary asks for one mix several times running, and a fit goes over every tensor.
        request = most, measure.__name__
        last_request, last_mix = self._last_fit
        if request == last_request:
            return last_mix
        floor = measure(self._floor)
        whole = measure(self.whole)
        if most < floor or whole < (1 - TOLERANCE) * most:
            return None
        if whole <= most:
            return self.whole
        budget = most - floor
        # Headers grow by a few digits with the tensors.
        while (excess := measure(mix := self._take_steps(budget)) - most) > 0:
            budget -= excess
        self._last_fit = request, mix
        return mix

    def _take_steps(self, budget: int) -> Mix:
        """Take the best steps that fit in `budget` bytes."""
        steps = self._steps
        floor = self._floor
        counts = np.concatenate(list(floor.values()))
        taken = int(np.searchsorted(steps.total, budget, side="right"))
        np.add.at(counts, (steps.group[:taken], steps.plane[:taken]), steps.rows[:taken])
        ends = np.cumsum([len(groups) for groups in floor.values()])
        tensors = np.split(counts, ends[:-1])
        enough = _CLOSE_ENOUGH * budget
        budget -= int(steps.total[taken - 1]) if taken else 0
        # The next run may fit in part, and in a small model, later ones may fit where it does not.
        for tensor, group, plane, rows, each, codebook in zip(
            *(s[taken:] for s in steps[:6]), strict=True
        ):
            if budget <= enough:
                break
            opening = 0 if tensors[tensor][:, plane].any() else codebook
            rows = min(
                rows, counts[group, plane - 1] - counts[group, plane], (budget - opening) // each
            )
            if rows > 0:
                counts[group, plane] += rows
                budget -= opening + rows * each
        return dict(zip(floor, tensors, strict=True))

    @cached_property
    def _steps(self) -> _Steps:
        columns = []
        first_group = 0
        for tensor, ranking in enumerate(self.rankings.values()):
            record = ranking.record
            seed = record.seed_bits
            groups = record.matrix.groups
            each = row_bytes(record.matrix.columns)
            gains = -np.diff(ranking.costs.astype(np.float64)) / each
            # A later plane must not look better than the one that it needs.
            merits = np.log2(np.minimum.accumulate(gains, axis=1).clip(min=1e-300))
            rows = ranking.rows_by_level(ranking.counts)[:, seed:]
            group, plane, level = np.nonzero(rows)
            merit = merits[group, plane] - level / LEVELS_PER_OCTAVE
            rows = rows[group, plane, level]
            plane += seed
            fields = tensor, first_group + group, plane, rows, each, groups * 4 << plane, merit
            columns.append(np.broadcast_arrays(*fields))
            first_group += groups
        *joined, merit = map(np.concatenate, zip(*columns, strict=True))
        order = np.argsort(-merit, kind="stable")
        steps = _Steps._make([*(column[order] for column in joined), order])
        nbytes = steps.rows * steps.row_bytes
        _, openings = np.unique(steps.tensor * MAX_BITS + steps.plane, return_index=True)
        nbytes[openings] += steps.codebook_bytes[openings]
        return steps._replace(total=nbytes.cumsum())

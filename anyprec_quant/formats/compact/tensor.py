"""One compact tensor: rotated rows in order of sensitivity, with codebooks that they share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from anyprec_quant.files.tensorfile import Spec
from anyprec_quant.formats.checkpoint import Record, damaged, row_bytes
from anyprec_quant.precision import MAX_BITS

if TYPE_CHECKING:
    from .rotation import Frame


@dataclass(frozen=True)
class CompactRecord(Record):
    """A compact tensor's entry in config.json. `parent_bits` is the width of its widest row."""

    has_block_scales: ClassVar[bool] = True

    plane_rows: int = 0
    """The sum of its rows' widths."""
    centred: bool = False
    """Whether the mean row is stored apart, as for embeddings and heads."""

    @property
    def is_table(self) -> bool:
        return self.centred

    def specs(self, name: str, codebook_dtype: str = "F16") -> dict[str, Spec]:
        matrix = self.matrix
        groups = matrix.groups
        rows = matrix.group_rows
        columns = matrix.columns
        beside = {
            "codebooks": Spec("F16", (groups, self.codebook_span(self.parent_bits).stop)),
            "row_scales": Spec("BF16", (groups, rows)),
            "column_scales": Spec("BF16", (groups, columns)),
            "levels": Spec("U8", (groups, rows)),
            "costs": Spec("F32", (groups, len(self.widths))),
            "counts": Spec("I32", (groups, MAX_BITS)),
        } | ({"mean": Spec("BF16", (groups, columns))} if self.centred else {})
        if self.has_block_scales:
            beside["block_scales"] = Spec("U8", (groups, rows, row_bytes(columns) // 8))
        planes = Spec("U8", (self.plane_rows, row_bytes(columns)))
        return {name: planes} | {f"{name}_{part}": spec for part, spec in beside.items()}

    def codebook_span(self, bits: int) -> slice:
        """Return the slice of a group's row of codebooks that holds one width's centroids."""
        return slice((1 << bits) - (1 << self.seed_bits), (2 << bits) - (1 << self.seed_bits))

    def uniform(self, bits: int) -> np.ndarray:
        """Return the counts, int32 [groups, 8], that give every row this width."""
        counts = np.zeros((self.matrix.groups, MAX_BITS), np.int32)
        counts[:, :bits] = self.matrix.group_rows
        return counts

    def narrowed(self, counts: np.ndarray) -> Self:
        widest = int(counts.any(axis=0).sum())
        return replace(super().narrowed(widest), plane_rows=int(counts.sum()))

    def check_counts(self, name: str, counts: np.ndarray) -> None:
        if (
            (counts[:, : self.seed_bits] != self.matrix.group_rows).any()
            or (counts < 0).any()
            or (counts[:, 1:] > counts[:, :-1]).any()
            or self.narrowed(counts) != self
        ):
            raise damaged(f"{name}_counts does not agree with its record")

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"plane_rows": self.plane_rows, "centred": self.centred}

    @classmethod
    def from_json(cls, name: str, entry: Any) -> "CompactRecord":
        common = Record.from_json(name, entry)
        for key, kind in (("plane_rows", int), ("centred", bool)):
            if type(entry.get(key)) is not kind:
                raise damaged(f"the record of {name} has a bad {key}")
        return cls(**vars(common), plane_rows=entry["plane_rows"], centred=entry["centred"])


class UnscaledRecord(CompactRecord):
    """The record of a tensor in format 2, in which every block's scale is one."""

    has_block_scales = False


@dataclass(frozen=True, eq=False)
class CompactTensor:
    """One tensor's arrays (docs/format.md). In all but the planes, the first axis is the group."""

    record: CompactRecord
    planes: np.ndarray
    codebooks: np.ndarray
    row_scales: np.ndarray
    column_scales: np.ndarray
    levels: np.ndarray
    costs: np.ndarray
    counts: np.ndarray
    """[groups, 8]: how many rows have each plane. They are the first rows in `order`."""
    mean: np.ndarray | None = None
    block_scales: np.ndarray | None = None
    """uint8 [groups, group_rows, blocks / 2]: packed choices, with the rows in `order`."""

    @classmethod
    def of(
        cls, name: str, record: CompactRecord, arrays: Mapping[str, np.ndarray]
    ) -> "CompactTensor":
        """Build a tensor from its arrays, which are keyed by their names in the file."""
        return cls(record, **{key[len(name) + 1 :] or "planes": arrays[key] for key in arrays})

    def beside_planes(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Return a narrower copy's arrays other than its planes, by the name of their field."""
        record = self.record.narrowed(counts)
        small = {key: getattr(self, key) for key in ("row_scales", "column_scales", "levels")}
        small["codebooks"] = self.codebooks[:, : record.codebook_span(record.parent_bits).stop]
        small |= {"costs": self.costs[:, : len(record.widths)], "counts": counts}
        optional = {"mean": self.mean, "block_scales": self.block_scales}
        return small | {key: array for key, array in optional.items() if array is not None}

    @cached_property
    def starts(self) -> np.ndarray:
        """[groups, 8]: the row of `planes` at which each plane starts."""
        return plane_starts(self.counts)

    @cached_property
    def order(self) -> np.ndarray:
        """[groups, group_rows]: the row at each position of the planes."""
        return np.argsort(self.levels, axis=1, kind="stable")

    @cached_property
    def positions(self) -> np.ndarray:
        """[groups, group_rows]: the inverse of `order`."""
        return np.argsort(self.order, axis=1)

    def plane_pieces(self, counts: np.ndarray) -> Iterator[np.ndarray]:
        """Yield views of the planes that these counts call for, in their stored order."""
        for start, count in zip(self.starts.flat, counts.flat, strict=True):
            if count:
                yield self.planes[start : start + count]

    def frame(self, group: int) -> "Frame":
        from .rotation import Frame  # Numba is slow to import.

        return Frame(self.column_scales[group], None if self.mean is None else self.mean[group])

    def entries(self, group: int, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return each weight's index in the group's codebooks: int16 [len(rows), padded]."""
        places = np.arange(self.codebooks.shape[1], dtype=np.int16)
        return self._look_up(group, rows, counts, places)

    def dequantize(
        self, group: int, rows: np.ndarray, counts: np.ndarray, codebooks: np.ndarray | None = None
    ) -> np.ndarray:
        """Dequantize rows at the widths that `counts` gives: float32 [len(rows), columns]."""
        centroids = (self.codebooks if codebooks is None else codebooks)[group].astype(np.float32)
        unscaled = self._look_up(group, rows, counts, centroids)
        block_scales = self.scales_of_blocks(group, rows)
        return self.frame(group).restore(unscaled, block_scales, self.row_scales[group, rows])

    def scales_of_blocks(self, group: int, rows: np.ndarray) -> np.ndarray:
        """Return the block scales of these rows: float32 [len(rows), blocks]."""
        from .rotation import unpack_scales

        if self.block_scales is None:
            return np.ones((len(rows), self.planes.shape[1] // 4), np.float32)
        return unpack_scales(self.block_scales[group, self.positions[group, rows]])

    def _look_up(
        self, group: int, rows: np.ndarray, counts: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        """Look up each weight in `table`, laid out like the codebooks: [len(rows), padded]."""
        from anyprec_quant.kmeans.planes import look_up_mixed

        positions = self.positions[group, rows]
        widths = widths_at(counts[group], positions)
        heap = np.concatenate([np.zeros(1 << self.record.seed_bits, table.dtype), table])
        return look_up_mixed(self.planes, self.starts[group] + positions[:, None], widths, heap)


def widths_at(counts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the width of the row at each position, given one group's counts."""
    return (positions[:, None] < counts).sum(axis=1)


def plane_starts(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum(dtype=np.int64).reshape(counts.shape) - counts

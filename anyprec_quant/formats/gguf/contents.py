"""What a GGUF file of one model holds, before any type is chosen. Shapes are in NumPy's order."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from gguf import GGUFValue, GGUFValueType, Keys

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.source.values import Values

EMBEDDINGS = "token_embd.weight"
HEAD = "output.weight"
TABLES = (EMBEDDINGS, HEAD)
LAYER_EMBEDDINGS = "per_layer_token_embd.weight"  # Gemma's second table, which is only looked up.
BLOCK_KEYS = (Keys.LLM.BLOCK_COUNT, Keys.LLM.NEXTN_PREDICT_LAYERS)

Metadata = dict[str, GGUFValue]


@dataclass(frozen=True)
class SourceRows:
    """Rows of one source matrix, or of one expert of a stack."""

    values: Values
    group: int = 0
    order: np.ndarray | None = field(default=None, compare=False)
    """The indices of the group's rows, in GGUF's order. None means all, in their own order."""
    column_order: np.ndarray | None = field(default=None, compare=False)
    """A permutation: the source's columns, in GGUF's order. None if they stay as they are."""

    def __len__(self) -> int:
        return self.values.matrix.group_rows if self.order is None else len(self.order)

    @property
    def size(self) -> int:
        return len(self) * self.values.matrix.columns

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the rows `start:stop`, contiguous and in the source's dtype."""
        wanted = (np.arange(len(self)) if self.order is None else self.order)[start:stop]
        first = int(wanted.min())
        with self.values.rows(self.group, first, int(wanted.max()) + 1) as rows:
            taken = rows[wanted - first]
        if self.column_order is not None:
            taken = taken[:, self.column_order]
        return np.ascontiguousarray(taken)


@dataclass(frozen=True)
class GgufMatrix:
    """A tensor that llama.cpp can run in any type: a linear weight, the embeddings or the head."""

    name: str
    shape: tuple[int, ...]
    """[rows, columns], or [experts, rows, columns]."""
    groups: tuple[SourceRows, ...]
    """The source's rows for each expert, or a single entry for an ordinary matrix."""
    is_calibrated: bool = True
    """False if transformers never runs it, as with a block that predicts further tokens."""
    found: tuple[tuple[SourceRows, ...], ...] | None = None
    """If `groups` read a GGUF file: for each of them, the runs of the original's rows in it."""

    @property
    def originals(self) -> tuple[tuple[SourceRows, ...], ...]:
        """For each expert, its runs of rows in the model that calibration runs. Maybe none."""
        if not self.is_calibrated:
            return ()
        return self.found or tuple((rows,) for rows in self.groups)


@dataclass(frozen=True)
class GgufVerbatim:
    """A tensor whose type and bytes are settled, such as experts that were published in MXFP4."""

    name: str
    shape: tuple[int, ...]
    type: str
    """ggml's name for it."""
    pieces: Callable[[], Iterator[np.ndarray]]
    """Yields its bytes in order, as flat uint8 arrays that each fit in memory."""

    def write(self, target: StoredTensor) -> None:
        at = 0
        for piece in self.pieces():
            target.write(piece, at)
            at += piece.size


class ValueMap(NamedTuple):
    """An elementwise change from the source's values to GGUF's, and its inverse."""

    forward: Callable[[np.ndarray], np.ndarray]
    backward: Callable[[np.ndarray], np.ndarray]


UNCHANGED = ValueMap(np.asarray, np.asarray)
PLUS_ONE = ValueMap(lambda values: values + 1, lambda values: values - 1)


@dataclass(frozen=True)
class SourceFloats:
    """A small source tensor, or some of it, as GGUF holds it."""

    tensor: StoredTensor
    order: np.ndarray | None = field(default=None, compare=False)
    """Indices into the flattened source, in GGUF's shape. None for all of it, as it is."""
    value_map: ValueMap = UNCHANGED

    def read(self) -> np.ndarray:
        """Return the float32 values that GGUF holds."""
        values = self.tensor.read().astype(np.float32)
        if self.order is not None:
            values = values.reshape(-1)[self.order]
        return self.value_map.forward(values)


@dataclass(frozen=True)
class GgufFloats:
    """A tensor that stays in float32: a norm, a bias, a router, positions or rope's factors."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    source: SourceFloats | None = None
    """The source tensor, or None if the values are computed from the config."""


@dataclass(frozen=True)
class Contents:
    """The metadata and tensors of a model's GGUF file, apart from its tokenizer."""

    architecture: str
    metadata: Metadata
    matrices: list[GgufMatrix]
    floats: list[GgufFloats]
    towers: list[str]
    """The parts of the source that are left out, such as `vision_tower`."""
    writes_text: bool = True
    """False for an embedder or a reranker, whose file has no language head."""
    verbatim: Sequence[GgufVerbatim] = ()
    can_fold: bool = False
    """Whether each block's norms are known to feed only the matrices that `--fold` rescales."""

    def setting(self, key: str) -> int:
        """Return a count by its key in `gguf.Keys`: 0 if it is not stated, the most if by block."""
        entry = self.metadata.get(key.format(arch=self.architecture))
        return int(np.max(entry.value, initial=0)) if entry else 0

    def is_looked_up(self, name: str) -> bool:
        """Tell whether a matrix is a table whose rows are read, and never multiplied."""
        return name in (self.looked_up, LAYER_EMBEDDINGS)

    def without_drafting(self) -> "Contents":
        """Return it without the last blocks that only draft tokens, which a file may lack."""
        counts = [self.setting(key) for key in BLOCK_KEYS]
        return replace(
            self,
            matrices=[each for each in self.matrices if not is_drafting(each.name, *counts)],
            floats=[each for each in self.floats if not is_drafting(each.name, *counts)],
        )

    @property
    def looked_up(self) -> str | None:
        """The embeddings, unless they are the head too."""
        has_head = any(matrix.name == HEAD for matrix in self.matrices)
        return EMBEDDINGS if has_head or not self.writes_text else None

    @property
    def vocabulary_size(self) -> int:
        return next(m.shape[0] for m in self.matrices if m.name == EMBEDDINGS)


def block_number(name: str) -> int:
    """Return the number of a tensor's block, or -1 if it is in none."""
    return int(found[1]) if (found := re.match(r"blk\.(\d{1,9})\.", name)) else -1


def is_drafting(name: str, blocks: int, drafting: int) -> bool:
    """Tell whether a tensor is in one of the last `drafting` blocks, for multi-token prediction."""
    return max(blocks - drafting, 0) <= block_number(name) < blocks


def string(value: str) -> GGUFValue:
    return GGUFValue(value, GGUFValueType.STRING)


def boolean(value: bool) -> GGUFValue:
    return GGUFValue(value, GGUFValueType.BOOL)


def uint32(value: int) -> GGUFValue:
    return GGUFValue(value, GGUFValueType.UINT32)


def float32(value: float) -> GGUFValue:
    return GGUFValue(value, GGUFValueType.FLOAT32)


def strings(values: Sequence[str]) -> GGUFValue:
    return GGUFValue(values, GGUFValueType.ARRAY, GGUFValueType.STRING)


def int32s(values: Sequence[int]) -> GGUFValue:
    return GGUFValue(values, GGUFValueType.ARRAY, GGUFValueType.INT32)


def float32s(values: Sequence[float]) -> GGUFValue:
    return GGUFValue(values, GGUFValueType.ARRAY, GGUFValueType.FLOAT32)

"""A base model's matrix with an adapter merged in, computed a few rows at a time.

LoRA (Hu et al., 2021) makes a weight ``W + scale * B @ A``. DoRA (Liu et al., 2024) then rescales
each output channel to a trained length. As in PEFT's `merge_and_unload`, this is done in float32
and rounded to the weight's own dtype.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import DTYPES, StoredTensor
from anyprec_quant.source.values import ComputedTensor

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Update:
    """The low-rank term ``scale * B @ A`` of one matrix, or of each expert in a stack."""

    lora_a: StoredTensor
    """[experts * rank, in], with one expert's rows after another's."""
    lora_b: StoredTensor
    """[out, rank * experts], with the experts' columns interleaved."""
    scale: float
    inputs_first: bool
    """Whether the weight is stored [in, out], as embeddings and GPT-2's matrices are."""
    magnitudes: StoredTensor | None = None
    """DoRA's length for each output channel."""
    experts: int = 1
    first_expert: int = 0
    first_row: int = 0
    """With `first_expert`, where the weight lies in a stack that the files keep in pieces."""

    def factors(self, group: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the unscaled `[rows, rank]` and `[rank, columns]` for one stored matrix."""
        expert = self.first_expert + group
        lora_a = np.split(self.lora_a.read(), self.experts)[expert]
        lora_b = self.lora_b.read()[:, expert :: self.experts]
        left, right = (lora_a.T, lora_b.T) if self.inputs_first else (lora_b, lora_a)
        return left[self.first_row : self.first_row + rows], right


@dataclass(frozen=True)
class TrainedRows:
    """The rows of a table that PEFT's `trainable_token_indices` replaces."""

    tokens: tuple[int, ...]
    values: StoredTensor
    """[len(tokens), columns]"""


@dataclass(frozen=True)
class MergedTensor(ComputedTensor):
    """A matrix, or a stack of them, that an adapter changes. It may also just cast `base`."""

    base: StoredTensor
    update: Update | None = None
    trained_rows: TrainedRows | None = None

    @classmethod
    def of(cls, base: StoredTensor, dtype: str, **changes: Any) -> Self:
        return cls(base.path, base.name, dtype, base.shape, base.offset, base, **changes)

    def read_rows(self, group: int, start: int, stop: int, transposed: bool) -> np.ndarray:
        rows = self._updated_rows(group, start, stop, transposed)
        if self.update is not None and self.update.magnitudes is not None:
            magnitudes = self.update.magnitudes.read().astype(np.float32)
            if transposed == self.update.inputs_first:
                rows *= (magnitudes[start:stop] / np.linalg.norm(rows, axis=1))[:, None]
            else:
                rows *= magnitudes / self._column_norms(transposed)
        if self.trained_rows is not None:
            tokens = np.array(self.trained_rows.tokens)
            values = self.trained_rows.values.read()
            if transposed:
                rows[:, tokens] = values.T[start:stop]
            else:
                here = (start <= tokens) & (tokens < stop)
                rows[tokens[here] - start] = values[here]
        return rows.astype(DTYPES[self.dtype], copy=False)

    def read_group(self, group: int) -> np.ndarray:
        # In runs of rows, since a large model's embeddings take gigabytes in float32.
        values = np.empty(self.shape[-2:], DTYPES[self.dtype])
        for _, start, stop in Matrix(values.shape).ranges(_VALUES_AT_ONCE):
            values[start:stop] = self.read_rows(group, start, stop, transposed=False)
        return values

    def _updated_rows(self, group: int, start: int, stop: int, transposed: bool) -> np.ndarray:
        """Return rows of ``base + scale * B @ A``, in float32 and in new memory."""
        if isinstance(self.base, ComputedTensor):
            stored = self.base.read_rows(group, start, stop, transposed)
        else:
            stored = Matrix(self.shape, transposed).to_groups(self.base.read())[group, start:stop]
        rows = stored.astype(np.float32, order="C")
        if self.update is not None:
            left, right = self.update.factors(group, self.shape[-2])
            if transposed:
                left, right = right.T, left.T
            product = left[start:stop].astype(np.float32) @ right.astype(np.float32)
            product *= self.update.scale
            rows += product
        return rows

    def _column_norms(self, transposed: bool) -> np.ndarray:
        matrix = Matrix(self.shape, transposed)
        squares = np.zeros(matrix.columns)
        for span in matrix.ranges(_VALUES_AT_ONCE):
            squares += np.square(self._updated_rows(*span, transposed), dtype=np.float64).sum(0)
        return np.sqrt(squares)

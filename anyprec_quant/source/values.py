"""Read a source's values, whether they are stored as floats or computed from other tensors.

`ScaledTensor` computes them from FP8 or MXFP4. `gptq.py` and `lora/` have the other ways.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import ml_dtypes
import numpy as np

from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import read_once
from anyprec_quant.files.tensorfile import DTYPES, DecodedTensor, StoredTensor
from anyprec_quant.kmeans.inputs import MANTISSA_BITS, for_kernel

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Values:
    """A reader of a float tensor as rows of output channels. It is cheap to send to a worker."""

    tensor: StoredTensor
    matrix: Matrix

    def groups(self) -> np.ndarray:
        """Return a read-only view `[groups, group_rows, columns]`."""
        return self.matrix.to_groups(self.tensor.read())

    @contextmanager
    def rows(self, group: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a view `[stop - start, columns]` of a group's rows, which are read only once."""
        matrix = self.matrix
        if matrix.transposed:  # They are scattered over pages that other tasks need too.
            yield self.groups()[group, start:stop]
        else:
            first = group * matrix.group_rows
            span = (first + start) * matrix.columns, (first + stop) * matrix.columns
            with read_once(self.tensor, *span) as values:
                yield values.reshape(-1, matrix.columns)


@dataclass(frozen=True)
class ComputedTensor(DecodedTensor):
    """A source's matrix, or stack of them, whose rows are worked out from other stored tensors."""

    def read_rows(self, group: int, start: int, stop: int, transposed: bool) -> np.ndarray:
        """Return the rows `start:stop` of one matrix or its transpose, to be read only once."""
        raise NotImplementedError

    def read_group(self, group: int) -> np.ndarray:
        return self.read_rows(group, 0, self.shape[-2], transposed=False)

    def read(self) -> np.ndarray:
        """Return all the values, in new memory."""
        return self.read_groups(transposed=False).reshape(self.shape)

    def read_groups(self, transposed: bool) -> np.ndarray:
        """Return every matrix, or the transpose of each, as `[groups, rows, columns]`."""
        groups = Matrix(self.shape).groups
        matrices = (m.T if transposed else m for m in map(self.read_group, range(groups)))
        if groups == 1:
            return next(matrices)[None]
        shape = self.shape[:-3:-1] if transposed else self.shape[-2:]
        stack = np.empty((groups, *shape), DTYPES[self.dtype])
        for target, matrix in zip(stack, matrices, strict=True):
            target[...] = matrix
        return stack


@dataclass(frozen=True)
class ComputedValues(Values):
    """A reader of a `ComputedTensor`. It computes only the rows that are asked for."""

    tensor: ComputedTensor

    def groups(self) -> np.ndarray:
        return self.tensor.read_groups(self.matrix.transposed)

    @contextmanager
    def rows(self, group: int, start: int, stop: int) -> Iterator[np.ndarray]:
        yield self.tensor.read_rows(group, start, stop, self.matrix.transposed)


@dataclass(frozen=True)
class ScaledTensor(ComputedTensor):
    """A quantized tensor that decodes on reading. It has the original's name, dtype and shape.

    `codes` is `[groups, rows, bytes]`: FP8, or U8 with two FP4 values in each, the low one first.
    `scales` is `[groups or 1, rows of blocks, columns of blocks]`, where U8 means E8M0.
    """

    codes: StoredTensor
    scales: StoredTensor
    block: tuple[int, int]
    """The rows and columns that share a scale. Blocks at the far edges may be smaller."""

    @property
    def is_mxfp4(self) -> bool:
        """Whether it is MXFP4, in which the rows of `codes` are this tensor's columns."""
        return self.codes.dtype == "U8"

    def read_group(self, group: int) -> np.ndarray:
        values = self._decode(self.codes.read()[group], group, 0)
        return values.T if self.is_mxfp4 else values

    def read_rows(self, group: int, start: int, stop: int, transposed: bool) -> np.ndarray:
        if transposed == self.is_mxfp4:
            _, rows, length = self.codes.shape
            span = (group * rows + start) * length, (group * rows + stop) * length
            with read_once(self.codes, *span) as codes:
                return self._decode(codes.reshape(-1, length), group, start)
        if self.is_mxfp4:  # Two such rows share each byte.
            return self.read_group(group)[start:stop]
        return self._decode(self.codes.read()[group].T[start:stop], group, start, turned=True)

    def _decode(
        self, codes: np.ndarray, group: int, start: int, turned: bool = False
    ) -> np.ndarray:
        """Decode a group's rows from `start` on or, if `turned`, the rows of its transpose."""
        # Imported here, since planning has no need of Numba.
        from anyprec_quant.kernels.encoding.scaled import decode_rows

        grid = self.scales.read()[group % self.scales.shape[0]]
        grid = grid.T if turned else grid
        height, width = self.block[::-1] if turned else self.block
        scale_rows = np.arange(start, start + len(codes)) // height
        scales = grid[scale_rows[0] : scale_rows[-1] + 1]
        if scales.dtype == np.uint8:
            scales = scales.view(DTYPES["F8_E8M0"])
        table = _table(self.codes.dtype)
        out = np.empty((len(codes), codes.shape[1] * table.shape[1]), DTYPES[self.dtype])
        decode_rows(
            for_kernel(codes, np.uint8),
            table,
            for_kernel(self.finite(scales)),
            scale_rows - scale_rows[0],
            width,
            MANTISSA_BITS[out.dtype],
            out.view(np.uint8),
        )
        return out

    def finite(self, scales: np.ndarray) -> np.ndarray:
        """Return `scales` in float32. Raise an error if one is NaN or infinite."""
        scales = scales.astype(np.float32)
        if not np.isfinite(scales).all():
            raise NonFiniteWeights(
                f"{self.scales.name} holds NaN or infinity. Download the model again."
            )
        return scales


def same_values(one: StoredTensor, other: StoredTensor) -> bool:
    """Tell whether two tensors are equal. If one is not downloaded, compare only the headers."""
    if one.spec != other.spec or not (one.path.exists() and other.path.exists()):
        return one.spec == other.spec
    return all(map(np.array_equal, read_pieces(one), read_pieces(other)))


def read_pieces(tensor: StoredTensor) -> Iterator[np.ndarray]:
    """Yield a tensor's values in flat runs, so that work on them needs little memory."""
    values = tensor.read().reshape(-1)
    return (values[at : at + _VALUES_AT_ONCE] for at in range(0, values.size, _VALUES_AT_ONCE))


@cache
def _table(dtype: str) -> np.ndarray:
    """Return the one or two values that each byte encodes: float32 [256, 1 or 2]."""
    codes = np.arange(256, dtype=np.uint8)[:, None]
    if dtype == "U8":
        return np.hstack([codes & 15, codes >> 4]).view(ml_dtypes.float4_e2m1fn).astype(np.float32)
    return codes.view(DTYPES[dtype]).astype(np.float32)

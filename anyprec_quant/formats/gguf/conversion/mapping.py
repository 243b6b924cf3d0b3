"""Give a source's tensors their names in GGUF, and account for every tensor that the source has."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import read_once
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor
from anyprec_quant.formats.gguf.contents import (
    UNCHANGED,
    GgufFloats,
    GgufMatrix,
    GgufVerbatim,
    SourceFloats,
    SourceRows,
    ValueMap,
)
from anyprec_quant.source.source import Source
from anyprec_quant.source.values import ScaledTensor

Shape = tuple[int, ...]

_MISMATCH = "Check that config.json and the weights are of the same model."
_MXFP4_BYTES = 16  # The codes of one block of 32 weights.


@dataclass(frozen=True)
class TensorMapping:
    """The tensors of a GGUF file, as they are gathered from a source.

    Each method takes a name in GGUF, a name in the source, and the shape that the config implies.
    It refuses a tensor that is missing or has another shape.
    """

    source: Source
    prefix: str = ""
    source_prefix: str = ""
    is_calibrated: bool = True
    matrices: list[GgufMatrix] = field(default_factory=list)
    floats: list[GgufFloats] = field(default_factory=list)
    verbatim: list[GgufVerbatim] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    """The source's tensors that are accounted for."""

    def within(self, source_prefix: str, prefix: str = "") -> Self:
        """Return a view that adds to the same file, with these put before all names."""
        return replace(
            self, prefix=self.prefix + prefix, source_prefix=self.source_prefix + source_prefix
        )

    def has(self, source: str) -> bool:
        return self.source_prefix + source in self.source.tensors

    def first_stored(self, *sources: str) -> str:
        """Return the first name that the source has, or else the first, to report as missing."""
        return next(filter(self.has, sources), sources[0])

    def leave_out(self, *sources: str) -> None:
        """Allow the source to have these tensors, which the model does not use."""
        self.used.update(self.source_prefix + source for source in sources)

    def add_linear(
        self,
        name: str,
        source: str,
        shape: Shape,
        *,
        bias: bool = False,
        order: np.ndarray | None = None,
        column_order: np.ndarray | None = None,
        transposed: bool = False,
    ) -> None:
        """Add a module's weight and perhaps its bias. The orders are those of `SourceRows`."""
        rows = replace(self.rows(f"{source}.weight", shape, transposed), order=order)
        self.add_matrix(f"{name}.weight", shape, replace(rows, column_order=column_order))
        if bias:
            self.add_floats(f"{name}.bias", f"{source}.bias", shape[:1], order)

    def add_matrix(self, name: str, shape: Shape, *groups: SourceRows) -> None:
        self.matrices.append(GgufMatrix(self.prefix + name, shape, groups, self.is_calibrated))

    def add_floats(
        self,
        name: str,
        source: str,
        shape: Shape,
        order: np.ndarray | None = None,
        value_map: ValueMap = UNCHANGED,
    ) -> None:
        """Add a tensor that stays in float32. With an `order`, it takes that one's shape."""
        floats = SourceFloats(self._take(source, shape), order, value_map)
        written = shape if order is None else order.shape
        self.floats.append(GgufFloats(self.prefix + name, written, floats.read, floats))

    def add_convolution(self, name: str, source: str, order: np.ndarray, width: int) -> None:
        """Add a convolution that has one kernel for each channel, with the channels in `order`."""
        taps = np.add.outer(order * width, np.arange(width))
        self.add_floats(f"{name}.weight", f"{source}.weight", (len(order), 1, width), taps)

    def add_stack(
        self,
        name: str,
        source: str,
        shape: Shape,
        order: np.ndarray | None = None,
        transposed: bool = False,
    ) -> None:
        """Add experts that are stored as one tensor. `order` picks some of each one's rows.

        Experts in MXFP4, which llama.cpp runs too, keep their codes and scales.
        """
        experts, height, columns = shape
        rows = self.rows(source, shape, transposed)
        tensor = rows.values.tensor
        picked = np.arange(height) if order is None else order
        written = (experts, len(picked), columns)
        if transposed and isinstance(tensor, ScaledTensor) and tensor.is_mxfp4:
            pieces = partial(_repack_mxfp4, tensor, picked)
            self.verbatim.append(GgufVerbatim(self.prefix + name, written, "MXFP4", pieces))
        else:
            groups = (replace(rows, group=expert, order=order) for expert in range(experts))
            self.add_matrix(name, written, *groups)

    def add_separate_experts(self, name: str, pattern: str, shape: Shape) -> None:
        """Add experts that each have a tensor, named by `pattern` with their number for `{}`."""
        groups = (self.rows(pattern.format(expert), shape[1:]) for expert in range(shape[0]))
        self.add_matrix(name, shape, *groups)

    def rows(self, source: str, shape: Shape, transposed: bool = False) -> SourceRows:
        """Return a matrix's rows. `transposed` says that the source has its last axes swapped."""
        stored = (*shape[:-2], shape[-1], shape[-2]) if transposed else shape
        self._take(source, stored)
        name = self.source_prefix + source
        return SourceRows(self.source.values(name, Matrix(stored, transposed)))

    def _take(self, source: str, shape: Shape) -> StoredTensor:
        name = self.source_prefix + source
        tensor = self.source.tensors.get(name)
        if tensor is None:
            raise AnyprecError(f"The model has no tensor {name}. {_MISMATCH}")
        if tensor.shape != shape:
            raise AnyprecError(
                f"{name} has the shape {list(tensor.shape)}, and config.json implies "
                f"{list(shape)}. {_MISMATCH}"
            )
        if tensor.dtype not in WEIGHT_DTYPES.values():
            raise AnyprecError(
                f"{name} is stored as {tensor.dtype}. Start from the full-precision model, "
                f"in {', '.join(WEIGHT_DTYPES)}."
            )
        self.used.add(name)
        return tensor


def _repack_mxfp4(tensor: ScaledTensor, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield some rows of each expert as ggml's blocks: a byte of scale, and then the codes.

    A byte of the source holds two neighbours, and one of ggml the weights i and i + 16.
    """
    experts, height, length = tensor.codes.shape
    for expert in range(experts):
        scales = tensor.scales.read()[expert, rows]
        tensor.finite(scales.view(DTYPES["F8_E8M0"]))
        start = expert * height * length
        with read_once(tensor.codes, start, start + height * length) as stored:
            pairs = stored.reshape(height, length)[rows]
        codes = np.stack([pairs & 15, pairs >> 4], axis=-1).reshape(-1, 2, _MXFP4_BYTES)
        packed = codes[:, 0] | codes[:, 1] << 4
        yield np.hstack([scales.view(np.uint8).reshape(-1, 1), packed]).reshape(-1)

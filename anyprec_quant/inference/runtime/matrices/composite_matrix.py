"""A parameter made of stored matrices' rows: a stack of experts, or a fused or split matrix."""

from typing import Any

import torch
from torch import Tensor, nn

from anyprec_quant.files.matrix import Matrix

from .packed_matrix import MatrixView, PrecisionView, RowSlice, new_handle


class CompositeMatrix(nn.Module):
    """A parameter whose every group, or expert, is a concatenation of row slices.

    `order`, if there is one, then picks the parameter's rows from those of the slices.
    """

    order: Tensor | None

    def __init__(self, matrix: Matrix, slices: list[list[RowSlice]], order: Tensor | None) -> None:
        super().__init__()
        self.groups = len(slices)
        self.rows = matrix.group_rows
        self.columns = matrix.columns
        self.transposed = matrix.transposed
        self.slices = slices
        self.sliced_rows = sum(len(each.rows) for each in slices[0])
        matrices = dict.fromkeys(each.matrix for group in slices for each in group)
        self.matrices = nn.ModuleList(matrices)
        self.register_buffer("order", order)
        self.handle = new_handle(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.handle = new_handle(self)

    def __repr__(self) -> str:
        return f"CompositeMatrix({self.groups} x {self.rows} x {self.columns})"

    @property
    def target(self) -> str:
        return self.slices[0][0].matrix.target

    def views(self, precision: PrecisionView, group: int) -> list[MatrixView]:
        return [matrix.at(precision, rows) for matrix, rows in self.slices[group]]

    def multiply(self, precision: PrecisionView, inputs: Tensor, group: int = 0) -> Tensor:
        """Return `inputs @ matrix.T`, from [..., columns] to [..., rows], outside autograd."""
        parts = [view.multiply(inputs) for view in self.views(precision, group)]
        return self.join(parts, dim=-1)

    def dequantize(self, precision: PrecisionView, dtype: torch.dtype, group: int = 0) -> Tensor:
        """Dequantize one group, as [rows, columns]."""
        parts = [view.dequantize(dtype) for view in self.views(precision, group)]
        return self.join(parts, dim=0)

    def join(self, parts: list[Tensor], dim: int) -> Tensor:
        """Join the slices' results along `dim`, in the order of the parameter's rows."""
        return self.pick(torch.cat(parts, dim) if parts[1:] else parts[0], dim)

    def pick(self, values: Tensor, dim: int) -> Tensor:
        """Select the parameter's rows, in order, from the slices' rows along `dim`."""
        order = self.order
        return values if order is None else values.index_select(dim, order)

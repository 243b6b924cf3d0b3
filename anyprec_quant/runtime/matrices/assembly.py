"""A parameter made of stored matrices' rows: a stack of experts, or a fused or split matrix."""

from typing import Any

import torch
from torch import Tensor, nn

from anyprec_quant.checkpoints.matrix import Matrix

from .interface import MatrixView, RowSlice
from .precision_view import PrecisionView
from .tracing import new_handle


class Assembly(nn.Module):
    """Each group, or expert, is its row slices one under another. `order` then picks its rows."""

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
        return f"Assembly({self.groups} x {self.rows} x {self.columns})"

    @property
    def target(self) -> str:
        return self.slices[0][0].matrix.target

    def views(self, precision: PrecisionView, group: int) -> list[MatrixView]:
        return [matrix.at(precision, rows) for matrix, rows in self.slices[group]]

    def multiply(self, precision: PrecisionView, inputs: Tensor, group: int = 0) -> Tensor:
        """`inputs @ matrix.T`, from [..., columns] to [..., rows], outside autograd."""
        parts = [view.multiply(inputs) for view in self.views(precision, group)]
        return self.pick(_join(parts, -1), -1)

    def dequantize(self, precision: PrecisionView, dtype: torch.dtype, group: int = 0) -> Tensor:
        """One group: [rows, columns]."""
        parts = [view.dequantize(dtype) for view in self.views(precision, group)]
        return self.pick(_join(parts, 0), 0)

    def pick(self, values: Tensor, dim: int) -> Tensor:
        """From a value for each of the slices' rows to one for each of the parameter's."""
        order = self.order
        return values if order is None else values.index_select(dim, order)


def _join(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if parts[1:] else parts[0]

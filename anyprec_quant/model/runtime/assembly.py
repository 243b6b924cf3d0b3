"""A parameter made of stored matrices' rows: a stack of experts, or a fused or split matrix."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from anyprec_quant.checkpoints.formats import Record
from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.model.conversions import Conversion, Link, link_channels

from .holdings import AnyMatrix
from .slabs import Slab, cut_slab


class Assembly(nn.Module):
    """Each group, or expert, is its slabs one under another. `order` then picks its rows."""

    order: Tensor | None

    def __init__(self, matrix: Matrix, slabs: list[list[Slab]], order: Tensor | None) -> None:
        super().__init__()
        self.rows, self.columns, self.transposed = (
            matrix.group_rows,
            matrix.columns,
            matrix.transposed,
        )
        self.slabs, self.slab_rows = slabs, sum(slab.rows for slab in slabs[0])
        self.matrices = nn.ModuleList(dict.fromkeys(s.matrix for group in slabs for s in group))
        self.register_buffer("order", order)

    def __repr__(self) -> str:
        return f"Assembly({len(self.slabs)} x {self.rows} x {self.columns})"

    @property
    def precision(self) -> object:
        return [matrix.precision for matrix in self.matrices]

    def multiply(self, inputs: Tensor, group: int = 0) -> Tensor:
        """`inputs @ matrix.T`, from [..., columns] to [..., rows], outside autograd."""
        return self.pick(_join([slab.multiply(inputs) for slab in self.slabs[group]], -1), -1)

    def dequantize(self, dtype: torch.dtype, group: int = 0) -> Tensor:
        """One group at the precision in use: [rows, columns]."""
        return self.pick(_join([slab.dequantize(dtype) for slab in self.slabs[group]], 0), 0)

    def pick(self, values: Tensor, dim: int) -> Tensor:
        """From a value for each of the slabs' rows to one for each of the parameter's."""
        order = self.order
        return values if order is None else values.index_select(dim, order)


def assemble(
    conversion: Conversion,
    shapes: Mapping[str, Sequence[int]],
    records: Mapping[str, Record],
    matrices: Mapping[str, AnyMatrix],
    config: Any,
) -> dict[str, Assembly]:
    """A conversion's parameters, of these shapes. None, unless it only moves whole rows."""
    stored = {tensor.name: records[tensor.name].matrix for tensor, _ in conversion.tensors}
    if any(len(shape) not in (2, 3) for shape in shapes.values()):
        return {}
    for transposed in (False, True):
        parameters = {key: Matrix(tuple(shape), transposed) for key, shape in shapes.items()}
        found, links = link_channels(conversion, parameters, config)
        if found == stored:
            break
    else:
        return {}
    by_group = defaultdict(list)
    for link in links:
        by_group[link.parameter, link.parameter_group].append(link)
    assemblies = {}
    for key, matrix in parameters.items():
        groups = [
            _lay_out(by_group[key, group], matrix.group_rows, stored, matrices)
            for group in range(matrix.groups)
        ]
        slabs, order = groups[0]
        rows = [slab.rows for slab in slabs]
        if any([s.rows for s in own] != rows or not torch.equal(o, order) for own, o in groups):
            return {}
        in_order = torch.equal(order, torch.arange(sum(rows)))
        assemblies[key] = Assembly(matrix, [own for own, _ in groups], None if in_order else order)
    return assemblies


def _lay_out(
    links: list[Link], rows: int, stored: Mapping[str, Matrix], matrices: Mapping[str, AnyMatrix]
) -> tuple[list[Slab], Tensor]:
    """One group's slabs, and the place among their rows of each of its own."""
    slabs, order, above = [], torch.empty(rows, dtype=torch.int64), 0
    for link in links:
        size = stored[link.tensor].group_rows
        wanted = torch.arange(size)[link.tensor_rows]
        span = range(int(wanted.min()), int(wanted.max()) + 1)
        slab, first = cut_slab(matrices[link.tensor], link.tensor_group, size, span)
        order[link.parameter_rows] = wanted + (above - first)
        slabs.append(slab)
        above += slab.rows
    return slabs, order


def _join(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if parts[1:] else parts[0]

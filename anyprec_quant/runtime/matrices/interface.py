"""The interface of a packed matrix. Each stored format implements both classes."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from anyprec_quant.checkpoints.formats import RowWidths
from anyprec_quant.kernels.codegen.programs import KernelCall, Threads
from anyprec_quant.model.devices import default_target

from .precision_view import PrecisionView


class Addresses(NamedTuple):
    """Where a kernel finds its tokens, leaves its results, and may work."""

    inputs: int
    outputs: int
    scratch: int


class MatrixView(ABC):
    """Consecutive rows of a packed matrix, at widths that never change. It copies no planes."""

    rows: int
    columns: int
    can_bind_prompt = False
    """Whether `bind_prompt` works wherever `bind` does."""

    @abstractmethod
    def multiply(self, inputs: Tensor) -> Tensor:
        """`inputs @ rows.T`, from [..., columns] to [..., rows], outside autograd."""

    @abstractmethod
    def dequantize(self, dtype: torch.dtype) -> Tensor:
        """[rows, columns], not always contiguous."""

    @abstractmethod
    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        """The rows that `tokens` number, [..., columns], with no work on the others."""

    @abstractmethod
    def can_bind(self, dtype: torch.dtype) -> bool:
        """Whether one kernel multiplies a token of this dtype, and so whether `bind` works."""

    @abstractmethod
    def scratch_bytes(self, tokens: int = 1) -> int:
        """What `bind` and `bind_prompt` need."""

    @abstractmethod
    def bind(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int = 1
    ) -> KernelCall:
        """The matvecs of a few tokens, to be run later, while the `fingerprint` stays equal.

        They share each reading of the planes, and each gets just the result that it would alone.
        """

    def bind_prompt(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int
    ) -> KernelCall:
        """As `bind`, but quicker for many tokens, and rounded otherwise. See `can_bind_prompt`."""
        raise NotImplementedError

    @abstractmethod
    def fingerprint(self) -> object:
        """Where the matrix lies in memory. torch can move it, as `.to()` and `share_memory` do."""


class PackedMatrix(nn.Module, ABC):
    """The loaded planes of one [rows, columns] tensor. It has no width: its views have."""

    planes: Tensor

    def __init__(self, name: str, rows: int, columns: int) -> None:
        super().__init__()
        self.name = name
        self.rows = rows
        self.columns = columns
        self.target = default_target()

    @classmethod
    @abstractmethod
    def read(cls, checkpoint: Any, name: str, row_widths: RowWidths) -> Self:
        """Copy into memory what these widths and all narrower ones need."""

    @abstractmethod
    def view(self, row_widths: RowWidths, rows: range | None = None) -> MatrixView:
        """A new view of all the rows, or of some that `least_slice` gave."""

    @abstractmethod
    def least_slice(self, rows: range) -> range:
        """The fewest rows that include these, of one expert, and can multiply by themselves."""

    @abstractmethod
    def file_tensors(self) -> dict[str, Tensor]:
        """All that was loaded, under the names in a file."""

    def at(self, precision: PrecisionView, rows: range | None = None) -> MatrixView:
        """The view for a model's precision, which is made only once."""
        if torch.compiler.is_compiling():
            return self.view(precision.allocation[self.name], rows)
        view = precision.matrix_views.get((self, rows))
        if view is None:
            view = self.view(precision.allocation[self.name], rows)
            precision.matrix_views[self, rows] = view
        return view

    def multiply(self, precision: PrecisionView, inputs: Tensor) -> Tensor:
        return self.at(precision).multiply(inputs)

    def dequantize(self, precision: PrecisionView, dtype: torch.dtype) -> Tensor:
        return self.at(precision).dequantize(dtype)


class RowSlice(NamedTuple):
    """Rows of a matrix that multiply by themselves, such as one expert's."""

    matrix: PackedMatrix
    rows: range

"""How a source matrix's values are read. A source that stores them otherwise subclasses this."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.checkpoints.page_cache import read_once
from anyprec_quant.checkpoints.tensorfile import StoredTensor


@dataclass(frozen=True)
class Values:
    """A tensor of plain floats, as rows of output channels. Cheap to send to another process."""

    tensor: StoredTensor
    matrix: Matrix

    def groups(self) -> np.ndarray:
        """A read-only view `[groups, group_rows, columns]`."""
        return self.matrix.to_groups(self.tensor.read())

    @contextmanager
    def rows(self, group: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """A view `[stop - start, columns]` of one group's rows, which no one else will read."""
        matrix = self.matrix
        if matrix.transposed:  # They are scattered over pages that other tasks need too.
            yield self.groups()[group, start:stop]
        else:
            first = group * matrix.group_rows
            span = (first + start) * matrix.columns, (first + stop) * matrix.columns
            with read_once(self.tensor, *span) as values:
                yield values.reshape(-1, matrix.columns)

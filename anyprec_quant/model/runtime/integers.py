"""A compact matrix's products in integers: everything that a call needs, worked out once."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.kernels.matmul import integer_products as kernels
from anyprec_quant.kernels.matmul.integer_rows import byte_tables
from anyprec_quant.kernels.matmul.targets import TARGETS
from anyprec_quant.kernels.matmul.tiles import MOST_CHANNELS, MOST_TOKENS
from anyprec_quant.model.threads import team

from .products import is_plain, misplaced, workspace

if TYPE_CHECKING:
    from .compact import CompactMatrix

SPARE_ROWS = 8  # After the last plane, as a kernel reads whole vectors.
# A thread streams best through a long task, and short ones at the end let all finish together.
_TASK_BYTES = 1 << 14, 1 << 19
_TOKENS_AT_ONCE = MOST_TOKENS
_HELD = ("planes", "column_scales", "mean", "row_scales", "positions")


class IntegerProduct:
    """Holds the addresses of one matrix's buffers, and so is good only while it `serves` them."""

    def __init__(self, matrix: "CompactMatrix") -> None:
        self.target, self.columns, groups = matrix.target, matrix.columns, len(matrix.starts)
        self.rows, self._stride, self._starts = (
            matrix.rows // groups,
            matrix.padded // 8,
            matrix.starts,
        )
        shapes = [
            (matrix.record.plane_rows + SPARE_ROWS, self._stride),
            *[(groups, self.columns)] * 2,
            *[(groups, self.rows)] * 2,
        ]
        for key, shape, size in zip(_HELD, shapes, (1, 2, 2, 2, 4), strict=True):
            held = matrix._buffers[key]
            if held is not None and not (is_plain(held, shape) and held.itemsize == size):
                raise misplaced()
        self._held = [(key, matrix._buffers[key]) for key in _HELD]
        self._addresses = [0 if held is None else held.data_ptr() for _, held in self._held]
        centroids, span = matrix.codebooks.view(torch.float16).numpy(), matrix.record.codebook_span
        self._runs: list[list[Any]] = [
            [(r.bits, r.first, r.first + r.rows, own[span(r.bits)]) for r in matrix.runs(group)]
            for group, own in enumerate(centroids)
        ]
        self._jobs: dict[tuple[int, int, int], tuple[bytes, object]] = {}

    def serves(self, matrix: "CompactMatrix") -> bool:
        buffers = matrix._buffers
        for (key, held), address in zip(self._held, self._addresses, strict=True):
            if buffers[key] is not held or (held is not None and held.data_ptr() != address):
                return False
        return matrix.target == self.target

    def __call__(self, inputs: Tensor, tokens: int, group: int = 0) -> Tensor:
        """From contiguous bfloat16 or float16 [..., columns] to [..., rows]."""
        rows, columns = self.rows, self.columns
        outputs = inputs.new_empty((*inputs.shape[:-1], rows))
        _, scratch = workspace.reserve(self.scratch_bytes(min(tokens, _TOKENS_AT_ONCE)))
        source, target = inputs.data_ptr(), outputs.data_ptr()
        for first in range(0, tokens, _TOKENS_AT_ONCE):
            places = source + 2 * first * columns, target + 2 * first * rows, scratch
            count = min(_TOKENS_AT_ONCE, tokens - first)
            kernel, job = self.bind(*places, count, inputs.dtype is torch.bfloat16, group)
            kernel(job)
        return outputs

    def scratch_bytes(self, tokens: int) -> int:
        return kernels.scratch_bytes(self.rows, self.columns, tokens)

    def bind(
        self,
        inputs: int,
        outputs: int,
        scratch: int,
        tokens: int,
        bfloat16: bool,
        group: int = 0,
        crew: tuple[int, int] | None = None,
    ) -> tuple[Callable[[bytes], None], bytes]:
        """The kernel and its argument, for these addresses and `crew`, or else torch's threads."""
        launcher, threads = crew or team(self.rows * self.columns)
        kind = group, kernels.tokens_together(tokens), threads
        job, _ = self._jobs.get(kind) or self._jobs.setdefault(kind, self._plan(*kind))
        call = kernels.pack_call(inputs, outputs, scratch, launcher, threads, tokens)
        return kernels.product_kernel(self.target, bfloat16), call + job

    def _plan(self, group: int, together: int, threads: int) -> tuple[bytes, object]:
        """A job, and the arrays that it points to."""
        runs = [
            (bits, first, stop, byte_tables(TARGETS[self.target], codebook, tiled=not together))
            for bits, first, stop, codebook in self._runs[group]
        ]
        found, (least, most) = [], _TASK_BYTES
        step = 1 if together else MOST_CHANNELS
        left = sum(bits * (stop - first) for bits, first, stop, _ in runs) * self._stride
        for bits, first, stop, tables in runs:
            function, each = (
                kernels.row_kernel(self.target, bits, together).address,
                bits * self._stride,
            )
            while first < stop:
                nbytes = min(max(left // (2 * threads), least), most)
                rows = min(-(-nbytes // (step * each)) * step, stop - first)
                found.append((function, tables.ctypes.data, first, first + rows))
                first, left = first + rows, left - rows * each
        tasks, (origin, *firsts) = np.array(found, np.uint64), self._addresses
        planes = (origin + row * self._stride for row in self._starts[group])
        sizes = 2 * self.columns, 2 * self.columns, 2 * self.rows, 4 * self.rows
        others = (at and at + group * size for at, size in zip(firsts, sizes, strict=True))
        job = kernels.pack_matrix(
            *others, tasks.ctypes.data, len(tasks), self.rows, self.columns, *planes
        )
        return job, (tasks, runs)

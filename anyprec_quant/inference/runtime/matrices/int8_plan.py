"""A compact matrix's matmuls in int8: everything that a call needs, worked out once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.kernels.codegen.ir import pack
from anyprec_quant.kernels.codegen.jit import KernelCall, Threads
from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.kernels.matmul.compact_int8 import (
    CompactArguments,
    MatrixArguments,
    RowTask,
    compact_kernel,
    row_kernel,
    scratch_bytes,
    tokens_together,
)
from anyprec_quant.kernels.matmul.compact_matvec import int8_tables
from anyprec_quant.kernels.matmul.tiles import MOST_CHANNELS, MOST_TOKENS
from anyprec_quant.source.model.devices import threads_for

from .memory import thread_scratch
from .packed_matrix import Addresses

# A thread streams best through a long task, and short ones at the end let all finish together.
LEAST_TASK_BYTES = 1 << 14
MOST_TASK_BYTES = 1 << 21
TOKENS_AT_ONCE = MOST_TOKENS
MIN_TILED_TOKENS = 9


class Int8Run(NamedTuple):
    """Rows of one width, by their positions in the planes."""

    bits: int
    positions: range
    centroids: np.ndarray


class Int8Plan:
    """The prepared int8 matmul of one view.

    It holds addresses, so it is valid only for the `fingerprint` that it was made at. `matrix` has
    every argument but the tasks, which depend on the number of tokens and of threads.
    """

    def __init__(
        self, target: str, matrix: MatrixArguments, runs: Sequence[Int8Run], fingerprint: object
    ) -> None:
        self.fingerprint = fingerprint
        self._target = target
        self._matrix = matrix
        self._runs = runs
        self._tables: dict[bool, list[np.ndarray]] = {}
        self._packed: dict[tuple[int, int], tuple[int, object]] = {}

    def multiply(self, inputs: Tensor, tokens: int) -> Tensor:
        """Multiply contiguous bfloat16 or float16 [..., columns], giving [..., rows]."""
        rows = self._matrix.rows
        columns = self._matrix.columns
        outputs = inputs.new_empty((*inputs.shape[:-1], rows))
        scratch = thread_scratch.reserve(scratch_bytes(rows, columns, min(tokens, TOKENS_AT_ONCE)))
        threads = threads_for(rows * columns)
        for first in range(0, tokens, TOKENS_AT_ONCE):
            addresses = Addresses(
                inputs=inputs.data_ptr() + 2 * first * columns,
                outputs=outputs.data_ptr() + 2 * first * rows,
                scratch=scratch,
            )
            count = min(TOKENS_AT_ONCE, tokens - first)
            self.bind(addresses, inputs.dtype, threads, count, count >= MIN_TILED_TOKENS).run()
        return outputs

    def bind(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int, tiled: bool
    ) -> KernelCall:
        matrix, memory = self.pack(0 if tiled else tokens_together(tokens), threads.number)
        arguments = CompactArguments(
            inputs=addresses.inputs,
            outputs=addresses.outputs,
            scratch=addresses.scratch,
            launcher=threads.launcher,
            threads=threads.number,
            tokens=tokens,
            tiled=tiled,
            matrix=matrix,
        )
        kernel = compact_kernel(self._target, dtype is torch.bfloat16)
        return KernelCall(kernel, pack(arguments), memory)

    def pack(self, together: int, threads: int) -> tuple[int, object]:
        """Return the address of the packed `MatrixArguments`, and the arrays to keep alive.

        `together` tokens share each decoded row. With 0, the tasks are tiled.
        """
        key = together, threads
        return self._packed.get(key) or self._packed.setdefault(key, self._pack(*key))

    def _pack(self, together: int, threads: int) -> tuple[int, object]:
        tiled = not together
        if (tables := self._tables.get(tiled)) is None:
            tables = [
                int8_tables(TARGETS[self._target], run.centroids, tiled) for run in self._runs
            ]
            self._tables[tiled] = tables
        tasks = np.array(list(self._tasks(tables, together, threads)), np.uint64)
        arguments = self._matrix._replace(tasks=tasks.ctypes.data, task_count=len(tasks))
        packed = np.frombuffer(pack(arguments), np.uint8)
        return packed.ctypes.data, (packed, tasks, tables)

    def _tasks(self, tables: list[np.ndarray], together: int, threads: int) -> Iterator[RowTask]:
        plane_bytes = -(-self._matrix.columns // 64) * 8
        step = 1 if together else MOST_CHANNELS
        left = sum(run.bits * len(run.positions) for run in self._runs) * plane_bytes
        for run, table in zip(self._runs, tables, strict=True):
            kernel = row_kernel(self._target, run.bits, together)
            row_bytes = run.bits * plane_bytes
            first = run.positions.start
            while first < run.positions.stop:
                nbytes = min(max(left // (2 * threads), LEAST_TASK_BYTES), MOST_TASK_BYTES)
                rows = min(-(-nbytes // (step * row_bytes)) * step, run.positions.stop - first)
                yield RowTask(
                    kernel=kernel.address, tables=table.ctypes.data, first=first, stop=first + rows
                )
                first += rows
                left -= rows * row_bytes

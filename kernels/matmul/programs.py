"""Many kernels in one call, with no Python between them."""

import struct
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from .ir import I64, POINTER, compile_function, define
from .targets import features_of

Step = tuple[Callable[[bytes], None], bytes]
"""A kernel, and its argument."""

_pack_job = struct.Struct("4Q").pack


class Program:
    """A list of steps. It owns their arguments, so keep it for as long as its `step` is used."""

    def __init__(self, target: str, steps: Iterable[Step]) -> None:
        self._steps: list[tuple[Any, np.ndarray]] = [
            (kernel, np.frombuffer(job, np.uint8)) for kernel, job in steps
        ]
        self._table = np.array([(k.address, job.ctypes.data) for k, job in self._steps], np.uint64)
        self._kernel = program_kernel(target)

    def step(self, launcher: int = 0, threads: int = 1) -> Step:
        """With one thread the steps go in order, and each may start a team of its own.

        With more they are shared out, and must each be independent and bound to one thread.
        """
        return self._kernel, _pack_job(self._table.ctypes.data, len(self._table), launcher, threads)


@cache
def program_kernel(target: str) -> Callable[[bytes], None]:
    """Its argument is the address of [count, 2] addresses, the count, a launcher and threads."""
    module = ir.Module()
    worker, job = define(module, "work")
    table, count = worker.fields(job, [POINTER, I64])

    def run(number: ir.Value) -> None:
        worker.call_kernel(*worker.fields(worker.at(table, number, 16), [I64, POINTER]))

    worker.claim(job, 4, I64(1), count, run)
    worker.ret_void()
    b, job = define(module, "run")
    b.run_team(worker.function, job, 4, *b.fields(job, [POINTER, I64, POINTER, I64])[2:])
    b.ret_void()
    return compile_function(module, "run", features_of(target))

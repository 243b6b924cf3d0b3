"""Choose the number of threads, and whether they spin, while a model runs.

Threads synchronize hundreds of times a token. If another program takes one of their cores, each
barrier can cost a whole time slice, and one thread is then several times as fast as two. Where the
number must not change, since torch's rounding depends on it, waiting threads sleep, not spin.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import loky
import psutil
import torch

from .devices import without_spinning

# Long enough for the system's clock, which may tick only a hundred times a second.
SAMPLE_SECONDS = 0.25


class CpuTimes(NamedTuple):
    """A reading of two clocks, in seconds since some fixed moment."""

    wall: float
    others: float
    """The CPU time that other programs have used on the cores that we may run on."""


def usable_cores() -> list[int]:
    """Return the numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def read_cpu_times() -> CpuTimes:
    """Read the clocks. Programs at a low priority do not count, as they give way to us."""
    busy = 0.0
    with suppress(OSError, IndexError):  # A sandbox may not tell.
        by_core = psutil.cpu_times(percpu=True)
        busy = sum(by_core[core].user + by_core[core].system for core in usable_cores())
    return CpuTimes(time.perf_counter(), busy - time.process_time())


class ThreadController:
    """A controller that gives torch a thread for each free core, or else the number asked for."""

    def __init__(self, threads: int | None) -> None:
        self._is_fixed = threads is not None
        # loky also counts a container's quota.
        self._max_threads = threads or min(torch.get_num_threads(), loky.cpu_count())
        self._threads = self._max_threads
        self._last = read_cpu_times()
        self._sleeping: ExitStack | None = None

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let `adjust` change torch's threads inside the block, and restore them afterwards."""
        before = torch.get_num_threads()
        try:
            self.adjust()
            yield
        finally:
            self._set_sleeping(False)
            torch.set_num_threads(before)

    def adjust(self, keep_all: bool = False) -> None:
        """Set torch's threads for the next step. With `keep_all`, none is given up."""
        if not self._is_fixed and time.perf_counter() >= self._last.wall + SAMPLE_SECONDS:
            self._sample()
        threads = self._max_threads if keep_all else self._threads
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)
        self._set_sleeping(threads > self._threads)

    def _sample(self) -> None:
        now = read_cpu_times()
        taken = (now.others - self._last.others) / (now.wall - self._last.wall)
        self._last = now
        self._threads = max(1, min(self._max_threads, round(len(usable_cores()) - taken)))

    def _set_sleeping(self, sleeps: bool) -> None:
        if sleeps and self._sleeping is None:
            self._sleeping = ExitStack()
            self._sleeping.enter_context(without_spinning())
        elif not sleeps and self._sleeping is not None:
            self._sleeping.close()
            self._sleeping = None

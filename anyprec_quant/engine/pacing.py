"""Choose the number of threads during generation.

Threads meet hundreds of times a token. If another program takes one of their cores, each meeting
can cost a whole time slice, and one thread is then several times as fast as two.
"""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

TOKENS_A_TRIAL = 3
TRIALS_BEFORE_RETRYING = 20
# Threads that get less than this share of their cores' time may share them.
_BUSY_SHARE = 0.8


class Pacer:
    """Halves the threads when they seem short of cores, and keeps that only if it is faster."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.threads = most
        self._tokens: list[tuple[float, float]] = []  # Wall and CPU seconds.
        self._before: tuple[int, float] | None = None  # The last trial's threads and time.
        self._trials_left = 0  # Until another number may be tried.

    def record(self, wall: float, cpu: float) -> int:
        """Count one token, and return the threads for the next."""
        self._tokens.append((wall, cpu))
        if len(self._tokens) < TOKENS_A_TRIAL:
            return self.threads
        walls, cpus = zip(*self._tokens, strict=True)
        seconds = statistics.median(walls)
        busy = sum(cpus) < _BUSY_SHARE * self.threads * sum(walls)
        before = self._before
        self._before = None
        self._tokens = []
        self._trials_left -= 1
        if before and before[1] <= seconds:
            self.threads = before[0]
            self._trials_left = TRIALS_BEFORE_RETRYING
        elif (before or self._trials_left <= 0) and busy and self.threads > 1:
            self._before = (self.threads, seconds)
            self.threads = self.threads // 2
        elif before:
            self._trials_left = TRIALS_BEFORE_RETRYING
        elif self._trials_left <= 0 and self.threads < self.most:
            self._before = (self.threads, seconds)
            self.threads = self.most
        return self.threads


class Clock:
    """Call it after each token."""

    def __init__(self, pacer: Pacer | None) -> None:
        self._pacer = pacer
        self._last = (time.perf_counter(), time.process_time())

    def __call__(self) -> None:
        last = self._last
        self._last = (time.perf_counter(), time.process_time())
        if self._pacer is not None:
            threads = self._pacer.record(self._last[0] - last[0], self._last[1] - last[1])
            if threads != torch.get_num_threads():
                torch.set_num_threads(threads)


@contextmanager
def paced(threads: int | None, device: torch.device) -> Iterator[Clock]:
    """Use that many threads or, with None, as many of torch's as prove fastest."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield Clock(Pacer(before) if threads is None and device.type == "cpu" else None)
    finally:
        torch.set_num_threads(before)

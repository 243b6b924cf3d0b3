"""The clock for comparisons with a peer."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """Return the CPU seconds that a job takes, and its result.

    Every job here runs on one thread, so on an idle machine this is its wall time too. On a busy
    one, it leaves out the waits for a core.
    """
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def take_turns(jobs: Sequence[Callable[[], object]], repeats: int) -> np.ndarray:
    """Return the seconds [repeats, jobs]. The jobs alternate, so that noise falls on all alike."""
    return np.array([[timed(job)[0] for job in jobs] for _ in range(repeats)])

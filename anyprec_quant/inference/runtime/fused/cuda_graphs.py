"""Capture CUDA graphs, at times when that cannot disturb another thread.

While a graph is being captured, no other thread may wait for the whole device, and in most releases
of torch none may draw random numbers there. So threads say when they use a model on a GPU, and one
captures only if the others have been quiet.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

T = TypeVar("T")

QUIET_SECONDS = 1.0  # A thread samples its token well within this time of its last block.

_lock = threading.Lock()
_last_uses: dict[int, float] = {}  # by thread


def note_use() -> None:
    """Say that this thread is about to run a block on a GPU, and wait for any capture to end."""
    with _lock:
        _last_uses[threading.get_ident()] = time.monotonic()


@contextmanager
def turn_to_capture() -> Iterator[bool]:
    """Tell whether this thread may capture graphs, and hold other threads back meanwhile."""
    with _lock:
        since = time.monotonic() - QUIET_SECONDS
        active = {thread for thread, last in _last_uses.items() if last > since}
        yield active <= {threading.get_ident()} and os.environ.get("ANYPREC_CUDA_GRAPHS") != "0"


def capture(steps: Callable[[], T], pool: Any) -> tuple[torch.cuda.CUDAGraph, T]:
    """Capture a graph. `torch.cuda.graph` would first empty every cache, which takes far longer."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(_capture_stream(torch.cuda.current_device())):
        graph.capture_begin(pool=pool, capture_error_mode="thread_local")
        try:
            return graph, steps()
        finally:
            graph.capture_end()


@cache
def _capture_stream(device: int) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)

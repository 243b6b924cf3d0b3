"""Capture CUDA graphs, at times when that cannot disturb another thread.

While a graph is being captured, no other thread may wait for the whole device, and in most releases
of torch none may draw random numbers there. So threads say when they use a model on a GPU, and one
captures only if the others have been quiet.
"""

import os
import threading
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch

from anyprec_quant.errors import first_line
from anyprec_quant.workers.pool import without_collections

T = TypeVar("T")

QUIET_SECONDS = 1.0  # A thread samples its token well within this time of its last block.

_lock = threading.Lock()
_has_failed = threading.Event()
_last_uses: dict[int, float] = {}  # by thread


def note_use() -> None:
    """Say that this thread is about to run a block on a GPU, and wait for any capture to end."""
    with _lock:
        _last_uses[threading.get_ident()] = time.monotonic()


def try_capturing(make_graphs: Callable[[], T]) -> T | None:
    """Return `make_graphs()`, with other threads held back, or None if this is no time for it.

    After one failure, no more graphs are made.
    """
    with _lock:
        since = time.monotonic() - QUIET_SECONDS
        active = {thread for thread, last in _last_uses.items() if last > since}
        is_off = _has_failed.is_set() or os.environ.get("ANYPREC_CUDA_GRAPHS") == "0"
        if is_off or active - {threading.get_ident()}:
            return None
        try:
            # Calls outside inference mode write to the graphs' tensors too.
            with torch.inference_mode(False), torch.no_grad():
                return make_graphs()
        except RuntimeError as error:
            _has_failed.set()
            warnings.warn(
                f"CUDA graphs cannot be used here ({first_line(error)}). Decoding goes on without "
                "them, which is right but slower.",
                stacklevel=1,
            )
            return None


def capture(steps: Callable[[], T], pool: Any) -> tuple[torch.cuda.CUDAGraph, T]:
    """Capture a graph. `torch.cuda.graph` would first empty every cache, which takes far longer."""
    graph = torch.cuda.CUDAGraph()
    # The collector might free an old graph, which would spoil the capture.
    with without_collections(), torch.cuda.stream(_capture_stream(torch.cuda.current_device())):
        graph.capture_begin(pool=pool, capture_error_mode="thread_local")
        try:
            return graph, steps()
        finally:
            graph.capture_end()


@cache
def _capture_stream(device: int) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)

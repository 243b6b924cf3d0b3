"""Pass tensors through the system's page cache without filling it.

A large model and its output would push everything else out of the cache, and finding a fresh page
for each of their bytes can take as long as the k-means. A page that is given back is used again.
These are all hints: where the system lacks one, the same bytes are read and written.
"""

import mmap
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from .tensorfile import StoredTensor

_TOUCH_BYTES = 2**14


@contextmanager
def read_once(tensor: StoredTensor, start: int, stop: int) -> Iterator[np.ndarray]:
    """Map the flat elements `start:stop`. They stay in the cache only if they were there before."""
    span = tensor.span(start, stop)
    was_cached = _is_cached(span)
    mapping, values = span.map()
    _advise_mapping(mapping, "MADV_HUGEPAGE")  # Reads ahead by megabytes, with few page faults.
    with ThreadPoolExecutor(1) as reader:  # It waits for the disk ahead of the caller.
        if not was_cached:
            reader.submit(_touch, mapping)
        yield values
    if not was_cached:
        _advise_mapping(mapping, "MADV_DONTNEED")  # Pages still mapped cannot be dropped.
        release(span.path, span.offset, span.nbytes)


def bring_in(tensor: StoredTensor) -> None:
    """Read a tensor into the page cache, in large pages, unless it is there."""
    if not _is_cached(tensor):
        mapping, _ = tensor.map()
        _advise_mapping(mapping, "MADV_HUGEPAGE")
        _touch(mapping)


def release(path: Path, offset: int = 0, nbytes: int = 0) -> None:
    """Ask the system to write out a range's changed pages, and to drop its other pages.

    The range is by default the whole file. Each writer thus flushes and drops the pages of the
    writers before it, and little is left for the one process that waits for the finished file.
    """
    if hasattr(os, "posix_fadvise"):
        with path.open("rb", buffering=0) as file, suppress(OSError):
            os.posix_fadvise(file.fileno(), offset, nbytes, os.POSIX_FADV_DONTNEED)


def _touch(mapping: mmap.mmap) -> None:
    np.frombuffer(mapping, np.uint8)[::_TOUCH_BYTES].max()  # NumPy lets go of the GIL.


def _is_cached(tensor: StoredTensor) -> bool:
    """Tell whether a tensor is in the page cache. If the system cannot say, assume that it is."""
    # Probe away from the ends, which the readers of neighbouring tensors may have brought in.
    path = tensor.path
    offset = tensor.offset + tensor.nbytes * 3 // 4
    if hasattr(os, "RWF_NOWAIT"):
        with path.open("rb", buffering=0) as file:
            try:
                os.preadv(file.fileno(), [bytearray(1)], offset, os.RWF_NOWAIT)
            except OSError as error:
                return not isinstance(error, BlockingIOError)
    return True


def _advise_mapping(mapping: mmap.mmap, advice: str) -> None:
    with suppress(AttributeError, OSError):
        mapping.madvise(getattr(mmap, advice))

"""Pass tensors through the system's page cache without filling it.

A large model and its output would push everything else out of the cache, and finding a fresh page
for each of their bytes can take as long as the k-means. A page that is given back is used again.
These are all hints: where the system lacks one, the same bytes are read and written.
"""

import mmap
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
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
        reader.submit(_touch, mapping)
        yield values
    if not was_cached:
        _advise_mapping(mapping, "MADV_DONTNEED")  # A mapped page would stay.
        release(span.path, span.offset, span.nbytes)


class PageLoans(AbstractContextManager["PageLoans"]):
    """Brings tensors into the cache on a thread, for several readers, and gives them back."""

    def __init__(self) -> None:
        self._reader = ThreadPoolExecutor(1)
        self._brought: dict[str, StoredTensor] = {}

    def fetch(self, tensors: Mapping[str, StoredTensor]) -> None:
        for name, tensor in tensors.items():
            if tensor.size:
                if not _is_cached(tensor):
                    self._brought[name] = tensor
                self._reader.submit(_bring_in, tensor)

    def give_back(self, name: str) -> None:
        """Drop a tensor's pages, unless they were in the cache before `fetch`."""
        if tensor := self._brought.pop(name, None):
            release(tensor.path, tensor.offset, tensor.nbytes)

    def __exit__(self, *_: object) -> None:
        self._reader.shutdown(cancel_futures=True)


def release(path: Path, offset: int = 0, nbytes: int = 0) -> None:
    """Start writing out the changed pages of a range, by default the whole file; drop the others.

    So each writer does that work for the writers before it, and little is left for the one
    process that waits for the finished file.
    """
    if hasattr(os, "posix_fadvise"):
        with path.open("rb", buffering=0) as file, suppress(OSError):
            os.posix_fadvise(file.fileno(), offset, nbytes, os.POSIX_FADV_DONTNEED)


def _bring_in(tensor: StoredTensor) -> None:
    mapping, _ = tensor.map()
    _advise_mapping(mapping, "MADV_HUGEPAGE")
    _touch(mapping)


def _touch(mapping: mmap.mmap) -> None:
    np.frombuffer(mapping, np.uint8)[::_TOUCH_BYTES].max()  # NumPy lets go of the GIL.


def _is_cached(tensor: StoredTensor) -> bool:
    """Whether it can be read without waiting for the disk. True if that cannot be told."""
    # Not either end, which the readers of its neighbours may have brought in.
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

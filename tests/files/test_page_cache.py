"""What stays in the real page cache, as mincore(2) tells it."""

import ctypes
import mmap
import os
import sys

import numpy as np
import pytest

from anyprec_quant.files.page_cache import bring_in, read_once, release
from anyprec_quant.files.tensorfile import Spec, create_file
from anyprec_quant.workers.staging import flush

SPAN = 2**22
SPANS = 8
VALUES = np.arange(SPAN * SPANS, dtype=np.uint32)


@pytest.fixture
def tensor(tmp_path):
    tensor = create_file(tmp_path / "file", {"t": Spec("U32", (SPANS, SPAN))})["t"]
    tensor.write(VALUES)
    flush(tensor.path)
    yield tensor
    tensor.path.unlink()


def cached_share(tensor):
    if sys.platform != "linux":
        pytest.skip("The hints are Linux's.")
    pages = np.frombuffer(tensor.map()[0], np.uint8)
    flags = np.zeros(-(-len(pages) // mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mincore(pages.ctypes, ctypes.c_size_t(len(pages)), flags.ctypes) == 0
    return (flags & 1).mean()


def read_all(tensor):
    for start in range(0, tensor.size, SPAN):
        with read_once(tensor, start, start + SPAN) as values:
            assert np.array_equal(values, VALUES[start : start + SPAN])


def share_left_by_one_read(tensor):
    release(tensor.path)
    with read_once(tensor, 0, tensor.size) as values:
        assert np.array_equal(values, VALUES)
    return cached_share(tensor)


def test_a_cached_file_stays_cached(tensor):
    assert np.array_equal(tensor.read().ravel(), VALUES)
    read_all(tensor)
    assert cached_share(tensor) > 0.5


def skip_unless_on_disk(tensor):
    try:
        with tensor.path.open("rb") as file:
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
    except (AttributeError, OSError):
        pytest.skip("This file system does not say what is cached.")
    release(tensor.path)
    if cached_share(tensor) > 0.1:
        pytest.skip("This file system lives in memory.")


def share_brought_in(tensor):
    release(tensor.path)
    bring_in(tensor)
    return cached_share(tensor)


def test_a_file_can_be_brought_in(tensor):
    skip_unless_on_disk(tensor)
    assert any(share_brought_in(tensor) > 0.9 for _ in range(20))  # See the next test.


def test_a_file_from_the_disk_does_not_stay(tensor):
    skip_unless_on_disk(tensor)
    # A disk that answers at once passes for the cache, so allow a few tries. One span, since the
    # system's own reading ahead could bring in the next.
    assert any(share_left_by_one_read(tensor) < 0.5 for _ in range(20))


def test_a_system_without_the_hints_reads_the_same(tensor, monkeypatch):
    for hint in ("os.posix_fadvise", "os.RWF_NOWAIT", "mmap.MADV_HUGEPAGE", "mmap.MADV_DONTNEED"):
        monkeypatch.delattr(hint, raising=False)
    release(tensor.path)
    read_all(tensor)

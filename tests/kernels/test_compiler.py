"""The disk cache, the parts of Numba that the kernels lean on, and calls from a user's own code."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from anyprec_quant.kernels.support import compiler

PROBE = """
from toy.compiler import on_compilation
from toy.outer import outer
with on_compilation(lambda: print("compiled")):
    print(outer())
"""
INTRINSICS = """
import numba, numpy as np
from anyprec_quant.kernels.support.intrinsics import collect_bits, count_bits, raw, select
from anyprec_quant.kernels.support.lanes import convert, load, take
STEPS = np.arange(4, dtype=np.uint8)
@numba.njit
def first_negative(array):
    word = collect_bits(array, 0, 63)
    place = count_bits(~word & (word - np.uint64(1)))
    places = convert(load(raw(STEPS), 0, 4), np.int64) + place
    return int(select(word > 0, take(raw(array), places, 64)[0], -1.0))
array = np.arange(64.0)
print(first_negative(array))
array[[40, 50]] = -81, -82
print(first_negative(array))
"""


@pytest.fixture
def toy(tmp_path):
    """A folder of kernels, in which `outer` reaches `inner` through `middle`."""
    folder = tmp_path / "toy"
    folder.mkdir()
    shutil.copy(compiler.__file__, folder)
    (folder / "inner.py").write_text("ANSWER = 1\n")
    (folder / "middle.py").write_text(
        "from .compiler import core\nfrom .inner import ANSWER\n"
        "@core\ndef middle(): return ANSWER\n"
    )
    (folder / "outer.py").write_text(
        "from .compiler import jit\nfrom .middle import middle\n"
        "@jit\ndef outer(): return middle()\n"
    )
    return folder


def probe(folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", PROBE]
    return subprocess.check_output(command, cwd=folder.parent, env=environment, text=True).split()


def test_the_cache_follows_edits_to_imported_files_and_no_others(toy):
    assert probe(toy) == ["compiled", "1"]
    (toy / "unrelated.py").write_text("ANSWER = 3\n")
    assert probe(toy) == ["1"]
    (toy / "inner.py").write_text("ANSWER = 2\n")
    assert probe(toy) == ["compiled", "2"]


def test_kernels_run_with_nowhere_to_cache(toy):
    blocker = toy / "__pycache__"  # A file in the way stops even root.
    blocker.touch()
    assert probe(toy, HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == ["compiled", "1"]
    assert not list(toy.parent.rglob("*.nbi"))


def test_cores_are_compiled_without_numbas_runtime():
    @compiler.core
    def allocate():
        return np.empty(3).size

    with pytest.raises(Exception, match="NRT"):
        numba.njit(lambda: allocate())()


def test_the_intrinsics_are_right_on_a_cpu_with_no_extensions():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-c", INTRINSICS]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["-1", "-81"]


def test_the_examples_in_the_docs_run():
    page = (Path(__file__).parents[2] / "docs" / "kmeans.md").read_text(encoding="utf-8")
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    low, high = names["halves"]
    assert low[-1] < names["channel"].values[len(names["channel"].values) // 2] < high[0]

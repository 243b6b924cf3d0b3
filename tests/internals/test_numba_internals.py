"""Numba's options and settings that change no result, so that no other test would miss them."""

import os
import subprocess
import sys

import numba
import numpy as np

from anyprec_quant.kernels.support.compiler import core, inline
from anyprec_quant.kernels.support.intrinsics import select

PAST_THE_END = """
import numpy as np
from anyprec_quant.kernels.support.compiler import core, jit
from anyprec_quant.kernels.support.intrinsics import raw

@core
def inner(array):
    return raw(array)[len(array)]

@jit
def outer(array):
    return inner(array)

try:
    print(outer(np.arange(8)[:5]))
except IndexError:
    print("checked")
"""


def test_bounds_checks_reach_raw_pointers_and_get_a_cache_of_their_own(tmp_path):
    (tmp_path / "past.py").write_text(PAST_THE_END)

    def run(checked):
        variables = {"NUMBA_BOUNDSCHECK": checked, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "past.py"]
        return subprocess.check_output(command, env=os.environ | variables, text=True).strip()

    assert run("0") == "5"
    assert list(tmp_path.rglob("*.nbi"))
    assert run("1") == "checked"


def test_a_core_divides_by_zero_as_numpy_does_whoever_calls_it():
    @core
    def divide(top, bottom):
        return top / bottom

    assert numba.njit(lambda zero: divide(1.0, zero))(0.0) == np.inf


def test_the_hint_against_branching_outlives_llvms_optimizer():
    @inline
    def pick(key, first, second):
        return select(key < 0.5, first, second)

    caller = numba.njit(lambda key, first, second: pick(key, first, second))
    assert caller(0.7, 1, 2) == 2
    [code] = caller.inspect_llvm().values()
    assert "!unpredictable" in code

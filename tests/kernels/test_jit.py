"""Machine code on disk, and what a CPU is found to have."""

import ctypes
import platform
from types import SimpleNamespace

import numpy as np
import pytest
from llvmlite import binding, ir

from anyprec_quant.kernels.codegen import jit, targets
from anyprec_quant.kernels.codegen.ir import I64, POINTER, define


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives what a new process's kernel would write, and whether it had to be built."""
    monkeypatch.setenv("ANYPREC_CACHE_DIR", str(tmp_path / "cache"))

    def run(number):
        built = []

        @jit.generated
        def kernel(target, number):
            built.append(number)
            module = ir.Module()
            b, pointer = define(module, "run")
            b.write(b.read(pointer, POINTER), I64(number))
            b.ret_void()
            return module

        out = np.zeros(1, np.int64)
        kernel("portable", number)(np.uint64(out.ctypes.data).tobytes())
        return out[0], bool(built)

    return run


def test_a_kernel_is_built_once_unless_its_file_is_damaged(run, tmp_path):
    assert [run(5), run(5), run(6), run(5)] == [(5, True), (5, False), (6, True), (5, False)]
    for path in tmp_path.glob("cache/*/*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert [run(5), run(5)] == [(5, True), (5, False)]


def test_a_cache_that_cannot_be_written_is_passed_over(run, tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert [run(5), run(5)] == [(5, True), (5, True)]


def test_a_failed_write_leaves_nothing_behind(run, tmp_path):
    run(5)
    [path] = tmp_path.glob("cache/*/*")
    path.unlink()
    path.mkdir()  # In the way of the rename.
    assert run(5) == (5, True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("system", "machine", "triple", "hwcap", "expected"),
    [
        ("Darwin", "arm64", "arm64-apple-darwin24.1.0", None, {"neon", "dotprod"}),
        ("Linux", "aarch64", "aarch64-unknown-linux-gnu", 0x10119FFF, {"neon", "dotprod"}),
        ("Linux", "aarch64", "aarch64-unknown-linux-gnu", 0x887, {"neon"}),  # Cortex-A72
        ("Windows", "ARM64", "x86_64-pc-windows-msvc", None, set()),  # An emulated Python.
    ],
)
def test_arm_where_llvm_reports_nothing(system, machine, triple, hwcap, expected, monkeypatch):
    def unknown():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(binding, "get_host_cpu_features", unknown)
    monkeypatch.setattr(binding, "get_process_triple", lambda: triple)
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(getauxval={16: hwcap}.get))
    assert targets.host_features() == expected

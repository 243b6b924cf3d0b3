import itertools
from types import SimpleNamespace

import benchmark_matmul
import pytest
import torch
from kernel_support import NATIVE

from anyprec_quant.kernels.codegen.targets import TARGETS


@pytest.mark.parametrize("target", NATIVE)
def test_both_sides_count_their_operations(target, monkeypatch, capsys):
    # Whatever is timed takes a nanosecond.
    ticks = itertools.cycle([0, 1e-9])
    monkeypatch.setattr(benchmark_matmul, "time", SimpleNamespace(perf_counter=ticks.__next__))
    each_step = benchmark_matmul.CHAINS * TARGETS[target].vector_bytes * torch.get_num_threads()
    monkeypatch.setattr(benchmark_matmul, "STEPS", 100)
    monkeypatch.setattr(benchmark_matmul, "SHAPES", {"one": benchmark_matmul.Shape(3, 1024, 512)})
    benchmark_matmul.main(["--rounds=1", "--megabytes=1", f"--target={target}"])
    peak = 2 * 100 * each_step
    ours = 2 * 2 * 3 * 1024 * 512
    assert f"| one | 3 | {peak:,} | {ours:,} | {ours / peak:.0%} |" in capsys.readouterr().out

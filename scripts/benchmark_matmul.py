"""Time calibration's int8 matmuls beside this CPU's peak, on all of torch's threads.

    python scripts/benchmark_matmul.py --rounds 7

The peak is a loop of nothing but the target's dot products. It is timed beside every matmul, as a
shared machine's speed drifts. A matmul's time includes rounding both of its sides to int8.
"""

import argparse
import ctypes
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from llvmlite import ir
from support.quality_reports import print_table

from anyprec_quant.kernels.codegen.ir import I8, I32, I64, Vector, define
from anyprec_quant.kernels.codegen.jit import compile_function
from anyprec_quant.kernels.codegen.targets import TARGETS, usual_target
from anyprec_quant.kernels.matmul.int8 import dot
from anyprec_quant.source.model.int8_matmul import matmul_int8

CHAINS = 12  # Enough independent sums to hide each one's latency, and all fit in registers.
STEPS = 1 << 27  # So long that torch's idle threads, which spin a while, do not count.


class Shape(NamedTuple):
    """A matrix, and how many tokens calibration multiplies it by at once."""

    tokens: int
    rows: int
    columns: int


SHAPES = {
    "SmolLM2-1.7B's MLP": Shape(256, 8192, 2048),
    "Llama-3-8B's MLP": Shape(256, 14336, 4096),
    "an expert of Granite 3.1 1B-A400M": Shape(192, 1024, 1024),
    "an expert of Qwen3-30B-A3B": Shape(48, 1536, 2048),
}


class Peak:
    """The most int8 operations that the threads can do in a second."""

    def __init__(self, target: str, threads: int) -> None:
        self._threads = threads
        self._size = TARGETS[target].vector_bytes
        self._kernel = compile_function(self._build(target), "run", TARGETS[target].features)

    def _build(self, target: str) -> ir.Module:
        module = ir.Module()
        b, memory = define(module, "run")
        int8s = Vector(I8, self._size)
        places = [b.at(memory, I64(chain), self._size) for chain in range(CHAINS)]
        inputs = b.read(memory, int8s)

        def step(_: ir.Value, *sums: ir.Value) -> list[ir.Value]:
            # A sum is its own weights too, so that no product can be moved out of the loop.
            return [dot(b, TARGETS[target], each, b.bitcast(each, int8s), inputs) for each in sums]

        starts = [b.read(place, Vector(I32, self._size // 4)) for place in places]
        for place, total in zip(places, b.loop(I64(0), I64(STEPS), 1, step, starts), strict=True):
            b.write(place, total)
        b.ret_void()
        return module

    def measure(self) -> float:
        start_values = np.random.default_rng(0).bytes(CHAINS * self._size)
        memories = [ctypes.create_string_buffer(start_values) for _ in range(self._threads)]
        with ThreadPoolExecutor(self._threads) as threads:
            start = time.perf_counter()
            list(threads.map(self._kernel, memories))
            seconds = time.perf_counter() - start
        return 2 * self._size * CHAINS * STEPS * self._threads / seconds


def matmul_speed(matrices: torch.Tensor, tokens: int, target: str) -> float:
    """Return the operations a second of a forward and a backward pass through each matrix."""
    _, rows, columns = matrices.shape
    inputs = torch.randn(tokens, columns)
    gradients = torch.randn(tokens, rows)
    start = time.perf_counter()
    for matrix in matrices:
        matmul_int8(inputs, matrix.T, target)
    for matrix in matrices:
        matmul_int8(gradients, matrix, target)
    return 4 * tokens * matrices.numel() / (time.perf_counter() - start)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--target", default=usual_target())
    parser.add_argument("--megabytes", type=int, default=256, help="of matrices: more than a cache")
    options = parser.parse_args(arguments)
    peak = Peak(options.target, torch.get_num_threads())
    lines = []
    for name, (tokens, rows, columns) in SHAPES.items():
        count = -(-options.megabytes * 10**6 // (2 * rows * columns))
        matrices = torch.randn(rows, columns).bfloat16().repeat(count, 1, 1)
        matmul_speed(matrices[:1], tokens, options.target)  # Compiles the kernels.
        rounds = [
            (peak.measure(), matmul_speed(matrices, tokens, options.target))
            for _ in range(options.rounds)
        ]
        medians = [f"{statistics.median(side) / 1e9:,.0f}" for side in zip(*rounds, strict=True)]
        share = statistics.median(ours / most for most, ours in rounds)
        lines.append([name, str(tokens), *medians, f"{share:.0%}"])
    print_table(["matrix", "tokens", "peak GOPS", "ours", "share"], lines)


if __name__ == "__main__":
    main()

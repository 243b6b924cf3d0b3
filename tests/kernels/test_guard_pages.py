"""No kernel passes the end of an array, though the integer ones read past the ends of rows."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from compact_support import random_compact
from kernel_support import NATIVE, SPELLED, before_a_guard_page, normal

from anyprec_quant.inference.runtime.matrices.packed_matrix import Addresses
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.kernels.codegen.ir import pack
from anyprec_quant.kernels.codegen.jit import ONE_THREAD
from anyprec_quant.kernels.codegen.targets import supported_targets
from anyprec_quant.kernels.matmul import compact_int8, dense_int8, tiles

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
# The emulated x86 targets run on this CPU, and have vectors of another length.
on_x86 = pytest.mark.parametrize("target", dict.fromkeys(NATIVE + SPELLED[:1]), indirect=True)


def guard_buffers(matrix):
    for name, buffer in list(matrix.named_buffers()):
        setattr(matrix, name, before_a_guard_page(buffer))


def run_guarded(bind, inputs, expected, scratch_bytes):
    """Run the call that `bind` makes of guarded arrays, and compare its outputs."""
    arrays = inputs, torch.zeros_like(expected), torch.zeros(scratch_bytes, dtype=torch.uint8)
    inputs, outputs, scratch = map(before_a_guard_page, arrays)
    addresses = Addresses(
        inputs=inputs.data_ptr(), outputs=outputs.data_ptr(), scratch=scratch.data_ptr()
    )
    bind(addresses).run()
    assert expected.any() and torch.equal(outputs, expected)


@pytest.mark.skipif(not NATIVE, reason="this CPU has no integer kernel")
def test_a_kernel_that_reads_too_far_is_caught():
    """Without its spare rows, a compact matrix's last chunk passes the end of the planes."""
    code = (
        "import compact_support, kernel_support, torch\n"
        "from anyprec_quant.inference.runtime.matrices import compact_matrix\n"
        "compact_matrix.SPARE_ROWS = 0\n"
        "view, _ = compact_support.random_compact(3, 1, kernel_support.NATIVE[0])\n"
        "view.matrix.planes = kernel_support.before_a_guard_page(view.matrix.planes)\n"
        "view.multiply(torch.ones(1, 1, dtype=torch.bfloat16))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1])
    assert -done.returncode in (signal.SIGSEGV, signal.SIGBUS)


@on_x86
@pytest.mark.parametrize("columns", [1, 321, 577])
@pytest.mark.parametrize("tokens", [1, 7, 9])
def test_compact_int8(target, columns, tokens):
    view, _ = random_compact(15, columns, target)
    inputs = normal(tokens, columns, dtype=torch.bfloat16)
    expected = view.multiply(inputs)
    guard_buffers(view.matrix)

    def bind(addresses):
        return view.int8_plan().bind(addresses, inputs.dtype, ONE_THREAD, tokens, tokens > 8)

    run_guarded(bind, inputs, expected, compact_int8.scratch_bytes(15, columns, tokens))


@pytest.mark.parametrize("name", supported_targets())
def test_the_block_scales_of_a_compact_matrix_in_floats(name):
    view, _ = random_compact(3, 1, name, [3] * 4 + [0] * 4)
    expected = view.dequantize(torch.float32)
    guard_buffers(view.matrix)
    assert torch.equal(view.dequantize(torch.float32), expected)


@pytest.mark.parametrize("name", supported_targets())
@pytest.mark.parametrize("bits", range(2, 9))
def test_plain_float_and_int16(name, bits):
    """In bfloat16, the longer rows go to the int16 kernel on the targets that have one."""
    random = np.random.default_rng(bits)
    for columns in (65, 577):
        planes = random.integers(0, 256, (bits, 3, -(-columns // 64) * 8), np.uint8)
        codebook = np.sort(random.normal(size=(3, 2**bits))).astype(np.float16)
        matrix = PlainMatrix("random", planes, {bits: codebook}, columns)
        matrix.target = name
        view = matrix.view(bits)
        for dtype in (torch.bfloat16, torch.float32):
            inputs = normal(1, columns, dtype=dtype)
            expected = view.multiply(inputs)
            results = {1: expected, 0: view.dequantize(dtype)._base.view(3, -1).clone()}
            if bits == 4:  # Each number of tokens is another kernel to compile.
                results[3] = view.multiply(inputs.expand(3, -1))
            guard_buffers(matrix)
            for tokens, result in results.items():

                def bind(addresses, view=view, dtype=dtype, tokens=tokens):
                    return view._call(addresses, dtype, ONE_THREAD, range(3), tokens)

                count = max(tokens, 1)
                run_guarded(bind, inputs.repeat(count, 1), result, count * view.scratch_bytes())


@on_x86
@pytest.mark.parametrize("transposed", [False, True])
def test_dense_int8(target, transposed):
    tokens = 7
    channels = tiles.MOST_CHANNELS
    columns = 3 * tiles.GROUP
    weights = normal(channels, columns, dtype=torch.bfloat16)
    stored = before_a_guard_page(weights.T.contiguous() if transposed else weights)
    inputs = before_a_guard_page(normal(tokens, columns, dtype=torch.float32).flip(1))
    outputs = before_a_guard_page(torch.zeros(tokens, channels))
    room = dense_int8.scratch_bytes(columns, tokens)
    scratch = before_a_guard_page(torch.zeros(room, dtype=torch.uint8))
    arguments = dense_int8.DenseArguments(
        inputs=inputs.data_ptr(),
        weights=stored.data_ptr(),
        outputs=outputs.data_ptr(),
        scratch=scratch.data_ptr(),
        launcher=0,
        threads=1,
        input_stride=columns,
        weight_stride=stored.stride(0),
        output_stride=channels,
        tokens=tokens,
        channels=channels,
        columns=columns,
    )
    dense_int8.dense_kernel(target, "bfloat16", transposed)(pack(arguments))
    exact = inputs @ weights.float().T
    assert (outputs - exact).norm() < 0.04 * exact.norm()

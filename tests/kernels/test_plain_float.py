"""Every kernel that this CPU can run, against unpacking and multiplying in NumPy."""

import ctypes
import inspect
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant import AnyprecError
from anyprec_quant.inference.runtime.matrices import uniform_rows
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.kernels.codegen import targets
from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.kernels.matmul import plain_float
from anyprec_quant.source.model import devices

RUNNABLE = targets.supported_targets()
each_target = pytest.mark.parametrize(
    "target",
    [
        pytest.param(name, marks=pytest.mark.skipif(name not in RUNNABLE, reason="not on this CPU"))
        for name in TARGETS
    ],
)


def random_matrix(rows, columns, bits, target=RUNNABLE[0], codebook_dtype=np.float16):
    """A view at `bits` of 8 planes, and its weights. Even the padding is random."""
    random = np.random.default_rng([rows, columns, bits])
    planes = random.integers(0, 256, (8, rows, -(-columns // 64) * 8), np.uint8)
    codebooks = {b: random.normal(size=(rows, 2**b)).astype(codebook_dtype) for b in range(2, 9)}
    matrix = PlainMatrix("random", planes, codebooks, columns)
    matrix.target = target
    digits = np.unpackbits(planes[:bits], axis=-1, count=columns, bitorder="little")
    codes = np.tensordot(2 ** np.arange(bits)[::-1], digits, 1)
    return matrix.view(bits), torch.from_numpy(
        np.take_along_axis(codebooks[bits], codes, 1)
    ).float()


def random_inputs(*shape, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)


def assert_matmul(matrix, weights, inputs):
    found = matrix.multiply(inputs)
    assert (found.dtype, found.shape) == (inputs.dtype, (*inputs.shape[:-1], len(weights)))
    exact = inputs.double() @ weights.double().T
    # Rounding the weights to the dtype, and then the result, each add an error of about this size.
    size = (inputs.double() ** 2 @ weights.double().T ** 2).sqrt() + exact.abs()
    assert ((found - exact).abs() <= max(2 * torch.finfo(inputs.dtype).eps, 1e-5) * size).all()


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@each_target
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("bits", range(2, 9))
def test_every_width(target, bits, dtype):
    matrix, weights = random_matrix(37, 600, bits, target)
    assert torch.equal(matrix.dequantize(dtype), weights.to(dtype))
    assert_matmul(matrix, weights, random_inputs(1, 600, dtype=dtype))


@each_target
@pytest.mark.parametrize(
    ("bits", "tokens", "dtype"),
    [(3, 3, torch.bfloat16), (5, 2, torch.float32), (7, 2, torch.bfloat16), (8, 1, torch.float32)],
)
def test_float32_codebooks(target, bits, tokens, dtype):
    matrix, weights = random_matrix(5, 130, bits, target, np.float32)
    assert_matmul(matrix, weights, random_inputs(tokens, 130, dtype=dtype))


@each_target
@pytest.mark.parametrize(("tokens", "dtype"), [(8, torch.float32), (17, torch.bfloat16)])
def test_several_tokens(target, tokens, dtype):
    matrix, weights = random_matrix(19, 100, 4, target)
    assert_matmul(matrix, weights, random_inputs(tokens, 100, dtype=dtype))


@each_target
def test_every_finite_float16_is_read_exactly(target):
    patterns = np.arange(2**16, dtype=np.uint16).view(np.float16)
    codebook = patterns[np.isfinite(patterns)].reshape(-1, 256)
    digits = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0)
    planes = np.packbits(digits, axis=1, bitorder="little")[:, None].repeat(len(codebook), 1)
    matrix = PlainMatrix("random", planes, {8: codebook}, 256)
    matrix.target = target
    for dtype in (torch.float32, torch.bfloat16):
        assert torch.equal(matrix.view(8).dequantize(dtype), torch.from_numpy(codebook).to(dtype))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    target=st.sampled_from(RUNNABLE),
    rows=st.integers(1, 70),
    columns=st.integers(1, 700),
    tokens=st.sampled_from([0, 1, 8, 33]),
    dtype=st.sampled_from([torch.float16, torch.float32, torch.float64]),
)
def test_any_shape_and_strided_inputs(target, rows, columns, tokens, dtype):
    matrix, weights = random_matrix(rows, columns, 4, target)
    assert_matmul(matrix, weights, random_inputs(1, tokens, 2 * columns, dtype=dtype)[..., ::2])


def test_a_nan_spoils_only_its_own_token():
    matrix, _ = random_matrix(4, 70, 3)
    inputs = random_inputs(3, 70, dtype=torch.bfloat16)
    inputs[1, 0] = torch.nan
    assert matrix.multiply(inputs).isnan().tolist() == [[False] * 4, [True] * 4, [False] * 4]


def test_long_inputs_go_tile_by_tile(monkeypatch):
    monkeypatch.setattr(uniform_rows, "TILE_WEIGHTS", 64 * 128)
    matrix, weights = random_matrix(150, 100, 4)
    assert_matmul(matrix, weights, random_inputs(2, 30, 100))


def test_other_devices_use_plain_torch():
    matrix, weights = random_matrix(9, 100, 6)
    assert torch.equal(matrix.look_up(torch.arange(2, 7), torch.float32), weights[2:7])
    matrix.matrix.to("meta")
    assert matrix.multiply(torch.empty(1, 100, device="meta")).shape == (1, 9)


def test_a_compiled_graph_holds_the_matmul():
    matrix, weights = random_matrix(9, 100, 3)
    inputs = random_inputs(1, 100)
    traced = torch.compile(matrix.multiply, backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(inputs), inputs @ weights.T)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, torch may be built without it")
def test_torchs_own_openmp_is_found():
    """Its thread count follows torch's, which that of a second copy would not."""
    assert devices._find_openmp()
    runtime = ctypes.CDLL(torch._C.__file__)
    before = torch.get_num_threads()
    torch.set_num_threads(before + 3)
    try:
        assert runtime.omp_get_max_threads() == before + 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(openmp, monkeypatch, three_threads):
    matrix, weights = random_matrix(1001, 300, 4)
    inputs = random_inputs(1, 300)
    monkeypatch.setattr(devices, "_launcher", devices._launcher.__wrapped__)
    if not openmp:
        monkeypatch.setattr(devices, "_find_openmp", lambda: None)
        monkeypatch.setattr(devices, "_PYTHON_SHARE", 1)
    assert devices.threads_for(weights.numel()).number == 3
    shared = matrix.multiply(inputs)
    assert torch.equal(matrix.dequantize(torch.float32), weights)
    torch.set_num_threads(1)
    assert torch.equal(shared, matrix.multiply(inputs))


def test_concurrent_callers_do_not_share_scratch():
    matrix, weights = random_matrix(500, 300, 4)
    batches = [random_inputs(tokens, 300) * (i + 1) for i, tokens in enumerate([1, 40] * 20)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda inputs: assert_matmul(matrix, weights, inputs), batches))


def test_wrong_sizes_never_reach_a_kernel():
    matrix, _ = random_matrix(8, 100, 4)
    with pytest.raises(AnyprecError, match="takes 100 features"):
        matrix.multiply(torch.ones(1, 64))
    for name in ("planes", "codebook4"):
        whole = matrix.matrix.get_buffer(name)
        for wrong in (whole[1:], whole.mT.contiguous().mT, whole.to("meta")):
            setattr(matrix.matrix, name, wrong)
            with pytest.raises(AnyprecError, match="wrong shape"):
                matrix.multiply(torch.ones(1, 100))
        setattr(matrix.matrix, name, whole)


@pytest.mark.parametrize(
    ("features", "best"),
    [
        ({"neon"}, "neon"),
        ({"neon", "dotprod"}, "neondot"),
        ({"sve"}, "portable"),
        ({"avx2"}, "portable"),
        ({"avx2", "fma", "f16c", "avx512f"}, "avx2"),
        ({*TARGETS["avx512"].features, "avx512bf16"}, "avx512"),
    ],
)
def test_the_target_follows_the_cpu(features, best, monkeypatch):
    monkeypatch.setattr(targets, "host_features", lambda: features)
    monkeypatch.setattr(targets, "supported_targets", targets.supported_targets.__wrapped__)
    assert targets.supported_targets()[0] == best
    with pytest.raises(ValueError, match="but not avx512vbmi"):
        plain_float.float_kernel.__wrapped__("avx512vbmi", 4, True, False, 1)


def test_the_portable_kernel_has_no_x86_in_it():
    text = {
        name: str(inspect.unwrap(plain_float.float_kernel)(name, 4, True, True, 1, False))
        for name in ("avx2", "portable")
    }
    assert "llvm.x86" in text["avx2"]
    assert "llvm.x86" not in text["portable"]

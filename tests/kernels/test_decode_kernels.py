"""Every kernel that this CPU can run, against unpacking and multiplying in NumPy."""

import ctypes
import mmap
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant import AnyprecError
from anyprec_quant.kernels.matmul import products as matvec
from anyprec_quant.kernels.matmul import targets
from anyprec_quant.kernels.matmul.targets import TARGETS
from anyprec_quant.model import threads
from anyprec_quant.model.runtime import products
from anyprec_quant.model.runtime.packed import PackedMatrix

RUNNABLE = targets.supported_targets()
each_target = pytest.mark.parametrize(
    "target",
    [
        pytest.param(name, marks=pytest.mark.skipif(name not in RUNNABLE, reason="not on this CPU"))
        for name in TARGETS
    ],
)


def random_matrix(rows, columns, bits, target=RUNNABLE[0], codebook_dtype=np.float16):
    """A packed matrix at `bits` of 8 planes, and its weights. Even the padding is random."""
    random = np.random.default_rng([rows, columns, bits])
    planes = random.integers(0, 256, (8, rows, -(-columns // 64) * 8), np.uint8)
    codebooks = {b: random.normal(size=(rows, 2**b)).astype(codebook_dtype) for b in range(2, 9)}
    matrix = PackedMatrix.from_arrays(planes, codebooks, columns)
    matrix.target, matrix.bits = target, bits
    digits = np.unpackbits(planes[:bits], axis=-1, count=columns, bitorder="little")
    codes = np.tensordot(2 ** np.arange(bits)[::-1], digits, 1)
    return matrix, torch.from_numpy(np.take_along_axis(codebooks[bits], codes, 1)).float()


def random_inputs(*shape, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)


def assert_product(matrix, weights, inputs):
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
    assert_product(matrix, weights, random_inputs(1, 600, dtype=dtype))


@each_target
@pytest.mark.parametrize(
    ("bits", "tokens", "dtype"),
    [(3, 3, torch.bfloat16), (5, 2, torch.float32), (7, 2, torch.bfloat16), (8, 1, torch.float32)],
)
def test_float32_codebooks(target, bits, tokens, dtype):
    matrix, weights = random_matrix(5, 130, bits, target, np.float32)
    assert_product(matrix, weights, random_inputs(tokens, 130, dtype=dtype))


@each_target
@pytest.mark.parametrize(("tokens", "dtype"), [(8, torch.float32), (17, torch.bfloat16)])
def test_several_tokens(target, tokens, dtype):
    matrix, weights = random_matrix(19, 100, 4, target)
    assert_product(matrix, weights, random_inputs(tokens, 100, dtype=dtype))


@each_target
def test_every_finite_float16_is_read_exactly(target):
    patterns = np.arange(2**16, dtype=np.uint16).view(np.float16)
    codebook = patterns[np.isfinite(patterns)].reshape(-1, 256)
    digits = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0)
    planes = np.packbits(digits, axis=1, bitorder="little")[:, None].repeat(len(codebook), 1)
    matrix = PackedMatrix.from_arrays(planes, {8: codebook}, 256)
    matrix.target = target
    for dtype in (torch.float32, torch.bfloat16):
        assert torch.equal(matrix.dequantize(dtype), torch.from_numpy(codebook).to(dtype))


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
    assert_product(matrix, weights, random_inputs(1, tokens, 2 * columns, dtype=dtype)[..., ::2])


def test_a_nan_spoils_only_its_own_token():
    matrix, _ = random_matrix(4, 70, 3)
    inputs = random_inputs(3, 70, dtype=torch.bfloat16)
    inputs[1, 0] = torch.nan
    assert matrix.multiply(inputs).isnan().tolist() == [[False] * 4, [True] * 4, [False] * 4]


def test_long_inputs_go_tile_by_tile(monkeypatch):
    monkeypatch.setattr(products, "TILE_WEIGHTS", 64 * 128)
    matrix, weights = random_matrix(150, 100, 4)
    assert_product(matrix, weights, random_inputs(2, 30, 100))


def test_other_devices_use_plain_torch():
    matrix, weights = random_matrix(9, 100, 6)
    assert torch.equal(matrix.dequantize_with_torch(torch.float32, 2, 7), weights[2:7])
    assert matrix.to("meta").multiply(torch.empty(1, 100, device="meta")).shape == (1, 9)


def test_a_compiled_graph_holds_the_product():
    matrix, weights = random_matrix(9, 100, 3)
    inputs = random_inputs(1, 100)
    traced = torch.compile(matrix.multiply, backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(inputs), inputs @ weights.T)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, torch may be built without it")
def test_torchs_own_openmp_is_found():
    """Its thread count follows torch's, which that of a second copy would not."""
    assert threads._find_openmp()
    runtime, before = ctypes.CDLL(torch._C.__file__), torch.get_num_threads()
    torch.set_num_threads(before + 3)
    try:
        assert runtime.omp_get_max_threads() == before + 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(openmp, monkeypatch, three_threads):
    matrix, weights = random_matrix(1001, 300, 4)
    inputs = random_inputs(1, 300)
    monkeypatch.setattr(threads, "_launcher", threads._launcher.__wrapped__)
    if not openmp:
        monkeypatch.setattr(threads, "_find_openmp", lambda: None)
        monkeypatch.setattr(threads, "_PYTHON_SHARE", 1)
    assert threads.team(weights.numel())[1] == 3
    shared = matrix.multiply(inputs)
    assert torch.equal(matrix.dequantize(torch.float32), weights)
    torch.set_num_threads(1)
    assert torch.equal(shared, matrix.multiply(inputs))


def test_concurrent_callers_do_not_share_scratch():
    matrix, weights = random_matrix(500, 300, 4)
    batches = [random_inputs(tokens, 300) * (i + 1) for i, tokens in enumerate([1, 40] * 20)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda inputs: assert_product(matrix, weights, inputs), batches))


def before_a_wall(size):
    """The address of `size` zero bytes that end where a forbidden page starts, and their owner."""
    length = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, length + mmap.PAGESIZE), np.uint8)
    wall = memory.ctypes.data + length
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(wall), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return wall - size, memory


@each_target
@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("bits", range(2, 9))
def test_no_kernel_passes_the_end_of_an_array(target, bits):
    """One byte too far would end the process."""
    rows, columns, padded = 3, 65, 128
    for tokens, item_size in ((0, 2), (0, 4), (1, 2), (1, 4)):
        outputs = rows * (tokens or padded) * item_size
        sizes = [bits * rows * padded // 8, rows * 2 << bits, columns * item_size, padded * 4]
        addresses, owners = zip(*map(before_a_wall, [*sizes, outputs]), strict=True)
        result = owners[-1][-mmap.PAGESIZE - outputs : -mmap.PAGESIZE]
        result[:] = 1
        planes = [addresses[0] + plane * rows * padded // 8 for plane in range(8)]
        job = matvec.pack_job(*addresses[1:], 0, 1, 2 << bits, rows, columns, *planes)
        matvec.kernel(target, bits, True, item_size == 2, tokens)(job)
        assert not result.any()


def test_wrong_sizes_never_reach_a_kernel():
    matrix, _ = random_matrix(8, 100, 4)
    with pytest.raises(AnyprecError, match="takes 100 features"):
        matrix.multiply(torch.ones(1, 64))
    for name in ("planes", "codebook4"):
        whole = matrix.get_buffer(name)
        for wrong in (whole[1:], whole.mT.contiguous().mT, whole.to("meta")):
            setattr(matrix, name, wrong)
            with pytest.raises(AnyprecError, match="wrong shape"):
                matrix.multiply(torch.ones(1, 100))
        setattr(matrix, name, whole)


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
        matvec.kernel.__wrapped__("avx512vbmi", 4, True, False, 1)


def test_the_portable_kernel_has_no_x86_in_it():
    text = {name: str(matvec.build_module(name, 4, True, True, 1)) for name in ("avx2", "portable")}
    assert "llvm.x86" in text["avx2"]
    assert "llvm.x86" not in text["portable"]

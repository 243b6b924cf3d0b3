"""The Triton kernels against dense weights that NumPy decoded."""

from pathlib import Path

import numpy as np
import pytest
import torch
from compact_support import random_compact
from gpu_support import DEVICE, needs_gpu, use_kernels
from handmade import decode
from safetensors.numpy import load_file

from anyprec_quant import AnyprecError
from anyprec_quant.formats.checkpoint import row_bytes
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.inference.runtime.matrices import gpu_trials
from anyprec_quant.inference.runtime.matrices.gpu_view import GpuKernels, GpuView
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.inference.runtime.weights import LoadedWeights
from anyprec_quant.precision import Precision

pytestmark = pytest.mark.filterwarnings("error:The GPU kernels cannot")
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def launched(monkeypatch):
    """The kernels that ran. They skip their trials, so that only the test judges them."""
    names = use_kernels(monkeypatch)
    monkeypatch.setattr("anyprec_quant.inference.runtime.matrices.gpu_plan.try_once", lambda *_: 0)
    return names


def plain(rows, columns, bits, dtype=np.float16, sliced=None):
    random = np.random.default_rng([rows, columns])
    planes = random.integers(0, 256, (8, rows, row_bytes(columns)), np.uint8)
    codebooks = {b: random.standard_normal((rows, 2**b)).astype(dtype) for b in range(2, 9)}
    weights = decode({"m": planes, f"m_lut{bits}": codebooks[bits]}, "m", bits, columns)
    view = PlainMatrix("m", planes, codebooks, columns).to(DEVICE).view(bits, sliced)
    return view, torch.from_numpy(weights[sliced or slice(None)]).double()


def compact(rows, columns, **options):
    view, weights = random_compact(rows, columns, "portable", **options)
    view = getattr(view, "in_torch", view)
    return view.matrix.to(DEVICE).view([view.counts]), weights


def inputs_for(view, *tokens, dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(*tokens, view.columns, generator=generator).to(DEVICE, dtype)


def assert_close(found, expected):
    """Up to the rounding to its own dtype, or that of long sums in float32."""
    assert found.shape == expected.shape
    rtol = max(torch.finfo(found.dtype).eps, 1e-5)
    atol = 1e-5 * float(expected.square().mean().sqrt())
    torch.testing.assert_close(found.cpu().double(), expected, rtol=rtol, atol=atol)


def assert_same_matrix(view, weights, tokens=1, dtype=torch.float32):
    inputs = inputs_for(view, tokens, dtype=dtype)
    assert_close(view.multiply(inputs), inputs.cpu().double() @ weights.T)
    assert_close(view.dequantize(dtype), weights)


@pytest.mark.parametrize(("bits", "columns"), [*enumerate([1, 31, 65, 1030, 200, 64, 257], 2)])
def test_plain_matrices(launched, bits, columns):
    assert_same_matrix(*plain(bits + 3, columns, bits))
    assert launched == ["prepare_inputs", "matvec", "unpack"]


def test_float32_codebooks_and_a_slice_of_rows(launched):
    assert_same_matrix(*plain(11, 70, 6, np.float32, sliced=range(3, 9)))


# A row ends with a run of 64, of 128, of both or of neither. The longest has two chunks.
@pytest.mark.parametrize("columns", [40, 384, 1210, 256])
def test_compact_matrices_of_mixed_widths(launched, columns):
    counts = None if columns == 40 else [37, 37, 37, 36, 2, 2, 0, 0]
    assert_same_matrix(*compact(37, columns, counts=counts, centred=columns != 384))


def test_a_compact_matrix_without_block_scales(launched):
    assert_same_matrix(*compact(5, 100, counts=[5, 5, 5, 0, 0, 0, 0, 0], scaled=False))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_inputs(launched, dtype):
    assert_same_matrix(*compact(6, 130, counts=[6, 6, 6, 6, 0, 0, 0, 0]), tokens=3, dtype=dtype)


def test_each_token_gets_the_bits_that_it_would_alone(launched):
    view, weights = compact(6, 1100, counts=[6, 6, 6, 6, 0, 0, 0, 0])
    inputs = inputs_for(view, 11)
    together = view.multiply(inputs)
    assert_close(together, inputs.cpu().double() @ weights.T)
    assert torch.equal(view.multiply(inputs[9]), together[9])
    assert torch.equal(view.multiply(inputs[2:6:2]), together[2:6:2])


def test_a_prompt_is_multiplied_by_unpacked_tiles(launched, monkeypatch):
    monkeypatch.setattr("anyprec_quant.inference.runtime.matrices.gpu_plan.TILE_WEIGHTS", 1)
    view, weights = compact(70, 64)
    inputs = inputs_for(view, 2, 20)
    assert_close(view.multiply(inputs), inputs.cpu().double() @ weights.T)
    assert launched == ["unpack"] * 2


def test_look_up(launched):
    view, weights = compact(20, 72)
    tokens = torch.tensor([[19, 0, 7], [7, 3, 12]], dtype=torch.int32)
    assert_close(view.look_up(tokens.to(DEVICE).T, torch.float32), weights[tokens.T])
    if DEVICE == "cpu":  # On a GPU, the failed assertion would end all work there.
        with pytest.raises(RuntimeError, match="out of range"):
            view.look_up(tokens + 1, torch.float32)


def test_a_narrow_width_reads_no_wider_plane(launched):
    """Their addresses are made invalid, so a load from one would crash."""
    view, weights = plain(5, 64, 3)
    view.kernels.plan().table[0, 3:8] = 8
    assert_same_matrix(view, weights)


@pytest.mark.filterwarnings("ignore:This checkpoint may be from release 0.2.0")
@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_stored_checkpoints(launched, version):
    checkpoint = open_checkpoint(STORED / version / "checkpoint")
    expected = load_file(STORED / version / "expected.safetensors")
    name = min(checkpoint.records)
    loaded = LoadedWeights(checkpoint, Precision())
    loaded.read(checkpoint, [name])
    view = loaded.matrices[name].to(DEVICE).at(loaded.selector.view)
    weights = expected[f"{name}@5"].T if version == "v1" else expected[name]
    assert_same_matrix(view, torch.from_numpy(weights).double())
    assert "matvec" in launched


def test_a_moved_or_replaced_buffer_is_noticed(launched):
    view, weights = plain(4, 64, 4)
    assert_close(view.dequantize(torch.float32), weights)
    view.matrix.codebook4 = (-view.matrix.codebook(4)).view(torch.int16)
    assert_close(view.dequantize(torch.float32), -weights)
    view.matrix.planes = view.matrix.planes[:, :2]
    with pytest.raises(AnyprecError, match="wrong shape"):
        view.dequantize(torch.float32)


def wrong_in_one_row(launch):
    launch.tensors[-1].view(-1)[-1] += 3


def failing_to_compile(launch):
    raise OSError("Failed to find C compiler.")


@pytest.mark.parametrize("fault", [wrong_in_one_row, failing_to_compile])
@pytest.mark.parametrize("kernel", ["matvec", "unpack"])
def test_a_kernel_that_fails_its_trial_is_never_used(monkeypatch, kernel, fault):
    launched = use_kernels(monkeypatch)
    from anyprec_quant.inference.runtime.matrices.gpu_plan import Launch

    run = Launch.run

    def faulty(launch, variant):
        run(launch, variant)
        if launched[-1] == kernel:
            fault(launch)

    monkeypatch.setattr(Launch, "run", faulty)
    monkeypatch.setattr(gpu_trials, "_passed", set())
    view, weights = plain(5, 64, 4)
    with pytest.warns(UserWarning, match="GPU kernels cannot be used") as warned:
        assert_same_matrix(view, weights)
        assert_same_matrix(view, weights)
    assert len(warned) == 1
    assert launched.count(kernel) == 1
    assert GpuKernels.is_broken


def test_a_kernel_is_tried_once_and_leaves_the_random_state(monkeypatch):
    launched = use_kernels(monkeypatch)
    monkeypatch.setattr(gpu_trials, "_passed", set())
    view, weights = compact(6, 64, counts=[6, 6, 6, 6, 0, 0, 0, 0])
    state = torch.get_rng_state()
    assert_same_matrix(view, weights, dtype=torch.bfloat16)
    assert_same_matrix(GpuView(view.in_torch), weights, dtype=torch.bfloat16)
    assert launched.count("matvec") == launched.count("unpack") == 3
    assert torch.equal(torch.get_rng_state(), state)


@needs_gpu
@pytest.mark.parametrize("tokens", [1, 2, 3, 8, 19])
def test_large_ragged_matrices(launched, tokens):
    assert_same_matrix(*compact(1001, 4999), tokens=tokens)
    assert_same_matrix(*plain(515, 14337, 4), tokens=tokens)

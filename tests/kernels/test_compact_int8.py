"""Every target's matmuls with a compact matrix, against NumPy. ARM's run under an emulator."""

import copy

import numpy as np
import pytest
import torch
from compact_support import normal_codebooks, random_compact
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import ARM, NATIVE, normal, unpacked

from anyprec_quant import AnyprecError, load
from anyprec_quant.inference.runtime.matrices import int8_plan
from anyprec_quant.inference.runtime.matrices.compact_matrix import _rotate
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.kernels.codegen.targets import TARGETS, supported_targets
from anyprec_quant.kernels.matmul.compact_matvec import Int8Scheme, int8_tables
from anyprec_quant.kernels.matmul.int8 import input_peak

# The squared error of the best codebook for normal values, by width.
QUANTIZING = {2: 0.1175, 3: 0.0345, 4: 0.0095, 5: 0.0025, 6: 6.3e-4, 7: 1.6e-4, 8: 4.1e-5}


def squared_error(matrix, weights, inputs):
    outputs = matrix.multiply(inputs)
    exact = inputs.double() @ weights.T
    assert (outputs.dtype, outputs.shape) == (inputs.dtype, exact.shape)
    return float((outputs - exact).square().sum() / exact.square().sum())


@pytest.mark.parametrize("bits", range(2, 9))
def test_each_width_rounds_far_less_than_quantizing_did(target, bits):
    """Linear steps fit the rare outermost codes worst, so they are held to typical codes."""
    scheme = Int8Scheme.of(TARGETS[target], bits, tiled=False)
    linear = scheme.linear
    counts = [75] * bits + [0] * (8 - bits)
    matrix, weights = random_compact(75, 950, target, counts, centred=False, typical=linear)
    share = 0.03 if bits < 8 else 0.8 if linear else 0.2
    most = QUANTIZING[bits] * (0.1 if scheme.sizes and bits > 5 else share)
    assert 0 < squared_error(matrix, weights, normal(1, 950)) < most
    assert matrix._plan is not None


@pytest.mark.parametrize("tiled", [False, True])
def test_narrow_rows_lose_only_what_the_bits_of_a_target_must(target, tiled):
    """Without VNNI one side has seven bits: a generated token's inputs, or a prompt's weights."""
    matrix, weights = random_compact(75, 256, target, [75] * 4 + [0] * 4, False, typical=True)
    inputs = normal(9 if tiled else 4, 256)
    scales = matrix.floats("column_scales")
    blocks = _rotate(inputs * scales, 256).unflatten(1, (-1, 256 if tiled else 32))
    peak = 127 if tiled else input_peak(TARGETS[target])
    units = blocks.abs().amax(dim=2, keepdim=True) / peak
    rounded = _rotate(((blocks / units).round() * units).flatten(1), 256) / scales
    exact = inputs.double() @ weights.T
    of_inputs = (rounded.double() @ weights.T - exact).square().sum() / exact.square().sum()
    step = float(normal_codebooks()[12:28].max()) / Int8Scheme.of(TARGETS[target], 4, tiled).peak
    assert squared_error(matrix, weights, inputs) < 1.1 * (of_inputs + step**2 / 12)


def test_even_the_outermost_codes_of_8_bits_round_less_than_6_bits_quantize(target):
    matrix, weights = random_compact(75, 950, target, [75] * 8, centred=False)
    assert squared_error(matrix, weights, normal(1, 950)) < QUANTIZING[6]


@pytest.mark.parametrize(
    ("tokens", "dtype"), [(1, torch.bfloat16), (7, torch.float16), (23, torch.float16)]
)
def test_mixed_widths_with_a_mean(target, tokens, dtype, monkeypatch):
    monkeypatch.setattr(int8_plan, "LEAST_TASK_BYTES", 100)
    monkeypatch.setattr(int8_plan, "MOST_TASK_BYTES", 300)
    monkeypatch.setattr(int8_plan, "TOKENS_AT_ONCE", 20)
    matrix, weights = random_compact(45, 203, target, typical=True)
    assert squared_error(matrix, weights, normal(1, tokens, 203, dtype=dtype)) < 2e-4


@pytest.mark.parametrize("scaled", [True, False])
def test_every_path_agrees_with_and_without_block_scales(target, scaled):
    matrix, weights = random_compact(20, 700, target, [20] * 4 + [0] * 4, scaled=scaled)
    for tokens in (1, 23):
        assert squared_error(matrix, weights, normal(tokens, 700)) < 5e-4
    assert squared_error(matrix, weights, normal(1, 700, dtype=torch.float32)) < 1e-10
    for found in (
        matrix.dequantize(torch.float32),
        matrix.look_up(torch.arange(20), torch.float32),
    ):
        torch.testing.assert_close(found, weights.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("columns", [64, 256, 512, 576, 768])
def test_a_row_is_looked_up_to_the_same_bits_in_any_company(columns, each_target):
    matrix, _ = random_compact(48, columns, each_target)

    def looked_up(together):
        pieces = torch.arange(48).split(together)
        return torch.cat([matrix.look_up(piece, torch.float32) for piece in pieces])

    alone = looked_up(1)
    assert all(torch.equal(looked_up(together), alone) for together in (2, 3, 8, 48))


@pytest.mark.parametrize("bits", [2, 4, 5, 6, 8])
@pytest.mark.parametrize("target", ARM, indirect=True)
def test_matmuls_in_floats_on_arm(target, bits):
    random = np.random.default_rng(0)
    planes = random.integers(0, 256, (bits, 5, 16), np.uint8)
    plain = PlainMatrix("random", planes, {bits: np.float16(random.normal(size=(5, 2**bits)))}, 100)
    plain.target = target
    plain = plain.view(bits)
    weights = unpacked(plain, torch.float32)
    assert torch.equal(plain.dequantize(torch.float32), weights)
    assert squared_error(plain, weights.double(), normal(2, 100, dtype=torch.float32)) < 1e-12


@pytest.mark.skipif(not NATIVE, reason="this CPU has no integer kernel")
@settings(max_examples=40)
@given(
    name=st.sampled_from(NATIVE or [None]),
    rows=st.integers(20, 60),
    columns=st.integers(1, 1300),
    tokens=st.sampled_from([1, 2, 9, 19]),
    size=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_any_shape_size_and_stride(name, rows, columns, tokens, size):
    matrix, weights = random_compact(rows, columns, name, centred=False, typical=True)
    inputs = (size * normal(tokens, 2 * columns, dtype=torch.bfloat16))[:, ::2]
    assert squared_error(matrix, weights, inputs) < 5e-4


def test_the_largest_bytes_do_not_saturate(target):
    matrix, _ = random_compact(3, 256, target, [3] * 4 + [0] * 4, False)
    matrix.matrix.planes[:] = 255
    weights = matrix.look_up(torch.arange(3), torch.float32)
    inputs = torch.zeros(1, 256, dtype=torch.float16)
    inputs[0, 0] = 1  # Rotated, every input is the largest, as every weight is.
    assert squared_error(matrix, weights.double(), inputs) < 1e-4


def test_zeros_stay_zero_and_nan_stays_in_its_token(target):
    matrix, _ = random_compact(9, 70, target)
    inputs = normal(4, 70, dtype=torch.bfloat16)
    inputs[0] = 0
    inputs[1, 69] = torch.nan
    inputs[2, 3] = torch.inf
    outputs = matrix.multiply(inputs)
    assert not outputs[0].any()
    assert outputs.isfinite().tolist() == [[finite] * 9 for finite in (True, False, False, True)]


@pytest.mark.parametrize("bits", [4, 5, 6, 8])
def test_a_prompt_rounds_about_as_its_int8_inputs_do_and_less_in_wide_rows(target, bits):
    matrix, weights = random_compact(7, 4200, target, [7] * bits + [0] * (8 - bits), False)
    seven_bits = TARGETS[target].dot == "pmaddubsw"
    narrow = 2e-4 if seven_bits else 9e-5
    wide = 2e-5 if seven_bits else 8e-6
    most = wide if bits > 5 else narrow
    assert squared_error(matrix, weights, normal(9, 4200)) < most


def test_a_codebook_that_is_not_mirrored_is_multiplied_in_floats():
    matrix, _ = random_compact(9, 70, supported_targets()[0], centred=False)
    state = copy.deepcopy(matrix.matrix.state_dict())
    state["codebooks"].view(torch.float16)[0, -128:] += 1
    matrix.multiply(normal(1, 70))
    matrix.matrix.load_state_dict(state)
    assert squared_error(matrix, matrix.dequantize(torch.float64), normal(1, 70)) < 1e-5


def test_tables_of_equal_or_zero_centroids():
    for centroids in (np.zeros(64), np.ones(8), normal_codebooks()[-256:]):
        assert np.isfinite(int8_tables(TARGETS["avx2"], centroids)[0].view(np.float32)).all()


@pytest.mark.skipif(not NATIVE, reason="this CPU has no integer kernel")
def test_threads_copies_and_replaced_buffers(each_target):
    matrix, _ = random_compact(1001, 900, each_target)
    inputs = normal(3, 900)
    before = torch.get_num_threads()
    results = []
    for threads in (3, 1, before):
        torch.set_num_threads(threads)
        results.append(matrix.multiply(inputs))
    twin = copy.deepcopy(matrix.matrix)
    view = twin.view([matrix.counts])
    matrix.matrix.planes.zero_()
    results.append(view.multiply(inputs))
    twin.planes.share_memory_()  # It moves the values, and frees the old ones.
    results.append(view.multiply(inputs))
    assert all(torch.equal(result, results[0]) for result in results)
    for name in ("planes", "row_scales", "positions", "block_scales"):
        whole = twin.get_buffer(name)
        setattr(twin, name, whole[:, 1:].contiguous())
        with pytest.raises(AnyprecError, match="wrong shape"):
            view.multiply(inputs)
        setattr(twin, name, whole)


def test_the_environment_chooses_the_target(compact_checkpoint, tiny_checkpoint, monkeypatch):
    monkeypatch.setenv("ANYPREC_TARGET", "portable")
    for checkpoint in (compact_checkpoint, tiny_checkpoint):
        assert load(checkpoint).model.layers[0].mlp.up_proj.packed.target == "portable"
    monkeypatch.delenv("ANYPREC_TARGET")
    assert load(compact_checkpoint).lm_head.packed.target == supported_targets()[0]
    monkeypatch.setenv("ANYPREC_TARGET", "avx1024")
    with pytest.raises(AnyprecError, match=r"ANYPREC_TARGET must be one of .*portable, not"):
        load(compact_checkpoint)

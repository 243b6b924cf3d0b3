"""FP8 and MXFP4 tensors against slow decoders, and scales that must be refused."""

import ml_dtypes
import numpy as np
import pytest
from handmade import UP, file_bytes, load_tensors, normal, quantize_plainly, save_source
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.source.source import open_source
from anyprec_quant.workers import tasks

E4M3 = ml_dtypes.float8_e4m3fn
BFLOAT16 = ml_dtypes.bfloat16
DTYPES = st.sampled_from([BFLOAT16, np.float16, np.float32])
FP4 = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, -0.0, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0, -6.0]
DOWN = "model.layers.0.mlp.down_proj.weight"
NORM = "model.norm.weight"
STACK = "model.layers.0.mlp.experts.down_proj"
BLOCKS = {"quant_method": "fp8", "weight_block_size": [4, 32]}
MXFP4 = {"quant_method": "mxfp4"}
CODES = normal(10, 70, dtype=E4M3, scale=50)
SCALES = np.linspace(1e-4, 1e-3, 9, dtype=np.float32).reshape(3, 3)


def assert_reads_as(source, name, expected, data):
    """Whole, and by rows either way round."""
    tensor = source.tensors[name]
    assert (tensor.shape, tensor.read().dtype) == (expected.shape, expected.dtype)
    assert tensor.read().tobytes() == expected.tobytes()
    for transposed in (False, True):
        matrix = Matrix(expected.shape, transposed)
        values = source.values(name, matrix)
        groups = matrix.to_groups(expected)
        assert values.groups().shape == groups.shape
        assert values.groups().tobytes() == groups.tobytes()
        group = data.draw(st.integers(0, matrix.groups - 1))
        start = data.draw(st.integers(0, matrix.group_rows - 1))
        stop = data.draw(st.integers(start + 1, matrix.group_rows))
        with values.rows(group, start, stop) as rows:
            assert rows.tobytes() == groups[group, start:stop].tobytes()


@settings(max_examples=60)
@given(
    stack=st.sampled_from([(), (1,), (3,)]),
    size=st.tuples(st.integers(1, 12), st.integers(1, 80)),
    block=st.tuples(st.integers(1, 13), st.integers(1, 40)),
    kind=st.sampled_from([E4M3, ml_dtypes.float8_e5m2]),
    scale_dtype=DTYPES | st.just(ml_dtypes.float8_e8m0fnu),
    dtype=DTYPES,
    data=st.data(),
)
def test_fp8_is_each_code_times_its_blocks_scale(
    tmp_path_factory, stack, size, block, kind, scale_dtype, dtype, data
):
    random = np.random.default_rng(size)
    codes = random.integers(256, size=(*stack, *size), dtype=np.uint8).view(kind)
    codes[~np.isfinite(codes.astype(np.float32))] = 1
    grid = np.ceil(np.divide(size, block)).astype(int)
    scales = (2.0 ** random.uniform(-12, -2, (*stack, *grid))).astype(scale_dtype)
    expected = np.empty(codes.shape, dtype)
    for *group, row, column in np.ndindex(codes.shape):
        scale = scales[(*group, row // block[0], column // block[1])]
        expected[(*group, row, column)] = np.float32(codes[(*group, row, column)]) * np.float32(
            scale
        )
    tensors = {UP: codes, f"{UP}_scale_inv": scales, NORM: np.ones(3, dtype)}
    scheme = {"quant_method": "fp8", "weight_block_size": block}
    folder = save_source(
        tmp_path_factory.mktemp("fp8") / "m", tensors, 2, quantization_config=scheme
    )
    source = open_source(folder)
    assert set(source.tensors) == {UP, NORM}
    assert_reads_as(source, UP, expected, data)


@settings(max_examples=20)
@given(st.tuples(st.integers(1, 3), st.integers(1, 7), st.integers(1, 3)), DTYPES, st.data())
def test_mxfp4_is_each_nibble_times_a_power_of_two(tmp_path_factory, shape, dtype, data):
    random = np.random.default_rng(shape)
    blocks = random.integers(256, size=(*shape, 16), dtype=np.uint8)
    scales = random.integers(100, 135, shape, np.uint8)
    expected = np.empty((shape[0], 32 * shape[2], shape[1]), dtype)
    for expert, column, row in np.ndindex(expected.shape):
        byte = blocks[expert, row, column // 32, column % 32 // 2]
        value = FP4[byte >> 4 if column % 2 else byte & 15]
        expected[expert, column, row] = value * 2.0 ** (
            int(scales[expert, row, column // 32]) - 127
        )
    tensors = {f"{STACK}_blocks": blocks, f"{STACK}_scales": scales, NORM: np.ones(3, dtype)}
    folder = save_source(tmp_path_factory.mktemp("mx") / "m", tensors, 2, quantization_config=MXFP4)
    assert_reads_as(open_source(folder), STACK, expected, data)


@pytest.mark.parametrize(
    ("shape", "stored", "broadcast"),
    [
        ((4, 6), (), (1, 1)),
        ((4, 6), (1,), (1, 1)),
        ((4, 4), (4,), (4, 1)),
        ((4, 6), (4, 1), (4, 1)),
        ((3, 4, 6), (), (1, 1, 1)),
        ((3, 4, 6), (3,), (3, 1, 1)),
        ((3, 4, 6), (3, 1, 1), (3, 1, 1)),
        ((3, 4, 6), (3, 4, 1), (3, 4, 1)),
        ((3, 4, 6), (3, 1, 6), (3, 1, 6)),
        ((3, 4, 6), (3, 2, 1), (3, 2, 1)),
    ],
)
def test_a_scale_for_each_tensor_expert_or_channel(tmp_path, shape, stored, broadcast):
    codes = normal(*shape, dtype=E4M3, scale=50)
    scales = np.abs(normal(*broadcast, dtype="f4"))
    tensors = {UP: codes, f"{UP}_scale": scales.reshape(stored)}
    folder = save_source(tmp_path / "model", tensors, quantization_config={"quant_method": "fp8"})
    expected = codes.astype(np.float32) * scales.repeat(4 // broadcast[-2], axis=-2)
    assert open_source(folder).tensors[UP].read().tobytes() == expected.astype(BFLOAT16).tobytes()


def compressed(**weights):
    group = {"weights": {"type": "float", "num_bits": 8} | weights}
    return {"quant_method": "compressed-tensors", "config_groups": {"group_0": group}}


@pytest.mark.parametrize(
    ("scheme", "block"),
    [
        ({"quant_method": "fp8"}, (128, 128)),  # Blocks of 96 by 80 would fit the scales too.
        ({"quant_method": "fp8", "weight_block_size": None}, (64, 32)),
        ({"quant_method": "mxfp8"}, (1, 32)),
        (compressed(strategy="block", block_structure="128x64"), (128, 64)),
        (compressed(type="FLOAT", strategy="BLOCK", block_structure=[128, 64]), (128, 64)),
        (compressed(group_size=32), (1, 32)),
        (compressed(group_size=-1), (1, 160)),
    ],
)
def test_blocks_that_are_implied_or_spelled_otherwise(tmp_path, scheme, block):
    codes = normal(192, 160, dtype=E4M3, scale=50)
    grid = np.ceil(np.divide(codes.shape, block)).astype(int)
    scales = np.abs(normal(*grid, dtype="f4"))
    tensors = {UP: codes, f"{UP}_scale_inv": scales}
    source = open_source(save_source(tmp_path / "model", tensors, quantization_config=scheme))
    spread = scales.repeat(block[0], axis=0).repeat(block[1], axis=1)[:192, :160]
    expected = (codes.astype(np.float32) * spread).astype(BFLOAT16)
    assert source.tensors[UP].read().tobytes() == expected.tobytes()


@pytest.mark.parametrize("ending", ["weight_scale_inv", "weight_scale", "scale", "qscale_weight"])
def test_scales_go_and_the_models_own_stay(tmp_path, ending):
    layer = UP.removesuffix("weight")
    one = np.ones(1, np.float32)
    own = ["model.layers.0.norm.scale", "model.altup.output_scale", "model.layers.0.mix.q_scale"]
    others = [f"{layer}input_scale", f"{layer}activation_scale", "layers.0.self_attn.k_scale"]
    tensors = {UP: CODES, layer + ending: SCALES} | dict.fromkeys(own + others, one)
    source = open_source(save_source(tmp_path / "model", tensors, quantization_config=BLOCKS))
    assert set(source.tensors) == {UP, *own}


def test_tasks_that_cut_through_blocks_quantize_and_copy_the_decoded_values(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "TASK_VALUES", 3 * 70)
    dense = CODES.astype(np.float32) * SCALES.repeat(4, axis=0).repeat(32, axis=1)[:10, :70]
    plain = save_source(tmp_path / "plain", dict.fromkeys([UP, DOWN], dense.astype(BFLOAT16)))
    tensors = {UP: CODES, f"{UP}_scale_inv": SCALES, DOWN: CODES, f"{DOWN}_scale_inv": SCALES}
    fp8 = save_source(tmp_path / "fp8", tensors, 2, quantization_config=BLOCKS)
    ours, expected = (quantize_plainly(m, f"{m}-out", exclude=[DOWN]) for m in (fp8, plain))
    assert file_bytes(tmp_path / ours) == file_bytes(tmp_path / expected)


def test_uncompressed_weights_do_without_their_scales(tmp_path):
    tensors = {UP: normal(8, 96), f"{UP}_scale": normal(8, 1), f"{UP}_zero_point": CODES[:8, :1]}
    scheme = {"quant_method": "compressed-tensors", "format": "dense"}
    source = save_source(tmp_path / "model", tensors, quantization_config=scheme)
    with pytest.warns(UserWarning, match="ordinary floats"):
        output = quantize_plainly(source, tmp_path / "out")
    assert load_tensors(output).keys() == {UP, *(f"{UP}_lut{bits}" for bits in range(3, 9))}


def spoiled(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


def fp8(codes=CODES, scales=SCALES):
    return {UP: codes, f"{UP}_scale_inv": scales}


def mxfp4(scales, length=16):
    blocks = {UP: normal(8, 96), f"{STACK}_blocks": np.ones((2, 4, 3, length), np.uint8)}
    return blocks if scales is None else blocks | {f"{STACK}_scales": scales}


@pytest.mark.parametrize(
    ("tensors", "scheme", "message"),
    [
        ({UP: CODES}, BLOCKS, f"{UP}_scale_inv, are missing"),
        (fp8(scales=SCALES[:2]), BLOCKS, r"F32 \[2, 3\], do not fit .* blocks of 4 by 32"),
        (fp8(), {"quant_method": "fp8"}, "no size for the blocks"),
        (fp8(scales=SCALES.astype(np.int32)), BLOCKS, "is I32, which scales never are"),
        (fp8(scales=spoiled(SCALES, np.nan)), BLOCKS, f"{UP}_scale_inv holds NaN"),
        (fp8(scales=spoiled(SCALES, np.inf)), BLOCKS, f"{UP}_scale_inv holds NaN"),
        (fp8(codes=spoiled(CODES, np.nan)), BLOCKS, f"{UP} holds NaN"),
        (fp8(codes=CODES.astype(BFLOAT16)), BLOCKS, "may or may not have been applied"),
        (fp8(codes=CODES.view(np.int8)), BLOCKS, rf"already quantized \(fp8, with I8 in {UP}"),
        (fp8(codes=CODES[:0]), BLOCKS, "do not fit"),
        *(
            (fp8(), BLOCKS | {"weight_block_size": size}, "weight_block_size .* two whole numbers")
            for size in (128, [128], [0, 128], ["128", "128"])
        ),
        (mxfp4(None), MXFP4, f"{STACK}_scales, are missing"),
        (mxfp4(np.ones((2, 4, 2), np.uint8)), MXFP4, "do not fit .* MXFP4"),
        (mxfp4(np.ones((2, 4, 3), np.uint8), 8), MXFP4, "do not fit .* MXFP4"),
        (mxfp4(np.full((2, 4, 3), 255, np.uint8)), MXFP4, f"{STACK}_scales holds NaN"),
    ],
)
def test_damage_is_refused_and_leaves_nothing(tmp_path, tensors, scheme, message):
    source = save_source(tmp_path / "model", tensors, quantization_config=scheme)
    with pytest.raises(AnyprecError, match=message):
        quantize(source, tmp_path / "out", calibration="none", workers=1)
    assert list(tmp_path.iterdir()) == [source]

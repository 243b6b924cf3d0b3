"""quantize_matrix and quantize_rows, against the channel functions."""

import ml_dtypes
import numpy as np
import pytest
import torch
from naive_clustering import DTYPES, random_matrix

from anyprec_quant import prepare, quantize_matrix, seed, upscale
from anyprec_quant.kmeans.planes import unpack_codes
from anyprec_quant.kmeans.quantize_matrix import quantize_rows

SETTINGS = {"seed_bits": 3, "parent_bits": 8, "solver": "lloyd", "random_state": 0}


def assert_same(first, second):
    np.testing.assert_array_equal(first.codes, second.codes)
    assert list(first.codebooks) == list(second.codebooks)
    for bits, codebook in first.codebooks.items():
        np.testing.assert_array_equal(codebook, second.codebooks[bits])


@pytest.mark.parametrize("solver", ["lloyd", "exact"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_row_is_what_the_channel_functions_give(dtype, solver):
    weight, importance = random_matrix(3, 1500, dtype)
    result = quantize_matrix(weight, importance, solver=solver, random_state=7)
    # A channel alone draws the numbers of row 0, and the exact solver draws none.
    for row in range(3 if solver == "exact" else 1):
        channel = prepare(weight[row], importance[row])
        nested = upscale(channel, seed(channel, 3, solver=solver, random_state=7), 8, solver)
        np.testing.assert_array_equal(result.codes[row], nested.codes)
        for bits, codebook in nested.codebooks.items():
            np.testing.assert_array_equal(result.codebooks[bits][row], codebook.astype(np.float32))


@pytest.mark.parametrize("columns", [1, 7, 64, 65, 700])
@pytest.mark.parametrize(("seed_bits", "parent_bits"), [(2, 2), (2, 8), (3, 8), (4, 5), (8, 8)])
def test_packed_rows_hold_the_codes_and_their_true_errors(columns, seed_bits, parent_bits):
    weight, importance = random_matrix(5, columns)
    settings = {**SETTINGS, "seed_bits": seed_bits, "parent_bits": parent_bits}
    result = quantize_matrix(weight, importance, **settings)
    packed = quantize_rows(weight, importance, first_row=0, **settings)
    np.testing.assert_array_equal(unpack_codes(packed.planes, columns), result.codes)
    assert not np.unpackbits(packed.planes, axis=2, bitorder="little")[:, :, columns:].any()

    exact = weight.astype(np.float64)
    errors = [(importance * (result.dequantize(b) - exact) ** 2).sum(1) for b in packed.codebooks]
    np.testing.assert_allclose(packed.squared_error, np.transpose(errors), rtol=1e-5, atol=1e-14)
    np.testing.assert_allclose(packed.energy, (importance * exact**2).sum(1))
    assert np.all(np.diff(errors, axis=0) <= 0)


@pytest.mark.parametrize("columns", [20, 112, 1000])
def test_a_width_does_not_depend_on_the_parent(columns):
    weight, _ = random_matrix(64, columns)
    wide = quantize_matrix(weight)
    narrow = quantize_matrix(weight, parent_bits=5)
    np.testing.assert_array_equal(wide.codes >> 3, narrow.codes)
    np.testing.assert_array_equal(wide.codebooks[5], narrow.codebooks[5])


def test_a_row_depends_only_on_its_position_and_the_random_state():
    weight = np.tile(random_matrix(1, 900)[0], (12, 1))
    whole = quantize_rows(weight, None, first_row=0, **SETTINGS).planes
    part = quantize_rows(weight[5:], None, first_row=5, **SETTINGS).planes
    other = quantize_rows(weight, None, first_row=0, **{**SETTINGS, "random_state": 1}).planes
    np.testing.assert_array_equal(part, whole[:, 5:])
    assert not np.array_equal(whole[:, 1:], whole[:, :-1])
    assert not np.array_equal(whole, other)


@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_the_table_and_the_sort_give_the_same_result(dtype):
    weight, importance = random_matrix(6, 2000, dtype)
    widened = quantize_matrix(weight.astype(np.float32), importance)
    assert_same(quantize_matrix(weight, importance), widened)


def test_the_forms_of_importance_agree():
    weight, importance = random_matrix(4, 500)
    by_column = quantize_matrix(weight, importance[0])
    assert_same(by_column, quantize_matrix(weight, np.broadcast_to(importance[0], weight.shape)))
    for power in (-900, 900):
        assert_same(by_column, quantize_matrix(weight, importance[0].astype(float) * 2.0**power))
    for equal in (np.ones(500, int), np.zeros((4, 500))):
        assert_same(quantize_matrix(weight), quantize_matrix(weight, equal))


def test_the_forms_of_weight_agree_and_are_left_unchanged():
    weight, importance = random_matrix(4, 301)
    before = weight.copy()
    expected = quantize_matrix(weight, importance)
    tensor = torch.tensor(weight.astype(np.float32), dtype=torch.bfloat16, requires_grad=True)
    unaligned = np.frombuffer(b"\0" + weight.tobytes(), weight.dtype, offset=1).reshape(4, 301)
    for form in (tensor, tensor.T.contiguous().T, unaligned, np.asfortranarray(weight)):
        assert_same(expected, quantize_matrix(form, torch.tensor(importance)))
    assert_same(expected, quantize_matrix(weight.astype(float).tolist(), importance.tolist()))
    assert weight.flags.writeable and weight.tobytes() == before.tobytes()


@pytest.mark.parametrize("solver", ["lloyd", "exact"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_degenerate_rows_come_back_exactly(dtype, solver):
    limits = ml_dtypes.finfo(dtype)
    extremes = [limits.min, -limits.smallest_subnormal, 0, limits.tiny, limits.max]
    rows = [[0.0, -0.0], [0.3], [0, 0, 0, -0.7], extremes, np.linspace(-1, 1, 8)]
    weight = np.array([np.resize(np.array(row, float), 200) for row in rows]).astype(dtype)
    result = quantize_matrix(weight, np.arange(200) % 2, solver=solver)
    for bits in range(3, 9):
        np.testing.assert_array_equal(result.dequantize(bits), weight.astype(np.float32))


@pytest.mark.parametrize("solver", ["lloyd", "exact"])
def test_wild_importances_keep_every_centroid_inside_its_cluster(solver):
    weight, uniform = random_matrix(8, 1000)
    importance = np.where(uniform < 0.3, 0, 10 ** (70 * uniform - 40))
    result = quantize_matrix(weight, importance, solver=solver)
    for bits in (3, 6, 8):
        for values, codes, codebook in zip(
            weight.astype(np.float32),
            result.codes >> (8 - bits),
            result.codebooks[bits],
            strict=True,
        ):
            for code in np.unique(codes):
                assert values[codes == code].min() <= codebook[code] <= values[codes == code].max()


def test_a_matrix_with_no_rows():
    assert quantize_matrix(np.zeros((0, 5), np.float16)).dequantize(4).shape == (0, 5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_the_row_that_is_not_finite_is_named(dtype, bad):
    weight, _ = random_matrix(3, 100, dtype)
    weight[2, 31] = bad
    with pytest.raises(ValueError, match=r"Row 12 .* NaN or infinity"):
        quantize_rows(weight, None, first_row=10, **SETTINGS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weight": [1.0, 2.0]}, "rows, columns"),
        ({"weight": np.zeros((2, 0))}, "at least one column"),
        ({"weight": [[1e300]]}, "finite in float32"),
        ({"weight": torch.empty(2, 3, device="meta")}, "device"),
        ({"weight": torch.ones(2, 3).to_sparse()}, "real numbers"),
        ({"importance": [1, 2]}, "one value per column"),
        ({"importance": [[1, 1, 1], [1, -1, 1]]}, "negative"),
        ({"importance": [1, -1e-300, 1]}, "negative"),
        ({"importance": [1, np.nan, 1]}, "NaN"),
        ({"importance": [1, np.inf, 1]}, "infinity"),
        ({"seed_bits": 1}, "seed_bits"),
        ({"seed_bits": 5, "parent_bits": 4}, "seed_bits"),
        ({"parent_bits": 9}, "parent_bits"),
        ({"solver": "fast"}, "solver"),
        ({"random_state": 0.5}, "random_state"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        quantize_matrix(**{"weight": np.ones((2, 3), np.float16), **arguments})


def test_more_starts_keep_each_rows_best_seed():
    random = np.random.default_rng(0)
    weight = random.standard_t(3, (40, 300)).astype(np.float32).astype("bfloat16")
    importance = random.random(300, np.float32) ** 8
    singles = [quantize_matrix(weight, importance, random_state=5 ^ (n << 46)) for n in range(3)]
    errors = [(one.dequantize(3) - weight.astype(float)) ** 2 @ importance for one in singles]
    winners = np.argmin(errors, axis=0)
    assert set(winners) == {0, 1, 2}
    best = quantize_matrix(weight, importance, random_state=5, n_init=3)
    np.testing.assert_array_equal(best.codes, [singles[n].codes[r] for r, n in enumerate(winners)])
    with pytest.raises(ValueError, match="n_init"):
        quantize_matrix(weight, n_init=0)

"""The choice of block scales, beside a slow and obvious version."""

import numpy as np
import pytest
from compact_support import normal_codebooks
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.formats.compact.rotation import (
    SCALES,
    UNSCALED,
    best_choices,
    error_table,
    pack_choices,
    scale_costs,
    unpack_scales,
)
from anyprec_quant.kernels.encoding.hadamard import SIZES, SIZES_PER_UNIT

FOUR_BITS = normal_codebooks()[12:28].astype(np.float32)


def slow_errors(rows, codebook):
    """[rows, blocks, choices]: the squared error when each weight takes its nearest centroid."""
    blocks = rows.reshape(len(rows), -1, 32, 1, 1)
    return ((blocks - SCALES[:, None] * codebook) ** 2).min(axis=4).sum(axis=2)


@settings(max_examples=25)
@given(rows=st.integers(0, 4), blocks=st.integers(1, 9), spread=st.sampled_from([0, 1, 9, 1e30]))
def test_costs_are_sums_of_table_entries(rows, blocks, spread):
    random = np.random.default_rng([rows, blocks])
    values = spread * random.standard_normal((rows, 32 * blocks), np.float32)
    table = random.random((SIZES, len(SCALES)), np.float32)
    places = (abs(values) * SIZES_PER_UNIT).clip(max=SIZES - 1).astype(int)
    expected = table[places].reshape(rows, blocks, 32, len(SCALES)).sum(axis=2)
    np.testing.assert_allclose(scale_costs(values, table), expected, rtol=1e-5)


@settings(max_examples=25)
@given(rows=st.integers(0, 4), blocks=st.integers(1, 9), zeros=st.sampled_from([0, 0.9, 1]))
def test_the_choice_is_the_first_with_the_least_cost(rows, blocks, zeros):
    random = np.random.default_rng([rows, blocks])
    values = random.standard_normal((rows, 32 * blocks), np.float32)
    table = random.integers(100, size=(SIZES, len(SCALES))) * (random.random(len(SCALES)) >= zeros)
    expected = scale_costs(values, table).argmin(axis=2)
    np.testing.assert_array_equal(best_choices(values, table), expected)


def test_the_chosen_scales_are_as_good_as_the_best():
    values = np.random.default_rng(0).standard_normal((8, 1024), np.float32)
    errors = slow_errors(values, FOUR_BITS)
    choices = best_choices(values, error_table(FOUR_BITS))
    chosen = np.take_along_axis(errors, choices[..., None], axis=2).sum()
    assert chosen < 1.005 * errors.min(axis=2).sum()
    assert chosen < 0.75 * errors.sum(axis=(0, 1)).min()


def test_a_table_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        scale_costs(np.zeros((1, 32), np.float32), np.zeros((SIZES - 1, len(SCALES)), np.float32))


def test_choices_are_packed_low_half_first():
    choices = np.array([[1, 2, 15, UNSCALED]], np.uint8)
    assert pack_choices(choices).tolist() == [[0x21, 0x3F]]
    assert unpack_scales(pack_choices(choices)).tolist() == SCALES[choices].tolist()
    assert SCALES[UNSCALED] == 1

"""Matmuls of float matrices in int8, against torch. ARM's run under an emulator."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import ENDS, normal

from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.source.model.int8_matmul import matmul_int8


def most(name):
    return 0.032 if TARGETS[name].dot == "pmaddubsw" else 0.012


def error(inputs, matrix, name):
    exact = inputs.double() @ matrix.double()
    return float((matmul_int8(inputs, matrix, name) - exact).norm() / exact.norm())


@pytest.mark.parametrize("transposed", [False, True])
def test_each_target_is_close(target, transposed):
    weights = normal(70, 770, dtype=torch.bfloat16).T
    matrix = weights.contiguous() if transposed else weights
    assert 0.003 < error(normal(7, 770, dtype=torch.float32).flip(1), matrix, target) < most(target)


@pytest.mark.parametrize("name", ENDS)
@settings(max_examples=20)
@given(
    dtype=st.sampled_from([torch.bfloat16, torch.float16, torch.float32]),
    tokens=st.sampled_from([1, 5, 6, 288, 289]),
    channels=st.integers(64, 300),
    columns=st.integers(256, 1100),
    size=st.sampled_from([1e-12, 1.0, 1e12]),
)
def test_any_shape_dtype_and_size(name, dtype, tokens, channels, columns, size):
    matrix = normal(channels, columns + 3, dtype=dtype)[:, 3:].T
    inputs = size * normal(columns, tokens, dtype=torch.float32).T.flip(1)
    assert error(inputs, matrix, name) < most(name)


@pytest.mark.parametrize("name", ENDS)
def test_an_outlier_coarsens_only_its_group_and_nan_stays_in_its_token(name):
    inputs = normal(3, 512, dtype=torch.float32).flip(1)
    matrix = normal(512, 64)
    inputs[:, 0] = 1e4
    matrix[:256] = 0
    assert error(inputs, matrix, name) < most(name)
    inputs[1, 300] = torch.nan
    outputs = matmul_int8(inputs, matrix, name)
    assert outputs.isfinite().tolist() == [[finite] * 64 for finite in (True, False, True)]


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("column", [5, 513])
def test_a_column_of_outliers_adds_no_noise(name, column):
    inputs = normal(40, 515, dtype=torch.float32).flip(1)
    matrix = normal(515, 70)
    usual = (inputs.double() @ matrix.double()).norm()
    inputs[:, column] = 300
    outputs = matmul_int8(inputs, matrix, name)
    assert (outputs - inputs.double() @ matrix.double()).norm() < most(name) * usual
    assert (inputs[:, column] == 300).all()


def test_what_is_too_small_for_a_tile_is_left_to_torch():
    assert matmul_int8(torch.ones(2, 255), torch.ones(255, 64), "avx2") is None
    assert matmul_int8(torch.ones(2, 256), torch.ones(256, 63), "avx2") is None


@pytest.mark.parametrize("transposed", [False, True])
def test_equal_values_do_not_overflow(target, transposed):
    matrix = torch.ones(256, 64) if transposed else torch.ones(64, 256).T
    assert error(-torch.ones(1, 256), matrix, target) < 0.07

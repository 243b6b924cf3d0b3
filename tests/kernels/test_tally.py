"""The table's tally, its guesses and its codes, against NumPy."""

import ml_dtypes
import numba
import numpy as np
import pytest

from anyprec_quant import kmeans_1d, prepare, quantize_matrix
from anyprec_quant.kernels.tally import Ranks, guess_rank

HALVES = pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16])


@numba.njit
def guess_all(ranks, numbers):
    return [guess_rank(Ranks(*ranks), number) for number in numbers]


@HALVES
@pytest.mark.parametrize("size", [1, 7, 8, 9, 33, 1000, 40_003])
@pytest.mark.parametrize("decades", [0.1, 9])
def test_sparse_and_dense_tables_give_numpys_sums_and_labels(dtype, size, decades):
    random = np.random.default_rng(size)
    signs = random.choice([-1, 0, 1], size, p=[0.45, 0.1, 0.45])
    values = (signs * 10 ** -(decades * random.random(size))).astype(dtype)
    importance = random.choice([-0.0, 0.0, 1.0, 0.3], size)
    importance[0] = 2
    channel = prepare(values, importance)
    distinct, ranks = np.unique(values.astype(float), return_inverse=True)
    np.testing.assert_array_equal(channel.values, distinct)
    np.testing.assert_allclose(np.diff(channel.sums.mass), np.bincount(ranks, importance))
    for k in (1, 3, 300):
        fit = kmeans_1d(channel, k)
        np.testing.assert_array_equal(fit.labels, np.searchsorted(fit.borders, ranks, "right") - 1)
        sorted_fit = kmeans_1d(values.astype(float), k, importance)
        np.testing.assert_array_equal(fit.borders, sorted_fit.borders)


@HALVES
def test_guesses_between_the_values_are_right(dtype):
    random = np.random.default_rng(0)
    channel = prepare(random.standard_normal(3000).astype(dtype))
    numbers = random.uniform(0.05, 2, 500) * random.choice([-1, 1], 500)
    assert guess_all(channel._ranks, numbers) == np.searchsorted(channel.values, numbers).tolist()


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float32])
@pytest.mark.parametrize("bad", [-1e-30, np.nan, -np.nan, np.inf, -np.inf])
def test_a_bad_importance_is_found_anywhere(dtype, bad):
    values = np.linspace(0.1, 1, 19).astype(dtype)
    for place in range(len(values)):
        importance = np.ones(len(values), np.float32)
        importance[place] = bad
        with pytest.raises(ValueError, match="importance holds"):
            prepare(values, importance)
        with pytest.raises(ValueError, match="importance holds"):
            quantize_matrix(values[None], importance)

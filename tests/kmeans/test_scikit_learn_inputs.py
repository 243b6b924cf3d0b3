"""Arguments in the forms that scikit-learn's users give."""

import numpy as np
import pytest

from anyprec_quant import kmeans_1d, prepare, quantize_matrix, seed, two_means_1d

VALUES, WEIGHTS = np.random.default_rng(0).random((2, 500))


@pytest.mark.parametrize(
    "fit", [lambda v, w: kmeans_1d(v, 5, w), two_means_1d, lambda v, w: seed(prepare(v, w))]
)
def test_a_column_is_a_vector(fit):
    table = np.stack([VALUES, WEIGHTS], axis=1)
    expected = fit(VALUES, WEIGHTS).labels
    assert np.array_equal(fit(table[:, :1], WEIGHTS).labels, expected)
    assert np.array_equal(fit(table[:, :1].tolist(), table[:, 1:]).labels, expected)


@pytest.mark.parametrize(
    "fit",
    [
        lambda state: kmeans_1d(VALUES, 30, random_state=state).centroids,
        lambda state: seed(prepare(VALUES), 5, random_state=state).centroids,
        lambda state: quantize_matrix([VALUES], seed_bits=5, random_state=state).codes,
    ],
)
@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng, np.random.seed])
def test_a_generator_is_drawn_from_and_none_is_the_global_one(fit, make):
    state = make(1)
    first = fit(state)
    second = fit(state)
    assert np.array_equal(fit(make(1)), first) and not np.array_equal(first, second)

"""The cores that other compiled code may call."""

import naive_clustering as naive
import numba
import numpy as np
import pytest

from anyprec_quant.kernels.channel import Search, k_means, prefix_sums, split
from anyprec_quant.kernels.sums import moment_tree

SEARCH = Search(max_iter=300, trials=3, random_state=0, row=0)
VALUES = np.sort(np.random.default_rng(0).standard_normal(500))
MASSES = np.random.default_rng(1).random(500)


def borders_of(*borders):
    array = np.array(borders)
    array.setflags(write=False)  # The type that the library has already compiled.
    return array


@pytest.mark.parametrize("search", [SEARCH, None])
def test_a_range_is_clustered_as_if_it_stood_alone(search):
    whole = prefix_sums(VALUES, MASSES)
    alone = prefix_sums(VALUES[70:301], MASSES[70:301])
    centroids, borders, error, _ = k_means(whole, 70, 301, 5, search)
    expected = k_means(alone, 0, 231, 5, search)
    np.testing.assert_allclose(centroids, expected[0])
    np.testing.assert_array_equal(borders - 70, expected[1])
    assert error == pytest.approx(expected[2])


@pytest.mark.parametrize("build", [prefix_sums, moment_tree])
def test_a_range_is_split_as_the_thesis_does(build):
    _, borders, _ = split(build(VALUES, MASSES), borders_of(70, 301), 1, False)
    assert borders[1] == 70 + naive.two_cluster_border(VALUES[70:301], MASSES[70:301])


def test_compiled_code_can_call_them():
    """The example in the docs, which has its own test, calls `k_means` so."""

    @numba.njit
    def halves_of_clusters(values, masses, borders):
        return split(prefix_sums(values, masses), borders, 1, False)[1]

    arguments = VALUES, MASSES, borders_of(0, 70, 301, 400, 500)
    expected = halves_of_clusters.py_func(*arguments)
    assert len(set(expected)) == 9
    np.testing.assert_array_equal(halves_of_clusters(*arguments), expected)


def test_compiled_code_can_read_the_sums():
    sums = prefix_sums(VALUES, MASSES)
    read = numba.njit(lambda sums: (sums.mass[7], sums.moment[7], sums.square[7]))
    assert read(sums) == (sums.mass[7], sums.moment[7], sums.square[7])
    assert sums.mass[-1] - sums.mass[0] == pytest.approx(MASSES.sum())


def test_ranges_outside_the_values_are_refused():
    sums = prefix_sums(VALUES, MASSES)
    for start, stop, k in [(-1, 9, 2), (0, 501, 2), (9, 9, 2), (0, 9, 0)]:
        with pytest.raises(ValueError, match="range"):
            k_means(sums, start, stop, k, SEARCH)
    for borders in [(0, 501), (0, 9, 8), (0, 0, 9), (3,)]:
        with pytest.raises(ValueError, match="ascend"):
            split(sums, borders_of(*borders), 1, False)
    with pytest.raises(ValueError, match="same length"):
        prefix_sums(VALUES, MASSES[1:])

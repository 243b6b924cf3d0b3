"""The kernels of a compact checkpoint, each beside a slow and obvious version."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, hadamard

from anyprec_quant.formats.compact import encoder as compact_encoder
from anyprec_quant.formats.compact.encoder import Importances, encode, lay_out
from anyprec_quant.formats.compact.rotation import (
    LOUDEST_BLOCK,
    SCALES,
    Frame,
    column_energies,
    multiply_blocks,
    rotate,
    unpack_scales,
)
from anyprec_quant.kernels.codegen.targets import supported_targets
from anyprec_quant.kernels.feedback import low_rank
from anyprec_quant.kernels.feedback.low_rank import BATCH, MOST_CORRECTION, RANK
from anyprec_quant.kmeans.planes import unpack_codes


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def block_sizes(columns):
    padded = -(-columns // 64) * 64
    return [256] * (padded // 256) + [size for size in (128, 64) if padded & size]


@settings(max_examples=25)
@given(rows=st.integers(1, 5), columns=st.integers(1, 99), scale=st.sampled_from([1e-25, 1e25]))
def test_column_energies_are_weighted_sums_of_squares(rows, columns, scale):
    values = normal(rows, columns) * np.float32(scale)
    shares = np.abs(normal(rows, seed=1))
    np.testing.assert_allclose(column_energies(values, shares), shares @ values.astype(float) ** 2)


@settings(max_examples=25)
@given(rows=st.integers(1, 5), columns=st.integers(1, 800))
def test_the_rotation_is_hadamards_on_blocks(rows, columns):
    values = normal(rows, columns)
    by_row = normal(rows, seed=1)
    by_column = normal(columns, seed=2)
    matrix = block_diag(*(hadamard(size) / size**0.5 for size in block_sizes(columns)))
    expected = (values * by_row[:, None] * by_column) @ matrix[:columns]
    np.testing.assert_allclose(rotate(values, by_row, by_column), expected, atol=2e-5)


@settings(max_examples=25)
@given(
    columns=st.integers(1, 400), scale=st.sampled_from([1e-25, 1.0, 1e25]), centred=st.booleans()
)
def test_standard_rows_reach_one_of_their_two_limits_and_come_back(columns, scale, centred):
    values = normal(3, columns) * np.float32(scale)
    frame = Frame(
        np.exp(normal(columns, seed=1)), normal(columns, seed=2) * scale if centred else None
    )
    scales = frame.row_scales(values)
    standard = frame.standardize(values, scales)
    blocks = np.split(standard**2, np.cumsum(block_sizes(columns))[:-1], axis=1)
    loudest = np.max([block.mean(axis=1) for block in blocks], axis=0)
    sizes = np.maximum((standard**2).mean(axis=1), loudest / LOUDEST_BLOCK)
    np.testing.assert_allclose(sizes, 1, rtol=1e-4)
    block_scales = np.random.default_rng(columns).choice(SCALES, (3, standard.shape[1] // 32))
    restored = frame.restore(multiply_blocks(standard, 1 / block_scales), block_scales, scales)
    np.testing.assert_allclose(restored / scale, values / scale, atol=1e-3)


@pytest.mark.parametrize(("padded", "blocks"), [(64, 2), (128, 3)])
def test_rows_that_do_not_suit_a_frame_are_refused(padded, blocks):
    with pytest.raises(ValueError, match="do not suit"):
        Frame(np.ones(100)).restore(normal(3, padded), np.ones((3, blocks)), np.ones(3))


def test_the_gains_are_those_of_the_triangular_factor():
    directions = normal(64, RANK)
    gains = np.zeros((64, RANK + BATCH), np.float32)
    low_rank.feedback_gains(directions, 0.7, gains)
    hessian = 0.7 * np.eye(64) + directions.astype(float) @ directions.T
    factor = np.linalg.cholesky(hessian[::-1, ::-1])[::-1, ::-1]
    expected = np.tril((factor / factor.diagonal()).T, -1)
    np.testing.assert_allclose(np.tril(gains[:, :RANK] @ directions.T, -1), expected, atol=1e-4)


def slow_row(values, scales, tree, feedback):
    widths = range(tree.seed_bits, tree.parent_bits + 1)
    sums = np.zeros((9, RANK))
    codes = []
    squares = np.zeros(9)
    for column, value in enumerate(values):
        leans = np.einsum("ba,ba->b", feedback.gains[:, column, :RANK], sums)
        scale = scales[column // 32]
        aims = value / scale + (leans / scale).clip(
            -MOST_CORRECTION * tree.gaps, MOST_CORRECTION * tree.gaps
        )
        node = 1
        for bits in range(1, tree.parent_bits + 1):
            past = aims - tree.thresholds[node]
            votes = feedback.emphasis * past * (abs(past) + tree.gaps)
            node = 2 * node + (sum(votes[b] for b in widths if b >= bits) > 0)
            if bits in widths:
                error = value - scale * tree.centroids[node]
                sums[bits] += error * feedback.directions[column]
                squares[bits] += error**2
        codes.append(node - 2**tree.parent_bits)
    return codes, squares, (sums**2).sum(axis=1)


@pytest.mark.parametrize("target", supported_targets())
@pytest.mark.parametrize("widths", [range(2, 9), range(3, 5), range(6, 7)])
def test_the_kernel_chooses_as_the_slow_version_does(target, widths, monkeypatch):
    monkeypatch.setenv("ANYPREC_TARGET", target)
    values = normal(35, 64)
    scales = np.random.default_rng(0).choice(SCALES, (35, 2))
    importances = Importances(np.ones(64), 0.2 * normal(16, 64, seed=1))
    layout = lay_out(normal(99, 64, seed=2), importances, widths, False, "lloyd", 0)
    codes, errors = low_rank.encode_rows(values, scales, layout.tree, layout.feedback)
    slow_codes, *slow = zip(
        *(slow_row(*row, layout.tree, layout.feedback) for row in zip(values, scales, strict=True)),
        strict=True,
    )
    np.testing.assert_array_equal(codes, slow_codes)
    np.testing.assert_allclose(errors, np.transpose(slow, (0, 2, 1)), rtol=1e-3, atol=1e-6)


def decoded(weight, importances, bits, scales_blocks=True):
    layout = lay_out(weight, importances, range(2, 9), False, "lloyd", 0, scales_blocks)
    runs = list(encode(weight, layout))
    planes = np.concatenate([run.planes for run in runs], axis=1)
    block_scales = unpack_scales(np.concatenate([run.block_scales for run in runs]))
    centroids = layout.tree.centroids[1 << bits :][unpack_codes(planes[:bits], 8 * planes.shape[2])]
    positions = np.argsort(layout.order)
    return layout.frame.restore(centroids[positions], block_scales[positions], layout.row_scales)


@pytest.mark.parametrize(("bits", "most"), [(3, 0.85), (4, 0.72), (5, 0.68), (6, 0.7), (8, 0.8)])
def test_block_scales_save_more_than_their_eighth_of_a_bit(bits, most):
    """An eighth of a bit is worth 0.85. At 3 bits, that is about all that they gain."""
    weight = normal(300, 512)
    with_them, without = (
        ((decoded(weight, Importances(), bits, scales) - weight) ** 2).sum()
        for scales in (True, False)
    )
    assert with_them < most * without


@pytest.mark.parametrize(
    ("bits", "optimum"), [(2, 0.1175), (3, 0.03454), (4, 0.009497), (6, 0.000634)]
)
def test_heavy_tails_come_out_near_the_optimum_for_normal_values(bits, optimum, monkeypatch):
    """The optima are those of Lloyd and Max, whose centroids shrink the weights by as much."""
    optimum /= 1 - optimum
    monkeypatch.setattr(compact_encoder, "WEIGHTS_AT_ONCE", 1)  # Several runs.
    weight = np.random.default_rng(0).standard_t(5, (300, 512)).astype(np.float32)
    restored = decoded(weight, Importances(), bits, scales_blocks=False)
    error = ((restored - weight) ** 2).sum() / (weight**2).sum()
    assert 0.9 * optimum < error < 1.12 * optimum


@pytest.mark.parametrize(("bits", "most"), [(3, 0.75), (5, 0.6), (8, 0.6)])
def test_feedback_lowers_the_error_along_its_directions(bits, most):
    weight = normal(64, 512)
    directions = 0.45 * np.sign(normal(4, 512, seed=1))
    with_it, without = (
        (
            ((decoded(weight, Importances(np.ones(512), known), bits) - weight) @ directions.T) ** 2
        ).sum()
        for known in (directions, None)
    )
    assert with_it < most * without


def test_a_row_with_all_its_energy_in_one_block_is_not_clipped(monkeypatch):
    monkeypatch.setattr(
        compact_encoder, "SAMPLED_WEIGHTS", 1
    )  # Every other row gives the codebooks.
    weight = normal(512, 4096)
    weight[1, 256:512] *= 10
    errors = np.linalg.norm(decoded(weight, Importances(), 8) - weight, axis=1)
    assert errors[1] < 0.03 * np.linalg.norm(weight[1])


@pytest.mark.parametrize("bits", [3, 8])
def test_feedback_adds_little_to_the_plain_error_whatever_its_directions(bits):
    weight = normal(64, 512)
    directions = 0.25 * normal(RANK, 512, seed=1)
    directions[0, 7] = 1000
    importances = Importances(np.ones(512), directions), Importances()
    with_it, without = (((decoded(weight, i, bits) - weight) ** 2).sum() for i in importances)
    assert with_it < 2 * without


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_weights_are_not_shrunk(bits):
    weight = normal(300, 512)
    kept = (decoded(weight, Importances(), bits) * weight).sum() / (weight**2).sum()
    assert kept == pytest.approx(1, abs=0.005)


def test_a_massive_column_is_spared_at_little_cost_to_the_others():
    weight = normal(64, 8192)
    columns = np.ones(8192)
    columns[7] = 1e6
    calibrated, even = (
        ((decoded(weight, importances, 4) - weight) ** 2).mean(axis=0)
        for importances in (Importances(columns), Importances())
    )
    assert calibrated[7] < 0.05 * even[7]
    assert calibrated.mean() < 1.1 * even.mean()


def test_dead_rows_and_columns_and_constants_survive():
    weight = normal(20, 70)
    weight[3] = 0
    weight[:, 5] = 0
    weight[7] = 1e-3
    restored = decoded(weight, Importances(np.arange(70.0)), 8)
    assert not restored[3].any()
    assert np.linalg.norm(restored - weight) < 0.02 * np.linalg.norm(weight)
    assert not decoded(np.zeros((4, 9), np.float32), Importances(), 3).any()

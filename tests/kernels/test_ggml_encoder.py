"""The encoders of ggml's types, against the `gguf` package's decoder and against slow searches."""

import gguf
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.kernels.ggml.encoder import BlockEncoder, encode_rows
from anyprec_quant.kernels.ggml.feedback import LowRankHessian, plan_feedback
from anyprec_quant.kernels.ggml.search import (
    LANES,
    Candidates,
    Choice,
    ErrorCosts,
    SubBlocks,
    search,
)
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES, UNEVEN_LEVELS

every_type = pytest.mark.parametrize("kind", BLOCK_TYPES.values(), ids=BLOCK_TYPES)
SCALAR_TYPES = {name: kind for name, kind in BLOCK_TYPES.items() if not kind.is_lattice}


def hessian(columns, rank=0, spread=0.0, seed=0):
    random = np.random.default_rng(seed)
    return LowRankHessian(random.lognormal(0, spread, columns), random.normal(size=(columns, rank)))


def decode(packed, kind):
    return gguf.dequantize(packed, gguf.GGMLQuantizationType[kind.name])


def rounded(weight, kind, known):
    packed, _ = encode_rows(weight, kind, plan_feedback(known, kind.sub_block))
    return decode(packed, kind)


def normal(rows, columns, seed=1):
    return np.random.default_rng(seed).standard_normal((rows, columns), np.float32)


@every_type
def test_the_table_is_ggmls(kind):
    assert gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[kind.name]] == (
        kind.block,
        kind.block_bytes,
    )


@every_type
@settings(max_examples=15)
@given(
    rows=st.integers(1, 20),
    size=st.sampled_from([1e-9, 1e-5, 0.02, 100.0]),
    offset=st.sampled_from([0.0, 4.0, -4.0]),
    outlier=st.sampled_from([0.0, 1.0, -60.0]),
    seed=st.integers(0, 99),
)
def test_the_bytes_decode_to_what_was_chosen(kind, rows, size, offset, outlier, seed):
    weight = normal(rows, 512, seed) + np.float32(offset)
    weight[:, 40] *= outlier
    weight[0, 256:] = 0
    weight *= np.float32(size)
    steps = plan_feedback(hessian(512, 3, 1.0, seed), kind.sub_block)
    packed, decoded = encode_rows(weight, kind, steps)
    largest = np.abs(weight).max()
    np.testing.assert_allclose(decode(packed, kind), decoded, rtol=0, atol=1e-6 * largest)
    if kind.is_lattice:  # It may give up any one weight, even its sign, for the sake of the rest.
        assert np.linalg.norm(decoded - weight) < 0.8 * np.linalg.norm(weight) + 1e-5
    else:
        assert np.abs(decoded - weight).max() < 0.6 * largest + 1e-5


@every_type
def test_the_error_is_near_the_least_that_so_many_bits_allow(kind):
    """Shannon's bound for normal values is 4 ** -bits. The short blocks spend more on scales."""
    weight = 0.02 * normal(32, 1024)
    error = np.square(rounded(weight, kind, hessian(1024)) - weight).sum() / np.square(weight).sum()
    assert 1 < error * 4**kind.bits_per_weight < (3 if kind.block == 256 else 6)


@pytest.mark.parametrize("name", ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"])
def test_the_search_beats_the_gguf_packages_rounding(name):
    kind = BLOCK_TYPES[name]
    weight = normal(32, 256)
    theirs = decode(gguf.quantize(weight, gguf.GGMLQuantizationType[name]), kind)
    ours = rounded(weight, kind, hessian(256))
    assert np.square(ours - weight).sum() < 0.9 * np.square(theirs - weight).sum()


@every_type
def test_importances_and_feedback_each_lower_the_cost(kind):
    weight = normal(32, 512)
    truth = hessian(512, rank=4, spread=1.5)
    alone = truth._replace(directions=np.zeros((512, 0)))
    blind, weighted, fed = (weight - rounded(weight, kind, h) for h in (hessian(512), alone, truth))
    assert alone.costs(weighted).sum() < 0.95 * alone.costs(blind).sum()
    assert truth.costs(fed).sum() < 0.6 * truth.costs(weighted).sum()


@pytest.mark.parametrize("name", ["IQ2_XS", "IQ3_XXS", "Q3_K", "Q6_K"])
def test_a_column_that_outweighs_the_rest_gets_a_wider_search(name, monkeypatch):
    weight = normal(64, 256)
    known = hessian(256)
    known.diagonal[::32] = 1000
    wide = known.costs(weight - rounded(weight, BLOCK_TYPES[name], known)).sum()
    monkeypatch.setattr("anyprec_quant.kernels.ggml.encoder._UNEVEN", ())
    assert wide < 0.9 * known.costs(weight - rounded(weight, BLOCK_TYPES[name], known)).sum()


@every_type
def test_a_scale_beyond_float16_is_an_error(kind):
    with pytest.raises(OverflowError):
        rounded(1e12 * normal(1, 256), kind, hessian(256))


@every_type
def test_sub_blocks_can_be_searched_in_any_order(kind):
    weight = normal(LANES, kind.block)
    steps = plan_feedback(hessian(kind.block, spread=1.0), kind.sub_block)
    encoder = BlockEncoder(weight.T.copy(), kind)
    for number, targets in reversed(list(enumerate(np.split(weight.T.copy(), len(steps))))):
        encoder.search(number, targets, steps[number].costs)
    np.testing.assert_array_equal(encoder.pack().T, encode_rows(weight, kind, steps)[0])


def test_q8_0_never_holds_the_byte_that_llama_cpp_misreads():
    kind = BLOCK_TYPES["Q8_0"]
    packed, _ = encode_rows(normal(64, 256), kind, plan_feedback(hessian(256, 4), 32))
    assert packed.reshape(-1, 34)[:, 2:].view(np.int8).min() == -127


def slow_search(targets, units, costs, grid, candidates):
    """One row's least cost, with every level of every candidate written out."""
    levels = np.arange(grid.lowest_level, grid.highest_level + 1)
    levels = UNEVEN_LEVELS if grid.is_uneven else levels
    least = targets.min()
    most = targets.max()
    spanning = max(least, most, key=abs) / (grid.lowest_level or 1)
    if grid.highest_minimum:
        least = least if grid.lowest_minimum else min(least, 0)
        spanning = (most - least) / grid.highest_level
    totals = []
    for stretch, shift in zip(candidates.stretches, candidates.shifts, strict=True):
        whole = np.clip(round(spanning * stretch / units[0]), grid.lowest_scale, grid.highest_scale)
        scale = (whole or 1) * units[0]
        minimum = scale * (grid.highest_level / 2 + shift) - (most + least) / 2
        whole = np.clip(round(minimum / units[1]), grid.lowest_minimum, grid.highest_minimum)
        values = scale * levels - whole * units[1]
        errors = np.zeros(len(targets))
        for column, target in enumerate(targets):
            aim = target + costs.coupling[column, :column] @ errors[:column]
            errors[column] = target - values[np.abs(values - aim).argmin()]
        totals.append(costs.pivots @ (costs.coupling @ errors) ** 2)
    return min(totals)


@pytest.mark.parametrize("kind", SCALAR_TYPES.values(), ids=SCALAR_TYPES)
@pytest.mark.parametrize("is_coupled", [False, True])
def test_the_search_finds_its_best_candidate(kind, is_coupled):
    grid = kind.grid
    columns = kind.sub_block
    targets = normal(columns, LANES)
    coupling = np.eye(columns, dtype=np.float32)
    coupling += is_coupled * np.tril(normal(columns, columns, 2), -1) / 8
    costs = ErrorCosts(np.exp(normal(1, columns, 3)[0]), coupling)
    span = grid.highest_level - grid.lowest_level
    units = np.float32(7 / span / grid.highest_scale), np.float32(4 / (grid.highest_minimum or 1))
    stretches = np.array([0.9, 1, 1.1, -1.1 if grid.lowest_scale else 0.95], np.float32)
    candidates = Candidates(stretches, normal(1, 4)[0] / 4, np.zeros((0, 2), np.float32))
    by_row = np.zeros((2, LANES), np.float32)
    choice = Choice(np.zeros(targets.shape, np.uint8), *by_row, np.zeros_like(targets))
    given = costs if is_coupled else costs._replace(coupling=np.zeros((0, 0), np.float32))
    sub_blocks = SubBlocks(targets, *(np.full(LANES, unit) for unit in units))
    search(sub_blocks, given, grid, candidates, choice)
    found = costs.pivots @ (coupling @ (targets - choice.decoded)) ** 2
    expected = [slow_search(row, units, costs, grid, candidates) for row in targets.T]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@given(seed=st.integers(0, 999), rank=st.integers(0, 5), step=st.integers(0, 3))
def test_each_step_is_that_of_the_whole_hessian(seed, rank, step):
    """Given the errors so far, a sub-block aims where the rest can best make up for them."""
    known = hessian(64, rank, 1.0, seed)
    whole = np.diag(known.diagonal) + known.directions @ known.directions.T
    start = 16 * step
    errors = normal(1, start, seed)[0]
    best = np.linalg.solve(whole[start:, start:], whole[start:, :start] @ errors)[:16]
    planned = plan_feedback(known, 16)[step]
    np.testing.assert_allclose(planned.gains @ (errors @ known.directions[:start]), best, atol=1e-4)
    own = np.linalg.inv(np.linalg.inv(whole[start:, start:])[:16, :16])
    pivots, coupling = planned.costs
    factored = coupling.T * pivots @ coupling if len(coupling) else np.diag(pivots)
    expected = own if len(coupling) else np.diag(own.diagonal())
    np.testing.assert_allclose(factored, expected / own.diagonal().mean(), atol=1e-4)

"""The estimate of each type's cost, and the gain from many directions, against real encodings."""

import gguf
import numpy as np
import pytest
import torch

from anyprec_quant.calibration.moments import Moments
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.allocation import TypeOffer, choose_types
from anyprec_quant.formats.gguf.costs import compounded
from anyprec_quant.formats.gguf.encoder import (
    Sample,
    encode,
    hessian_of,
    input_rounding_costs,
    sample_rows,
    weight_rounding_costs,
)
from anyprec_quant.formats.gguf.type_profiles import usual_error
from anyprec_quant.formats.importance_file import Importances, direction_count
from anyprec_quant.kernels.ggml.encoder import encode_rows
from anyprec_quant.kernels.ggml.feedback import plan_feedback
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES

COLUMNS = 1024
ONES = np.ones(COLUMNS, np.float32)
WEIGHTS = np.random.default_rng(0).standard_normal((32, COLUMNS), np.float32)


def read(start, stop):
    return WEIGHTS[start:stop]


def errors_in(kind, hessian):
    return WEIGHTS - encode_rows(WEIGHTS, kind, plan_feedback(hessian, kind.sub_block))[1]


def test_the_cost_of_a_type_that_is_not_tried_is_close_to_its_encodings():
    hessian = hessian_of(Importances(np.random.default_rng(1).lognormal(0, 0.7, COLUMNS)), COLUMNS)
    sample = sample_rows(read, len(WEIGHTS), hessian, np.ones(len(WEIGHTS)))
    kinds = list(BLOCK_TYPES.values())
    estimated = weight_rounding_costs(read, sample, hessian, ONES, kinds)
    for kind, cost in zip(kinds, estimated, strict=True):
        found = hessian.costs(errors_in(kind, hessian)).sum() / 2
        assert cost == pytest.approx(found, rel=0.25), kind.name


def test_a_measured_rounding_of_inputs_counts_unless_they_are_folded():
    hessian = hessian_of(Importances(), COLUMNS)
    sample = sample_rows(read, len(WEIGHTS), hessian, np.ones(len(WEIGHTS)))
    kinds = [BLOCK_TYPES["Q4_K"], BLOCK_TYPES["IQ4_NL"]]
    measured = np.stack([ONES, 7 * ONES])
    whole = np.square(WEIGHTS).sum() / 2
    found = input_rounding_costs(measured, sample, hessian, ONES, kinds)
    assert found == pytest.approx([7 * whole, whole], rel=1e-4)
    assert input_rounding_costs(measured, sample, hessian, 2 * ONES, kinds).max() < 1e-3 * whole


def test_a_wide_matrix_gets_more_directions_and_they_help_on_other_tokens():
    random = torch.Generator().manual_seed(0)
    mixing = torch.randn(64, COLUMNS, generator=random) / 8

    def inputs():
        shared = torch.randn(256, len(mixing), generator=random) @ mixing
        return shared + torch.randn(256, COLUMNS, generator=random)

    windows = [inputs() for _ in range(6)]
    unseen = inputs().numpy()

    def error(name, *stack):
        moments = Moments(torch.float32, direction_count(name, Matrix((*stack, 32, COLUMNS))))
        for window in windows:
            moments.add(window, torch.ones(256, 32))
        columns, directions, *_ = moments.estimate(6 * 256)
        hessian = hessian_of(Importances(columns.numpy(), directions.numpy()), COLUMNS)
        return np.square(errors_in(BLOCK_TYPES["Q4_K"], hessian) @ unseen.T).sum()

    of_expert = error("mlp.up_proj", 8)
    assert error("mlp.up_proj.weight") < 0.85 * of_expert
    assert error("mlp.experts.3.up_proj.weight") == of_expert


def test_a_massive_token_on_tiny_weights_is_priced_in_full_in_every_type():
    """As in one matrix of SmolLM2-1.7B. A type with a level at zero loses those weights whole."""
    weights = WEIGHTS[:, :256].copy()
    weights[:, 7] *= 0.03
    inputs = torch.randn(512, 256, generator=torch.Generator().manual_seed(0))
    inputs[0, 7] = 20_000
    moments = Moments(torch.float32)
    moments.add(inputs, torch.ones(512, 32))
    estimate = moments.estimate(512)
    known = {
        "columns": estimate.columns.numpy(),
        "directions": estimate.directions.numpy(),
        "untempered": estimate.details.untempered.numpy(),
    }
    hessian = hessian_of(Importances(**known), 256)

    def read_rows(start, stop):
        return weights[start:stop]

    sample = Sample(np.arange(32), np.full(32, estimate.level), ONES[:256], 1.0)
    kinds = [BLOCK_TYPES[name] for name in ("Q3_K", "Q5_0", "Q6_K")]
    estimated = weight_rounding_costs(read_rows, sample, hessian, ONES[:256], kinds)
    for kind, cost in zip(kinds, estimated, strict=True):
        _, decoded = encode_rows(weights, kind, plan_feedback(hessian, kind.sub_block))
        found = np.square((weights - decoded) @ inputs.numpy().T).mean(axis=1).sum() / 2
        assert 0.7 < cost / found < 2, kind.name


@pytest.mark.parametrize("name", ["IQ2_XXS", "IQ2_S", "IQ3_XXS"])
def test_a_lattice_shrinks_the_weights_about_half_as_much_as_plain_rounding(name):
    kind = BLOCK_TYPES[name]
    hessian = hessian_of(Importances(), COLUMNS)
    [packed] = encode([WEIGHTS], hessian, ONES, kind)
    errors = WEIGHTS - gguf.dequantize(packed, gguf.GGMLQuantizationType[name])
    shrunk = np.vdot(errors, WEIGHTS) / np.vdot(errors_in(kind, hessian), WEIGHTS)
    assert 0.3 < shrunk < 0.7


def test_of_two_matrices_alike_the_earlier_gets_the_wider_type():
    sizes = {"IQ2_XXS": 66, "IQ3_XXS": 98}
    measured = {kind: usual_error(kind) for kind in sizes}
    assert compounded(measured, share_after=0) == measured
    for shares in ([0.9, 0.1], [0.1, 0.9]):
        costs = {share: compounded(measured, share) for share in shares}
        offers = {s: {k: TypeOffer(sizes[k], costs[s][k]) for k in sizes} for s in shares}
        assert choose_types(offers, sum(sizes.values())) == {0.9: "IQ3_XXS", 0.1: "IQ2_XXS"}

"""Error feedback between rows, and the Hessians that it takes, against slow, obvious versions."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.calibration.backward import backpropagate, probe_gradient
from anyprec_quant.refinement.hessians import Gathering, Hessians
from anyprec_quant.refinement.row_feedback import RowFeedback, damp
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import open_source


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.integers(0, 100))
def test_an_aim_is_the_least_loss_if_later_rows_are_free(batches, random_state):
    random = np.random.default_rng(random_state)
    rows = sum(batches)
    gradients = random.normal(size=(4 * rows, rows))
    hessian = gradients.T @ gradients + np.eye(rows)
    weight = random.normal(size=(rows, 6)).astype(np.float32)
    feedback = RowFeedback.under(torch.from_numpy(hessian).float(), 6, torch.float32)
    errors = np.zeros((0, 6))
    for count in batches:
        done = len(errors)
        batch = weight[done : done + count]
        best_errors = -np.linalg.solve(hessian[done:, done:], hessian[done:, :done] @ errors)
        aims = feedback.aim(batch)
        np.testing.assert_allclose(aims, batch - best_errors[:count], atol=1e-4)
        feedback.record(batch - aims.round())
        errors = np.vstack([errors, batch - aims.round()])


@pytest.mark.parametrize("value", [0.0, float("nan"), float("inf")])
def test_an_unusable_hessian_gives_no_feedback(value):
    assert RowFeedback.under(damp(torch.full((4, 4), value), 100), 6, torch.float32) is None


def test_a_row_that_no_gradient_reached_is_aimed_at_its_weights():
    hessian = torch.tensor([[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 0.0]])
    feedback = RowFeedback.under(damp(hessian, 100), 2, torch.float32)
    feedback.record(np.ones((1, 2), np.float32))
    aims = feedback.aim(np.zeros((2, 2), np.float32))
    assert (aims[0] > 0.4).all()
    assert (aims[1] == 0).all()


def test_the_outputs_hessian_sums_tempered_gradients_and_fills_the_disk_foretold(
    tiny_llama, tmp_path
):
    streamed = StreamedModel(open_source(tiny_llama), device="cpu", exact=True)
    structure = find_structure(streamed)
    gathering = Gathering(0.5, outputs=True)
    hessians = Hessians(tmp_path, streamed, structure, structure.links, gathering)
    window = torch.arange(40)
    hessians.add(window, np.random.default_rng(0))
    expected = {}

    def consume(layer, inputs, gradient):
        weights = (inputs.norm(dim=1) / gradient.norm(dim=1)).nan_to_num(posinf=0)
        expected[layer[0]] = (gradient * weights[:, None]).T @ gradient

    random = np.random.default_rng(0)
    seeded = window, lambda logits, _: probe_gradient(logits, random)
    backpropagate(streamed, structure, [seeded], consume)
    links = [link for link in structure.links if "self_attn" in link.parameter]
    assert links
    for link in links:
        hessian, _ = hessians.of_outputs(link)
        wanted = expected[link.parameter]
        torch.testing.assert_close(hessian, wanted, rtol=0, atol=0.01 * wanted.max())
    foretold = gathering.scratch_bytes(structure, structure.links, len(window))
    assert 0.9 * foretold < sum(hessians.sizes()) <= foretold

"""A compact calibration: its text, its gradients, and how often it reads the model."""

from itertools import groupby

import numpy as np
import pytest
import torch
from model_edits import edit_tensors
from safetensors.torch import load_file
from tiny import byte_tokenizer, save_model

from anyprec_quant import calibrate, quantize
from anyprec_quant.calibration import sensitivities
from anyprec_quant.calibration.backward import offloading_activations, probe_gradient, token_shares
from anyprec_quant.calibration.calibration_options import Calibration
from anyprec_quant.calibration.importances import builtin_windows
from anyprec_quant.calibration.moments import Moments, share_among_experts
from anyprec_quant.calibration.windows import LEAST_TOKENS, MOST_TOKENS
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import ROUNDED_BLOCKS
from anyprec_quant.jobs.checking import check_text
from anyprec_quant.source.source import open_source

TEMPLATE = "{% for m in messages %}<s>{{ m.role }}:{{ m.content }}</s>{% endfor %}"


def test_the_probes_covariance_is_the_curvature_of_the_kl():
    logits = torch.tensor([2.0, 0.5, -1.0, 0.0, -torch.inf])
    probes = probe_gradient(logits.repeat(40_000, 1), np.random.default_rng(0))
    p = logits.softmax(dim=0)
    expected = p.diag() - p.outer(p)
    torch.testing.assert_close(probes.T @ probes / len(probes), expected, atol=4e-3, rtol=0)


def test_a_massive_token_with_a_small_gradient_counts_as_any_other():
    sizes = torch.tensor([3.0, 3e6, 0.0])
    counted = token_shares(sizes, torch.tensor([2.0, 2e-6, 1.0])) * sizes
    assert counted.tolist() == pytest.approx([float(counted[0])] * 2 + [0], rel=1e-4)


@pytest.mark.parametrize(
    ("template", "opening"),
    [(TEMPLATE, "<s>user:hi!"), (None, "User: hi!"), ("{{ raise_exception('no') }}", "User: hi!")],
)
def test_the_built_in_chats_are_in_the_models_template(tmp_path, template, opening):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    tokenizer.save_pretrained(save_model(tmp_path))
    windows = builtin_windows(open_source(tmp_path), Calibration(sensitivities=True), None, 10**6)
    text = "".join(map(tokenizer.decode, windows))
    assert text.startswith(opening) and min(map(len, windows)) >= 64
    assert not any(line in text for line in check_text().splitlines() if len(line) > 30)


def test_the_built_in_text_is_read_until_the_estimates_settle(tiny_llama, tmp_path, monkeypatch):
    def tokens(settled_error, **options):
        monkeypatch.setattr(sensitivities, "SETTLED_ERROR", settled_error)
        return calibrate(tiny_llama, tmp_path / "i", compact=True, overwrite=True, **options).tokens

    assert 0 <= tokens(1) - LEAST_TOKENS < 256
    assert 0 <= tokens(0) - MOST_TOKENS < 256
    assert tokens(1, samples=7) > 6 * 256


@pytest.mark.parametrize("tokens", [100, 1600])
def test_the_variance_is_that_of_repeated_measurements(tokens):
    random = torch.Generator().manual_seed(0)
    moments = Moments(torch.float32)
    for inputs in torch.randn(tokens, 256, generator=random).split(100):
        moments.add(inputs, torch.randn(len(inputs), 4000, generator=random).square())
    # All rows are alike. It counts each term's whole square, which is 1.5 times its variance here.
    scatter = float(moments.estimate(tokens).rows.var())
    assert moments.variance == pytest.approx(1.5 * scatter, rel=0.15)


@pytest.mark.parametrize(
    ("model_type", "seq_len", "lengths"),
    [("mixtral", None, {512}), ("mixtral", 256, {256}), ("llama", None, {256})],
)
def test_experts_get_joined_windows(tmp_path, monkeypatch, model_type, seq_len, lengths):
    source = save_model(tmp_path / "source", model_type, max_position_embeddings=600)
    seen = set()
    add = sensitivities._Measurement.add

    def noting(run, windows, scratch):
        seen.update(map(len, windows))
        add(run, windows, scratch)

    monkeypatch.setattr(sensitivities._Measurement, "add", noting)
    options = {"text": ["abc " * 400], "samples": 4, "seq_len": seq_len}
    assert calibrate(source, tmp_path / "i", compact=True, **options).windows == 4
    assert seen == lengths


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.bool])
def test_a_tensor_comes_back_from_the_file_as_it_was(tmp_path, dtype):
    values = torch.randn(40, 30, 32, generator=torch.Generator().manual_seed(0)).round().to(dtype)
    views = [values, values.permute(2, 0, 1), values[:, ::2], values[:1].expand(50, -1, -1)]
    with offloading_activations(tmp_path) as stash:
        saved = [stash.put(view) for view in views]
        for view, give_back in zip(views, saved, strict=True):
            assert give_back() is not view and torch.equal(give_back(), view)
    assert not list(tmp_path.iterdir())


def test_only_what_is_past_the_bound_goes_to_the_file(tmp_path):
    values = torch.ones(1 << 15)
    with offloading_activations(tmp_path, 2 * values.nbytes) as stash:
        assert [stash.put(values)() is values for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("model_type", ["llama", "mixtral", "gpt2"])
def test_a_model_larger_than_memory_gets_the_same_importances(tmp_path, monkeypatch, model_type):
    source = save_model(tmp_path / "source", model_type, tie_word_embeddings=True)
    calibrate(source, tmp_path / "cached", compact=True, samples=4)
    monkeypatch.setattr(sensitivities, "free_memory", lambda _: 0)
    calibrate(source, tmp_path / "streamed", compact=True, samples=4)
    assert (tmp_path / "streamed").read_bytes() == (tmp_path / "cached").read_bytes()


def test_a_model_larger_than_memory_is_read_four_times(tmp_path, monkeypatch):
    source = save_model(tmp_path / "source", num_hidden_layers=3)
    blocks = []

    def noting(tensor, unchanged=StoredTensor.map):
        if tensor.path.parent == source and tensor.name.endswith("up_proj.weight"):
            blocks.append(int(tensor.name.split(".")[2]))
        return unchanged(tensor)

    monkeypatch.setattr(StoredTensor, "map", noting)
    monkeypatch.setattr(sensitivities, "free_memory", lambda _: 0)
    assert quantize(source, tmp_path / "out", compact=True, workers=1).check
    assert [block for block, _ in groupby(blocks)].count(1) == 4


def test_an_expert_that_is_seldom_reached_gets_what_its_stack_shares(tmp_path):
    """Sixteen experts share twelve tokens, so each has seen a few or none."""
    experts = {"num_local_experts": 16, "num_experts_per_tok": 2, "num_hidden_layers": 1}
    source = save_model(tmp_path / "source", "mixtral", **experts)
    with edit_tensors(source) as tensors:
        tensors["model.layers.0.post_attention_layernorm.weight"][::16] *= 10
    assert calibrate(source, tmp_path / "few", compact=True, samples=1, seq_len=12).unreached
    found = load_file(tmp_path / "few")
    names = [name for name in found if name.endswith("w1.weight")]
    assert len(names) == 16
    levels = torch.stack([found[f"{name}_sensitivity"].mean() for name in names])
    assert levels.min() > 0.5 * levels.max()
    for name in names:
        columns = found[name]
        assert columns[::16].min() > 4 * columns.median()
        explained = found[f"{name}_directions"].float().square().sum(dim=0)
        assert explained.sum() > 0 and (explained <= columns).all()


def test_an_expert_that_is_often_reached_keeps_its_own():
    random = torch.Generator().manual_seed(0)
    stack = []
    for column, tokens in enumerate([4000, 4000, 2]):
        moments = Moments(torch.float32)
        for inputs in torch.randn(tokens, 32, generator=random).split(250):
            inputs[:, column] *= 5
            moments.add(inputs, torch.ones(len(inputs), 8))
        stack.append(moments.estimate(8002))
    first, _, rare = shared = share_among_experts(stack)
    assert first.columns[0].item() == pytest.approx(stack[0].columns[0].item(), rel=0.03)
    assert rare.columns[:2].min() > 5 * rare.columns[2]
    assert sum(each.level for each in shared) == pytest.approx(sum(each.level for each in stack))


def test_the_rounding_of_inputs_is_what_a_real_rounding_loses():
    """Each token has its own outlier, and the first a massive one. No mean square shows that."""
    random = torch.Generator().manual_seed(0)
    inputs = torch.randn(400, 512, generator=random)
    inputs[range(400), torch.randint(256, (400,), generator=random)] = 30
    inputs[0, 300] = 1e4
    moments = Moments(torch.float32)
    moments.add(inputs, torch.ones(400, 8))
    estimate = moments.estimate(400)
    for block, found in zip(
        ROUNDED_BLOCKS, estimate.level * estimate.details.rounding, strict=True
    ):
        blocks = inputs.view(400, -1, block)
        steps = blocks.abs().amax(dim=2, keepdim=True) / 127
        errors = ((blocks / steps).round() * steps - blocks).flatten(1).square().mean(dim=0)
        # All costs are raised by 40%, for other text.
        expected = 1.4 * errors.view(2, -1).sum(dim=1)
        assert found.view(2, -1).sum(dim=1).tolist() == pytest.approx(expected.tolist(), rel=0.05)

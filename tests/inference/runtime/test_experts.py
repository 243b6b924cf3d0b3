"""Experts, and matrices that transformers splits, stay packed and give the dense answer."""

import copy
import itertools
import pickle
from functools import partial

import pytest
import torch
from runtime_support import TOKENS, assert_same_model, dense_model, edit_tensors, logits, quantized
from support.sweep_models import save_tiny_model
from tiny import save_model
from torch import nn
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, load, quantize, set_precision
from anyprec_quant.inference.runtime.hf.layers import can_pack
from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix

pytestmark = pytest.mark.filterwarnings("error:.*dequantized on loading")

EXPERTS = 6
SMALL = {"num_hidden_layers": 1, "num_experts_per_tok": 2, "head_dim": 16}
# A matrix for each expert; then 3D, transposed and interleaved, with biases.
FAMILIES = {
    "qwen3_moe": {"num_experts": EXPERTS, "moe_intermediate_size": 80},
    "gpt_oss": {"num_local_experts": EXPERTS},
}


def enlarge(tensors):
    """The usual initialization leaves the biases at zero, and the gate nearly linear."""
    random = torch.Generator().manual_seed(0)
    for name, tensor in tensors.items():
        if ".experts." in name:
            tensor.normal_(std=0.15, generator=random)


@pytest.fixture(
    scope="module",
    params=[(family, compact) for family in FAMILIES for compact in (False, True)],
    ids=str,
)
def checkpoint(request, tmp_path_factory):
    family, compact = request.param
    folder = tmp_path_factory.mktemp("experts")
    options = {"compact": compact, "parent_bits": 4}
    return quantized(folder, family, options, enlarge, **SMALL, **FAMILIES[family])


def experts_of(model):
    return model.model.layers[0].mlp.experts


def routed(tokens, dtype=torch.float32):
    random = torch.Generator().manual_seed(tokens)
    weights, chosen = torch.rand(tokens, EXPERTS, generator=random).topk(2)
    return torch.randn(tokens, 64, generator=random).to(dtype), chosen, weights.to(dtype)


def error(found, expected):
    return float((found.float() - expected).norm() / expected.norm())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@torch.no_grad()
def test_any_number_of_tokens_gives_the_dense_answer(checkpoint, dtype, each_target):
    model = load(checkpoint, dtype=dtype)
    for bits in (4, 3):
        set_precision(model, bits)
        dense = experts_of(dense_model(checkpoint, bits))
        for tokens in (1, 2, 40):
            found = experts_of(model)(*routed(tokens, dtype))
            assert found.dtype == dtype
            assert error(found, dense(*routed(tokens))) < (1e-5 if dtype == torch.float32 else 0.03)
    assert experts_of(model)(*routed(0, dtype)).shape == (0, 64)


@pytest.mark.parametrize("checkpoint", [("qwen3_moe", False)], indirect=True, ids=str)
@pytest.mark.parametrize("tokens", [1, 40])
@torch.no_grad()
def test_only_the_routed_experts_are_touched(checkpoint, tokens):
    experts = experts_of(load(checkpoint))
    hidden, _, weights = routed(tokens, torch.bfloat16)
    chosen = torch.tensor([[4, 1]] * tokens)
    expected = experts(hidden, chosen, weights)
    for stack in experts.packed:
        for matrix, _ in (each for expert in (0, 2, 3, 5) for each in stack.slices[expert]):
            matrix.planes = matrix.planes[:0]
    assert torch.equal(experts(hidden, chosen, weights), expected)
    with pytest.raises(AnyprecError, match="wrong shape"):
        experts(hidden, chosen + 1, weights)
    routed_to = experts.packed[0].slices[4][0].matrix
    routed_to.planes = ~routed_to.planes  # The addresses of the last call are now stale.
    assert error(experts(hidden, chosen, weights), expected.float()) > 0.3
    for shift in (-2, 2):
        with pytest.raises(AnyprecError, match="from 0 to 5"):
            experts(hidden, chosen + shift, weights)


def test_gradients_reach_the_inputs_and_the_router(checkpoint):
    model = load(checkpoint, dtype="float32")
    gradients = []
    for each in (model, dense_model(checkpoint, 4)):
        hidden, chosen, weights = routed(5)
        outputs = experts_of(each)(hidden.requires_grad_(), chosen, weights.requires_grad_())
        gradients.append(torch.autograd.grad(outputs.square().sum(), (hidden, weights)))
    assert max(map(error, *gradients)) < 1e-5
    outputs = experts_of(model)(hidden, chosen, weights)
    set_precision(model, 3)
    [late] = torch.autograd.grad(outputs.square().sum(), hidden)
    assert torch.equal(late, gradients[0][0])  # The way back is at the width of the way there.


@pytest.mark.parametrize("checkpoint", [("gpt_oss", True)], indirect=True, ids=str)
def test_a_graph_serves_any_routing(checkpoint):
    experts = experts_of(load(checkpoint, dtype="float32"))
    hidden, chosen, weights = routed(3)
    compiled = torch.compile(experts, backend="aot_eager", fullgraph=True)
    for routing in (chosen, (chosen + 1) % EXPERTS):
        found, expected = (
            each(hidden.requires_grad_(), routing, weights) for each in (compiled, experts)
        )
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(
            *(torch.autograd.grad(each.sum(), hidden) for each in (found, expected))
        )
    with torch.no_grad():
        traced = torch.export.export(experts, (hidden, chosen, weights)).module()
        assert error(traced(hidden, routing, weights), expected) < 1e-5


def test_copies_and_other_ways_of_running(checkpoint, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(checkpoint, dtype=torch.float32)
    dense = dense_model(checkpoint, 4)
    assert not any(value.ndim == 3 for value in model.parameters())
    torch.testing.assert_close(
        experts_of(model).down_proj.clone(), experts_of(dense).down_proj.data
    )
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        set_precision(other, 3)
        torch.testing.assert_close(other(TOKENS).logits, logits(dense_model(checkpoint, 3)))
    for implementation in ("eager", "grouped_mm"):
        model.set_experts_implementation(implementation)
        assert_same_model(model, dense)
    model.save_pretrained(tmp_path)
    assert "_implementation" not in (tmp_path / "config.json").read_text()


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Large enough for several threads."""
    sizes = {"hidden_size": 512, "moe_intermediate_size": 512, "num_experts": 2}
    folder = tmp_path_factory.mktemp("wide")
    return quantized(folder, "qwen3_moe", {"parent_bits": 4}, **SMALL, **sizes)


def test_at_four_bits_it_holds_under_two_fifths(wide):
    original = AutoModelForCausalLM.from_pretrained(wide.with_name("source"))
    assert load(wide).get_memory_footprint() < 0.4 * original.get_memory_footprint()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@torch.no_grad()
def test_threads_share_the_experts_or_their_rows(wide, dtype, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    experts = experts_of(load(wide, dtype=dtype))
    dense = experts_of(dense_model(wide, 4))
    hidden = torch.randn(1, 512, generator=torch.Generator().manual_seed(0)).to(dtype)
    weights = torch.tensor([[0.75, 0.25]])
    for threads, chosen in itertools.product((1, 2, 3), ([1, 0], [0, 1, 1])):
        torch.set_num_threads(threads)
        routing = torch.tensor([chosen]), weights[:, chosen]
        assert error(experts(hidden, *routing), dense(hidden.float(), *routing)) < 0.01


def test_rare_experts_get_fewer_bits_but_none_is_starved(tmp_path):
    source = save_model(tmp_path / "source", "gpt_oss", num_local_experts=4, **SMALL)
    biases = {"model.layers.0.mlp.router.bias": torch.tensor([0, 0, -0.3, -100]).bfloat16()}
    edit_tensors(source, lambda tensors: tensors.update(biases))
    options = {"bpw": 6, "embeddings": False, "samples": 2, "seq_len": 128, "workers": 1}
    assert quantize(source, tmp_path / "mix", **options).unreached == 2
    experts = experts_of(load(tmp_path / "mix"))
    for stack in experts.packed:
        [matrix] = stack.matrices
        groups = experts.selector.view.allocation[matrix.name]
        *usual, rare, unreached = (sum(counts) / stack.rows for counts in groups)
        mean = (sum(usual) + rare + unreached) / 4
        for seldom in (rare, unreached):  # A quarter of the mean sensitivity is one bit less.
            assert mean - 1 < seldom < min(usual) - 0.5


# Experts that transformers' interface does not run, and then matrices that it splits.
@pytest.mark.parametrize(
    ("model_type", "compact"), [("llama4_text", False), ("jetmoe", False), ("hrm_text", True)]
)
def test_other_code_multiplies_from_the_planes(tmp_path, monkeypatch, model_type, compact):
    cycles = (
        {"H_cycles": 1, "L_cycles": 1, "num_layers_per_stack": 1}
        if model_type == "hrm_text"
        else {}
    )
    source = save_tiny_model(
        tmp_path / "source", model_type, num_hidden_layers=2 if cycles else 1, **cycles
    )
    checkpoint = tmp_path / "packed"
    quantize(source, checkpoint, calibration="none", workers=1, compact=compact, parent_bits=4)
    model = load(checkpoint, dtype="float32")
    dense = dense_model(checkpoint, 4)
    assert any(isinstance(module, CompositeMatrix) for module in model.modules())
    monkeypatch.delattr(CompositeMatrix, "dequantize")
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_same_model(model, dense)


@pytest.mark.parametrize(
    ("body", "packs"),
    [
        ("x @ self.weight.T + self.bias", True),
        ("x @ self.weight.T", False),
        ("linear(x, self.weight, self.bias).clamp(max=1e4)", False),
        ("linear(x.float(), self.weight.float(), self.bias.float())", False),
        ("linear(x, self.weight.view(2, 8, 8)[0])", False),
    ],
)
def test_a_subclass_of_linear_is_packed_if_it_only_multiplies(body, packs):
    forward = eval(f"lambda self, x: {body}", {"linear": nn.functional.linear})
    layer = type("Own", (nn.Linear,), {"forward": forward})(8, 16)
    assert can_pack(layer, None, False) == packs

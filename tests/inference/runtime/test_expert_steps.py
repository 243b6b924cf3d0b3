"""A mixture in our kernels, against transformers' own code on the same weights in float32."""

from functools import partial

import pytest
import torch
from compact_support import compact
from fused_support import assert_close, needs_integers
from gguf_support import save_sharp_model
from tiny import save_model

from anyprec_quant import load
from anyprec_quant.inference.runtime.fused.binder import Binder, run_steps
from anyprec_quant.inference.runtime.fused.parts import Experts
from anyprec_quant.inference.runtime.fused.steps import BlockSteps
from anyprec_quant.inference.runtime.hf.fused_families import FAMILIES
from anyprec_quant.inference.runtime.hf.fused_reading import read_decoder

pytestmark = needs_integers
WIDTH = 256  # With so many weights, threads share out the work.
SIZES = {"hidden_size": WIDTH, "num_hidden_layers": 1, "num_experts_per_tok": 3}
SHARED = {"num_experts": 7, "moe_intermediate_size": 264, "shared_expert_intermediate_size": 32}


@pytest.fixture(scope="module", params=["granitemoe", "qwen2_moe"])
def checkpoint(request, tmp_path_factory):
    """One stack with gates and ups; then a matrix each, shares that fall short of one, and more."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "granitemoe":
        save_sharp_model(folder / "in", "granitemoe", torch.bfloat16, num_local_experts=7, **SIZES)
    else:
        save_model(folder / "in", "qwen2_moe", initializer_range=0.06, **SIZES, **SHARED)
    return compact(folder / "in", folder / "out", calibration="none", parent_bits=4, check=False)


def mix(model, hidden, is_prefill):
    [weights] = read_decoder(model).blocks
    assert isinstance(weights.mlp, Experts)
    binder = Binder(weights.target, len(hidden), is_prefill)
    block = BlockSteps(binder, weights, model.hf_quantizer.placement.weights.selector.view)
    block._experts(weights.mlp)
    work = binder.buffer("work", WIDTH).copy_(hidden)
    run_steps(block.take())
    return work.float()


@pytest.mark.parametrize("is_prefill", [False, True])
@torch.no_grad()
def test_each_token_gets_its_own_experts(checkpoint, each_target, is_prefill, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    exact = load(checkpoint, dtype="float32")
    family = FAMILIES[exact.config.model_type]
    mixture = getattr(exact.model.layers[0], family.mlp)
    hidden = torch.randn(40, WIDTH, generator=torch.Generator().manual_seed(0)).bfloat16().float()
    best = (hidden @ getattr(mixture, family.router).weight.T).topk(4).values
    hidden = hidden[best[:, 2] - best[:, 3] > 0.05]  # Rounding could decide a closer race.
    assert len(hidden) > 20
    model = load(checkpoint)
    found = mix(model, hidden, is_prefill)
    for own, expected in zip(found, mixture(hidden[None])[0], strict=True):
        assert_close(own, expected)
    for threads, tokens in ((1, 1), (2, 1), (3, 1), (3, 9)):
        torch.set_num_threads(threads)
        assert torch.equal(mix(model, hidden[-tokens:], is_prefill), found[-tokens:])


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_equal_logits_or_none_choose_experts_that_exist(checkpoint, value):
    hidden = torch.ones(2, WIDTH)
    hidden[0] = value
    found = mix(load(checkpoint), hidden, False)
    assert found.isfinite().all(dim=1).tolist() == [value == 0, True]

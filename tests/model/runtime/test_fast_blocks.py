"""The short cut through a block gives what the block's own code does, or stands aside."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from arm_emulator import emulate
from compact_support import compact
from model_edits import edit_tensors
from peft import LoraConfig, get_peft_model
from runtime_support import TOKENS
from tiny import save_model
from transformers import DynamicCache, StaticCache

from anyprec_quant import load, set_precision
from anyprec_quant.kernels.matmul import between
from anyprec_quant.kernels.matmul.octets import input_peak
from anyprec_quant.kernels.matmul.targets import TARGETS, supported_targets
from anyprec_quant.model.runtime import blocks

BEST = TARGETS[supported_targets()[0]]
pytestmark = pytest.mark.skipif(not BEST.dot, reason="no integer kernel")
ROUTED = {"num_experts_per_tok": 2, "moe_intermediate_size": 64}
SETTINGS = {
    "Llama": {"attention_bias": True, "mlp_bias": True},
    "Mistral": {"sliding_window": 4},
    "Qwen2": {},
    "Qwen3": {"head_dim": 32},
    # Every token takes both experts, so that rounding cannot change the routing.
    "Mixtral": {"num_local_experts": 2, "sliding_window": 4},
    "Qwen2Moe": {"num_experts": 2, "shared_expert_intermediate_size": 64, **ROUTED},
    "Qwen3Moe": {"num_experts": 2, "head_dim": 32, "mlp_only_layers": [1], **ROUTED},
}


def make(folder, family):
    kind = family.replace("Moe", "_moe").lower()
    source = save_model(folder / "source", kind, initializer_range=0.1, **SETTINGS[family])
    with edit_tensors(source) as tensors:
        for tensor in tensors.values():
            if tensor.ndim == 1:  # Norms start as ones, and biases as zeros.
                tensor += torch.linspace(-0.5, 0.5, len(tensor))
    is_plain = family in ("Mistral", "Mixtral", "Qwen2Moe")  # Either format takes it.
    return compact(source, folder / "compact", calibration="none", compact=not is_plain)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return make(tmp_path_factory.mktemp("blocks"), "Qwen3")


@pytest.fixture
def short_cuts(monkeypatch):
    """Whether each call of a block took it."""
    taken, run = [], blocks._ShortCut.run

    def counted(*arguments):
        result = run(*arguments)
        taken.append(result is not None)
        return result

    monkeypatch.setattr(blocks._ShortCut, "run", counted)
    return taken


def decode(model, cache=None, mode=torch.no_grad):
    """Eight tokens, one at a time, of which the second is masked."""
    cache = DynamicCache(config=model.config) if cache is None else cache
    mask = torch.arange(8)[None] != 1
    with mode():
        steps = [
            model(
                TOKENS[:, i : i + 1], attention_mask=mask[:, : i + 1], past_key_values=cache
            ).logits
            for i in range(8)
        ]
    return torch.cat(steps, dim=1).detach().float()


def assert_close(found, expected):
    """Each rounds its inputs to bytes, which have a bit less on some targets."""
    assert (found - expected).norm() < 0.03 * 127 / input_peak(BEST) * expected.norm()


@pytest.mark.parametrize("family", [*blocks.FAMILIES, *blocks.MIXTURES])
def test_it_is_the_blocks_own_forward_pass(family, tmp_path, short_cuts):
    model = load(make(tmp_path, family))
    for mode, precision in ((torch.inference_mode, {}), (torch.no_grad, {"bits": 3})):
        set_precision(model, **precision)
        expected = decode(model, mode=torch.enable_grad)
        assert not short_cuts
        assert_close(decode(model, mode=mode), expected)
        assert_close(decode(model, StaticCache(model.config, 16)), expected)
        assert short_cuts == [True] * 32
        short_cuts.clear()


def test_hooks_adapters_and_edits_are_seen(checkpoint, short_cuts):
    model, calls = load(checkpoint), []
    plain, block = decode(model), model.model.layers[1]
    with block.mlp.act_fn.register_forward_hook(lambda *_: calls.append(1)):
        decode(model)
    assert len(calls) == 8 and torch.equal(decode(model), plain)

    block.input_layernorm.weight.data = 3 * block.input_layernorm.weight.data
    block.mlp.up_proj.weight.mul_(2)
    assert_close(decode(model), decode(model, mode=torch.enable_grad))
    assert (decode(model) - plain).norm() > 0.2 * plain.norm()

    adapted = get_peft_model(
        model, LoraConfig(target_modules=["v_proj"], init_lora_weights=False)
    ).eval()
    short_cuts.clear()
    assert_close(decode(adapted), decode(adapted, mode=torch.enable_grad))
    assert short_cuts == [False] * 16


def test_copies_and_concurrent_callers(checkpoint):
    model = load(checkpoint)
    expected = decode(model)
    assert torch.equal(decode(copy.deepcopy(model)), expected)
    assert type(pickle.loads(pickle.dumps(model.model.layers[0]))) is type(model.model.layers[0])
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(decode, [model] * 8):
            assert_close(found, expected)


@pytest.mark.parametrize("target", dict.fromkeys([*supported_targets(), "neon"]))
def test_each_step_against_torch(target, monkeypatch):
    if target not in supported_targets():
        emulate(monkeypatch)
    values, first, second = (
        3 * torch.randn(3, 48, generator=torch.Generator().manual_seed(0))
    ).bfloat16()
    values[:4] = torch.tensor([200, -200, 0, -20])
    x, a, b = (tensor.double() for tensor in (values, first, second))
    expected = {
        "norm": x / (x.square().mean() + 0.5).sqrt() * a,
        "turn": x * a + torch.cat([-x[24:], x[:24]]) * b,
        "gate": torch.nn.functional.silu(x) * a,
        "add": x + a,
    }
    for step, exact in expected.items():
        out = values.repeat(2, 1)
        addresses = (tensor.data_ptr() for tensor in (out, out, first, second))
        between.step_kernel(target, step)(between.pack_job(*addresses, 48, 2, 0.5))
        torch.testing.assert_close(out.double(), exact.expand(2, -1), rtol=2**-8, atol=1e-30)

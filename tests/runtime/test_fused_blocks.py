"""A fused block gives what the block's own code does, or stands aside."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from compact_support import compact
from model_edits import edit_tensors
from peft import LoraConfig, get_peft_model
from runtime_support import TOKENS
from tiny import save_model
from transformers import DynamicCache, StaticCache
from transformers.models.qwen3.modeling_qwen3 import Qwen3DecoderLayer

from anyprec_quant import load, set_precision
from anyprec_quant.kernels.codegen.targets import TARGETS, supported_targets
from anyprec_quant.kernels.matmul.int8 import input_peak
from anyprec_quant.runtime.hf import blocks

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
def fused_calls(monkeypatch):
    """Whether each call of a block was fused."""
    taken = []
    run = blocks._BlockReading.run

    def counted(*arguments):
        result = run(*arguments)
        taken.append(result is not None)
        return result

    monkeypatch.setattr(blocks._BlockReading, "run", counted)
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
    """Each rounds its inputs to int8, which has a bit less on some targets."""
    assert (found - expected).norm() < 0.03 * 127 / input_peak(BEST) * expected.norm()


@pytest.mark.parametrize("family", [*blocks.FAMILIES, *blocks.MIXTURES])
def test_it_is_the_blocks_own_forward_pass(family, tmp_path, fused_calls):
    model = load(make(tmp_path, family))
    for mode, precision in ((torch.inference_mode, {}), (torch.no_grad, {"bits": 3})):
        set_precision(model, **precision)
        expected = decode(model, mode=torch.enable_grad)
        assert not fused_calls
        assert_close(decode(model, mode=mode), expected)
        assert_close(decode(model, StaticCache(model.config, 16)), expected)
        assert fused_calls == [True] * 32
        fused_calls.clear()


def test_hooks_adapters_and_edits_are_seen(checkpoint, fused_calls):
    model = load(checkpoint)
    calls = []
    plain = decode(model)
    block = model.model.layers[1]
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
    fused_calls.clear()
    assert_close(decode(adapted), decode(adapted, mode=torch.enable_grad))
    assert fused_calls == [False] * 16


def test_copies_and_concurrent_callers(checkpoint):
    model = load(checkpoint)
    expected = decode(model)
    assert torch.equal(decode(copy.deepcopy(model)), expected)
    assert torch.equal(decode(pickle.loads(pickle.dumps(model))), expected)
    assert type(model.model.layers[0]) is Qwen3DecoderLayer
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(decode, [model] * 8):
            assert torch.equal(found, expected)

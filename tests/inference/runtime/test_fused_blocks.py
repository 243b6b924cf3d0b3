"""A fused block gives what the block's own code does, or stands aside."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fused_support import IN_FORWARD_PASS, assert_close, family_checkpoint, needs_integers
from peft import LoraConfig, get_peft_model
from runtime_support import TOKENS
from transformers import ContinuousBatchingConfig, DynamicCache, GenerationConfig, StaticCache
from transformers.models.qwen3.modeling_qwen3 import Qwen3DecoderLayer

from anyprec_quant import load, set_precision
from anyprec_quant.inference.runtime.hf import fused_forward

pytestmark = needs_integers


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return family_checkpoint(tmp_path_factory, "qwen3")


@pytest.fixture
def fused_calls(monkeypatch):
    """Whether each call of a block was fused."""
    taken = []
    run = fused_forward._BlockSnapshot.run

    def counted(*arguments):
        result = run(*arguments)
        taken.append(result is not None)
        return result

    monkeypatch.setattr(fused_forward._BlockSnapshot, "run", counted)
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


@pytest.mark.parametrize("family", IN_FORWARD_PASS)
def test_it_is_the_blocks_own_forward_pass(family, each_target, tmp_path_factory, fused_calls):
    model = load(family_checkpoint(tmp_path_factory, family))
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


def test_copies_and_concurrent_callers(checkpoint, fused_calls):
    model = load(checkpoint)
    expected = decode(model)
    assert torch.equal(decode(copy.deepcopy(model)), expected)
    assert torch.equal(decode(pickle.loads(pickle.dumps(model))), expected)
    assert type(model.model.layers[0]) is Qwen3DecoderLayer
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(decode, [model] * 8):
            assert torch.equal(found, expected)
    assert fused_calls == [True] * (11 * 16)


def test_transformers_continuous_batching(checkpoint):
    model = load(checkpoint)
    prompt = TOKENS[:, :6]
    settings = GenerationConfig(max_new_tokens=3, do_sample=False, eos_token_id=257)
    room = ContinuousBatchingConfig(num_blocks=4, max_batch_tokens=16)
    [result] = model.generate_batch(prompt.tolist(), settings, room, progress_bar=False).values()
    assert result.generated_tokens == model.generate(prompt, settings)[0, 6:].tolist()

"""Each way in which a file's tensor can differ from the model's parameter."""

import shutil

import pytest
import torch
from runtime_support import assert_same_model, dense_model, logits, quantized
from transformers import AutoConfig, AutoModelForImageTextToText

from anyprec_quant import AnyprecError, load, quantize, set_precision
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.inference.runtime.hf.layers import PackedLayer


def drop_prefix(tensors):
    for name in list(tensors):
        tensors[name.removeprefix("transformer.")] = tensors.pop(name)


def give_biases(tensors):
    for name, tensor in tensors.items():
        if name.endswith(".bias"):
            tensor.copy_(torch.linspace(-0.1, 0.1, tensor.numel()).view_as(tensor))


def store_head(tensors):
    tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"].clone()


def add_ignored(tensors):
    tensors["model.layers.0.self_attn.rotary_emb.inv_freq"] = torch.ones(8)
    tensors["model.layers.1.mlp.up_proj.weight"] = torch.ones(112, 64)


def make_huge(tensors):
    tensors["model.layers.0.mlp.up_proj.weight"] *= 2.0**24
    tensors["model.layers.0.mlp.down_proj.weight"] *= 2.0**-24


PARENT_BITS = 5  # One more than is loaded.
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
# RWKV rescales only the blocks after its first.
RESCALED = {"rescale_every": 1, "attention_hidden_size": 64, "num_hidden_layers": 2}
ONE_EXPERT_LEFT = {"exclude": ["*.experts.1.w1.*"]}

# name: (model type, arguments of `quantized`, the number of layers that must stay packed)
CASES = {
    "tied": ("llama", {"tie_word_embeddings": True}, 7),
    "tied-and-stored": ("llama", {"tie_word_embeddings": True, "edit": store_head}, 7),
    "ignored-tensors": ("llama", {"edit": add_ignored}, 7),
    "float32-codebooks": ("llama", {"edit": make_huge}, 7),
    "biases": ("qwen2", {"edit": give_biases}, 7),
    "fused-qkv": ("phi3", {}, 4),
    "conv1d": ("gpt2", {"edit": give_biases}, 4),
    "no-prefix": ("gpt2", {"edit": drop_prefix}, 4),
    "one-matrix-an-expert": ("mixtral", EXPERTS, 4),
    "some-experts-excluded": ("mixtral", {**EXPERTS, "options": ONE_EXPERT_LEFT}, 4),
    "3d-experts": ("gpt_oss", {**EXPERTS, "head_dim": 16}, 4),
    "reads-weight": ("mamba", {}, 4),
    "rescales-weight": ("rwkv", RESCALED, 14),
    "linear-subclass": ("falcon", {}, 4),
}


@pytest.fixture(params=[False, True], ids=["plain", "compact"])
def compact(request):
    return request.param


def check_round_trip(checkpoint, saved, packed_layers, **auto):
    model = load(checkpoint, bits=4, dtype=torch.float32)
    packed = [module for module in model.modules() if isinstance(module, PackedLayer)]
    assert len(set(packed) - {model.get_output_embeddings()}) == packed_layers
    assert_same_model(model, dense_model(checkpoint, 4, **auto))
    wider = logits(model)

    set_precision(model, 3)
    assert_same_model(model, dense_model(checkpoint, 3, **auto))
    assert not torch.allclose(logits(model), wider, rtol=1e-4, atol=1e-5)

    model.save_pretrained(saved)
    assert open_checkpoint(saved).records.keys() == open_checkpoint(checkpoint).records.keys()
    assert torch.equal(logits(load(saved)), wider)
    return model


@pytest.mark.parametrize("case", CASES)
def test_loads_switches_and_saves(case, compact, tmp_path):
    model_type, settings, packed_layers = CASES[case]
    options = settings.get("options", {}) | {"compact": compact, "parent_bits": PARENT_BITS}
    settings = {"num_hidden_layers": 1} | settings | {"options": options}
    checkpoint = quantized(tmp_path, model_type, **settings)
    model = check_round_trip(checkpoint, tmp_path / "saved", packed_layers)
    if settings.get("tie_word_embeddings"):
        shared = "packed" if compact else "weight"
        assert getattr(model.lm_head, shared) is getattr(model.model.embed_tokens, shared)


@pytest.mark.parametrize("model_type", ["gemma3", "llava"])
def test_multimodal_parts_are_renamed(model_type, compact, tmp_path):
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}
    text = {"vocab_size": 300, "num_hidden_layers": 1, "num_key_value_heads": 2, "head_dim": 16}
    vision = {"num_hidden_layers": 1, "image_size": 32, "patch_size": 2}
    config = AutoConfig.for_model(
        model_type, text_config=sizes | text, vision_config=sizes | vision
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        AutoModelForImageTextToText.from_config(config).save_pretrained(tmp_path / "source")
    checkpoint = tmp_path / "packed"
    options = {"compact": compact, "parent_bits": PARENT_BITS}
    quantize(tmp_path / "source", checkpoint, calibration="none", workers=1, **options)

    model = check_round_trip(
        checkpoint, tmp_path / "saved", 7, auto_class=AutoModelForImageTextToText
    )
    layers = {f"{name}.weight" for name, _ in model.named_modules()}
    assert layers.isdisjoint(open_checkpoint(checkpoint).records)


def test_a_hub_id_is_found_in_the_callers_cache(tiny_checkpoint, tmp_path):
    repo = tmp_path / "models--someone--packed"
    commit = "a" * 40
    shutil.copytree(tiny_checkpoint, repo / "snapshots" / commit)
    (repo / "refs").mkdir()
    (repo / "refs/main").write_text(commit)
    model = load("someone/packed", cache_dir=tmp_path, local_files_only=True, token=False)
    assert torch.equal(logits(model), logits(load(tiny_checkpoint)))
    with pytest.raises(AnyprecError, match="Check cache_dir"):
        load("someone/packed", local_files_only=True)

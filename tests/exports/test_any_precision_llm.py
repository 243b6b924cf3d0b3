import json

import numpy as np
import pytest
import torch
from runtime_support import assert_same_model, quantized
from safetensors.numpy import load_file
from transformers import AutoConfig, AutoModelForCausalLM

from anyprec_quant import AnyprecError, export
from anyprec_quant.exports.any_precision_llm import to_qweight
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.kmeans.planes import pack_codes, unpack_codes

FORMAT = "any-precision-llm"
FITS = {"intermediate_size": 96}
ROPE = {"rope_parameters": {"rope_type": "default", "rope_theta": 5.0}}


def naive_qweight(codes, bits):
    """Set one bit at a time, where the GPU thread that owns its column looks for it."""
    rows, columns = codes.shape
    words = np.zeros((bits, rows, columns // 32), np.uint32)
    for column in range(columns):
        span, byte = divmod(column // 8, 128)
        threads = min(1024, columns - 1024 * span) // 32
        quarter, thread = divmod(byte, threads)
        for plane in range(bits):
            digit = (codes[:, column].astype(np.uint32) >> (bits - 1 - plane)) & 1
            words[plane, :, 32 * span + thread] |= digit << (31 - 8 * quarter - column % 8)
    return words.view(np.int32)


def test_a_case_worked_by_hand():
    codes = np.zeros((1, 64), np.uint8)
    codes[0, [1, 8, 63]] = 1
    assert to_qweight(pack_codes(codes, 1), 64).view(np.uint32).tolist() == [[[2**30, 2**31 + 1]]]


@pytest.mark.parametrize("columns", [32, 96, 576, 1024, 1536, 4096])
def test_the_layout(columns):
    codes = np.random.default_rng(columns).integers(0, 256, (3, columns), np.uint8)
    assert np.array_equal(to_qweight(pack_codes(codes, 8), columns), naive_qweight(codes, 8))


def test_a_whole_export(tmp_path):
    source = open_checkpoint(quantized(tmp_path, "qwen2", {"seed_bits": 2}, **FITS, **ROPE))
    output = export(source.folder, tmp_path / "out", format=FORMAT, bits=5)
    tensors = load_file(output / "model.safetensors")
    for name, record in source.records.items():
        codes = unpack_codes(source.planes(name, 5), record.matrix.columns)
        assert np.array_equal(
            tensors.pop(name.replace("weight", "qweight")), naive_qweight(codes, 5)
        )
        for bits in (3, 4, 5):
            lut = tensors.pop(name.replace("weight", f"lut{bits}"))
            assert (lut.dtype, lut.tobytes()) == (np.float16, source.codebook(name, bits).tobytes())
    assert tensors.keys() == source.copied.keys()
    for name, tensor in tensors.items():
        assert tensor.tobytes() == source.tensors[name].read().astype(np.float16).tobytes()

    config = json.loads((output / "config.json").read_text())
    modules = [f"mlp.{part}_proj" for part in ("down", "gate", "up")]
    modules += [f"self_attn.{part}_proj" for part in "koqv"]
    assert config["anyprec"] == {
        "seed_precision": 3,
        "parent_precision": 5,
        "group_count": 1,
        "arch_config": {"model_name": "model", "layers_name": "layers", "module_names": modules},
    }
    assert (config["dtype"], config.get("quantization_config")) == ("float16", None)
    assert (config["torch_dtype"], config["rope_theta"]) == ("float16", 5.0)
    tokenizer = json.loads((output / "tokenizer_config.json").read_text())
    assert tokenizer["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert_same_model(
        AutoModelForCausalLM.from_pretrained(
            source.folder.with_name("source"),
            config=AutoConfig.from_pretrained(output),
            dtype="float32",
        ),
        AutoModelForCausalLM.from_pretrained(source.folder.with_name("source"), dtype="float32"),
    )


def test_a_nested_model_name(tmp_path):
    checkpoint = quantized(tmp_path, "opt", ffn_dim=96, word_embed_proj_dim=64)
    output = export(checkpoint, tmp_path / "out", format=FORMAT)
    found = json.loads((output / "config.json").read_text())["anyprec"]["arch_config"]
    assert (found["model_name"], found["layers_name"]) == ("model.decoder", "layers")


def scale(name):
    return lambda tensors: tensors[name].mul_(2.0**24)


def drop_prefix(tensors):
    for name in list(tensors):
        tensors[name.removeprefix("model.")] = tensors.pop(name)


REFUSALS = {
    "not a multiple of 32": {},
    "rows are not a multiple of 16": {**FITS, "num_attention_heads": 8, "num_key_value_heads": 1},
    "lacks the prefix `model.`": {"model_type": "opt", "ffn_dim": 96, "edit": drop_prefix},
    "a model of type 'qwen3'": {**FITS, "model_type": "qwen3"},
    "plain linear layer": {"model_type": "gpt2"},
    "a width of 2 bits": {**FITS, "options": {"seed_bits": 2, "parent_bits": 2}},
    "blocks that differ": {**FITS, "options": {"exclude": ["model.layers.1.*"]}},
    "not named like": {**FITS, "edit": drop_prefix},
    "scale is beyond float16": {**FITS, "edit": scale("model.layers.0.mlp.up_proj.weight")},
    "values beyond float16": {**FITS, "edit": scale("model.norm.weight"), "dtype": torch.float32},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_the_layout_cannot_hold_is_refused(message, tmp_path):
    checkpoint = quantized(tmp_path, **REFUSALS[message])
    with pytest.raises(AnyprecError, match=message):
        export(checkpoint, tmp_path / "out", format=FORMAT)
    assert not (tmp_path / "out").exists()

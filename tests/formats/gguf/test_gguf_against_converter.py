"""Each family's tensors and metadata are those that llama.cpp's own converter writes."""

import os
import subprocess
import sys

import llama_cpp_converter
import numpy as np
import pytest
from gguf import GGUFReader, dequantize
from gguf_support import (
    FAMILY_SETTINGS,
    GEMMA4_MIXTURE,
    add_prediction_block,
    describe,
    float32_tensors,
    pack_experts,
    save_sharp_model,
)

SOURCE = os.environ.get("LLAMA_CPP_SOURCE")
pytestmark = pytest.mark.skipif(not SOURCE, reason="set LLAMA_CPP_SOURCE to llama.cpp's source")

# What published configs have, and the converter needs.
_INTERVAL = {"full_attention_interval": 2}
_SMOLVLM = {"architectures": ["VLlama3ForCausalLM"]}
CASES = {family: (family, {}) for family in FAMILY_SETTINGS if family != "gemma4_unified_text"} | {
    "gemma4 experts": ("gemma4", GEMMA4_MIXTURE | {"use_double_wide_mlp": False}),
    "gemma4_unified": ("gemma4_unified", {"moe_intermediate_size": None}),
    "gpt2": ("gpt2", {"n_ctx": 512, "intermediate_size": 256}),
    "gpt_oss mxfp4": ("gpt_oss", {}),
    "idefics3": ("idefics3", _SMOLVLM),
    "qwen3_5": ("qwen3_5", _INTERVAL),
    "qwen3_5 mtp": ("qwen3_5", _INTERVAL),
    "qwen3_5_moe": ("qwen3_5_moe", _INTERVAL),
    "qwen3_5_moe mtp": ("qwen3_5_moe", _INTERVAL | {"original_format": False}),
    "qwen3_5_moe_text": ("qwen3_5_moe_text", _INTERVAL),
    "qwen3_5_text": ("qwen3_5_text", _INTERVAL),
    "smolvlm": ("smolvlm", _SMOLVLM),
}
# The deliberate differences. We always state these, and the converter may leave them to llama.cpp.
ONLY_OURS = {
    "vocab_size",
    "attention.head_count_kv",
    "attention.key_length",
    "attention.value_length",
    "expert_feed_forward_length",
    "rope.dimension_count",
    "rope.freq_base",
    "rope.scaling.yarn_beta_fast",
    "rope.scaling.yarn_beta_slow",
    "rope.scaling.attn_factor",  # In place of yarn_log_multiplier, which takes `mscale` for 1.
    # These are for Ollama's own engine.
    "rope.scaling_beta",
    "rope.scaling.beta_fast",
    "rope.scaling.beta_slow",
    "rope.scaling.mscale",
    "rope.scaling.mscale_all_dim",
}
ONLY_THEIRS = {
    "mistral3.rope.scaling.yarn_log_multiplier",
    "phi3.rope.scaling.original_context_length",  # Of no effect without longrope.
    "qwen35.attention.recurrent_layers",  # b9222 reads only the interval, which says the same.
    "qwen35moe.attention.recurrent_layers",
    "qwen35moe.feed_forward_length",  # No layer has that width.
}


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    """A folder with each case's model, and beside it the converter's file."""
    root = tmp_path_factory.mktemp("converted")
    for case, (family, settings) in CASES.items():
        model = save_sharp_model(root / case, family, **settings)
        if case.endswith("mtp"):
            add_prediction_block(model)
        if case.endswith("mxfp4"):
            pack_experts(model)
    command = [sys.executable, llama_cpp_converter.__file__, SOURCE, *(root / c for c in CASES)]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    return root


@pytest.mark.parametrize("case", CASES)
def test_the_converter_writes_the_same(converted, case):
    contents = describe(converted / case)
    file = GGUFReader(converted / f"{case}.gguf")
    assert file.fields["general.architecture"].contents() == contents.architecture

    prefix = f"{contents.architecture}."
    ours = {key: each.value for key, each in contents.metadata.items() if key.startswith(prefix)}
    theirs = {key: each.contents() for key, each in file.fields.items() if key.startswith(prefix)}
    assert {key.removeprefix(prefix) for key in ours.keys() - theirs.keys()} <= ONLY_OURS
    assert theirs.keys() - ours.keys() <= ONLY_THEIRS
    for key in ours.keys() & theirs.keys():
        assert theirs[key] == (
            pytest.approx(ours[key]) if type(ours[key]) is float else ours[key]
        ), key

    tensors = float32_tensors(contents)
    assert tensors.keys() == {tensor.name for tensor in file.tensors}
    for tensor in file.tensors:
        expected = dequantize(tensor.data, tensor.tensor_type)
        # To ggml, a matrix of one row is a vector. Only `ssm_a` is computed, with its own rounding.
        tolerance = 1e-6 if tensor.name.endswith("ssm_a") else 0
        found = tensors[tensor.name].squeeze()
        np.testing.assert_allclose(found, expected.squeeze(), tolerance, err_msg=tensor.name)

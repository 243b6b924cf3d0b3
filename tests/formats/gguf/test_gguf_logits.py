"""Each family and each type of rope gives transformers' logits in real llama.cpp."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from gguf_support import (
    FAMILY_SETTINGS,
    FULL,
    GEMMA4_MIXTURE,
    SLIDING,
    TEXT,
    add_prediction_block,
    describe,
    float32_tensors,
    logit_error,
    pack_experts,
    save_sharp_model,
    write_float32_gguf,
)
from llama_cpp_support import needs_llama_cpp
from model_edits import edit_config, edit_tensors
from transformers import AutoModelForCausalLM

pytestmark = [needs_llama_cpp, pytest.mark.filterwarnings("ignore:llama.cpp")]

TOLERANCE = 5e-3  # llama.cpp looks GELU up in a table of float16.


def rope(rope_type, **parameters):
    return {"rope_parameters": {"rope_type": rope_type, "rope_theta": 500.0, **parameters}}


def yarn(**more):
    return rope("yarn", factor=4.0, original_max_position_embeddings=128, **more)


def longrope(pairs, original, **more):
    factors = {
        "short_factor": [1 + pair / 4 for pair in range(pairs)],
        "long_factor": [2.0 + pair for pair in range(pairs)],
    }
    return rope("longrope", **factors, **more) | {"original_max_position_embeddings": original}


def gemma3_rope(full):
    sliding = {"rope_type": "default", "rope_theta": 100.0}
    return {"rope_parameters": {FULL: full["rope_parameters"], SLIDING: sliding}}


LINEAR = rope("linear", factor=4.0)
LLAMA3 = rope(
    "llama3",
    factor=8.0,
    low_freq_factor=1.0,
    high_freq_factor=4.0,
    original_max_position_embeddings=64,
)
# Gemma 2 27B's depth. Narrow, to be quick.
DEEP = {"num_hidden_layers": 46, "hidden_size": 32, "intermediate_size": 32, "head_dim": 16}

QWEN35_YARN = yarn(partial_rotary_factor=0.25)  # With the default `mrope_section`.
THREE_LAYERS = {"num_hidden_layers": 3}

CASES = {
    **{family: (family, {}) for family in FAMILY_SETTINGS},
    "llama biases": ("llama", {"attention_bias": True, "mlp_bias": True, "rms_norm_eps": 0.01}),
    "llama wide tied": ("llama", {"head_dim": 32, "tie_word_embeddings": True}),
    "llama padded": ("llama", {"vocab_size": 288}),
    "llama llama3": ("llama", LLAMA3),
    "llama linear": ("llama", LINEAR),
    "llama dynamic": ("llama", rope("dynamic", factor=4.0)),
    "llama yarn": ("llama", yarn()),
    "llama yarn factor": ("llama", yarn(attention_factor=0.8)),
    "llama yarn mscale": ("llama", yarn(mscale=2.0, mscale_all_dim=0.5)),
    "llama longrope": ("llama", longrope(8, 32, factor=4.0)),
    "mixtral stacked": ("mixtral", {"original_format": False}),
    "qwen2 yarn": ("qwen2", yarn()),
    "qwen3 linear": ("qwen3", LINEAR),
    "qwen3_moe stacked yarn": ("qwen3_moe", {"original_format": False, **yarn()}),
    "gemma2 linear": ("gemma2", LINEAR),
    "gemma2 yarn": ("gemma2", yarn()),
    "gemma2 period": ("gemma2", {"num_hidden_layers": 3, "layer_types": [SLIDING, SLIDING, FULL]}),
    "gemma2 deep": ("gemma2", {**DEEP, "query_pre_attn_scalar": 8}),
    "gemma3 new names": ("gemma3", {"original_format": False, "final_logit_softcapping": 2.0}),
    "gemma3 linear": ("gemma3_text", gemma3_rope(LINEAR)),
    "gemma3 yarn": ("gemma3_text", gemma3_rope(yarn())),
    "gemma3 period": ("gemma3_text", {"layer_types": [SLIDING, SLIDING, FULL] * 2}),
    "gemma3 all full": ("gemma3_text", {"layer_types": [FULL] * 6}),
    "gemma3 head": ("gemma3_text", {"tie_word_embeddings": False, "final_logit_softcapping": 2.0}),
    "phi3 short": ("phi3", longrope(8, 256)),
    "phi3 long partial": ("phi3", longrope(6, 32, partial_rotary_factor=0.75)),
    "gpt2 head": ("gpt2", {"tie_word_embeddings": False, "layer_norm_epsilon": 0.01}),
    "granite llama3": ("granite", LLAMA3 | {"attention_bias": True, "mlp_bias": True}),
    "granitemoe new names": ("granitemoe", {"original_format": False}),
    "mistral3 small": ("mistral3", {"model_type": "mistral", "rope_parameters": None}),
    "ministral3 betas": ("ministral3", yarn(beta_fast=4.0, llama_4_scaling_beta=0.0)),
    "lfm2_moe stacked": ("lfm2_moe", {"original_format": False, "num_dense_layers": 0}),
    "gpt_oss period": ("gpt_oss", THREE_LAYERS | {"layer_types": [SLIDING, SLIDING, FULL]}),
    "qwen3_5 yarn": ("qwen3_5_text", QWEN35_YARN | {"linear_num_value_heads": 2}),
    "qwen3_5_moe stacked": ("qwen3_5_moe", {"original_format": False}),
    "gemma4 experts": ("gemma4_text", GEMMA4_MIXTURE),
    "gemma4 uncapped": ("gemma4_unified_text", {"final_logit_softcapping": None}),
    "gemma4 head": ("gemma4_unified_text", {"tie_word_embeddings": False}),
}


def save_case(folder, case):
    family, settings = CASES[case]
    return save_sharp_model(folder / "model", family, **settings)


def error_of(model, contents):
    return logit_error(model, write_float32_gguf(model, contents, model.with_suffix(".gguf")))


@pytest.mark.parametrize("case", CASES)
def test_llama_cpp_gives_the_logits_of_transformers(tmp_path, case):
    model = save_case(tmp_path, case)
    assert error_of(model, describe(model)) < TOLERANCE


def test_a_mistral_that_lists_its_layer_types_is_the_same_to_llama_cpp(tmp_path):
    model = save_case(tmp_path, "mistral")
    edit_config(model, layer_types=[FULL, SLIDING], sliding_window=128)
    assert error_of(model, describe(model)) < TOLERANCE


@pytest.mark.parametrize("family", ["qwen3_5", "qwen3_5_moe"])
def test_a_prediction_block_is_kept_and_leaves_the_logits_alone(tmp_path, family):
    model = add_prediction_block(save_case(tmp_path, family))
    contents = describe(model)
    uncalibrated = {matrix.name[:6] for matrix in contents.matrices if not matrix.is_calibrated}
    assert uncalibrated == {"blk.2."} and "blk.2.nextn.eh_proj.weight" in float32_tensors(contents)
    assert error_of(model, contents) < TOLERANCE


def test_experts_in_mxfp4_keep_their_values(tmp_path):
    plain = save_case(tmp_path, "gpt_oss")
    packed = save_sharp_model(tmp_path / "packed", "gpt_oss")
    with edit_tensors(plain) as tensors:
        tensors |= pack_experts(packed)
    contents = describe(packed)
    assert [each.type for each in contents.verbatim] == ["MXFP4"] * 6
    np.testing.assert_equal(float32_tensors(contents), float32_tensors(describe(plain)))
    path = write_float32_gguf(packed, contents, tmp_path / "packed.gguf")
    assert logit_error(plain, path) < 0.05  # For these experts, llama.cpp rounds inputs to 8 bits.


@pytest.mark.parametrize(
    "case", ["gemma4_text", "gemma4 experts", "gpt_oss", "lfm2_moe", "qwen3_5_moe_text"]
)
def test_each_kind_of_tensor_counts_in_the_logits(tmp_path, case):
    model = AutoModelForCausalLM.from_pretrained(save_case(tmp_path, case))
    tokens = torch.tensor([list(TEXT.encode())])
    errors = {}
    with torch.no_grad():
        expected = model(tokens).logits
        for name, tensor in model.state_dict().items():
            kind = re.sub(r"\d+\.", "", name)
            if kind not in errors:
                kept = tensor.clone()
                tensor.copy_(kept.roll(1) if kept.numel() > 1 else kept / 2)
                errors[kind] = (model(tokens).logits - expected).norm() / expected.norm()
                tensor.copy_(kept)
    assert {kind: error for kind, error in errors.items() if error < 4 * TOLERANCE} == {}


def without(suffix):
    """A slip that loses one key or one tensor."""

    def slip(contents):
        metadata = {k: v for k, v in contents.metadata.items() if not k.endswith(suffix)}
        floats = [floats for floats in contents.floats if floats.name != suffix]
        return replace(contents, metadata=metadata, floats=floats)

    return slip


def unpermuted(contents):
    matrices = [
        replace(matrix, groups=tuple(replace(rows, order=None) for rows in matrix.groups))
        for matrix in contents.matrices
    ]
    return replace(contents, matrices=matrices)


SLIPS = {
    "llama": unpermuted,
    "llama llama3": without("rope_freqs.weight"),
    "llama yarn": without("original_context_length"),
    "qwen3 linear": without("scaling.factor"),
    "gemma2": without("attn_logit_softcapping"),
    "gemma3 linear": without("freq_base_swa"),
    "gemma3 period": without("sliding_window_pattern"),
    "phi3 short": without("attn_factor"),
    "granite": without("attention.scale"),
    "ministral3": without("temperature_scale"),
    "mistral3": without("attn_factor"),
    "ministral3 betas": without("beta_fast"),
    "gpt_oss period": without("sliding_window_pattern"),
    "qwen3_5_text": unpermuted,
    "gemma4_text": without("freq_base_swa"),
}


@pytest.mark.parametrize("case", SLIPS)
def test_the_models_are_sharp_enough_to_show_a_slip(tmp_path, case):
    model = save_case(tmp_path, case)
    assert error_of(model, SLIPS[case](describe(model))) > 10 * TOLERANCE

"""What `describe_model` makes of each way to store a model, and what it refuses."""

import pickle
import re
import shutil
import warnings

import numpy as np
import pytest
import torch
from gguf import MODEL_ARCH_NAMES, MODEL_TENSORS, TENSOR_NAMES, GGUFValueType
from gguf_support import FAMILY_SETTINGS, FULL, SLIDING, describe, float32_tensors, pack_experts
from model_edits import edit_config, edit_tensors

from anyprec_quant import AnyprecError
from anyprec_quant.formats.gguf.conversion.describe import describe_model, require_family
from anyprec_quant.formats.gguf.conversion.families import FAMILIES, MULTIMODAL
from anyprec_quant.source.model.pretrained import context_length, load_config
from anyprec_quant.source.source import open_source

EMBEDDINGS = "model.embed_tokens.weight"
HEAD = "lm_head.weight"
QUERY = "model.layers.1.self_attn.q_proj.weight"
TOWERS = {
    "gemma3": ["multi_modal_projector", "vision_tower"],
    "gemma4": ["embed_vision", "vision_tower"],
    "gemma4_unified": ["embed_vision", "vision_embedder"],
    "idefics3": ["connector", "vision_model"],
    "mistral3": ["multi_modal_projector", "vision_tower"],
    "qwen3_5": ["visual"],
    "qwen3_5_moe": ["visual"],
    "smolvlm": ["connector", "vision_model"],
}


def values_of(contents):
    return {key: entry.value for key, entry in contents.metadata.items()}


def assert_same_tensors(contents, expected):
    np.testing.assert_equal(float32_tensors(contents), expected)


def test_every_family_has_a_sharp_model():
    assert {*FAMILIES, *MULTIMODAL} - {"ministral"} == FAMILY_SETTINGS.keys()


@pytest.mark.parametrize("family", FAMILY_SETTINGS)
def test_a_family_gets_standard_names_from_its_headers_alone(model_of, family):
    model = model_of(family)
    source = open_source(model)
    (model / "model.safetensors").unlink()
    with warnings.catch_warnings(action="error"):
        contents = describe_model(source, load_config(model).to_dict())
    architecture = next(a for a, name in MODEL_ARCH_NAMES.items() if name == contents.architecture)
    patterns = [TENSOR_NAMES[tensor] for tensor in MODEL_TENSORS[architecture]]
    standard = {pattern.format(bid=layer) for pattern in patterns for layer in range(6)}
    names = [tensor.name for tensor in (*contents.matrices, *contents.floats)]
    assert {re.sub(r"\.(weight|bias)$", "", name) for name in names} <= standard
    assert contents.towers == TOWERS.get(family, [])


def test_the_metadata_of_a_mixture_with_yarn(model_of):
    model = model_of("qwen3_moe", moe_intermediate_size=48)
    scaling = {"type": "yarn", "factor": 4, "original_max_position_embeddings": 128}
    edit_config(model, rope_parameters=None, rope_scaling=scaling, rope_theta=1000000)
    contents = describe(model)
    assert values_of(contents) == {
        "general.type": "model",
        "general.size_label": "4x102K",
        "qwen3moe.block_count": 2,
        "qwen3moe.vocab_size": 258,
        "qwen3moe.context_length": 512,
        "qwen3moe.embedding_length": 64,
        "qwen3moe.feed_forward_length": 112,
        "qwen3moe.expert_count": 4,
        "qwen3moe.expert_used_count": 2,
        "qwen3moe.expert_feed_forward_length": 48,
        "qwen3moe.attention.head_count": 4,
        "qwen3moe.attention.head_count_kv": 2,
        "qwen3moe.attention.key_length": 32,
        "qwen3moe.attention.value_length": 32,
        "qwen3moe.attention.layer_norm_rms_epsilon": 1e-6,
        "qwen3moe.rope.dimension_count": 32,
        "qwen3moe.rope.freq_base": 1e6,
        "qwen3moe.rope.scaling.type": "yarn",
        "qwen3moe.rope.scaling.factor": 4.0,
        "qwen3moe.rope.scaling.original_context_length": 128,
    }
    assert contents.metadata["qwen3moe.rope.freq_base"].type == GGUFValueType.FLOAT32


def test_the_origin_and_the_licence_go_along(saved, tmp_path):
    snapshot = tmp_path / "models--some--model" / "snapshots" / ("a" * 40)
    model = shutil.copytree(saved("llama"), snapshot)
    card = "---\nlicense: 'other'\nlicense_link: >-\n  LICENSE.txt\n---\nlicense_name: in the body"
    (model / "README.md").write_text(card)
    values = values_of(describe(model))
    assert {key: values[key] for key in values if re.match(r"general\.(?!sampling)", key)} == {
        "general.type": "model",
        "general.size_label": "101K",
        "general.base_model.count": 1,
        "general.base_model.0.repo_url": "https://huggingface.co/some/model",
        "general.base_model.0.version": "a" * 40,
        "general.license": "other",
        "general.license.link": "LICENSE.txt",
    }


def test_an_old_gpt2_has_no_prefix_and_stores_its_masks(model_of):
    model = model_of("gpt2")
    expected = float32_tensors(describe(model))
    with edit_tensors(model) as tensors:
        for name in list(tensors):
            tensors[name.removeprefix("transformer.")] = tensors.pop(name)
        tensors["h.0.attn.bias"] = torch.ones(1, 1, 8, 8, dtype=torch.uint8)
        tensors["h.0.attn.masked_bias"] = torch.tensor(-1e4)
    assert_same_tensors(describe(model), expected)


@pytest.mark.parametrize("original_format", [True, False])
def test_experts_in_fp8_are_decoded_after_pickling(model_of, original_format):
    model = model_of("qwen3_moe", original_format=original_format, dtype=torch.bfloat16)
    with edit_tensors(model) as tensors:
        names = [name for name in tensors if "_proj" in name]
        codes = {name: (4 * tensors[name]).to(torch.float8_e4m3fn) for name in names}
        tensors |= {name: codes[name].bfloat16() / 4 for name in names}
    expected = float32_tensors(describe(model))
    with edit_tensors(model) as tensors:
        tensors |= codes
        for name in names:
            tensors[f"{name}_scale_inv"] = torch.full(codes[name].shape, 0.25)[..., ::16, ::16]
    edit_config(model, quantization_config={"quant_method": "fp8", "weight_block_size": [16, 16]})
    assert_same_tensors(pickle.loads(pickle.dumps(describe(model))), expected)


@pytest.mark.parametrize("stored", [[EMBEDDINGS], [HEAD], [EMBEDDINGS, HEAD]])
def test_a_tied_table_is_written_once(model_of, stored):
    model = model_of("llama", tie_word_embeddings=True)
    with edit_tensors(model) as tensors:
        table = tensors.pop(EMBEDDINGS)
        tensors |= {name: table.clone() for name in stored}
    written = float32_tensors(describe(model))
    assert "output.weight" not in written
    np.testing.assert_array_equal(written["token_embd.weight"], table)


def test_the_unused_keys_and_values_of_gemma_4s_last_layers_are_left_out(model_of):
    model = model_of("gemma4_text")
    expected = float32_tensors(describe(model))
    with edit_tensors(model) as tensors:
        for name in ("k_proj", "v_proj", "k_norm"):
            spare = tensors[f"model.layers.2.self_attn.{name}.weight"].clone()
            tensors[f"model.layers.4.self_attn.{name}.weight"] = spare
    assert_same_tensors(describe(model), expected)


def test_a_prediction_block_that_a_fine_tune_has_lost_is_not_counted(model_of):
    values = values_of(describe(model_of("qwen3_5_text", mtp_num_hidden_layers=1)))
    assert values["qwen35.block_count"] == 2 and "qwen35.nextn_predict_layers" not in values


def test_a_scale_of_mxfp4_that_is_no_number_is_refused(model_of):
    model = model_of("gpt_oss")
    pack_experts(model)
    with edit_tensors(model) as tensors:
        tensors["model.layers.1.mlp.experts.down_proj_scales"][3, 5, 1] = 255
    contents = pickle.loads(pickle.dumps(describe(model)))
    with pytest.raises(AnyprecError, match="down_proj_scales holds NaN"):
        float32_tensors(contents)


def test_a_head_that_differs_is_kept_though_the_config_ties_it(model_of):
    model = model_of("llama")
    expected = float32_tensors(describe(model))
    edit_config(model, tie_word_embeddings=True)
    assert_same_tensors(describe(model), expected)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("mistral", {}),
        ("mixtral", {}),
        ("phi3", {}),
        ("qwen2", {"use_sliding_window": True, "layer_types": [FULL, SLIDING]}),
        ("qwen3_moe", {"use_sliding_window": True}),
    ],
)
def test_a_window_that_llama_cpp_ignores_ends_the_context(model_of, family, settings):
    model = model_of(family)
    edit_config(model, sliding_window=100, **settings)
    with pytest.warns(UserWarning, match="context of 100 tokens, not 512"):
        contents = describe(model)
    assert values_of(contents)[f"{contents.architecture}.context_length"] == 100


@pytest.mark.parametrize(
    ("family", "settings"),
    [("llama", {}), ("qwen2", {}), ("qwen3", {"use_sliding_window": True}), ("qwen3_moe", {})],
)
def test_a_window_that_transformers_ignores_too_does_not(model_of, family, settings):
    model = model_of(family)
    edit_config(model, sliding_window=100, **settings)
    contents = describe(model)
    assert values_of(contents)[f"{contents.architecture}.context_length"] == 512


def rope(rope_type, **parameters):
    return {"rope_parameters": {"rope_type": rope_type, "rope_theta": 1e4, **parameters}}


def gemma3_rope(full, sliding):
    return {"rope_parameters": {FULL: full["rope_parameters"], SLIDING: sliding["rope_parameters"]}}


LONGROPE = {"short_factor": [1] * 8, "long_factor": [2] * 8, "factor": 4.0}
LLAMA3 = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


def test_rope_factors_that_follow_the_length_of_the_text_are_warned_of(model_of):
    model = model_of("llama")
    edit_config(model, **rope("longrope", original_max_position_embeddings=128, **LONGROPE))
    with pytest.warns(UserWarning, match="with -c 128"):
        describe(model)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scaling", "context"),
    [
        (rope("yarn", factor=4.0), 2048),
        (rope("yarn", factor=4.0, original_max_position_embeddings=400), 1600),
        (rope("yarn", factor=2.0, original_max_position_embeddings=128), 512),
        (rope("dynamic", factor=2.0), 512),
    ],
)
def test_the_context_is_that_of_our_engine(model_of, scaling, context):
    model = model_of("qwen2")
    edit_config(model, **scaling)
    assert values_of(describe(model))["qwen2.context_length"] == context
    assert context_length(load_config(model)) == context


def test_gemma_3_has_that_context_too(model_of):
    model = model_of("gemma3_text")
    edit_config(model, **gemma3_rope(rope("yarn", factor=4.0), rope("default")))
    assert values_of(describe(model))["gemma3.context_length"] == 2048
    assert context_length(load_config(model)) == 2048


REFUSED_SETTINGS = [
    ("llama", {"hidden_act": "gelu"}, 'hidden_act is "gelu"'),
    ("llama", {"is_causal": False}, "is_causal is false"),
    ("llama", {"per_layer_config": {"1": {"rms_norm_eps": 0.1}}}, "per_layer_config is"),
    ("llama", {"num_hidden_layers": 513}, "limit is 512"),
    ("llama", {"num_key_value_heads": 3}, "must divide the 4 heads"),
    ("llama", {"rms_norm_eps": -1.0}, "rms_norm_eps in config.json must be a positive number"),
    ("llama", {"intermediate_size": 0}, "intermediate_size in config.json must be from 1"),
    ("llama", rope("proportional"), 'rope_type is "proportional"'),
    ("llama", rope("default", partial_rotary_factor=0.5), "partial_rotary_factor is 0.5"),
    ("llama", rope("yarn", factor=2.0, beta_fast=16.0), "beta_fast is 16"),
    ("llama", rope("yarn", factor=2.0, beta_slow=2.0), "beta_slow is 2"),
    ("llama", rope("yarn", factor=2.0, truncate=False), "truncate is false"),
    ("llama", rope("yarn", factor=0.5), "factor is 0.5"),
    ("llama", rope("llama3", **LLAMA3 | {"low_freq_factor": 5.0}), "below low_freq_factor"),
    ("llama", rope("longrope", **LONGROPE | {"long_factor": [2]}), "a list of 8 positive"),
    ("mixtral", {"num_experts_per_tok": 5}, "there are 4 experts"),
    ("mixtral", {"num_local_experts": 513}, "limit is 512"),
    ("qwen2", rope("llama3", **LLAMA3), 'rope_type is "llama3"'),
    ("qwen2", {"head_dim": 32}, "head_dim is 32"),
    ("qwen3", {"attention_bias": True}, "attention_bias is true"),
    ("qwen3_moe", {"norm_topk_prob": False}, "norm_topk_prob is false"),
    ("qwen3_moe", {"mlp_only_layers": [0]}, "mlp_only_layers is"),
    ("qwen3_moe", {"decoder_sparse_step": 2}, "decoder_sparse_step is 2"),
    ("gemma2", {"hidden_activation": "gelu"}, 'hidden_activation is "gelu"'),
    ("gemma2", {"query_pre_attn_scalar": 16}, "llama.cpp takes 32"),
    ("gemma2", {"attn_logit_softcapping": None}, "attn_logit_softcapping is null"),
    ("gemma2", {"layer_types": [FULL, SLIDING]}, "layer_types is"),
    ("gemma2", {"layer_types": [FULL, FULL]}, "layer_types is"),
    ("gemma3_text", {"layer_types": [SLIDING] * 6}, "layer_types is"),
    ("gemma3_text", {"layer_types": [SLIDING, FULL, SLIDING] * 2}, "layer_types is"),
    ("gemma3_text", {"num_hidden_layers": 62, "layer_types": None}, "llama.cpp takes 16"),
    ("gemma3_text", {"use_bidirectional_attention": True}, "use_bidirectional_attention is"),
    ("gemma3_text", {"attn_logit_softcapping": 50.0}, "attn_logit_softcapping is 50"),
    ("gemma3_text", gemma3_rope(rope("default"), rope("linear", factor=2.0)), "never scales"),
    (
        "gemma3_text",
        gemma3_rope(rope("yarn", factor=2.0, attention_factor=2.0), rope("default")),
        "attention_factor is 2",
    ),
    ("phi3", {"head_dim": 32}, "head_dim is 32"),
    ("phi3", rope("default", partial_rotary_factor=0.2), "rotates 3 dimensions"),
    ("gpt2", {"activation_function": "relu"}, 'activation_function is "relu"'),
    ("gpt2", {"scale_attn_weights": False}, "scale_attn_weights is false"),
    ("gpt2", {"scale_attn_by_inverse_layer_idx": True}, "inverse_layer_idx is true"),
    ("gpt2", {"add_cross_attention": True}, "add_cross_attention is true"),
    ("smollm3", {"no_rope_layers": [1, 0, 1, 0]}, "no_rope_layers is"),
    ("smollm3", {"attention_bias": True}, "attention_bias is true"),
    ("granite", {"logits_scaling": 0}, "logits_scaling in config.json must be a positive"),
    ("lfm2", {"conv_bias": True}, "conv_bias is true"),
    ("lfm2", {"conv_L_cache": 1}, "conv_L_cache in config.json must be from 2"),
    ("lfm2", {"layer_types": ["conv", "conv"]}, "layer_types is"),
    ("lfm2_moe", {"routed_scaling_factor": 2.0}, "routed_scaling_factor is 2"),
    ("lfm2_moe", {"norm_topk_prob": False}, "norm_topk_prob is false"),
    ("gpt_oss", {"swiglu_limit": 5.0}, "swiglu_limit is 5"),
    ("gpt_oss", {"tie_word_embeddings": True}, "tie_word_embeddings is true"),
    ("gpt_oss", {"layer_types": [FULL, SLIDING]}, "layer_types is"),
    ("qwen3_5_text", {"layer_types": [FULL, "linear_attention"]}, "layer_types is"),
    ("qwen3_5_text", {"linear_value_head_dim": 32}, "linear_value_head_dim is 32"),
    ("qwen3_5_text", {"linear_num_key_heads": 4}, "must divide the 6 heads"),
    ("qwen3_5_text", {"output_gate_type": "sigmoid"}, 'output_gate_type is "sigmoid"'),
    ("qwen3_5_text", rope("default", mrope_section=[4, 0, 0]), r"llama.cpp needs \[2, 1, 1\]"),
    ("qwen3_5_text", rope("default", mrope_section=3), "must be a list of 3"),
    ("gemma4_text", {"num_kv_shared_layers": 1}, "num_kv_shared_layers is 1"),
    ("gemma4_text", {"use_bidirectional_attention": "all"}, "is_causal is false"),
    ("gemma4_text", {"per_layer_config": {"2": {"head_dim": 64}}}, "heads of one size"),
    ("gemma4_text", {"per_layer_config": {"2": {"rms_norm_eps": 0.1}}}, "only the heads may"),
    ("gemma4_text", {"vocab_size_per_layer_input": 200}, "vocab_size_per_layer_input is 200"),
    ("gemma4_text", gemma3_rope(rope("linear", factor=2.0), rope("default")), "rope_type is"),
    # The config and the weights disagree.
    ("llama", {"num_hidden_layers": 3}, "no tensor model.layers.2.input_layernorm.weight"),
    ("llama", {"num_hidden_layers": 1}, "no place for the tensor model.layers.1"),
    ("llama", {"mlp_bias": True}, "no tensor model.layers.0.mlp.gate_proj.bias"),
    ("llama", {"vocab_size": 300}, r"shape \[258, 64\], and config.json implies \[300, 64\]"),
    ("gemma3_text", {"tie_word_embeddings": False}, "no tensor lm_head.weight"),
]


@pytest.mark.parametrize(("family", "settings", "reason"), REFUSED_SETTINGS)
def test_a_setting_that_llama_cpp_would_not_follow_is_refused(model_of, family, settings, reason):
    model = model_of(family)
    edit_config(model, **settings)
    with pytest.raises(AnyprecError, match=reason) as refusal:
        describe(model)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("family", "name", "tensor", "reason"),
    [
        ("llama", QUERY, torch.zeros(64, 64, dtype=torch.float64), "stored as F64"),
        ("mistral", QUERY.replace("weight", "bias"), torch.zeros(64), "no place for the tensor"),
        ("gemma3_text", "vision_tower.weight", torch.zeros(4), "no place for the tensor"),
        ("gemma2", HEAD, torch.zeros(258, 64), "no head of its own"),
    ],
)
def test_a_tensor_that_llama_cpp_cannot_take_is_refused(model_of, family, name, tensor, reason):
    model = model_of(family)
    with edit_tensors(model) as tensors:
        tensors[name] = tensor
    with pytest.raises(AnyprecError, match=reason):
        describe(model)


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({"model_type": "mamba"}, "'mamba' is not .*--converter .*--reference .*--importance "),
        (
            {"model_type": "mistral3", "text_config": {"model_type": "mistral4"}},
            "'mistral4' is not",
        ),
        ({"model_type": ["llama"]}, "model type"),
        ({}, "model type None"),
        ({"model_type": "qwen2", "architectures": ["Qwen2ForRewardModel"]}, "is a Qwen2ForReward"),
        (
            {
                "model_type": "llama",
                "architectures": ["BitLlamaForCausalLM"],
                "auto_map": {"AutoModelForCausalLM": "modeling_bit.BitLlamaForCausalLM"},
            },
            "is a BitLlama",
        ),
    ],
)
def test_another_family_or_class_is_refused_from_the_config_alone(config, reason):
    with pytest.raises(AnyprecError, match=reason):
        require_family(config)


@pytest.mark.parametrize("name", ["LLaMAForCausalLM", "FSDPLlamaForCausalLM", "LlamaModel"])
def test_a_fine_tune_as_trainers_save_it(model_of, name):
    model = model_of("llama", tie_word_embeddings=True)
    expected = describe(model)
    tensors_before = float32_tensors(expected)
    edit_config(model, architectures=[name])
    if name == "LlamaModel":
        with edit_tensors(model) as tensors:
            for key in list(tensors):
                tensors[key.removeprefix("model.")] = tensors.pop(key)
    contents = describe(model)
    assert contents.writes_text and contents.metadata == expected.metadata
    assert_same_tensors(contents, tensors_before)

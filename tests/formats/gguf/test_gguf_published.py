"""Published models of each family pass, from their configs and their tensors' names alone.

The settings are their makers', from each model's config.json. Those that equal transformers'
defaults, or change no tensor's shape, are mostly left out.
"""

import copy
import json
import math

import pytest
import torch
from gguf_support import FULL, SLIDING, model_class
from transformers.core_model_loading import revert_weight_conversion

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.formats.gguf.conversion.families import FAMILIES, MULTIMODAL
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.source import Source

SIZE_KEYS = (
    "num_hidden_layers",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_key_value_heads",
    "vocab_size",
    "max_position_embeddings",
)
TIED = {"tie_word_embeddings": True}


def sized(model_type, *sizes, **settings):
    return {"model_type": model_type, **dict(zip(SIZE_KEYS, sizes, strict=True)), **settings}


def whole(model_type, text, **settings):
    """A multimodal model. Its towers do not matter here, so they have transformers' defaults."""
    return {"model_type": model_type, "text_config": text, **settings}


def every(period, layers, other):
    return {"layer_types": ([other] * (period - 1) + [FULL]) * (layers // period)}


def gemma4(period, *sizes, **settings):
    shared = {"final_logit_softcapping": 30.0, "head_dim": 256, "global_head_dim": 512}
    text = sized("gemma4_text", *sizes, **every(period, sizes[0], SLIDING), **shared, **settings)
    return whole("gemma4", text)


def qwen35(model_type, *sizes, **settings):
    rope = {"rope_type": "default", "rope_theta": 10_000_000, "partial_rotary_factor": 0.25}
    shared = {
        "rope_parameters": rope | {"mrope_interleaved": True, "mrope_section": [11, 11, 10]},
        "attn_output_gate": True,
        "full_attention_interval": 4,
        "mlp_only_layers": [],
        "mtp_num_hidden_layers": 1,
        **every(4, sizes[0], "linear_attention"),
    }
    text = sized(f"{model_type}_text", *sizes, 248320, 262144, **shared, **settings)
    return whole(model_type, text, tie_word_embeddings=settings.get("tie_word_embeddings", False))


def granite(attention, logits):
    return TIED | {
        "attention_multiplier": attention,
        "embedding_multiplier": 12.0,
        "residual_multiplier": 0.22,
        "logits_scaling": logits,
    }


def lfm2_layers(layers, *full):
    return {"layer_types": [FULL if layer in full else "conv" for layer in range(layers)]}


YARN = {"rope_type": "yarn", "beta_fast": 32.0, "beta_slow": 1.0}
LLAMA3 = {"rope_type": "llama3", "factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
LARGE_GEMMA4 = {
    "sliding_window": 1024,
    "attention_k_eq_v": True,
    "hidden_size_per_layer_input": 0,
    "use_bidirectional_attention": "vision",
}
MINISTRAL3_ROPE = YARN | {
    "rope_theta": 1e6,
    "factor": 16.0,
    "original_max_position_embeddings": 16384,
    "llama_4_scaling_beta": 0.1,
    "mscale": 1.0,
    "mscale_all_dim": 1.0,
}
GPT_OSS_ROPE = YARN | {"factor": 32.0, "original_max_position_embeddings": 4096, "truncate": False}

# fmt: off
# Each model's config, and some of the metadata that it must get.
MODELS = {
    "Llama-3.2-1B": (
        sized("llama", 16, 2048, 8192, 32, 8, 128256, 131072, **TIED, rope_theta=5e5,
              rope_scaling=LLAMA3 | {"original_max_position_embeddings": 8192}),
        {"llama.rope.dimension_count": 64},
    ),
    "Mixtral-8x7B": (
        sized("mixtral", 32, 4096, 14336, 32, 8, 32000, 32768, rope_theta=1e6, sliding_window=None),
        {"llama.expert_count": 8},
    ),
    "Phi-3-mini-4k": (
        sized("phi3", 32, 3072, 8192, 32, 32, 32064, 4096, sliding_window=2047),
        {"phi3.context_length": 2047},
    ),
    "Qwen2.5-0.5B": (
        sized("qwen2", 24, 896, 4864, 14, 2, 151936, 32768, **TIED, sliding_window=32768),
        {"qwen2.context_length": 32768},
    ),
    "Qwen3-0.6B": (
        sized("qwen3", 28, 1024, 3072, 16, 8, 151936, 40960, **TIED, head_dim=128),
        {"qwen3.attention.key_length": 128},
    ),
    "Qwen3-30B-A3B": (
        sized("qwen3_moe", 48, 2048, 6144, 32, 4, 151936, 40960, head_dim=128, num_experts=128,
              moe_intermediate_size=768, norm_topk_prob=True, mlp_only_layers=[]),
        {"qwen3moe.expert_feed_forward_length": 768},
    ),
    "gemma-2-27b": (
        sized("gemma2", 46, 4608, 36864, 32, 16, 256000, 8192, head_dim=128,
              query_pre_attn_scalar=144),
        {"gemma2.attention.sliding_window": 4096},
    ),
    "gemma-3-4b": (
        whole("gemma3", sized("gemma3_text", 34, 2560, 10240, 8, 4, 262208, 131072,
              sliding_window=1024, rope_scaling={"rope_type": "linear", "factor": 8.0})),
        {"gemma3.rope.scaling.factor": 8, "gemma3.rope.freq_base_swa": 10_000},
    ),
    "gpt2": ({"model_type": "gpt2", "n_ctx": 1024}, {"general.size_label": "124M"}),
    "SmolVLM-256M": (
        whole("idefics3", sized("llama", 30, 576, 1536, 9, 3, 49280, 8192, rope_theta=100_000)),
        {"llama.rope.freq_base": 100_000},
    ),
    "SmolLM3-3B": (
        sized("smollm3", 36, 2048, 11008, 16, 4, 128256, 65536, rope_theta=5e6,
              no_rope_layers=[1, 1, 1, 0] * 9),
        {"general.size_label": "3.1B"},
    ),
    "granite-3.3-8b": (
        sized("granite", 40, 4096, 12800, 32, 8, 49159, 131072, **granite(0.0078125, 16.0)),
        {"granite.attention.scale": 1 / 128},
    ),
    "granite-3.1-1b-a400m": (
        sized("granitemoe", 24, 1024, 512, 16, 8, 49155, 131072, **granite(0.015625, 6.0),
              num_local_experts=32, num_experts_per_tok=8),
        {"granitemoe.logit_scale": 6},
    ),
    "Mistral-Small-3.1-24B": (
        whole("mistral3", sized("mistral", 40, 5120, 32768, 32, 8, 131072, 131072, head_dim=128,
              rope_theta=1e9, sliding_window=None), tie_word_embeddings=False),
        {"llama.context_length": 131072},
    ),
    "Ministral-3-3B": (
        whole("mistral3", sized("ministral3", 26, 3072, 9216, 32, 8, 131072, 262144, **TIED,
              rope_parameters=MINISTRAL3_ROPE)),
        {"mistral3.attention.temperature_scale": 0.1, "mistral3.context_length": 262144},
    ),
    "LFM2-350M": (
        sized("lfm2", 16, 1024, 6656, 16, 8, 65536, 128000, block_ff_dim=6656,
              **lfm2_layers(16, 2, 5, 8, 10, 12, 14)),
        {"lfm2.feed_forward_length": 4608, "general.size_label": "354M"},
    ),
    "LFM2-8B-A1B": (
        sized("lfm2_moe", 24, 2048, 7168, 32, 8, 65536, 128000,
              **lfm2_layers(24, 2, 6, 10, 14, 18, 21)),
        {"lfm2moe.leading_dense_block_count": 2},
    ),
    "gpt-oss-20b": (
        sized("gpt_oss", 24, 2880, 2880, 64, 8, 201088, 131072, num_local_experts=32,
              rope_theta=150_000, rope_scaling=GPT_OSS_ROPE, swiglu_limit=7.0),
        {"gpt-oss.attention.sliding_window": 128, "gpt-oss.rope.scaling.factor": 32},
    ),
    "Qwen3.5-0.8B": (
        qwen35("qwen3_5", 24, 1024, 3584, 8, 2, **TIED, linear_num_value_heads=16),
        {"qwen35.block_count": 25, "qwen35.rope.dimension_sections": [11, 11, 10, 0]},
    ),
    "Qwen3.6-27B": (
        qwen35("qwen3_5", 64, 5120, 17408, 24, 4, linear_num_value_heads=48,
               output_gate_type="swish"),
        {"qwen35.ssm.inner_size": 6144},
    ),
    "Qwen3.6-35B-A3B": (
        qwen35("qwen3_5_moe", 40, 2048, None, 16, 2),
        {"qwen35moe.expert_count": 256, "qwen35moe.nextn_predict_layers": 1},
    ),
    "gemma-4-E2B": (
        gemma4(5, 35, 1536, 6144, 8, 1, 262144, 131072, num_kv_shared_layers=20,
               use_double_wide_mlp=True),
        {"gemma4.feed_forward_length": [6144] * 15 + [12288] * 20},
    ),
    "gemma-4-E4B": (
        gemma4(6, 42, 2560, 10240, 8, 2, 262144, 131072, num_kv_shared_layers=18),
        {"gemma4.embedding_length_per_layer_input": 256},
    ),
    "gemma-4-26B-A4B": (
        gemma4(6, 30, 2816, 2112, 16, 8, 262144, 262144, **LARGE_GEMMA4, enable_moe_block=True,
               num_global_key_value_heads=2, num_experts=128, top_k_experts=8,
               moe_intermediate_size=704),
        {"gemma4.attention.head_count_kv": [8, 8, 8, 8, 8, 2] * 5, "gemma4.expert_used_count": 8},
    ),
    "gemma-4-31B": (
        gemma4(6, 60, 5376, 21504, 32, 16, 262144, 262144, **LARGE_GEMMA4,
               num_global_key_value_heads=4),
        {"gemma4.attention.key_length": 512, "gemma4.attention.key_length_swa": 256},
    ),
}
# fmt: on
# Their experts are published stacked, or are too many to be worth naming one by one.
STACKED = ("qwen3_5_moe", "qwen3_moe")


def published_shapes(config):
    """The shapes of a model's tensors, by the names that its makers publish them under."""
    with torch.device("meta"):
        model = model_class(config).from_config(config)
    tensors = model.state_dict()
    if config.tie_word_embeddings:
        del tensors["lm_head.weight"]
    if config.model_type not in STACKED:
        tensors = revert_weight_conversion(model, tensors)
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    if config.model_type.startswith("qwen3_5"):
        block = "model.language_model.layers.3."
        hidden = config.text_config.hidden_size
        shapes |= {name.replace(block, "mtp.layers.0."): shapes[name] for name in shapes}
        norms = ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")
        shapes |= {f"mtp.{norm}.weight": (hidden,) for norm in norms}
        shapes["mtp.fc.weight"] = (hidden, 2 * hidden)
    return shapes


def test_every_architecture_has_a_published_model():
    types = {each.get("text_config", each)["model_type"] for each, _ in MODELS.values()}
    assert {FAMILIES[each] for each in types} == set(FAMILIES.values())


@pytest.mark.filterwarnings("ignore:llama.cpp ignores")
@pytest.mark.parametrize("name", MODELS)
def test_a_published_model_passes_with_all_its_weights(tmp_path, name):
    settings, expected = MODELS[name]
    (tmp_path / "config.json").write_text(json.dumps(settings))
    config = load_config(tmp_path)
    shapes = published_shapes(copy.deepcopy(config))
    absent = tmp_path / "model.safetensors"
    tensors = {key: StoredTensor(absent, key, "BF16", shape, 0) for key, shape in shapes.items()}
    contents = describe_model(Source(tmp_path, settings, tensors), config.to_dict())
    assert {key: contents.metadata[key].value for key in expected} == expected

    towers = MULTIMODAL[config.model_type].towers if config.model_type in MULTIMODAL else ()
    text = [key for key in shapes if not key.removeprefix("model.").startswith(towers)]
    written = [*contents.matrices, *(each for each in contents.floats if each.source)]
    weights = sum(math.prod(each.shape) for each in written)
    assert weights == sum(math.prod(shapes[key]) for key in text)

"""Small models whose logits show any slip in a conversion, and llama.cpp's logits for a file."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import torch
from gguf import GGMLQuantizationType, GGUFReader, dequantize
from llama_cpp_support import run_llama_cpp
from model_edits import edit_config, edit_tensors
from tiny import SIZES, byte_tokenizer
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.formats.gguf.conversion.families import FAMILIES, MULTIMODAL
from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.formats.gguf.writing import TensorInfo, create_gguf
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.source import open_source

TEXT = (
    "Sphinx of black quartz, judge my vow! The five boxing wizards jump quickly, 123456789 times."
)
SLIDING = "sliding_attention"
FULL = "full_attention"

_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
_NARROW_EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
_GEMMA3 = {"sliding_window": 8, "num_hidden_layers": 6}
_GEMMA4 = {
    "sliding_window": 8,
    "layer_types": [SLIDING, FULL],
    "head_dim": 16,
    "global_head_dim": 32,
    "rope_parameters": {
        SLIDING: {"rope_type": "default", "rope_theta": 100.0},
        FULL: {"rope_type": "proportional", "rope_theta": 500.0, "partial_rotary_factor": 0.25},
    },
    "final_logit_softcapping": 3.0,
}
# As in Gemma 4 E2B.
_GEMMA4_SMALL = _GEMMA4 | {
    "num_hidden_layers": 5,
    "layer_types": [SLIDING, SLIDING, FULL, SLIDING, FULL],
    "num_kv_shared_layers": 2,
    "use_double_wide_mlp": True,
    "hidden_size_per_layer_input": 32,
    "vocab_size_per_layer_input": SIZES["vocab_size"],
}
# As in Gemma 4 12B and 31B.
_GEMMA4_LARGE = _GEMMA4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1}
# As in Gemma 4 26B-A4B.
GEMMA4_MIXTURE = _GEMMA4_LARGE | {
    "num_hidden_layers": 2,
    "num_kv_shared_layers": 0,
    "hidden_size_per_layer_input": 0,
    "enable_moe_block": True,
    "num_experts": 4,
    "top_k_experts": 2,
    "moe_intermediate_size": 32,
}
_GRANITE = {
    "attention_multiplier": 0.35,
    "embedding_multiplier": 3.0,
    "residual_multiplier": 0.6,
    "logits_scaling": 2.0,
}
_YARN = {"rope_type": "yarn", "rope_theta": 500.0, "factor": 16.0}
_GPT_OSS = _EXPERTS | {
    "head_dim": 32,
    "intermediate_size": 96,
    "sliding_window": 8,
    "rope_parameters": _YARN | {"original_max_position_embeddings": 32, "truncate": True},
}
_LFM2 = {"layer_types": ["conv", FULL]}
_MINISTRAL3 = {
    "head_dim": 32,
    "rope_parameters": _YARN
    | {"original_max_position_embeddings": 32, "llama_4_scaling_beta": 0.3}
    | {"mscale": 1.0, "mscale_all_dim": 1.0},
}
_QWEN35 = {
    "layer_types": ["linear_attention", FULL],
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 16,
    "linear_value_head_dim": 16,
    "rope_parameters": {
        "rope_type": "default",
        "rope_theta": 500.0,
        "partial_rotary_factor": 0.5,
        "mrope_section": [3, 3, 2],
    },
}
_QWEN35_MOE = _QWEN35 | _NARROW_EXPERTS | {"shared_expert_intermediate_size": 96}
# What each family needs beside its sizes. The windows and the original contexts are shorter than
# TEXT. For a multimodal model, these are the settings of its text model.
FAMILY_SETTINGS = {
    "gemma2": {"sliding_window": 8, "attn_logit_softcapping": 5.0, "final_logit_softcapping": 3.0},
    "gemma3": _GEMMA3,
    "gemma3_text": _GEMMA3,
    "gemma4": _GEMMA4_SMALL,
    "gemma4_text": _GEMMA4_SMALL,
    "gemma4_unified": _GEMMA4_LARGE,
    "gemma4_unified_text": _GEMMA4_LARGE,
    "gpt2": {},
    "gpt_oss": _GPT_OSS,
    "granite": _GRANITE,
    "granitemoe": _GRANITE | _EXPERTS,
    "idefics3": {},
    "lfm2": _LFM2 | {"block_multiple_of": 32},
    "lfm2_moe": _LFM2 | _NARROW_EXPERTS | {"num_dense_layers": 1},
    "llama": {},
    "ministral3": _MINISTRAL3,
    "mistral": {},
    "mistral3": _MINISTRAL3 | {"model_type": "ministral3"},
    "mixtral": _EXPERTS,
    "phi3": {},
    "qwen2": {},
    "qwen3": {},
    "qwen3_5": _QWEN35,
    "qwen3_5_moe": _QWEN35_MOE,
    "qwen3_5_moe_text": _QWEN35_MOE,
    "qwen3_5_text": _QWEN35,
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "norm_topk_prob": True},
    "smollm3": {"num_hidden_layers": 4},
    "smolvlm": {},
}
# The text models for which `--fold` is allowed, and must so be proved.
FOLDING_FAMILIES = [
    name for name in FAMILY_SETTINGS if name in FAMILIES and FAMILIES[name].can_fold
]
_TOWER = {"hidden_size": 16, "intermediate_size": 16, "patch_size": 4}
_VISION = _TOWER | {"num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 8}
_QWEN_VISION = _TOWER | {"depth": 1, "num_heads": 2, "num_position_embeddings": 4}
_OTHER_PARTS = {
    "gemma3": {"vision_config": _VISION, "mm_tokens_per_image": 4},
    "gemma4": {
        "vision_config": _VISION
        | {"num_key_value_heads": 2, "head_dim": 8, "position_embedding_size": 4}
    },
    "gemma4_unified": {
        "vision_config": {"patch_size": 2, "mm_embed_dim": 16, "output_proj_dims": 16}
    },
    "idefics3": {"vision_config": _VISION},
    "mistral3": {"vision_config": _VISION | {"head_dim": 8}},
    "qwen3_5": {"vision_config": _QWEN_VISION | {"out_hidden_size": SIZES["hidden_size"]}},
    "qwen3_5_moe": {"vision_config": _QWEN_VISION | {"out_hidden_size": SIZES["hidden_size"]}},
    "smolvlm": {"vision_config": _VISION},
}
# Without these, llama.cpp rounds the keys and the values to float16.
EXACT = ("--flash-attn", "off", "--cache-type-k", "f32", "--cache-type-v", "f32")
_SHARPNESS = 1.6  # Of queries and of keys, so that attention's scores spread by its square.
_NORMS_ADD_ONE = ("gemma2", "gemma3", "qwen3_5")


def sharp_config(model_type, /, **settings):
    """`tiny.SIZES` unless `settings` say otherwise. Sizes that follow from others are filled in."""
    settings = copy.deepcopy(SIZES | FAMILY_SETTINGS[model_type] | settings)
    if model_type.startswith(("gemma", "qwen3")):
        settings.setdefault("head_dim", 32)
    if model_type.startswith(("gemma2", "gemma3")):
        settings.setdefault("query_pre_attn_scalar", settings["head_dim"])
    if model_type == "qwen3_moe":
        settings.setdefault("moe_intermediate_size", settings["hidden_size"])
    if model_type == "gpt2":
        settings.setdefault("n_inner", settings.pop("intermediate_size"))
        del settings["num_key_value_heads"]
    if model_type in MULTIMODAL:
        settings = {"text_config": settings, **copy.deepcopy(_OTHER_PARTS[model_type])}
    return AutoConfig.for_model(model_type, **settings)


def model_class(config):
    """The class of transformers that builds the whole of a model."""
    return AutoModelForImageTextToText if config.model_type in MULTIMODAL else AutoModelForCausalLM


def save_sharp_model(folder, model_type, /, dtype=torch.float32, original_format=True, **settings):
    """Save a seeded model with its tokenizer, and return the folder.

    A freshly initialized model attends evenly, and its norms and biases do nothing, so it would
    pass with a wrong rope or with two norms swapped. In this one every tensor counts.
    """
    config = sharp_config(model_type, **settings)
    with torch.random.fork_rng(), torch.no_grad():
        model = model_class(config).from_config(config, dtype=dtype)
        torch.manual_seed(0)
        for name, parameter in model.named_parameters():
            parameter.copy_(_sharp_values(model_type, name, parameter.shape))
        for name, buffer in model.named_buffers():
            if name.endswith(("layer_scalar", "expert_bias")):
                buffer.copy_(_sharp_values(model_type, name, buffer.shape))
    model.save_pretrained(folder, save_original_format=original_format)
    byte_tokenizer().save_pretrained(folder)
    return folder


def _sharp_values(model_type, name, shape):
    noise = torch.randn(shape)
    if name.endswith("bias"):
        return 0.3 * noise
    if name.endswith("A_log"):  # Slow decays, so that the state lasts.
        return noise - 2
    if name.endswith("sinks"):
        return noise + 3
    is_sharp = any(part in name for part in (".q_", ".k_", "qkv_proj", "c_attn"))
    gain = _SHARPNESS if is_sharp else 1.0
    if is_sharp and model_type.startswith("gemma4"):  # It does not scale its scores down.
        gain = 0.8
    if len(shape) == 1:
        adds_one = model_type.startswith(_NORMS_ADD_ONE) and "linear_attn" not in name
        return gain * (1 + 0.2 * noise) - float(adds_one)
    is_transposed = ".c_" in name
    return gain * noise / shape[0 if is_transposed else -1] ** 0.5


def add_prediction_block(folder):
    """Give a Qwen3.5 the block that predicts further tokens, which transformers does not build."""
    with edit_tensors(folder) as tensors:
        last = {name.partition("layers.1.")[2]: tensor for name, tensor in tensors.items()}
        tensors |= {f"mtp.layers.0.{name}": 0.9 * last[name] for name in last if name}
        norm = last["input_layernorm.weight"]
        for number, name in enumerate(("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")):
            tensors[f"mtp.{name}.weight"] = norm.roll(number)
        noise = torch.randn(len(norm), 2 * len(norm), generator=torch.Generator().manual_seed(0))
        tensors["mtp.fc.weight"] = (0.1 * noise).to(norm.dtype)
    return folder


def pack_experts(folder):
    """Give a gpt-oss random experts in MXFP4, as published. Return their values by name."""
    generator = torch.Generator().manual_seed(0)
    values = {}
    with edit_tensors(folder) as tensors:
        for name in [name for name in tensors if name.endswith("_proj")]:
            experts, columns, rows = tensors.pop(name).shape
            shape = (experts, rows, columns // 32)
            codes = torch.randint(256, (*shape, 16), generator=generator, dtype=torch.uint8)
            scales = torch.randint(121, 124, shape, generator=generator, dtype=torch.uint8)
            tensors |= {f"{name}_blocks": codes, f"{name}_scales": scales}
            values[name] = convert_moe_packed_tensors(codes, scales, dtype=torch.float32)
    edit_config(folder, quantization_config={"quant_method": "mxfp4"})
    return values


def describe(folder):
    """The `Contents` of a model folder."""
    return describe_model(open_source(folder), load_config(folder).to_dict())


def float32_tensors(contents):
    """Every tensor's values, by its name in GGUF."""
    tensors = {floats.name: floats.read() for floats in contents.floats}
    for matrix in contents.matrices:
        stack = np.stack([rows.read() for rows in matrix.groups])
        tensors[matrix.name] = stack.astype(np.float32).reshape(matrix.shape)
    for each in contents.verbatim:
        blocks = np.concatenate(list(each.pieces()))
        tensors[each.name] = dequantize(blocks, GGMLQuantizationType[each.type]).reshape(each.shape)
    return tensors


def write_float32_gguf(folder, contents, path):
    """Write `contents` unquantized, with the folder's tokenizer, and return the path."""
    tokenizer = tokenizer_metadata(open_source(folder), contents.vocabulary_size, False)
    infos = {t.name: TensorInfo("F32", t.shape) for t in (*contents.floats, *contents.matrices)}
    infos |= {each.name: TensorInfo(each.type, each.shape) for each in contents.verbatim}
    places = create_gguf(path, contents.architecture, contents.metadata | tokenizer, infos)
    packed = {each.name: np.concatenate(list(each.pieces())) for each in contents.verbatim}
    for name, values in (float32_tensors(contents) | packed).items():
        places[name].write(np.ascontiguousarray(values).view(np.uint8))
    return path


def llama_cpp_logits(path, text=TEXT, context=256, flags=()):
    """The tokens that llama.cpp makes of `text`, and its logits: float32 [tokens, vocabulary].

    Give a multiple of 4 tokens: llama-results leaves no room to align its output, and aborts.
    """
    quick = ("--threads", 1, "--fit", "off", "--ctx-size", context, *flags)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "results.gguf"
        run_llama_cpp("llama-results", "-m", path, "-p", text, "--output", output, *EXACT, *quick)
        results = {tensor.name: np.array(tensor.data) for tensor in GGUFReader(output).tensors}
    tokens = results["tokens"].tolist()
    return tokens, results["logits"].reshape(len(tokens), -1)


def transformers_logits(folder, tokens):
    """float32 [tokens, vocabulary]."""
    model = model_class(load_config(folder)).from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager"
    )
    with torch.no_grad():
        return model(torch.tensor([tokens])).logits[0].numpy()


def logit_error(folder, path, text=TEXT, context=256):
    """How far llama.cpp on a file is from transformers on a folder, relative to the logits."""
    tokens, logits = llama_cpp_logits(path, text, context)
    expected = transformers_logits(folder, tokens)
    return float(np.linalg.norm(logits - expected) / np.linalg.norm(expected))

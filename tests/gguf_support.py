"""Small models whose logits show any slip in a conversion, and llama.cpp's logits for a file."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from gguf import GGUFReader
from llama_cpp_support import run_llama_cpp
from tiny import SIZES, byte_tokenizer
from transformers import AutoConfig, AutoModelForCausalLM

from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.formats.gguf.writing import TensorInfo, create_gguf
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.source import open_source

TEXT = (
    "Sphinx of black quartz, judge my vow! The five boxing wizards jump quickly, 123456789 times."
)

_MULTIPLIERS = {
    "attention_multiplier": 0.35,
    "embedding_multiplier": 3.0,
    "residual_multiplier": 0.6,
    "logits_scaling": 2.0,
}
# What each family needs beside its sizes. The windows are much shorter than TEXT.
FAMILY_SETTINGS = {
    "gemma2": {"sliding_window": 8, "attn_logit_softcapping": 5.0, "final_logit_softcapping": 3.0},
    "gemma3": {"sliding_window": 8, "num_hidden_layers": 6},
    "gemma3_text": {"sliding_window": 8, "num_hidden_layers": 6},
    "gpt2": {},
    "granite": _MULTIPLIERS,
    "granitemoe": {"num_local_experts": 4, "num_experts_per_tok": 2, **_MULTIPLIERS},
    "llama": {},
    "mistral": {},
    "mixtral": {"num_local_experts": 4, "num_experts_per_tok": 2},
    "phi3": {},
    "qwen2": {},
    "qwen3": {},
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "norm_topk_prob": True},
}
_VISION = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "image_size": 8,
    "patch_size": 4,
}
# Without these, llama.cpp rounds the keys and the values to float16.
EXACT = ("--flash-attn", "off", "--cache-type-k", "f32", "--cache-type-v", "f32")
_SHARPNESS = 1.6  # Of queries and of keys, so that attention's scores spread by its square.


def sharp_config(model_type, **settings):
    """`tiny.SIZES` unless `settings` say otherwise. Sizes that follow from others are filled in."""
    settings = SIZES | FAMILY_SETTINGS[model_type] | settings
    if model_type.startswith(("gemma", "qwen3")):
        settings.setdefault("head_dim", 32)
    if model_type.startswith("gemma"):
        settings.setdefault("query_pre_attn_scalar", settings["head_dim"])
    if model_type == "qwen3_moe":
        settings.setdefault("moe_intermediate_size", settings["hidden_size"])
    if model_type == "gpt2":
        settings.setdefault("n_inner", settings.pop("intermediate_size"))
        del settings["num_key_value_heads"]
    if model_type == "gemma3":
        settings = {"text_config": settings, "vision_config": _VISION, "mm_tokens_per_image": 4}
    return AutoConfig.for_model(model_type, **settings)


def save_sharp_model(folder, model_type, dtype=torch.float32, original_format=True, **settings):
    """Save a seeded model with its tokenizer, and return the folder.

    A freshly initialized model attends evenly, and its norms and biases do nothing, so it would
    pass with a wrong rope or with two norms swapped. In this one every tensor counts.
    """
    config = sharp_config(model_type, **settings)
    with torch.random.fork_rng(), torch.no_grad():
        model = AutoModelForCausalLM.from_config(config, dtype=dtype)
        torch.manual_seed(0)
        for name, parameter in model.named_parameters():
            parameter.copy_(_sharp_values(model_type, name, parameter.shape))
    model.save_pretrained(folder, save_original_format=original_format)
    byte_tokenizer().save_pretrained(folder)
    return folder


def _sharp_values(model_type, name, shape):
    noise = torch.randn(shape)
    if name.endswith("bias"):
        return 0.3 * noise
    is_sharp = any(part in name for part in (".q_", ".k_", "qkv_proj", "c_attn"))
    gain = _SHARPNESS if is_sharp else 1.0
    if len(shape) == 1:
        added_by_model = 1.0 if model_type.startswith("gemma") else 0.0
        return gain * (1 + 0.2 * noise) - added_by_model
    is_transposed = ".c_" in name
    return gain * noise / shape[0 if is_transposed else -1] ** 0.5


def describe(folder):
    """The `Contents` of a model folder."""
    return describe_model(open_source(folder), load_config(folder).to_dict())


def float32_tensors(contents):
    """Every tensor's values, by its name in GGUF."""
    tensors = {floats.name: floats.read() for floats in contents.floats}
    for matrix in contents.matrices:
        stack = np.stack([rows.read() for rows in matrix.groups])
        tensors[matrix.name] = stack.astype(np.float32).reshape(matrix.shape)
    return tensors


def write_float32_gguf(folder, contents, path):
    """Write `contents` unquantized, with the folder's tokenizer, and return the path."""
    tokenizer = tokenizer_metadata(open_source(folder), contents.vocabulary_size, False)
    infos = {t.name: TensorInfo("F32", t.shape) for t in (*contents.floats, *contents.matrices)}
    places = create_gguf(path, contents.architecture, contents.metadata | tokenizer, infos)
    for name, values in float32_tensors(contents).items():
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
    model = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager"
    )
    with torch.no_grad():
        return model(torch.tensor([tokens])).logits[0].numpy()


def logit_error(folder, path, text=TEXT, context=256):
    """How far llama.cpp on a file is from transformers on a folder, relative to the logits."""
    tokens, logits = llama_cpp_logits(path, text, context)
    expected = transformers_logits(folder, tokens)
    return float(np.linalg.norm(logits - expected) / np.linalg.norm(expected))

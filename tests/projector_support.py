"""Small multimodal models in which every tensor counts, and their embeddings of a picture."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from llama_cpp_support import PROGRAMS
from model_edits import edit_tensors
from PIL import Image
from tiny import SIZES, byte_tokenizer
from transformers import AutoConfig, AutoModelForImageTextToText

from anyprec_quant.formats.gguf.projector import plan_projector
from anyprec_quant.source.source import open_source

_PREFIX = Path(shutil.which("llama-mtmd-cli", path=PROGRAMS) or "").parent.parent
_LIBRARY = _PREFIX / "lib" / "libmtmd.so"
needs_mtmd = pytest.mark.skipif(
    not (_LIBRARY.exists() and any(_PREFIX.glob("conda-meta/llama.cpp-9222-*"))),
    reason="mtmd_embeddings.py is written for conda-forge's llama.cpp 9222: set LLAMA_CPP_BIN",
)

# llama.cpp puts these round the parts of a picture.
_MARKERS = ["[IMG_BREAK]", "<fake_token_around_image>", "<global-img>", "\n\n"]
_IMAGE_BREAK = SIZES["vocab_size"]
_TEXT = SIZES | {
    "vocab_size": _IMAGE_BREAK + len(_MARKERS),
    "intermediate_size": 96,
    "head_dim": 16,
}
_VIT = {"hidden_size": 32, "intermediate_size": 48, "patch_size": 4}
_BLOCKS = {"num_hidden_layers": 2, "num_attention_heads": 2}
_SIGLIP = _VIT | _BLOCKS | {"image_size": 32, "layer_norm_eps": 0.01}
_IDEFICS3 = {"vision_config": _SIGLIP, "scale_factor": 4}
_QWEN = _VIT | {"depth": 2, "num_heads": 2, "out_hidden_size": 64, "num_position_embeddings": 64}
_LINEAR_ATTENTION = {"linear_num_key_heads": 2, "linear_num_value_heads": 2, "num_hidden_layers": 4}
_EXPERTS = {"num_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 32}
_GEMMA4 = {
    "head_dim": 16,
    "num_key_value_heads": 2,
    "pooling_kernel_size": 2,
    "position_embedding_size": 64,
    "use_clipped_linears": True,
    "standardize": True,
}
CONFIGS = {
    "gemma3": {
        "text_config": {"query_pre_attn_scalar": 16, "num_hidden_layers": 6},
        "vision_config": _SIGLIP,
        "mm_tokens_per_image": 16,
    },
    "gemma4": {
        "text_config": {"vocab_size_per_layer_input": 262, "hidden_size_per_layer_input": 32},
        "vision_config": _VIT | _BLOCKS | _GEMMA4,
        "audio_config": _BLOCKS
        | {"hidden_size": 32, "output_proj_dims": 40, "subsampling_conv_channels": [128, 4]},
    },
    "gemma4_unified": {
        "vision_config": {"patch_size": 4, "pooling_kernel_size": 2, "mm_posemb_size": 24}
        | {"mm_embed_dim": 32, "output_proj_dims": 32},
        "audio_config": {"audio_embed_dim": 640},
    },
    "idefics3": _IDEFICS3,
    "mistral3": {
        "text_config": {"model_type": "mistral", "rms_norm_eps": 1e-5, "sliding_window": None},
        # With fewer blocks, llama.cpp's converter cannot name the projector's second layer.
        "vision_config": _VIT | _BLOCKS | {"hidden_act": "silu", "num_hidden_layers": 3},
    },
    "qwen3_5": {"text_config": _LINEAR_ATTENTION, "vision_config": _QWEN},
    "qwen3_5_moe": {"text_config": _LINEAR_ATTENTION | _EXPERTS, "vision_config": _QWEN},
    "smolvlm": _IDEFICS3,
}

_COLOURS = {"image_mean": [0.4, 0.5, 0.6], "image_std": [0.3, 0.25, 0.2]}
_TILES = _COLOURS | {"size": {"longest_edge": 64}, "max_image_size": {"longest_edge": 32}}
# For each family: its image processor, that one's settings, and a picture's height and width that
# neither it nor llama.cpp resamples.
PROCESSORS = {
    "gemma3": ("Gemma3", _COLOURS | {"size": {"height": 32, "width": 32}}, (32, 32)),
    "gemma4": ("Gemma4", {"patch_size": 4, "pooling_kernel_size": 2}, (112, 160)),
    # Its own processor needs torchvision. On its large patches, this one gives the same values.
    "gemma4_unified": ("Gemma4", {"patch_size": 8, "pooling_kernel_size": 1}, (112, 160)),
    "idefics3": ("Idefics3", _TILES, (32, 64)),
    "mistral3": ("Pixtral", _COLOURS | {"patch_size": {"height": 4, "width": 4}}, (24, 40)),
    "qwen3_5": ("Qwen2VL", _COLOURS | {"patch_size": 4, "min_pixels": 64}, (32, 32)),
    "qwen3_5_moe": ("Qwen2VL", _COLOURS | {"patch_size": 4, "min_pixels": 64}, (32, 32)),
    "smolvlm": ("SmolVLM", _TILES, (64, 32)),
}


def processor_class(model_type):
    return getattr(transformers, f"{PROCESSORS[model_type][0]}ImageProcessorPil")


def save_multimodal_model(folder, model_type, dtype=torch.float32, original_format=True, **own):
    """Save a seeded model with its tokenizer and its image processor, and return the folder."""
    settings = {k: dict(v) if isinstance(v, dict) else v for k, v in CONFIGS[model_type].items()}
    settings["text_config"] = _TEXT | settings.get("text_config", {})
    config = AutoConfig.for_model(model_type, **settings, **own)
    with torch.random.fork_rng(), torch.no_grad():
        model = AutoModelForImageTextToText.from_config(config, dtype=dtype)
        torch.manual_seed(0)
        for name, tensor in model.state_dict().items():
            tensor.copy_(_sharp_values(name, tensor.shape))
    model.save_pretrained(folder, save_original_format=original_format)
    if model_type == "gemma3" and original_format:  # The published files have one level more.
        with edit_tensors(folder) as tensors:
            for name in [name for name in tensors if name.startswith("vision_tower.")]:
                tensors[name.replace(".", ".vision_model.", 1)] = tensors.pop(name)
    tokenizer = byte_tokenizer()
    tokenizer.add_special_tokens({"additional_special_tokens": _MARKERS})
    tokenizer.save_pretrained(folder)
    processor_class(model_type)(**PROCESSORS[model_type][1]).save_pretrained(folder)
    return folder


def _sharp_values(name, shape):
    noise = torch.randn(shape)
    if name.endswith(("_min", "_max")):
        # Layers with one input have the same limits on it, as in a trained model.
        limit = 1.5 if ".input_" in name else 1.5 + 0.1 * noise
        return torch.as_tensor(limit if name.endswith("_max") else -0.9 * limit)
    if name.endswith("bias") or "pos_embed" in name or "position_embedding" in name:
        return 0.3 * noise
    if len(shape) < 2:
        # Gemma 4 does not scale attention's scores, so these norms do.
        return (0.6 if name.endswith(("q_norm.weight", "k_norm.weight")) else 1) * (1 + 0.2 * noise)
    return noise / shape[1:].numel() ** 0.5


def picture(height, width):
    return np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)


def write_projector(folder):
    """Write a model's projector into its folder, and return the path."""
    projector = plan_projector(open_source(folder), folder / "model.gguf")
    projector.write(projector.path)
    return projector.path


def llama_cpp_embeddings(text_model, projector, given):
    """float32 [tokens, width], for a picture or a sound. Any text model of that width will do."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "input.npy"), Path(folder, "output.npy")
        np.save(files[0], given)
        script = Path(__file__).with_name("mtmd_embeddings.py")
        command = [sys.executable, script, _LIBRARY, text_model, projector, *files]
        run = subprocess.run(command, capture_output=True, timeout=300)
        assert run.returncode == 0, run.stderr.decode(errors="replace")[-3000:]
        return np.load(files[1])


@torch.no_grad()
def transformers_embeddings(folder, given):
    """What the text model gets for a picture or a sound: float32 [tokens, width]."""
    model = AutoModelForImageTextToText.from_pretrained(folder, dtype=torch.float32).model
    model_type, width = model.config.model_type, model.config.text_config.hidden_size
    if given.ndim == 1:
        inputs = transformers.Gemma4AudioFeatureExtractor()([given], return_tensors="pt")
        output = model.get_audio_features(**inputs)
        return output.pooler_output[output.attention_mask].numpy()
    processor = processor_class(model_type).from_pretrained(folder)
    inputs = processor(Image.fromarray(given), return_tensors="pt")
    taken = {k: v for k, v in inputs.items() if k.startswith(("pixel_", "image_"))}
    output = model.get_image_features(**taken, return_dict=True).pooler_output
    embeddings = torch.cat(list(output)).reshape(-1, width)
    if model_type == "mistral3":  # The processor puts this token between the rows.
        rows = embeddings.reshape(len(given) // 8, -1, width)
        ends = model.get_input_embeddings().weight[_IMAGE_BREAK].expand(len(rows), 1, width)
        embeddings = torch.cat([rows, ends], dim=1).reshape(-1, width)[:-1]
    return embeddings.numpy()

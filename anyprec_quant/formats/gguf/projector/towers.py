"""The towers that can go in a projector file, each in llama.cpp's names.

A `require` marks a setting that the file has no key for, with the values that llama.cpp follows.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gguf import Keys, VisionProjectorType

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import boolean, uint32
from anyprec_quant.formats.gguf.conversion.config_values import Settings

from .builder import TowerBuilder, read_processor, require

# llama.cpp has the approximation by tanh, which is never more than 0.0005 from the exact one.
_GELU = ("gelu_pytorch_tanh", "gelu", "gelu_new", "gelu_fast", "gelu_python_tanh", "gelu_accurate")
_SILU = ("silu", "swish")

# Where an image processor's defaults in transformers are not a mean and deviation of 0.5.
_CLIP_PIXELS = {
    "image_mean": [0.48145466, 0.4578275, 0.40821073],
    "image_std": [0.26862954, 0.26130258, 0.27577711],
}
_GEMMA4_PIXELS = {"do_normalize": False, "image_mean": 0, "image_std": 1}
_IDEFICS3_TILES = {"size": {"longest_edge": 1456}, "max_image_size": {"longest_edge": 364}}

_MEL_BINS = 128
_CONFORMER = {
    "attention_chunk_size": 12,
    "attention_context_left": 13,
    "attention_context_right": 0,
    "attention_logit_cap": 50,
    "conv_kernel_size": 5,
    "gradient_clipping": 1e10,
    "residual_weight": 0.5,
    "rms_norm_eps": 1e-6,
}
_SPECTROGRAM = {
    "feature_size": _MEL_BINS,
    "sampling_rate": 16000,
    "frame_length_ms": 20,
    "hop_length_ms": 10,
    "min_frequency": 0,
    "max_frequency": 8000,
    "mel_floor": 0.001,
    "preemphasis": 0,
    "fft_overdrive": False,
    "input_scale_factor": 1,
    "per_bin_mean": None,
    "per_bin_stddev": None,
}


class Tower(NamedTuple):
    """An encoder of pictures or sound, with the layers that join it to the text model."""

    parts: tuple[str, ...]
    """The source's modules that make it up."""
    describe: Callable[[TowerBuilder], None]


def _transformer(
    tower: TowerBuilder, projector_type: str, epsilon: float, activation: str = "hidden_act"
) -> int:
    """Add the metadata of a vision transformer, and return the width of its feed-forward layers."""
    inner = tower.settings.count("intermediate_size")
    tower.encoder(projector_type, inner, epsilon)
    require(tower.settings, activation, *_GELU, *_SILU)
    is_gelu = tower.settings.get(activation) in _GELU
    tower.metadata[Keys.ClipVision.USE_GELU if is_gelu else Keys.ClipVision.USE_SILU] = boolean(
        True
    )
    return inner


def _require_rope(tower: TowerBuilder, theta: int) -> None:
    require(Settings(tower.settings.get("rope_parameters", {})), "rope_theta", theta)


def _siglip(tower: TowerBuilder, projector_type: str) -> int:
    """Add a SigLIP encoder, and return the number of patches along a side of its pictures."""
    root, width = tower.parts[0], tower.width
    inner = _transformer(tower, projector_type, tower.settings.number("layer_norm_eps"))
    if inner == width:  # By that shape, llama.cpp knows old files that have two layers swapped.
        raise AnyprecError("llama.cpp misreads a tower whose intermediate_size is its hidden_size.")
    patch = tower.settings.count("patch_size")
    side = tower.settings.count("image_size") // patch
    kernel = (width, 3, patch, patch)
    tower.layer("v.patch_embd", f"{root}.embeddings.patch_embedding", kernel, bias=True)
    tower.layer("v.position_embd", f"{root}.embeddings.position_embedding", (side**2, width))
    for index in range(tower.blocks):
        name, stored = f"v.blk.{index}", f"{root}.encoder.layers.{index}"
        tower.layer(f"{name}.ln1", f"{stored}.layer_norm1", bias=True)
        for part in ("q", "k", "v", "out"):
            projection = f"{stored}.self_attn.{part}_proj"
            tower.linear(f"{name}.attn_{part}", projection, (width, width), bias=True)
        tower.layer(f"{name}.ln2", f"{stored}.layer_norm2", bias=True)
        tower.linear(f"{name}.ffn_up", f"{stored}.mlp.fc1", (inner, width), bias=True)
        tower.linear(f"{name}.ffn_down", f"{stored}.mlp.fc2", (width, inner), bias=True)
    tower.layer("v.post_ln", f"{root}.post_layernorm", bias=True)
    return side


def _idefics3(tower: TowerBuilder) -> None:
    """SigLIP on tiles of the picture. Neighbouring patches are concatenated into one token."""
    _siglip(tower, VisionProjectorType.IDEFICS3)
    tile = tower.settings.count("image_size")
    processor = tower.pictures(tile, _IDEFICS3_TILES)
    require(processor, "max_image_size", {"longest_edge": tile})
    size = processor.get("size")
    edge = Settings(size if isinstance(size, dict) else {}).count("longest_edge")
    if processor.get("do_image_splitting", True) and edge > tile:  # With no key, there is one tile.
        tower.metadata[Keys.ClipVision.PREPROC_IMAGE_SIZE] = uint32(edge)
    merge = tower.model.count("scale_factor")
    tower.metadata[Keys.ClipVision.Projector.SCALE_FACTOR] = uint32(merge)
    shape = (tower.text_width, tower.width * merge**2)
    tower.linear("mm.model.fc", "connector.modality_projection.proj", shape)


def _gemma3(tower: TowerBuilder) -> None:
    """SigLIP on the whole picture. Neighbouring patches are averaged into one token."""
    require(tower.settings, "model_type", "siglip_vision_model")
    side = _siglip(tower, VisionProjectorType.GEMMA3)
    processor = tower.pictures(tower.settings.count("image_size"), {})
    merge = side // math.isqrt(tower.model.count("mm_tokens_per_image"))
    if not merge:
        raise AnyprecError("Its mm_tokens_per_image is more than a picture's patches. Correct it.")
    tower.metadata[Keys.ClipVision.Projector.SCALE_FACTOR] = uint32(merge)
    norm = "multi_modal_projector.mm_soft_emb_norm.weight"
    tower.floats("mm.soft_emb_norm.weight", norm, (tower.width,), lambda values: values + 1)
    # llama.cpp transposes this one as it runs, so it is no ordinary linear layer.
    projection = "multi_modal_projector.mm_input_projection_weight"
    tower.floats("mm.input_projection.weight", projection, (tower.width, tower.text_width))
    if processor.get("do_pan_and_scan"):
        warnings.warn(
            "llama.cpp ignores this model's do_pan_and_scan: it shows the model each picture "
            "whole, with no enlarged crops.",
            stacklevel=1,
        )


def _pixtral(tower: TowerBuilder) -> None:
    """Mistral 3's: rope in two dimensions, and a token of the text model after each row."""
    require(tower.settings, "model_type", "pixtral")
    require(tower.model, "vision_feature_layer", -1, tower.blocks)
    require(tower.model, "projector_hidden_act", *_GELU)
    require(tower.text, "rms_norm_eps", 1e-5)  # The projector's norm uses it.
    _require_rope(tower, 10_000)
    inner = _transformer(tower, VisionProjectorType.PIXTRAL, 1e-5)
    tower.pictures(tower.settings.count("image_size"), _CLIP_PIXELS)
    width, text_width = tower.width, tower.text_width

    def pair_rows(weight: np.ndarray) -> np.ndarray:
        """llama.cpp rotates neighbouring rows, and transformers the two halves of a head."""
        return weight.reshape(tower.heads, 2, -1, width).swapaxes(1, 2)

    patch = tower.settings.count("patch_size")
    tower.layer("v.patch_embd", "vision_tower.patch_conv", (width, 3, patch, patch))
    tower.layer("v.pre_ln", "vision_tower.ln_pre")
    for index in range(tower.blocks):
        name, stored = f"v.blk.{index}", f"vision_tower.transformer.layers.{index}"
        attention, square = f"{stored}.attention", (width, width)
        tower.layer(f"{name}.ln1", f"{stored}.attention_norm")
        tower.linear(f"{name}.attn_q", f"{attention}.q_proj", square, change=pair_rows)
        tower.linear(f"{name}.attn_k", f"{attention}.k_proj", square, change=pair_rows)
        tower.linear(f"{name}.attn_v", f"{attention}.v_proj", square)
        tower.linear(f"{name}.attn_out", f"{attention}.o_proj", square)
        tower.layer(f"{name}.ln2", f"{stored}.ffn_norm")
        tower.linear(f"{name}.ffn_gate", f"{stored}.feed_forward.gate_proj", (inner, width))
        tower.linear(f"{name}.ffn_up", f"{stored}.feed_forward.up_proj", (inner, width))
        tower.linear(f"{name}.ffn_down", f"{stored}.feed_forward.down_proj", (width, inner))
    merge = tower.model.count("spatial_merge_size")
    tower.metadata[Keys.ClipVision.SPATIAL_MERGE_SIZE] = uint32(merge)
    root, bias = "multi_modal_projector", bool(tower.model.get("multimodal_projector_bias"))
    tower.layer("mm.input_norm", f"{root}.norm")
    tower.layer("mm.patch_merger", f"{root}.patch_merger.merging_layer", (width, width * merge**2))
    tower.linear("mm.1", f"{root}.linear_1", (text_width, width), bias)
    tower.linear("mm.2", f"{root}.linear_2", (text_width, text_width), bias)
    tower.token_embedding("v.token_embd.img_break", "[IMG_BREAK]")


def _qwen3_5(tower: TowerBuilder) -> None:
    """A tower for video, which takes a picture as two equal frames."""
    require(tower.settings, "spatial_merge_size", 2)
    require(tower.settings, "temporal_patch_size", 2)
    _require_rope(tower, 10_000)
    inner = _transformer(tower, VisionProjectorType.QWEN3VL, 1e-6)
    width, patch = tower.width, tower.settings.count("patch_size")
    side = math.isqrt(tower.settings.count("num_position_embeddings"))
    tower.pictures(side * patch, _CLIP_PIXELS)
    tower.metadata[Keys.ClipVision.SPATIAL_MERGE_SIZE] = uint32(2)
    kernel, shape = "visual.patch_embed.proj.weight", (width, 3, 2, patch, patch)
    tower.floats("v.patch_embd.weight", kernel, shape, lambda frames: frames[:, :, 0])
    tower.floats("v.patch_embd.weight.1", kernel, shape, lambda frames: frames[:, :, 1])
    tower.floats("v.patch_embd.bias", "visual.patch_embed.proj.bias", (width,))
    tower.layer("v.position_embd", "visual.pos_embed", (side**2, width))
    for index in range(tower.blocks):
        name, stored = f"v.blk.{index}", f"visual.blocks.{index}"
        tower.layer(f"{name}.ln1", f"{stored}.norm1", bias=True)
        tower.linear(f"{name}.attn_qkv", f"{stored}.attn.qkv", (3 * width, width), bias=True)
        tower.linear(f"{name}.attn_out", f"{stored}.attn.proj", (width, width), bias=True)
        tower.layer(f"{name}.ln2", f"{stored}.norm2", bias=True)
        tower.linear(f"{name}.ffn_up", f"{stored}.mlp.linear_fc1", (inner, width), bias=True)
        tower.linear(f"{name}.ffn_down", f"{stored}.mlp.linear_fc2", (width, inner), bias=True)
    tower.layer("v.post_ln", "visual.merger.norm", bias=True)
    tower.linear("mm.0", "visual.merger.linear_fc1", (4 * width, 4 * width), bias=True)
    tower.linear("mm.2", "visual.merger.linear_fc2", (tower.text_width, 4 * width), bias=True)


def _gemma4_vision(tower: TowerBuilder) -> None:
    """Blocks like those of Gemma's text model, with a table of positions for each axis."""
    settings, width = tower.settings, tower.width
    head = width // tower.heads
    require(settings, "head_dim", head)
    require(settings, "num_key_value_heads", tower.heads)
    _require_rope(tower, 100)
    epsilon = settings.number("rms_norm_eps")
    inner = _transformer(tower, VisionProjectorType.GEMMA4V, epsilon, "hidden_activation")
    tower.pictures(224, _GEMMA4_PIXELS)  # It takes any size, but llama.cpp wants the key.
    merge, patch = settings.count("pooling_kernel_size"), settings.count("patch_size")
    tower.metadata[Keys.ClipVision.Projector.SCALE_FACTOR] = uint32(merge)

    def as_kernel(weight: np.ndarray) -> np.ndarray:
        return weight.reshape(width, patch, patch, 3).transpose(0, 3, 1, 2)

    root = "vision_tower.patch_embedder"
    shape = (width, 3 * patch**2)
    tower.floats("v.patch_embd.weight", f"{root}.input_proj.weight", shape, as_kernel)
    tables = (2, settings.count("position_embedding_size"), width)
    tower.floats("v.position_embd.weight", f"{root}.position_embedding_table", tables)
    for index in range(tower.blocks):
        name, stored = f"v.blk.{index}", f"vision_tower.encoder.layers.{index}"
        attention, square = f"{stored}.self_attn", (width, width)
        tower.layer(f"{name}.ln1", f"{stored}.input_layernorm")
        for part in "qkv":
            tower.clipped_linear(f"{name}.attn_{part}", f"{attention}.{part}_proj", square)
        tower.layer(f"{name}.attn_q_norm", f"{attention}.q_norm", (head,))
        tower.layer(f"{name}.attn_k_norm", f"{attention}.k_norm", (head,))
        tower.clipped_linear(f"{name}.attn_out", f"{attention}.o_proj", square)
        tower.layer(f"{name}.attn_post_norm", f"{stored}.post_attention_layernorm")
        tower.layer(f"{name}.ln2", f"{stored}.pre_feedforward_layernorm")
        tower.clipped_linear(f"{name}.ffn_gate", f"{stored}.mlp.gate_proj", (inner, width))
        tower.clipped_linear(f"{name}.ffn_up", f"{stored}.mlp.up_proj", (inner, width))
        tower.clipped_linear(f"{name}.ffn_down", f"{stored}.mlp.down_proj", (width, inner))
        tower.layer(f"{name}.ffn_post_norm", f"{stored}.post_feedforward_layernorm")
    if settings.get("standardize"):
        tower.floats("v.std_bias", "vision_tower.std_bias", (width,))
        tower.floats("v.std_scale", "vision_tower.std_scale", (width,))
    shape = (tower.text_width, width)
    tower.linear("mm.input_projection", "embed_vision.embedding_projection", shape)


def _gemma4_audio(tower: TowerBuilder) -> None:
    """A Conformer on a mel spectrogram, which two convolutions shrink first."""
    settings, width = tower.settings, tower.width
    require(settings, "hidden_act", *_SILU)
    for key, value in _CONFORMER.items():
        require(settings, key, value)
    extractor = Settings(read_processor(tower.source.folder, "feature_extractor"))
    for key, value in _SPECTROGRAM.items():
        require(extractor, key, value)
    tower.encoder(VisionProjectorType.GEMMA4A, 4 * width, 1e-6)
    tower.metadata[Keys.ClipAudio.NUM_MEL_BINS] = uint32(_MEL_BINS)
    root = "audio_tower.subsample_conv_projection"
    channels = [1, *settings.get("subsampling_conv_channels")]
    if len(channels) != 3:
        raise AnyprecError("Its subsampling_conv_channels is not two numbers. Correct it.")
    for index in range(2):
        kernel = (channels[index + 1], channels[index], 3, 3)
        tower.layer(f"a.conv1d.{index}", f"{root}.layer{index}.conv", kernel)
        tower.layer(f"a.conv1d.{index}.norm", f"{root}.layer{index}.norm", kernel[:1])
    shape = (width, _MEL_BINS // 4 * channels[2])
    tower.linear("a.input_projection", f"{root}.input_proj_linear", shape)
    for index in range(tower.blocks):
        _conformer_block(tower, f"a.blk.{index}", f"audio_tower.layers.{index}")
    outputs = settings.count("output_proj_dims")
    tower.linear("a.pre_encode.out", "audio_tower.output_proj", (outputs, width), bias=True)
    shape = (tower.text_width, outputs)
    tower.linear("mm.a.input_projection", "embed_audio.embedding_projection", shape)


def _conformer_block(tower: TowerBuilder, name: str, stored: str) -> None:
    width = tower.width
    for suffix, half in (("", f"{stored}.feed_forward1"), ("_1", f"{stored}.feed_forward2")):
        tower.layer(f"{name}.ffn_norm{suffix}", f"{half}.pre_layer_norm")
        tower.clipped_linear(f"{name}.ffn_up{suffix}", f"{half}.ffw_layer_1", (4 * width, width))
        tower.clipped_linear(f"{name}.ffn_down{suffix}", f"{half}.ffw_layer_2", (width, 4 * width))
        tower.layer(f"{name}.ffn_post_norm{suffix}", f"{half}.post_layer_norm")

    attention, square = f"{stored}.self_attn", (width, width)
    tower.layer(f"{name}.attn_pre_norm", f"{stored}.norm_pre_attn")
    for part in "qkv":
        tower.clipped_linear(f"{name}.attn_{part}", f"{attention}.{part}_proj", square)
    tower.linear(f"{name}.attn_k_rel", f"{attention}.relative_k_proj", square)
    head = (width // tower.heads,)
    tower.floats(f"{name}.per_dim_scale.weight", f"{attention}.per_dim_scale", head, _softplus)
    tower.clipped_linear(f"{name}.attn_out", f"{attention}.post", square)
    tower.layer(f"{name}.attn_post_norm", f"{stored}.norm_post_attn")

    convolution = f"{stored}.lconv1d"
    tower.layer(f"{name}.conv_norm", f"{convolution}.pre_layer_norm")
    tower.clipped_linear(f"{name}.conv_pw1", f"{convolution}.linear_start", (2 * width, width))
    kernel = f"{convolution}.depthwise_conv1d.weight"
    tower.floats(f"{name}.conv_dw.weight", kernel, (width, 1, 5), np.squeeze)
    tower.layer(f"{name}.norm_conv", f"{convolution}.conv_norm")
    tower.clipped_linear(f"{name}.conv_pw2", f"{convolution}.linear_end", square)
    tower.layer(f"{name}.ln2", f"{stored}.norm_out")


def _softplus(values: np.ndarray) -> np.ndarray:
    return np.logaddexp(values, 0)


_IDEFICS3 = {"vision": Tower(("vision_model", "connector"), _idefics3)}
_QWEN3_5 = {"vision": Tower(("visual",), _qwen3_5)}

# For each `model_type` of transformers, its tower of each modality.
TOWERS = {
    "gemma3": {"vision": Tower(("vision_tower", "multi_modal_projector"), _gemma3)},
    "gemma4": {
        "vision": Tower(("vision_tower", "embed_vision"), _gemma4_vision),
        "audio": Tower(("audio_tower", "embed_audio"), _gemma4_audio),
    },
    "idefics3": _IDEFICS3,
    "mistral3": {"vision": Tower(("vision_tower", "multi_modal_projector"), _pixtral)},
    "qwen3_5": _QWEN3_5,
    "qwen3_5_moe": _QWEN3_5,
    "smolvlm": _IDEFICS3,
}

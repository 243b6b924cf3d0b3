"""Gemma 4's towers. The unified models have no encoders, only a few layers in their place."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gguf import Keys, VisionProjectorType

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import uint32
from anyprec_quant.formats.gguf.conversion.config_values import Settings

from .builder import SILU, TowerBuilder, read_processor, require

_PIXELS = {"do_normalize": False, "image_mean": 0, "image_std": 1}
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
_WAVEFORM = {"sampling_rate": 16000, "audio_samples_per_token": 640}


def vision(tower: TowerBuilder) -> None:
    """Blocks like those of Gemma's text model, with a table of positions for each axis."""
    settings, width = tower.settings, tower.width
    head = width // tower.heads
    require(settings, "head_dim", head)
    require(settings, "num_key_value_heads", tower.heads)
    tower.require_rope(100)
    epsilon = settings.number("rms_norm_eps")
    inner = tower.transformer(VisionProjectorType.GEMMA4V, epsilon, "hidden_activation")
    _pictures(tower)
    patch = settings.count("patch_size")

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


def audio(tower: TowerBuilder) -> None:
    """A Conformer on a mel spectrogram, which two convolutions shrink first."""
    settings, width = tower.settings, tower.width
    require(settings, "hidden_act", *SILU)
    for key, value in _CONFORMER.items():
        require(settings, key, value)
    _require_features(tower, _SPECTROGRAM)
    tower.encoder(VisionProjectorType.GEMMA4A, 1e-6, width, 4 * width, tower.blocks, tower.heads)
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


def unified_vision(tower: TowerBuilder) -> None:
    """One linear layer on large patches, between norms."""
    settings = tower.settings
    width = settings.count("mm_embed_dim")
    tower.encoder("gemma4uv", settings.number("rms_norm_eps"), width)
    _pictures(tower)
    inputs = 3 * (settings.count("patch_size") * settings.count("pooling_kernel_size")) ** 2

    def by_colour(values: np.ndarray) -> np.ndarray:
        """llama.cpp lists a patch colour by colour, and transformers pixel by pixel."""
        return values.reshape(-1, inputs // 3, 3).swapaxes(1, 2).reshape(values.shape)

    root = tower.parts[0]  # Which of the two it is depends on how the model was saved.
    for part in ("weight", "bias"):
        tower.floats(f"v.patch_norm.1.{part}", f"{root}.patch_ln1.{part}", (inputs,), by_colour)
    tower.linear("v.patch_embd", f"{root}.patch_dense", (width, inputs), True, by_colour)
    tower.layer("v.patch_norm.2", f"{root}.patch_ln2", (width,), bias=True)
    name, tables = "v.position_embd.weight", (settings.count("mm_posemb_size"), 2, width)
    tower.floats(name, f"{root}.pos_embedding", tables, lambda values: values.swapaxes(0, 1))
    tower.layer("v.patch_norm.3", f"{root}.pos_norm", (width,), bias=True)
    shape = (tower.text_width, width)
    tower.linear("mm.input_projection", "embed_vision.embedding_projection", shape)


def unified_audio(tower: TowerBuilder) -> None:
    """One linear layer on frames of the waveform."""
    samples = _WAVEFORM["audio_samples_per_token"]
    require(tower.settings, "audio_embed_dim", samples)
    require(tower.settings, "rms_norm_eps", 1e-6)
    _require_features(tower, _WAVEFORM)
    tower.encoder("gemma4ua", 1e-6, samples)
    tower.metadata[Keys.ClipAudio.NUM_MEL_BINS] = uint32(_MEL_BINS)  # llama.cpp wants the key.
    shape = (tower.text_width, samples)
    tower.linear("mm.a.input_projection", "embed_audio.embedding_projection", shape)


def _pictures(tower: TowerBuilder) -> None:
    tower.pictures(224, _PIXELS)  # The tower takes any size, but llama.cpp wants the key.
    merge = tower.settings.count("pooling_kernel_size")
    tower.metadata[Keys.ClipVision.Projector.SCALE_FACTOR] = uint32(merge)


def _require_features(tower: TowerBuilder, followed: Mapping[str, Any]) -> None:
    extractor = Settings(read_processor(tower.source.folder, "feature_extractor"))
    for key, value in followed.items():
        require(extractor, key, value)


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

"""The towers that can go in a projector file, each in llama.cpp's names.

A `require` marks a setting that the file has no key for, with the values that llama.cpp follows.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gguf import Keys, VisionProjectorType

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.formats.gguf.contents import uint32

from . import gemma4
from .builder import GELU, TowerBuilder, require

# Where an image processor's defaults in transformers are not a mean and deviation of 0.5.
_CLIP_PIXELS = {
    "image_mean": [0.48145466, 0.4578275, 0.40821073],
    "image_std": [0.26862954, 0.26130258, 0.27577711],
}
_IDEFICS3_TILES = {"size": {"longest_edge": 1456}, "max_image_size": {"longest_edge": 364}}


class Tower(NamedTuple):
    """An encoder of pictures or sound, with the layers that join it to the text model."""

    parts: tuple[str, ...]
    """The source's modules that make it up."""
    describe: Callable[[TowerBuilder], None]


def _warn_of_pictures(difference: str) -> None:
    """Tell of a difference in how pictures are cut up. The tower itself is still right."""
    warnings.warn(f"llama.cpp will show this model each picture {difference}.", stacklevel=1)


def _siglip(tower: TowerBuilder, root: str, projector_type: str) -> int:
    """Add a SigLIP encoder, and return the number of patches along a side of its pictures."""
    width = tower.width
    inner = tower.transformer(projector_type, tower.settings.number("layer_norm_eps"))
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
    _siglip(tower, "vision_model", VisionProjectorType.IDEFICS3)
    tile = tower.settings.count("image_size")
    processor = tower.pictures(tile, _IDEFICS3_TILES)
    require(processor, "max_image_size", {"longest_edge": tile})
    size = processor.get("size")
    stated = size.get("longest_edge") if isinstance(size, dict) else None
    edge = check_integer("The longest_edge of its image processor's size", stated, 1)
    if not processor.get("do_image_splitting", True):
        edge = tile
    if edge <= tile:
        _warn_of_pictures("twice, as a tile and whole, where the original sees it once")
    tower.metadata[Keys.ClipVision.PREPROC_IMAGE_SIZE] = uint32(edge)
    merge = tower.model.count("scale_factor")
    tower.metadata[Keys.ClipVision.Projector.SCALE_FACTOR] = uint32(merge)
    shape = (tower.text_width, tower.width * merge**2)
    tower.linear("mm.model.fc", "connector.modality_projection.proj", shape)


def _gemma3(tower: TowerBuilder) -> None:
    """SigLIP on the whole picture. Neighbouring patches are averaged into one token."""
    require(tower.settings, "model_type", "siglip_vision_model")
    side = _siglip(tower, "vision_tower", VisionProjectorType.GEMMA3)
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
        _warn_of_pictures("whole, without the crops that do_pan_and_scan asks for")


def _pixtral(tower: TowerBuilder) -> None:
    """Mistral 3's: rope in two dimensions, and a token of the text model after each row."""
    require(tower.settings, "model_type", "pixtral")
    require(tower.model, "vision_feature_layer", -1, tower.blocks)
    require(tower.model, "projector_hidden_act", *GELU)
    require(tower.text, "rms_norm_eps", 1e-5)  # The projector's norm uses it.
    tower.require_rope(10_000)
    inner = tower.transformer(VisionProjectorType.PIXTRAL, 1e-5)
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
    tower.require_rope(10_000)
    inner = tower.transformer(VisionProjectorType.QWEN3VL, 1e-6)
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


_IDEFICS3 = {"vision": Tower(("vision_model", "connector"), _idefics3)}
_QWEN3_5 = {"vision": Tower(("visual",), _qwen3_5)}

# For each `model_type` of transformers, its tower of each modality.
TOWERS = {
    "gemma3": {"vision": Tower(("vision_tower", "multi_modal_projector"), _gemma3)},
    "gemma4": {
        "vision": Tower(("vision_tower", "embed_vision"), gemma4.vision),
        "audio": Tower(("audio_tower", "embed_audio"), gemma4.audio),
    },
    "gemma4_unified": {
        "vision": Tower(("vision_embedder", "embed_vision"), gemma4.unified_vision),
        "audio": Tower(("embed_audio",), gemma4.unified_audio),
    },
    "idefics3": _IDEFICS3,
    "mistral3": {"vision": Tower(("vision_tower", "multi_modal_projector"), _pixtral)},
    "qwen3_5": _QWEN3_5,
    "qwen3_5_moe": _QWEN3_5,
    "smolvlm": _IDEFICS3,
}

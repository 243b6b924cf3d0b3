"""What an image-text model's tiny config needs beyond the general rules, to take an image."""

from typing import Any

IMAGE = 300
TOKEN_BEFORE_IMAGE = 6
Settings = dict[str, Any]


def _text(**settings: Any) -> Settings:
    return {"text_config": settings}


def _vision(**settings: Any) -> Settings:
    return {"vision_config": settings}


def _rope(*sections: int, **more: Any) -> Settings:
    """Rotary frequencies for time, height and width, which must fill half of a tiny head."""
    return {"rope_type": "default", "rope_theta": 1e4, "mrope_section": list(sections)} | more


_MROPE = _text(rope_parameters=_rope(2, 3, 3))
_QUERIES = {"image_token_index": IMAGE}
_NEXT = {"image_grid_pinpoints": [[56, 56]]} | _vision(image_size=56)
_MINICPM = {"image_token_id": IMAGE, "insert_layer_id": 1} | _vision(patch_size=14)
_MOLMO = {"adapter_config": {"vision_feature_layer": [2, 1]}, "image_patch_id": IMAGE}
_MOLMO |= {"image_end_token_id": 7, "image_start_token_id": TOKEN_BEFORE_IMAGE}
_SAM = {"global_attn_indexes": [1], "output_channels": 32, "image_size": 256}
_VQ = {"base_channels": 32, "channel_multiplier": [1, 1], "latent_channels": 32}
_SMALL = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 2}
_SMALL |= {"num_attention_heads": 4, "num_key_value_heads": 4, "head_dim": 16}
_CODES = {f"IMGIMG{letter}Z": 301 + code for code, letter in enumerate("ABCDEFGHIJ")}
_OMNI = _MROPE | {"vision_start_token_id": TOKEN_BEFORE_IMAGE}
_MUSE = {"out_hidden_size": 256}

TOWERS: dict[str, Settings] = {
    "apertus1p5": {
        "audio_config": {"codebook_dim": 64, "codebook_size": 16, "num_filters": 4},
        "image_token_offset": 288,
        "audio_token_offset": 304,
        "image_token_id": 280,
        "audio_token_id": 281,
    }
    | _vision(**_VQ, codebook_size=16, resolution=16, num_res_blocks=1),
    "aria": {"projector_patch_to_query_dict": {49: 8}} | _text(moe_intermediate_size=96),
    "blip-2": _QUERIES,
    "chameleon": {
        "vocabulary_map": {"<image>": IMAGE, **_CODES},
        "vq_config": _VQ | {"num_embeddings": 10, "resolution": 16},
    },
    "cohere_compass": _text(rope_parameters={"full_attention": _rope(3, 3, 2)}),
    "cosmos3_edge": _MROPE,
    "deepseek_ocr2": _text(num_experts_per_tok=2, mlp_layer_types=["dense"] + ["sparse"] * 3)
    | _vision(sam_config=_SAM | {"image_size": 1024, "downsample_channels": [32, 64]}),
    "deepseek_vl_hybrid": {"high_res_vision_config": _SAM},
    "diffusion_gemma": _text(num_experts=6, top_k_experts=2, moe_intermediate_size=96),
    "ernie4_5_vl_moe": _text(rope_parameters=_rope(3, 3, 2), moe_intermediate_size=[96, 32]),
    "gemma3": {"mm_tokens_per_image": 49},
    "gemma4": _vision(**_SMALL, position_embedding_size=64),
    "gemma4_unified": _vision(mm_embed_dim=64, output_proj_dims=64),
    "glm46v": _MROPE,
    "glm4v": _MROPE,
    "glm4v_moe": _text(rope_parameters=_rope(2, 1, 1, partial_rotary_factor=0.5)),
    "glm5_next": _text(index_topk=16, index_kpool=4),
    "glm_ocr": _MROPE,
    "glmga": _MROPE,
    "got_ocr2": _vision(image_size=256),
    "granite4_vision": _NEXT
    | {"downsample_rate": "1/2", "deepstack_layer_map": [[-1, 0]], "spatial_target_layers": [1]}
    | _vision(image_size=56, patch_size=14),
    "hunyuan_vl": _text(head_dim=16, rope_parameters=_rope(2, 2, 2, 2)),
    "hy_v4_vl": _text(rope_parameters=_rope(2, 3, 3)),
    "idefics3": _vision(patch_size=28),
    "instructblip": _QUERIES,
    "instructblipvideo": {"video_token_index": IMAGE},
    "janus": {"vq_config": _VQ | {"num_embeddings": 16, "projection_dim": 64}}
    | _vision(projection_dim=64, image_size=64),
    "kosmos-2.5": {"latent_query_num": 8} | _vision(patch_embed_hidden_size=768),
    "lfm2_vl": _vision(num_patches=64),
    "llama4": _vision(
        image_size=56,
        intermediate_size=256,
        vision_output_dim=64,
        projector_input_dim=64,
        projector_output_dim=64,
    ),
    "llava_next": _NEXT,
    "llava_next_video": _NEXT,
    "llava_onevision": _NEXT,
    "minicpm_ocr": _MINICPM,
    "minicpmv4_6": _MINICPM,
    "minicpmv4_7": _MINICPM,
    "mistral4": {"head_dim": 32},
    "mllama": _text(cross_attention_layers=[1])
    | _vision(
        image_size=56, num_global_layers=1, intermediate_layers_indices=[1], vision_output_dim=128
    ),
    "molmo2": _MOLMO,
    "molmo3": _MOLMO,
    "muse_glimmer": _MUSE,
    "muse_spark": _MUSE | {"audio_config": {"hidden_sizes": [16, 16, 16, 16]}},
    "nemotron_h_omni": {"image_token_id": IMAGE} | _vision(video_temporal_patch_size=2),
    "ovis2_5": {"image_start_token_id": TOKEN_BEFORE_IMAGE, "image_end_token_id": 7},
    "paddleocr_vl": _MROPE,
    "paligemma": _vision(projection_dim=64, image_size=56, vision_use_head=False)
    | _text(num_key_value_heads=1)
    | {"projection_dim": 64},
    "pix2struct": _vision(patch_embed_hidden_size=768),
    "pp_chart2table": _vision(image_size=256),
    "qwen2_5_omni_thinker": _OMNI,
    "qwen2_5_vl": _MROPE,
    "qwen2_vl": _MROPE,
    "qwen3_omni_moe_thinker": _OMNI,
    "shieldgemma2": {"mm_tokens_per_image": 49},
    "smolvlm": _vision(patch_size=28),
    "step3p7": _text(sliding_window=512),
    "video_llama_3": _vision(patch_size=14),
    "vipllava": {"vision_feature_layers": [-2, 1]},
}

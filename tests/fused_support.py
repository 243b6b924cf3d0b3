"""A tiny checkpoint of each family that has fused blocks."""

import pytest
import torch
from compact_support import compact
from gguf_support import save_sharp_model
from model_edits import edit_tensors
from tiny import save_model

from anyprec_quant.inference.runtime.hf.fused_families import FAMILIES
from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.kernels.matmul.int8 import input_peak
from anyprec_quant.source.model.devices import default_target

needs_integers = pytest.mark.skipif(not TARGETS[default_target()].dot, reason="no integer kernel")
ROUTED = {"num_experts_per_tok": 2, "moe_intermediate_size": 64}
LONG_ROPE = {
    "rope_type": "longrope",
    "partial_rotary_factor": 0.5,
    "short_factor": [1.0] * 8,
    "long_factor": [4.0] * 8,
    "original_max_position_embeddings": 72,
}
SETTINGS = {
    "llama": {"attention_bias": True, "mlp_bias": True, "sliding_window": 4},  # It has no window.
    "mistral": {"sliding_window": 4},
    "qwen2": {"use_sliding_window": True, "sliding_window": 66, "max_window_layers": 1},
    "qwen3": {"head_dim": 32},
    "gemma3": {
        "head_dim": 32,
        "query_pre_attn_scalar": 8,
        "sliding_window": 4,
        "layer_types": ["sliding_attention", "full_attention"],
    },
    "phi3": {
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "original_max_position_embeddings": 72,
        "rope_parameters": LONG_ROPE,
    },
    # Every token takes both experts, so that rounding cannot change the routing.
    "mixtral": {"num_local_experts": 2, "sliding_window": 4},
    "qwen2_moe": {"num_experts": 2, "shared_expert_intermediate_size": 64, **ROUTED},
    "qwen3_moe": {"num_experts": 2, "head_dim": 32, "mlp_only_layers": [1], **ROUTED},
}
# These are as in the tests of GGUF, where every tensor and every multiplier counts.
SHARP = {
    "gemma4": ("gemma4", {}),
    "gemma4_unified": ("gemma4_unified_text", {}),
    "granite": ("granite", {}),
    "granitemoe": ("granitemoe", {"num_local_experts": 2, "num_experts_per_tok": 2}),
    "qwen3_5": ("qwen3_5", {}),
    "qwen3_5_moe": ("qwen3_5_moe_text", {"num_experts": 2}),
}
PLAIN = ("mistral", "mixtral", "qwen2_moe")  # Either format would do.
IN_FORWARD_PASS = [name for name, family in FAMILIES.items() if family.in_forward_pass]
_made = {}


def family_checkpoint(tmp_path_factory, family):
    """It is made once. Copy it before changing it."""
    if family not in _made:
        folder = tmp_path_factory.mktemp(family)
        source = _save_source(folder / "source", family)
        options = {"calibration": "none", "compact": family not in PLAIN}
        _made[family] = compact(source, folder / "packed", **options)
    return _made[family]


def _save_source(folder, family):
    if family in SHARP:
        model_type, settings = SHARP[family]
        return save_sharp_model(folder, model_type, torch.bfloat16, **settings)
    model_type = family.replace("gemma3", "gemma3_text")
    save_model(folder, model_type, initializer_range=0.1, **SETTINGS[family])
    with edit_tensors(folder) as tensors:
        for tensor in tensors.values():
            if tensor.ndim == 1:  # Norms start as ones, and biases as zeros.
                tensor += torch.linspace(-0.5, 0.5, len(tensor))
    return folder


def assert_close(found, expected):
    """Each rounds its inputs to int8, which has a bit less on some targets."""
    peak = input_peak(TARGETS[default_target()])
    assert (found - expected).norm() < 0.03 * 127 / peak * expected.norm()

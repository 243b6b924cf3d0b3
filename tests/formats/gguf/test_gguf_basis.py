"""A GGUF file keeps the original's basis, and with `--fold` cannot overflow."""

import numpy as np
import pytest
import torch
from gguf import GGUFReader, GGUFWriter, dequantize
from gguf_support import (
    FOLDING_FAMILIES,
    describe,
    float32_tensors,
    llama_cpp_logits,
    logit_error,
    save_sharp_model,
)
from llama_cpp_support import needs_llama_cpp
from model_edits import edit_tensors
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, calibrate, evaluate, inspect, quantize
from anyprec_quant.formats.gguf.plan import GgufPlan

QUICK = {"workers": 1, "check": False, "samples": 1, "seq_len": 16}
UNSEEN = ["A lighthouse keeper logs the tides twice a day, in ink, whatever the weather. " * 2]
RANK = 4
# With every expert in use, no rounding can flip a router's choice.
EXTRAS = {
    "llama": {"attention_bias": True, "mlp_bias": True},
    "granitemoe": {"num_experts_per_tok": 4},
    "mixtral": {"num_experts_per_tok": 4},
    "qwen3_moe": {"num_experts_per_tok": 4},
}


def norm_of(path):
    [norm] = (t for t in GGUFReader(path).tensors if t.name == "blk.0.attn_norm.weight")
    return dequantize(norm.data, norm.tensor_type)


def save_adapter(source, path):
    """Write a random LoRA adapter of every block's matrices. Returns PEFT's model with it."""
    config = LoraConfig(r=RANK, lora_alpha=RANK, target_modules="all-linear")
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(source), config).eval()
    writer = GGUFWriter(path, "llama")
    writer.add_type("adapter")
    writer.add_string("adapter.type", "lora")
    writer.add_float32("adapter.lora.alpha", RANK)
    random = np.random.default_rng(0)
    for matrix in describe(source).matrices:
        if not matrix.name.startswith("blk."):
            continue
        [rows] = matrix.groups
        layer = model.base_model.model.get_submodule(rows.values.tensor.name[: -len(".weight")])
        height, width = matrix.shape
        down = random.standard_normal((RANK, width), np.float32) / width**0.5
        up = random.standard_normal((height, RANK), np.float32) / 4
        layer.lora_A.default.weight.data = torch.tensor(down)
        layer.lora_B.default.weight.data = torch.tensor(up)
        writer.add_tensor(f"{matrix.name}.lora_a", down)
        writer.add_tensor(f"{matrix.name}.lora_b", up if rows.order is None else up[rows.order])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return model


@needs_llama_cpp
def test_an_adapter_for_the_original_fits_unless_the_file_says_that_it_is_folded(tmp_path):
    source = save_sharp_model(tmp_path / "source", "llama", intermediate_size=96)
    adapted = save_adapter(source, tmp_path / "adapter.gguf")
    errors = {}
    for fold in (False, True):
        path = tmp_path / f"{fold}.gguf"
        quantize(source, path, bpw=8.5, **QUICK, **({"fold": True} if fold else {}))
        assert inspect(path).folded == fold
        tokens, logits = llama_cpp_logits(path, flags=("--lora", tmp_path / "adapter.gguf"))
        with torch.no_grad():
            expected = adapted(torch.tensor([tokens])).logits[0].numpy()
        errors[fold] = np.linalg.norm(logits - expected) / np.linalg.norm(expected)
    # What is left is the rounding of weights and activations to 8 bits.
    assert errors[False] < 0.06 < errors[True] / 3
    original = float32_tensors(describe(source))["blk.0.attn_norm.weight"]
    np.testing.assert_array_equal(norm_of(tmp_path / "False.gguf"), original)


@needs_llama_cpp
@pytest.mark.parametrize("fold", [False, True])
def test_an_activation_near_the_limit_of_float16_stays_finite(tmp_path, monkeypatch, fold):
    """One neuron is 29,000. Its column is large, so unbounded folding would raise it further."""
    source = save_sharp_model(tmp_path / "source", "llama", intermediate_size=96, mlp_bias=True)
    with edit_tensors(source) as tensors:
        mlp = "model.layers.1.mlp"
        for name in ("gate", "up"):
            tensors[f"{mlp}.{name}_proj.weight"][:32] = 0
            tensors[f"{mlp}.{name}_proj.bias"][:32] = 0
            tensors[f"{mlp}.{name}_proj.bias"][5] = 29_000**0.5
        tensors[f"{mlp}.down_proj.weight"][:, 5] *= 100
    monkeypatch.setattr(GgufPlan, "choose", lambda plan, _: dict.fromkeys(plan.quantized, "Q5_1"))
    quantize(source, tmp_path / "out.gguf", fold=fold, **QUICK)
    # A longer text may go through BLAS, which does not round the activations.
    assert logit_error(source, tmp_path / "out.gguf", text="Two jugs") < 0.15


def test_only_importances_with_peaks_can_fold(tiny_llama, tmp_path):
    path = tmp_path / "importance.safetensors"
    calibrate(tiny_llama, path, compact=True, samples=1, seq_len=16)
    kept = {name: t.clone() for name, t in load_file(path).items() if "_peaks" not in name}
    save_file(kept, path)
    options = {"importance": path, "exclude": "*.down_proj", "workers": 1, "check": False}
    with pytest.raises(AnyprecError, match="--fold needs the largest input"):
        quantize(tiny_llama, tmp_path / "out.gguf", fold=True, **options)
    assert quantize(tiny_llama, tmp_path / "out.gguf", **options).expected_kl
    with pytest.raises(AnyprecError, match="--fold is for a GGUF file"):
        quantize(tiny_llama, tmp_path / "folder", fold=True)


@pytest.mark.parametrize("family", FOLDING_FAMILIES)
def test_folded_scales_leave_each_family_as_it_was(tmp_path, family):
    source = save_sharp_model(
        tmp_path / "source", family, intermediate_size=96, **EXTRAS.get(family, {})
    )
    path = tmp_path / "out.gguf"
    quantize(source, path, bpw=8.5, fold=True, **QUICK)
    original = float32_tensors(describe(source))["blk.0.attn_norm.weight"]
    assert np.log(norm_of(path) / original).std() > 0.02
    assert evaluate(path, reference=source, text=UNSEEN).widths[0].kl.value < 3e-3

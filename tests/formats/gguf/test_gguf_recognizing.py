"""`evaluate` on quantized files of an architecture that is not built in."""

import shutil

import gguf
import numpy as np
import pytest
import torch
from from_file_support import write_foreign
from model_edits import edit_tensors
from safetensors.torch import load_file
from tiny import save_model

from anyprec_quant import AnyprecError, evaluate

SHORT = {"samples": 1, "seq_len": 24}
Q4_0 = gguf.GGMLQuantizationType.Q4_0
UP = "blk.1.mlp.up_proj.weight"
NORM = "blk.1.input_layernorm.weight"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stablelm")
    save_model(folder, "stablelm", intermediate_size=96, use_qkv_bias=True)
    with edit_tensors(folder) as tensors, torch.random.fork_rng():
        torch.manual_seed(0)
        for vector in (tensor for tensor in tensors.values() if tensor.ndim == 1):
            vector += 0.1 * torch.randn_like(vector)
    return folder


@pytest.fixture
def converted(original):
    """The tensors as a converter might leave them: renamed, joined, reordered and offset."""
    tensors = {
        name.replace("model.layers", "blk").replace("layernorm", "layer_norm"): t.float().numpy()
        for name, t in load_file(original / "model.safetensors").items()
    }
    tensors["token_embd.weight"] = tensors.pop("model.embed_tokens.weight")
    tensors["output.weight"] = tensors.pop("lm_head.weight")
    for part in ("weight", "bias"):
        q, k, v = (tensors.pop(f"blk.0.self_attn.{each}_proj.{part}") for each in "qkv")
        tensors[f"blk.0.attn_qkv.{part}"] = np.concatenate([v, q[::-1], k])
    tensors[NORM] = tensors.pop("blk.1.input_layer_norm.weight") + 1
    return tensors


def test_the_figures_are_those_of_the_rounded_model(original, converted, tmp_path):
    dense = shutil.copytree(original, tmp_path / "dense")
    with edit_tensors(dense) as tensors:
        for name, tensor in tensors.items():
            if tensor.ndim > 1:
                blocks = gguf.quantize(tensor.float().numpy(), Q4_0)
                tensors[name] = torch.from_numpy(gguf.dequantize(blocks, Q4_0))
    path = write_foreign(tmp_path / "m.gguf", "odd", {}, converted, "Q4_0")
    [expected] = evaluate(dense, reference=original, **SHORT).widths
    [row] = evaluate(path, reference=original, **SHORT).widths
    assert row.kl.value > 1e-6
    assert row.kl.value == pytest.approx(expected.kl.value, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "change", "problem"),
    [
        (NORM, lambda values: values * 1.001, f"{NORM} is not the reference's"),
        ("blk.0.attn_qkv.bias", lambda values: values * 1.001, "bias is not the reference's"),
        (UP, lambda values: values * 0.9, f"{UP} is no rounding"),
        (UP, lambda values: values[:, ::-1], f"{UP} is no rounding"),
        (UP, lambda values: np.vstack([-values[:1], values[1:]]), f"{UP} is no rounding"),
        (UP, lambda values: values[:-1], "lacks rows of the reference's model.layers.1.mlp.up"),
    ],
)
def test_what_cannot_be_accounted_for_is_refused(
    original, converted, tmp_path, name, change, problem
):
    converted[name] = change(converted[name])
    path = write_foreign(tmp_path / "m.gguf", "odd", {}, converted, "Q4_0")
    with pytest.raises(AnyprecError, match=f"{problem}.*llama-perplexity"):
        evaluate(path, reference=original, **SHORT)

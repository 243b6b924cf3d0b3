"""An adapter beside the weights, against what transformers and PEFT make of that folder."""

import json
import shutil

import numpy as np
import pytest
import torch
from handmade import UP, load_tensors, normal, quantize_plainly, save_source
from peft import LoraConfig, get_peft_model
from safetensors.numpy import save_file
from tiny import save_model
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, export, quantize
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore:The LoRA adapter", "ignore:fan_in_fan_out")

TOKENS = torch.tensor([[5, 80, 3, 41]])
LORA = f"base_model.model.{UP.removesuffix('.weight')}.lora_"
FACTORS = {f"{LORA}A.weight": normal(2, 96), f"{LORA}B.weight": normal(8, 2)}


def add_adapter(folder, **options):
    """Save a random LoRA into a model's folder, and return PEFT's merged model."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        config = LoraConfig(r=4, lora_alpha=6, init_lora_weights=False, **options)
        model = get_peft_model(AutoModelForCausalLM.from_pretrained(folder), config)
    model.save_pretrained(folder)
    return model.merge_and_unload()


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama", {"target_modules": "all-linear", "rank_pattern": {"q_proj": 2}}),
        ("llama", {"use_rslora": True, "alpha_pattern": {r"layers\.0\..*v_proj": 20}}),
        ("gpt2", {"target_modules": ["c_attn", "c_proj"]}),
    ],
)
def test_the_model_is_the_one_that_transformers_loads(tmp_path, family, options):
    folder = save_model(tmp_path / "model", family, torch.float32)
    merged = add_adapter(folder, **options).state_dict()
    with pytest.warns(UserWarning, match="is merged into the weights"):
        source = open_source(folder)
    for name, tensor in source.tensors.items():
        np.testing.assert_allclose(tensor.read(), merged[name], atol=1e-6)
        for transposed in (False, True) if len(tensor.shape) == 2 else ():
            with source.values(name, Matrix(tensor.shape, transposed)).rows(0, 3, 9) as rows:
                expected = merged[name].T if transposed else merged[name]
                np.testing.assert_allclose(rows, expected[3:9], atol=1e-6)
    with torch.no_grad():
        logits = StreamedModel(source, device="cpu", exact=True).logits(TOKENS[0])
        expected = AutoModelForCausalLM.from_pretrained(folder)(TOKENS).logits[0]
    torch.testing.assert_close(logits, expected, atol=1e-4, rtol=0)


def test_every_output_holds_the_merged_weights(tiny_llama, tmp_path, capsys):
    folder = shutil.copytree(tiny_llama, tmp_path / "model")
    merged = add_adapter(folder, target_modules=["up_proj", "down_proj"]).float().state_dict()
    capsys.readouterr()
    output = quantize_plainly(folder, tmp_path / "out", exclude=["*.down_proj"])
    assert not list(output.glob("adapter*")) and "Left out" not in capsys.readouterr().err
    dense = load_tensors(export(output, tmp_path / "dense", format="dense", dtype="float32"))
    for name in (UP, UP.replace("up_", "down_")):  # One is quantized, and one is only copied.
        np.testing.assert_allclose(dense[name], merged[name], atol=2e-3)
    matrices = describe_model(open_source(folder), load_config(folder).to_dict()).matrices
    [[rows]] = (matrix.groups for matrix in matrices if matrix.name == "blk.0.ffn_up.weight")
    np.testing.assert_allclose(rows.values.groups()[0].astype(float), merged[UP], atol=2e-3)


def save_adapter(folder, tensors=FACTORS, file="adapter_model.safetensors", **options):
    (folder / "adapter_config.json").write_text(json.dumps({"peft_type": "LORA"} | options))
    save_file(tensors, folder / file)
    return folder


@pytest.mark.parametrize(
    ("adapter", "cause"),
    [
        ({"use_dora": True}, "its use_dora is True.*merge_and_unload"),
        ({"peft_type": "IA3"}, "its peft_type is IA3"),
        ({"init_lora_weights": "pissa"}, "its init_lora_weights is pissa"),
        ({"modules_to_save": ["lm_head"]}, "its modules_to_save"),
        ({"bias": "all"}, "its bias is all"),
        ({"alpha_pattern": {"(": 2}}, "bad lora_alpha or alpha_pattern"),
        ({"file": "adapter_model.bin"}, "pickled weights"),
        ({"file": "other.safetensors"}, "but no adapter_model.safetensors"),
        ({"tensors": FACTORS | {"lm_head.weight": normal(2, 2)}}, "holds lm_head.weight"),
        ({"tensors": {"lm_head.lora_A.weight": normal(2, 2)}}, "adapts lm_head"),
        ({"tensors": {f"{LORA}A.weight": normal(2, 96)}}, "no pair of matrices"),
        ({"tensors": FACTORS | {f"{LORA}A.weight": normal(2, 64)}}, f"does not fit {UP}"),
    ],
)
@pytest.mark.parametrize("output", ["out", "out.gguf"])
def test_any_other_adapter_is_refused(tmp_path, adapter, cause, output):
    source = save_adapter(save_source(tmp_path / "model"), **adapter)
    with pytest.raises(AnyprecError, match=cause):
        quantize(source, tmp_path / output, calibration="none", workers=1)


def test_an_export_does_not_lose_a_checkpoints_adapter(tiny_checkpoint, tmp_path):
    folder = save_adapter(shutil.copytree(tiny_checkpoint, tmp_path / "packed"))
    with pytest.raises(AnyprecError, match="holds an adapter"):
        export(folder, tmp_path / "out")

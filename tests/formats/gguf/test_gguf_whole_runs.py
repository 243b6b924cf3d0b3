"""Each family's file can be read backwards, and the least usual ones go through a whole run."""

import numpy as np
import pytest
import torch
from gguf_support import (
    FAMILY_SETTINGS,
    GEMMA4_MIXTURE,
    TEXT,
    add_prediction_block,
    describe,
    logit_error,
    pack_experts,
    save_sharp_model,
    write_float32_gguf,
)
from llama_cpp_support import needs_llama_cpp

from anyprec_quant import evaluate, quantize
from anyprec_quant.formats.gguf.restoring import restore_gguf
from anyprec_quant.formats.restored import RestoredTensor
from anyprec_quant.source.source import open_source

# Rows of whole blocks, so that every matrix is quantized.
QUANTIZABLE = {"intermediate_size": 96, "dtype": torch.bfloat16}
RUNS = {
    "gemma4": (GEMMA4_MIXTURE | {"hidden_size_per_layer_input": 32}, None),
    "gpt_oss": ({}, pack_experts),
    "qwen3_5_moe": ({}, add_prediction_block),
}


@pytest.mark.parametrize("family", FAMILY_SETTINGS)
def test_every_tensor_of_the_text_model_comes_back_from_the_file(saved, tmp_path, family):
    model = saved(family)
    contents = describe(model)
    path = write_float32_gguf(model, contents, tmp_path / "model.gguf")
    original = open_source(model)
    for name, tensor in restore_gguf(path, original, contents, 1).tensors.items():
        is_tower = name.removeprefix("model.").startswith(tuple(contents.towers))
        assert (tensor.path == path) != is_tower, name
        np.testing.assert_allclose(tensor.read(), original.tensors[name].read(), 0, 1e-6)


@needs_llama_cpp
@pytest.mark.filterwarnings("ignore:The GGUF model will take no pictures", "ignore:Ollama")
@pytest.mark.filterwarnings("ignore:The text gives only")
@pytest.mark.parametrize("family", RUNS)
def test_a_family_is_calibrated_quantized_checked_and_evaluated(tmp_path, monkeypatch, family):
    read_whole = RestoredTensor.read

    def read(tensor):
        assert "embed_tokens_per_layer" not in tensor.name  # A real one has billions of weights.
        return read_whole(tensor)

    monkeypatch.setattr(RestoredTensor, "read", read)
    settings, change = RUNS[family]
    source = save_sharp_model(tmp_path / "source", family, **QUANTIZABLE | settings)
    if change is not None:
        change(source)
    path = tmp_path / "out.gguf"
    report = quantize(source, path, bpw=8.5, samples=2, seq_len=32, workers=1)
    assert 0 < report.check.sizes[0].kl < 0.02
    assert 0 < evaluate(path, reference=source, text=[TEXT]).widths[0].kl.value < 0.02
    if change is not pack_experts:  # test_gguf_logits.py runs those in llama.cpp.
        assert logit_error(source, path, text="Two jugs") < 0.15

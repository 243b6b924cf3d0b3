import pytest
import torch
from runtime_support import edit_tensors
from tiny import save_model
from transformers import AutoModelForCausalLM

from anyprec_quant import inspect, quantize


def test_masks_and_a_tied_copy_are_no_parameters(tmp_path):
    source = save_model(tmp_path / "gpt2", "gpt2", torch.float32, tie_word_embeddings=True)
    expected = AutoModelForCausalLM.from_pretrained(source).num_parameters()

    def add_spares(tensors):
        tensors["transformer.h.0.attn.bias"] = torch.ones(1, 1, 512, 512)
        tensors["lm_head.weight"] = tensors["transformer.wte.weight"].clone()

    edit_tensors(source, add_spares)
    report = quantize(source, tmp_path / "out", calibration="none", workers=1)
    assert report.parameters == inspect(tmp_path / "out").parameters == expected
    assert report.source_bytes == 4 * expected


def test_a_plain_run_foretells_the_compact_size(wide_llama, compact_checkpoint):
    foretold = quantize(wide_llama, dry_run=True).compact_bytes
    assert foretold == pytest.approx(inspect(compact_checkpoint).file_bytes, rel=0.03)

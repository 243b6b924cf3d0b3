import itertools
import json

import numpy as np
import pytest
import torch
from handmade import UP, file_bytes, load_tensors, normal, quantize_plainly, save_source
from tiny import save_model
from tqdm import tqdm
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, export, inspect
from anyprec_quant.files import folder as folders
from anyprec_quant.workers import tasks


@torch.no_grad()
def logits(folder):
    model, loading = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(loading.values())
    return model(torch.arange(40)[None]).logits


@pytest.mark.parametrize("model_type", ["llama", "gpt2"])
def test_each_bit_brings_the_logits_closer(tmp_path, monkeypatch, model_type):
    monkeypatch.setattr(folders, "SHARD_BYTES", 200_000)
    monkeypatch.setattr(tasks, "TASK_VALUES", 20_000)
    source = save_model(tmp_path / "model", model_type, torch.float32, "100KB", hidden_size=128)
    quantize_plainly(source, tmp_path / "out")
    original = logits(source)
    distances = []
    for bits in range(3, 9):
        dense = export(tmp_path / "out", tmp_path / str(bits), format="dense", bits=bits)
        distances.append(((logits(dense) - original).norm() / original.norm()).item())
    assert all(wide < 0.7 * narrow for narrow, wide in itertools.pairwise(distances))
    assert distances[-1] < 0.01
    assert json.loads((dense / "config.json").read_text()) == json.loads(
        (source / "config.json").read_text()
    )


def test_a_narrower_export_equals_quantizing_that_far(tiny_llama, tiny_checkpoint, tmp_path):
    narrow = export(tiny_checkpoint, tmp_path / "narrow", bits=5)
    direct = quantize_plainly(tiny_llama, tmp_path / "direct", parent_bits=5)
    ours = load_tensors(narrow)
    theirs = load_tensors(direct)
    assert ours.keys() == theirs.keys()
    assert all(ours[name].tobytes() == theirs[name].tobytes() for name in ours)
    assert inspect(narrow).widths == inspect(tiny_checkpoint).widths[:3]
    assert file_bytes(narrow)["tokenizer.json"] == file_bytes(tiny_llama)["tokenizer.json"]


@pytest.mark.parametrize("dtype", ["float16", torch.float32])
def test_dtype(tiny_checkpoint, tmp_path, dtype):
    dense = export(tiny_checkpoint, tmp_path / "dense", format="dense", dtype=dtype)
    name = str(dtype).removeprefix("torch.")
    assert {tensor.dtype for tensor in load_tensors(dense).values()} == {np.dtype(name)}
    assert logits(dense).dtype == getattr(torch, name)


def test_float16_must_hold_the_values(tmp_path):
    source = save_source(tmp_path / "model", {UP: normal(2, 9, scale=1e7)})
    with pytest.raises(AnyprecError, match=f"{UP} has values beyond float16"):
        export(
            quantize_plainly(source, tmp_path / "out"),
            tmp_path / "x",
            format="dense",
            dtype="float16",
        )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "out"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 2}, "from 3 to 8"),
        ({"format": "onnx"}, "anyprec, dense"),
        ({"format": "gguf"}, "Quantize the original"),
        ({"dtype": "float16"}, "only for --format dense"),
        ({"format": "dense", "dtype": "int8"}, "bfloat16"),
    ],
)
def test_bad_options(tiny_checkpoint, tmp_path, options, message):
    with pytest.raises(AnyprecError, match=message):
        export(tiny_checkpoint, tmp_path / "out", **options)


def test_the_progress_line_counts_weights(tiny_checkpoint, tmp_path, capsys):
    export(tiny_checkpoint, tmp_path / "narrow", bits=3)
    total = tqdm.format_sizeof(inspect(tiny_checkpoint).parameters)
    assert f"100% {total}/{total}" in capsys.readouterr().err

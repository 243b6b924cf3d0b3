"""Each command, given a GGUF file."""

import json
import shutil
import subprocess
import sys

import gguf
import huggingface_hub
import numpy as np
import pytest
import torch
from gguf import GGUFValue, GGUFValueType
from gguf_reading_support import convert, save_blocky_model, texts, write_gguf
from gguf_support import describe, float32_tensors
from model_edits import edit_tensors
from runtime_support import edit_config
from safetensors.torch import load_file, save_file
from tiny import save_model

import anyprec_quant
from anyprec_quant import AnyprecError, evaluate, inspect, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.formats.gguf.summary import KindSummary, summarize_gguf
from anyprec_quant.formats.gguf.writing import TensorInfo

SHORT = {"samples": 2, "seq_len": 24}
COMMIT = "a" * 40
FROM_THE_HUB = {
    "general.base_model.0.repo_url": "https://huggingface.co/org/tiny",
    "general.base_model.0.version": COMMIT,
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return save_blocky_model(tmp_path_factory.mktemp("original"))


@pytest.fixture(scope="module")
def q4_0(original, tmp_path_factory):
    labels = texts({"general.name": "Tiny\x1b[2J"})
    labels["general.file_type"] = GGUFValue(gguf.LlamaFileType.MOSTLY_Q4_0, GGUFValueType.UINT32)
    return convert(original, tmp_path_factory.mktemp("gguf") / "m.gguf", "Q4_0", labels)


def test_a_summary_worked_by_hand():
    infos = {
        "blk.0.ffn_up.weight": TensorInfo("Q8_0", (2, 256)),
        "blk.1.ffn_up.weight": TensorInfo("Q4_K", (2, 256)),
        "blk.10.ffn_up.weight": TensorInfo("Q4_K", (2, 256)),
        "output_norm.weight": TensorInfo("F32", (64,)),
    }
    summary = summarize_gguf("llama", infos, 9000)
    assert summary.kinds == [
        KindSummary("blk.*.ffn_up.weight", 1536, 544 + 2 * 288, 17.5 / 3, {"Q4_K": 2, "Q8_0": 1}),
        KindSummary("output_norm.weight", 64, 256, 32, {"F32": 1}),
    ]
    assert (summary.parameters, summary.bits_per_weight, summary.file_bytes) == (1600, 6.88, 9000)


def test_inspect_as_text_and_as_json(q4_0, capsys):
    run_command("inspect", q4_0, "--verify")
    text, errors = capsys.readouterr()
    lines = [" ".join(line.split()) for line in text.splitlines()]
    labels = [r"Name: Tiny\x1b[2J", "Architecture: llama", "Quantized by: anyprec-quant"]
    assert lines[:4] == [*labels, "File type: Q4_0"]
    assert "blk.*.ffn_up 2 Q4_0 4.50 6.9 kB" in lines
    assert lines[-1].startswith("21 tensors hold 94,784 parameters, at 4.59 bits a weight.")
    assert "GGUF has no checksums" in errors
    run_command("inspect", q4_0, "--json")
    summary = json.loads(capsys.readouterr().out)
    assert summary["file_bytes"] == q4_0.stat().st_size
    assert summary["tensors"]["blk.1.ffn_down.weight"] == {"type": "Q4_0", "shape": [64, 96]}


def run_command(*arguments):
    with pytest.raises(SystemExit) as exit:
        main(list(map(str, arguments)))
    assert not exit.value.code


def test_inspect_needs_neither_torch_nor_a_suffix(q4_0, tmp_path):
    blob = shutil.copy(q4_0, tmp_path / "sha256-0123")  # As Ollama stores it.
    program = (
        "import sys, anyprec_quant; "
        "print(anyprec_quant.inspect(sys.argv[1]).architecture, 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, blob]).split() == [
        b"llama",
        b"False",
    ]


def test_the_figures_are_those_of_the_rounded_model(original, q4_0, tmp_path):
    dense = shutil.copytree(original, tmp_path / "dense")
    tensors = {name: t.float() for name, t in load_file(dense / "model.safetensors").items()}
    kind = gguf.GGMLQuantizationType.Q4_0
    for tensor in tensors.values():
        if tensor.ndim > 1:
            tensor[:] = torch.from_numpy(gguf.dequantize(gguf.quantize(tensor.numpy(), kind), kind))
    save_file(tensors, dense / "model.safetensors")
    [expected] = evaluate(dense, reference=original, **SHORT).widths
    [row] = evaluate(q4_0, reference=original, **SHORT).widths
    assert row.kl.value > 1e-5
    assert row.kl.value == pytest.approx(expected.kl.value, rel=1e-2)
    assert row.perplexity.value == pytest.approx(expected.perplexity.value, rel=1e-5)
    assert (row.bits, row.model_bytes) == (4.59, q4_0.stat().st_size)


def test_a_file_in_another_layout_than_ours_gets_the_same_figures(original, q4_0, tmp_path):
    tensors = float32_tensors(describe(original))
    parts = [tensors.pop(f"blk.0.attn_{each}.weight") for each in "qkv"]
    tensors["blk.0.attn_qkv.weight"] = np.vstack(parts)
    joined = write_gguf(tmp_path / "m.gguf", tensors, "Q4_0", architecture="mistral3")
    [row], [expected] = (evaluate(f, reference=original, **SHORT).widths for f in (joined, q4_0))
    assert row.kl == expected.kl


def test_only_our_own_files_choose_their_reference(original, tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    repo = tmp_path / "cache/models--org--tiny"
    (shutil.copytree(original, repo / "snapshots" / COMMIT) / "README.md").touch()
    path = convert(original, tmp_path / "m.gguf", "BF16", texts(FROM_THE_HUB))
    [row] = evaluate(path, **SHORT).widths
    assert row.kl.value == pytest.approx(0, abs=1e-6)
    assert row.bits == 16 and isinstance(row.bits, int)
    with pytest.raises(AnyprecError, match="Give that model with --reference"):
        evaluate(path, reference="none")
    shutil.rmtree(repo)
    with pytest.raises(AnyprecError, match=r"org/tiny.*give a copy of it with --reference"):
        evaluate(path)
    path.write_bytes(path.read_bytes().replace(b"anyprec-quant", b"someone-else!"))
    with pytest.raises(AnyprecError, match="names org/tiny: give that, unless this is a fine-tune"):
        evaluate(path)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({}, r"Give that model with --reference\.$"),
        ({"bits": 4}, "just one size"),
        ({"bpw": 4.5}, "just one size"),
        ({"size": "1MB"}, "just one size"),
        ({"revision": "main"}, "--revision is for Hub ids"),
    ],
)
def test_what_evaluate_refuses(q4_0, options, problem):
    with pytest.raises(AnyprecError, match=problem):
        evaluate(q4_0, **options)


def test_what_only_llama_cpp_can_measure(original, q4_0, tmp_path):
    path = write_gguf(tmp_path / "m.gguf", {"norm": np.ones(4, np.float32)}, architecture="mamba")
    assert inspect(path).architecture == "mamba"
    with pytest.raises(AnyprecError, match="its architecture is mamba, not llama"):
        evaluate(path, reference=original)
    other = shutil.copytree(original, tmp_path / "other")
    edit_config(other, lambda config: config.update(hidden_act="relu"))
    with pytest.raises(AnyprecError, match=r"hidden_act.*Check --reference.*llama-perplexity"):
        evaluate(q4_0, reference=other)


@pytest.mark.parametrize("job", ["generate", "chat", "serve", "load", "export"])
def test_the_other_jobs_say_what_runs_it(q4_0, tmp_path, job):
    rest = {"generate": ["Hello"], "export": [tmp_path / "out"]}.get(job, [])
    options = {"port": 0} if job == "serve" else {}
    with pytest.raises(AnyprecError, match=r"llama\.cpp or Ollama runs"):
        getattr(anyprec_quant, job)(q4_0, *rest, **options)


def test_a_model_saved_without_its_tied_head_is_checked_as_a_language_model(tmp_path):
    source = save_model(tmp_path / "source", intermediate_size=128, tie_word_embeddings=True)
    edit_config(source, lambda config: config.update(architectures=["LlamaModel"]))
    with edit_tensors(source) as tensors:
        for name in list(tensors):
            tensors[name.removeprefix("model.")] = tensors.pop(name)
    report = quantize(source, tmp_path / "out.gguf", samples=1, seq_len=32, workers=1)
    assert report.check.kind == "causal" and report.check.sizes[0].kl > 0

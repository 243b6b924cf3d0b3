"""Accelerators: one that has no float64, and one that runs out of memory."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from anyprec_quant import AnyprecError, evaluate, generate, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.model.devices import explain_out_of_memory
from anyprec_quant.runtime.matrices.plain_matrix import PlainView

ON_STAND_IN = """
import sys
import pytest, stand_in_device, torch
from anyprec_quant import AnyprecError, calibrate, evaluate, generate, quantize

source, checkpoint, text, out = sys.argv[1:]
amount = {"samples": 4, "seq_len": 32}

def run(device):
    scores = evaluate(checkpoint, text=text, reference=source, bits=3, device=device, **amount)
    [written] = generate(checkpoint, "Hi", max_new_tokens=3, dtype="float32", device=device)
    [width] = scores.widths
    return [width.perplexity.value, width.kl.value], written.text

figures, words = run("cpu")
stand_in_device.install()
device = stand_in_device.NAME
with pytest.raises(TypeError, match="float64"):
    torch.ones(1, device=device).double()
assert run(device) == (pytest.approx(figures, rel=1e-3), words)
with pytest.raises(AnyprecError, match="--dtype float32"):
    generate(checkpoint, "Hi", dtype="float64", device=device)
calibrate(source, f"{out}/fisher.safetensors", method="fisher", device=device, **amount)
stages = {"refine": True, "distill": True, "parent_bits": 3, "workers": 1}
quantize(source, f"{out}/best", device=device, **stages, **amount)
"""


@pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be written in Python")
def test_every_job_runs_without_float64(tiny_llama, tiny_checkpoint, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("Some devices count in single precision only. " * 8)
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [sys.executable, "-c", ON_STAND_IN, tiny_llama, tiny_checkpoint, text, tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


FULL = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
    RuntimeError("MPS backend out of memory (MPS allocated: 9.01 GB). Tried to allocate 1 GB."),
    RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
]


@pytest.mark.parametrize("error", FULL)
def test_a_full_accelerator_is_explained(tiny_checkpoint, error, monkeypatch):
    monkeypatch.setattr(PlainView, "multiply", raising(error))
    with pytest.raises(AnyprecError, match=r"ran out of memory .* Pass --device cpu\.$"):
        generate(tiny_checkpoint, "Hi")


def test_the_reference_model_is_not_blamed(tiny_llama, tiny_checkpoint, tmp_path, monkeypatch):
    (tmp_path / "text.txt").write_text("Some words to score. " * 20)
    monkeypatch.setattr("anyprec_quant.model.lazy._multiply", raising(FULL[0]))
    with pytest.raises(AnyprecError, match=r"Pass --device cpu\.$"):
        evaluate(tiny_checkpoint, text=tmp_path / "text.txt", reference=tiny_llama)


def test_calibration_explains_it_too(tiny_llama, tmp_path, monkeypatch):
    monkeypatch.setattr("anyprec_quant.model.lazy._multiply", raising(FULL[0]))
    for options in ({}, {"calibration": "none", "refine": True}):
        with pytest.raises(AnyprecError, match=r"Pass --device cpu\.$"):
            quantize(tiny_llama, tmp_path / "out", workers=1, **options)


def test_a_full_host_is_a_memory_error_and_other_errors_pass():
    with pytest.raises(MemoryError), explain_out_of_memory():
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="size"), explain_out_of_memory():
        torch.ones(2) + torch.ones(3)


@pytest.mark.parametrize(
    "line",
    [
        "quantize a b",
        "calibrate a b",
        "evaluate a --text b",
        "generate a b",
        "export a b",
        "inspect a",
    ],
)
def test_the_advice_names_only_the_commands_own_flags(line, monkeypatch, capsys):
    words = line.split()
    monkeypatch.setattr(f"anyprec_quant.{words[0]}", raising(MemoryError()))
    with pytest.raises(SystemExit, match="Out of memory") as stop:
        main(words)
    with pytest.raises(SystemExit):
        main([words[0], "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert set(re.findall(r"--[a-z-]+", str(stop.value))) <= flags

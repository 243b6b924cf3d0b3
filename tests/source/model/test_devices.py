"""Accelerators: one with the rules of Apple's, and ones that run out of memory or do not work."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from anyprec_quant import AnyprecError, evaluate, generate, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainView
from anyprec_quant.source.model import devices
from anyprec_quant.source.model.devices import explain_out_of_memory

ON_STAND_IN = """
import sys
from pathlib import Path
from unittest import mock
import numpy as np, pytest, stand_in_device, torch
from anyprec_quant import AnyprecError, calibrate, evaluate, generate, quantize
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.source.model import lazy

source, checkpoint, text, out = sys.argv[1:]
stand_in_device.install()
amount = {"samples": 2, "seq_len": 16}

def run(device):
    scores = evaluate(checkpoint, text=text, reference=source, bits=3, device=device, **amount)
    [written] = generate(checkpoint, "Hi", max_new_tokens=3, dtype="float32", device=device)
    [width] = scores.widths
    return [width.perplexity.value, width.kl.value], written.text

def importances(name, device, **options):
    calibrate(source, f"{out}/{name}", device=device, overwrite=True, **amount, **options)
    return {key: t.read().astype(float) for key, t in read_header(Path(out, name)).items()}

def assert_alike(found, expected):
    for key in expected:
        if not key.endswith("_directions"):
            np.testing.assert_allclose(found[key], expected[key], 0.02, expected[key].max() / 1e3)

torch.backends.mkldnn.enabled = False  # Both sides multiply in float32.
kinds = {"compact": {"compact": True}, "fisher": {"method": "fisher"}}
on_cpu = {name: importances(name, "cpu", **options) for name, options in kinds.items()}
figures, words = run("cpu")
device = stand_in_device.NAME
with pytest.raises(TypeError, match="float64"):
    torch.ones(1, device=device).double()
assert run(device) == (pytest.approx(figures, rel=1e-3), words)
with pytest.raises(AnyprecError, match="--dtype float32"):
    generate(checkpoint, "Hi", dtype="float64", device=device)
for name, options in kinds.items():
    assert_alike(importances(name, device, **options), on_cpu[name])
stages = {"refine": True, "distill": True, "parent_bits": 3, "workers": 1}
quantize(source, f"{out}/best", device=device, **stages, **amount)
assert quantize(source, f"{out}/out.gguf", device=device, workers=1, **amount).check
assert quantize(source, f"{out}/mixed", compact=True, device=device, workers=1, **amount).check
print("From here on, the device is full.", file=sys.stderr)

def failing(function, is_due):
    def call(*arguments):
        if is_due(*arguments):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        return function(*arguments)
    return call

def in_second_block(inputs, matrix):
    weight = matrix.weight
    return not inputs.is_cpu and ".1." in weight.name and not weight.matmuls.skip

backward = failing(torch.autograd.backward, lambda losses: not losses[0].is_cpu)
with mock.patch("torch.autograd.backward", backward):
    assert_alike(importances("compact", device, compact=True), on_cpu["compact"])
lazy._multiply = failing(lazy._multiply, in_second_block)
report = quantize(source, f"{out}/late", device=device, check=True, **stages, **amount)
assert report.check and not report.unreached
"""


@pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be written in Python")
def test_every_job_runs_on_the_device_and_goes_on_without_it(tiny_llama, tiny_checkpoint, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("Some devices count in single precision only. " * 8)
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [sys.executable, "-c", ON_STAND_IN, tiny_llama, tiny_checkpoint, text, tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    working, full = done.stderr.split("From here on")
    assert "goes on on the CPU" not in working
    assert full.count("goes on on the CPU") == 4  # Calibration twice, refinement and the check.


def test_the_default_is_a_cuda_gpu_that_works_or_else_the_cpu(monkeypatch, capsys):
    def try_device(device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    choose = devices._default_device.__wrapped__
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("mps"))
    monkeypatch.setattr(devices, "_try_device", torch.device)
    for has_cuda, expected in ((False, "cpu"), (True, "cuda")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda answer=has_cuda: answer)
        assert choose().type == expected
    monkeypatch.setattr(devices, "_try_device", try_device)
    assert choose().type == "cpu"
    assert "no kernel image" in capsys.readouterr().err
    with pytest.raises(AnyprecError, match=r"Cannot use the device 'cuda' .*no kernel image"):
        devices.resolve_device("cuda")


def test_a_full_host_in_the_backward_pass_gives_no_worse_file(tiny_llama, tmp_path, monkeypatch):
    full = RuntimeError("DefaultCPUAllocator: can't allocate memory")
    monkeypatch.setattr(torch.autograd, "backward", raising(full))
    with pytest.raises(MemoryError):
        quantize(tiny_llama, tmp_path / "out", compact=True, samples=1, workers=1)
    assert not (tmp_path / "out").exists()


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
    monkeypatch.setattr("anyprec_quant.source.model.lazy._multiply", raising(FULL[0]))
    with pytest.raises(AnyprecError, match=r"Pass --device cpu\.$"):
        evaluate(tiny_checkpoint, text=tmp_path / "text.txt", reference=tiny_llama)


def test_calibration_explains_it_too(tiny_llama, tmp_path, monkeypatch):
    monkeypatch.setattr("anyprec_quant.source.model.lazy._multiply", raising(FULL[0]))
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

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


@pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be written in Python")
def test_every_job_runs_on_the_device_and_goes_on_without_it(tiny_llama, tiny_checkpoint, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("Some devices count in single precision only. " * 8)
    root = Path(__file__).parents[3]
    paths = [root / "scripts", *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [
            sys.executable,
            root / "tests/stand_in_jobs.py",
            tiny_llama,
            tiny_checkpoint,
            text,
            tmp_path,
        ],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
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


@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_float32_matmul_is_exact_whichever_library_takes_it(transposed):
    """On x86 it goes to a private operator of torch's."""
    random = torch.Generator().manual_seed(0)
    inputs = torch.randn(2, 129, 515, generator=random)[..., 2:]
    weight = torch.randn(513, 513, generator=random)
    weight = weight.T if transposed else weight
    assert inputs.numel() * len(weight) >= devices._ONEDNN_FROM_PRODUCTS
    exact = inputs.double() @ weight.double().T
    torch.testing.assert_close(devices.linear(inputs, weight), exact.float(), atol=1e-3, rtol=0)

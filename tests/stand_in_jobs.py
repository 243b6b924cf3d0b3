"""Run every job on the stand-in device, and then with it full. test_devices.py starts this."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import stand_in_device
import torch
from support import gpu_commands

from anyprec_quant import AnyprecError, calibrate, evaluate, generate, quantize
from anyprec_quant.calibration.backward import replaced_weights
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.source.model import device_copies, lazy
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

source, checkpoint, text, out = sys.argv[1:]
stand_in_device.install()
amount = {"samples": 2, "seq_len": 16}
NARROW = {"hidden_size": 64, "head_dim": 16, "moe_intermediate_size": 32}
CHECKED = ["calibrate, imatrix", "load and backward, plain", "export, plain", "chat, plain"]
CHECKED += ["transformers' generate, plain", "serve, plain"]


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

# Like a CUDA card, it now tells its free memory, and so weights stay on it.
with mock.patch.object(device_copies, "free_memory", return_value=10**9):
    streamed = StreamedModel(open_source(source), device=device)

    def logits():
        return streamed.logits(torch.arange(3)).cpu()

    first = logits()
    with replaced_weights(streamed, {"lm_head.weight": lambda: torch.zeros(258, 64)}):
        assert first.any() and not logits().any()
    assert logits().equal(first)
    with mock.patch.object(lazy.Weight, "value", autospec=True) as value:
        value.side_effect = lambda weight: weight.read()
        assert logits().equal(first)
    assert value.call_count == 1  # The embeddings, whose rows are looked up in the file.

    mixed = {"compact": True, "seed_bits": 3}
    assert quantize(source, f"{out}/mixed", device=device, **mixed, **stages, **amount).check
    gguf = {"refine": True, "workers": 1}
    assert quantize(source, f"{out}/out.gguf", device=device, **gguf, **amount).check
    both = [f"{out}/out.gguf", f"{out}/mixed"]
    found, expected = (
        [w.kl.value for w in evaluate(both, reference=source, device=each, **amount).widths]
        for each in (device, "cpu")
    )
    assert found == pytest.approx(expected, rel=0.01)

# The other commands, as scripts/check_gpu.py compares them with the CPU.
gpu_commands.AMOUNT |= amount
gpu_commands.NEW_TOKENS = 2
gpu_commands.QUESTIONS[:] = ["Hi", "Oh"]
trial = gpu_commands.Trial(Path(out, "experts"), device)
gpu_commands.make_model(trial.folder, gpu_commands.MODELS["experts"] | NARROW)
quantize(trial.source, trial.folder / "plain", calibration="none", parent_bits=6, workers=1)
checks = gpu_commands.ALONE | gpu_commands.READING
for name in CHECKED:
    assert gpu_commands.strictly(checks[name].compare, trial) <= checks[name].bound, name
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

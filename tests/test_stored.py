"""Files of each released format version, and the values that they must always give.

`stored/v1` is a random GPT-2 of one block. Its expected weights were decoded with NumPy as
docs/format.md says, and its logits came from stock transformers. Never write these files again.
"""

from pathlib import Path

import numpy as np
import pytest
import torch
from handmade import decode, load_tensors, quantize_plainly
from safetensors.numpy import load_file

from anyprec_quant import export, inspect, load, quantize_matrix

V1 = Path(__file__).parent / "stored/v1"
EXPECTED = load_file(V1 / "expected.safetensors")
NAMES = [
    f"transformer.h.0.{name}.weight"
    for name in ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
]


@pytest.mark.parametrize("bits", [3, 4, 5])
def test_the_checkpoint(tmp_path, bits):
    assert list(inspect(V1 / "checkpoint").tensors) == NAMES
    dense = load_tensors(export(V1 / "checkpoint", tmp_path / "dense", format="dense", bits=bits))
    for name in NAMES:
        np.testing.assert_array_equal(dense[name], EXPECTED[f"{name}@{bits}"])
    with torch.no_grad():
        logits = load(V1 / "checkpoint", bits)(torch.tensor([[1, 2, 3]])).logits[0, -1]
    np.testing.assert_allclose(logits.numpy(), EXPECTED[f"logits@{bits}"], atol=1e-4)


def test_the_importance_file(tmp_path):
    source = export(V1 / "checkpoint", tmp_path / "source", format="dense")
    output = quantize_plainly(source, tmp_path / "out", importance=V1 / "importance.safetensors")
    for name in NAMES:
        weight = EXPECTED[f"{name}@5"].T
        expected = quantize_matrix(weight, EXPECTED[f"{name}@importance"]).dequantize(3)
        stored = decode(load_tensors(output), name, 3, weight.shape[1])
        np.testing.assert_array_equal(stored, expected.astype(np.float16))

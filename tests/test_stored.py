"""Files of each released format version, and the values that they must always give.

`stored/v1` is a random GPT-2 of one block. `stored/v2` is a random tied Llama of one block, cut to
a mix; 168 columns are padded to 192, and rotated in two blocks. `stored/v3` is the same model with
block scales, made from v2's importance file. Its own importance file is a later one, with peaks.
The expected weights were decoded with NumPy as docs/format.md says, and the logits came from stock
transformers. Never write these files again.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from compact_support import compact, documented_decoder, settings
from handmade import decode, edit_json, load_tensors, quantize_plainly
from safetensors.numpy import load_file

from anyprec_quant import AnyprecError, export, inspect, load, quantize_matrix
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.formats.compact.encoder import DAMPING
from anyprec_quant.formats.importance_file import read_sensitivities

pytestmark = pytest.mark.filterwarnings("ignore:This checkpoint may be from release 0.2.0")

V1 = Path(__file__).parent / "stored/v1"
V2 = V1.with_name("v2")
V3 = V1.with_name("v3")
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
        starts = 3 if EXPECTED[f"{name}@importance"].ndim == 1 else 1  # The columns are few.
        expected = quantize_matrix(
            weight, EXPECTED[f"{name}@importance"], n_init=starts
        ).dequantize(3)
        stored = decode(load_tensors(output), name, 3, weight.shape[1])
        np.testing.assert_array_equal(stored, expected.astype(np.float16))


@pytest.mark.parametrize("folder", [V2, V3], ids=["v2", "v3"])
def test_the_compact_checkpoint(tmp_path, folder):
    checkpoint = folder / "checkpoint"
    expected = load_file(folder / "expected.safetensors")
    summary = inspect(checkpoint, verify=True)
    assert summary.tensors.keys() == expected.keys() - {"logits"}
    assert summary.file_bytes == (checkpoint / "model.safetensors").stat().st_size
    dense = load_tensors(export(checkpoint, tmp_path / "dense", format="dense", dtype="float32"))
    decode_compact = documented_decoder()
    stored = load_tensors(checkpoint)
    for name, record in settings(checkpoint)["tensors"].items():
        for found in (dense[name], decode_compact(stored, name, record)):
            np.testing.assert_allclose(found, expected[name], atol=1e-6)
    with torch.no_grad():
        logits = load(checkpoint, dtype="float32")(torch.tensor([[1, 2, 3]])).logits[0, -1]
    np.testing.assert_allclose(logits.numpy(), expected["logits"], atol=1e-4)


@pytest.mark.parametrize(("folder", "version"), [(V2, 2), (V3, 3)], ids=["v2", "v3"])
def test_a_compact_checkpoint_keeps_its_format_when_cut_or_saved(tmp_path, folder, version):
    cut = export(folder / "checkpoint", tmp_path / "cut", size="31kB")
    model = load(folder / "checkpoint", size="31kB", dtype="bfloat16")
    model.save_pretrained(tmp_path / "saved")
    tokens = torch.tensor([[1, 2, 3]])
    for copy in (cut, tmp_path / "saved"):
        assert settings(copy)["format_version"] == version
        assert torch.equal(load(copy, dtype="bfloat16")(tokens).logits, model(tokens).logits)


def test_a_compact_checkpoint_of_release_0_2_predicts_nothing_and_says_how_to_check(tmp_path):
    """`stored/v2` is one. A copy must not pass for sound, and today's format 2 must."""
    with pytest.warns(UserWarning, match="release 0.2.0.*anyprec evaluate"):
        cut = export(V2 / "checkpoint", tmp_path / "cut", size="31kB")
        source = export(V2 / "checkpoint", tmp_path / "source", format="dense")
    for folder in (V2 / "checkpoint", cut):
        with pytest.warns(UserWarning, match="release 0.2.0.*anyprec evaluate"):
            summary = inspect(folder)
        assert {size.expected_kl for size in summary.widths + summary.mixes} == {None}
    smallest = inspect(V3 / "checkpoint").widths[0].bits_per_weight
    options = {"importance": V2 / "importance.safetensors", "check": False, "parent_bits": 6}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*release 0.2.0")
        new = compact(source, tmp_path / "new", bpw=smallest - 0.05, **options)
        assert settings(new)["format_version"] == 2
        for folder in (new, V3 / "checkpoint"):
            assert inspect(folder).mixes[-1].expected_kl > 0


def test_block_scales_are_not_ignored_under_the_older_version(tmp_path):
    folder = shutil.copytree(V3 / "checkpoint", tmp_path / "relabelled")
    edit_json(folder / "config.json", lambda c: c["quantization_config"].update(format_version=2))
    with pytest.raises(AnyprecError, match="block scales"):
        load(folder)


def test_the_compact_importance_file(tmp_path):
    """It made the checkpoint, so on the checkpoint's own weights it ranks the rows as it did."""
    source = export(V2 / "checkpoint", tmp_path / "source", format="dense")
    output = compact(
        source, tmp_path / "out", importance=V2 / "importance.safetensors", check=False
    )
    assert settings(output)["recipe"]["sensitivities"]
    found = load_tensors(output)
    stored = load_tensors(V2 / "checkpoint")
    records = settings(output)["tensors"]
    weights = load_tensors(source)
    importances = {n: t.read() for n, t in read_header(V2 / "importance.safetensors").items()}
    for name in records:
        levels = [each[f"{name}_levels"].astype(int) for each in (found, stored)]
        assert np.median(abs(levels[0] - levels[1])) <= 1
        rows = Matrix(weights[name].shape, records[name]["transposed"]).to_rows(weights[name])
        rows = rows.astype(float) - (rows.astype(float).mean(axis=0) * records[name]["centred"])
        columns = importances[name] + DAMPING * np.median(importances[name])
        expected = (importances[f"{name}_sensitivity"] @ rows**2 / columns) ** 0.25
        scales = abs(found[f"{name}_column_scales"][0].astype(float))
        np.testing.assert_allclose(scales, expected / np.exp(np.log(expected).mean()), rtol=0.01)


def test_the_importance_file_with_peaks(tmp_path):
    path = V3 / "importance.safetensors"
    source = export(V3 / "checkpoint", tmp_path / "source", format="dense")
    output = compact(source, tmp_path / "out", importance=path, check=False)
    assert settings(output)["recipe"]["sensitivities"]
    matrices = {name: Matrix(tuple(r["shape"])) for name, r in settings(output)["tensors"].items()}
    for name, measured in read_sensitivities(path, matrices).items():
        assert measured.peaks.shape == (matrices[name].columns,) and measured.peaks.read().all()
    assert all(m.peaks is None for m in read_sensitivities(V2 / path.name, matrices).values())

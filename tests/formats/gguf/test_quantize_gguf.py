"""`quantize` to a GGUF file, as a user runs it."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import torch
from gguf import GGUFReader, dequantize
from gguf_support import describe, float32_tensors, logit_error, save_sharp_model
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from model_edits import edit_tensors
from planted import save_planted
from tiny import save_model

from anyprec_quant import AnyprecError, calibrate, evaluate, inspect, quantize
from anyprec_quant.files import folder as folders
from anyprec_quant.formats.gguf.allocation import types_for
from anyprec_quant.formats.gguf.costs import CostTask
from anyprec_quant.formats.gguf.plan import GgufPlan
from anyprec_quant.formats.gguf.tasks import EncodeTask
from anyprec_quant.jobs.checking import check_text
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES

WIDE = {"hidden_size": 256, "intermediate_size": 512}
BRIEF = {"samples": 2, "seq_len": 64}
QUICK = {"workers": 1, "check": False}
UNSEEN = [check_text()[380:560]]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("gguf") / "llama", initializer_range=0.08, **WIDE)


@pytest.fixture(scope="module")
def importance(source):
    calibrate(source, source.with_name("importance.safetensors"), compact=True, **BRIEF)
    return source.with_name("importance.safetensors")


def kl(path, source):
    return evaluate(path, reference=source, text=UNSEEN).widths[0].kl.value


def tensors_of(path):
    return {t.name: dequantize(t.data, t.tensor_type) for t in GGUFReader(path).tensors}


def test_the_command_with_a_real_pool(source, importance, tmp_path, anyprec):
    printed = anyprec("quantize", source, "out.gguf", "--samples=2", "--seq-len=64", "--workers=2")
    assert "the KL divergence is" in printed and "Next: llama-cli -m out.gguf" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.Modelfile", "out.gguf"]
    assert inspect("out.gguf").file_type == "Q4_K_M"
    report = quantize(source, "again.gguf", importance=importance, workers=1)
    assert (tmp_path / "again.gguf").read_bytes() == (tmp_path / "out.gguf").read_bytes()
    [checked] = report.check.sizes
    measured = evaluate("out.gguf", reference=source, text=[check_text()], seq_len=256, samples=1)
    assert checked.kl == pytest.approx(measured.widths[0].kl.value, rel=1e-3)
    assert 0.4 < checked.kl / report.expected_kl < 2.5


def test_more_bits_always_help_and_fill_the_request(source, importance, tmp_path):
    found = []
    for bpw in (2.7, 3.5, 4.5, 6, 8.5):
        path = tmp_path / f"{bpw}.gguf"
        quantize(source, path, importance=importance, bpw=bpw, **QUICK)
        matrices = [tensor for tensor in GGUFReader(path).tensors if len(tensor.shape) > 1]
        bits = 8 * sum(t.n_bytes for t in matrices) / sum(t.n_elements for t in matrices)
        assert 0.98 * bpw <= bits <= bpw
        found.append(kl(path, source))
    assert all(wider < 0.6 * narrower for narrower, wider in pairwise(found)), found


@pytest.mark.parametrize("size", [500_000, 777_777, 1_200_000])
def test_a_size_counts_the_whole_file(source, tmp_path, size):
    path = tmp_path / "out.gguf"
    planned = quantize(source, path, size=size, dry_run=True)
    assert not list(tmp_path.iterdir())
    report = quantize(source, path, size=size, calibration="none", workers=1)
    assert report.file_bytes == path.stat().st_size
    assert report.check is None and report.expected_kl is None
    assert all(0.98 * size <= each.file_bytes <= size for each in (planned, report))


def test_both_ends_of_the_range_in_a_refusal_can_be_had(source, tmp_path):
    with pytest.raises(AnyprecError, match="size must be from") as refusal:
        quantize(source, tmp_path / "out.gguf", size="1GB")
    words = str(refusal.value).split()
    for end, kind in ((words[4], "IQ2_XXS"), (words[6], "Q8_0")):
        report = quantize(source, tmp_path / "out.gguf", size=end, dry_run=True)
        assert {tensor["type"] for tensor in report.tensors.values()} == {"F32", kind}


@pytest.mark.parametrize("kind", ["super_weights", "outlier_columns"])
def test_outliers_leave_no_floor_and_calibration_helps(tmp_path, kind):
    source = save_planted(tmp_path / "source", kind)
    calibrate(source, tmp_path / "importance", compact=True, samples=3, seq_len=128)
    found = []
    for bpw in (4.5, 8.5):
        quantize(
            source, tmp_path / f"{bpw}.gguf", importance=tmp_path / "importance", bpw=bpw, **QUICK
        )
        found.append(kl(tmp_path / f"{bpw}.gguf", source))
    quantize(source, tmp_path / "blind.gguf", calibration="none", bpw=4.5, **QUICK)
    assert 15 * found[1] < found[0] < kl(tmp_path / "blind.gguf", source)


@needs_llama_cpp
@pytest.mark.parametrize("columns", [256, 96])
def test_llama_cpp_runs_every_type_as_the_decoder_reads_it(tmp_path, monkeypatch, columns):
    def by_turns(plan, _costs):
        options = {name: types_for(matrix) for name, matrix in plan.quantized.items()}
        return {name: own[i % len(own)].name for i, (name, own) in enumerate(options.items())}

    monkeypatch.setattr(GgufPlan, "choose", by_turns)
    sizes = {"hidden_size": columns, "intermediate_size": columns, "num_hidden_layers": 3}
    source = save_sharp_model(tmp_path / "source", "llama", **sizes)
    path = tmp_path / "out.gguf"
    report = quantize(source, path, samples=1, seq_len=16, **QUICK)
    expected = {name for name, kind in BLOCK_TYPES.items() if columns % kind.block == 0}
    assert {tensor["type"] for tensor in report.tensors.values()} == {"F32", *expected}
    decoded = tensors_of(path)
    contents = describe(source)
    with edit_tensors(source) as tensors:
        for floats in contents.floats:
            tensors[floats.source.tensor.name] = torch.tensor(decoded[floats.name])
        for matrix in contents.matrices:
            [rows] = matrix.groups
            order = slice(None) if rows.order is None else rows.order
            tensors[rows.values.tensor.name][order] = torch.tensor(decoded[matrix.name])
    # What is left is llama.cpp's rounding of the activations to 8 bits.
    assert logit_error(source, path) < 0.06


def test_what_is_excluded_or_ragged_is_copied(tmp_path):
    source = save_model(tmp_path / "source")  # down_proj has 112 columns.
    path = tmp_path / "out.gguf"
    with pytest.warns(UserWarning, match="2 matrices, such as blk.0.ffn_down.weight, are copied"):
        report = quantize(source, path, exclude="*.0.*.q_proj", embeddings=False, **BRIEF, **QUICK)
    copied = [name for name, tensor in report.tensors.items() if tensor["type"] == "BF16"]
    modules = ["token_embd", "output", "blk.0.attn_q", "blk.0.ffn_down", "blk.1.ffn_down"]
    assert sorted(copied) == sorted(f"{module}.weight" for module in modules)
    original = float32_tensors(describe(source))
    written = tensors_of(path)
    for name in copied:
        np.testing.assert_array_equal(written[name], original[name])


def test_plain_importances_serve_too(source, tmp_path):
    calibrate(source, tmp_path / "plain", **BRIEF)
    narrowest = {"bpw": 2.07, **QUICK}  # So both files have the same types.
    with pytest.warns(UserWarning, match="no sensitivities.*calibrate --compact"):
        report = quantize(source, tmp_path / "out.gguf", importance=tmp_path / "plain", **narrowest)
    assert report.expected_kl is None
    quantize(source, tmp_path / "blind.gguf", calibration="none", **narrowest)
    assert kl(tmp_path / "out.gguf", source) < kl(tmp_path / "blind.gguf", source)


class Counting(ThreadPoolExecutor):
    """Fails from the task that would encode `last`."""

    def __init__(self, last=None):
        super().__init__(1)
        self.last = last
        self.tasks = []

    def submit(self, call):
        task = call.func
        self.tasks.append(task)
        if isinstance(task, EncodeTask) and task.target.name == self.last:
            return super().submit(divmod, 1, 0)
        return super().submit(call)


def test_a_broken_run_goes_on_to_the_same_bytes(source, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "SHARD_BYTES", 100_000)
    options = {"check": False, **BRIEF}
    path = tmp_path / "out.gguf"
    with pytest.raises(ZeroDivisionError):
        quantize(source, path, executor=Counting("blk.1.ffn_up.weight"), **options)
    assert not path.exists()
    quantize(source, path, executor=(resumed := Counting()), **options)
    encoded = {task.target.name for task in resumed.tasks if isinstance(task, EncodeTask)}
    assert "blk.1.ffn_up.weight" in encoded and "blk.0.ffn_up.weight" not in encoded
    assert not any(isinstance(task, CostTask) for task in resumed.tasks)
    quantize(source, tmp_path / "whole.gguf", workers=1, **options)
    assert path.read_bytes() == (tmp_path / "whole.gguf").read_bytes()


def test_our_own_file_is_overwritten_on_request(source, tmp_path):
    options = {"calibration": "none", **QUICK}
    path = tmp_path / "out.gguf"
    quantize(source, path, **options)
    with pytest.raises(AnyprecError, match="--overwrite"):
        quantize(source, path, bpw=3, **options)
    assert quantize(source, path, bpw=3, overwrite=True, **options).bits_per_weight < 3.1


@needs_llama_cpp
def test_what_llama_quantize_made_of_our_file_is_not_overwritten(source, tmp_path):
    options = {"calibration": "none", **QUICK}
    quantize(source, tmp_path / "ours.gguf", bpw=8.5, **options)
    path = tmp_path / "theirs.gguf"
    run_llama_cpp("llama-quantize", "--allow-requantize", tmp_path / "ours.gguf", path, "Q4_0", 1)
    theirs = path.read_bytes()
    with pytest.raises(AnyprecError, match="anyprec did not write it"):
        quantize(source, path, overwrite=True, **options)
    assert path.read_bytes() == theirs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bpw": 2}, "bpw must be from 2.07 to 8.50"),
        ({"bpw": 12}, "bpw must be from 2.07 to 8.50"),
        ({"compact": True}, "--compact is for anyprec's own format"),
        ({"seed_bits": 4}, "--seed-bits is for"),
        ({"fold": True, "calibration": "none"}, "--fold needs a calibration"),
        ({"fold": True, "refine": True}, "--refine keeps the original's basis"),
        ({"config": "best"}, "is for anyprec's own format"),
        ({"include": "*.nothing"}, "matches no weight"),
    ],
)
def test_refusals_come_before_any_work(source, tmp_path, options, message):
    with pytest.raises(AnyprecError, match=message):
        quantize(source, tmp_path / "out.gguf", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("model.layers.1.mlp.up_proj.weight", np.nan, "up_proj.weight holds NaN"),
        ("model.layers.1.mlp.up_proj.weight", 1e15, "up_proj.weight has values too large"),
        ("model.norm.weight", np.inf, "output_norm.weight holds NaN"),
    ],
)
def test_a_bad_weight_is_named_and_nothing_is_left(source, tmp_path, name, value, message):
    damaged = shutil.copytree(source, tmp_path / "source")
    with edit_tensors(damaged) as tensors:
        tensors[name][7] = value
    with pytest.raises(AnyprecError, match=message):
        quantize(damaged, tmp_path / "out.gguf", calibration="none", **QUICK)
    assert list(tmp_path.iterdir()) == [damaged]


def test_a_dry_run_as_json(source, anyprec):
    report = json.loads(anyprec("quantize", source, "out.gguf", "--dry-run", "--bpw=4", "--json"))
    assert report["dry_run"] and report["architecture"] == "llama"
    assert 3.9 < report["bits_per_weight"] < 4.05


def test_a_pasted_space_does_not_make_the_output_a_folder(source):
    assert quantize(source, "out.gguf ", dry_run=True).architecture == "llama"


@pytest.mark.parametrize(
    ("options", "copied"),
    [
        ({"exclude": "token_embd.weight"}, {"token_embd"}),
        ({"exclude": ["blk.*.attn_q", "lm_head"]}, {"blk.0.attn_q", "blk.1.attn_q", "output"}),
        ({"include": ["blk.*", "output"], "exclude": "output_norm"}, {"token_embd"}),
    ],
)
def test_globs_take_the_names_that_the_report_prints(source, options, copied):
    tensors = quantize(source, "out.gguf", dry_run=True, **options).tensors
    found = {name for name, tensor in tensors.items() if tensor["type"] == "BF16"}
    assert found == {f"{module}.weight" for module in copied}

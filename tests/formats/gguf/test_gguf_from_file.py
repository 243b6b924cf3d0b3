"""`quantize` with a 16-bit GGUF file as its source."""

import shutil
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from from_file_support import (
    BLIND,
    BRIEF,
    converted,
    entry,
    stored_metadata,
    stored_tensors,
    write_foreign,
)
from gguf_support import llama_cpp_logits, save_sharp_model
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from model_edits import edit_tensors

from anyprec_quant import AnyprecError, evaluate, quantize
from anyprec_quant.formats.gguf.tasks import EncodeTask

SIZES = {"intermediate_size": 96, "num_hidden_layers": 2}
UP = "model.layers.1.mlp.up_proj.weight"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "llama"
    return save_sharp_model(folder, "llama", torch.bfloat16, **SIZES)


@pytest.fixture(scope="module")
def parts(original):
    return converted(original)


@pytest.fixture(scope="module")
def bf16(original, parts):
    return write_foreign(original.with_name("model-BF16.gguf"), *parts)


@pytest.fixture(scope="module")
def blind(bf16):
    quantize(bf16, bf16.with_name("blind.gguf"), bpw=5, **BLIND)
    return bf16.with_name("blind.gguf")


@pytest.mark.parametrize(
    ("family", "settings"),
    [("llama", {"tie_word_embeddings": True}), ("mixtral", {}), ("gpt2", {})],
)
def test_both_ways_in_write_the_same_tensors_and_pass_the_same_check(tmp_path, family, settings):
    folder = save_sharp_model(tmp_path / "model", family, torch.bfloat16, **SIZES, **settings)
    file = write_foreign(tmp_path / "model-BF16.gguf", *converted(folder))
    built_in = quantize(folder, tmp_path / "built-in.gguf", bpw=5, **BRIEF)
    report = quantize(file, tmp_path / "out.gguf", bpw=5, reference=folder, **BRIEF)
    assert stored_tensors(tmp_path / "out.gguf") == stored_tensors(tmp_path / "built-in.gguf")
    assert report.check.sizes[0].kl == pytest.approx(built_in.check.sizes[0].kl, rel=1e-4)
    assert report.expected_kl == pytest.approx(built_in.expected_kl) and not report.not_calibrated


def test_metadata_passes_through_bit_for_bit(parts, tmp_path):
    architecture, metadata, tensors = parts
    kept = {
        "general.name": entry("Theirs", "STRING"),
        "odd.bytes": entry([b"\xff\xfe", "\N{SNOWMAN}", ""], "ARRAY", "STRING"),
        "odd.text": entry(b"caf\xe9", "STRING"),
        "odd.real": entry(0.1, "FLOAT64"),
        "odd.flags": entry([True, False], "ARRAY", "BOOL"),
        "odd.small": entry([-3], "ARRAY", "INT8"),
        "odd.large": entry(2**63 + 1, "UINT64"),
        "odd.empty": entry("1234", "STRING"),
    }
    stale = {
        "general.alignment": entry(256, "UINT32"),
        "general.file_type": entry(32, "UINT32"),
        "general.quantized_by": entry("Someone", "STRING"),
        "quantize.imatrix.file": entry("/home/someone/imatrix.dat", "STRING"),
        "split.count": entry(1, "UINT16"),
    }
    file = write_foreign(tmp_path / "in.gguf", architecture, metadata | kept | stale, tensors)
    # The package writes no empty list, so a string of the same length is turned into one.
    text = struct.pack("<IQ", 8, 4) + b"1234"
    file.write_bytes(file.read_bytes().replace(text, struct.pack("<IIQ", 9, 5, 0)))
    report = quantize(file, tmp_path / "out-Q8_0.gguf", **BLIND)
    theirs = stored_metadata(file)
    ours = stored_metadata(tmp_path / "out-Q8_0.gguf")
    assert {key for key in theirs if theirs[key] != ours.get(key)} == stale.keys()
    assert ours.keys() & stale.keys() == {"general.file_type", "general.quantized_by"}
    assert (report.file_type, report.quantized_by) == ("Q8_0", "anyprec-quant")
    norm = stored_tensors(tmp_path / "out-Q8_0.gguf")["output_norm.weight"]
    assert norm == ("F32", tensors["output_norm.weight"].tobytes())


@needs_llama_cpp
def test_what_llama_quantize_leaves_unquantized_stays_so(parts, tmp_path):
    architecture, metadata, tensors = parts
    modules = ["ffn_gate_inp", "ssm_conv1d", "ssm_norm", "laurel_l", "time_mix_w1", "attn_rel_b"]
    modules += ["time_mix_key", "shortconv.conv", "shortconv.in_proj", "ssm_x", "attn_q_a"]
    names = [*(f"blk.0.{module}.weight" for module in modules), "blk.0.ssm_a", "blk.0.x.bias"]
    names += ["position_embd.weight", "token_types.weight", "per_layer_model_proj.weight"]
    rows = np.random.default_rng(0).normal(size=(4, 64)).astype(np.float32)
    more = dict.fromkeys(names, rows) | {"blk.0.one_row.weight": rows[:1]}
    file = write_foreign(tmp_path / "in.gguf", architecture, metadata, tensors | more)
    run_llama_cpp("llama-quantize", file, tmp_path / "theirs.gguf", "Q8_0", 1)
    quantize(file, tmp_path / "Q8_0.gguf", **BLIND)
    before, theirs, ours = (
        stored_tensors(tmp_path / f"{n}.gguf") for n in ("in", "theirs", "Q8_0")
    )
    kept = {name for name in before if ours[name] == before[name]}
    # Releases differ over positions and token types, which older ones quantize in a Llama.
    extra = kept - {name for name in before if theirs[name] == before[name]}
    assert extra <= {"position_embd.weight", "token_types.weight"}
    assert not {name for name in before.keys() - extra if ours[name][0] != theirs[name][0]}
    assert len(more.keys() - kept) == 4


def test_experts_in_mxfp4_are_copied_and_anything_else_that_is_quantized_is_refused(
    parts, tmp_path
):
    architecture, metadata, tensors = parts
    name = "blk.0.ffn_up_exps.weight"
    tensors = tensors | {name: np.random.default_rng(0).normal(size=(2, 8, 64)).astype("f4")}
    file = write_foreign(
        tmp_path / "a.gguf", architecture, metadata, tensors, kinds={name: "MXFP4"}
    )
    quantize(file, tmp_path / "out.gguf", **BLIND)
    assert stored_tensors(tmp_path / "out.gguf")[name] == stored_tensors(file)[name]
    file = write_foreign(tmp_path / "b.gguf", architecture, metadata, tensors, kinds={name: "Q8_0"})
    with pytest.raises(AnyprecError, match=f"already quantized: its {name} is Q8_0"):
        quantize(file, tmp_path / "again.gguf", **BLIND)


@needs_llama_cpp
def test_a_split_file_gives_the_same_bytes_and_llama_cpp_runs_them(bf16, blind, tmp_path):
    run_llama_cpp("llama-gguf-split", "--split-max-tensors", 8, bf16, tmp_path / "model-BF16")
    for number, source in enumerate([tmp_path / "model-BF16-00002-of-00003.gguf", tmp_path]):
        output = tmp_path / "out" / f"{number}.gguf"
        quantize(source, output, bpw=5, **BLIND)
        assert output.read_bytes() == blind.read_bytes()
    expected, logits = (llama_cpp_logits(path)[1] for path in (bf16, blind))
    assert np.linalg.norm(logits - expected) < 0.4 * np.linalg.norm(expected)


@needs_llama_cpp
def test_with_only_an_imatrix_the_size_is_met_and_nothing_is_checked(bf16, tmp_path, anyprec):
    (tmp_path / "text").write_text("The five boxing wizards jump quickly. " * 8)
    arguments = ("-f", "text", "-o", "imatrix.gguf", "-c", 64, "-t", 1, "--no-ppl")
    run_llama_cpp("llama-imatrix", "-m", bf16, *arguments)
    flags = ("--importance=imatrix.gguf", "--size=80kB", "--workers=1")
    printed = anyprec("quantize", bf16, "out.gguf", *flags)
    assert 0.98 * 80_000 <= (tmp_path / "out.gguf").stat().st_size <= 80_000
    assert "was not measured" in printed and "evaluate out.gguf --reference MODEL" in printed
    assert "FROM ./out.gguf" in (tmp_path / "out.Modelfile").read_text()


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("out.gguf", {}, "--reference, or .* --importance, or .* --calibration none"),
        ("out.gguf", {"calibration": "none", "check": True}, "--check needs the original"),
        ("out.gguf", {"fold": True, "reference": "unread"}, "--fold is only for"),
        ("out.gguf", {"converter": "unread"}, "GGUF already"),
        ("out.gguf", {"calibration": "none", "size": "9GB"}, "size must be from"),
        ("out", {}, "quantize a 16-bit one to an OUT that ends in .gguf"),
        ("out", {"reference": "unread"}, "--reference is for a GGUF file"),
    ],
)
def test_refusals_come_before_any_work(bf16, tmp_path, output, options, message):
    with pytest.raises(AnyprecError, match=message):
        quantize(bf16, tmp_path / output, **options)
    assert not list(tmp_path.iterdir())


def test_a_reference_for_a_model_and_a_projector_as_a_source_are_refused(original, parts, tmp_path):
    with pytest.raises(AnyprecError, match="this one is the original itself"):
        quantize(original, tmp_path / "out.gguf", reference=original)
    with pytest.raises(AnyprecError, match="of the kind 'projector'"):
        quantize(
            write_foreign(tmp_path / "m.gguf", "clip", *parts[1:]), tmp_path / "o.gguf", **BLIND
        )


def test_a_small_tensor_that_is_no_number_is_named(parts, tmp_path):
    architecture, metadata, tensors = parts
    damaged = {"output_norm.weight": tensors["output_norm.weight"] * np.float32("nan")}
    file = write_foreign(tmp_path / "m.gguf", architecture, metadata, tensors | damaged)
    with pytest.raises(AnyprecError, match=r"output_norm\.weight holds NaN"):
        quantize(file, tmp_path / "out.gguf", **BLIND)
    assert list(tmp_path.iterdir()) == [file]


def test_the_output_never_replaces_its_source(parts, tmp_path):
    write_foreign(tmp_path / "m.gguf", *parts, split_max_tensors=12)
    first, second = sorted(tmp_path.iterdir())
    (tmp_path / "link.gguf").symlink_to(first)
    before = first.read_bytes(), second.read_bytes()
    for output in (first, second, tmp_path / "link.gguf"):
        with pytest.raises(AnyprecError, match=r"is or holds the input|did not write it"):
            quantize(first, output, overwrite=True, **BLIND)
    assert (first.read_bytes(), second.read_bytes()) == before


def test_a_fine_tune_is_refused_as_the_original(original, bf16, tmp_path):
    torch.manual_seed(0)
    for name, changed, step, message in [
        ("lora", [UP], 0.002, f"another version.*{UP} is close to the file's blk.1.ffn_up"),
        ("full", None, 0.002, "another version"),
        ("stranger", None, 5, "another model: it shares 0%"),
    ]:
        folder = shutil.copytree(original, tmp_path / name)
        with edit_tensors(folder) as tensors:
            for key in changed or tensors:
                tensors[key] += step * torch.randn_like(tensors[key])
        with pytest.raises(AnyprecError, match=message):
            quantize(bf16, tmp_path / "out.gguf", reference=folder, dry_run=True)


def test_a_matrix_that_is_not_found_is_named(original, parts, tmp_path, anyprec):
    architecture, metadata, tensors = parts
    name = "blk.1.ffn_up.weight"
    write_foreign("in.gguf", architecture, metadata, tensors | {name: 1.25 * tensors[name]})
    flags = ("--bpw=5", "--samples=1", "--seq-len=32", "--workers=1", "--reference", original)
    printed = anyprec("quantize", "in.gguf", "out.gguf", *flags)
    assert "could not measure blk.*.ffn_up.weight" in printed
    assert f"evaluate out.gguf --reference {original}" in printed


class Failing(ThreadPoolExecutor):
    def submit(self, call):
        is_encoding = isinstance(getattr(call, "func", None), EncodeTask)
        return super().submit(divmod, 1, 0) if is_encoding else super().submit(call)


def test_a_broken_run_goes_on_unless_the_file_has_changed(bf16, blind, tmp_path, capsys):
    file = shutil.copy(bf16, tmp_path)
    options = {"bpw": 5, "calibration": "none"}
    assert quantize(file, tmp_path / "out.gguf", dry_run=True, **options).bits_per_weight < 5.2
    for is_changed in (False, True):
        output = tmp_path / f"{is_changed}.gguf"
        with pytest.raises(ZeroDivisionError):
            quantize(file, output, executor=Failing(1), **options)
        if is_changed:
            shutil.copy(bf16, file)
        capsys.readouterr()
        quantize(file, output, workers=1, **options)
        assert ("Going on from" in capsys.readouterr().err) != is_changed
        assert output.read_bytes() == blind.read_bytes()


def test_someone_elses_base_model_is_not_taken_for_the_original(parts, tmp_path):
    architecture, metadata, tensors = parts
    base = {
        "general.base_model.0.repo_url": entry("https://huggingface.co/org/base", "STRING"),
        "general.base_model.0.version": entry("a" * 40, "STRING"),
    }
    file = write_foreign(tmp_path / "in.gguf", architecture, metadata | base, tensors)
    quantize(file, tmp_path / "out.gguf", **BLIND)
    with pytest.raises(AnyprecError, match="names org/base: give that, unless this is a fine-tune"):
        evaluate(tmp_path / "out.gguf")

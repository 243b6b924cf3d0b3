"""`quantize` scores what it made."""

import json
import math
import shutil

import pytest
from compact_support import SIZES
from gguf import GGML_QUANT_SIZES, GGUFReader
from gguf_reading_support import convert, save_blocky_model
from gguf_support import save_sharp_model
from handmade import UP
from model_edits import edit_tensors
from tiny import save_model

from anyprec_quant import AnyprecError, calibrate, evaluate, export, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.cli.reports import as_json
from anyprec_quant.formats.gguf.restoring import restore_gguf
from anyprec_quant.jobs import checking
from anyprec_quant.jobs.checking import CHECKED_TOKENS, check_text
from anyprec_quant.jobs.evaluate import Estimate

QUICK = {"samples": 2, "seq_len": 64, "workers": 1}
SAME_TEXT = {"text": [check_text()], "samples": 1, "seq_len": CHECKED_TOKENS}


@pytest.mark.parametrize(
    ("model_type", "options"),
    [
        ("llama", {"bpw": 6}),
        ("gpt2", {"compact": True, "parent_bits": 4}),
        ("mixtral", {"check": True, "parent_bits": 4}),
        ("gpt_oss", {"compact": True, "parent_bits": 3}),
    ],
)
def test_the_figures_are_those_of_evaluate(tmp_path, model_type, options):
    experts = {"num_local_experts": 3, "num_experts_per_tok": 2, "head_dim": 16}
    source = save_model(tmp_path / "source", model_type, **experts)
    check = quantize(source, tmp_path / "out", **QUICK, **options).check
    expected = evaluate(tmp_path / "out", reference=source, **SAME_TEXT)
    assert check.tokens == expected.tokens and not check.worst_tensors
    assert len(check.sizes) == (2 if "check" in options else 1)
    for size, width in zip(check.sizes, expected.widths[-len(check.sizes) :], strict=True):
        assert size.bits == width.bits
        assert size.kl == pytest.approx(width.kl.value, rel=0.05)
        assert size.top1_agreement == pytest.approx(width.top1_agreement.value, abs=0.03)


@pytest.mark.parametrize("limit", [("free_memory", lambda _: 1), ("MOST_LOADED_BYTES", 1)])
def test_a_model_too_large_to_load_is_scored_nearly_as_exactly(
    wide_llama, tmp_path, monkeypatch, limit
):
    exact = quantize(wide_llama, tmp_path / "exact", bpw=4, **QUICK).check
    monkeypatch.setattr(checking, "EXACT_BELOW_WEIGHTS", 0)
    monkeypatch.setattr(checking, *limit)
    monkeypatch.delattr("anyprec_quant.inference.runtime.hf.loading.load")
    fast = quantize(wide_llama, tmp_path / "fast", bpw=4, **QUICK).check
    assert fast.sizes[0].kl == pytest.approx(exact.sizes[0].kl, rel=0.05)


def test_it_is_printed_and_kept_in_the_json_and_the_card(wide_llama, tmp_path, capsys):
    def run(name, *flags):
        words = ["quantize", str(wide_llama), str(tmp_path / name), "--samples=1", "--workers=1"]
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*words, "--bpw=3", *flags])
        return capsys.readouterr().out, (tmp_path / name / "README.md").read_text()

    [size] = json.loads(run("json", "--json")[0])["check"]["sizes"]
    assert 0.3 < size["kl"] / size["expected_kl"] < 3
    for text in run("words"):
        assert f"it is {size['verdict']}:\n  the KL divergence is {size['kl']:#.2g}" in text
    assert not any("Measured" in text for text in run("skipped", "--no-check"))
    smaller = export(tmp_path / "words", tmp_path / "smaller", bpw=2.8)
    assert "Measured" not in (smaller / "README.md").read_text()


def test_only_a_calibrated_compact_run_is_checked_unasked(tiny_llama, tmp_path):
    for number, options in enumerate([{}, {"compact": True, "calibration": "none"}]):
        assert quantize(tiny_llama, tmp_path / str(number), **QUICK, **options).check is None
    with pytest.raises(AnyprecError, match="check must be true or false"):
        quantize(tiny_llama, tmp_path / "out", check="no")


def misjudged(folder, spread):
    """A model, and importances as if calibration had missed that one matrix matters."""
    source = save_model(folder / "source", initializer_range=spread, **SIZES)
    (folder / "wrong").mkdir()
    calibrate(source, folder / "wrong/model.safetensors", compact=True, samples=2, seq_len=64)
    with edit_tensors(folder / "wrong") as tensors:
        tensors[f"{UP}_sensitivity"] *= 1e-9
    return source, {"importance": folder / "wrong/model.safetensors", "bpw": 7, "workers": 1}


def assert_stopped_and_kept(source, output, options, message, capsys):
    with pytest.raises(AnyprecError, match=f"{message}.*--no-check"):
        quantize(source, output, **options)
    assert not output.exists()
    staged = output.with_name(f".{output.name}.partial") / "result"
    weights = staged / "model.safetensors" if staged.is_dir() else staged
    with weights.open("r+b") as file:  # A mark that quantizing again would remove.
        file.seek(weights.stat().st_size // 2)
        file.write(b"kept")
    capsys.readouterr()
    assert quantize(source, output, **(options | {"check": False})).check is None
    assert "Going on from the work" in capsys.readouterr().err
    assert b"kept" in (output / weights.name if output.is_dir() else output).read_bytes()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_harmless_excess_over_the_prediction_is_no_error(tmp_path):
    source, options = misjudged(tmp_path, 0.06)
    check = quantize(source, tmp_path / "out", **options).check
    assert 4 * check.sizes[0].expected_kl < check.sizes[0].kl < 0.06
    assert next(iter(check.worst_tensors)) == UP


def test_real_damage_is_an_error_that_names_the_worst_tensor(tmp_path, capsys):
    source, options = misjudged(tmp_path, 0.2)
    message = rf"damaged.*calibration predicted.*outputs of {UP} \(\d\d\.\d%\)"
    assert_stopped_and_kept(source, tmp_path / "out", options, message, capsys)


def test_nan_in_a_gguf_file_is_damage(tmp_path, monkeypatch, capsys):
    def spoil_and_restore(path, *arguments):
        put_nan(path, "blk.0.ffn_up.weight")
        return restore_gguf(path, *arguments)

    monkeypatch.setattr("anyprec_quant.formats.gguf.output.restore_gguf", spoil_and_restore)
    source = save_sharp_model(tmp_path / "source", "llama", intermediate_size=64)
    options = {"calibration": "none", "check": True, "workers": 1}
    message = rf"damaged.*NaN.*outputs of {UP} \(inf%\)"
    assert_stopped_and_kept(source, tmp_path / "out.gguf", options, message, capsys)


@pytest.mark.parametrize("tensor", ["blk.0.ffn_up.weight", "token_embd.weight"])
def test_evaluate_calls_a_gguf_file_with_nan_damaged(tmp_path, tensor):
    source = save_blocky_model(tmp_path / "source")
    put_nan(path := convert(source, tmp_path / "m.gguf", "Q4_0"), tensor)
    with pytest.raises(AnyprecError, match=r"m\.gguf is damaged.*NaN"):
        evaluate(path, reference=source, text=["abc"], samples=1, seq_len=3)


def test_evaluate_calls_any_model_that_gives_nan_damaged(tiny_llama, tmp_path):
    with edit_tensors(broken := shutil.copytree(tiny_llama, tmp_path / "broken")) as tensors:
        tensors[UP][0, 0] = math.nan
    with pytest.raises(AnyprecError, match="broken is damaged"):
        evaluate(broken, samples=1, seq_len=8)
    with pytest.raises(AnyprecError, match="The reference is damaged"):
        evaluate(tiny_llama, reference=broken, samples=1, seq_len=8)


def test_json_holds_no_nan():
    assert json.loads(as_json([Estimate(math.inf, math.nan)])) == [
        {"value": None, "standard_error": None}
    ]


def test_a_check_that_cannot_run_is_an_error(tiny_llama, tmp_path, capsys):
    source = shutil.copytree(tiny_llama, tmp_path / "source", ignore=shutil.ignore_patterns("tok*"))
    options = {"calibration": "none", "check": True, "parent_bits": 3, "workers": 1}
    message = "could not be checked.*tokenizer"
    assert_stopped_and_kept(source, tmp_path / "out", options, message, capsys)


def put_nan(path, name):
    """Overwrite the first block of a tensor, so that its scale is NaN in any type."""
    [tensor] = [each for each in GGUFReader(path, "r+").tensors if each.name == name]
    tensor.data.view("uint8").flat[: GGML_QUANT_SIZES[tensor.tensor_type][1]] = 0xFF
    tensor.data.flush()

"""`quantize` scores what it made."""

import json
import shutil

import pytest
from compact_support import SIZES, compact
from handmade import UP
from model_edits import edit_tensors
from tiny import save_model

from anyprec_quant import AnyprecError, calibrate, evaluate, export, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.jobs import checking
from anyprec_quant.jobs.checking import CHECKED_TOKENS, check_text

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


def test_a_large_model_is_scored_nearly_as_exactly(wide_llama, tmp_path, monkeypatch):
    exact = quantize(wide_llama, tmp_path / "exact", bpw=4, **QUICK).check
    monkeypatch.setattr(checking, "EXACT_BELOW_WEIGHTS", 0)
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


def test_a_result_far_above_its_prediction_names_the_worst_tensor(tmp_path):
    source = save_model(tmp_path / "source", initializer_range=0.1, **SIZES)
    calibrate(source, tmp_path / "saved", compact=True, samples=2, seq_len=64)
    # As if calibration had missed that this matrix matters.
    (tmp_path / "wrong").mkdir()
    wrong = shutil.copy(tmp_path / "saved", tmp_path / "wrong/model.safetensors")
    with edit_tensors(tmp_path / "wrong") as tensors:
        tensors[f"{UP}_sensitivity"] *= 1e-9
    with pytest.warns(UserWarning, match=rf"far above .* outputs of {UP} \(\d\d\.\d%\)"):
        check = quantize(source, tmp_path / "out", importance=wrong, bpw=7, workers=1).check
    assert next(iter(check.worst_tensors)) == UP


def test_a_check_that_cannot_run_costs_nothing(tiny_llama, tmp_path):
    source = shutil.copytree(tiny_llama, tmp_path / "source", ignore=shutil.ignore_patterns("tok*"))
    with pytest.warns(UserWarning, match="quality was not measured: .*tokenizer"):
        output = compact(source, tmp_path / "out", calibration="none", check=True)
    assert (output / "model.safetensors").exists()

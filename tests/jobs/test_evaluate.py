import math
import shutil

import huggingface_hub
import numpy as np
import pytest
import torch
from runtime_support import edit_config
from tiny import byte_tokenizer, save_model
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

from anyprec_quant import AnyprecError, evaluate, export, inspect, quantize
from anyprec_quant.calibration.windows import builtin_text as calibration_text
from anyprec_quant.jobs.evaluate import builtin_text
from anyprec_quant.quality.metrics import RunningMean

TEXT = "Five boxing wizards jump quickly, and then they rest for a while. " * 2


@pytest.fixture
def text(tmp_path):
    (tmp_path / "text.txt").write_text(TEXT.strip())
    return tmp_path / "text.txt"


@torch.no_grad()
def test_the_figures_are_those_of_the_dense_export(tiny_llama, tiny_checkpoint, text, tmp_path):
    result = evaluate(tiny_checkpoint, text=text, reference=tiny_llama, bits=[5, 3], seq_len=50)
    windows = torch.tensor([byte_tokenizer().encode(TEXT.strip())]).split(50, dim=1)
    tokens = sum(window.numel() - 1 for window in windows)
    assert (result.windows, result.tokens) == (3, tokens)

    def run(folder):
        model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
        outputs = [model(window, labels=window) for window in windows]
        loss = sum(out.loss.item() * (out.logits.shape[1] - 1) for out in outputs) / tokens
        return math.exp(loss), torch.cat(
            [out.logits[0, :-1] for out in outputs]
        ).double().log_softmax(1)

    perplexity, original = run(tiny_llama)
    assert result.reference_perplexity.value == pytest.approx(perplexity, rel=1e-5)
    assert [width.bits for width in result.widths] == [3, 5]
    for width in result.widths:
        options = {"format": "dense", "bits": width.bits, "dtype": "float32"}
        perplexity, ours = run(export(tiny_checkpoint, tmp_path / str(width.bits), **options))
        kl = torch.nn.functional.kl_div(ours, original, log_target=True, reduction="batchmean")
        agreement = (ours.argmax(1) == original.argmax(1)).double().mean()
        assert width.perplexity.value == pytest.approx(perplexity, rel=1e-5)
        assert width.kl.value == pytest.approx(kl.item(), rel=1e-2)
        assert width.top1_agreement.value == pytest.approx(agreement.item())


def test_one_window_has_no_standard_error(tiny_checkpoint, text, tmp_path):
    result = evaluate(tiny_checkpoint, text=text, seq_len=16, samples=1, plot=tmp_path / "a.png")
    assert (result.tokens, len(result.widths)) == (15, 6)
    assert result.widths[0].perplexity.standard_error is result.widths[0].kl is None
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_standard_error_is_over_windows():
    means = np.array([1.0, 4.0, 2.5, 7.0])
    running = RunningMean()
    for mean in means:
        running.add(10 * mean, 10)
    assert running.standard_error == pytest.approx(means.std(ddof=1) / 2)


def test_refusals(tiny_checkpoint, text, tmp_path):
    other = save_model(tmp_path / "other", vocab_size=300)
    for options, message in [
        ({"reference": other}, "300 tokens"),
        ({"reference": tiny_checkpoint}, "already quantized"),
        ({"plot": tmp_path / "a.txt"}, ".png"),
        ({"plot": tmp_path / "missing/a.png"}, "folder that exists"),
        ({"bits": 0}, "from 3 to 8"),
        ({"samples": 0}, "samples"),
    ]:
        with pytest.raises(AnyprecError, match=message):
            evaluate(tiny_checkpoint, text=text, **options)


def test_a_reference_of_another_kind_is_refused_first(tiny_llama, tiny_checkpoint, tmp_path):
    AutoModelForSequenceClassification.from_pretrained(tiny_llama).save_pretrained(tmp_path / "in")
    with pytest.raises(AnyprecError, match=r"is a classifier and .*quantized a causal"):
        evaluate(tiny_checkpoint, text=[3], reference=tmp_path / "in")


def test_a_full_accelerator_is_explained(tiny_checkpoint, text, monkeypatch):
    def fill(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")

    monkeypatch.setattr(torch.nn.Embedding, "forward", fill)
    with pytest.raises(AnyprecError, match="--device cpu"):
        evaluate(tiny_checkpoint, text=text)


def test_the_built_in_text_is_not_calibrations(tiny_checkpoint):
    def phrases(text):
        words = text.lower().split()
        return {tuple(words[i : i + 5]) for i in range(len(words) - 4)}

    assert not phrases(builtin_text()) & phrases(calibration_text() + calibration_text(True))
    options = {"bits": 3, "samples": 2, "seq_len": 40}
    given = evaluate(tiny_checkpoint, text=[builtin_text()], **options)
    assert evaluate(tiny_checkpoint, **options) == given
    with pytest.raises(AnyprecError, match="--text-column needs"):
        evaluate(tiny_checkpoint, text_column="body")


def test_an_unquantized_model_is_a_baseline(tiny_llama, tiny_checkpoint):
    expected = evaluate(tiny_checkpoint, reference=tiny_llama, bits=3, samples=1, seq_len=40)
    [row] = evaluate(tiny_llama, reference=tiny_llama, samples=1, seq_len=40).widths
    assert (row.bits, row.perplexity, row.kl.value) == (16, expected.reference_perplexity, 0)
    assert row.model_bytes == 2 * inspect(tiny_checkpoint).parameters
    with pytest.raises(AnyprecError, match="not quantized"):
        evaluate(tiny_llama, bits=4)


def test_a_source_on_the_hub_is_remembered(tiny_llama, tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    repo = tmp_path / "cache/models--org--tiny"
    (shutil.copytree(tiny_llama, repo / "snapshots" / ("a" * 40)) / "README.md").touch()
    quantize("org/tiny", tmp_path / "all", revision="a" * 40, calibration="none", workers=1)
    narrow = export(tmp_path / "all", tmp_path / "3", bits=3)
    options = {"samples": 1, "seq_len": 9}
    assert evaluate(narrow, **options) == evaluate(narrow, reference=tiny_llama, **options)
    assert evaluate(narrow, reference="none", **options).widths[0].kl is None
    shutil.rmtree(repo)
    with pytest.warns(UserWarning, match="Going on with no reference"):
        assert evaluate(narrow, **options).widths[0].kl is None
    # A stranger's checkpoint cannot point at a folder.
    edit_config(narrow, lambda c: c["quantization_config"]["recipe"].update(source=str(tiny_llama)))
    assert evaluate(narrow, **options).widths[0].kl is None

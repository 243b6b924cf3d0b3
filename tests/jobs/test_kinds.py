"""Encoder-decoders, embedders and classifiers are calibrated, checked and scored as suits them."""

import json
import re
import shlex
import shutil
from unittest import mock

import numpy as np
import pytest
import torch
import transformers
from gguf_support import save_sharp_model
from handmade import edit_json
from model_edits import edit_tensors
from sentence_transformers import SentenceTransformer
from support.sweep_models import save_tiny_model
from sweep_architectures import try_architecture
from tiny import byte_tokenizer
from tokenizers import processors

from anyprec_quant import AnyprecError, evaluate, export, inspect, load, quantize
from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.cli import reports
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.formats.restored import restore_checkpoint
from anyprec_quant.inference.runtime.hf import placement
from anyprec_quant.jobs.checking import check_quality
from anyprec_quant.options import Options
from anyprec_quant.source.kinds import Kind
from anyprec_quant.source.model.voice import speak
from anyprec_quant.source.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to trust")

QUICK = {"samples": 2, "seq_len": 32, "workers": 1}
TEXTS = ["Five boxing wizards jump quickly.", "Then they rest.", "A quart jar of oil mixed well"]
BART = {"encoder_layers": 1, "decoder_layers": 1}
# The tiny model's type, its kind in the sweep, and its settings.
MODELS = {
    Kind.TEXT_TO_TEXT: ("t5", "seq2seq-untied", {"num_layers": 1, "num_decoder_layers": 1}),
    Kind.SPEECH_TO_TEXT: ("whisper", "speech", BART | {"max_source_positions": 50}),
    Kind.EMBEDDER: ("bert", "bare", {"num_hidden_layers": 1, "is_decoder": False}),
    Kind.CLASSIFIER: ("bart", "sequence", BART | {"eos_token_id": 257}),
}


def save_kind(folder, kind):
    model_type, sweep_kind, settings = MODELS[kind]
    save_tiny_model(folder, model_type, sweep_kind, **settings)
    tokenizer = byte_tokenizer()
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        "<s> $A </s>", special_tokens=[("<s>", 256), ("</s>", 257)]
    )
    tokenizer.pad_token = "</s>"
    tokenizer.save_pretrained(folder)
    if kind is Kind.SPEECH_TO_TEXT:
        transformers.WhisperFeatureExtractor(chunk_length=1).save_pretrained(folder)
    return folder


def add_pooling(folder, settings):
    steps = [("Transformer", ""), ("Pooling", "1_Pooling")]
    modules = [
        {"idx": i, "name": str(i), "path": path, "type": f"sentence_transformers.models.{name}"}
        for i, (name, path) in enumerate(steps)
    ]
    (folder / "modules.json").write_text(json.dumps(modules))
    (folder / "1_Pooling").mkdir(exist_ok=True)
    settings = {"word_embedding_dimension": 64} | settings
    (folder / "1_Pooling/config.json").write_text(json.dumps(settings))
    return folder


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """For each kind: the original, its compact checkpoint, and the report."""
    found = {}
    for kind in MODELS:
        source = save_kind(tmp_path_factory.mktemp("kind") / "original", kind)
        output = source.with_name("out")
        found[kind] = source, output, quantize(source, output, compact=True, parent_bits=4, **QUICK)
    return found


@pytest.mark.parametrize("kind", MODELS)
def test_it_is_calibrated_checked_and_given_advice_that_works(made, kind, anyprec):
    source, output, report = made[kind]
    assert (report.kind, report.calibration_tokens, report.unreached) == (kind, 64, 0)
    assert not report.writes_text
    [size] = report.check.sizes
    figures = {"kl": size.kl, "cosine": size.cosine, "labels": size.score_error}
    assert [name for name, figure in figures.items() if figure is not None] == [kind.measure]
    assert 0 < figures[kind.measure] < 1
    for expected in (size.expected_kl, inspect(output).mixes[-1].expected_kl):
        assert (expected is not None) == kind.predicts_tokens

    printed = reports.quantized(report, str(source), str(output))
    card = (output / "README.md").read_text()
    for text in (printed, card, anyprec("inspect", output)):
        assert not re.search("chat|serve", text)
        assert ("KL" in text) == kind.predicts_tokens
    assert size.describe() in printed and size.describe() in card
    command = re.search("To measure its quality: anyprec (.*)", printed)[1]
    scores = anyprec(*shlex.split(command), "--samples=2", "--bits=4", "--plot=a.svg")
    assert "perplexity" not in scores and scores.endswith(f"it is {size.verdict}.\n")
    with pytest.raises(AnyprecError, match=f"out is {kind.noun}.*--reference"):
        evaluate(output)


def test_only_a_model_with_a_perplexity_is_told_to_skip_its_original(made, tmp_path, capsys):
    source, output, _ = made[Kind.EMBEDDER]
    origin = {"source": "org/tiny", "source_revision": "a" * 40}
    copy = shutil.copytree(output, tmp_path / "copy")
    edit_json(copy / "config.json", lambda c: c["quantization_config"]["recipe"].update(origin))
    with mock.patch("anyprec_quant.jobs.evaluated_models._open_origin") as opened:
        opened.return_value = open_source(source)
        assert evaluate(copy, samples=1, bits=4).widths[0].cosine
    assert "the original, org/tiny.\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    "pooling",
    [
        {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False},
        {"pooling_mode": "lasttoken"},
        {"pooling_mode": ["max", "weightedmean", "mean", "mean_sqrt_len_tokens"]},
    ],
)
def test_the_cosine_is_that_of_sentence_transformers(made, tmp_path, pooling):
    source = add_pooling(save_kind(tmp_path / "original", Kind.EMBEDDER), pooling)
    dense = export(made[Kind.EMBEDDER][1], tmp_path / "dense", format="dense", bits=2)
    [width] = evaluate(add_pooling(dense, pooling), reference=source, text=TEXTS).widths
    exact = {"device": "cpu", "model_kwargs": {"dtype": torch.float32}}
    vectors = (
        SentenceTransformer(str(folder), **exact).encode(TEXTS, convert_to_tensor=True)
        for folder in (source, dense)
    )
    cosine = float(torch.cosine_similarity(*vectors).mean())
    assert 1 - width.cosine.value == pytest.approx(1 - cosine, rel=1e-2)


@torch.no_grad()
def test_the_labels_are_those_of_the_loaded_model(made):
    source, output, _ = made[Kind.CLASSIFIER]
    [width] = evaluate(output, reference=source, text=TEXTS, bits=2).widths
    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    original = transformers.BartForSequenceClassification.from_pretrained(source, dtype="float32")
    expected, found = (
        torch.cat([model(tokenizer(text, return_tensors="pt").input_ids).logits for text in TEXTS])
        for model in (original, load(output, 2, "float32"))
    )
    error = (found - expected).norm() / expected.norm()
    assert width.score_error.value == pytest.approx(float(error), rel=1e-3)
    agreement = (found.argmax(1) == expected.argmax(1)).double().mean()
    assert width.top1_agreement.value == pytest.approx(float(agreement))


def test_a_language_model_that_is_published_for_its_vectors_is_an_embedder(tmp_path, anyprec):
    source = save_sharp_model(tmp_path / "original", "qwen3", intermediate_size=64)
    add_pooling(source, {"pooling_mode": "lasttoken"})
    report = quantize(source, tmp_path / "out", parent_bits=3, check=True, **QUICK)
    assert report.kind is Kind.EMBEDDER and 0.5 < report.check.sizes[0].cosine < 1
    printed = anyprec("quantize", source, "e.gguf", "--samples=2", "--seq-len=32", "--workers=1")
    assert "the cosine is 0.9" in printed and "KL" not in printed
    assert printed.endswith("Next: llama-server -m e.gguf --embeddings\n")
    assert evaluate("e.gguf", reference=source, text=TEXTS).widths[0].cosine.value > 0.9


@pytest.mark.parametrize(
    ("model_type", "kind", "options"),
    [
        ("t5", "seq2seq-untied", {"compact": True, "calibration": "none"}),
        ("bart", "seq2seq", {"parent_bits": 7}),
    ],
)
@pytest.mark.usefixtures("two_blocks")
def test_an_encoder_decoder_loads_as_it_was_exported(tmp_path, model_type, kind, options):
    outcome = try_architecture(model_type, tmp_path, kind, **QUICK, **options)
    assert outcome.status == "works", outcome.detail


def test_the_check_finds_a_fault_in_loading(made, tmp_path, monkeypatch):
    def head_for_embeddings(model, stored):
        return dict.fromkeys(model.all_tied_weights_keys.keys() - stored, "lm_head.weight")

    monkeypatch.setattr(placement, "stored_ties", head_for_embeddings)
    source = made[Kind.TEXT_TO_TEXT][0]
    with pytest.raises(AnyprecError, match=r"damaged.*far worse than that size explains"):
        quantize(source, tmp_path / "out", compact=True, calibration="none", check=True, workers=1)


@pytest.mark.parametrize("kind", [Kind.SPEECH_TO_TEXT, Kind.EMBEDDER, Kind.CLASSIFIER])
def test_the_check_finds_that_an_output_is_another_model(made, kind, tmp_path):
    source, output, _ = made[kind]
    with edit_tensors(other := shutil.copytree(source, tmp_path / "other")) as tensors:
        tensors |= {name: 2 * value.flip(0) for name, value in tensors.items() if value.ndim == 2}
    with pytest.raises(AnyprecError, match="damaged"):
        restored = restore_checkpoint(open_checkpoint(output), threads=1)
        check_quality(open_source(other), restored, Options(), exact=True)


def test_each_window_of_such_a_model_is_a_whole_input(made):
    source = made[Kind.EMBEDDER][0]
    for text in ("a" * 12, "a" * 13):
        options = {"seq_len": 8, "restart": True, "kind": Kind.EMBEDDER}
        windows = [window.tolist() for window in text_windows(source, [text], **options)]
        assert all(window[0] == 256 and window[-1] == 257 for window in windows)
        assert [len(window) - 2 for window in windows] == [6, 6, 1][: -(-len(text) // 6)]


def test_the_voice_is_seeded_and_says_the_text():
    def say(text, seed=0):
        return speak(text, 16000, np.random.default_rng(seed))

    def share_above(hertz, text):
        power = np.abs(np.fft.rfft(sound := say(text))) ** 2
        return power[np.fft.rfftfreq(len(sound), 1 / 16000) > hertz].sum() / power.sum()

    assert np.array_equal(say("Café"), say("café")) and not np.array_equal(say("a"), say("a", 1))
    assert 2 < len(say(TEXTS[0])) / 16000 < 5
    assert share_above(4000, "s s") > 0.9 and share_above(4000, "oo") < 0.01
    assert share_above(1500, "ee") > 5 * share_above(1500, "oo")
    assert np.isfinite(say("")).all() and np.abs(say("你好")).max() < 0.05

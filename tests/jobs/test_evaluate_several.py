"""`evaluate` on several files and checkpoints at once."""

import json
import shutil
import weakref
from collections import Counter
from dataclasses import replace

import gguf
import numpy as np
import pytest
import torch
from gguf import GGUFValue, GGUFValueType
from gguf_reading_support import convert, save_blocky_model, texts, write_gguf
from gguf_support import describe, float32_tensors
from model_edits import edit_tensors
from transformers import AutoModelForSequenceClassification

from anyprec_quant import AnyprecError, evaluate, export, quantize
from anyprec_quant.formats.gguf.folding import FOLDED
from anyprec_quant.jobs.evaluate import score_files
from anyprec_quant.quality import metrics
from anyprec_quant.source.model import harness
from anyprec_quant.source.model.harness import Harness
from anyprec_quant.source.source import open_source

SHORT = {"samples": 3, "seq_len": 24}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return save_blocky_model(tmp_path_factory.mktemp("several") / "original")


@pytest.fixture(scope="module")
def files(original):
    kinds = ("Q8_0", "Q4_0")
    return [convert(original, original.with_name(f"m-{kind}.gguf"), kind) for kind in kinds]


@pytest.fixture(scope="module")
def checkpoint(original):
    quantize(original, original.with_name("out"), calibration="none", parent_bits=4, workers=1)
    return original.with_name("out")


@pytest.fixture
def rounds_of_two(monkeypatch):
    monkeypatch.setattr(metrics, "_VALUES_IN_A_ROUND", 2 * SHORT["seq_len"] * metrics._WIDE_STATE)


@pytest.fixture
def runs(monkeypatch):
    """Counts the whole windows that each harness runs on, by its number among those made."""
    counts = Counter()
    forward = Harness.forward

    def counted(self, window):
        counts[vars(self).setdefault("number", len(counts))] += len(window) == SHORT["seq_len"]
        return forward(self, window)

    monkeypatch.setattr(Harness, "forward", counted)
    return counts


def tokens(words):
    return {"tokenizer.ggml.tokens": GGUFValue(words, GGUFValueType.ARRAY, GGUFValueType.STRING)}


def edited(original, folder, change):
    with edit_tensors(shutil.copytree(original, folder)) as tensors:
        tensors.update({name: change(tensor) for name, tensor in tensors.items()})
    return folder


@pytest.mark.parametrize("logits_at_once", [harness.LOGITS_AT_ONCE, 3000])
def test_the_figures_are_each_models_own_and_the_original_runs_once(
    original, files, checkpoint, rounds_of_two, runs, monkeypatch, logits_at_once
):
    monkeypatch.setattr(harness, "LOGITS_AT_ONCE", logits_at_once)
    together = evaluate([*files, checkpoint], reference=original, **SHORT)
    assert runs[0] == 3 and runs.total() == 3 * (1 + 2 + 2)
    alone = [evaluate(each, reference=original, **SHORT) for each in (*files, checkpoint)]
    rows = sorted((row for each in alone for row in each.widths), key=lambda row: row.model_bytes)
    assert together == replace(alone[0], widths=rows)


def test_one_model_is_in_memory_at_a_time(original, files, checkpoint, rounds_of_two, monkeypatch):
    alive = weakref.WeakSet()
    most = []
    start = Harness.__init__

    def counted(self, model, *rest):
        alive.add(model)
        most.append(len(alive))
        start(self, model, *rest)

    monkeypatch.setattr(Harness, "__init__", counted)
    evaluate([checkpoint, *files], reference=original, **SHORT)
    assert max(most) == 2  # with the original


def test_a_long_text_is_taken_in_rounds():
    windows = [torch.zeros(512)] * 1000
    assert max(map(len, metrics._rounds(windows, None))) == 48
    assert sum(map(len, metrics._rounds(windows, None))) == 1000


def test_classifiers_take_turns_too(original, tmp_path):
    torch.manual_seed(0)
    source = shutil.copytree(original, tmp_path / "in")
    AutoModelForSequenceClassification.from_pretrained(original).save_pretrained(source)
    other = edited(source, tmp_path / "other", lambda tensor: 1.1 * tensor)
    rows = evaluate([source, other], reference=source, **SHORT).widths
    assert rows[1:] == evaluate(other, reference=source, **SHORT).widths
    assert rows[0].score_error.value == 0 < rows[1].score_error.value


def test_a_set_with_split_files_and_accessories(anyprec, original, files, checkpoint, tmp_path):
    folder = tmp_path / "set"
    (folder / "parts").mkdir(parents=True)
    shutil.copy(files[1], folder / "m-$4_$.gguf")
    shutil.copy(original / "config.json", folder)
    writer = gguf.GGUFWriter(folder / "parts/m-F32.gguf", "llama", split_max_tensors=12)
    for name, values in float32_tensors(describe(original)).items():
        writer.add_tensor(name, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    small = {"a": np.ones(4, np.float32)}
    write_gguf(folder / "mmproj.gguf", small, architecture="clip")
    write_gguf(folder / "imatrix.gguf", small, metadata=texts({"general.type": "imatrix"}))
    flags = ["--reference", original, "--samples=2", "--seq-len=8", "--bits=3"]
    again = "set/parts/m-F32-00002-of-00002.gguf"
    printed = anyprec("evaluate", "set", again, shutil.copytree(checkpoint, "out"), *flags)
    table = printed.split("\n\n")[1].splitlines()
    names = {"out", "set/m-$4_$.gguf", "set/parts/m-F32-00001-of-00002.gguf"}
    assert {line.split()[0] for line in table} == {"model", *names, "original"} and len(table) == 5
    assert "00002.gguf is practically the same as the original." in printed
    rows = json.loads(anyprec("evaluate", "set", *flags[:-1], "--json", "--plot=a.svg"))["widths"]
    assert rows[1]["model_bytes"] == sum(path.stat().st_size for path in folder.glob("parts/*"))
    assert rows[1]["kl"]["value"] < 1e-6 < rows[0]["kl"]["value"]
    assert "<!-- GGUF in parts -->" in (tmp_path / "a.svg").read_text()
    (folder / "parts/m-F32-00001-of-00002.gguf").unlink()
    with pytest.raises(AnyprecError, match=r"00001-of-00002\.gguf is missing"):
        evaluate(folder, reference=original)


def test_a_set_is_scored_for_its_card(original, files):
    scored = score_files(files, open_source(original), samples=1).widths
    expected = evaluate(files, reference=original, samples=1).widths
    assert [row.name for row in scored] == ["m-Q4_0.gguf", "m-Q8_0.gguf"]
    assert [row.kl for row in scored] == [row.kl for row in expected]


def test_all_that_quantize_makes_passes_as_the_originals(wide_llama, compact_checkpoint, tmp_path):
    brief = {"samples": 2, "seq_len": 32, "workers": 1, "check": False}
    for option in ("fold", "refine"):
        quantize(wide_llama, tmp_path / f"{option}.gguf", **{option: True}, **brief)
    models = [tmp_path, compact_checkpoint]
    assert len(evaluate(models, reference=wide_llama, bpw=4, samples=1, seq_len=8).widths) == 3


def test_strangers_are_refused_before_any_model_runs(original, files, checkpoint, tmp_path, runs):
    tuned = edited(original, tmp_path / "tuned", lambda tensor: tensor * 1.01)
    apart = edited(original, tmp_path / "apart", lambda tensor: tensor.flip(0))
    wider = save_blocky_model(tmp_path / "wider", vocab_size=300)
    respelled = export(checkpoint, tmp_path / "respelled")
    tokenizer = json.loads((respelled / "tokenizer.json").read_text())
    vocabulary = tokenizer["model"]["vocab"]
    vocabulary["a"], vocabulary["b"] = vocabulary["b"], vocabulary["a"]
    (respelled / "tokenizer.json").write_text(json.dumps(tokenizer))

    def file(name, source=original, metadata=None):
        return convert(source, tmp_path / f"{name}.gguf", "Q8_0", metadata)

    def made_from(repo):
        url = f"https://huggingface.co/org/{repo}"
        keys = {"general.base_model.0.repo_url": url, "general.base_model.0.version": "a" * 40}
        return file(repo, metadata=texts(keys))

    words = [file(w, metadata=tokens(list(w))) for w in ("abc", "acb", "xyz")]
    for models, reference, problem in [
        ([files[0], file("tuned", tuned)], original, r"tuned\.gguf has other weights"),
        ([files[0], file("apart", apart)], original, r"apart\.gguf has other weights"),
        ([tuned, checkpoint], tuned, "out has other weights"),
        ([apart, checkpoint], apart, "out has other weights"),
        ([files[0], file("wider", wider)], original, r"wider\.gguf does not match.*300"),
        ([checkpoint, wider], original, "wider 300"),
        ([checkpoint, respelled], "none", "respelled and .*out have different vocabularies"),
        (words[:2], original, r"acb\.gguf and .*abc\.gguf have different vocabularies"),
        (words[::2], original, "different vocabularies"),
        ([made_from("one"), made_from("two")], None, r"from org/one, and .*two\.gguf from org/two"),
        ([checkpoint, files[0]], None, "Give that model with --reference"),
        ([], original, "no model to score"),
    ]:
        with pytest.raises(AnyprecError, match=problem):
            evaluate(models, reference=reference, **SHORT)
    assert runs.total() == 0
    # A file that says that it changed its norms, and a baseline, may differ.
    folded = file("folded", tuned, {FOLDED: GGUFValue(True, GGUFValueType.BOOL)})
    assert len(evaluate([folded, apart], reference=original, **SHORT).widths) == 2

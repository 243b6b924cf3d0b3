"""`quantize MODEL OUT --type A,B`: a folder of GGUF files, as a publisher uploads it."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from from_file_support import BLIND, BRIEF, converted, stored_tensors, write_foreign
from gguf_support import llama_cpp_logits, save_sharp_model
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from ollama_support import OllamaError, needs_ollama
from projector_support import save_multimodal_model

from anyprec_quant import AnyprecError, evaluate, inspect, quantize
from anyprec_quant.calibration import importances
from anyprec_quant.formats.gguf.costs import CostTask
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.set_card import SetCard
from anyprec_quant.formats.gguf.tasks import EncodeTask
from anyprec_quant.jobs import evaluate as evaluating
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.readme import read_card

CARD = """---
license: other
license_name: tiny-terms
license_link: /home/alice/LICENSE
library_name: transformers
language: ["no"]
tags: [onnx, safetensors, poetry, "base_model:adapter:/home/alice/base"]
base_model: /home/alice/base
datasets: [/home/alice/diary.jsonl]
---
A fine-tune of /home/alice/base.
"""
PART_BYTES = 40_000
TEXT = "A short text will do, as the figures are only compared. " * 3


pytestmark = pytest.mark.filterwarnings("ignore:.*too few to trust")


@pytest.fixture(scope="module", autouse=True)
def short_text():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluating, "builtin_text", lambda: TEXT)
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A model that lies as in the Hub's cache, beside files that are nobody's business."""
    folder = Origin("acme/Tiny-1B", "1" * 40).snapshot_in(tmp_path_factory.mktemp("cache"))
    save_sharp_model(folder, "llama", torch.bfloat16, intermediate_size=96)
    files = {"README.md": CARD, "LICENSE": "Be kind.", "notes.txt": "alice", ".env": "alice"}
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def published(original, tmp_path_factory):
    folder = tmp_path_factory.mktemp("set") / "out"
    text = folder.with_name("alice.txt")
    text.write_text("Some private words. " * 9)
    report = quantize(original, folder, type="bf16,q8_0,Q4_K_M", calibration=text, **BRIEF)
    return folder, report


@pytest.fixture(scope="module")
def split(original, tmp_path_factory):
    folder = tmp_path_factory.mktemp("split") / "My Model-GGUF"
    [file] = quantize(original, folder, type="BF16", split_max_size=PART_BYTES, workers=1).files
    return file


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_a_set_holds_its_files_and_nothing_private(published):
    folder, report = published
    mixes = ["Q4_K_M", "Q8_0", "BF16"]
    files = [f"Tiny-1B-{mix}.{suffix}" for mix in mixes for suffix in ("gguf", "Modelfile")]
    assert names_in(folder) == sorted([*files, "LICENSE", "README.md", "quality.png"])
    assert names_in(folder.parent) == ["alice.txt", "out"]
    for mix, file in zip(mixes, report.files, strict=True):
        assert file.paths == [str(folder / f"Tiny-1B-{mix}.gguf")]
        assert inspect(file.paths[0]).file_type == mix
        assert f"FROM ./Tiny-1B-{mix}.gguf\n" in Path(file.modelfile).read_text()
    with pytest.raises(AnyprecError, match="inspect takes one of them"):
        inspect(folder)
    for path in folder.iterdir():
        assert b"alice" not in path.read_bytes() and b"pytest" not in path.read_bytes(), path


def test_the_card_names_the_original_and_has_the_figures_of_evaluate(published, original):
    folder, _ = published
    card = read_card(folder)
    assert card.fields() == {
        "license": "other",
        "license_name": "tiny-terms",
        "language": ["no"],
        "tags": ["gguf", "poetry", "anyprec"],
        "base_model": "acme/Tiny-1B",
        "base_model_relation": "quantized",
        "library_name": "gguf",
    }
    rows = [line.split(" | ") for line in card.body.splitlines() if line.startswith("| [")]
    measured = evaluate(folder, reference=original).widths
    assert measured[0].kl.value > 10 * measured[1].kl.value > 0
    for row, width in zip(rows, measured, strict=True):
        assert row[0].endswith(f"({Path(width.name).name})")
        assert row[3] == f"{width.kl.value:z.4f}"
    assert "](quality.png)" in card.body and "llama-cli -m Tiny-1B-Q4_K_M.gguf" in card.body
    assert (folder / "quality.png").read_bytes().startswith(b"\x89PNG")


class Recording(ThreadPoolExecutor):
    """Notes the tasks, and fails those that encode a file with `broken` in its name."""

    def __init__(self, broken="nothing"):
        super().__init__(1)
        self.broken = broken
        self.encoded = set()
        self.priced = []

    def submit(self, call):
        task = call.func
        if isinstance(task, CostTask):
            self.priced += task.stacks
        if isinstance(task, EncodeTask):
            self.encoded.add(task.target.path.name)
            if self.broken in task.target.path.name:
                return super().submit(divmod, 1, 0)
        return super().submit(call)


def test_a_rerun_keeps_the_calibration_the_costs_and_the_files(original, tmp_path, monkeypatch):
    options = {"samples": 1, "seq_len": 32, "check": False}
    out = tmp_path / "out"
    with pytest.raises(ZeroDivisionError):
        types = "Q3_K_M,Q4_K_M,Q5_K_M,Q8_0"
        quantize(original, out, type=types, executor=(first := Recording("Q8_0")), **options)
    assert not out.exists() and len(first.priced) == len(set(first.priced)) > 0
    with monkeypatch.context() as patch:
        patch.delattr(importances, "write_importance")
        types = "Q4_K_M,Q5_K_S,Q8_0"
        quantize(original, out, type=types, executor=(second := Recording()), **options)
    assert second.encoded == {"Tiny-1B-Q5_K_S.gguf", "Tiny-1B-Q8_0.gguf"} and not second.priced
    assert len(list(out.glob("*.gguf"))) == 3 and "was not measured" in read_card(out).body
    quantize(original, tmp_path / "alone.gguf", workers=1, **options)
    assert (out / "Tiny-1B-Q4_K_M.gguf").read_bytes() == (tmp_path / "alone.gguf").read_bytes()


def test_a_dropped_type_comes_back_whole(original, tmp_path, monkeypatch, capsys):
    def run(types, name="out", **options):
        return quantize(original, tmp_path / name, type=types, **options, **BLIND)

    def interrupted(types, **options):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(SetCard, "write", lambda *_: 1 / 0)
            run(types, **options)
        return capsys.readouterr().err

    assert "discarded" not in interrupted("Q4_0", random_state=1)
    assert "discarded" in interrupted("Q4_0,Q8_0")
    assert "Going on" in interrupted("Q4_0", split_max_size="50GB")
    again = run("Q4_0,Q8_0").files[1]
    run("Q8_0", "alone.gguf")
    assert Path(again.paths[0]).read_bytes() == (tmp_path / "alone.gguf").read_bytes()


def test_the_card_says_of_each_file_only_what_holds(original, published, split, tmp_path):
    mixed = read_card(published[0]).body
    assert "In Q4_K_M, Q8_0, the weights are quantized" in mixed and "In Q4_K_M, the type" in mixed
    cast = read_card(Path(split.paths[0]).parent).body
    assert "In BF16, the weights are only cast" in cast
    assert "calibrat" not in cast and "may differ" not in cast
    with pytest.warns(UserWarning, match="from the others"):
        quantize(original, tmp_path / "out", type="Q6_K", exclude="blk.0.attn_k", **BLIND)
    assert "left unquantized: `blk.0.attn_k`" in read_card(tmp_path / "out").body


def test_the_table_of_evaluate_has_no_column_of_whole_bits(published, original, anyprec):
    printed = anyprec("evaluate", published[0], "--reference", original)
    assert printed.splitlines()[2].split()[:2] == ["model", "bits/weight"]


def test_a_damaged_file_is_named_and_the_others_can_be_had(original, tmp_path):
    def run(types, broken="nothing"):
        options = {"calibration": "none", "check": True, "executor": Recording(broken)}
        return quantize(original, tmp_path / "out", type=types, **options)

    with pytest.raises(ZeroDivisionError):
        run("Q5_K_M,Q6_K,Q8_0", broken="Q8_0")
    staged = open_gguf(next(tmp_path.glob(".out.partial/result/*-Q6_K.gguf")))
    blocks = staged.tensors["output.weight"].blocks
    blocks.write(np.full(blocks.size, 255, np.uint8))
    with pytest.raises(AnyprecError, match=r"damaged.*That is its Q6_K file"):
        run("Q5_K_M,Q6_K")
    [file] = run("Q5_K_M", broken="Q5_K_M").files  # It is not encoded again.
    assert file.quality.kl.value < 1


def test_only_a_set_is_overwritten(original, published, tmp_path):
    folder = shutil.copytree(published[0], tmp_path / "out")
    with pytest.raises(AnyprecError, match="pass --overwrite"):
        quantize(original, folder, type="Q8_0", **BLIND)
    quantize(original, folder, type="Q8_0", overwrite=True, **BLIND)
    assert names_in(folder) == [
        "LICENSE",
        "README.md",
        "Tiny-1B-Q8_0.Modelfile",
        "Tiny-1B-Q8_0.gguf",
    ]
    (folder / "joined.gguf").write_bytes(b"GGUF")
    with pytest.raises(AnyprecError, match=r"holds joined\.gguf, which .* not even --overwrite"):
        quantize(original, folder, type="Q8_0", overwrite=True, **BLIND)
    (folder / "README.md").write_text("The folder where I keep my models.")
    with pytest.raises(AnyprecError, match=r"no README\.md with a set's mark.*not even"):
        quantize(original, folder, type="Q8_0", overwrite=True, **BLIND)


def test_a_split_file_has_small_parts_and_the_same_tensors(split, published, original):
    count = len(split.paths)
    names = [f"My-Model-BF16-{number + 1:05}-of-{count:05}.gguf" for number in range(count)]
    assert count > 2 and [Path(path).name for path in split.paths] == names
    for path in split.paths:
        assert Path(path).stat().st_size <= PART_BYTES or len(stored_tensors(path)) == 1
    joined = {name: t for path in split.paths for name, t in stored_tensors(path).items()}
    assert joined == stored_tensors(published[0] / "Tiny-1B-BF16.gguf")
    assert inspect(split.paths[-1]).file_type == "BF16"
    assert evaluate(split.paths[0], reference=original).widths[0].kl.value < 1e-6
    card = read_card(Path(split.paths[0]).parent).body
    assert all(f"({name})" in card for name in names)


@needs_llama_cpp
def test_llama_cpp_runs_a_split_file(split, published):
    _, whole = llama_cpp_logits(published[0] / "Tiny-1B-BF16.gguf")
    np.testing.assert_array_equal(llama_cpp_logits(split.paths[0])[1], whole)


@needs_llama_cpp
@needs_ollama
def test_ollama_runs_a_split_file_only_once_it_is_joined(split, ollama, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(split.paths[0]).parent, tmp_path / "set"))
    with pytest.raises(OllamaError, match="unable to load model"):
        ollama.count_tokens(ollama.create(Path(split.paths[0])), "Hi")
    lines = read_card(Path()).body.splitlines()
    run_llama_cpp(*next(line for line in lines if line.startswith("llama-gguf-split")).split())
    assert ollama.count_tokens(ollama.create(Path(split.modelfile).name), "Hi") > 0


def test_a_set_from_a_16_bit_file_takes_nothing_from_beside_it(original, published, tmp_path):
    file = write_foreign(tmp_path / "Theirs.bf16.gguf", *converted(original))
    (tmp_path / "LICENSE").write_text("Another model's.")
    (tmp_path / "README.md").write_text("---\nlicense: mit\n---\n")
    quantize(file, tmp_path / "blind", type="Q8_0", **BLIND)
    assert names_in(tmp_path / "blind") == [
        "README.md",
        "Theirs-Q8_0.Modelfile",
        "Theirs-Q8_0.gguf",
    ]
    fields = read_card(tmp_path / "blind").fields()
    assert fields["license_name"] == "tiny-terms" and "base_model" not in fields
    text = published[0].with_name("alice.txt")
    options = {"reference": original, "calibration": text, **BRIEF}
    [ours] = quantize(file, tmp_path / "out", type="Q4_K_M", **options).files
    assert stored_tensors(ours.paths[0]) == stored_tensors(published[1].files[0].paths[0])
    assert ours.quality.kl.value == pytest.approx(published[1].files[0].quality.kl.value, rel=1e-4)
    assert read_card(tmp_path / "out").fields() == read_card(published[0]).fields()


def test_the_files_share_one_projector(tmp_path, anyprec):
    source = save_multimodal_model(tmp_path / "seer", "idefics3")
    flags = ["--type=Q8_0", "--type=BF16", "--calibration=none", "--workers=1"]
    planned = json.loads(anyprec("quantize", source, "out", *flags, "--dry-run", "--json"))
    assert names_in(tmp_path) == ["seer"]
    printed = anyprec("quantize", source, "out", *flags)
    assert "--mmproj out/mmproj-seer.gguf" in printed and "-GGUF out\n" in printed
    assert open_gguf(planned["projector"]).architecture == "clip"
    for file in planned["files"]:
        assert file["file_bytes"] == inspect(file["paths"][0]).file_bytes
        modelfile = Path(file["paths"][0]).with_suffix(".Modelfile")
        assert "FROM ./mmproj-seer.gguf\n" in modelfile.read_text()

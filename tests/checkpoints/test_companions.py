"""What goes with a model into the output, and what is named instead."""

import json
import os
import warnings

import pytest
from handmade import file_bytes, quantize_plainly, save_source

from anyprec_quant import export

OURS = {"README.md", "config.json", "model.safetensors", "model.safetensors.index.json"}


def write(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


def copied(source, output):
    """The companions that arrive, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        files = file_bytes(quantize_plainly(source, output))
    said = [str(warning.message) for warning in caught if warning.category is UserWarning]
    return {name: data for name, data in files.items() if name not in OURS}, said


def test_links_are_followed_only_inside_the_folder(tmp_path):
    model = save_source(tmp_path / "model")
    write(tmp_path, "private/key", "model-twin/key", "blobs/key")
    write(model, "docs/deep/card.md", ".git/config")
    links = {
        "a": tmp_path / "private/key",
        "b": "../private",
        "c": "a",
        "d": "../model-twin/key",
        "e": ".git/config",
        "docs/deep/f": "../../../blobs",
        "NOTES.md": "docs/deep/card.md",
        "docs/up": "..",
        "broken": "nothing",
        "loop": "loop",
    }
    for name, target in links.items():
        (model / name).symlink_to(target)
    os.mkfifo(model / "pipe")
    files, (outside, unreadable) = copied(model, tmp_path / "out")
    assert files == dict.fromkeys(["NOTES.md", "docs/deep/card.md"], b"docs/deep/card.md")
    assert "lead out of the model's folder: a, b, c, d, docs/deep/f, e." in outside
    assert "broken, docs/up, loop, pipe." in unreadable


def test_a_snapshot_given_as_a_folder_keeps_only_its_own_blobs(tmp_path):
    repo = tmp_path / "models--org--model"
    model = save_source(repo / "snapshots" / ("a" * 40))
    write(tmp_path, "models--org--model/blobs/1", "blobs/ab/2", "models--org--other/blobs/3", "key")
    (repo / "blobs/2").symlink_to("../../blobs/ab/2")  # The cache's shared store.
    (repo / "blobs/4").symlink_to("../../key")
    (model / "chats").mkdir()
    (model / "LICENSE").symlink_to("../../blobs/1")
    (model / "chats/a.jinja").symlink_to("../../../blobs/2")
    (model / "theirs").symlink_to("../../../models--org--other/blobs/3")
    (model / "twice").symlink_to("../../blobs/4")
    files, (warning,) = copied(model, tmp_path / "out")
    assert set(files) == {"LICENSE", "chats/a.jinja"} and "theirs, twice." in warning


def test_modules_go_into_every_output_and_other_weights_are_named(tmp_path):
    model = save_source(tmp_path / "model")
    kept = ["2_Dense/config.json", "2_Dense/model.safetensors", "3_Router/a/pytorch_model.bin"]
    write(model, *kept, "2_Dense_old/model.safetensors", "2_Dense_old/config.json", "m.llamafile")
    write(tmp_path, "private/key")
    paths = ["", ".", "2_Dense", "./3_Router/", "4_Normalize", "../private", None]
    (model / "modules.json").write_text(json.dumps([{"path": path} for path in paths]))
    files, (warning,) = copied(model, tmp_path / "out")
    assert set(files) == {*kept, "modules.json"} and ": 2_Dense_old/, m.llamafile." in warning
    for format in ("anyprec", "dense"):
        exported = export(tmp_path / "out", tmp_path / format, format=format, bits=4)
        assert files.items() <= file_bytes(exported).items()


@pytest.mark.parametrize("modules", ["{}", "[", "[1]"])
def test_many_names_are_cut_short_and_a_bad_modules_file_lists_nothing(tmp_path, modules):
    model = save_source(tmp_path / "model")
    write(model, *(f"{number}_Dense/model.safetensors" for number in range(10)))
    (model / "modules.json").write_text(modules)
    files, (warning,) = copied(model, tmp_path / "out")
    assert set(files) == {"modules.json"} and "7_Dense/ and 2 more." in warning


def test_sentence_transformers_loads_the_outputs(tiny_llama, tmp_path):
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.sentence_transformer.modules import Dense

    import anyprec_quant.hf  # noqa: F401

    def embed(folder):
        return library.SentenceTransformer(str(folder), device="cpu").encode(["Some words."])

    model = library.SentenceTransformer(str(tiny_llama), device="cpu")
    model.tokenizer.pad_token = model.tokenizer.eos_token
    model.append(Dense(model[0].auto_model.config.hidden_size, 8))
    model.save(str(tmp_path / "model"), create_model_card=False)
    packed = quantize_plainly(tmp_path / "model", tmp_path / "out")
    for folder in (packed, export(packed, tmp_path / "dense", format="dense")):
        assert embed(folder) == pytest.approx(embed(tmp_path / "model"), abs=0.02)

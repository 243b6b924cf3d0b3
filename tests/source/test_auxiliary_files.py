"""What goes with a model into the output, and what is named instead."""

import json
import os
import re
import warnings
from pathlib import Path

import pytest
import transformers
from handmade import file_bytes, quantize_plainly, save_source

from anyprec_quant import export
from anyprec_quant.source.auxiliary_files import choose, copy_auxiliary_files

OURS = {"README.md", "config.json", "model.safetensors", "model.safetensors.index.json"}


def write(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


@pytest.fixture
def copied(tmp_path, capsys):
    """Quantize into `out`. Gives the companions that arrive, and each line on what is left out."""

    def run(source):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            files = file_bytes(quantize_plainly(source, tmp_path / "out"))
        lines = [*(str(each.message) for each in caught), *capsys.readouterr().err.splitlines()]
        said = [line for line in lines if line.startswith("Left out")]
        return {name: data for name, data in files.items() if name not in OURS}, said

    return run


def test_only_what_a_model_needs_is_copied_and_the_rest_is_named(tmp_path, copied):
    model = save_source(tmp_path / "model")
    needed = ["generation_config.json", "spiece.model", "additional_chat_templates/tools.jinja"]
    needed += ["preprocessor_config.json", "decoder_tokenizer/vocab.json", "chat_template.jinja"]
    needed += ["LICENSE", "LICENSE.APACHE-2.0", "MODEL_LICENSE.pdf", "Notice.txt", "USE_POLICY.md"]
    private = ["secrets.env", "train.sh", "data/train.jsonl", "data/vocab.txt", "wandb/config.yaml"]
    private += ["license_key.txt", "license.py", "train_tokenizer.py", "a\x1b[2J"]
    write(model, *needed, *private, ".env")
    files, said = copied(model)
    assert set(files) == set(needed)
    assert said == [
        "Left out of the output, as no part of the model: 'a\\x1b[2J', data/, license.py, "
        "license_key.txt, secrets.env, train.sh, train_tokenizer.py, wandb/."
    ]
    write(tmp_path / "out", *private)  # As in the output of an earlier release.
    for format in ("anyprec", "dense"):
        exported = export(tmp_path / "out", tmp_path / format, format=format, bits=4)
        assert file_bytes(exported).keys() == OURS | files.keys()


def test_every_file_that_a_tokenizer_of_transformers_reads_is_taken(tmp_path):
    paths = Path(transformers.__file__).parent.glob("models/*/tokenization_*.py")
    code = "".join(path.read_text("utf-8") for path in paths)
    tables = "".join(re.findall(r"VOCAB_FILES_NAMES = \{(.*?)\}", code, re.DOTALL))
    names = set(re.findall(r': "(.+?)"', tables))
    assert "bpe.codes" in names and set(choose(tmp_path, names)) == names


def test_code_goes_along_only_if_a_config_names_it_or_that_imports_it(tmp_path, copied):
    auto_map = {"AutoModel": "org/repo--modeling_x.Model"}
    model = save_source(tmp_path / "model", vision_config={"auto_map": auto_map})
    code = {
        "modeling_x.py": "import keys\nfrom .layers.mlp import A\nfrom . import (\n  rope,\n)",
        "layers/mlp.py": "def f():\n    from ..norms import B  # not in train",
        "layers/__init__.py": "",
        "rope.py": "from .modeling_x import C\nopen('secrets.env')",
        "norms.py": "",
        "words.py": "VOCAB_FILES_NAMES = {'vocab_file': 'world.txt', 'other': '../outside'}",
        "world.txt": "",
        "pooling.py": "",
        "custom_generate/generate.py": "",
        "tokenizer_config.json": json.dumps({"auto_map": {"AutoTokenizer": ["words.T", None]}}),
        "modules.json": json.dumps([{"path": "", "type": "pooling.Step"}]),
    }
    write(model, *code, "keys.py", "train.py", "secrets.env", "layers/old.py", "../outside")
    for name, text in code.items():
        (model / name).write_text(text)
    files, [said] = copied(model)
    assert files == {name: text.encode() for name, text in code.items()}
    assert said.endswith(": keys.py, layers/old.py, secrets.env, train.py.")


def test_configs_lose_their_tokens_and_local_paths(tmp_path, copied):
    token = "hf_" + "x" * 34
    private = {"_name_or_path": "/home/ann/acme", "use_auth_token": "acme", "key": token}
    public = {"_name_or_path": "org/clip", "label2id": {"token": 0}, "eos_token": "</s>"}
    parts = {"text_config": {"_name_or_path": "C:\\acme"}, "vision_config": public}
    parts["merged_from"] = [{"name_or_path": "/data/acme"}]
    model = save_source(tmp_path / "model", **private, **parts)
    settings = {"token": "acme", "vocab_file": "~/acme/v.json", "name_or_path": "./acme"} | public
    (model / "tokenizer_config.json").write_text(json.dumps(settings))
    (model / "vocab.json").write_text(json.dumps({"token": "kept"}))
    files, _ = copied(model)
    written = b"".join(file_bytes(tmp_path / "out").values())
    assert b"acme" not in written and token.encode() not in written
    assert json.loads(files["tokenizer_config.json"]) == public and b"kept" in files["vocab.json"]
    assert json.loads((tmp_path / "out/config.json").read_text())["vision_config"] == public


def test_links_are_followed_only_inside_the_folder(tmp_path, copied):
    model = save_source(tmp_path / "model")
    write(tmp_path, "private/key", "model-twin/key", "blobs/key")
    write(model, "docs/deep/terms.md", ".git/config")
    links = {
        "COPYING": tmp_path / "private/key",
        "licenses": "../private",
        "LICENSE": "COPYING",
        "vocab.txt": "../model-twin/key",
        "merges.txt": ".git/config",
        "docs/deep/f": "../../../blobs",
        "NOTICE.md": "docs/deep/terms.md",
        "docs/up": "..",
        "dict.txt": "nothing",
        "bpe.codes": "bpe.codes",
    }
    for name, target in links.items():
        (model / name).symlink_to(target)
    os.mkfifo(model / "tokenizer.model")
    files, (outside, unreadable, others) = copied(model)
    assert files == {"NOTICE.md": b"docs/deep/terms.md"}
    assert (
        "out of the model's folder: COPYING, LICENSE, licenses, merges.txt, vocab.txt." in outside
    )
    assert "bpe.codes, dict.txt, tokenizer.model." in unreadable and others.endswith(": docs/.")


def test_a_snapshot_given_as_a_folder_keeps_only_its_own_blobs(tmp_path, copied):
    repo = tmp_path / "models--org--model"
    model = save_source(repo / "snapshots" / ("a" * 40))
    write(tmp_path, "models--org--model/blobs/1", "blobs/ab/2", "models--org--other/blobs/3", "key")
    (repo / "blobs/2").symlink_to("../../blobs/ab/2")  # The cache's shared store.
    (repo / "blobs/4").symlink_to("../../key")
    (model / "licenses").mkdir()
    (model / "LICENSE").symlink_to("../../blobs/1")
    (model / "licenses/a.txt").symlink_to("../../../blobs/2")
    (model / "COPYING").symlink_to("../../../models--org--other/blobs/3")
    (model / "NOTICE").symlink_to("../../blobs/4")
    files, (warning,) = copied(model)
    assert set(files) == {"LICENSE", "licenses/a.txt"} and "COPYING, NOTICE." in warning


def test_modules_go_into_every_output_and_other_weights_are_named(tmp_path, copied):
    model = save_source(tmp_path / "model")
    kept = ["2_Dense/config.json", "2_Dense/model.safetensors", "3_Router/a/pytorch_model.bin"]
    write(model, *kept, "2_Dense_old/model.safetensors", "2_Dense/notes.txt", "m.llamafile")
    write(tmp_path, "private/config.json")
    paths = ["", ".", "2_Dense", "./3_Router/", "4_Normalize", "../private", None]
    (model / "modules.json").write_text(json.dumps([{"path": path} for path in paths]))
    files, (notice,) = copied(model)
    assert set(files) == {*kept, "modules.json"}
    assert ": 2_Dense/notes.txt, 2_Dense_old/, m.llamafile." in notice
    for format in ("anyprec", "dense"):
        exported = export(tmp_path / "out", tmp_path / format, format=format, bits=4)
        assert files.items() <= file_bytes(exported).items()


@pytest.mark.parametrize("modules", ["{}", "[", "[1]"])
def test_many_names_are_cut_short_and_a_bad_modules_file_lists_nothing(tmp_path, capsys, modules):
    model = save_source(tmp_path / "model")
    write(model, *(f"{number}_Dense/model.safetensors" for number in range(10)))
    (model / "modules.json").write_text(modules)
    copy_auxiliary_files(model, tmp_path / "out")
    assert set(file_bytes(tmp_path / "out")) == {"modules.json"}
    assert "7_Dense/ and 2 more." in capsys.readouterr().err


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

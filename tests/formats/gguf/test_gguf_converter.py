"""`--converter`: with a script that stands for llama.cpp's, and with the real one if it is here."""

import json
import os
import shutil

import numpy as np
import pytest
import torch
from from_file_support import BLIND, BRIEF, converted, stored_tensors, write_foreign
from gguf_support import save_sharp_model
from runtime_support import edit_config

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.files.tensorfile import is_ours
from anyprec_quant.formats.gguf.output import GgufOutput

SOURCE = os.environ.get("LLAMA_CPP_SOURCE")
# It notes what it was shown, and copies the file that lies beside it.
STAND_IN = """
import json, shutil, sys
from pathlib import Path

here = Path(__file__).parent
model = Path(sys.argv[1])
seen = {path.name: path.read_bytes()[:5000].decode("latin-1") for path in model.iterdir()}
with (here / "calls").open("a") as calls:
    print(json.dumps({"flags": sys.argv[4:], "name": model.name, "seen": seen}), file=calls)
ready = here / ("mmproj.gguf" if "--mmproj" in sys.argv else "text.gguf")
if not ready.exists():
    sys.exit("Traceback\\nModel Odd is not supported")
shutil.copy(ready, sys.argv[3])
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "tiny"
    return save_sharp_model(folder, "llama", torch.bfloat16, intermediate_size=96)


@pytest.fixture(scope="module")
def parts(original):
    return converted(original)


@pytest.fixture
def converter(parts, tmp_path):
    folder = tmp_path / "llama.cpp"
    folder.mkdir()
    (folder / "convert_hf_to_gguf.py").write_text(STAND_IN)
    write_foreign(folder / "text.gguf", *parts)
    return folder


@pytest.fixture
def model(original, tmp_path):
    return shutil.copytree(original, tmp_path / "tiny")


def calls(converter):
    return list(map(json.loads, (converter / "calls").read_text().splitlines()))


def test_a_broken_run_converts_once_and_leaves_only_the_output(model, converter, tmp_path):
    output = tmp_path / "out" / "a.gguf"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(GgufOutput, "write", lambda *_: 1 / 0)
        quantize(model, output, converter=converter, **BRIEF)
    report = quantize(model, output, converter=converter, **BRIEF)
    [call] = calls(converter)
    assert (call["flags"], call["name"]) == (["--outtype", "bf16"], "tiny")
    assert sorted(path.name for path in output.parent.iterdir()) == ["a.Modelfile", "a.gguf"]
    assert report.check.sizes[0].kl > 0 and report.reference == str(model)
    quantize(converter / "text.gguf", tmp_path / "b.gguf", reference=model, check=False, **BRIEF)
    assert output.read_bytes() == (tmp_path / "b.gguf").read_bytes()


@pytest.mark.parametrize("trust", [False, True])
def test_the_converter_is_shown_no_pickle_and_no_code_unasked(model, converter, tmp_path, trust):
    code = {"auto_map": {"AutoFeatureExtractor": "org/other--module.Class"}}
    edit_config(model, lambda config: config.update(code, nested=code))
    (model / "config.9.0.0.json").write_text(json.dumps(code))
    for name in ("module.py", "pytorch_model.bin", "mask.pt"):
        (model / name).touch()
    script = converter / "convert_hf_to_gguf.py"
    quantize(model, tmp_path / "out.gguf", converter=script, trust_remote_code=trust, **BLIND)
    seen = calls(converter)[0]["seen"]
    assert {"model.safetensors", "tokenizer.json", "config.json"} <= seen.keys()
    assert not {"pytorch_model.bin", "mask.pt"} & seen.keys()
    assert ("module.py" in seen) == any("auto_map" in text for text in seen.values()) == trust


def test_a_projector_is_made_too_and_replaces_only_our_own(model, converter, parts, tmp_path):
    edit_config(model, lambda config: config.update(vision_config={"hidden_size": 8}))
    output = tmp_path / "out.gguf"
    options = {"converter": converter, "overwrite": True, **BLIND}
    with pytest.warns(UserWarning, match=r"made no projector \(Model Odd is not supported\)"):
        assert quantize(model, output, **options).projector is None
    limits = {"v.input_max": np.float32([np.inf])}
    made = write_foreign(converter / "mmproj.gguf", "clip", {}, parts[2] | limits)
    projector = shutil.copy(made, tmp_path / "mmproj-out.gguf")
    with pytest.raises(AnyprecError, match=r"mmproj-out\.gguf exists and anyprec did not write it"):
        quantize(model, output, **options)
    assert len(calls(converter)) == 2 and projector.read_bytes() == made.read_bytes()
    projector.unlink()
    report = quantize(model, output, **options)
    assert report.projector == str(projector) and is_ours(projector)
    assert stored_tensors(projector) == stored_tensors(made)
    assert "mmproj-out.gguf" in (tmp_path / "out.Modelfile").read_text()
    output.unlink()
    with pytest.raises(AnyprecError, match=r"mmproj-out\.gguf exists.*--overwrite"):
        quantize(model, output, converter=converter, **BLIND)
    in_set = quantize(model, tmp_path / "set", type="Q8_0,BF16", converter=converter, **BLIND)
    assert stored_tensors(tmp_path / "set/mmproj-tiny.gguf") == stored_tensors(made)
    assert [file.file_type for file in in_set.files] == ["Q8_0", "BF16"]


def test_a_model_that_only_llama_cpp_knows_needs_no_calibration(model, converter, tmp_path):
    edit_config(model, lambda config: config.update(model_type="odd", architectures=["Odd"]))
    with pytest.raises(AnyprecError, match="--calibration none"):
        quantize(model, tmp_path / "out.gguf", converter=converter)
    assert not (converter / "calls").exists()
    assert quantize(model, tmp_path / "out.gguf", converter=converter, **BLIND).check is None


def test_what_is_refused(model, converter, tmp_path, monkeypatch):
    output = tmp_path / "out" / "a.gguf"
    (tmp_path / "recipe.toml").write_text(f"converter = '{converter}'")
    for options, message in [
        ({"config": tmp_path / "recipe.toml"}, "converter cannot be set in a recipe"),
        ({"converter": model}, "There is no script"),
        ({"converter": converter, "dry_run": True}, "Leave out --dry-run"),
        ({"converter": converter, "fold": True}, "--fold is only for"),
    ]:
        with pytest.raises(AnyprecError, match=message):
            quantize(model, output, **options)
    with monkeypatch.context() as patch, pytest.raises(AnyprecError, match="Make room"):
        free = (converter / "text.gguf").stat().st_size
        patch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(free, 0, free))
        quantize(model, output, converter=converter)
    assert not (converter / "calls").exists()
    (converter / "text.gguf").unlink()
    with pytest.raises(AnyprecError, match=r"failed \(Model Odd is not supported\)\. Update"):
        quantize(model, output, converter=converter)
    assert not list(output.parent.iterdir())


@pytest.mark.skipif(SOURCE is None, reason="set LLAMA_CPP_SOURCE to the folder of its converter")
def test_the_real_converter_runs_no_code_of_the_model(model, tmp_path):
    """For Dream, it loads the tokenizer with trust_remote_code=True."""
    edit_config(model, lambda config: config.update(architectures=["DreamModel"]))
    marker = tmp_path / "ran"
    (model / "own.py").write_text(f"open({str(marker)!r}, 'w').close()")
    settings = json.loads((model / "tokenizer_config.json").read_text())
    settings["auto_map"] = {"AutoTokenizer": ["own.Tokenizer", None]}
    (model / "tokenizer_config.json").write_text(json.dumps(settings))
    with pytest.raises(
        AnyprecError, match=r"pre-tokenizer was not recognized.*--trust-remote-code"
    ):
        quantize(model, tmp_path / "out.gguf", converter=SOURCE, **BLIND)
    assert not marker.exists()

"""What config.json may and may not decide."""

import json
import shutil

import pytest
import torch
from model_edits import edit_config
from tiny import save_model
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.configuration_utils import get_configuration_file

import anyprec_quant.hf  # noqa: F401  # noqa: F401
from anyprec_quant import AnyprecError, load, quantize
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.source.config import read_config, versioned_file
from anyprec_quant.source.model.pretrained import load_config

pytestmark = pytest.mark.filterwarnings("ignore:.*_implementation in .* is ignored")
QUICK = {"workers": 1, "samples": 1, "seq_len": 16, "parent_bits": 3}
CHOICES = [
    {"attn_implementation": "flash_attention_2"},
    {"attn_implementation": "org/name"},
    {"attn_implementation": {"": "org/name"}},
    {"experts_implementation": "org/name", "_attn_implementation": "org/name"},
]


def through_transformers(folder, **options):
    return AutoModelForCausalLM.from_pretrained(folder, **options)


each_loader = pytest.mark.parametrize("loader", [load, through_transformers])


@pytest.fixture
def model(tiny_llama, tmp_path):
    return shutil.copytree(tiny_llama, tmp_path / "model")


@pytest.fixture
def checkpoint(tiny_checkpoint, tmp_path):
    return shutil.copytree(tiny_checkpoint, tmp_path / "checkpoint")


def point_elsewhere(folder, **settings):
    """Make config.json point to a copy of itself, with these settings changed."""
    config = json.loads((folder / "config.json").read_text())
    config.pop("quantization_config", None)
    (folder / "config.4.0.0.json").write_text(json.dumps(config | settings))
    edit_config(folder, configuration_files=["config.4.0.0.json", "config.99.0.json"])


@pytest.mark.parametrize("choice", CHOICES)
def test_a_source_chooses_no_implementation(model, tmp_path, choice):
    edit_config(model, **choice)
    with pytest.warns(UserWarning, match="_implementation in .* is ignored"):
        quantize(model, tmp_path / "out", **QUICK)
    assert "_implementation" not in (tmp_path / "out/config.json").read_text()


@each_loader
@pytest.mark.parametrize("choice", CHOICES)
def test_only_the_caller_chooses_an_implementation(checkpoint, loader, choice):
    edit_config(checkpoint, **choice)
    assert loader(checkpoint).config._attn_implementation == "sdpa"
    assert loader(checkpoint, attn_implementation="eager").config._attn_implementation == "eager"


def test_nor_does_a_part_or_another_file_choose(tmp_path):
    AutoConfig.for_model("llava").save_pretrained(tmp_path)
    point_elsewhere(tmp_path, text_config={"model_type": "llama", "attn_implementation": "a/b"})
    assert load_config(tmp_path).text_config._attn_implementation is None
    assert "a/b" not in str(read_config(tmp_path))


def test_the_plug_in_leaves_other_models_alone(model):
    edit_config(model, attn_implementation="eager")
    assert through_transformers(model).config._attn_implementation == "eager"


def test_limits_hold_for_the_file_that_is_pointed_to(model, tmp_path):
    point_elsewhere(model, num_hidden_layers=10_001)
    with pytest.raises(AnyprecError, match=r"config\.4\.0\.0\.json is past the limit"):
        quantize(model, tmp_path / "out", calibration="none", dry_run=True)


@each_loader
def test_a_checkpoint_may_point_elsewhere_within_limits(checkpoint, loader):
    point_elsewhere(checkpoint, rms_norm_eps=0.5)
    assert loader(checkpoint).config.rms_norm_eps == 0.5
    point_elsewhere(checkpoint, num_hidden_layers=10_001)
    with pytest.raises(AnyprecError, match="past the limit"):
        loader(checkpoint)


def test_what_is_written_follows_the_file_that_is_pointed_to(model, tmp_path):
    point_elsewhere(model, num_hidden_layers=1)
    quantize(model, tmp_path / "out", **QUICK)
    assert len(open_checkpoint(tmp_path / "out").records) == 7
    stock = AutoConfig.from_pretrained(tmp_path / "out")
    assert stock.num_hidden_layers == 1 and stock.quantization_config


@pytest.mark.parametrize(
    "versions", ["", "99.0", "4.0.0 4.40.0", "4.0 10.0", "5.0.0 4.9 6", "4.1 4.1.1", "4.0.0.dev0"]
)
def test_the_file_is_the_one_that_transformers_picks(versions):
    names = ["config.json", "other.json", *(f"config.{v}.json" for v in versions.split())]
    chosen = versioned_file({"configuration_files": names}, "here")
    assert (chosen or "config.json") == get_configuration_file(names)


@pytest.mark.parametrize("names", ["config.4.json", [4], ["config./../x.json"], ["config.4.json"]])
def test_a_bad_pointer_is_refused(model, names):
    edit_config(model, configuration_files=names)
    with pytest.raises(AnyprecError, match=r"configuration_files|config\.4\.json is missing"):
        read_config(model)


@pytest.mark.parametrize("calibration", ["builtin", "none"])
@pytest.mark.parametrize(
    ("model_type", "settings", "message"),
    [
        ("llama", {"hidden_size": "64"}, "hidden_size .* without the quotes"),
        ("llama", {"rms_norm_eps": "1e-05"}, "rms_norm_eps .* without the quotes"),
        ("llama", {"rope_parameters": {"rope_theta": "1e4"}}, "rope_theta .* without the quotes"),
        ("llama", {"hidden_size": "wide"}, "hidden_size.* expected int"),
        ("llama", {"hidden_size": 64.0}, "hidden_size.* expected int"),
        ("gpt2", {"n_layer": "2"}, "n_layer .* without the quotes"),
    ],
)
def test_a_number_as_text_is_named(tmp_path, calibration, model_type, settings, message):
    edit_config(save_model(tmp_path / "model", model_type), **settings)
    with pytest.raises(AnyprecError, match=message) as caught:
        quantize(tmp_path / "model", tmp_path / "out", calibration=calibration, workers=1)
    assert "--calibration" not in str(caught.value) and "\n" not in str(caught.value)


def test_a_number_as_text_is_named_on_loading(checkpoint):
    edit_config(checkpoint, vocab_size="258")
    with pytest.raises(AnyprecError, match=r"vocab_size .* without the quotes"):
        load(checkpoint)


def test_labels_have_a_limit(model):
    edit_config(model, num_labels=10**9)
    with pytest.raises(AnyprecError, match=r"num_labels .* past the limit"):
        read_config(model)


def test_text_that_transformers_takes_is_no_fault(model, tmp_path):
    edit_config(model, revision="2", id2label={"0": "1", "1": "2"})
    quantize(model, tmp_path / "out", calibration="none", workers=1)
    assert load(tmp_path / "out").dtype == torch.bfloat16
    edit_config(model, hidden_act="nothing")
    with pytest.raises(AnyprecError, match="cannot build"):
        quantize(model, tmp_path / "other", workers=1)
